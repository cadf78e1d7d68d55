//! PUT, PATCH and DELETE of a tracked resource.

use std::pin::pin;
use std::sync::Arc;

use http::StatusCode;
use tokio::time::Instant;

use super::{forward, links};
use crate::arm::action::Verb;
use crate::arm::envelope::Envelope;
use crate::arm::path::GROUP_DEPTH;
use crate::arm::reply;
use crate::arm::tags::{Tags, Written};
use crate::arm::{ArmError, ArmPath, Location};
use crate::config::registry::ResourceType;
use crate::gateway::call::Call;
use crate::gateway::door::Work;
use crate::gateway::providers::{Hosted, Site};
use crate::jobs::ask::Ask;
use crate::jobs::polling_link::PollingLink;
use crate::jobs::settle::{Change, Write, row_of};
use crate::store::resources::Resource;
use crate::upstream::{Failure, Reply};

pub async fn write(
    call: &Call,
    provider: &Hosted,
    declared: &ResourceType,
    api_version: &str,
) -> Result<Reply, ArmError> {
    let change = match call.verb {
        Verb::Put => Change::Put,
        Verb::Patch => Change::Patch,
        _ => Change::Delete,
    };
    let (location, tags) = if change == Change::Delete { (None, None) } else { read_body(call, declared).await? };
    let write = Write {
        resource: canonical_id(&call.path, provider, declared)?,
        change,
        location,
        tags,
        api_version: api_version.to_owned(),
        on_behalf: call.on_behalf(),
        work: None,
        records: call.records(),
    };
    match send(call, write).await? {
        Sent { reply, under: Some((site, job)) } => links::publish(call, &site, reply, Some(&job)).await,
        Sent { reply, under: None } => Ok(reply),
    }
}

pub struct Sent {
    pub reply: Reply,
    /// The endpoint, and the job of the intent. Absent for a DELETE of something that is not there.
    under: Option<(Arc<Site>, String)>,
}

/// Commits the intent, sends the call, and settles the intent from the reply.
pub async fn send(call: &Call, write: Write) -> Result<Sent, ArmError> {
    let Some(mut pending) = write.begin(&call.gateway, &call.view()?.record.subscription.terms).await? else {
        return Ok(Sent { reply: reply::empty(StatusCode::NO_CONTENT), under: None });
    };
    call.forget_records();
    let (site, job) = (pending.site.clone(), pending.job_id().to_owned());
    call.notes().intent = call.is_own().then(|| job.clone());
    let outcome = match call.work.as_deref() {
        Some(Work::Tags { send_by: Some(time), .. }) if Instant::now() >= *time => Err(Failure::stalled()),
        _ => pending.hold(pin!(forward::send(call, &site))).await,
    };
    let operation =
        outcome.as_ref().ok().and_then(|reply| PollingLink::started_by(&call.gateway, &site, &call.path, reply));
    let is_provisioning = pending.settle(&outcome, operation).await?;
    call.notes().is_provisioning = is_provisioning;
    let reply = outcome.map_err(|failure| failure.explain(&site.label()))?;
    Ok(Sent { reply, under: Some((site, job)) })
}

async fn read_body(call: &Call, declared: &ResourceType) -> Result<(Option<Location>, Option<Tags>), ArmError> {
    let body = call.readable_body()?;
    let envelope = Envelope::parse(&body)?;
    let location = envelope.location()?;
    if call.verb == Verb::Put {
        declared.require_location(location.as_ref().ok_or_else(Location::missing)?, &call.path)?;
    }
    let rules = call.gateway.config.limits.tag_rules();
    let refusal = match rules.read(&envelope, &Written::new()) {
        Ok(tags) => return Ok((location, tags)),
        Err(refusal) => refusal,
    };
    // The caller may only be sending back what the provider has added, of which the index may not have heard.
    let Some(row) = row_of(&call.gateway, &call.path).await? else { return Err(refusal) };
    let indexed = row.summary.tags.iter().map(|(name, value)| (name.clone(), value.as_str().into())).collect();
    let tags = match rules.read(&envelope, &indexed) {
        Ok(tags) => tags,
        Err(refusal) if has_providers_own_tag(&envelope) => {
            rules.read(&envelope, &Box::pin(tags_at_provider(call, &row)).await.ok_or(refusal)?)?
        }
        Err(refusal) => return Err(refusal),
    };
    Ok((location, tags))
}

/// Providers name their own tags `hidden-`, and only they write values that are not text.
fn has_providers_own_tag(body: &Envelope<'_>) -> bool {
    let tags = body.object("tags").unwrap_or_default();
    tags.members().any(|(name, value)| name.starts_with("hidden-") || !value.get().starts_with('"'))
}

async fn tags_at_provider(call: &Call, row: &Resource) -> Option<Written> {
    let (gateway, on_behalf) = (&call.gateway, &call.on_behalf());
    let ask = Ask { gateway, site: gateway.providers.site_of(&row.id, &row.location).ok()?, on_behalf };
    let reply = ask.get(&row.id.with_version(gateway.providers.version_for(row))).await.ok()?;
    let body = reply.status().is_success().then(|| gateway.readable_body(&reply))?;
    Envelope::parse(&body).ok()?.get("tags").ok()?
}

/// The id as lists show it: names as the caller spelt them, the rest as the registry does.
pub fn canonical_id(path: &ArmPath, provider: &Hosted, declared: &ResourceType) -> Result<ArmPath, ArmError> {
    let mut id = format!("{}/providers/{}", path.id_to(GROUP_DEPTH), provider.namespace);
    for (kind, name) in declared.name.split('/').zip((GROUP_DEPTH + 3..).step_by(2)) {
        id.extend(["/", kind, "/", path.segment(name)]);
    }
    ArmPath::from_id(&id)
}
