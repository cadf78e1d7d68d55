//! One stretch of a pass: a DELETE for each of the next resources.

use std::cmp::Reverse;
use std::sync::Arc;

use futures_util::{StreamExt, stream};
use http::{Method, StatusCode};

use super::Purge;
use crate::arm::ArmError;
use crate::arm::action::Verb;
use crate::arm::operation::is_transient;
use crate::gateway::Gateway;
use crate::jobs::ask::{self, Ask};
use crate::jobs::operation::Operation;
use crate::jobs::settle::{Change, Write};
use crate::store::Tx;
use crate::store::resources::Resource;

const STRETCH: usize = 256;
const CONCURRENT_DELETES: usize = 16;

struct Refusal {
    error: ArmError,
    may_pass: bool,
}

/// Returns the key that it got down to, or nothing at the end of the pass.
pub async fn delete_next(
    gateway: &Arc<Gateway>,
    purge: &mut Purge,
    before: Option<String>,
) -> Result<Option<String>, ArmError> {
    let scope = purge.scope.key().to_owned();
    let mut rows = gateway.store.read(move |tx| Ok(tx.resources_before(&scope, before.as_deref(), STRETCH)?)).await?;
    let reached = rows.last().filter(|_| rows.len() == STRETCH).map(|row| row.id.key().to_owned());
    rows.retain(|row| purge.wants(row));
    rows.sort_by_key(|row| Reverse(row.id.depth()));
    purge.met += rows.len();
    // A write that is still under way may take effect after the DELETE.
    purge.may_pass |= rows.iter().any(|row| row.intents > 0);

    for level in rows.chunk_by(|a, b| a.id.depth() == b.id.depth()) {
        let deletes: Vec<_> = level.iter().map(|row| delete_and_note(gateway, purge, row)).collect();
        let outcomes: Vec<_> = stream::iter(deletes).buffer_unordered(CONCURRENT_DELETES).collect().await;
        purge.may_pass |= outcomes.into_iter().collect::<Result<Vec<_>, _>>()?.contains(&true);
    }
    Ok(reached)
}

/// Returns whether the DELETE was refused for a reason that may pass.
async fn delete_and_note(gateway: &Arc<Gateway>, purge: &Purge, row: &Resource) -> Result<bool, ArmError> {
    let Err(Refusal { error, may_pass }) = delete(gateway, purge, row).await else { return Ok(false) };
    let id = row.id.clone();
    let note = move |tx: &mut Tx<'_>| {
        if let Some(row) = tx.resource(id.key())? {
            tx.put_resource(&mut Resource { refusal: Some(error.as_detail(id.id())), ..row })?;
        }
        Ok(may_pass)
    };
    gateway.store.write(note).await
}

async fn delete(gateway: &Arc<Gateway>, purge: &Purge, row: &Resource) -> Result<(), Refusal> {
    let provider = gateway.providers.require(row.id.namespace_key().unwrap_or_default())?;
    let api_version = provider.usable_version(&row.api_version);
    let write = Write {
        resource: row.id.clone(),
        change: Change::Delete,
        location: None,
        tags: None,
        api_version: api_version.to_owned(),
        on_behalf: purge.on_behalf.clone(),
        author: purge.author,
    };
    let Some(pending) = write.begin(gateway).await? else { return Ok(()) };
    let site = Arc::clone(&pending.site);
    let ask = Ask { gateway, site: &site, on_behalf: &purge.on_behalf };
    let outcome = pending.hold(ask.send(Method::DELETE, &ask::target(&row.id, api_version), None)).await;
    pending
        .settle(&outcome, outcome.as_ref().ok().and_then(|reply| Operation::started_by(gateway, &site, &row.id, reply)))
        .await?;

    let reply = outcome.map_err(|failure| failure.explain(&site.label()));
    purge.on_behalf.audit(gateway, Verb::Delete, &row.id, reply.as_ref().map(|reply| reply.status()));
    let reply = reply?;
    if reply.status().is_success() || reply.status() == StatusCode::NOT_FOUND {
        return Ok(());
    }
    Err(Refusal { error: ask.refusal(&reply), may_pass: is_transient(reply.status()) })
}

impl From<ArmError> for Refusal {
    fn from(error: ArmError) -> Self {
        Self { may_pass: is_transient(error.status), error }
    }
}
