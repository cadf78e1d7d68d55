//! Certificate bundles that add our CA to what a shell already trusts.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use aws_lc_rs::digest::{SHA256, digest};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use rustls_native_certs::{CertificateResult, load_certs_from_paths, load_native_certs};

use super::DevError;
use super::folder::{Access, CA_CERTIFICATE, Folder, TRUST};

const SYSTEM_BUNDLE: &str = "system.pem";
const PEM_LINE_BYTES: usize = 48;

/// In DER. Being a set makes a bundle the same however often it is merged into itself.
type Certificates = BTreeSet<Vec<u8>>;

/// After a reset, shells that name this bundle work again without another `armgate env`.
pub fn ensure_system_bundle(folder: &Folder) -> Result<(), DevError> {
    let bundled = read(&folder.path(TRUST).join(SYSTEM_BUNDLE));
    if !bundled.is_superset(&authority(folder)?) {
        replacing_bundle(folder, &[])?;
    }
    Ok(())
}

/// For variables that replace the trust store: our CA, the system's roots and what was `named`.
pub fn replacing_bundle(folder: &Folder, named: &[PathBuf]) -> Result<PathBuf, DevError> {
    let mut base = authority(folder)?;
    base.extend(system_roots());
    let extra = &named.iter().flat_map(|path| read(path)).collect() - &base;
    let name = if extra.is_empty() { SYSTEM_BUNDLE.to_owned() } else { name_for("system", &extra) };
    write(folder, &name, &(&base | &extra))
}

/// `armgate env` points `SSL_CERT_FILE` at a bundle of ours, which hides the system's and may since have been removed.
fn system_roots() -> Certificates {
    let named = std::env::var_os("SSL_CERT_FILE").map(PathBuf::from);
    match named.as_deref().and_then(Path::parent).is_some_and(|folder| folder.ends_with(TRUST)) {
        true => openssl_probe::candidate_cert_dirs().flat_map(read).collect(),
        false => certificates(load_native_certs()),
    }
}

/// For variables that add to the trust store: our CA and what was `named`.
pub fn adding_bundle(folder: &Folder, named: Option<&Path>) -> Result<PathBuf, DevError> {
    let base = authority(folder)?;
    let extra = &named.map(read).unwrap_or_default() - &base;
    if extra.is_empty() {
        return Ok(folder.path(CA_CERTIFICATE));
    }
    write(folder, &name_for("extra", &extra), &(&base | &extra))
}

/// A short name for some bytes.
pub fn fingerprint(bytes: &[u8]) -> String {
    crate::arm::name::hex(&digest(&SHA256, bytes).as_ref()[..8])
}

/// Shells that trust different certificates get different files, so none changes another's trust.
fn name_for(kind: &str, extra: &Certificates) -> String {
    format!("{kind}-{}.pem", fingerprint(pem(extra).as_bytes()))
}

fn authority(folder: &Folder) -> Result<Certificates, DevError> {
    let path = folder.path(CA_CERTIFICATE);
    let found = read(&path);
    if found.is_empty() { Err(DevError::damaged(path, "it holds no PEM certificate")) } else { Ok(found) }
}

/// What cannot be read gave the shell no trust either, so it counts as empty.
fn read(path: &Path) -> Certificates {
    let (file, directory) = if path.is_dir() { (None, Some(path)) } else { (Some(path), None) };
    certificates(load_certs_from_paths(file, directory))
}

fn certificates(found: CertificateResult) -> Certificates {
    found.certs.iter().map(|der| der.to_vec()).collect()
}

fn write(folder: &Folder, name: &str, certificates: &Certificates) -> Result<PathBuf, DevError> {
    let bundles = folder.subfolder(TRUST)?;
    bundles.write(name, &pem(certificates), Access::Public)?;
    Ok(bundles.path(name))
}

fn pem(certificates: &Certificates) -> String {
    let block = |der: &Vec<u8>| {
        let lines: Vec<_> = der.chunks(PEM_LINE_BYTES).map(|line| STANDARD.encode(line)).collect();
        format!("-----BEGIN CERTIFICATE-----\n{}\n-----END CERTIFICATE-----\n", lines.join("\n"))
    };
    certificates.iter().map(block).collect()
}
