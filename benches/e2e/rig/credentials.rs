//! A certificate for loopback, and RS256 tokens with the size and the claims of Entra's.

use std::path::Path;
use std::time::UNIX_EPOCH;

use aws_lc_rs::encoding::AsDer;
use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::rsa::{KeySize, PublicKeyComponents};
use aws_lc_rs::signature::{KeyPair, RSA_PKCS1_SHA256, RsaKeyPair};
use base64::prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD as BASE64_URL, Engine};
use http::HeaderValue;
use serde_json::json;
use uuid::Uuid;

use crate::Fallible;

pub const TENANT: &str = "7e4a4700-0000-4000-8000-000000000001";
pub const ISSUER: &str = "https://login.bench.test/7e4a4700-0000-4000-8000-000000000001/";
pub const AUDIENCE: &str = "https://management.bench.test/";
pub const CALLERS: usize = 200;

const KEY_ID: &str = "bench";
const LIFETIME_SECONDS: u64 = 30 * 24 * 3600;

pub struct Credentials {
    /// Self-signed, so it is also the client's CA.
    pub certificate: String,
    certificate_key: String,
    signer: RsaKeyPair,
}

impl Credentials {
    pub fn generate() -> Fallible<Self> {
        let pair = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()])?;
        let signer = RsaKeyPair::generate(KeySize::Rsa2048)?;
        Ok(Self { certificate: pair.cert.pem(), certificate_key: pair.signing_key.serialize_pem(), signer })
    }

    pub fn write_to(&self, folder: &Path) -> Fallible {
        let public = self.signer.public_key();
        let PublicKeyComponents { n, e } = PublicKeyComponents::<Vec<u8>>::from(public);
        let key = json!({ "kty": "RSA", "kid": KEY_ID, "n": BASE64_URL.encode(n), "e": BASE64_URL.encode(e) });
        let der = BASE64_STANDARD.encode(public.as_der()?.as_ref());
        let lines: Vec<_> = der.as_bytes().chunks(64).map(String::from_utf8_lossy).collect();
        for (name, text) in [
            ("server.pem", self.certificate.clone()),
            ("server.key", self.certificate_key.clone()),
            ("jwks.json", json!({ "keys": [key] }).to_string()),
            ("issuer.pem", format!("-----BEGIN PUBLIC KEY-----\n{}\n-----END PUBLIC KEY-----\n", lines.join("\n"))),
        ] {
            std::fs::write(folder.join(name), text)?;
        }
        Ok(())
    }

    /// `Authorization` values that have never been seen before, for each caller in turn.
    pub fn tokens(&self, count: usize) -> Fallible<Vec<HeaderValue>> {
        (0..count).map(|number| self.token(number % CALLERS)).collect()
    }

    pub fn token(&self, caller: usize) -> Fallible<HeaderValue> {
        let now = UNIX_EPOCH.elapsed()?.as_secs();
        let groups: Vec<_> = (0..8).map(|group| Uuid::from_u64_pair(0x6709, group)).collect();
        let claims = json!({
            "iss": ISSUER, "idp": ISSUER, "aud": AUDIENCE, "tid": TENANT, "ver": "1.0",
            "iat": now, "nbf": now, "exp": now + LIFETIME_SECONDS, "uti": Uuid::new_v4(),
            "oid": principal(caller), "sub": principal(caller), "puid": format!("{caller:016X}"),
            "upn": format!("caller{caller}@bench.test"), "amr": ["pwd", "mfa"], "wids": [groups[0]], "groups": groups,
            "appid": Uuid::from_u128(0xa99), "appidacr": "0", "scp": "user_impersonation", "rh": "0".repeat(40),
        });
        let header = json!({ "typ": "JWT", "alg": "RS256", "kid": KEY_ID });
        let signed = [header, claims].map(|part| BASE64_URL.encode(part.to_string())).join(".");
        let mut signature = vec![0; self.signer.public_modulus_len()];
        self.signer.sign(&RSA_PKCS1_SHA256, &SystemRandom::new(), signed.as_bytes(), &mut signature)?;
        Ok(format!("Bearer {signed}.{}", BASE64_URL.encode(signature)).try_into()?)
    }
}

pub fn principal(caller: usize) -> Uuid {
    Uuid::from_u64_pair(0xca11e7, caller as u64)
}
