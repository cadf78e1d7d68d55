//! List pages that the gateway assembles, and the `$skipToken` that leads from one to the next.
//!
//! A token is sealed: it can be neither read nor edited, and opens only for the caller, the path and
//! the query that it was made for.

use std::time::Duration;

use http::StatusCode;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::arm::name::digest;
use crate::arm::query::SKIP_TOKEN;
use crate::arm::reply;
use crate::arm::{ArmError, Code};
use crate::gateway::call::Call;
use crate::store::Reach;
use crate::upstream::Reply;

/// A state that would make the link longer than this is kept in the store instead.
const MAX_LINK: usize = 4096;
const STORED_STATE_LIFETIME: Duration = Duration::from_secs(24 * 3600);

/// Room for the brackets of a page, and for a token that only refers to the store.
const PAGE_OVERHEAD: usize = 256;

#[derive(Serialize, Deserialize)]
enum Contents<T> {
    #[serde(rename = "s")]
    State(T),
    #[serde(rename = "k")]
    StoredAs(Uuid),
}

/// A `{"value": [...]}` body that stays within the reply cap.
pub struct PageWriter<'a> {
    call: &'a Call,
    items: Vec<u8>,
    count: usize,
    max_items: usize,
    max_bytes: usize,
    max_link: usize,
}

/// Where the caller's `$skipToken` says to resume, if there is one.
pub async fn read<T: DeserializeOwned + Send + 'static>(call: &Call) -> Result<Option<T>, ArmError> {
    let Some(token) = call.query().single(SKIP_TOKEN)? else { return Ok(None) };
    let invalid = || {
        Code::InvalidSkipToken.because("The $skipToken was not issued for this caller and this list, or has expired.")
    };
    let json = call.gateway.store.seal().open(&binding(call), &token).ok_or_else(invalid)?;
    match serde_json::from_slice(&json).map_err(|_| invalid())? {
        Contents::State(state) => Ok(Some(state)),
        Contents::StoredAs(id) => {
            call.gateway.store.read(move |tx| Ok(tx.list_state(id)?)).await?.map(Some).ok_or_else(invalid)
        }
    }
}

impl<'a> PageWriter<'a> {
    pub fn new(call: &'a Call, max_items: usize) -> Self {
        let cap = call.gateway.config.limits.max_response();
        let max_link = MAX_LINK.min(cap / 4).max(link(call, "").len() + PAGE_OVERHEAD);
        let max_bytes = cap.saturating_sub(max_link + PAGE_OVERHEAD);
        Self { call, items: Vec::new(), count: 0, max_items, max_bytes, max_link }
    }

    /// Whether these many more items, of this total size, would fit.
    pub fn has_room(&self, items: usize, bytes: usize) -> bool {
        self.count + items <= self.max_items && self.items.len() + bytes + items <= self.max_bytes
    }

    pub fn is_empty(&self) -> bool {
        self.count == 0
    }

    /// Returns whether the item fitted. One that fits no page at all is an error.
    pub fn push(&mut self, item: &[u8]) -> Result<bool, ArmError> {
        if !self.has_room(1, item.len()) {
            let too_large =
                || Code::ResponseSizeTooLarge.because("One item of the list is too large for a page of its own.");
            return if self.is_empty() { Err(too_large()) } else { Ok(false) };
        }
        if !self.is_empty() {
            self.items.push(b',');
        }
        self.items.extend_from_slice(item);
        self.count += 1;
        Ok(true)
    }

    pub async fn finish(self, next: Option<&(impl Serialize + Sync)>) -> Result<Reply, ArmError> {
        let ending = match next {
            Some(state) => format!(r#"],"nextLink":{}}}"#, serde_json::Value::from(self.next_link(state).await?)),
            None => "]}".to_owned(),
        };
        let body = self.call.allowance(usize::MAX).join(&[br#"{"value":["#, &self.items, ending.as_bytes()]);
        Ok(reply::json_bytes(
            StatusCode::OK,
            body.map_err(|_| ArmError::overloaded("is holding too many large bodies"))?,
        ))
    }

    async fn next_link(&self, state: &(impl Serialize + Sync)) -> Result<String, ArmError> {
        let (call, store) = (self.call, &self.call.gateway.store);
        let link_to = |contents: &Contents<&serde_json::Value>| {
            let json = serde_json::to_vec(contents).map_err(ArmError::internal)?;
            Ok::<_, ArmError>(link(call, &store.seal().close(&binding(call), json).map_err(ArmError::internal)?))
        };
        let state = serde_json::to_value(state).map_err(ArmError::internal)?;
        let inline = link_to(&Contents::State(&state))?;
        if inline.len() <= self.max_link {
            return Ok(inline);
        }
        // Named by its content, so that asking for a page again stores nothing more.
        let id = digest(&[&state.to_string()]);
        store
            .write(Reach::named(&id.to_string()), move |tx| Ok(tx.put_list_state(id, &state, STORED_STATE_LIFETIME)?))
            .await?;
        link_to(&Contents::StoredAs(id))
    }
}

fn link(call: &Call, token: &str) -> String {
    // Clients differ in what they leave unescaped, and the link must suit the strictest parser.
    const UNSAFE: &percent_encoding::AsciiSet = &percent_encoding::CONTROLS
        .add(b' ')
        .add(b'"')
        .add(b'<')
        .add(b'>')
        .add(b'\\')
        .add(b'^')
        .add(b'`')
        .add(b'{')
        .add(b'|')
        .add(b'}');
    let url =
        format!("{}{}?{}&%24skipToken={token}", call.origin(), call.path.escaped(), call.query().without(SKIP_TOKEN));
    percent_encoding::utf8_percent_encode(&url, UNSAFE).to_string()
}

/// SDKs re-encode a link's query and replace its `api-version`, so the literal URL cannot be bound.
fn binding(call: &Call) -> String {
    format!("{}\n{}\n{}", call.caller.id, call.path.key(), call.query().list_binding())
}
