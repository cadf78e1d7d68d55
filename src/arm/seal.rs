//! Text that a caller can carry but neither read nor change.

use aws_lc_rs::aead::{AES_256_GCM_SIV, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use aws_lc_rs::error::Unspecified;
use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;

/// AES-GCM-SIV, because one key seals with random nonces for the life of a store.
pub struct Seal(LessSafeKey);

impl Seal {
    pub fn new(secret: &[u8]) -> Result<Self, Unspecified> {
        UnboundKey::new(&AES_256_GCM_SIV, secret).map(LessSafeKey::new).map(Self)
    }

    /// The result is safe in a URL, and opens only with the same `binding`.
    pub fn close(&self, binding: &str, mut contents: Vec<u8>) -> Result<String, Unspecified> {
        let mut nonce = [0; NONCE_LEN];
        aws_lc_rs::rand::fill(&mut nonce)?;
        self.0.seal_in_place_append_tag(Nonce::assume_unique_for_key(nonce), Aad::from(binding), &mut contents)?;
        Ok(BASE64_URL_SAFE_NO_PAD.encode([&nonce[..], &contents].concat()))
    }

    pub fn open(&self, binding: &str, token: &str) -> Option<Vec<u8>> {
        let mut bytes = BASE64_URL_SAFE_NO_PAD.decode(token).ok()?;
        let (nonce, sealed) = bytes.split_first_chunk_mut()?;
        let contents = self.0.open_in_place(Nonce::assume_unique_for_key(*nonce), Aad::from(binding), sealed).ok()?;
        Some(contents.to_vec())
    }
}
