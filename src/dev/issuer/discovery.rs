//! OpenID Connect discovery, and the public key.

use serde_json::json;

use super::{Directory, Refusal};
use crate::arm::reply;
use crate::pipeline::OpenCall;
use crate::upstream::Reply;

pub fn configuration(directory: &Directory, call: &OpenCall) -> Result<Reply, Refusal> {
    // MSAL refuses an issuer on another host than the one that it asked.
    let authority = format!("{}/{}", call.exchange.origin(), directory.tenant(call)?);
    Ok(reply::ok(&json!({
        "issuer": format!("{authority}/v2.0"),
        "authorization_endpoint": format!("{authority}/oauth2/v2.0/authorize"),
        "token_endpoint": format!("{authority}/oauth2/v2.0/token"),
        "jwks_uri": format!("{authority}/discovery/v2.0/keys"),
        "grant_types_supported": ["client_credentials"],
        "token_endpoint_auth_methods_supported": ["client_secret_post", "client_secret_basic"],
        "response_types_supported": ["token"],
        "subject_types_supported": ["public"],
        "id_token_signing_alg_values_supported": ["RS256"],
    })))
}

pub fn keys(directory: &Directory, call: &OpenCall) -> Result<Reply, Refusal> {
    directory.tenant(call).map(|_| reply::ok(&directory.key.key_set()))
}
