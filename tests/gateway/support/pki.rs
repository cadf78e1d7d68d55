//! A private CA, and the server certificate that it signed for loopback.

use std::sync::{Arc, LazyLock};

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::WebPkiClientVerifier;
use rustls::server::danger::ClientCertVerifier;
use rustls::{ClientConfig, RootCertStore, ServerConfig};
use tokio_rustls::{TlsAcceptor, TlsConnector};

/// Signs for the gateway and for HTTPS mocks. A [`super::Setup`] has it in `ca.pem`.
pub static PKI: LazyLock<Pki> = LazyLock::new(|| Pki::generate("Test CA"));

pub struct Pki {
    pub ca: String,
    pub cert: String,
    pub key: String,
}

impl Pki {
    pub fn generate(name: &str) -> Self {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.distinguished_name.push(DnType::CommonName, name);
        let ca = CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap();
        let key = KeyPair::generate().unwrap();
        let params = CertificateParams::new(["localhost".to_owned(), "127.0.0.1".to_owned()]).unwrap();
        Self { ca: ca.pem(), cert: params.signed_by(&key, &ca).unwrap().pem(), key: key.serialize_pem() }
    }

    pub fn acceptor(&self) -> TlsAcceptor {
        self.acceptor_with(WebPkiClientVerifier::no_client_auth())
    }

    /// Admits only clients with a certificate from that other CA.
    pub fn acceptor_of_clients(&self, clients: &Self) -> TlsAcceptor {
        self.acceptor_with(
            WebPkiClientVerifier::builder_with_provider(roots(&clients.ca), default_provider().into()).build().unwrap(),
        )
    }

    fn acceptor_with(&self, verifier: Arc<dyn ClientCertVerifier>) -> TlsAcceptor {
        let chain = vec![CertificateDer::from_pem_slice(self.cert.as_bytes()).unwrap()];
        let key = PrivateKeyDer::from_pem_slice(self.key.as_bytes()).unwrap();
        let builder = ServerConfig::builder_with_provider(default_provider().into());
        let builder = builder.with_safe_default_protocol_versions().unwrap().with_client_cert_verifier(verifier);
        Arc::new(builder.with_single_cert(chain, key).unwrap()).into()
    }
}

pub fn roots(ca_pem: &str) -> Arc<RootCertStore> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(CertificateDer::pem_slice_iter(ca_pem.as_bytes()).map(Result::unwrap));
    Arc::new(roots)
}

pub fn connector(roots: Arc<RootCertStore>, protocol: &[u8]) -> TlsConnector {
    let builder = ClientConfig::builder_with_provider(default_provider().into());
    let builder = builder.with_safe_default_protocol_versions().unwrap();
    let mut config = builder.with_root_certificates(roots).with_no_client_auth();
    config.alpn_protocols = vec![protocol.to_vec()];
    Arc::new(config).into()
}
