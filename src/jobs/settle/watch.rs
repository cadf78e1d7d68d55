//! Intents for a move whose outcome is unknown, so that it need not keep its groups locked.

use super::{Change, Intent};
use crate::arm::clock::Timestamp;
use crate::arm::{ArmError, ArmPath};
use crate::jobs::ask::OnBehalf;
use crate::store::Tx;
use crate::store::resources::Resource;

/// Watches for a resource to vanish from its group, and to appear as `new_id`.
pub fn watch_move(
    tx: &mut Tx<'_>,
    source: Resource,
    new_id: ArmPath,
    on_behalf: &OnBehalf,
    doubt_until: Timestamp,
) -> Result<(), ArmError> {
    let target = Resource::reserve(new_id, source.location.clone(), source.api_version.clone());
    for (mut row, change) in [(source, Change::Delete), (target, Change::Put)] {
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
        (row.intents, row.followed) = (row.intents + 1, true);
        tx.put_resource(&mut row)?;
        tx.start_job(&uuid::Uuid::new_v4().to_string(), &intent)?;
    }
    Ok(())
}
