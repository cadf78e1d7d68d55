//! Whom the gateway believes when it connects to a server.

use std::path::{Path, PathBuf};
use std::sync::{Arc, LazyLock};

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{Resumption, verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature_with_raw_key};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{CertificateError, ClientConfig, DigitallySignedStruct, Error, RootCertStore, SignatureScheme};
use toml::Spanned;
use x509_cert::Certificate;
use x509_cert::der::{Decode, Encode};
use x509_cert::ext::pkix::SubjectAltName;

use super::tls::{KeyPair, crypto, explain, read_certificates};
use super::{Checked, Context, Problem};

#[derive(Debug)]
pub struct Roots {
    anchors: RootCertStore,
    /// A server may show one of these itself, as a self-signed one does.
    listed: Vec<CertificateDer<'static>>,
}

/// What is checked of a server's certificate.
#[derive(Clone, Debug, PartialEq)]
pub enum Check {
    Nothing,
    Ca(Arc<Roots>),
    CaAndName(Arc<Roots>),
}

#[derive(Debug)]
struct Verifier {
    check: Check,
    algorithms: WebPkiSupportedAlgorithms,
}

impl Roots {
    pub fn system() -> Arc<Self> {
        static ROOTS: LazyLock<Arc<Roots>> = LazyLock::new(|| {
            let mut anchors = RootCertStore::empty();
            anchors.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
            Arc::new(Roots { anchors, listed: Vec::new() })
        });
        Arc::clone(&ROOTS)
    }

    pub(super) fn read(path: &Path) -> Result<Arc<Self>, String> {
        let (mut anchors, listed) = (RootCertStore::empty(), read_certificates(path)?);
        for certificate in &listed {
            anchors.add(certificate.clone()).map_err(|error| format!("a certificate cannot be a root: {error}"))?;
        }
        Ok(Arc::new(Self { anchors, listed }))
    }
}

impl PartialEq for Roots {
    fn eq(&self, other: &Self) -> bool {
        self.listed == other.listed
    }
}

/// The roots in a `ca_file`, which replace the system's.
pub(super) fn check_roots(file: Option<&Spanned<PathBuf>>, context: &Context<'_>) -> Checked<Option<Arc<Roots>>> {
    let read = |file: &Spanned<PathBuf>| {
        Roots::read(&context.folder.join(file.get_ref()))
            .map_err(|cause| Problem::at(file, cause, "give a PEM file with the CA's certificate"))
    };
    file.map(read).transpose()
}

pub fn client_config(check: Check, pair: Option<&Arc<KeyPair>>, protocol: &[u8]) -> Result<ClientConfig, Error> {
    let verifier = Verifier { check, algorithms: crypto().signature_verification_algorithms };
    let builder = ClientConfig::builder_with_provider(crypto()).with_safe_default_protocol_versions()?;
    let builder = builder.dangerous().with_custom_certificate_verifier(Arc::new(verifier));
    let mut config = match pair {
        Some(pair) => builder.with_client_cert_resolver(Arc::<KeyPair>::clone(pair)),
        None => builder.with_no_client_auth(),
    };
    if pair.is_some() {
        // A resumed session would go on under a certificate that has been replaced.
        config.resumption = Resumption::disabled();
    }
    config.alpn_protocols = vec![protocol.to_vec()];
    Ok(config)
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        shown: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let (roots, name) = match &self.check {
            Check::Nothing => return Ok(ServerCertVerified::assertion()),
            Check::Ca(roots) => (roots, None),
            Check::CaAndName(roots) => (roots, Some(name)),
        };
        if roots.listed.contains(shown) {
            verify_listed(shown, name, now)?;
        } else {
            let parsed = ParsedCertificate::try_from(shown).map_err(explain)?;
            verify_server_cert_signed_by_trust_anchor(
                &parsed,
                &roots.anchors,
                intermediates,
                now,
                self.algorithms.all,
            )?;
            name.map_or(Ok(()), |name| verify_server_name(&parsed, name))?;
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        shown: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        if ParsedCertificate::try_from(shown).is_ok() {
            return verify_tls12_signature(message, shown, signed, &self.algorithms);
        }
        // rustls reads no version 1 certificate, and takes no bare key for TLS 1.2.
        let certificate = parse(shown)?;
        let key = certificate.tbs_certificate().subject_public_key_info().subject_public_key.raw_bytes();
        let of_scheme = self.algorithms.mapping.iter().filter(|(scheme, _)| *scheme == signed.scheme);
        let mut algorithms = of_scheme.flat_map(|(_, algorithms)| *algorithms);
        let is_valid = algorithms.any(|algorithm| algorithm.verify_signature(key, message, signed.signature()).is_ok());
        is_valid.then(HandshakeSignatureValid::assertion).ok_or(CertificateError::BadSignature.into())
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        shown: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let key = match ParsedCertificate::try_from(shown) {
            Ok(parsed) => parsed.subject_public_key_info(),
            Err(_) => parse(shown)?.tbs_certificate().subject_public_key_info().to_der().map_err(malformed)?.into(),
        };
        verify_tls13_signature_with_raw_key(message, &key, signed, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

/// Like curl and psql, it takes the common name of a certificate that has no other.
fn verify_listed(shown: &CertificateDer<'_>, name: Option<&ServerName<'_>>, now: UnixTime) -> Result<(), Error> {
    let certificate = parse(shown)?;
    let fields = certificate.tbs_certificate();
    if now.as_secs() < fields.validity().not_before.to_unix_duration().as_secs() {
        return Err(CertificateError::NotValidYet.into());
    }
    if now.as_secs() > fields.validity().not_after.to_unix_duration().as_secs() {
        return Err(CertificateError::Expired.into());
    }
    let Some(name) = name else { return Ok(()) };
    if fields.get_extension::<SubjectAltName>().map_err(malformed)?.is_some() {
        return verify_server_name(&ParsedCertificate::try_from(shown)?, name);
    }
    let common_name = fields.subject().common_name().map_err(malformed)?;
    let is_named = common_name.is_some_and(|common| common.value().eq_ignore_ascii_case(&name.to_str()));
    is_named.then_some(()).ok_or(CertificateError::NotValidForName.into())
}

fn parse(shown: &CertificateDer<'_>) -> Result<Certificate, Error> {
    Certificate::from_der(shown).map_err(malformed)
}

fn malformed(_: x509_cert::der::Error) -> Error {
    CertificateError::BadEncoding.into()
}
