//! Calls through the door that finish a caller's work. The index says where they go, whatever has become of the
//! type in the registry, and their links are nobody's to poll.

use std::sync::Arc;

use super::{forward, tracked};
use crate::arm::envelope::Envelope;
use crate::arm::{ArmError, tags, version};
use crate::gateway::call::Call;
use crate::gateway::door::{MoveAt, Work};
use crate::jobs::follow_write;
use crate::jobs::settle::{Change, Write};
use crate::store::jobs::LEASE;
use crate::upstream::{Failure, Reply};

pub async fn send(call: &Call, work: &Work) -> Result<Reply, ArmError> {
    let (change, location, tags) = match work {
        Work::Move(part) => return send_move(call, part).await,
        Work::Deletion(_) => (Change::Delete, None, None),
        // With its location, which refuses a resource that has meanwhile been made anew in another region.
        Work::Tags { location, .. } => (
            Change::Patch,
            Some(location.clone()),
            Envelope::parse(&call.body)?.get("tags")?.as_ref().map(tags::as_text),
        ),
    };
    let mut records = call.records();
    if let (Some(own), Work::Tags { records: Some(callers), .. }) = (&mut records, work) {
        Arc::make_mut(own).include(callers);
    }
    let write = Write {
        records,
        resource: call.path.clone(),
        change,
        location,
        tags,
        api_version: version::required(call.query())?.into_owned(),
        on_behalf: call.on_behalf(),
        work: Some(work.clone()),
    };
    tracked::send(call, write).await.map(|sent| sent.reply)
}

async fn send_move(call: &Call, part: &MoveAt) -> Result<Reply, ArmError> {
    let site = call.gateway.providers.site(&part.namespace_key, &part.location)?;
    call.notes().details.push(format!("asked of {}", site.label()));
    let sending = async {
        let is_stalled = call.started.elapsed() >= LEASE;
        let outcome = if is_stalled { Err(Failure::stalled()) } else { forward::send(call, site).await };
        outcome.map_err(|failure| failure.explain(&site.label()))
    };
    follow_write::around(call, site, sending).await
}
