//! The local certificate authority, and the server certificates that it issues.

use std::collections::BTreeSet;
use std::sync::Arc;

use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair,
    KeyUsagePurpose, PublicKeyData,
};
use rustls::pki_types::PrivatePkcs8KeyDer;
use rustls::sign::CertifiedKey;
use time::{Duration, OffsetDateTime};

use super::DevError;
use super::folder::{Access, CA_CERTIFICATE, CA_KEY, Folder};
use super::trust::fingerprint;
use crate::config::server::Server;

const AUTHORITY_LIFETIME: Duration = Duration::days(20 * 365);
/// Some platforms refuse a server certificate that lasts much longer.
const SERVER_LIFETIME: Duration = Duration::days(365);

pub struct Authority(Issuer<'static, KeyPair>);

impl Authority {
    /// Reads the folder's authority, or makes it. All but its dates follow from its key.
    pub fn open(folder: &Folder) -> Result<Self, DevError> {
        let kept = folder.read(CA_KEY)?;
        let key = match &kept {
            Some(pem) => KeyPair::from_pem(pem)
                .map_err(|_| DevError::damaged(folder.path(CA_KEY), "it holds no PEM private key"))?,
            None => KeyPair::generate().map_err(DevError::failed("make the CA's key"))?,
        };
        // One bundle may hold the authorities of several folders, so each has its own name.
        let name = format!("armgate development CA {}", fingerprint(key.der_bytes()));
        let mut params = described(CertificateParams::default(), &name, AUTHORITY_LIFETIME);
        params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        params.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
        if kept.is_none() || !folder.has(CA_CERTIFICATE) {
            let certificate = params.self_signed(&key).map_err(DevError::failed("make the CA's certificate"))?;
            // The key goes last: after a crash between the two, both are made again.
            folder.write(CA_CERTIFICATE, &certificate.pem(), Access::Public)?;
            folder.write(CA_KEY, &key.serialize_pem(), Access::Secret)?;
        }
        Ok(Self(Issuer::new(params, key)))
    }

    /// A certificate for loopback and for every host that the server answers to.
    pub fn issue(&self, server: &Server) -> Result<Arc<CertifiedKey>, DevError> {
        let public = server.public_url.as_ref().and_then(|url| url.host_str());
        let aliases = server.alias_hosts.iter().map(|alias| alias.host());
        let hosts = ["localhost", "127.0.0.1", "::1"].into_iter().chain(public).chain(aliases);
        let hosts: BTreeSet<_> = hosts.map(|host| host.trim_matches(['[', ']']).to_owned()).collect();
        self.sign(hosts.into_iter().collect()).map(Arc::new).map_err(DevError::failed("issue the server certificate"))
    }

    fn sign(&self, hosts: Vec<String>) -> Result<CertifiedKey, Box<dyn std::error::Error>> {
        let mut params = described(CertificateParams::new(hosts)?, "armgate development server", SERVER_LIFETIME);
        // Strict verifiers want both key identifiers; being explicit about the CA flag adds the subject's.
        params.is_ca = IsCa::ExplicitNoCa;
        params.use_authority_key_identifier_extension = true;
        params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth];
        let key = KeyPair::generate()?;
        let chain = vec![params.signed_by(&key, &self.0)?.der().clone()];
        let key = PrivatePkcs8KeyDer::from(key.serialize_der());
        Ok(CertifiedKey::from_der(chain, key.into(), &rustls::crypto::aws_lc_rs::default_provider())?)
    }
}

fn described(mut params: CertificateParams, name: &str, lifetime: Duration) -> CertificateParams {
    params.distinguished_name = DistinguishedName::new();
    params.distinguished_name.push(DnType::CommonName, name);
    // A container's clock may be behind its host's.
    params.not_before = OffsetDateTime::now_utc().saturating_sub(Duration::DAY);
    params.not_after = params.not_before.saturating_add(lifetime);
    params
}
