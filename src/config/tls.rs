//! Certificates and keys, read while the file is checked so that a bad one stops the start.

use std::path::{Path, PathBuf};
use std::sync::{Arc, LazyLock};

use rustls::RootCertStore;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::CertifiedKey;
use serde::Deserialize;
use toml::Spanned;

use super::text::{decode, read_bytes};
use super::{Checked, Context, Problem};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct KeyPairFiles {
    pub cert: Spanned<PathBuf>,
    pub key: Spanned<PathBuf>,
}

impl KeyPairFiles {
    pub(super) fn check(&self, context: &Context<'_>) -> Checked<Arc<CertifiedKey>> {
        let chain = check_certificates(&self.cert, context)?;
        read_key(chain, &context.folder.join(self.key.get_ref())).map_err(|cause| {
            Problem::at(&self.key, cause, "give the certificate's unencrypted PEM key, in PKCS#8, PKCS#1 or SEC1")
        })
    }
}

pub fn crypto() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::aws_lc_rs::default_provider())
}

/// Never empty.
pub(super) fn check_certificates(
    file: &Spanned<PathBuf>,
    context: &Context<'_>,
) -> Checked<Vec<CertificateDer<'static>>> {
    read_certificates(&context.folder.join(file.get_ref()))
        .map_err(|cause| Problem::at(file, cause, "give a PEM file with the certificate, then its chain"))
}

/// The roots in a `ca_file`, which replace the system's.
pub(super) fn check_roots(
    file: Option<&Spanned<PathBuf>>,
    context: &Context<'_>,
) -> Checked<Option<Arc<RootCertStore>>> {
    let read = |file: &Spanned<PathBuf>| {
        read_roots(&context.folder.join(file.get_ref()))
            .map_err(|cause| Problem::at(file, cause, "give a PEM file with the CA's certificate"))
    };
    file.map(read).transpose()
}

pub(super) fn read_roots(path: &Path) -> Result<Arc<RootCertStore>, String> {
    let mut roots = RootCertStore::empty();
    for certificate in read_certificates(path)? {
        roots.add(certificate).map_err(|error| format!("a certificate cannot be a root: {error}"))?;
    }
    Ok(Arc::new(roots))
}

pub fn system_roots() -> Arc<RootCertStore> {
    static ROOTS: LazyLock<Arc<RootCertStore>> = LazyLock::new(|| {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        Arc::new(roots)
    });
    Arc::clone(&ROOTS)
}

/// The PEM reader passes over a block whose first line is indented, or joined to the one before.
fn read_pem(path: &Path) -> Result<String, String> {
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

fn read_certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, String> {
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
        Err(error) => Err(format!("the key in {shown} or its certificate cannot be used: {error}")),
    }
}
