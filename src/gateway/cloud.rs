//! How this cloud describes itself to clients and to templates.

use serde_json::{Value, json};

use super::Gateway;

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
        "suffixes": {},
    });
    if let Some(graph) = &auth.graph_url {
        // Clients append to it.
        cloud["microsoftGraphResourceId"] = format!("{}/", for_caller(graph.as_str().trim_end_matches('/'))).into();
    }
    cloud
}

/// The result of `environment()`. Templates build host names from its suffixes, and these can name no real host.
pub fn environment(gateway: &Gateway) -> Value {
    let mut cloud = describe(gateway, gateway.public_origin());
    let host = |service: &str| format!("{service}.{CLOUD_NAME}.invalid");
    cloud["suffixes"] = json!({
        "storage": host("core"),
        "keyvaultDns": host(".vault"),
        "sqlServerHostname": host(".database"),
        "acrLoginServer": host(".registry"),
        "azureFrontDoorEndpointSuffix": host("frontdoor"),
        "azureDatalakeStoreFileSystem": host("datalakestore"),
        "azureDatalakeAnalyticsCatalogAndJob": host("datalakeanalytics"),
    });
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
        cloud[service] = format!("https://{}/", host(&service.to_ascii_lowercase())).into();
    }
    cloud
}
