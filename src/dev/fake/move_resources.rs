//! `moveResources`.

use http::StatusCode;

use super::call::Call;
use super::reply::{self, Answer, Fault};
use super::resource::declared_type;
use super::store::Data;
use super::{Fake, document, notice};
use crate::arm::ArmPath;
use crate::arm::action::Verb;
use crate::arm::path::GROUP_DEPTH;

const MAX_RESOURCES: usize = 250;
const TOP_LEVEL_DEPTH: usize = GROUP_DEPTH + 4;

struct Plan {
    target_group: ArmPath,
    resources: Vec<ArmPath>,
}

pub fn validate(fake: &Fake, data: &Data<'_>, call: &Call) -> Answer {
    plan(fake, data, call).map(|_| reply::empty(StatusCode::NO_CONTENT))
}

pub fn carry_out(fake: &Fake, data: &Data<'_>, call: &Call) -> Answer {
    let Plan { target_group, resources } = plan(fake, data, call)?;
    for resource in resources {
        for member in data.family(resource.key())? {
            let earlier = ArmPath::from_id(member["id"].as_str().unwrap_or_default())?;
            let moved = rehomed(&earlier, &target_group)?;
            data.move_rows_beside(&earlier, &moved)?;
            data.save_resource(&moved, &document::revised(member, &moved, call))?;
        }
        data.remove_family(resource.key())?;
    }
    Ok(reply::empty(StatusCode::OK))
}

fn plan(fake: &Fake, data: &Data<'_>, call: &Call) -> Result<Plan, Fault> {
    let envelope = call.envelope()?;
    let target_group: ArmPath = envelope.required("targetResourceGroup")?;
    let resources: Vec<ArmPath> = envelope.required("resources")?;
    let source_group = call.path.key_to(GROUP_DEPTH);
    if target_group.group().is_none() || target_group.depth() != GROUP_DEPTH || target_group.key() == source_group {
        return Err(invalid("targetResourceGroup must be the id of another resource group.".to_owned()));
    }
    if !(1..=MAX_RESOURCES).contains(&resources.len()) {
        return Err(invalid(format!("A move takes 1 to {MAX_RESOURCES} resources.")));
    }
    notice::permit(data, &target_group, Verb::Put)?;

    for resource in &resources {
        let is_ours = resource.section().is_some_and(|last| last.start == GROUP_DEPTH)
            && resource.namespace_key() == Some(&fake.provider.key);
        if !is_ours || resource.depth() != TOP_LEVEL_DEPTH || resource.key_to(GROUP_DEPTH) != source_group {
            return Err(invalid(format!("'{resource}' is not a top-level resource of this provider in this group.")));
        }
        if declared_type(fake, resource)?.is_some_and(|declared| !declared.movable) {
            let message = format!("The type '{}' cannot be moved.", resource.resource_type());
            return Err(Fault::bad_request("ResourceMoveNotSupported", message));
        }
        check_both_ends(data, resource, &rehomed(resource, &target_group)?)?;
    }
    Ok(Plan { target_group, resources })
}

fn check_both_ends(data: &Data<'_>, from: &ArmPath, to: &ArmPath) -> Result<(), Fault> {
    match (data.resource(from.key())?, data.resource(to.key())?) {
        (None, None) => Err(Fault::not_found(from)),
        // The front door repeats a move whose reply it lost.
        (None, Some(_)) => Ok(()),
        (Some(_), Some(_)) => {
            Err(Fault::new(StatusCode::CONFLICT, "ResourceAlreadyExists", format!("'{to}' already exists.")))
        }
        (Some(_), None) => [from, to].into_iter().try_for_each(|end| {
            if data.running_within(end.key())?.is_empty() { Ok(()) } else { Err(Fault::busy(end)) }
        }),
    }
}

fn rehomed(resource: &ArmPath, group: &ArmPath) -> Result<ArmPath, Fault> {
    let in_group = resource.id().strip_prefix(resource.id_to(GROUP_DEPTH)).unwrap_or_default();
    Ok(ArmPath::from_id(&format!("{group}{in_group}"))?)
}

fn invalid(message: String) -> Fault {
    Fault::bad_request("InvalidMoveRequest", message)
}
