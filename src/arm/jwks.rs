//! An issuer's published signing keys.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use jsonwebtoken::{Algorithm, DecodingKey};
use serde::Deserialize;

use super::envelope::without_bom;

/// Each with the kind of key that it needs.
const ALGORITHMS: [(&str, Algorithm); 9] = [
    ("RSA", Algorithm::RS256),
    ("RSA", Algorithm::RS384),
    ("RSA", Algorithm::RS512),
    ("RSA", Algorithm::PS256),
    ("RSA", Algorithm::PS384),
    ("RSA", Algorithm::PS512),
    ("P-256", Algorithm::ES256),
    ("P-384", Algorithm::ES384),
    ("Ed25519", Algorithm::EdDSA),
];

/// One of [`ALGORITHMS`]. RFC 9864 has given EdDSA on this curve a name of its own.
pub fn algorithm_named(name: &str) -> Option<Algorithm> {
    let algorithm = if name == "Ed25519" { Algorithm::EdDSA } else { name.parse().ok()? };
    ALGORITHMS.iter().any(|(_, known)| *known == algorithm).then_some(algorithm)
}

#[derive(Default)]
pub struct KeySet {
    pub keys: Vec<Arc<Key>>,
}

pub struct Key {
    pub published: Jwk,
    pub verifier: DecodingKey,
    algorithms: Vec<Algorithm>,
    withdrawn: AtomicBool,
}

#[derive(Default, PartialEq, Deserialize)]
#[serde(default)]
pub struct Jwk {
    pub kid: Option<String>,
    /// Entra limits some keys to one issuer, which may be a `{tenantid}` template.
    pub issuer: Option<String>,
    kty: String,
    r#use: Option<String>,
    alg: Option<String>,
    crv: String,
    n: String,
    e: String,
    x: String,
    y: String,
}

impl KeySet {
    /// Skips keys that are not for signatures by one of [`ALGORITHMS`]; at least one must remain.
    pub fn parse(json: &[u8]) -> Result<Self, String> {
        #[derive(Deserialize)]
        struct Document {
            keys: Vec<serde_json::Value>,
        }
        let document: Document = serde_json::from_slice(without_bom(json))
            .map_err(|error| format!("it is not a JWKS document ({error})"))?;
        let usable = |jwk| Key::new(serde_json::from_value(jwk).ok()?);
        let keys: Vec<_> = document.keys.into_iter().filter_map(usable).map(Arc::new).collect();
        if keys.is_empty() {
            return Err("it holds no RSA, P-256, P-384 or Ed25519 signing key".to_owned());
        }
        Ok(Self { keys })
    }

    /// Takes over the keys that `older` also has, and withdraws its others. Returns whether the two
    /// sets differ.
    pub fn succeed(&mut self, older: &Self) -> bool {
        let mut differs = false;
        for key in &mut self.keys {
            match older.keys.iter().find(|old| old.published == key.published) {
                Some(old) => *key = Arc::clone(old),
                None => differs = true,
            }
        }
        for old in older.keys.iter().filter(|old| !self.keys.iter().any(|key| key.published == old.published)) {
            old.withdrawn.store(true, Ordering::Release);
            differs = true;
        }
        differs
    }
}

impl Key {
    fn new(jwk: Jwk) -> Option<Self> {
        let (kind, verifier) = match (jwk.kty.as_str(), jwk.crv.as_str()) {
            ("RSA", _) if !jwk.n.is_empty() => {
                ("RSA", DecodingKey::from_rsa_components(unpadded(&jwk.n), unpadded(&jwk.e)))
            }
            ("EC", curve @ ("P-256" | "P-384")) => {
                (curve, DecodingKey::from_ec_components(unpadded(&jwk.x), unpadded(&jwk.y)))
            }
            ("OKP", curve @ "Ed25519") => (curve, DecodingKey::from_ed_components(unpadded(&jwk.x))),
            _ => return None,
        };
        let of_kind = ALGORITHMS.iter().filter(|(needed, _)| *needed == kind).map(|(_, algorithm)| *algorithm);
        let (verifier, mut algorithms) = (verifier.ok()?, of_kind.collect::<Vec<_>>());
        if let Some(only) = &jwk.alg {
            algorithms.retain(|algorithm| algorithm_named(only) == Some(*algorithm));
        }
        let signs = jwk.r#use.as_deref().is_none_or(|purpose| purpose == "sig") && !algorithms.is_empty();
        signs.then_some(Self { published: jwk, verifier, algorithms, withdrawn: AtomicBool::new(false) })
    }

    pub fn is_withdrawn(&self) -> bool {
        self.withdrawn.load(Ordering::Acquire)
    }

    pub fn signs_with(&self, algorithm: Algorithm) -> bool {
        self.algorithms.contains(&algorithm)
    }
}

fn unpadded(base64: &str) -> &str {
    base64.trim_end_matches('=')
}
