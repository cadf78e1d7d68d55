//! `armgate dev --azure`. The Azure CLI, Bicep and OpenTofu try it in `tests/clients`.

use crate::support::*;

#[tokio::test]
async fn azures_services_are_registered_in_its_regions_and_a_namespace_of_the_file_wins() {
    let mut dev = Dev::with(|config| {
        config.set("providers.1.namespace", "microsoft.keyvault");
        config.set("subscriptions.0.registered", json!([]))
    })
    .await;
    let at = |rest: &str| format!("{DEV_GROUP}/providers/Microsoft.{rest}");
    let identity = at("ManagedIdentity/userAssignedIdentities/i");
    dev.put(&identity, located("westus")).await.assert_error(404, "InvalidResourceNamespace");
    dev.restart(&["--azure"]).await;
    assert_eq!(
        dev.get(format!("{DEV_SUBSCRIPTION}/providers/Microsoft.Storage")).await.json()["registrationState"],
        "Registered"
    );

    let principal = dev.create(&identity, "Japan East").await.json()["properties"]["principalId"].take();
    let assigned = json!({ "identity": { "type": "UserAssigned", "userAssignedIdentities": { &identity: {} } } });
    let account =
        dev.put(at("Storage/storageAccounts/a"), with(located("uksouth"), assigned)).await.assert_status(200).json();
    assert!(
        principal.is_string() && account["identity"]["userAssignedIdentities"][&identity]["principalId"] == principal
    );
    dev.put(at("Storage/storageAccounts/a/blobServices/default/containers/c"), json!({})).await.assert_status(201);
    assert_eq!(dev.get(format!("{DEV_SUBSCRIPTION}/providers/Microsoft.Storage/storageAccounts")).await.names(), ["a"]);
    dev.put(at("KeyVault/vaults/v"), located("westus")).await.assert_error(404, "InvalidResourceType");
    dev.create(at("KeyVault/gadgets/g"), "westus").await;
    dev.delete_group(DEV_GROUP).await;
    dev.get(DEV_GROUP).await.assert_status(404);
}

#[tokio::test]
async fn every_fake_of_azures_passes_conform() {
    let root = std::path::Path::new(env!("CARGO_MANIFEST_DIR"));
    let registry = Config::parse(include_str!("../../config/azure.toml"));
    for provider in registry.get("providers").as_array().unwrap() {
        let namespace = provider["namespace"].as_str().unwrap();
        let arguments = ["conform", "--config", "config/azure.toml", "--list-size", "3", "--provider", namespace];
        let finished = run(&mut armgate(root, &arguments)).await;
        assert!(finished.code == Some(0) && finished.stdout.contains("pass    put-create"), "{}", finished.stdout);
    }
}
