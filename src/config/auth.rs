//! `[auth]`: whose tokens are accepted.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use serde::Deserialize;
use toml::Spanned;
use uuid::Uuid;

use super::access_keys::{AccessKey, AccessKeyEntry, check_access_keys};
use super::credentials::check_token_file;
use super::text::read_text;
use super::trust::{Roots, check_roots};
use super::value::{Guid, HttpUrl, duration};
use super::{Checked, Context, Mode, Problem};
use crate::arm::jwks::KeySet;
use crate::arm::name::parse_guid;

pub const TENANT_PLACEHOLDER: &str = "{tenantid}";

#[derive(Clone, Debug)]
pub struct Auth {
    pub audiences: Vec<String>,
    pub issuers: Vec<Issuer>,
    pub access_keys: Vec<AccessKey>,
    pub accept_x_auth_token: bool,
    login_url: Option<HttpUrl>,
    /// Where clients look up the names of principals.
    pub graph_url: Option<HttpUrl>,
    pub clock_skew: Duration,
    pub key_refresh: Duration,
    pub key_refetch_gap: Duration,
}

#[derive(Clone, Debug)]
pub struct Issuer {
    /// May hold [`TENANT_PLACEHOLDER`].
    pub name: String,
    /// The only tenant that this issuer may speak for.
    pub tenant: Option<Uuid>,
    /// Whether the operator wrote that tenant, which then stands in for a missing `tid`.
    pub is_tenant_written: bool,
    pub keys: KeySource,
    /// Holds the token that its documents are fetched with.
    pub token_file: Option<PathBuf>,
    pub roots: Option<Arc<Roots>>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum KeySource {
    File(PathBuf),
    Url(HttpUrl),
    Discovery(HttpUrl),
}

#[derive(Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct AuthSection {
    audiences: Vec<Spanned<String>>,
    issuers: Vec<IssuerEntry>,
    access_keys: Vec<AccessKeyEntry>,
    accept_x_auth_token: bool,
    login_url: Option<HttpUrl>,
    graph_url: Option<HttpUrl>,
    #[serde(deserialize_with = "duration")]
    clock_skew: Duration,
    #[serde(deserialize_with = "duration")]
    key_refresh: Duration,
    #[serde(deserialize_with = "duration")]
    key_refetch_gap: Duration,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct IssuerEntry {
    issuer: Spanned<String>,
    tenant: Option<Guid>,
    jwks_file: Option<Spanned<PathBuf>>,
    jwks_url: Option<Spanned<HttpUrl>>,
    discovery_url: Option<Spanned<HttpUrl>>,
    ca_file: Option<Spanned<PathBuf>>,
    token_file: Option<Spanned<PathBuf>>,
}

impl Default for AuthSection {
    fn default() -> Self {
        Self {
            audiences: Vec::new(),
            issuers: Vec::new(),
            access_keys: Vec::new(),
            accept_x_auth_token: false,
            login_url: None,
            graph_url: None,
            clock_skew: Duration::from_secs(60),
            key_refresh: Duration::from_secs(300),
            key_refetch_gap: Duration::from_secs(10),
        }
    }
}

impl Auth {
    pub fn accepts_audience(&self, audience: &str) -> bool {
        let (audience, guid) = (bare_audience(audience), parse_guid(audience));
        self.audiences
            .iter()
            .any(|ours| bare_audience(ours) == audience || (guid.is_some() && parse_guid(ours) == guid))
    }

    /// Where callers get tokens: the part of an authority that comes before the tenant.
    pub fn login_url(&self) -> &str {
        let of_first_issuer = || {
            let name = self.issuers.first()?.name.as_str();
            let is_tenant = |segment: &&str| *segment == TENANT_PLACEHOLDER || parse_guid(segment).is_some();
            Some(
                name.split('/')
                    .find(is_tenant)
                    .and_then(|tenant| name.split_once(tenant))
                    .map_or(name, |(before, _)| before),
            )
        };
        self.login_url
            .as_ref()
            .map(|url| url.as_str())
            .or_else(of_first_issuer)
            .unwrap_or_default()
            .trim_end_matches('/')
    }

    pub(super) fn check(section: Option<Spanned<AuthSection>>, context: &Context<'_>) -> Checked<Self> {
        let offset = section.as_ref().map_or(0, |section| section.span().start);
        let section = section.map(Spanned::into_inner).unwrap_or_default();
        if context.mode == Mode::Serve && section.issuers.is_empty() && section.access_keys.is_empty() {
            let remedy = "add [[auth.issuers]] with an issuer and one of jwks_file, jwks_url or discovery_url";
            return Err(Problem::new(offset, "[auth] has no issuers, so nobody could sign in", remedy));
        }
        if context.mode == Mode::Serve && section.audiences.is_empty() && !section.issuers.is_empty() {
            let remedy = "add audiences = [\"...\"] with the aud claim of your tokens";
            return Err(Problem::new(offset, "[auth] has no audiences", remedy));
        }
        if let Some(empty) =
            section.audiences.iter().find(|audience| bare_audience(audience.get_ref().trim()).is_empty())
        {
            return Err(Problem::at(empty, "an audience is empty", "give the aud claim of your tokens"));
        }
        let mut issuers: Vec<Issuer> = Vec::new();
        for entry in &section.issuers {
            let issuer = entry.check(context)?;
            if issuers.iter().any(|other| other.name == issuer.name) {
                return Err(Problem::at(
                    &entry.issuer,
                    format!("duplicate issuer '{}'", issuer.name),
                    "declare it once",
                ));
            }
            issuers.push(issuer);
        }
        Ok(Self {
            audiences: section.audiences.iter().map(|audience| audience.get_ref().trim().to_owned()).collect(),
            issuers,
            access_keys: check_access_keys(&section.access_keys)?,
            accept_x_auth_token: section.accept_x_auth_token,
            login_url: section.login_url,
            graph_url: section.graph_url,
            clock_skew: section.clock_skew,
            key_refresh: section.key_refresh,
            key_refetch_gap: section.key_refetch_gap,
        })
    }
}

pub fn issuer_matches(pattern: &str, issuer: &str) -> bool {
    if pattern.contains(TENANT_PLACEHOLDER) { templated_tenant(pattern, issuer).is_some() } else { pattern == issuer }
}

pub fn templated_tenant(pattern: &str, issuer: &str) -> Option<Uuid> {
    let (before, after) = pattern.split_once(TENANT_PLACEHOLDER)?;
    parse_guid(issuer.strip_prefix(before)?.strip_suffix(after)?)
}

/// Clients disagree about an audience's final slash, so it is not compared.
pub fn bare_audience(audience: &str) -> &str {
    audience.trim_end_matches('/')
}

impl IssuerEntry {
    fn check(&self, context: &Context<'_>) -> Checked<Issuer> {
        let mut name = self.issuer.get_ref().trim().to_owned();
        if let Some(start) = name.to_ascii_lowercase().find(TENANT_PLACEHOLDER) {
            name.replace_range(start..start + TENANT_PLACEHOLDER.len(), TENANT_PLACEHOLDER);
        }
        if name.is_empty() || name.replacen(TENANT_PLACEHOLDER, "", 1).contains(['{', '}']) {
            let remedy = "give the iss claim of your tokens, with at most one {tenantid}";
            return Err(Problem::at(&self.issuer, format!("'{name}' is not an issuer"), remedy));
        }
        let keys = match (&self.jwks_file, &self.jwks_url, &self.discovery_url) {
            (Some(file), None, None) => {
                let path = context.folder.join(file.get_ref());
                read_key_set(&path)
                    .map_err(|cause| Problem::at(file, cause, "give a JSON file with the issuer's public keys"))?;
                KeySource::File(path)
            }
            (None, Some(url), None) => KeySource::Url(check_key_url(url)?.without_slash_after(".json")),
            (None, None, Some(url)) => {
                KeySource::Discovery(check_key_url(url)?.without_slash_after("/openid-configuration"))
            }
            _ => {
                let remedy = "give exactly one of jwks_file, jwks_url and discovery_url";
                return Err(Problem::at(&self.issuer, format!("the issuer '{name}' needs one source of keys"), remedy));
            }
        };
        // An Entra issuer names its tenant, and must not be believed about any other.
        let named_tenant = || name.split('/').rev().find_map(parse_guid).filter(|_| !name.contains(TENANT_PLACEHOLDER));
        let tenant = self.tenant.map(|guid| guid.0).or_else(named_tenant);
        let token_file = self.token_file.as_ref().map(|file| check_token_file(file, context)).transpose()?;
        Ok(Issuer {
            name,
            tenant,
            keys,
            is_tenant_written: self.tenant.is_some(),
            token_file: token_file.map(|(path, _)| path),
            roots: check_roots(self.ca_file.as_ref(), context)?,
        })
    }
}

pub fn read_key_set(path: &std::path::Path) -> Result<KeySet, String> {
    KeySet::parse(read_text(path)?.as_bytes()).map_err(|cause| format!("{}: {cause}", path.display()))
}

fn check_key_url(url: &Spanned<HttpUrl>) -> Checked<HttpUrl> {
    if !url.get_ref().is_https() && !url.get_ref().is_loopback() {
        return Err(Problem::at(url, "keys fetched over plain HTTP could be swapped on the way", "use an https URL"));
    }
    Ok(url.get_ref().clone())
}
