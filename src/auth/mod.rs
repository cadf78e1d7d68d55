//! Authentication: from a bearer token or a signature to a [`Caller`].

mod caller;
mod identity;
mod keys;
mod principals;
pub mod signed;
mod token;

use std::sync::Arc;
use std::time::Duration;

use http::HeaderMap;
use http::header::AUTHORIZATION;
use quick_cache::Weighter;
use quick_cache::sync::Cache;

use crate::arm::clock::Timestamp;
use crate::arm::jwks::Key;
use crate::arm::{ArmError, Code};
use crate::config::Config;
use crate::config::auth::{Auth, issuer_matches};
pub use caller::{Caller, Claims};
pub use identity::Identity;
use keys::Keys;
use token::{Token, invalid};

/// Roughly what a cached caller takes, beyond what grows with its token.
const CALLER_BYTES: usize = 2500;

pub struct Authenticator {
    settings: Auth,
    issuers: Vec<Arc<Keys>>,
    verified: Cache<Ending, Arc<Verified>, BySize>,
}

/// The last bytes of a token. They are of its signature, so they tell tokens apart, and are quicker to hash than all.
type Ending = [u8; 32];

struct Verified {
    token: Box<[u8]>,
    caller: Arc<Caller>,
    expires: Timestamp,
    signer: Arc<Key>,
}

#[derive(Clone)]
struct BySize;

impl Authenticator {
    pub fn new(config: &Config, earlier: Option<&Self>) -> Self {
        let keys = |issuer: &crate::config::auth::Issuer| {
            let same = earlier.and_then(|earlier| earlier.issuers.iter().find(|keys| keys.issuer.name == issuer.name));
            Arc::new(Keys::new(issuer.clone(), same.map(Arc::as_ref)))
        };
        let capacity = config.limits.token_cache;
        Self {
            settings: config.auth.clone(),
            issuers: config.auth.issuers.iter().map(keys).collect(),
            verified: Cache::with_weighter(capacity / (2 * CALLER_BYTES), capacity as u64, BySize),
        }
    }

    /// Whether a token could be verified, if any is meant to be.
    pub fn has_keys(&self) -> bool {
        self.issuers.is_empty() || self.issuers.iter().any(|keys| keys.has_keys())
    }

    pub async fn refresh_keys_forever(&self) {
        let refreshers = self.issuers.iter().map(|keys| keys.refresh_forever(self.settings.key_refresh));
        futures_util::future::join_all(refreshers).await;
    }

    pub async fn authenticate(&self, headers: &HeaderMap, now: Timestamp) -> Result<Arc<Caller>, ArmError> {
        let token = match self.settings.accept_x_auth_token.then(|| headers.get("x-auth-token")).flatten() {
            Some(token) if !headers.contains_key(AUTHORIZATION) => token.as_bytes(),
            _ => bearer_token(headers)?,
        };
        match token
            .last_chunk()
            .and_then(|ending: &Ending| self.verified.get(ending))
            .filter(|known| *known.token == *token)
        {
            Some(known) if now < known.expires && !known.signer.is_withdrawn() => Ok(Arc::clone(&known.caller)),
            _ => Box::pin(self.verify(token, now)).await,
        }
    }

    async fn verify(&self, bytes: &[u8], now: Timestamp) -> Result<Arc<Caller>, ArmError> {
        let token = Token::parse(bytes)?;
        // An issuer that is named outright wins over a template that also fits.
        let candidates = self.issuers.iter().filter(|keys| issuer_matches(&keys.issuer.name, token.issuer()));
        let keys = candidates.min_by_key(|keys| keys.issuer.name != token.issuer());
        let keys =
            keys.ok_or_else(|| token::untrusted(token.issuer(), self.issuers.iter().map(|keys| &*keys.issuer.name)))?;

        let signer = self.find_signer(&token, keys).await?;
        let (caller, expires) = token.accept(&keys.issuer, &self.settings, now)?;
        let caller = Arc::new(caller);
        if let Some(&ending) = bytes.last_chunk() {
            self.verified.insert(
                ending,
                Arc::new(Verified { token: bytes.into(), caller: Arc::clone(&caller), expires, signer }),
            );
        }
        Ok(caller)
    }

    async fn find_signer(&self, token: &Token<'_>, keys: &Arc<Keys>) -> Result<Arc<Key>, ArmError> {
        let tried = keys.current();
        let mut signer = token.signer(&tried);
        if signer.is_none() && !token.names_key_in(&tried) {
            let (shared, gap) = (Arc::clone(keys), self.settings.key_refetch_gap);
            // Detached, or a caller could hang up to escape the limit on fetches.
            tokio::spawn(async move { shared.refetch(&tried, gap).await }).await.map_err(ArmError::internal)?;
            signer = token.signer(&keys.current());
        }
        signer.ok_or_else(|| {
            if keys.has_keys() {
                return invalid("its signature was not made by a key of its issuer");
            }
            let message = "The signing keys of the token's issuer could not be fetched. Try again shortly.";
            Code::ServiceUnavailable.because(message).retry_after(Duration::from_secs(2))
        })
    }
}

fn bearer_token(headers: &HeaderMap) -> Result<&[u8], ArmError> {
    let failed = |reason: &str| Code::AuthenticationFailed.because(format!("Authentication failed: {reason}."));
    let mut values = headers.get_all(AUTHORIZATION).into_iter();
    let value = values.next().ok_or_else(|| failed("the 'Authorization' header is missing"))?.as_bytes();
    if values.next().is_some() {
        return Err(failed("there is more than one 'Authorization' header"));
    }
    let (scheme, token) = value.split_at(value.iter().position(|&byte| byte == b' ').unwrap_or(value.len()));
    if !scheme.eq_ignore_ascii_case(b"Bearer") {
        return Err(failed("the 'Authorization' header does not use the Bearer scheme"));
    }
    match token.trim_ascii() {
        [] => Err(Code::AuthenticationFailedMissingToken.because("The 'Authorization' header has no access token.")),
        token => Ok(token),
    }
}

impl Weighter<Ending, Arc<Verified>> for BySize {
    fn weight(&self, _: &Ending, known: &Arc<Verified>) -> u64 {
        (CALLER_BYTES + 2 * known.token.len()) as u64
    }
}
