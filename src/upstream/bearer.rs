//! The token that the gateway shows to a provider.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use arc_swap::ArcSwapOption;
use base64::prelude::{BASE64_STANDARD, Engine};
use futures_util::future::BoxFuture;
use http::header::{AUTHORIZATION, CONTENT_TYPE};
use http::{HeaderMap, HeaderValue};
use serde_json::Value;
use tokio::sync::Mutex;
use tokio::time::Instant;

use super::Failure;
use super::document::Service;
use crate::arm::header::text_value;
use crate::config::credentials::{ClientCredentials, TokenSource, bearer_header, read_token};

/// Also how soon a source that has failed is asked again.
const FILE_LIFETIME: Duration = Duration::from_secs(1);
const DEFAULT_LIFETIME: Duration = Duration::from_secs(300);
const MAX_LIFETIME: Duration = Duration::from_secs(24 * 3600);

/// A provider's 401 discards a token only once it is this old, so that 401s cannot flood the issuer.
const MIN_AGE_TO_DISCARD: Duration = Duration::from_secs(5);

pub struct Bearer {
    source: TokenSource,
    current: ArcSwapOption<Token>,
    uses_basic: AtomicBool,
    /// Held while fetching. It has the last failure, and when that was.
    fetching: Mutex<Option<(Instant, String)>>,
}

struct Token {
    header: HeaderValue,
    fetched: Instant,
    /// From then on, it is replaced in the background.
    stale: Instant,
    expires: Instant,
}

impl Bearer {
    pub fn new(source: TokenSource) -> Self {
        Self { source, current: ArcSwapOption::empty(), uses_basic: AtomicBool::new(false), fetching: Mutex::default() }
    }

    pub async fn header(self: &Arc<Self>, now: Instant) -> Result<HeaderValue, Failure> {
        let usable = self.current.load_full().filter(|token| now < token.expires);
        let Some(token) = usable else {
            // Detached, so that a caller who leaves does not cancel the fetch that others wait for.
            let renewed = tokio::spawn(self.renewal()).await;
            return renewed.unwrap_or_else(|error| Err(error.to_string())).map_err(Failure::NoCredential);
        };
        if now >= token.stale && self.fetching.try_lock().is_ok_and(|failure| recent(&failure).is_none()) {
            tokio::spawn(self.renewal());
        }
        Ok(token.header.clone())
    }

    pub fn note_refusal(&self) {
        let is_issued = matches!(self.source, TokenSource::Issuer(_));
        if is_issued && self.current.load().as_ref().is_some_and(|token| token.fetched.elapsed() > MIN_AGE_TO_DISCARD) {
            self.current.store(None);
        }
    }

    /// Boxed, since fetching a token is itself a call that could ask for one.
    fn renewal(self: &Arc<Self>) -> BoxFuture<'static, Result<HeaderValue, String>> {
        Box::pin(Arc::clone(self).renew())
    }

    async fn renew(self: Arc<Self>) -> Result<HeaderValue, String> {
        let mut failure = self.fetching.lock().await;
        if let Some(token) = self.current.load_full().filter(|token| Instant::now() < token.stale) {
            return Ok(token.header.clone());
        }
        if let Some(cause) = recent(&failure) {
            return Err(cause.clone());
        }
        match self.fetch().await {
            Ok(token) => {
                *failure = None;
                let header = token.header.clone();
                self.current.store(Some(Arc::new(token)));
                Ok(header)
            }
            Err(cause) => {
                if failure.as_ref().is_none_or(|(_, earlier)| *earlier != cause) {
                    tracing::warn!(error = cause, "cannot get a token for a provider");
                }
                *failure = Some((Instant::now(), cause.clone()));
                Err(cause)
            }
        }
    }

    async fn fetch(&self) -> Result<Token, String> {
        let fetched = Instant::now();
        match &self.source {
            TokenSource::File { path, at_start } => {
                let path = path.clone();
                let read =
                    tokio::task::spawn_blocking(move || read_token(&path)).await.map_err(|error| error.to_string())?;
                // A file that is being replaced may be missing or empty for a moment.
                let header = read
                    .unwrap_or_else(|_| self.current.load().as_ref().map_or(at_start, |token| &token.header).clone());
                let expires = Instant::now() + FILE_LIFETIME;
                Ok(Token { header, fetched, stale: expires, expires })
            }
            TokenSource::Issuer(client) => {
                let (header, lifetime) = request_token(client, &self.uses_basic).await?;
                Ok(Token { header, fetched, stale: fetched + lifetime / 2, expires: fetched + lifetime.mul_f32(0.9) })
            }
        }
    }
}

fn recent(failure: &Option<(Instant, String)>) -> Option<&String> {
    failure.as_ref().filter(|(when, _)| when.elapsed() < FILE_LIFETIME).map(|(_, cause)| cause)
}

/// Some issuers take the secret only in the form, and others only in the header.
async fn request_token(client: &ClientCredentials, uses_basic: &AtomicBool) -> Result<(HeaderValue, Duration), String> {
    let issuer = Service { url: &client.url, roots: client.roots.as_ref(), is_outside: true };
    let ask = async |uses_basic| {
        let (headers, form) = token_request(client, uses_basic);
        issuer.post(headers, form.into()).await
    };
    let usual = uses_basic.load(Relaxed);
    let mut reply = ask(usual).await?;
    if matches!(reply.status().as_u16(), 400 | 401 | 403) {
        reply = ask(!usual).await?;
        uses_basic.store(usual != reply.status().is_success(), Relaxed);
    }
    let body = issuer.body_of(reply)?;
    // The parser's own message could quote the token.
    let answer: Value = serde_json::from_slice(crate::arm::envelope::without_bom(&body)).unwrap_or_default();
    let header =
        answer["access_token"].as_str().and_then(bearer_header).ok_or("the issuer's answer has no access_token")?;
    // Some issuers write the number as text.
    let seconds = answer["expires_in"].as_u64().or_else(|| answer["expires_in"].as_str()?.parse().ok());
    Ok((header, seconds.map_or(DEFAULT_LIFETIME, Duration::from_secs).clamp(FILE_LIFETIME, MAX_LIFETIME)))
}

fn token_request(client: &ClientCredentials, uses_basic: bool) -> (HeaderMap, String) {
    let mut headers =
        HeaderMap::from_iter([(CONTENT_TYPE, HeaderValue::from_static("application/x-www-form-urlencoded"))]);
    let mut form = form_urlencoded::Serializer::new(String::new());
    form.append_pair("grant_type", "client_credentials");
    if uses_basic {
        // RFC 6749, 2.3.1, has both form-encoded first.
        let encode = |text: &str| form_urlencoded::byte_serialize(text.as_bytes()).collect::<String>();
        let pair = [encode(&client.id), encode(client.secret.expose())].join(":");
        headers.insert(AUTHORIZATION, text_value(&format!("Basic {}", BASE64_STANDARD.encode(pair))));
    } else {
        form.append_pair("client_id", &client.id).append_pair("client_secret", client.secret.expose());
    }
    (headers, form.extend_pairs(client.scope.iter().map(|scope| ("scope", scope))).finish())
}
