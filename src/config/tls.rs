//! Certificates and keys, first read while the file is checked so that a bad one stops the start.

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use rustls::SignatureScheme;
use rustls::client::ResolvesClientCert;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use serde::Deserialize;
use toml::Spanned;

use super::text::{decode, read_bytes};
use super::{Checked, Context, Problem};

const LOOK_INTERVAL: Duration = Duration::from_secs(1);

/// A certificate and its key. It follows their files, and keeps the last good pair while those are bad.
#[derive(Debug)]
pub struct KeyPair {
    /// The certificate's, then the key's.
    pub files: Option<[PathBuf; 2]>,
    current: ArcSwap<CertifiedKey>,
    /// When the files were last read, and what was wrong with them.
    last_look: Mutex<(Instant, Option<String>)>,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct KeyPairFiles {
    pub cert: Spanned<PathBuf>,
    pub key: Spanned<PathBuf>,
}

impl KeyPairFiles {
    pub(super) fn check(&self, context: &Context<'_>) -> Checked<Arc<KeyPair>> {
        let chain = check_certificates(&self.cert, context)?;
        let files = [&self.cert, &self.key].map(|file| context.folder.join(file.get_ref()));
        let pair = read_key(chain, &files[1]).map_err(|cause| {
            Problem::at(&self.key, cause, "give the certificate's unencrypted PEM key, in PKCS#8, PKCS#1 or SEC1")
        })?;
        Ok(KeyPair::new(pair, Some(files)))
    }
}

impl KeyPair {
    pub fn new(pair: Arc<CertifiedKey>, files: Option<[PathBuf; 2]>) -> Arc<Self> {
        Arc::new(Self { files, current: ArcSwap::new(pair), last_look: Mutex::new((Instant::now(), None)) })
    }

    pub(super) fn read(files: [PathBuf; 2]) -> Result<Arc<Self>, String> {
        Ok(Self::new(read_key(read_certificates(&files[0])?, &files[1])?, Some(files)))
    }

    pub fn is_same(&self, other: &Self) -> bool {
        self.files == other.files && self.current.load().cert == other.current.load().cert
    }

    /// One handshake a second reads the files. The others do not wait for it.
    pub fn current(&self) -> Arc<CertifiedKey> {
        if let (Some([cert, key]), Ok(mut last_look)) = (&self.files, self.last_look.try_lock())
            && last_look.0.elapsed() >= LOOK_INTERVAL
        {
            let error = self.renew(cert, key).err();
            if error.is_some() && error != last_look.1 {
                tracing::warn!(error, "cannot renew a certificate; the last good one stays in use");
            }
            *last_look = (Instant::now(), error);
        }
        self.current.load_full()
    }

    fn renew(&self, cert: &Path, key: &Path) -> Result<(), String> {
        let chain = read_certificates(cert)?;
        if chain != self.current.load().cert {
            self.current.store(read_key(chain, key)?);
            tracing::info!(file = %cert.display(), "a renewed certificate is in use");
        }
        Ok(())
    }
}

impl ResolvesServerCert for KeyPair {
    fn resolve(&self, _: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        Some(self.current())
    }
}

impl ResolvesClientCert for KeyPair {
    fn resolve(&self, _: &[&[u8]], _: &[SignatureScheme]) -> Option<Arc<CertifiedKey>> {
        Some(self.current())
    }

    fn has_certs(&self) -> bool {
        true
    }
}

/// Adds the remedy for a version 1 certificate, which rustls names only in a nested error.
pub(super) fn explain(error: rustls::Error) -> rustls::Error {
    if !format!("{error:?}").contains("UnsupportedCertVersion") {
        return error;
    }
    rustls::Error::General("the certificate is of X.509 version 1: issue it again with a subjectAltName".to_owned())
}

pub fn crypto() -> Arc<CryptoProvider> {
    let mut provider = rustls::crypto::aws_lc_rs::default_provider();
    // It has ten rounds where AES-256 has fourteen, and is as strong as the key exchange.
    provider.cipher_suites.sort_by_key(|own| own.suite() != rustls::CipherSuite::TLS13_AES_128_GCM_SHA256);
    Arc::new(provider)
}

/// Never empty.
pub(super) fn check_certificates(
    file: &Spanned<PathBuf>,
    context: &Context<'_>,
) -> Checked<Vec<CertificateDer<'static>>> {
    read_certificates(&context.folder.join(file.get_ref()))
        .map_err(|cause| Problem::at(file, cause, "give a PEM file with the certificate, then its chain"))
}

/// The PEM reader passes over a block whose first line is indented, or joined to the one before.
pub(super) fn read_pem(path: &Path) -> Result<String, String> {
    let (bytes, shown) = (read_bytes(path)?, path.display());
    // An ASN.1 sequence with a long length.
    if matches!(bytes[..], [0x30, 0x80..=0x84, ..]) {
        return Err(format!("{shown} is binary (DER or PKCS#12), not PEM"));
    }
    // What stands around the blocks may be in any code page.
    let text = decode(&bytes).unwrap_or_else(|_| String::from_utf8_lossy(&bytes).into_owned());
    let text = text.replace('\u{feff}', "").replace("----------BEGIN", "-----\n-----BEGIN");
    Ok(text.lines().flat_map(|line| [line.trim(), "\n"]).collect())
}

pub(super) fn read_certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, String> {
    let chain: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(read_pem(path)?.as_bytes()).collect();
    chain.ok().filter(|chain| !chain.is_empty()).ok_or_else(|| format!("{} holds no PEM certificate", path.display()))
}

fn read_key(chain: Vec<CertificateDer<'static>>, path: &Path) -> Result<Arc<CertifiedKey>, String> {
    let (text, shown) = (read_pem(path)?, path.display());
    if text.contains("ENCRYPTED PRIVATE KEY") || text.contains("Proc-Type: 4,ENCRYPTED") {
        return Err(format!("the key in {shown} is encrypted"));
    }
    let key =
        PrivateKeyDer::from_pem_slice(text.as_bytes()).map_err(|_| format!("{shown} holds no PEM private key"))?;
    match CertifiedKey::from_der(chain, key, &crypto()) {
        Ok(pair) => Ok(Arc::new(pair)),
        Err(rustls::Error::InconsistentKeys(_)) => Err(format!("the key in {shown} does not match the certificate")),
        Err(error) => Err(format!("the key in {shown} or its certificate cannot be used: {}", explain(error))),
    }
}
