//! `Microsoft.Insights/eventtypes/management/values`: the activity log, newest first.

mod filter;
mod render;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::Answer;
use crate::arm::clock::Timestamp;
use crate::arm::hierarchy::ManagementGroup;
use crate::arm::path::{GROUP_DEPTH, SUBSCRIPTION_DEPTH, subscription_in};
use crate::arm::{ArmError, ArmPath};
use crate::gateway::call::Call;
use crate::proxy::continuation::{self, PageWriter};
use crate::store::activity::{Activity, Event, Index, ROW_SPAN, time_key};
use filter::Filter;

const READ: &str = "Microsoft.Insights/eventtypes/values/read";
const MAX_EVENTS: usize = 200;
/// Bounds the work of one page, however few rows pass its filter. The page may then be empty.
const MAX_ROWS_SCANNED: usize = 10_000;

/// Events by their positions, each with its row.
type Found = BTreeMap<String, (Arc<Activity>, Event)>;

/// The rest of `Microsoft.Insights` is a provider's.
pub fn is_in(path: &ArmPath) -> bool {
    path.key().strip_prefix(path.key_to(path.container_depth().min(SUBSCRIPTION_DEPTH)))
        == Some("/providers/microsoft.insights/eventtypes/management/values")
}

pub fn has_reader(call: &Call) -> bool {
    let scopes = call.rights().scopes_granting(READ, &call.path, call.path.scope_depth());
    // The file's grants in subscriptions lie beneath the root too.
    scopes.iter().any(|scope| subscription_in(scope) == call.path.subscription())
}

pub async fn list(call: &Call) -> Answer {
    let (filter, selected) = (Filter::read(call.query())?, render::selected(call.query())?);
    let from = filter.from.max(Timestamp::now().earlier_by(call.gateway.config.activity_log.retention));
    let before = continuation::read(call).await?.unwrap_or_else(|| time_key(Timestamp(filter.to.0.saturating_add(1))));
    let most = call.query().top()?.unwrap_or(MAX_EVENTS).min(MAX_EVENTS);
    let (found, searched_from) = search(call, &filter, from, before, most).await?;
    let (mut page, mut last) = (PageWriter::new(call, most), None);
    for (position, (row, event)) in found.iter().rev() {
        if !page.push(render::event(row, event, selected.as_ref()).to_string().as_bytes())? {
            return page.finish(last).await;
        }
        last = Some(position);
    }
    page.finish(searched_from.as_ref()).await
}

/// Finds more than `most` events before a position, unless they run out or it gives up. Unless it has reached `from`,
/// it also returns the position from which on it has missed none.
async fn search(
    call: &Call,
    filter: &Filter,
    from: Timestamp,
    before: String,
    most: usize,
) -> Result<(Found, Option<String>), ArmError> {
    let (indexes, owner) = (Arc::new(indexes_for(call, filter)), call.owner());
    let (mut found, mut next, mut scanned) = (Found::new(), before.clone(), 0);
    loop {
        let (indexes, first, limit) =
            (Arc::clone(&indexes), time_key(from.earlier_by(ROW_SPAN)), (most + 1).max(scanned).min(1000));
        let rows =
            call.gateway.store.read(move |tx| Ok(tx.activities(owner, &indexes, [&first, &next], limit)?)).await?;
        let oldest = rows.get(limit - 1).and_then(|row| Some((row.key(), row.events.first()?.time)));
        scanned += rows.len();
        for row in rows.into_iter().filter(|row| filter.admits(row) && may_read(call, row)).map(Arc::new) {
            let events = row.events.iter().filter(|event| event.time >= from && filter.admits_event(&row, event));
            let placed = events.map(|event| (event.position(row.id), (Arc::clone(&row), event.clone())));
            found.extend(placed.filter(|(position, _)| *position < before));
        }
        let Some((key, time)) = oldest else { return Ok((found, None)) };
        // An older row may still have an event before this.
        let certain = time_key(time + ROW_SPAN);
        if found.range(certain.clone()..).count() > most || (scanned >= MAX_ROWS_SCANNED && certain < before) {
            return Ok((found.split_off(&certain), Some(certain)));
        }
        next = key;
    }
}

/// For a caller whose roles are all in groups, those groups are all that need be read.
fn indexes_for(call: &Call, filter: &Filter) -> Vec<Index> {
    let best = filter.best_index();
    if call.path.subscription().is_none()
        || matches!(best, Index::Correlation(_) | Index::Resource(_) | Index::Group(_))
    {
        return vec![best];
    }
    let scopes = call.rights().scopes_granting(READ, &call.path, SUBSCRIPTION_DEPTH);
    let group_of = |scope: &String| {
        ArmPath::from_id(scope).ok().filter(|id| id.group().is_some()).map(|id| id.folded(GROUP_DEPTH - 1).to_owned())
    };
    match scopes.iter().map(group_of).collect::<Option<BTreeSet<_>>>() {
        Some(groups) => groups.into_iter().map(Index::Group).collect(),
        None => vec![best],
    }
}

fn may_read(call: &Call, row: &Activity) -> bool {
    // The id may have been cut short, or been refused for what it is.
    let scope = ArmPath::from_id(&row.scope).or_else(|_| call.path.scope());
    (row.tenant, row.subscription) == (call.caller.tenant, call.path.subscription())
        && scope.and_then(|scope| judged_at(call, row, scope)).is_ok_and(|scope| call.rights().allow(READ, &scope))
}

/// The events of a deleted management group belong to the root, even if another group has taken its name.
fn judged_at(call: &Call, row: &Activity, scope: ArmPath) -> Result<ArmPath, ArmError> {
    let Some((view, key)) = call.tenant.as_ref().zip(scope.management_group()) else { return Ok(scope) };
    let is_older = |group: &ManagementGroup| row.events.iter().any(|event| event.time < group.created);
    if view.hierarchy.groups.get(key).is_none_or(is_older) { ArmPath::from_id(&view.hierarchy.root) } else { Ok(scope) }
}
