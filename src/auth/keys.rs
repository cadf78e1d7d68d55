//! Keeping an issuer's keys current. The last good set outlives any failure to get a new one.

use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use bytes::Bytes;
use serde::Deserialize;
use tokio::sync::Mutex;
use tokio::time::Instant;

use crate::arm::envelope::without_bom;
use crate::arm::jwks::KeySet;
use crate::config::auth::{Issuer, KeySource, read_key_set};
use crate::config::credentials::read_token;
use crate::config::value::HttpUrl;
use crate::upstream::document::Service;

const FILE_POLL: Duration = Duration::from_secs(1);
const RETRY_WITHOUT_KEYS: Duration = Duration::from_secs(1);

pub struct Keys {
    pub issuer: Issuer,
    current: ArcSwap<KeySet>,
    /// Held while fetching, so that there is one fetch at a time.
    history: Mutex<History>,
}

#[derive(Default)]
struct History {
    forced_fetch: Option<Instant>,
    last_error: Option<String>,
}

impl Keys {
    /// Starts from the file, or from what an earlier configuration had fetched from the same place.
    pub fn new(issuer: Issuer, earlier: Option<&Self>) -> Self {
        let initial = match &issuer.keys {
            KeySource::File(path) => read_key_set(path).ok().map(Arc::new),
            _ => None,
        };
        let inherited = earlier.filter(|earlier| earlier.issuer.keys == issuer.keys).map(Self::current);
        Self { current: ArcSwap::new(initial.or(inherited).unwrap_or_default()), history: Mutex::default(), issuer }
    }

    pub fn current(&self) -> Arc<KeySet> {
        self.current.load_full()
    }

    pub fn has_keys(&self) -> bool {
        !self.current.load().keys.is_empty()
    }

    pub async fn refresh_forever(&self, interval: Duration) {
        let interval = if matches!(self.issuer.keys, KeySource::File(_)) { interval.min(FILE_POLL) } else { interval };
        loop {
            let fetched = self.refresh(&mut *self.history.lock().await).await;
            let pause = match (fetched, self.has_keys()) {
                (true, _) => interval,
                (false, true) => interval.min(Duration::from_secs(30)),
                (false, false) => RETRY_WITHOUT_KEYS,
            };
            tokio::time::sleep(pause).await;
        }
    }

    /// For a token that no key in `tried` fits. Forged tokens can cause at most one fetch per `gap`.
    pub async fn refetch(&self, tried: &Arc<KeySet>, gap: Duration) {
        let mut history = self.history.lock().await;
        let is_too_soon = history.forced_fetch.is_some_and(|last| last.elapsed() < gap);
        if Arc::ptr_eq(tried, &self.current()) && !is_too_soon {
            self.refresh(&mut history).await;
            history.forced_fetch = Some(Instant::now());
        }
    }

    async fn refresh(&self, history: &mut History) -> bool {
        let error = match self.fetch().await {
            Ok(mut fetched) => {
                let current = self.current();
                if fetched.succeed(&current) {
                    tracing::info!(issuer = self.issuer.name, keys = fetched.keys.len(), "signing keys loaded");
                    self.current.store(Arc::new(fetched));
                }
                None
            }
            Err(error) => Some(error),
        };
        if error.is_some() && error != history.last_error {
            tracing::warn!(issuer = self.issuer.name, error, "cannot get signing keys; the last good ones stay in use");
        }
        history.last_error = error;
        history.last_error.is_none()
    }

    async fn fetch(&self) -> Result<KeySet, String> {
        let url = match &self.issuer.keys {
            KeySource::File(path) => return read_key_set(path),
            KeySource::Url(url) => url.clone(),
            KeySource::Discovery(url) => self.discover(url).await?,
        };
        KeySet::parse(&self.get(&url).await?).map_err(|cause| format!("{}: {cause}", url.origin_text()))
    }

    async fn discover(&self, url: &HttpUrl) -> Result<HttpUrl, String> {
        #[derive(Deserialize)]
        struct Discovery {
            jwks_uri: HttpUrl,
        }
        let Discovery { jwks_uri } = serde_json::from_slice(without_bom(&self.get(url).await?))
            .map_err(|error| format!("the discovery document is not valid: {error}"))?;
        let is_safe = jwks_uri.is_https() || (jwks_uri.is_loopback() && url.is_loopback());
        is_safe.then_some(jwks_uri).ok_or_else(|| "the discovery document's jwks_uri is not https".to_owned())
    }

    async fn get(&self, url: &HttpUrl) -> Result<Bytes, String> {
        let credential = self.issuer.token_file.as_deref().map(read_token).transpose();
        let credential = credential.map_err(|cause| format!("token_file: {cause}"))?;
        Service { url, roots: self.issuer.roots.as_ref(), is_outside: true }.get(credential).await
    }
}
