//! Resource groups.

use http::{Method, StatusCode};
use serde_json::{Value, json};

use super::{Answer, operations};
use crate::arm::action::Verb;
use crate::arm::clock::Timestamp;
use crate::arm::envelope::Envelope;
use crate::arm::name::check_group_name;
use crate::arm::path::subscription_key;
use crate::arm::reply;
use crate::arm::tags::{Tags, Written};
use crate::arm::{ArmError, ArmPath, Code, Location};
use crate::gateway::call::Call;
use crate::jobs::delete_group;
use crate::store::groups::{self, Busy, Group};
use crate::store::{Reach, Tx};

/// What a PUT or a PATCH asks for.
struct Wanted {
    location: Option<Location>,
    tags: Option<Tags>,
    managed_by: Option<String>,
}

pub async fn get(call: &Call) -> Answer {
    let group = call.gateway.store.group(call.path.key()).await?.ok_or_else(|| groups::not_found(&call.path))?;
    Ok(if call.head.method == Method::HEAD { reply::empty(StatusCode::NO_CONTENT) } else { reply::ok(&render(&group)) })
}

pub async fn put(call: &Call) -> Answer {
    let (subscription, name) = (call.view()?.record.subscription.id, call.path.name());
    let id = ArmPath::from_id(&format!("{}/resourceGroups/{name}", subscription_key(subscription)))?;
    // Only a new group's name is checked, since another limit profile may have allowed an old one.
    let name_check = check_group_name(name, call.gateway.config.limits.max_group_name());
    let wanted = Wanted::read(call)?;
    let put = move |tx: &mut Tx<'_>| {
        tx.live_subscription(subscription)?.subscription.permit(Verb::Put)?;
        let existing = tx.group(id.key())?;
        existing.as_ref().map_or(name_check, |existing| wanted.check_against(existing))?;
        let location = wanted.location.ok_or_else(Location::missing)?;
        let mut group =
            Group { tags: wanted.tags.unwrap_or_default(), managed_by: wanted.managed_by, ..Group::new(id, location) };
        group.created = existing.as_ref().map_or(group.created, |existing| existing.created);
        tx.put_group(&group)?;
        Ok(reply::stored(existing.is_none(), &render(&group)))
    };
    call.commit(Reach::of(&call.path), put).await
}

pub async fn patch(call: &Call) -> Answer {
    let (wanted, id) = (Wanted::read(call)?, call.path.clone());
    let patch = move |tx: &mut Tx<'_>| {
        let mut group = tx.group_of(&id)?;
        wanted.check_against(&group)?;
        group.tags = wanted.tags.unwrap_or(group.tags);
        group.managed_by = wanted.managed_by.or(group.managed_by);
        group.changed = Timestamp::now();
        tx.put_group(&group)?;
        Ok(reply::ok(&render(&group)))
    };
    call.commit(Reach::of(&call.path), patch).await
}

pub async fn delete(call: &Call) -> Answer {
    let (id, caller, on_behalf) = (call.path.clone(), call.caller.id, call.on_behalf());
    let accept = operations::acceptance(call);
    call.commit(Reach::of(&call.path), move |tx| delete_group::start(tx, &id, caller, on_behalf).map(accept)).await
}

impl Wanted {
    fn read(call: &Call) -> Result<Self, ArmError> {
        let body = call.readable_body()?;
        let envelope = Envelope::parse(&body)?;
        let managed_by: Option<String> = envelope.get("managedBy")?;
        if managed_by.as_ref().is_some_and(|id| id.len() > 2048) {
            return Err(crate::arm::envelope::invalid_content("'managedBy' is longer than 2048 bytes"));
        }
        Ok(Self {
            location: envelope.location()?,
            tags: call.gateway.config.limits.tag_rules().read(&envelope, &Written::new())?,
            managed_by,
        })
    }

    fn check_against(&self, existing: &Group) -> Result<(), ArmError> {
        existing.permit(Verb::Put)?;
        match self.location.as_ref().filter(|location| **location != existing.location) {
            Some(location) => Err(Code::InvalidResourceGroupLocation.because(format!(
                "The resource group '{}' already exists in the location '{}', so it cannot be in '{location}'.",
                existing.id.name(),
                existing.location
            ))),
            None => Ok(()),
        }
    }
}

pub fn render(group: &Group) -> Value {
    let state = match group.busy {
        None => "Succeeded",
        Some(Busy::Deleting(_)) => "Deleting",
        Some(Busy::Moving(_)) => "MovingResources",
    };
    let mut body = json!({
        "id": group.id,
        "name": group.id.name(),
        "type": "Microsoft.Resources/resourceGroups",
        "location": group.location,
        "tags": group.tags,
        "properties": { "provisioningState": state },
    });
    if let Some(manager) = &group.managed_by {
        body["managedBy"] = manager.as_str().into();
    }
    body
}
