//! What the store holds, a page at a time.

use serde_json::{Value, json};

use crate::arm::path::{GROUP_DEPTH, SUBSCRIPTION_DEPTH, subscription_key};
use crate::arm::{ArmError, ArmPath, Code};
use crate::gateway::Gateway;
use crate::store::Tx;
use crate::store::doubts::{Doubt, Reason};
use crate::store::groups::{Busy, Group};
use crate::store::resources::{Presence, Resource};
use crate::store::subscriptions::{Source, SubscriptionRecord};

const PAGE: usize = 200;

/// The subscriptions at the root, the groups of a subscription, or the resources of a group.
pub async fn children(gateway: &Gateway, scope: &str, after: String) -> Result<Value, ArmError> {
    let scope = ArmPath::from_id(scope)?;
    let read = move |tx: &mut Tx<'_>| match scope.depth() {
        0 => Ok(tx.subscriptions_after(&after, PAGE)?.iter().map(subscription).collect::<Vec<_>>()),
        SUBSCRIPTION_DEPTH => Ok(tx.groups(scope.key(), &after, PAGE)?.iter().map(group).collect()),
        GROUP_DEPTH => Ok(tx.resources(scope.key(), &after, PAGE)?.iter().map(resource).collect()),
        _ => Err(Code::InvalidScope.because("Only the root, a subscription and a group have children here.")),
    };
    let items = gateway.store.read(read).await?;
    Ok(json!({ "next": items.get(PAGE - 1).map(|last| &last["key"]), "items": items }))
}

pub async fn jobs(gateway: &Gateway) -> Result<Value, ArmError> {
    let jobs = gateway.store.read(|tx| Ok(tx.next_jobs(PAGE)?)).await?;
    let describe = |job: &crate::store::jobs::Overview| {
        json!({
            "kind": job.kind,
            "subject": job.subject,
            "due": job.due,
            "failures": job.failures,
            "correlationId": job.state["on_behalf"]["correlation_id"],
        })
    };
    Ok(jobs.iter().map(describe).collect())
}

/// The oldest, and how many there are.
pub async fn doubts(gateway: &Gateway) -> Result<Value, ArmError> {
    let doubts = gateway.store.read(|tx| Ok(tx.doubts()?)).await?;
    let describe = |(id, doubt): &(ArmPath, Doubt)| json!({ "id": id, "reason": doubt.reason, "why": explain(doubt.reason), "since": doubt.since });
    Ok(json!({ "count": doubts.len(), "items": doubts.iter().take(PAGE).map(describe).collect::<Value>() }))
}

fn explain(reason: Reason) -> &'static str {
    match reason {
        Reason::NotFound => "Its provider says that it is not there, and will be asked again.",
        Reason::Bare404 => "The answer is a 404 without the provider's error body, as an ingress would give.",
        Reason::UnknownType => "Its provider knows its type in none of the api-versions.",
        Reason::NoAnswer => "Its provider cannot be reached, or answers with an error.",
        Reason::OtherRegion => {
            "A late write has made it in a second region. Delete the one that is listed to see this one."
        }
    }
}

fn subscription(record: &SubscriptionRecord) -> Value {
    let subscription = &record.subscription;
    let state = if record.source == Source::Retired { json!("Not in the file") } else { json!(subscription.state) };
    json!({
        "key": subscription.id,
        "id": subscription_key(subscription.id),
        "name": subscription.name,
        "about": subscription.id,
        "state": state,
    })
}

fn group(group: &Group) -> Value {
    let state = group.busy.map(|busy| if matches!(busy, Busy::Deleting(_)) { "Deleting" } else { "Moving" });
    json!({ "key": group.id.key(), "id": group.id, "name": group.id.name(), "about": group.location, "state": state })
}

fn resource(row: &Resource) -> Value {
    let state = match row.presence {
        Presence::Listed if row.doubt.is_some() => Some("In doubt"),
        Presence::Reserved | Presence::Accepted => Some("Being created"),
        Presence::Doomed => Some("Being deleted"),
        Presence::Listed if row.intents > 0 => Some("Being changed"),
        Presence::Listed => row.summary.provisioning_state.as_deref(),
    };
    let about = format!("{} · {}", row.id.resource_type(), row.location);
    json!({ "key": row.id.key(), "id": row.id, "name": row.id.qualified_name(), "about": about, "state": state, "doubt": row.doubt.map(|doubt| explain(doubt.reason)) })
}
