//! The RS256 key that signs development tokens.

use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::rsa::{KeyPair, PublicKeyComponents};
use aws_lc_rs::signature::{KeyPair as _, RSA_PKCS1_2048_8192_SHA256, RSA_PKCS1_SHA256, UnparsedPublicKey};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use rustls::pki_types::PrivatePkcs8KeyDer;
use rustls::pki_types::pem::PemObject;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::DevError;
use super::folder::{Access, Folder, SIGNING_KEY};
use super::trust::fingerprint;

pub struct SigningKey {
    pair: KeyPair,
    id: String,
}

impl SigningKey {
    /// Reads the folder's key, or makes it. It is kept because clients cache tokens on disk.
    pub fn open(folder: &Folder) -> Result<Self, DevError> {
        if !folder.has(SIGNING_KEY) {
            let key = rcgen::KeyPair::generate_for(&rcgen::PKCS_RSA_SHA256)
                .map_err(DevError::failed("make the signing key"))?;
            folder.write(SIGNING_KEY, &key.serialize_pem(), Access::Secret)?;
        }
        Self::load(folder)
    }

    pub fn load(folder: &Folder) -> Result<Self, DevError> {
        let pem = folder.read(SIGNING_KEY)?.ok_or_else(|| DevError::NeverRun(folder.root().to_owned()))?;
        let pair = PrivatePkcs8KeyDer::from_pem_slice(pem.as_bytes())
            .ok()
            .and_then(|der| KeyPair::from_pkcs8(der.secret_pkcs8_der()).ok())
            .ok_or_else(|| DevError::damaged(folder.path(SIGNING_KEY), "it holds no PEM RSA key"))?;
        Ok(Self { id: fingerprint(pair.public_key().as_ref()), pair })
    }

    /// The public half, as a JWKS document.
    pub fn key_set(&self) -> Value {
        let public = PublicKeyComponents::<Vec<u8>>::from(self.pair.public_key());
        let (n, e) = (URL_SAFE_NO_PAD.encode(public.n), URL_SAFE_NO_PAD.encode(public.e));
        json!({ "keys": [{ "kty": "RSA", "use": "sig", "alg": "RS256", "kid": self.id, "n": n, "e": e }] })
    }

    /// Signs by hand because jsonwebtoken takes RSA keys in PKCS#1, which aws-lc-rs does not write.
    pub fn sign(&self, claims: &Value) -> Result<String, DevError> {
        let header = json!({ "typ": "JWT", "alg": "RS256", "kid": self.id });
        let message = [&header, claims].map(|part| URL_SAFE_NO_PAD.encode(part.to_string())).join(".");
        let mut signature = vec![0; self.pair.public_modulus_len()];
        self.pair
            .sign(&RSA_PKCS1_SHA256, &SystemRandom::new(), message.as_bytes(), &mut signature)
            .map_err(DevError::failed("sign the token"))?;
        Ok(format!("{message}.{}", URL_SAFE_NO_PAD.encode(signature)))
    }

    /// The claims of a token that this key signed.
    pub fn verify<T: DeserializeOwned>(&self, token: &str) -> Option<T> {
        let (message, signature) = token.rsplit_once('.')?;
        let public = UnparsedPublicKey::new(&RSA_PKCS1_2048_8192_SHA256, self.pair.public_key());
        public.verify(message.as_bytes(), &URL_SAFE_NO_PAD.decode(signature).ok()?).ok()?;
        serde_json::from_slice(&URL_SAFE_NO_PAD.decode(message.split_once('.')?.1).ok()?).ok()
    }
}
