//! Paged lists of resources.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde_json::json;

use super::Fake;
use super::call::Call;
use super::functions::Context;
use super::reply::{self, Answer, Fault};
use super::resource::{declared_type, require_parent};
use super::store::{Data, Selection};
use crate::arm::name::fold;
use crate::arm::path::SUBSCRIPTION_DEPTH;
use crate::arm::query::SKIP_TOKEN;
use crate::config::registry::Kind;

const DEFAULT_PAGE_SIZE: usize = 100;
/// Keeps a page of large resources under the front door's cap on replies.
const MAX_PAGE_BYTES: usize = 2 << 20;

pub fn page(fake: &Fake, data: &Data<'_>, call: &Call) -> Answer {
    let path = &call.path;
    let is_extension = declared_type(fake, path)?.is_some_and(|declared| declared.kind == Kind::Extension);
    require_parent(data, path)?;
    let spans_groups = path.subscription().is_some() && path.depth() == SUBSCRIPTION_DEPTH + 3 && !is_extension;
    let selection = Selection {
        within: if spans_groups { path.key_to(SUBSCRIPTION_DEPTH) } else { path.key() },
        resource_type: &fold(&path.resource_type()),
        collection: (!spans_groups).then(|| path.key()),
        after: &last_key_seen(call)?,
    };
    let page_size = fake.knobs.page_size.map_or(DEFAULT_PAGE_SIZE, usize::from);
    let page_size = call.query().top()?.map_or(page_size, |top| top.min(page_size));

    let (mut items, mut bytes, mut last_key, mut has_more) = (Vec::new(), 0, String::new(), false);
    data.scan(&selection, |key, size, document| {
        bytes += size;
        has_more = items.len() == page_size || (bytes > MAX_PAGE_BYTES && !items.is_empty());
        if !has_more {
            items.push(document);
            last_key = key;
        }
        !has_more
    })?;
    let items: Vec<_> = items.into_iter().map(|item| Context { fake, data, call }.show_in_list(item)).collect();
    let mut body = json!({ "value": items });
    if has_more {
        body["nextLink"] = next_link(call, &last_key).into();
    }
    reply::ok(&body)
}

/// The token is a key, not a count, so that changes between pages neither skip nor repeat an item.
fn next_link(call: &Call, last_key: &str) -> String {
    let query = call.query().without(SKIP_TOKEN);
    let (separator, token) = (if query.is_empty() { "" } else { "&" }, URL_SAFE_NO_PAD.encode(last_key));
    format!("{}{}?{query}{separator}{SKIP_TOKEN}={token}", call.public_origin(), call.path.escaped())
}

fn last_key_seen(call: &Call) -> Result<String, Fault> {
    let Some(token) = call.query().single(SKIP_TOKEN)? else { return Ok(String::new()) };
    let key = URL_SAFE_NO_PAD.decode(token.as_bytes()).ok().and_then(|bytes| String::from_utf8(bytes).ok());
    key.filter(|key| key.starts_with('/'))
        .ok_or_else(|| Fault::bad_request("InvalidSkipToken", "The $skipToken is not one that this provider gave out."))
}
