//! Reading a URL that a provider has handed out. SDKs send their token to any such link.

use url::Url;

use crate::arm::ArmPath;
use crate::arm::query::Query;
use crate::config::registry::Provider;
use crate::config::value::HttpUrl;

#[derive(Debug, PartialEq, Eq)]
pub struct ProviderLink {
    /// Path and query, as the gateway and the provider's endpoint both know them.
    pub target: String,
    pub origin: Origin,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    /// One of the gateway's own, or none at all, written so that no client could take it for another.
    Public,
    /// One of the provider's endpoints.
    Provider,
    Foreign,
}

impl ProviderLink {
    /// `origins` are the gateway's own, the public one first. `asked` are the URLs of the endpoint that answered.
    pub fn read(link: &str, base: &str, origins: &[&str], provider: &Provider, asked: &[HttpUrl]) -> Option<Self> {
        let link = link.trim();
        let url = Url::parse(&[*origins.first()?, base].concat()).ok()?.join(link).ok()?;
        let resolved = &url[url::Position::BeforePath..url::Position::AfterQuery];
        // Where the link is plain, its own bytes are kept: the parser re-encodes some.
        let authority_end = link.split_once("://").and_then(|(scheme, rest)| Some(scheme.len() + 3 + rest.find('/')?));
        let (prefix, written) = link.split_at(authority_end.filter(|_| !link.starts_with('/')).unwrap_or(0));
        let is_plain = link.bytes().all(|byte| byte.is_ascii_graphic() && !b"\\#".contains(&byte))
            && written.starts_with('/')
            && !link.starts_with("//")
            && !prefix.contains(['?', '@']);
        let target = if is_plain { written } else { resolved };
        if !target.starts_with('/') {
            return None;
        }

        let same_origin = |other: &Url| other.origin() == url.origin();
        if origins.iter().filter_map(|origin| Url::parse(origin).ok()).any(|ours| same_origin(&ours)) {
            let is_certain =
                is_plain && (prefix.is_empty() || origins.iter().any(|ours| ours.eq_ignore_ascii_case(prefix)));
            return Some(Self {
                target: target.to_owned(),
                origin: if is_certain { Origin::Public } else { Origin::Provider },
            });
        }
        let endpoints = asked.iter().chain(provider.endpoints.iter().flat_map(|endpoint| &endpoint.urls));
        let names_endpoint = |endpoint: &&HttpUrl| {
            // A provider behind a TLS proxy may get its own scheme wrong.
            same_origin(endpoint) || (endpoint.host() == url.host() && endpoint.port() == url.port())
        };
        Some(match endpoints.into_iter().find(names_endpoint) {
            Some(endpoint) => {
                let inner = target.strip_prefix(endpoint.base_path()).filter(|inner| inner.starts_with('/'));
                Self { target: inner.unwrap_or(target).to_owned(), origin: Origin::Provider }
            }
            None => Self { target: target.to_owned(), origin: Origin::Foreign },
        })
    }

    /// Whether a caller who follows it, after any rebasing, comes back to the gateway.
    pub fn leads_back(&self, provider: &Provider) -> bool {
        self.origin != Origin::Foreign || !provider.first_party
    }

    pub fn needs_rebasing(&self, provider: &Provider) -> bool {
        self.origin != Origin::Public && self.leads_back(provider)
    }
}

pub fn split_target(target: &str) -> Option<(ArmPath, Query<'_>)> {
    let (path, query) = target.split_once('?').unwrap_or((target, ""));
    Some((ArmPath::parse(path).ok()?, Query(query)))
}
