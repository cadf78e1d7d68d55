//! The links in a provider's 2xx reply: moved onto the public origin, and remembered if they are for
//! polling.

use http::StatusCode;
use http::header::{CONTENT_ENCODING, CONTENT_LENGTH, LOCATION};
use memchr::memmem;

use crate::arm::envelope::Envelope;
use crate::arm::header::{ASYNC_OPERATION, has, text_value};
use crate::arm::operation::Poll;
use crate::arm::path::is_within;
use crate::arm::{ArmError, Code};
use crate::gateway::call::Call;
use crate::gateway::providers::Site;
use crate::jobs::polling_link::PollingLink;
use crate::store::Reach;
use crate::store::expiring::{Link, Ticket};
use crate::upstream::link::split_target;
use crate::upstream::{Failure, Reply};

pub fn has_link_header(reply: &Reply) -> bool {
    reply.status().is_success() && (has(reply.headers(), &LOCATION) || has(reply.headers(), &ASYNC_OPERATION))
}

/// `job` is the one that waits for the operation, if any does.
pub async fn publish(call: &Call, site: &Site, mut reply: Reply, job: Option<&str>) -> Result<Reply, ArmError> {
    if !has_link_header(&reply) {
        return Ok(reply);
    }
    // Where both name one URL, the last ticket stands, and SDKs read it as a status.
    for poll in [Poll::Result, Poll::Status] {
        if let Some(operation) = PollingLink::linked_from(&call.gateway, site, &call.path, &reply, poll) {
            remember(call, site, &operation, job).await?;
        }
        let mut values: Vec<_> = reply.headers().get_all(poll.header()).iter().cloned().collect();
        for value in &mut values {
            if let Some(moved) = rebased(call, site, &String::from_utf8_lossy(value.as_bytes()))? {
                *value = text_value(&moved);
            }
        }
        reply.headers_mut().remove(poll.header());
        reply.headers_mut().extend(values.into_iter().map(|value| (poll.header(), value)));
    }
    Ok(reply)
}

pub fn rebase_next_link(call: &Call, site: &Site, mut reply: Reply) -> Result<Reply, ArmError> {
    if !reply.status().is_success() || reply.status() == StatusCode::PARTIAL_CONTENT || reply.body().is_empty() {
        return Ok(reply);
    }
    let allowance = call.bounds().reply;
    let explain = |error| Failure::Body { error, max_size: allowance.max_size }.explain(&site.label());
    let body = match allowance.decode(reply.headers(), reply.body()) {
        Ok(body) => body,
        Err(_) if site.provider.first_party => return Ok(reply),
        Err(error) => return Err(explain(error)),
    };
    // A third party's body is always parsed, since JSON has many ways to spell a name.
    let mentions_link = memmem::find(&body, b"extLink").is_some();
    if site.provider.first_party && !mentions_link {
        return Ok(reply);
    }
    let envelope = match Envelope::parse(&body) {
        Ok(envelope) => envelope,
        Err(_) if site.provider.first_party || !mentions_link || !may_be_object(&body) => {
            return Ok(reply);
        }
        Err(_) => return Err(bad_link(site)),
    };

    let mut replacements = Vec::new();
    for raw in envelope.all("nextLink") {
        let link = serde_json::from_str::<Option<String>>(raw.get()).ok().flatten().unwrap_or_default();
        if let Some(moved) = rebased(call, site, &link)? {
            let start = raw.get().as_ptr().addr() - body.as_ptr().addr();
            replacements.push((start..start + raw.get().len(), serde_json::Value::from(moved).to_string()));
        }
    }
    if replacements.is_empty() {
        return Ok(reply);
    }
    let (mut pieces, mut copied) = (Vec::new(), 0);
    for (range, text) in &replacements {
        pieces.extend([&body[copied..range.start], text.as_bytes()]);
        copied = range.end;
    }
    pieces.push(&body[copied..]);
    *reply.body_mut() = call.allowance(usize::MAX).join(&pieces).map_err(explain)?;
    reply.headers_mut().remove(CONTENT_LENGTH);
    reply.headers_mut().remove(CONTENT_ENCODING);
    Ok(reply)
}

/// Whether a parser more lenient than ours might read it as a JSON object.
fn may_be_object(body: &[u8]) -> bool {
    body.contains(&b'{') && !body.trim_ascii_start().starts_with(b"[")
}

/// The link on the public origin, if it has to move.
fn rebased(call: &Call, site: &Site, link: &str) -> Result<Option<String>, ArmError> {
    if link.trim().is_empty() {
        return Ok(None);
    }
    match call.gateway.read_link(link, call.path.escaped(), site) {
        Some(link) => Ok(link.needs_rebasing(&site.provider).then(|| [call.origin(), &link.target].concat())),
        None if site.provider.first_party => Ok(None),
        None => Err(bad_link(site)),
    }
}

async fn remember(call: &Call, site: &Site, operation: &PollingLink, job: Option<&str>) -> Result<(), ArmError> {
    let Some((path, query)) = split_target(&operation.target) else { return Ok(()) };
    let (store, key) = (&call.gateway.store, Link::key(&path, query));
    // The plain URL of the resource that was called is no operation, and a ticket for it would outlast the caller's role.
    let is_plain_url = path.ends_in_name() && query.without("api-version").is_empty();
    if is_plain_url && is_within(call.path.key(), path.key()) {
        return Ok(());
    }
    let link = store.link(&key).await?;
    let tickets = link.as_ref().map_or(&[][..], |link| &link.tickets);
    // A GET of the resource may repeat the link of an operation that a job is waiting for.
    let is_same_site = |ticket: &&Ticket| ticket.namespace_key == site.provider.key && ticket.location == site.location;
    let earlier_job = || tickets.iter().rfind(is_same_site)?.job.clone().filter(|_| call.is_read());
    let ticket = Ticket {
        caller: call.caller.id,
        namespace_key: site.provider.key.clone(),
        location: site.location.clone(),
        poll: operation.poll,
        job: job.map(str::to_owned).or_else(earlier_job),
    };
    if tickets.contains(&ticket) {
        return Ok(());
    }
    store.write(Reach::named(&key), move |tx| Ok(tx.add_ticket(&key, ticket)?)).await
}

fn bad_link(site: &Site) -> ArmError {
    Code::ProviderError
        .because(format!("The provider {} answered with a link that cannot be read safely.", site.label()))
}
