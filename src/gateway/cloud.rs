//! How this cloud describes itself to clients and to templates.

use serde_json::{Value, json};

use super::Gateway;
use crate::config::host_suffixes::unreachable_host;

/// `az` fills the gaps of a cloud that has a public cloud's name with that cloud's hosts.
const CLOUD_NAME: &str = "armgate";

/// For a caller who came by `origin`.
pub fn describe(gateway: &Gateway, origin: &str) -> Value {
    let auth = &gateway.config.auth;
    // A caller who came by an alias may be unable to reach the public origin.
    let for_caller = |url: &str| match url.strip_prefix(gateway.public_origin()) {
        Some(path) if path.is_empty() || path.starts_with('/') => [origin, path].concat(),
        _ => url.to_owned(),
    };
    let mut cloud = json!({
        "name": CLOUD_NAME,
        "resourceManager": format!("{origin}/"),
        "authentication": {
            "loginEndpoint": for_caller(auth.login_url()),
            "audiences": auth.audiences,
            "tenant": "common",
            "identityProvider": "AAD",
        },
        "suffixes": gateway.config.server.host_suffixes.for_clients(),
    });
    if let Some(graph) = &auth.graph_url {
        // Clients append to it.
        cloud["microsoftGraphResourceId"] = format!("{}/", for_caller(graph.as_str().trim_end_matches('/'))).into();
    }
    cloud
}

/// The result of `environment()`.
pub fn environment(gateway: &Gateway) -> Value {
    let mut cloud = describe(gateway, gateway.public_origin());
    cloud["suffixes"] = gateway.config.server.host_suffixes.for_templates();
    for service in [
        "portal",
        "gallery",
        "graph",
        "graphAudience",
        "batch",
        "media",
        "sqlManagement",
        "vmImageAliasDoc",
        "activeDirectoryDataLake",
    ] {
        cloud[service] = format!("https://{}/", unreachable_host(&service.to_ascii_lowercase())).into();
    }
    cloud
}
