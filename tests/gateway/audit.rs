//! The audit record.

use crate::support::*;

async fn records_of(gate: &Gate, reply: &Reply, count: usize) -> Vec<Value> {
    let id = reply.header("x-ms-correlation-request-id");
    let find = async || {
        let records: Vec<_> =
            gate.process.audit_log().into_iter().filter(|record| record["correlation_id"] == id).collect();
        (records.len() >= count).then_some(records)
    };
    eventually_some("the request is audited", find).await
}

#[tokio::test]
async fn writes_actions_and_denials_are_recorded_without_the_access_log_and_plain_reads_are_not() {
    let gate = Gate::with(|config| config.set("log.access", false)).await;
    let (w, read) = (widget("w"), gate.get(GROUP).await);
    gate.west.on("PATCH", Answer::error(400, "No"));
    let cases = [
        (gate.put(&w, located("westus")), OWNER, "widgets/write", "succeeded"),
        (gate.post(widget("w/restart")), OWNER, "widgets/restart/action", "succeeded"),
        (gate.patch(&w, json!({})), OWNER, "widgets/write", "failed"),
        (gate.get(&w).token(Token::of(ALICE)), ALICE, "widgets/read", "denied"),
        (gate.delete(&w).anonymous(), "", "widgets/delete", "denied"),
    ];
    for (call, principal, action, outcome) in cases {
        let reply = call.await;
        let [record] = &records_of(&gate, &reply, 1).await[..] else { panic!("recorded twice") };
        assert_eq!(record["principal"].as_str().unwrap_or_default(), principal);
        assert_eq!(
            [&record["action"], &record["scope"], &record["outcome"]],
            [&format!("Contoso.Widgets/{action}"), &w, outcome]
        );
        assert_eq!(record["status"], reply.status);
    }
    assert!(records_of(&gate, &read, 0).await.is_empty());
    assert!(!gate.process.stdout().contains("eyJ"));
}

#[tokio::test]
async fn a_grant_records_who_got_which_role() {
    let gate = Gate::start().await;
    let grant = gate.grant(ALICE, READER_ROLE, GROUP).await;
    for reply in [&gate.delete(grant.id()).await, &grant] {
        assert_eq!(records_of(&gate, reply, 1).await[0]["detail"], format!("role {READER_ROLE} for {ALICE}"));
    }
}

#[tokio::test]
async fn the_deletes_of_a_groups_deletion_and_its_end_are_recorded_in_the_callers_name() {
    let gate = Gate::start().await;
    gate.create(widget("w"), "westus").await;
    let records = records_of(&gate, &gate.delete(GROUP).await, 3).await;
    let has = |scope: &str, outcome: &str| {
        records
            .iter()
            .any(|record| record["scope"] == scope && record["outcome"] == outcome && record["principal"] == OWNER)
    };
    assert!(has(GROUP, "accepted") && has(&widget("w"), "succeeded") && has(GROUP, "succeeded"), "{records:?}");
}

#[tokio::test]
async fn a_change_through_the_admin_listener_is_recorded() {
    let gate = Gate::start().await;
    gate.admin.put(format!("/admin{UNKNOWN_SUBSCRIPTION}"), json!({ "tenant": TENANT })).await.assert_status(201);
    let is_it =
        |record: &Value| record["principal"] == "admin" && record["scope"] == format!("/admin{UNKNOWN_SUBSCRIPTION}");
    eventually("it is audited", async || gate.process.audit_log().iter().any(is_it)).await;
}

#[tokio::test]
async fn a_write_that_is_still_provisioning_is_only_accepted() {
    let gate = Gate::start().await;
    let body = json!({ "location": "westus", "properties": { "provisioningState": "Creating" } });
    gate.put(widget("w"), body).await.assert_status(201);
    let find = async || gate.process.audit_log().into_iter().find(|record| record["scope"] == widget("w"));
    assert_eq!(eventually_some("it is recorded", find).await["outcome"], "accepted");
}
