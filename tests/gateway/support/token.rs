//! Signing keys and tokens, made without the library that the gateway verifies them with.

use std::fmt;
use std::sync::LazyLock;
use std::time::UNIX_EPOCH;

use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::rsa::{KeySize, PublicKeyComponents};
use aws_lc_rs::signature::{
    ECDSA_P256_SHA256_FIXED_SIGNING, ECDSA_P384_SHA384_FIXED_SIGNING, EcdsaKeyPair, Ed25519KeyPair, KeyPair,
    RSA_PKCS1_SHA256, RSA_PKCS1_SHA384, RSA_PKCS1_SHA512, RSA_PSS_SHA256, RSA_PSS_SHA384, RSA_PSS_SHA512, RsaEncoding,
    RsaKeyPair,
};
use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use serde_json::{Value, json};

use super::{AUDIENCE, ISSUER, OWNER, TENANT};

/// The default issuer publishes `RSA_KEY` and `EC_KEY`, but not `SPARE_KEY`.
pub static RSA_KEY: LazyLock<Key> =
    LazyLock::new(|| Key { id: "rsa", pair: Pair::Rsa(RsaKeyPair::generate(KeySize::Rsa2048).unwrap()) });
pub static EC_KEY: LazyLock<Key> = LazyLock::new(|| Key::elliptic("ec"));
pub static SPARE_KEY: LazyLock<Key> = LazyLock::new(|| Key::elliptic("spare"));
pub static P384_KEY: LazyLock<Key> = LazyLock::new(|| Key {
    id: "p384",
    pair: Pair::Elliptic(EcdsaKeyPair::generate(&ECDSA_P384_SHA384_FIXED_SIGNING).unwrap()),
});
pub static EDWARDS_KEY: LazyLock<Key> =
    LazyLock::new(|| Key { id: "edwards", pair: Pair::Edwards(Ed25519KeyPair::generate().unwrap()) });

pub struct Key {
    pub id: &'static str,
    pair: Pair,
}

enum Pair {
    Rsa(RsaKeyPair),
    Elliptic(EcdsaKeyPair),
    Edwards(Ed25519KeyPair),
}

/// Displays as the signed token.
#[derive(Clone)]
pub struct Token {
    header: Value,
    claims: Value,
    key: &'static Key,
}

impl Key {
    fn elliptic(id: &'static str) -> Self {
        Self { id, pair: Pair::Elliptic(EcdsaKeyPair::generate(&ECDSA_P256_SHA256_FIXED_SIGNING).unwrap()) }
    }

    pub fn jwk(&self) -> Value {
        match &self.pair {
            Pair::Rsa(pair) => {
                let PublicKeyComponents { n, e } = PublicKeyComponents::<Vec<u8>>::from(pair.public_key());
                json!({ "kid": self.id, "use": "sig", "kty": "RSA", "n": base64url(n), "e": base64url(e) })
            }
            Pair::Elliptic(pair) => {
                let point = &pair.public_key().as_ref()[1..];
                let (x, y) = point.split_at(point.len() / 2);
                json!({ "kid": self.id, "kty": "EC", "crv": format!("P-{}", x.len() * 8), "x": base64url(x), "y": base64url(y) })
            }
            Pair::Edwards(pair) => {
                json!({ "kid": self.id, "kty": "OKP", "crv": "Ed25519", "x": base64url(pair.public_key()) })
            }
        }
    }

    fn sign(&self, algorithm: &Value, message: &[u8]) -> Vec<u8> {
        match &self.pair {
            Pair::Rsa(pair) => {
                let padding: &dyn RsaEncoding = match algorithm.as_str() {
                    Some("PS256") => &RSA_PSS_SHA256,
                    Some("PS384") => &RSA_PSS_SHA384,
                    Some("PS512") => &RSA_PSS_SHA512,
                    Some("RS384") => &RSA_PKCS1_SHA384,
                    Some("RS512") => &RSA_PKCS1_SHA512,
                    _ => &RSA_PKCS1_SHA256,
                };
                let mut signature = vec![0; pair.public_modulus_len()];
                pair.sign(padding, &SystemRandom::new(), message, &mut signature).unwrap();
                signature
            }
            Pair::Elliptic(pair) => pair.sign(&SystemRandom::new(), message).unwrap().as_ref().to_vec(),
            Pair::Edwards(pair) => pair.sign(message).as_ref().to_vec(),
        }
    }
}

impl Token {
    pub fn owner() -> Self {
        Self::of(OWNER)
    }

    /// A valid token with the fewest claims that the gateway needs.
    pub fn of(principal: &str) -> Self {
        let claims = json!({ "aud": AUDIENCE, "oid": principal, "nbf": in_seconds(-5), "exp": in_seconds(3600) });
        Self { header: json!({ "typ": "JWT" }), claims, key: &RSA_KEY }.tenant(TENANT).signed_by(&RSA_KEY)
    }

    /// Sets `tid`, and the `iss` that goes with it.
    pub fn tenant(self, tenant: &str) -> Self {
        self.claim("tid", tenant).claim("iss", ISSUER.replace("{tenantid}", tenant))
    }

    pub fn claim(mut self, name: &str, value: impl Into<Value>) -> Self {
        self.claims[name] = value.into();
        self
    }

    pub fn without(mut self, claim: &str) -> Self {
        self.claims.as_object_mut().unwrap().remove(claim);
        self
    }

    pub fn header(mut self, name: &str, value: impl Into<Value>) -> Self {
        self.header[name] = value.into();
        self
    }

    pub fn signed_by(self, key: &'static Key) -> Self {
        let algorithm = if matches!(key.pair, Pair::Rsa(_)) { "RS256" } else { "ES256" };
        Self { key, ..self }.header("kid", key.id).header("alg", algorithm)
    }

    /// The header and the claims, which is what a signature covers.
    pub fn unsigned(&self) -> String {
        format!("{}.{}", base64url(self.header.to_string()), base64url(self.claims.to_string()))
    }
}

impl fmt::Display for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let unsigned = self.unsigned();
        write!(f, "{unsigned}.{}", base64url(self.key.sign(&self.header["alg"], unsigned.as_bytes())))
    }
}

pub fn jwks(keys: &[&Key]) -> Value {
    json!({ "keys": keys.iter().map(|key| key.jwk()).collect::<Vec<_>>() })
}

/// A time as claims give it.
pub fn in_seconds(from_now: i64) -> i64 {
    i64::try_from(UNIX_EPOCH.elapsed().unwrap().as_secs()).unwrap() + from_now
}

pub fn base64url(bytes: impl AsRef<[u8]>) -> String {
    BASE64_URL_SAFE_NO_PAD.encode(bytes)
}
