//! `{scope}/providers/Microsoft.Resources/tags/default`: the tags of a subscription, a group or a
//! tracked resource, apart from the rest of it.

mod census;
mod edit;
pub mod names;
pub mod resource;
mod stored_counts;

use http::StatusCode;
use serde_json::{Value, json};

use super::Answer;
use crate::arm::action::Verb;
use crate::arm::clock::Timestamp;
use crate::arm::path::{AUTHORIZATION, GROUP_DEPTH, RESOURCES, SUBSCRIPTION_DEPTH};
use crate::arm::reply;
use crate::arm::tags::Tags;
use crate::arm::{ArmError, ArmPath, Code, version};
use crate::config::registry::Shape;
use crate::enforcement::InScope;
use crate::gateway::call::Call;
use crate::policy::{Effect, Rule};
use crate::store::{Reach, Tx};
use edit::Edit;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Holder {
    Subscription,
    Group,
    Resource,
}

pub async fn get(call: &Call) -> Answer {
    let ((holder, scope), subscription) = (holder_of(call)?, call.view()?.record.subscription.id);
    let read = move |tx: &mut Tx<'_>| {
        let tags = match holder {
            Holder::Subscription => tx.subscription_tags(subscription)?,
            Holder::Group => tx.group_of(&scope)?.tags,
            Holder::Resource => resource::listed(tx, &scope)?.summary.tags,
        };
        Ok(reply::ok(&render(&scope, &tags)))
    };
    call.gateway.store.read(read).await
}

/// PUT, PATCH and DELETE.
pub async fn write(call: &Call) -> Answer {
    let ((holder, scope), edit, verb) = (holder_of(call)?, Edit::read(call)?, call.verb);
    let subscription = &call.view()?.record.subscription;
    // Even a DELETE of the tags is an update of what carries them.
    subscription.permit(Verb::Patch)?;
    if holder == Holder::Resource {
        return resource::write(call, scope, &edit).await;
    }
    let (subscription, api_version) = (subscription.id, version::required(call.query())?.into_owned());
    let is_wanted = |rule: &Rule| rule.effect() != Effect::DenyAction;
    let case = InScope::of(call, call.view()?).await?.case(&scope, is_wanted);
    let reach = Reach::of(&scope);
    let write = move |tx: &mut Tx<'_>| {
        tx.live_subscription(subscription)?.subscription.permit(Verb::Patch)?;
        let tags = if holder == Holder::Group {
            let mut group = tx.group_of(&scope)?;
            group.permit(Verb::Patch)?;
            let tags = case.judge_tags(Some(&group), edit.apply(&group.tags)?, &api_version)?;
            (group.tags, group.changed) = (tags, Timestamp::now());
            tx.put_group(&group)?;
            group.tags
        } else {
            let tags = case.judge_tags(None, edit.apply(&tx.subscription_tags(subscription)?)?, &api_version)?;
            tx.put_subscription_tags(subscription, &tags)?;
            tags
        };
        Ok(if verb == Verb::Delete { reply::empty(StatusCode::OK) } else { reply::ok(&render(&scope, &tags)) })
    };
    call.commit(reach, write).await
}

fn holder_of(call: &Call) -> Result<(Holder, ArmPath), ArmError> {
    let scope = call.path.ancestor(call.path.section().map_or(0, |section| section.start))?;
    let provider = scope.namespace_key().filter(|key| ![RESOURCES, AUTHORIZATION].contains(key));
    let provider = provider.map(|key| call.gateway.providers.require(key)).transpose()?;
    let holder = match (scope.depth(), provider.map(|provider| provider.shape(&scope))) {
        (SUBSCRIPTION_DEPTH, _) if scope.subscription().is_some() => Holder::Subscription,
        (GROUP_DEPTH, _) if scope.group().is_some() => Holder::Group,
        (_, Some(Shape::TrackedResource(_))) => Holder::Resource,
        _ => {
            return Err(Code::TagsNotSupported.because(format!(
                "'{scope}' cannot have tags: it is not a subscription, a resource group or a tracked resource."
            )));
        }
    };
    Ok((holder, scope))
}

fn render(scope: &ArmPath, tags: &Tags) -> Value {
    json!({
        "id": format!("{scope}/providers/Microsoft.Resources/tags/default"),
        "name": "default",
        "type": "Microsoft.Resources/tags",
        "properties": { "tags": tags },
    })
}
