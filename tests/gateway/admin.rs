//! The admin listener: who may use it, and its subscription API.

use crate::support::*;

const NEW: &str = "/subscriptions/99999999-aaaa-1111-1111-111111111111";
const ADMIN_TOKEN: &str = "a-long-enough-admin-token";

#[tokio::test]
async fn a_subscription_is_created_changed_and_kept() {
    let mut gate = Gate::start().await;
    let path = format!("/admin{NEW}");
    gate.get(format!("{NEW}/resourceGroups")).await.assert_error(404, "SubscriptionNotFound");
    let body =
        json!({ "tenantId": TENANT, "displayName": "New", "quota_id": "Free", "registered": ["contoso.widgets"] });
    gate.admin.put(&path, body).await.assert_status(201);
    gate.create(format!("{NEW}/resourceGroups/rg"), "westus").await;

    let changed = gate.admin.put(&path, json!({ "state": "warned", "quotaId": null })).await.assert_status(200).json();
    assert_eq!(
        [&changed["name"], &changed["state"], &changed["quota_id"]],
        [&json!("New"), &json!("Warned"), &Value::Null]
    );
    assert_eq!(changed["registered"], json!(["Contoso.Widgets"]));
    let refusal = gate.admin.put(&path, json!({ "name": "Other", "tenant": "x" })).await.assert_status(400);
    assert!(refusal.error_message().contains("'tenant'"));
    gate.restart().await;
    assert_eq!(gate.admin.get(&path).await.json(), changed);
    assert_eq!(gate.admin.put(&path, changed.clone()).await.assert_status(200).json(), changed);
}

#[tokio::test]
async fn bad_input_is_refused_with_its_cause() {
    let gate = Gate::start().await;
    let path = format!("/admin{NEW}");
    for (body, cause) in [
        (json!({}), "tenant"),
        (json!({ "tenant": TENANT, "state": "Asleep" }), "Asleep"),
        (json!({ "tenant": TENANT, "stat": "Warned" }), "stat"),
        (json!({ "tenant": TENANT, "registered": ["No.Such"] }), "No.Such"),
        (json!({ "tenant": TENANT, "features": ["turbo"] }), "turbo"),
    ] {
        let refusal = gate.admin.put(&path, body).await.assert_error(400, "InvalidRequestContent");
        assert!(refusal.error_message().contains(cause), "{}", refusal.text());
    }
    gate.admin.get(&path).await.assert_error(404, "SubscriptionNotFound");
    gate.admin.put("/admin/subscriptions/x", json!({})).await.assert_error(400, "InvalidSubscriptionId");
    gate.admin.put(&path, json!({ "tenant": TENANT })).await.assert_status(201);
    gate.admin.put(&path, json!({ "tenant": FOREIGN_TENANT })).await.assert_error(409, "Conflict");
}

#[tokio::test]
async fn a_subscription_of_the_file_cannot_be_changed() {
    let gate = Gate::start().await;
    let change = gate.admin.put(format!("/admin{SUBSCRIPTION}"), json!({ "state": "Deleted" }));
    change.await.assert_error(409, "DeclaredInConfiguration");
    gate.get(GROUP).await.assert_status(200);
}

#[tokio::test]
async fn a_token_guards_all_but_the_probes() {
    let gate = Gate::with(|config| config.set("admin.token", ADMIN_TOKEN)).await;
    let path = format!("/admin{SUBSCRIPTION}");
    gate.admin.get(&path).await.assert_status(401);
    gate.admin.get(&path).token(&ADMIN_TOKEN[1..]).await.assert_status(401);
    gate.admin.get(&path).token(Token::owner()).await.assert_status(401);
    gate.admin.get(&path).token(ADMIN_TOKEN).await.assert_status(200);
    gate.admin.get("/healthz").await.assert_status(200);
    gate.admin.get("/readyz").await.assert_status(200);
}

#[tokio::test]
async fn a_foreign_host_or_origin_is_refused() {
    let gate = Gate::with(|config| config.push("admin.hosts", "gate.example.test")).await;
    let get = || gate.admin.get(format!("/admin{SUBSCRIPTION}"));
    for host in ["elsewhere.example.test", "localhost.example.test:9090"] {
        get().header("host", host).await.assert_status(403);
    }
    for host in ["localhost:9090", "[::1]:9090", "GATE.example.test:9090"] {
        get().header("host", host).await.assert_status(200);
    }
    for origin in ["https://elsewhere.example.test", "null", "http://127.0.0.1:1"] {
        get().header("origin", origin).await.assert_status(403);
    }
    get().header("origin", gate.admin.origin()).await.assert_status(200);
}
