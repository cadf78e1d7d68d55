//! Reading and checking one JWT.

use std::sync::Arc;

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use jsonwebtoken::Algorithm;
use serde::Deserialize;
use serde::de::{DeserializeOwned, IgnoredAny};
use uuid::Uuid;

use super::caller::{Caller, Claims, strings};
use super::principals;
use crate::arm::clock::Timestamp;
use crate::arm::jwks::{Key, KeySet, algorithm_named};
use crate::arm::name::parse_guid;
use crate::arm::{ArmError, Code};
use crate::config::auth::{Auth, Issuer, issuer_matches, templated_tenant};

/// A token that has been taken apart, and is not yet believed.
pub struct Token<'a> {
    algorithm: Algorithm,
    key_id: Option<String>,
    claims: Claims,
    signed: &'a str,
    signature: &'a str,
}

#[derive(Deserialize)]
struct Header {
    alg: String,
    kid: Option<String>,
    crit: Option<IgnoredAny>,
}

impl<'a> Token<'a> {
    pub fn parse(bytes: &'a [u8]) -> Result<Self, ArmError> {
        let parts = str::from_utf8(bytes).ok().and_then(|text| {
            let (signed, signature) = text.rsplit_once('.')?;
            let (header, claims) = signed.split_once('.')?;
            Some((decode::<Header>(header)?, decode(claims)?, signed, signature))
        });
        let (header, claims, signed, signature) = parts.ok_or_else(|| invalid("it is not a well-formed JWT"))?;
        let algorithm = algorithm_named(&header.alg).ok_or_else(|| {
            invalid("its algorithm is none of RS256 to RS512, PS256 to PS512, ES256, ES384 and EdDSA")
        })?;
        if header.crit.is_some() {
            return Err(invalid("it has critical header extensions"));
        }
        Ok(Self { algorithm, key_id: header.kid, claims, signed, signature })
    }

    pub fn issuer(&self) -> &str {
        &self.claims.iss
    }

    /// Whether the token names a key of this set, so that fetching again would not help.
    pub fn names_key_in(&self, keys: &KeySet) -> bool {
        self.key_id.is_some() && keys.keys.iter().any(|key| key.published.kid == self.key_id)
    }

    /// The key that made the signature.
    pub fn signer(&self, keys: &KeySet) -> Option<Arc<Key>> {
        let may_sign = |key: &&Arc<Key>| {
            let Key { published, .. } = key.as_ref();
            (self.key_id.is_none() || published.kid.is_none() || published.kid == self.key_id)
                && published.issuer.as_ref().is_none_or(|only| issuer_matches(only, self.issuer()))
                && key.signs_with(self.algorithm)
        };
        let verifies = |key: &&Arc<Key>| {
            jsonwebtoken::crypto::verify(self.signature, self.signed.as_bytes(), &key.verifier, self.algorithm)
                .unwrap_or(false)
        };
        keys.keys.iter().filter(may_sign).find(verifies).cloned()
    }

    /// Checks the claims of a token whose signature is good. Returns its caller and its expiry.
    pub fn accept(&self, issuer: &Issuer, settings: &Auth, now: Timestamp) -> Result<(Caller, Timestamp), ArmError> {
        let instant = |seconds: f64| Timestamp((seconds * 1000.0) as i64);
        let expires = self.claims.exp.map(instant).ok_or_else(|| invalid("it has no exp claim"))?;
        if expires <= now {
            let message = format!("The access token expired at {}; it is now {}.", expires.rfc3339(), now.rfc3339());
            return Err(Code::ExpiredAuthenticationToken.because(message));
        }
        if self.claims.nbf.map(instant).is_some_and(|starts| starts > now + settings.clock_skew) {
            return Err(invalid("it is not valid yet"));
        }
        let audience = strings(&self.claims.aud).find(|named| settings.accepts_audience(named)).ok_or_else(|| {
            let message = format!("The access token's audience is not one of: {}.", settings.audiences.join(", "));
            Code::InvalidAuthenticationTokenAudience.because(message)
        })?;
        let mut caller = Caller::new(&self.claims, self.tenant(issuer)?, audience);
        principals::complete(&mut caller, &self.claims, settings);
        Ok((caller, expires))
    }

    fn tenant(&self, issuer: &Issuer) -> Result<Uuid, ArmError> {
        let in_template = templated_tenant(&issuer.name, self.issuer());
        let claimed = match (&self.claims.tid, issuer.tenant) {
            (Some(tid), _) => parse_guid(tid).ok_or_else(|| invalid("its tid claim is not a GUID"))?,
            // An issuer that knows nothing of tenants has been given one by the operator.
            (None, Some(given)) if issuer.is_tenant_written || !self.issuer().contains(&given.to_string()) => given,
            (None, _) => return Err(invalid("it has no tid claim")),
        };
        if [in_template, issuer.tenant].into_iter().flatten().any(|tenant| tenant != claimed) {
            return Err(invalid("its tid claim is not the tenant of its issuer"));
        }
        Ok(claimed)
    }
}

/// An issuer's name must match exactly, so a near miss is most likely a slip in the configuration.
pub fn untrusted<'a>(issuer: &str, mut patterns: impl Iterator<Item = &'a str>) -> ArmError {
    let loose = |name: &str| name.trim_end_matches('/').to_ascii_lowercase();
    let issuer = loose(issuer);
    invalid(if patterns.any(|pattern| issuer_matches(&loose(pattern), &issuer)) {
        "its issuer is not trusted, and differs from one that is only in letter case or a final slash"
    } else {
        "its issuer is not trusted"
    })
}

fn decode<T: DeserializeOwned>(part: &str) -> Option<T> {
    let json = BASE64_URL_SAFE_NO_PAD.decode(part).ok().filter(|json| json.trim_ascii_start().starts_with(b"{"))?;
    serde_json::from_slice(&json).ok()
}

pub fn invalid(reason: &str) -> ArmError {
    Code::InvalidAuthenticationToken.because(format!("The access token is not valid: {reason}."))
}
