//! The list of a tracked type, merged from the endpoints that hold any. See `docs/merged-lists.md`.

mod position;
mod sieve;

use std::sync::Arc;

use foldhash::HashSet;
use futures_util::{StreamExt, stream};
use http::{HeaderName, HeaderValue, StatusCode};

use super::forward;
use super::listing::{Listing, Mark};
use crate::arm::ArmError;
use crate::arm::header::{REQUEST_ID, text_value};
use crate::arm::query::Query;
use crate::config::registry::ResourceType;
use crate::gateway::call::Call;
use crate::gateway::providers::Hosted;
use crate::proxy::continuation::{self, PageWriter};
use crate::upstream::Reply;
use position::{Cursor, Position, site_at};
use sieve::Entry;

const ORIGINAL_REQUEST_IDS: HeaderName = HeaderName::from_static("x-ms-original-request-ids");
const SYNC_TOKEN: HeaderName = HeaderName::from_static("sync-token");
/// Clients refuse a header line that is much longer.
const MAX_REQUEST_IDS_BYTES: usize = 4096;

/// Bounds the replies that one list holds in memory.
const ENDPOINTS_AT_ONCE: usize = 32;
/// How often the endpoints are asked for one page, for as long as it is still empty.
const MAX_ROUNDS: usize = 10;

/// These two end a list that the provider makes up as it goes, which the index cannot bound.
const MAX_UNINDEXED_PAGES_IN_A_ROW: u32 = 1000;
const MAX_SHOWN_OF_A_PAGE: usize = 100_000;

/// How many items of a split page are still looked out for on later pages.
const DISPLACED_REMEMBERED: usize = 1000;

/// One page in the making.
struct Merge<'a> {
    call: &'a Call,
    provider: &'a Hosted,
    api_version: &'a str,
    position: Position,
    page: PageWriter<'a>,
    shown: HashSet<Mark>,
    request_ids: Vec<String>,
    sync_tokens: Vec<HeaderValue>,
}

pub async fn list(
    call: &Call,
    provider: &Hosted,
    declared: &ResourceType,
    api_version: &str,
) -> Result<Reply, ArmError> {
    let page = PageWriter::new(call, call.query().top()?.unwrap_or(usize::MAX));
    let position = match continuation::read(call).await? {
        Some(position) => position,
        None => Position::start(call, provider, declared).await?,
    };
    let shown = position.recent.0.iter().chain(&position.unindexed.0).copied().collect();
    let mut merge =
        Merge { call, provider, api_version, position, page, shown, request_ids: Vec::new(), sync_tokens: Vec::new() };

    let patience = call.gateway.config.limits.provider_timeout / 10;
    for _ in 0..MAX_ROUNDS {
        if let Some(refusal) = merge.round().await? {
            return Ok(refusal);
        }
        if !merge.page.is_empty() || merge.position.cursors.is_empty() || call.started.elapsed() > patience {
            break;
        }
    }
    merge.finish().await
}

impl Merge<'_> {
    /// Asks each endpoint whose page is likely to fit. Returns a reply that is to be passed on instead.
    async fn round(&mut self) -> Result<Option<Reply>, ArmError> {
        let (call, mut cursors) = (self.call, std::mem::take(&mut self.position.cursors));
        let (mut planned, mut asks) = ((0, 0), Vec::new());
        for (place, cursor) in cursors.iter().enumerate() {
            let with_it = (planned.0 + cursor.expected.0, planned.1 + cursor.expected.1);
            if asks.is_empty() || self.page.has_room(with_it.0, with_it.1) {
                planned = with_it;
                let site = site_at(self.provider, &cursor.location)?;
                let query = cursor.query.as_ref().unwrap_or(&self.position.first_query).clone();
                asks.push(async move { (forward::get_page(call, site, &query).await, place, site, query) });
            }
        }

        let (mut answers, mut ended) = (stream::iter(asks).buffered(ENDPOINTS_AT_ONCE), Vec::new());
        while let Some((outcome, place, site, query)) = answers.next().await {
            // The log names the last endpoint, which is the one at fault if any is.
            call.notes().site = Some(Arc::clone(site));
            let listing = Listing { gateway: &call.gateway, site, path: &call.path, api_version: self.api_version };
            let reply = outcome.map_err(|failure| listing.explain(&failure))?;
            if matches!(reply.status(), StatusCode::BAD_REQUEST | StatusCode::TOO_MANY_REQUESTS) {
                return Ok(Some(reply));
            }
            self.request_ids.extend(reply.headers().get(REQUEST_ID).and_then(|id| id.to_str().ok()).map(str::to_owned));
            self.sync_tokens.extend(reply.headers().get_all(SYNC_TOKEN).iter().cloned());
            if !self.take(listing, &mut cursors[place], &query, &reply).await? {
                ended.push(place);
            }
            // Reading a page takes far longer than a whole call of most kinds, and those are waiting.
            tokio::task::yield_now().await;
        }
        let remaining = cursors.into_iter().enumerate().filter(|(place, _)| !ended.contains(place));
        self.position.cursors = remaining.map(|(_, cursor)| cursor).collect();
        Ok(None)
    }

    /// Adds what fits of a provider's page, and returns whether its endpoint has more to give.
    async fn take(
        &mut self,
        listing: Listing<'_>,
        cursor: &mut Cursor,
        query: &str,
        reply: &Reply,
    ) -> Result<bool, ArmError> {
        let body = listing.body(reply, cursor.trail.is_at_start())?;
        // A filter, or a provider's own token, may leave nothing of what the index has at this endpoint.
        let page = listing.page(body.as_deref(), !Query(query).canonical().is_empty())?;
        let mut trail = cursor.trail;
        let is_new = trail.pass(query, &page).map_err(|what| listing.fault(what))?;
        let items = if is_new { page.items.as_slice() } else { &[] };
        let entries = sieve::sift(self.call, self.provider, listing, query, items).await?;
        if cursor.unindexed_pages > MAX_UNINDEXED_PAGES_IN_A_ROW || cursor.shown.0.len() > MAX_SHOWN_OF_A_PAGE {
            return Err(listing.fault("pages that do not end"));
        }

        let mut taken: HashSet<Mark> = cursor.shown.0.iter().copied().collect();
        let is_due = |entry: &&Entry<'_>| entry.is_visible && !self.shown.contains(&entry.mark);
        let due: Vec<_> = entries.iter().filter(is_due).filter(|entry| taken.insert(entry.mark)).collect();
        cursor.expected = extent(&due);
        // A page that is split must be fetched twice, so one that could go whole later waits.
        if !due.is_empty() && !self.page.is_empty() && !self.page.has_room(cursor.expected.0, cursor.expected.1) {
            return Ok(true);
        }
        for (place, entry) in due.iter().enumerate() {
            if !self.show(entry)? {
                cursor.shown.0.extend(due[..place].iter().map(|entry| entry.mark));
                cursor.expected = extent(&due[place..]);
                return Ok(true);
            }
        }

        // What was shown and is no longer on this page may have been pushed onto the next.
        let on_page: HashSet<Mark> = entries.iter().map(|entry| entry.mark).collect();
        cursor.shown.0.retain(|mark| !on_page.contains(mark));
        cursor.shown.keep_newest(DISPLACED_REMEMBERED);
        let has_indexed = entries.iter().any(|entry| entry.is_indexed);
        cursor.unindexed_pages = if has_indexed { 0 } else { cursor.unindexed_pages + 1 };
        (cursor.trail, cursor.query) = (trail, page.next);
        Ok(cursor.query.is_some())
    }

    /// Returns whether the item fitted.
    fn show(&mut self, entry: &Entry<'_>) -> Result<bool, ArmError> {
        let fitted = self.page.push(entry.text.as_bytes())?;
        if fitted {
            self.shown.insert(entry.mark);
            let marks = if entry.is_indexed { &mut self.position.recent } else { &mut self.position.unindexed };
            marks.0.push(entry.mark);
        }
        Ok(fitted)
    }

    async fn finish(mut self) -> Result<Reply, ArmError> {
        let mut reply = self.page.finish(self.position.remainder().as_ref()).await?;
        let newest = self.sync_tokens.into_iter().rev().take(ENDPOINTS_AT_ONCE).rev();
        reply.headers_mut().extend(newest.map(|token| (SYNC_TOKEN, token)));
        let mut bytes = 0;
        self.request_ids.retain(|id| {
            bytes += id.len() + ", ".len();
            bytes <= MAX_REQUEST_IDS_BYTES
        });
        if !self.request_ids.is_empty() {
            reply.headers_mut().insert(ORIGINAL_REQUEST_IDS, text_value(&self.request_ids.join(", ")));
        }
        Ok(reply)
    }
}

/// In items and in bytes.
fn extent(entries: &[&Entry<'_>]) -> (usize, usize) {
    (entries.len(), entries.iter().map(|entry| entry.text.len()).sum())
}
