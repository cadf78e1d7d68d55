//! What the gateway does by itself is judged like a caller's request, when it is done.

use futures_util::future::join_all;

use crate::support::*;

const FAR_TARGET: &str = "/subscriptions/22222222-aaaa-1111-1111-111111111111/resourceGroups/far";

fn move_to(gate: &Gate, target: &str) -> Call {
    let body = json!({ "targetResourceGroup": target, "resources": [widget("w")] });
    gate.post(format!("{GROUP}/moveResources")).json(body)
}

/// Lets the gateway's first attempt fail for a passing reason, once `meanwhile` is done.
async fn interrupt<T>(mock: &Mock, pattern: &'static str, begin: Call, meanwhile: impl Future<Output = T>) -> Reply {
    let hold = Hold::default();
    mock.once(pattern, Answer::error(429, "Later").held(&hold));
    let begun = begin.await;
    mock.received(pattern).await;
    meanwhile.await;
    hold.release();
    begun
}

#[tokio::test]
async fn a_lock_stops_a_groups_deletion_that_is_under_way() {
    let gate = Gate::start().await;
    gate.create(widget("w"), "eastus").await;
    let deleting = interrupt(&gate.east, "DELETE", gate.delete(GROUP), gate.lock(SUBSCRIPTION, "CanNotDelete")).await;
    let failure = gate.follow(deleting).await.assert_error(409, "ResourceGroupDeletionBlocked");
    assert_eq!(failure.json()["error"]["details"][0]["code"], "ScopeLocked");
    assert_eq!(gate.east.matching("DELETE").len(), 1);
    let is_denial = |record: &Value| record["scope"] == widget("w") && record["outcome"] == "denied";
    eventually("it is audited", async || gate.process.audit_log().iter().any(is_denial)).await;
}

#[tokio::test]
async fn a_lock_that_comes_after_the_last_resource_went_keeps_the_group() {
    let (gate, hold) = (Gate::start().await, Hold::default());
    gate.create(widget("w"), "eastus").await;
    gate.east.on("DELETE", Answer::normal().held(&hold));
    let deleting = gate.delete(GROUP).await;
    gate.east.received("DELETE").await;
    gate.lock(SUBSCRIPTION, "CanNotDelete").await;
    hold.release();
    gate.follow(deleting).await.assert_error(409, "ScopeLocked");
    gate.patch(GROUP, json!({})).await.assert_status(200);
}

#[tokio::test]
async fn a_lock_stops_a_cascade_that_is_under_way() {
    let gate = Gate::start().await;
    gate.create(widget("w"), "eastus").await;
    gate.create(widget("w/parts/p"), "westus").await;
    interrupt(&gate.west, "DELETE", gate.delete(widget("w")), gate.lock(GROUP, "CanNotDelete")).await;
    eventually("the child is shown again", async || gate.get(widget("w/parts/p")).await.status == 200).await;
    assert_eq!(gate.west.matching("DELETE").len(), 1);
}

#[tokio::test]
async fn a_lock_on_either_side_stops_a_move_that_is_under_way() {
    let locks = [(SUBSCRIPTION, "ReadOnly"), (SUBSCRIPTION, "CanNotDelete"), (SECOND_SUBSCRIPTION, "ReadOnly")];
    let cases = locks.map(async |(scope, level)| {
        let gate = Gate::start().await;
        gate.create(FAR_TARGET, "westus").await;
        gate.create(widget("w"), "eastus").await;
        let moving = interrupt(&gate.east, "POST", move_to(&gate, FAR_TARGET), gate.lock(scope, level)).await;
        assert!(gate.follow(moving).await.assert_error(409, "ResourceMoveFailed").text().contains("ScopeLocked"));
        assert_eq!(gate.east.matching("POST").len(), 1);
    });
    join_all(cases).await;
}

#[tokio::test]
async fn a_lock_stops_a_change_of_tags_that_is_under_way() {
    let (gate, hold) = (Gate::start().await, Hold::default());
    gate.create(widget("w"), "eastus").await;
    gate.east.on("GET", Answer::normal().held(&hold));
    let merge = json!({ "operation": "Merge", "properties": { "tags": { "a": "1" } } });
    let merging = gate.patch(widget("w/providers/Microsoft.Resources/tags/default"), merge).spawn();
    gate.east.received("GET").await;
    gate.lock(&widget("w"), "ReadOnly").await;
    hold.release();
    merging.await.unwrap().unwrap().assert_error(409, "ScopeLocked");
    assert!(gate.east.matching("PATCH").is_empty());
}

#[tokio::test]
async fn roles_are_judged_only_when_the_work_begins() {
    let gate = Gate::start().await;
    gate.create(widget("w"), "eastus").await;
    let role = gate.grant(ALICE, OWNER_ROLE, GROUP).await.id();
    let (begin, revoke) = (gate.delete(GROUP).token(Token::of(ALICE)), gate.delete(role).into_future());
    gate.follow(interrupt(&gate.east, "DELETE", begin, revoke).await).await.assert_status(200);
    assert_eq!(gate.east.last().header("x-ms-client-object-id"), ALICE);
}

#[tokio::test]
async fn the_gateways_calls_wait_for_the_shared_bucket_and_spare_the_callers() {
    let slow = json!({ "burst": 2, "per_second": 4 });
    let gate = Gate::with(|config| config.set("throttle.deletes", slow).set("throttle.subscription_factor", 1)).await;
    join_all((0..9).map(|number| gate.create(widget(&format!("w{number}")), "eastus"))).await;
    let began = std::time::Instant::now();
    gate.delete_group(GROUP).await.assert_status(200);
    assert!(began.elapsed().as_secs() >= 2);
    assert_eq!(gate.east.matching("DELETE").len(), 9);
    assert_eq!(gate.metric(r#"armgate_throttled_total{code="SubscriptionRequestsThrottled"}"#).await, 0.0);
}

#[tokio::test]
async fn every_write_that_a_provider_gets_has_an_audit_record_of_its_own() {
    let gate = Gate::start().await;
    gate.create(group("target"), "westus").await;
    for name in ["w", "x", "x/parts/p", "y"] {
        gate.create(widget(name), "eastus").await;
    }
    let tags = json!({ "properties": { "tags": { "a": "1" } } });
    gate.put(widget("w/providers/Microsoft.Resources/tags/default"), tags).await.assert_status(200);
    gate.delete(widget("x")).await.assert_status(200);
    gate.east.received("DELETE /p").await;
    gate.follow(move_to(&gate, &group("target")).await).await.assert_status(204);
    gate.delete_group(GROUP).await.assert_status(200);

    for (pattern, action) in
        [("PATCH /w", "write"), ("DELETE /p", "delete"), ("POST", "action"), ("DELETE /y", "delete")]
    {
        let seen = gate.east.received(pattern).await;
        let is_its = |record: &Value| {
            record["correlation_id"] == seen.header("x-ms-correlation-request-id")
                && record["scope"] == seen.path.trim_end_matches("/moveResources")
                && record["action"].as_str().unwrap().ends_with(action)
                && record["detail"].as_str().is_some_and(|detail| detail.starts_with("carried out by the gateway"))
                && record["principal"] == OWNER
        };
        eventually(pattern, async || gate.process.audit_log().iter().any(is_its)).await;
    }
}
