//! The store's part of a reload. It follows the rest, and is tried until it succeeds.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::sync::mpsc::UnboundedReceiver;

use crate::admin::ReloadRequest;
use crate::arm::Code;
use crate::gateway::Current;
use crate::jobs::declared;

const RETRY_PAUSE: Duration = Duration::from_secs(1);

const NOT_STORED: &str = "The configuration is in force, but its subscriptions could not be stored. \
                          That is tried again until it succeeds.";

/// A reload that is in force.
pub struct Unstored {
    pub requester: Option<ReloadRequest>,
    pub warnings: Vec<String>,
}

/// One pass at a time, and always of the newest file, so that an older one cannot overtake it.
pub async fn store_forever(current: Current, mut reloads: UnboundedReceiver<Unstored>) {
    let (mut waiting, mut pending) = (Vec::new(), 0);
    loop {
        tokio::select! {
            1.. = reloads.recv_many(&mut waiting, usize::MAX) => {}
            () = tokio::time::sleep(RETRY_PAUSE), if pending > 0 => {}
            else => return,
        }
        pending += waiting.len() as u64;
        let gateway = current.load_full();
        let outcome = declared::apply_file(&gateway).await;
        match &outcome {
            Ok(()) => {
                gateway.counters.reloads.fetch_add(pending, Relaxed);
                gateway.counters.pending_reloads.fetch_sub(std::mem::take(&mut pending), Relaxed);
                tracing::info!("configuration reloaded");
            }
            Err(_) if waiting.is_empty() => {}
            Err(error) => tracing::error!(%error, "the reload is in force, but its subscriptions wait for the store"),
        }
        for Unstored { requester, warnings } in waiting.drain(..) {
            let incomplete = |_| Code::ServiceUnavailable.because(NOT_STORED).retry_after(RETRY_PAUSE);
            if let Some(requester) = requester {
                let _ = requester.send(outcome.as_ref().map(|()| warnings).map_err(incomplete));
            }
        }
    }
}
