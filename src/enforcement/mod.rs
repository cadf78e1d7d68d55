//! Holding calls to the policies in force. `policy` is the language; this finds out what its rules need to know.

mod body;
mod case;
mod children;
mod deletion;
mod existing;
mod moves;

use crate::arm::action::Verb;
use crate::arm::{ArmError, Location, version};
use crate::gateway::call::{Call, refuse_body};
use crate::policy::Effect;
use crate::template::Value;
pub use case::InScope;
pub use deletion::predict_deletion;
pub use moves::{Judged, judge_move, judge_move_again};

/// The pipeline's step for a write in a subscription that has any policy. It may change the body.
pub async fn judge(call: &mut Call) -> Result<(), ArmError> {
    // A call without a version is refused further on, with the usual error.
    let Ok(api_version) = version::required(call.query()).map(String::from) else { return Ok(()) };
    match call.verb {
        Verb::Put | Verb::Patch => judge_write(call, &api_version).await,
        Verb::Delete => deletion::judge(call, &api_version).await,
        Verb::Read | Verb::Post => Ok(()),
    }
}

async fn judge_write(call: &mut Call, api_version: &str) -> Result<(), ArmError> {
    let mut case = InScope::of(call, call.view()?).await?.case(&call.path, |rule| rule.effect() != Effect::DenyAction);
    if case.needs_only_id() {
        return case.judge(Value::object([]), api_version).await.map(drop);
    }
    let text = call.readable_body()?;
    let mut sent = body::read(&text, case.needs_body())?;
    if call.path.authorization_kind() == Some("roleassignments") {
        sent = body::as_assigned(&call.path, &sent);
    }
    if call.is_confidential() {
        sent = body::with_secure_properties(&sent);
    }
    let has_null_tags = call.verb == Verb::Patch && body::has_null_tags(&sent);
    let (resource, spelling) = match call.verb {
        Verb::Patch => {
            if body::has_only_tags(&sent) {
                case.keep_those_for_tags();
            }
            let existing = existing::to_patch(call, &case, api_version).await?;
            (body::merged(&existing, &sent), body::require_same_spelling(&existing, &sent))
        }
        _ if case.is_tracked() && sent.given("location").is_none() => return Err(Location::missing()),
        _ => (sent, Ok(())),
    };
    let verdict = case.judge(resource, api_version).await?;
    spelling?;
    if !verdict.changed.is_empty() || has_null_tags {
        let changed = body::with_changes(&text, &verdict)?;
        let changed = if has_null_tags { body::without_null_tags(&changed)? } else { changed };
        let max_size = call.gateway.config.limits.max_decompressed();
        call.body =
            call.allowance(max_size).join(&[changed.as_bytes()]).map_err(|error| refuse_body(error, max_size))?;
        call.is_body_replaced = true;
    }
    Ok(())
}
