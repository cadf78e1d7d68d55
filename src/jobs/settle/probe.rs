//! Asking a provider for a resource that has open intents, and applying the answer to its row.

use std::sync::Arc;
use std::time::Duration;

use super::intent::Intent;
use super::row::Unsettled;
use crate::arm::clock::Timestamp;
use crate::arm::envelope::Envelope;
use crate::arm::operation::retry_after;
use crate::arm::{ArmError, ArmPath};
use crate::gateway::Gateway;
use crate::jobs::absence::{self, Seen, Verdict};
use crate::jobs::ask::Ask;
use crate::store::resources::{Presence, Resource, Summary};
use crate::store::{Reach, Tx};
use crate::upstream::Reply;

#[derive(Default)]
pub struct Probed {
    pub seen: Option<Summary>,
    /// How long the provider wants to be left alone.
    pub asked_wait: Option<Duration>,
    /// When the same answer would count for more.
    pub counts_from: Option<Timestamp>,
}

/// An error means that the provider has not said clearly whether it holds the resource.
pub async fn probe(gateway: &Arc<Gateway>, intent: &Intent, row: &Resource) -> Result<Probed, ArmError> {
    // Not the intent's version, in which the provider may not know the type at all.
    let look = absence::look(ask_about(gateway, intent, row)?, &intent.resource, &row.api_version).await;
    let (error, mut probed) = (look.error().cloned(), Probed::default());
    let mut expects_gone = false;
    if let Seen::Present(reply) = &look.seen {
        (probed.seen, probed.asked_wait) = (Some(summary_in(gateway, reply, row)), retry_after(reply.headers()));
    } else if let Some(target) = &intent.moves_to {
        expects_gone = row_of(gateway, target).await?.is_some_and(|target| target.presence == Presence::Listed);
    } else {
        // The provider has accepted the deletion, and its link does not say that it is still at it.
        expects_gone = intent.is_deletion() && intent.operation.is_some();
    }

    let (shared, before, seen) = (Arc::clone(gateway), row.clone(), probed.seen.clone());
    let apply = move |tx: &mut Tx<'_>| {
        let unsettled = Unsettled::load(tx, &shared, before.id.key())?;
        let Some(mut unsettled) = unsettled.filter(|it| it.row.generation == before.generation) else {
            return Ok(None);
        };
        unsettled.row.expected_gone |= expects_gone;
        let wait = unsettled.proof_wait(look.asked)?;
        let counts_from = match absence::judge(before.doubt, &look, wait) {
            Verdict::Present => {
                unsettled.seen(&seen.unwrap_or_default(), look.asked).map(|()| before.reads_lag_until)?
            }
            Verdict::Gone => unsettled.proven_gone().map(|()| None)?,
            Verdict::InDoubt(doubt) => {
                unsettled.row.doubt = Some(doubt);
                doubt.first_not_found.zip(wait).map(|(first, wait)| first + wait)
            }
        };
        // Saving raises the generation, which would void every other look that is under way.
        if unsettled.row != before {
            unsettled.save()?;
        }
        Ok(counts_from)
    };
    probed.counts_from = gateway.store.write(Reach::of(&row.id), apply).await?;
    error.map_or(Ok(probed), Err)
}

pub fn summary_in(gateway: &Gateway, reply: &Reply, row: &Resource) -> Summary {
    let unreadable = |_| Summary { provisioning_state: None, ..row.summary.clone() };
    Envelope::parse(&gateway.readable_body(reply)).map_or_else(unreadable, |body| Summary::of(&body))
}

pub async fn row_of(gateway: &Gateway, id: &ArmPath) -> Result<Option<Resource>, ArmError> {
    let key = id.key().to_owned();
    gateway.store.read(move |tx| Ok(tx.resource(&key)?)).await
}

pub fn ask_about<'a>(gateway: &'a Arc<Gateway>, intent: &'a Intent, row: &Resource) -> Result<Ask<'a>, ArmError> {
    let site = gateway.providers.site_of(&row.id, &row.location)?;
    Ok(Ask { gateway, site, on_behalf: &intent.on_behalf })
}
