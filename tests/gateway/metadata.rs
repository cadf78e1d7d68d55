//! `/metadata/endpoints`, in both modes.

use crate::support::*;

const ENDPOINTS: &str = "/metadata/endpoints?api-version=2022-09-01";

/// floci-io/floci-az#94
#[tokio::test]
async fn metadata_is_one_object_that_needs_no_token_whatever_the_api_version() {
    let gate = Gate::start().await;
    let cloud = gate.get(ENDPOINTS).anonymous().await.assert_status(200).json();
    assert_eq!([&cloud["name"], &cloud["suffixes"]["keyVaultDns"]], ["armgate", "vault.armgate.invalid"]);
    assert_eq!(cloud["resourceManager"], gate.origin() + "/");
    for target in ["/metadata/endpoints?api-version=1.0", "//Metadata/Endpoints/?api-version=x", "/metadata/endpoints?"]
    {
        assert_eq!(gate.get(target).token("stale").await.assert_status(200).json(), cloud, "{target}");
    }
}

#[tokio::test]
async fn serve_points_at_its_configured_issuer() {
    let cloud = Gate::start().await.get(ENDPOINTS).anonymous().await.json();
    assert_eq!(cloud["authentication"]["loginEndpoint"], "https://sts.example.test");
    assert_eq!(cloud["authentication"]["audiences"], json!([AUDIENCE]));
    assert_eq!(cloud.get("microsoftGraphResourceId"), None);

    let (login, graph) = ("https://login.example.test/adfs", "https://graph.example.test");
    let gate = Gate::with(|config| config.set("auth.login_url", login).set("auth.graph_url", graph)).await;
    let cloud = gate.get(ENDPOINTS).anonymous().await.json();
    assert_eq!(cloud["authentication"]["loginEndpoint"], login);
    assert_eq!(cloud["microsoftGraphResourceId"], format!("{graph}/"));
}

#[tokio::test]
async fn dev_points_at_itself_under_the_configured_name_that_the_client_used() {
    let dev = Dev::with(|config| config.set("server.alias_hosts", json!(["alias.test:1"]))).await;
    for (host, origin) in [("alias.test:1", "https://alias.test:1"), ("unknown.test", &dev.origin())] {
        let cloud = dev.get(ENDPOINTS).header("host", host).anonymous().await.json();
        assert_eq!(cloud["authentication"]["loginEndpoint"], origin);
        assert_eq!(cloud["authentication"]["audiences"][0], dev.origin() + "/");
        assert_eq!(cloud["microsoftGraphResourceId"], format!("{origin}/graph/"));
    }
}

#[tokio::test]
async fn metadata_has_ids_and_is_logged() {
    let gate = Gate::start().await;
    let reply = gate.get(ENDPOINTS).anonymous().await;
    assert!(is_guid(reply.header("x-ms-request-id")));
    let line = gate.logged(&reply).await;
    assert_eq!((&line["path"], &line["status"]), (&json!("/metadata/endpoints"), &json!(200)));
}

#[tokio::test]
async fn nothing_else_under_metadata_is_open() {
    let gate = Gate::start().await;
    let in_subscription = format!("{SUBSCRIPTION}/metadata/endpoints");
    for path in ["/metadata", "/metadata/endpoints/more", &in_subscription] {
        gate.get(path).anonymous().await.assert_status(401);
    }
    gate.put(ENDPOINTS, json!({})).anonymous().await.assert_status(401);
}

#[tokio::test]
async fn host_suffixes_can_be_set_but_under_dev_never_to_a_real_domain() {
    let gate = Gate::with(|config| config.set("server.host_suffixes.key_vault", ".Vault.example.com")).await;
    assert_eq!(gate.get(ENDPOINTS).await.json()["suffixes"]["keyVaultDns"], "vault.example.com");
    let outputs = json!({ "outputs": { "o": { "type": "string", "value": "[environment().suffixes.keyvaultDns]" } } });
    let ended = gate.deploy(&deployment("d"), request(with(template(json!([])), outputs))).await;
    assert_eq!(ended["outputs"]["o"]["value"], ".vault.example.com");

    let refused = run(&mut gate.setup.command("dev")).await;
    assert!(refused.code == Some(1) && refused.stderr.contains("real host"), "{refused:?}");
}
