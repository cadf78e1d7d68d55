//! Reading one page of a provider's list.

mod trail;

use bytes::Bytes;
use http::StatusCode;
use percent_encoding::{AsciiSet, utf8_percent_encode};
use serde_json::value::RawValue;

use crate::arm::envelope::{Envelope, NEXT_LINKS};
use crate::arm::not_found::refuses_version;
use crate::arm::path::is_within;
use crate::arm::query::Query;
use crate::arm::{ArmError, ArmPath, Code};
use crate::config::registry::Shape;
use crate::gateway::Gateway;
use crate::gateway::providers::Site;
use crate::jobs::ask::provider_error;
use crate::upstream::link::split_target;
use crate::upstream::share::Party;
use crate::upstream::{Failure, Reply};
pub use trail::{Mark, Trail, mark};

const MAX_LINK_QUERY: usize = 32 * 1024;

/// Providers leave these as they are in a `$filter`, but a request line cannot carry them.
const UNSENDABLE: &AsciiSet = &AsciiSet::EMPTY.add(b'"').add(b'<').add(b'>');

/// The list of a tracked type at one endpoint.
#[derive(Clone, Copy)]
pub struct Listing<'a> {
    pub gateway: &'a Gateway,
    pub site: &'a Site,
    pub path: &'a ArmPath,
    pub api_version: &'a str,
}

#[derive(Default)]
pub struct Page<'a> {
    pub items: Vec<Item<'a>>,
    /// The query of the next page.
    pub next: Option<String>,
}

pub struct Item<'a> {
    pub text: &'a str,
    /// As the provider wrote it.
    pub id: Option<String>,
}

impl Listing<'_> {
    /// The body of a reply that should be a page. There is none where the first page of a top-level
    /// list is a 404, which the contract allows for a subscription that the endpoint does not know.
    pub fn body(self, reply: &Reply, is_first: bool) -> Result<Option<Bytes>, ArmError> {
        let allowance = self.gateway.bounds(Party::default()).reply;
        match reply.status() {
            StatusCode::OK => allowance
                .decode(reply.headers(), reply.body())
                .map(Some)
                .map_err(|error| self.explain(&Failure::Body { error, max_size: allowance.max_size })),
            _ if is_first && !self.is_nested() && self.is_unknown_to_provider(reply) => Ok(None),
            _ => Err(provider_error(self.gateway, self.site, reply)),
        }
    }

    /// Whether this is the 404 that the contract allows for a list. A page of HTML or text is a web server that has
    /// lost its way to the provider, and a word about the version says nothing of what is there.
    pub fn is_unknown_to_provider(self, reply: &Reply) -> bool {
        let body = self.gateway.readable_body(reply);
        reply.status() == StatusCode::NOT_FOUND
            && (reply.body().is_empty() || Envelope::parse(&body).is_ok())
            && !refuses_version(reply.status(), &body)
    }

    /// `may_be_empty` is false where the index says that this page has items. `{}` is then more likely a broken route.
    pub fn page<'b>(self, body: Option<&'b [u8]>, may_be_empty: bool) -> Result<Page<'b>, ArmError> {
        let Some(body) = body else { return Ok(Page::default()) };
        let malformed = || self.fault("a body that is not a list");
        let envelope = Envelope::parse(body).map_err(|_| malformed())?;
        let items: Vec<&RawValue> = match envelope.raw("value").map_err(|_| malformed())? {
            Some(value) => serde_json::from_str(value.get()).map_err(|_| malformed())?,
            // Go writes an empty list as null.
            None if envelope.all("value").next().is_some() => Vec::new(),
            // With `omitempty`, it leaves the list out.
            None if may_be_empty && envelope.members().all(|(name, _)| is_about_paging(name)) => Vec::new(),
            None => return Err(malformed()),
        };
        let read = |text| {
            let members = Envelope::parse(str::as_bytes(text)).map_err(|_| malformed())?;
            Ok(Item { text, id: members.get("id").ok().flatten() })
        };
        let items = items.into_iter().map(RawValue::get).map(read).collect::<Result<_, ArmError>>()?;

        let link = NEXT_LINKS.into_iter().find_map(|name| envelope.get::<String>(name).transpose());
        let link = link.transpose().map_err(|_| self.fault("a nextLink that cannot be read"))?;
        let next = link.filter(|link| !link.trim().is_empty()).map(|link| self.query_of(&link)).transpose()?;
        Ok(Page { items, next })
    }

    /// Whether a resource with this id belongs in the list.
    pub fn includes(self, id: &ArmPath) -> bool {
        matches!(self.site.provider.shape(id), Shape::TrackedResource(_))
            && is_within(id.key(), self.path.key_to(self.path.collection_scope()))
            && id.has_type_of(self.path)
    }

    pub fn is_nested(self) -> bool {
        self.path.section().is_some_and(|section| section.levels() > 1)
    }

    pub fn explain(self, failure: &Failure) -> ArmError {
        match failure.explain(&self.site.label()) {
            error if error.code == Code::BadGateway => Code::ProviderError.because(&error.message).with_cause(failure),
            error => error,
        }
    }

    /// `what` completes "The provider answered a list with ...".
    pub fn fault(self, what: &str) -> ArmError {
        Code::ProviderError.because(format!("The provider {} answered a list with {what}.", self.site.label()))
    }

    /// Only a link's query is ever used, so a provider cannot send the gateway anywhere else.
    fn query_of(self, link: &str) -> Result<String, ArmError> {
        let link = self.gateway.read_link(link, self.path.escaped(), self.site);
        let (path, query) = link
            .as_ref()
            .and_then(|link| split_target(&link.target))
            .filter(|(_, query)| query.0.len() <= MAX_LINK_QUERY)
            .ok_or_else(|| self.fault("a nextLink that cannot be read"))?;
        if path.key() != self.path.key() {
            return Err(self.fault("a nextLink to another path"));
        }
        let query = utf8_percent_encode(query.0, UNSENDABLE).to_string();
        Ok(match Query(&query).single("api-version") {
            Ok(None) => format!("api-version={}&{}", self.api_version, Query(&query).without("api-version")),
            _ => query,
        })
    }
}

fn is_about_paging(member: &str) -> bool {
    member.starts_with("@odata.") || NEXT_LINKS.iter().chain(&["count"]).any(|name| name.eq_ignore_ascii_case(member))
}
