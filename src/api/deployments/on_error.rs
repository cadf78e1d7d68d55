//! `onErrorDeployment`: finds the earlier deployment that is deployed again after a failure.

use super::off_thread;
use super::render::HAS_SECURE_VALUES;
use super::tree::Tree;
use crate::access::Need;
use crate::arm::action::Verb;
use crate::arm::name::fold;
use crate::arm::{ArmError, Code};
use crate::gateway::call::Call;
use crate::jobs::deploy::input::OnError;
use crate::store::Tx;
use crate::store::deployments::{Part, State};
use crate::template::request::OnErrorType;
use crate::template::{Value, json};

/// Nothing if none was asked for, or if none has succeeded yet.
pub async fn find(call: &Call, tree: &Tree) -> Result<Option<OnError>, ArmError> {
    let Some((kind, name)) = tree.request.on_error.clone() else { return Ok(None) };
    call.rights().require(Need::Action, &Verb::Read.action_on(&tree.id), &tree.id)?;
    let id = tree.id.clone();
    let read = move |tx: &mut Tx<'_>| {
        let record = match &name {
            Some(name) => {
                let record =
                    tx.deployment(&format!("{}/{}", id.key().rsplit_once('/').unwrap_or_default().0, fold(name)))?;
                let missing = || {
                    Code::InvalidDeployment
                        .because(format!("onErrorDeployment names '{name:.80}', which is no deployment in this scope."))
                };
                Some(record.ok_or_else(missing)?)
            }
            None => {
                let mut newest_first = tx.deployments(id.scope_key(), "", usize::MAX)?.into_iter();
                newest_first.find(|record| record.state == State::Succeeded && !record.is_nested)
            }
        };
        let Some(record) = record else { return Ok(None) };
        let parts =
            (tx.deployment_part(record.id.key(), Part::Template)?, tx.deployment_part(record.id.key(), Part::Details)?);
        Ok(parts.0.zip(parts.1).map(|parts| (record, parts)))
    };
    let Some((record, (template, details))) = call.gateway.store.read(read).await? else { return Ok(None) };
    let build = move || {
        let (name, details) = (record.id.name(), json::parse(&details).map_err(ArmError::internal)?);
        if details.get(HAS_SECURE_VALUES).is_some() {
            let message =
                format!("onErrorDeployment cannot repeat '{name}', whose secure values were erased when it ended.");
            return Err(Code::InvalidDeployment.because(message));
        }
        let empty = |entry: &Value| match entry.get("type").and_then(Value::as_text) {
            Some("SecureObject") => Value::object([]),
            _ => "".into(),
        };
        let value =
            |entry: &Value| Value::object([("value", entry.get("value").cloned().unwrap_or_else(|| empty(entry)))]);
        let properties = Value::object([
            ("mode", record.mode.as_str().into()),
            ("template", json::parse(&template).map_err(ArmError::internal)?),
        ]);
        let properties =
            properties.with("parameters", details.get("parameters").map(|entries| entries.map_parts(value)));
        Ok(Some(OnError {
            shown: shown(kind, Some(name)),
            name: name.to_owned(),
            request: Value::object([("properties", properties)])
                .with("location", record.location.as_ref().map(|own| own.as_str().into())),
        }))
    };
    off_thread(call, build).await?
}

pub fn shown(kind: OnErrorType, name: Option<&str>) -> Value {
    Value::object([("type", kind.as_str().into())]).with("deploymentName", name.map(Value::from))
}
