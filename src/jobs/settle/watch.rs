//! Intents that are opened after the fact, for a change whose outcome is unknown.

use super::intent::{Change, Intent};
use crate::arm::clock::Timestamp;
use crate::arm::{ArmError, ArmPath};
use crate::config::limits::Limits;
use crate::gateway::on_behalf::OnBehalf;
use crate::store::Tx;
use crate::store::resources::{Presence, Resource};

/// Stores a row, and finds out whether its resource is still there.
pub fn watch(tx: &mut Tx<'_>, limits: &Limits, row: Resource, on_behalf: &OnBehalf) -> Result<(), ArmError> {
    let intent = Intent::to_look_at(&row.id, &row.api_version, on_behalf);
    open(tx, limits, row, &intent)
}

/// Watches for one half of a move: a resource vanishing from its group for `moves_to`, or else appearing in the other.
/// So the move need not keep its groups locked.
pub fn watch_move(
    tx: &mut Tx<'_>,
    limits: &Limits,
    row: Resource,
    moves_to: Option<ArmPath>,
    on_behalf: &OnBehalf,
    doubt_until: Timestamp,
) -> Result<(), ArmError> {
    let intent = Intent {
        change: if moves_to.is_some() { Change::Delete } else { Change::Put },
        creates: moves_to.is_none(),
        of_move: true,
        doubt_until,
        moves_to,
        ..Intent::to_look_at(&row.id, &row.api_version, on_behalf)
    };
    open(tx, limits, row, &intent)
}

/// Until when the move of this row to `new_id` is in doubt, if that is all that is open at either id.
pub fn watched_move(tx: &mut Tx<'_>, row: &Resource, new_id: &ArmPath) -> Result<Option<Timestamp>, ArmError> {
    let [(_, leaving)] = &Intent::all_of(tx, row)?[..] else { return Ok(None) };
    if row.presence != Presence::Listed || leaving.moves_to.as_ref().is_none_or(|id| id.key() != new_id.key()) {
        return Ok(None);
    }
    let is_vacant = match tx.resource(new_id.key())? {
        Some(target) => {
            target.presence == Presence::Reserved && Intent::all_of(tx, &target)?.iter().all(|(_, it)| it.of_move)
        }
        None => true,
    };
    Ok(is_vacant.then_some(leaving.doubt_until))
}

/// Leaves the row as it was before a move was watched.
pub fn end_watch(tx: &mut Tx<'_>, id: &ArmPath) -> Result<(), ArmError> {
    let Some(mut row) = tx.resource(id.key())? else { return Ok(()) };
    Intent::all_of(tx, &row)?.iter().try_for_each(|(job, _)| tx.remove_job(job))?;
    row.intents = 0;
    Ok(tx.put_or_release_resource(row)?)
}

pub(super) fn open(tx: &mut Tx<'_>, limits: &Limits, mut row: Resource, intent: &Intent) -> Result<(), ArmError> {
    row.overlapped |= row.intents > 0;
    (row.intents, row.followed) = (row.intents + 1, true);
    row.reads_lag_until = Some(Timestamp::now() + limits.read_lag());
    tx.put_resource(&mut row)?;
    Ok(tx.add_job(intent, Timestamp::now())?)
}
