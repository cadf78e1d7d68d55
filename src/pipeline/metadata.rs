//! `/metadata`: what a client must know to get a token, and a provider to recognise the gateway.

use aws_lc_rs::digest::{SHA1_FOR_LEGACY_USE_ONLY, digest};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde_json::json;

use super::open_routes::{OpenCall, OpenHandler, OpenRoutes};
use crate::arm::action::Verb;
use crate::arm::name::hex;
use crate::arm::reply;
use crate::arm::{ArmError, ArmPath};
use crate::gateway::cloud;
use crate::upstream::Reply;

pub struct Metadata;

impl OpenRoutes for Metadata {
    fn find(&self, verb: Verb, path: &ArmPath) -> Option<OpenHandler> {
        match (verb, path.key()) {
            (Verb::Read, "/metadata/endpoints") => Some(Box::new(endpoints)),
            (Verb::Read, "/metadata/authentication") => Some(Box::new(authentication)),
            _ => None,
        }
    }
}

/// One object for every `api-version`.
fn endpoints(OpenCall { exchange, .. }: &OpenCall) -> Result<Reply, ArmError> {
    Ok(reply::ok(&cloud::describe(&exchange.gateway, exchange.origin())))
}

/// The certificates that the gateway shows to providers, or is about to.
fn authentication(OpenCall { exchange, .. }: &OpenCall) -> Result<Reply, ArmError> {
    let mut published: Vec<_> =
        exchange.gateway.config.registry.providers().flat_map(|provider| provider.transport.published()).collect();
    published.sort_by(|a, b| (a.not_before, a.der.as_ref()).cmp(&(b.not_before, b.der.as_ref())));
    published.dedup();
    let certificates = published.iter().map(|certificate| {
        let thumbprint = digest(&SHA1_FOR_LEGACY_USE_ONLY, &certificate.der);
        json!({
            "thumbprint": hex(thumbprint.as_ref()).to_ascii_uppercase(),
            "notBefore": certificate.not_before.rfc3339(),
            "notAfter": certificate.not_after.rfc3339(),
            "certificate": BASE64_STANDARD.encode(&certificate.der),
        })
    });
    Ok(reply::ok(&json!({ "clientCertificates": certificates.collect::<Vec<_>>() })))
}
