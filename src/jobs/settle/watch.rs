//! Intents that are opened after the fact, for a change whose outcome is unknown.

use super::{Change, Intent};
use crate::arm::clock::Timestamp;
use crate::arm::path::GROUP_DEPTH;
use crate::arm::{ArmError, Location};
use crate::gateway::Gateway;
use crate::gateway::on_behalf::OnBehalf;
use crate::jobs::operation::Operation;
use crate::store::Tx;
use crate::store::resources::Resource;

/// Watches for one half of a move: a resource vanishing from its group, or appearing in the other. So the
/// move need not keep its groups locked.
pub fn watch_move(
    tx: &mut Tx<'_>,
    mut row: Resource,
    change: Change,
    on_behalf: &OnBehalf,
    doubt_until: Timestamp,
) -> Result<(), ArmError> {
    let intent = Intent {
        resource: row.id.clone(),
        change,
        creates: change == Change::Put,
        api_version: row.api_version.clone(),
        on_behalf: on_behalf.clone(),
        started: Timestamp::now(),
        answered: true,
        doubt_until,
        operation: None,
        provisioning: false,
        of_move: true,
    };
    open(tx, &mut row, &intent)
}

/// For a write whose sender stalled and lost its lease. The intent may have been settled before the
/// provider had even seen the write.
pub fn watch_late_write(
    tx: &mut Tx<'_>,
    gateway: &Gateway,
    location: &Location,
    intent: Intent,
    operation: Option<Operation>,
) -> Result<(), ArmError> {
    let (id, limits) = (&intent.resource, &gateway.config.limits);
    let reserve = || Resource::reserve(id.clone(), location.clone(), intent.api_version.clone());
    let mut row = tx.resource(id.key())?.unwrap_or_else(reserve);
    if row.location != *location || tx.group(id.key_to(GROUP_DEPTH))?.is_none() {
        tracing::error!(%id, %location, "a stalled write may have left a resource that the index has no place for");
        return Ok(());
    }
    row.overlapped = true;
    let doubt_until = Timestamp::now() + limits.settle_window();
    open(tx, &mut row, &Intent { answered: true, doubt_until, operation, ..intent })
}

fn open(tx: &mut Tx<'_>, row: &mut Resource, intent: &Intent) -> Result<(), ArmError> {
    (row.intents, row.followed) = (row.intents + 1, true);
    tx.put_resource(row)?;
    Ok(tx.start_job(&uuid::Uuid::new_v4().to_string(), intent)?)
}
