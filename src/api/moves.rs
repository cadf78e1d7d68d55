//! `moveResources` and `validateMoveResources`.

use std::collections::HashSet;
use std::sync::Arc;

use http::StatusCode;

use super::{Answer, operations};
use crate::access::Need;
use crate::arm::envelope::Envelope;
use crate::arm::path::GROUP_DEPTH;
use crate::arm::reply;
use crate::arm::{ArmError, ArmPath, Code};
use crate::enforcement::{self, Judged};
use crate::gateway::call::Call;
use crate::jobs::move_resources::{self, Request, invalid};
use crate::store::{Reach, Tx};

const DELETE_LOCK: &str = "Microsoft.Authorization/locks/delete";
const WRITE_GROUP: &str = "Microsoft.Resources/subscriptions/resourceGroups/write";

pub async fn start(call: &Call) -> Answer {
    let (request, judged) = authorised_request(call).await?;
    call.record_also_at(&request.target);
    let (gateway, caller, on_behalf) = (Arc::clone(&call.gateway), call.caller.id, call.writing_on_behalf());
    // Quotas count whole subscriptions.
    let reach =
        Reach::subscription(call.owner()).and(Reach::subscription(request.target.subscription().unwrap_or_default()));
    let accept = operations::acceptance(call);
    let start = move |tx: &mut Tx<'_>| {
        judged.require_unchanged(tx)?;
        move_resources::start(tx, &gateway, &request, caller, on_behalf).map(accept)
    };
    call.commit(reach, start).await
}

pub async fn validate(call: &Call) -> Answer {
    let ((request, _), gateway) = (authorised_request(call).await?, Arc::clone(&call.gateway));
    call.gateway.store.read(move |tx| request.check(tx, &gateway).map(drop)).await?;
    Ok(reply::empty(StatusCode::NO_CONTENT))
}

/// The pipeline has checked the caller's rights on the source only.
async fn authorised_request(call: &Call) -> Result<(Request, Judged), ArmError> {
    let request = read_request(call)?;
    call.notes().details.push(format!("{} resources to {}", request.resources.len(), request.target));
    let to = call.gateway.store.subscription(request.target.subscription().unwrap_or_default()).await?;
    move_resources::check_target_subscription(
        &call.view()?.record.subscription,
        to.as_ref().map(|view| &view.record.subscription),
    )?;
    let allowed =
        call.rights_from(to.as_ref().map(|view| &view.grants)).require(Need::Action, WRITE_GROUP, &request.target);
    allowed.map_err(|denial| Code::LinkedAuthorizationFailed.because(&denial.message))?;
    // A denial quotes a resource, which must therefore be one that the caller may move.
    let inside: Vec<_> = request.resources.iter().filter(|id| request.is_in_source(id)).cloned().collect();
    enforcement::judge_move(call, &inside, &request.target).await.map(|judged| (request, judged))
}

fn read_request(call: &Call) -> Result<Request, ArmError> {
    let body = call.readable_body()?;
    let envelope = Envelope::parse(&body)?;
    let (target, ids): (String, Vec<String>) =
        (envelope.required("targetResourceGroup")?, envelope.required("resources")?);
    let max = call.gateway.config.limits.max_moved_resources();
    if !(1..=max).contains(&ids.len()) {
        return Err(invalid(&format!("A move takes 1 to {max} resources, not {}.", ids.len())));
    }

    let source = call.path.ancestor(GROUP_DEPTH)?;
    let group = ArmPath::from_id(target.trim()).ok().filter(|id| id.depth() == GROUP_DEPTH && id.group().is_some());
    let target =
        group.ok_or_else(|| invalid(&format!("The target '{target:.200}' is not the id of a resource group.")))?;
    if target.key() == source.key() {
        return Err(invalid("The target resource group is the same as the source."));
    }
    let read = |id: &String| ArmPath::from_id(id).map_err(|_| invalid(&format!("'{id:.200}' is not a resource id.")));
    let mut resources: Vec<_> = ids.iter().map(read).collect::<Result<_, _>>()?;
    let mut seen = HashSet::new();
    resources.retain(|id| seen.insert(id.key().to_owned()));
    let locks = &call.view()?.locks;
    let removable =
        locks.covering(&source).chain(locks.beneath(&source)).filter(|lock| call.rights().allow(DELETE_LOCK, &lock.id));
    let removable_locks = removable.map(|lock| lock.id.key().to_owned()).collect();
    Ok(Request { source, target, resources, removable_locks })
}
