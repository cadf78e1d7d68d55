//! Holding calls to the policies in force. `policy` is the language; this finds out what its rules need to know.

mod body;
mod case;
mod deletion;
mod existing;
mod moves;

use crate::arm::action::Verb;
use crate::arm::{ArmError, version};
use crate::gateway::call::{Call, refuse_body};
use crate::policy::Effect;
use crate::template::Value;
pub use case::InScope;
pub use moves::{judge_move, judge_move_again};

/// The pipeline's step for a write in a subscription that has any policy. It may change the body.
pub async fn judge(call: &mut Call) -> Result<(), ArmError> {
    // Whoever answers the call refuses it.
    let Ok(api_version) = version::required(call.query()).map(String::from) else { return Ok(()) };
    let in_scope = InScope::of(call, call.view()?).await?;
    match call.verb {
        Verb::Put | Verb::Patch => judge_write(call, &in_scope, &api_version).await,
        Verb::Delete => deletion::judge(call, &in_scope, &api_version).await,
        Verb::Read | Verb::Post => Ok(()),
    }
}

async fn judge_write(call: &mut Call, in_scope: &InScope, api_version: &str) -> Result<(), ArmError> {
    let mut case = in_scope.case(&call.path, |rule| rule.effect() != Effect::DenyAction);
    if case.needs_only_id() {
        return case.judge(Value::object([]), api_version).await.map(drop);
    }
    let text = call.readable_body()?;
    let mut resource = body::read(&text, case.needs_body())?;
    if call.is_confidential() {
        resource = body::with_secure_properties(&resource);
    }
    if call.verb == Verb::Patch {
        if body::has_only_tags(&resource) {
            case.keep(|rule| rule.concerns_tags());
        }
        resource = body::merged(&existing::of_call(call, &case, api_version).await?.unwrap_or_default(), &resource);
    }
    let verdict = case.judge(resource, api_version).await?;
    if !verdict.changed.is_empty() {
        let changed = body::with_changes(&text, &verdict)?;
        let max_size = call.gateway.config.limits.max_decompressed();
        call.body =
            call.allowance(max_size).join(&[changed.as_bytes()]).map_err(|error| refuse_body(error, max_size))?;
        call.is_body_replaced = true;
    }
    Ok(())
}
