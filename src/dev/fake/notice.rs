//! Subscription notices, and what each state then allows.

use serde_json::Value;
use uuid::Uuid;

use super::call::Call;
use super::operation;
use super::reply::{self, Answer, Fault};
use super::store::Data;
use crate::arm::ArmPath;
use crate::arm::action::Verb;
use crate::arm::envelope::{invalid_content, without_bom};
use crate::arm::path::subscription_key;
use crate::arm::subscription::{State, Subscription, Terms};

pub fn receive(data: &Data<'_>, call: &Call) -> Answer {
    let state = call.envelope()?.required("state")?;
    let notice: Value = serde_json::from_slice(without_bom(&call.body)).map_err(invalid_content)?;
    data.set_state(call.path.key(), state)?;
    if state == State::Deleted {
        operation::remove_family(data, call.path.key())?;
    }
    reply::ok(&notice)
}

/// A subscription that no notice has named counts as registered: its first write may outrun the notice.
pub fn permit(data: &Data<'_>, path: &ArmPath, verb: Verb) -> Result<(), Fault> {
    let Some(id) = path.subscription() else { return Ok(()) };
    let state = data.state(&subscription_key(id))?.unwrap_or_default();
    Ok(Subscription { id, state, tenant: Uuid::nil(), name: String::new(), terms: Terms::default() }.permit(verb)?)
}
