//! `[providers.credentials]`: how the gateway proves itself to a provider.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use http::HeaderValue;
use hyper_util::client::proxy::matcher::Intercept;
use rustls::pki_types::CertificateDer;
use serde::Deserialize;
use toml::Spanned;
use x509_cert::der::Decode;

use super::text::read_text;
use super::tls::{KeyPair, KeyPairFiles, check_certificates};
use super::trust::{Roots, check_roots};
use super::value::{HttpUrl, Secret};
use super::{Checked, Context, Problem};
use crate::arm::clock::Timestamp;

/// All that the connections to a provider depend on, beside its URLs.
#[derive(Clone, Debug, Default)]
pub struct Transport {
    /// Absent means the system's.
    pub roots: Option<Arc<Roots>>,
    pub certificate: Option<Arc<KeyPair>>,
    /// The certificate as it was first read, and the one that is to replace it.
    published: Vec<Published>,
    pub token: Option<TokenSource>,
    /// Never set for a provider.
    pub proxy: Option<Intercept>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Published {
    pub der: CertificateDer<'static>,
    pub not_before: Timestamp,
    pub not_after: Timestamp,
}

#[derive(Clone, Debug)]
pub enum TokenSource {
    File { path: PathBuf, at_start: HeaderValue },
    Issuer(Box<ClientCredentials>),
}

#[derive(Clone, Debug)]
pub struct ClientCredentials {
    pub url: HttpUrl,
    pub id: String,
    pub secret: Secret,
    pub scope: Option<String>,
    pub roots: Option<Arc<Roots>>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct CredentialsEntry {
    cert: Option<Spanned<PathBuf>>,
    key: Option<Spanned<PathBuf>>,
    next_cert: Option<Spanned<PathBuf>>,
    token_file: Option<Spanned<PathBuf>>,
    token_url: Option<Spanned<HttpUrl>>,
    client_id: Option<String>,
    client_secret: Option<Secret>,
    scope: Option<String>,
    /// For `token_url`.
    ca_file: Option<Spanned<PathBuf>>,
}

impl Transport {
    pub fn without_credentials(roots: Option<Arc<Roots>>, proxy: Option<Intercept>) -> Self {
        Self { roots, proxy, ..Self::default() }
    }

    /// The certificates that the provider may be shown.
    pub fn published(&self) -> impl Iterator<Item = Published> {
        let renewed =
            self.certificate.as_ref().and_then(|pair| Published::of(pair.current().cert.first()?.clone()).ok());
        self.published.iter().cloned().chain(renewed)
    }

    /// Whether connections and tokens that were made under the other still serve.
    pub fn is_same(&self, other: &Self) -> bool {
        let is_same_token = match (&self.token, &other.token) {
            // What the file holds is followed without a reload.
            (Some(TokenSource::File { path, .. }), Some(TokenSource::File { path: other, .. })) => path == other,
            (Some(TokenSource::Issuer(a)), Some(TokenSource::Issuer(b))) => {
                (&a.url, &a.id, a.secret.expose(), &a.scope) == (&b.url, &b.id, b.secret.expose(), &b.scope)
                    && a.roots == b.roots
            }
            (a, b) => a.is_none() && b.is_none(),
        };
        let is_same_pair = match (&self.certificate, &other.certificate) {
            (Some(a), Some(b)) => a.is_same(b),
            (a, b) => a.is_none() && b.is_none(),
        };
        is_same_token && is_same_pair && self.roots == other.roots
    }

    pub(super) fn check(
        ca_file: Option<&Spanned<PathBuf>>,
        credentials: Option<&Spanned<CredentialsEntry>>,
        urls: &[&HttpUrl],
        context: &Context<'_>,
    ) -> Checked<Self> {
        let roots = check_roots(ca_file, context)?;
        let Some(written) = credentials else { return Ok(Self { roots, ..Self::default() }) };
        let (entry, problem) =
            (written.get_ref(), |cause: &str, remedy: &str| Err(Problem::at(written, cause, remedy)));
        let certificate = match (&entry.cert, &entry.key) {
            (Some(cert), Some(key)) => Some(KeyPairFiles { cert: cert.clone(), key: key.clone() }.check(context)?),
            (None, None) => None,
            _ => return problem("the credentials have only one of cert and key", "give both"),
        };
        let token = entry.check_token(written, context)?;
        if certificate.is_none() && token.is_none() {
            return problem("the credentials are empty", "give cert and key, token_file, or token_url");
        }
        if certificate.is_some() && urls.iter().any(|url| !url.is_https()) {
            return problem("a client certificate cannot be shown to an http endpoint", "use https URLs");
        }
        if urls.iter().any(|url| !url.is_https() && !url.is_loopback()) {
            return problem("a token sent over plain HTTP could be read on the way", "use https URLs");
        }
        let published = entry.cert.iter().chain(&entry.next_cert).map(|file| check_published(file, context));
        Ok(Self { roots, certificate, token, proxy: None, published: published.collect::<Checked<_>>()? })
    }
}

impl CredentialsEntry {
    fn check_token(&self, written: &Spanned<Self>, context: &Context<'_>) -> Checked<Option<TokenSource>> {
        match (&self.token_file, &self.token_url, &self.client_id, &self.client_secret) {
            (None, None, None, None) => Ok(None),
            (Some(file), None, None, None) => {
                let (path, at_start) = check_token_file(file, context)?;
                Ok(Some(TokenSource::File { path, at_start }))
            }
            (None, Some(url), ..) if !url.get_ref().is_https() && !url.get_ref().is_loopback() => {
                Err(Problem::at(url, "a secret sent over plain HTTP could be read on the way", "use an https URL"))
            }
            (None, Some(url), Some(id), Some(secret)) => Ok(Some(TokenSource::Issuer(Box::new(ClientCredentials {
                url: url.get_ref().clone(),
                id: id.clone(),
                secret: secret.clone(),
                scope: self.scope.clone(),
                roots: check_roots(self.ca_file.as_ref(), context)?,
            })))),
            _ => {
                let remedy = "give either token_file, or all of token_url, client_id and client_secret";
                Err(Problem::at(written, "the credentials do not name one source of tokens", remedy))
            }
        }
    }
}

pub(super) fn check_token_file(file: &Spanned<PathBuf>, context: &Context<'_>) -> Checked<(PathBuf, HeaderValue)> {
    let path = context.folder.join(file.get_ref());
    let token = read_token(&path).map_err(|cause| Problem::at(file, cause, "give a file that holds just the token"))?;
    Ok((path, token))
}

pub fn read_token(path: &Path) -> Result<HeaderValue, String> {
    bearer_header(read_text(path)?.trim()).ok_or_else(|| format!("{} holds no token", path.display()))
}

pub fn bearer_header(token: &str) -> Option<HeaderValue> {
    let is_token = !token.is_empty() && token.bytes().all(|byte| byte.is_ascii_graphic());
    let mut header = HeaderValue::try_from(format!("Bearer {token}")).ok().filter(|_| is_token)?;
    header.set_sensitive(true);
    Some(header)
}

fn check_published(file: &Spanned<PathBuf>, context: &Context<'_>) -> Checked<Published> {
    Published::of(check_certificates(file, context)?.swap_remove(0)).map_err(|error| {
        Problem::at(file, format!("the certificate is malformed: {error}"), "give an X.509 certificate")
    })
}

impl Published {
    fn of(der: CertificateDer<'static>) -> Result<Self, x509_cert::der::Error> {
        let parsed = x509_cert::Certificate::from_der(&der)?;
        let validity = parsed.tbs_certificate().validity();
        let [not_before, not_after] =
            [validity.not_before, validity.not_after].map(|time| Timestamp(0) + time.to_unix_duration());
        Ok(Self { der, not_before, not_after })
    }
}
