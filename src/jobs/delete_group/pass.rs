//! One stretch of a pass: a DELETE for each of the next resources.

use std::cmp::Reverse;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http::Method;

use super::state::Deletion;
use crate::arm::clock::Timestamp;
use crate::arm::not_found::NotFound;
use crate::arm::operation::{is_transient, retry_after};
use crate::arm::{ArmError, Code, version};
use crate::gateway::Gateway;
use crate::gateway::door::{Acting, Delivery, OwnCall, Work};
use crate::jobs::ask::Ask;
use crate::jobs::{absence, settle};
use crate::store::resources::Resource;
use crate::store::{Reach, Tx};
use crate::upstream::Reply;

const STRETCH: usize = 256;
const CONCURRENT_DELETES: usize = 16;

/// Why a resource is still there.
enum Setback {
    /// Other deletions had all the endpoint's turns, so the provider was not asked.
    Crowded,
    Refused {
        error: ArmError,
        may_pass: bool,
        wait: Duration,
    },
}

/// Returns the key that it got down to, or nothing at the end of the pass.
pub async fn delete_next(
    gateway: &Arc<Gateway>,
    deletion: &mut Deletion,
    before: Option<String>,
) -> Result<Option<String>, ArmError> {
    let scope = deletion.scope.key().to_owned();
    let mut rows = gateway.store.read(move |tx| Ok(tx.resources_before(&scope, before.as_deref(), STRETCH)?)).await?;
    let reached = rows.last().filter(|_| rows.len() == STRETCH).map(|row| row.id.key().to_owned());
    rows.retain(|row| deletion.wants(row));
    rows.sort_by_key(|row| Reverse(row.id.depth()));
    deletion.met += rows.len();
    // A write that is still under way may take effect after the DELETE.
    deletion.may_pass |= rows.iter().any(|row| row.intents > 0);

    for level in rows.chunk_by(|a, b| a.id.depth() == b.id.depth()) {
        let deletes: Vec<_> = level.iter().map(|row| delete_and_note(gateway, deletion, row)).collect();
        let outcomes: Vec<_> = stream::iter(deletes).buffer_unordered(CONCURRENT_DELETES).collect().await;
        for setback in outcomes.into_iter().filter_map(Result::transpose) {
            match setback? {
                Setback::Crowded => deletion.was_crowded = true,
                Setback::Refused { may_pass, wait, .. } => {
                    deletion.may_pass |= may_pass;
                    deletion.not_before = deletion.not_before.max(Timestamp::now() + wait);
                }
            }
        }
    }
    Ok(reached)
}

async fn delete_and_note(
    gateway: &Arc<Gateway>,
    deletion: &Deletion,
    row: &Resource,
) -> Result<Option<Setback>, ArmError> {
    let setback = delete(gateway, deletion, row).await.err();
    let Some(Setback::Refused { error, .. }) = &setback else { return Ok(setback) };
    let (id, refusal) = (row.id.clone(), Some(error.as_detail(row.id.id())));
    let (shared, on_behalf) = (Arc::clone(gateway), deletion.on_behalf.clone());
    let note = move |tx: &mut Tx<'_>| {
        let Some(mut row) = tx.resource(id.key())?.map(|row| Resource { refusal, ..row }) else { return Ok(setback) };
        let provider = shared.providers.get(id.namespace_key().unwrap_or_default());
        // There may be no version to send a DELETE in. Then only this can show the doubt, and end it.
        if row.intents == 0 && provider.is_some_and(|provider| !provider.versions_at(&id).offers(&row.api_version)) {
            settle::watch(tx, &shared.config.limits, row, &on_behalf)?;
        } else {
            tx.put_resource(&mut row)?;
        }
        Ok(setback)
    };
    gateway.store.write(Reach::of(&row.id), note).await
}

async fn delete(gateway: &Arc<Gateway>, deletion: &Deletion, row: &Resource) -> Result<(), Setback> {
    let site = gateway.providers.site_of(&row.id, &row.location)?;
    let ask = Ask { gateway, site, on_behalf: &deletion.on_behalf };
    let not_found = |reply: &Reply| NotFound::read(reply.status(), &gateway.readable_body(reply), &row.id);
    let mut reply = send(ask, deletion, row, absence::version_for_write(ask, &row.id, &row.api_version).await?).await?;
    // The provider may have retired a version that the registry still offers.
    if not_found(&reply) == Some(NotFound::TypeOrVersion) {
        let look = absence::look(ask, &row.id, &row.api_version).await;
        if look.error().is_none() && look.api_version != row.api_version {
            reply = send(ask, deletion, row, look.api_version).await?;
        }
    }
    if reply.status().is_success() {
        return Ok(());
    }
    // After a 404 it is for the DELETE's intent to prove the resource gone.
    let may_pass = is_transient(reply.status()) || not_found(&reply).is_some();
    let wait = retry_after(reply.headers()).filter(|_| may_pass).unwrap_or_default();
    Err(Setback::Refused { error: ask.refusal(&reply), may_pass, wait })
}

async fn send(ask: Ask<'_>, deletion: &Deletion, row: &Resource, api_version: String) -> Result<Reply, Setback> {
    let call = OwnCall {
        on_behalf: deletion.on_behalf.clone(),
        method: Method::DELETE,
        path: row.id.clone(),
        query: version::query(&api_version),
        body: Bytes::new(),
        acting: Acting::ToFinish(Work::Deletion(deletion.cause)),
    };
    let answered = ask.gateway.call(call).await;
    if answered.delivery == Delivery::Crowded { Err(Setback::Crowded) } else { Ok(answered.outcome?) }
}

impl From<ArmError> for Setback {
    fn from(error: ArmError) -> Self {
        let may_pass = is_transient(error.status) || error.code == Code::ResourcesBeingMoved;
        Self::Refused { may_pass, error, wait: Duration::ZERO }
    }
}
