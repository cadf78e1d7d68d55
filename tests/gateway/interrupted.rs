//! Work that is cut short leaves nothing that a caller cannot reach or mend.

use futures_util::future::join_all;

use crate::support::*;

fn move_widget(client: &Client, source: &str, target: &str) -> Call {
    let body = json!({ "targetResourceGroup": target, "resources": [widget("w").replace(GROUP, source)] });
    client.post(format!("{source}/moveResources")).json(body)
}

async fn listed(gate: &Gate, group: &str) -> Vec<String> {
    gate.get(format!("{group}/resources")).await.assert_status(200).names()
}

async fn family_in_two_regions() -> Gate {
    let gate = Gate::with(|config| config.set("limits.read_lag", "100ms")).await;
    gate.create(group("target"), "westus").await;
    gate.create(widget("w"), "eastus").await;
    gate.create(widget("w/parts/p"), "westus").await;
    gate
}

#[tokio::test]
async fn the_same_move_again_takes_what_was_left_behind() {
    let faults = [("POST", Answer::error(409, "Busy")), ("POST", Answer::status(502)), ("*", Answer::status(503))];
    let cases =
        faults.iter().flat_map(|fault| [(fault, true), (fault, false)]).map(async |((calls, fault), of_child)| {
            let (gate, target) = (family_in_two_regions().await, group("target"));
            let mock = if of_child { &gate.west } else { &gate.east };
            mock.on(calls, fault.clone());
            gate.follow(move_widget(&gate, GROUP, &target).await).await.assert_error(409, "ResourceMoveFailed");
            mock.clear_scripts();
            gate.follow(move_widget(&gate, GROUP, &target).await).await.assert_status(204);
            assert_eq!(listed(&gate, &target).await, ["w", "w/p"]);
            assert!(listed(&gate, GROUP).await.is_empty());
            assert!(gate.west.holds(&widget("w/parts/p").replace(GROUP, &target)));
            move_widget(&gate, GROUP, &target).await.assert_error(404, "ResourceNotFound");
        });
    join_all(cases).await;
}

#[tokio::test]
async fn a_child_that_has_gone_ahead_can_be_fetched_back() {
    let (gate, target) = (family_in_two_regions().await, group("target"));
    gate.east.on("POST", Answer::error(400, "Never"));
    gate.follow(move_widget(&gate, GROUP, &target).await).await.assert_status(409);
    gate.follow(move_widget(&gate, &target, GROUP).await).await.assert_status(204);
    assert_eq!(listed(&gate, GROUP).await, ["w", "w/p"]);
}

#[tokio::test]
async fn a_child_that_stays_behind_keeps_its_roles_and_locks_until_it_goes() {
    let (gate, target, child) = (family_in_two_regions().await, group("target"), widget("w/parts/p"));
    let attached = [gate.grant(ALICE, READER_ROLE, &child).await.id(), gate.lock(&widget("w"), "CanNotDelete").await];
    gate.west.once("POST", Answer::error(409, "Busy"));
    for (outcome, status) in [(409, 200), (204, 404)] {
        gate.follow(move_widget(&gate, GROUP, &target).await).await.assert_status(outcome);
        for id in &attached {
            gate.get(id).await.assert_status(status);
        }
    }
}

#[tokio::test]
async fn a_child_that_survives_a_cascade_keeps_its_roles_and_one_that_went_with_its_parent_is_not_shown() {
    let gate = family_in_two_regions().await;
    gate.create(widget("w/parts/near"), "eastus").await;
    let role = gate.grant(ALICE, READER_ROLE, &widget("w/parts/p")).await.id();
    gate.east.on("DELETE /near", Answer::error(409, "ParentIsGone"));
    gate.west.on("DELETE", Answer::error(409, "InUse"));
    gate.delete(widget("w")).await.assert_status(200);
    eventually("it is shown again", async || gate.get(widget("w/parts/p")).await.status == 200).await;
    gate.get(role).await.assert_status(200);
    let doubts = async || gate.admin.get("/admin/inspect/doubts").await.json()["items"][0]["id"].take();
    eventually("the other is being proven gone", async || doubts().await == widget("w/parts/near")).await;
}

/// The second replica is paused once its call has reached the provider, which waits for the release.
async fn stall(call: impl FnOnce(&Client) -> Call, pattern: &'static str, cluster: &mut Cluster) -> Hold {
    let hold = Hold::default();
    cluster.east.once(pattern, Answer::normal().held(&hold));
    drop(call(&cluster.other).spawn());
    cluster.east.received(pattern).await;
    cluster.other.process.signal("STOP");
    hold
}

async fn cluster() -> Cluster {
    Cluster::with(|config| config.set("limits.provider_timeout", "2s").set("limits.settle_window", "1s")).await
}

async fn resume(cluster: &mut Cluster, hold: Hold, id: &str) {
    hold.release();
    eventually("the provider carries it out", async || cluster.east.holds(id)).await;
    cluster.other.process.signal("CONT");
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_late_write_into_a_deleted_group_is_undone_or_else_listed() {
    let cases = [false, true].map(async |refuses| {
        let mut cluster = cluster().await;
        let hold = stall(|client| client.put(widget("w"), located("eastus")), "PUT", &mut cluster).await;
        cluster.delete_group(GROUP).await.assert_status(200);
        if refuses {
            cluster.east.on("DELETE", Answer::error(409, "InUse"));
        }
        let deletes = cluster.east.matching("DELETE").len();
        resume(&mut cluster, hold, &widget("w")).await;
        eventually("it gets a DELETE", async || cluster.east.matching("DELETE").len() > deletes).await;
        cluster.drain().await;
        assert_eq!(cluster.east.holds(&widget("w")), refuses);
        cluster.get(widget("w")).await.assert_status(if refuses { 200 } else { 404 });
        cluster.get(GROUP).await.assert_status(if refuses { 200 } else { 404 });
    });
    join_all(cases).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_late_write_whose_name_is_taken_elsewhere_is_shown_in_doubt_and_listed_once_the_name_is_free() {
    let mut cluster = cluster().await;
    let hold = stall(|client| client.put(widget("w"), located("eastus")), "PUT", &mut cluster).await;
    cluster.drain().await;
    cluster.create(widget("w"), "westus").await;
    resume(&mut cluster, hold, &widget("w")).await;
    let series = r#"armgate_resources_in_doubt{reason="other_region"}"#;
    eventually("it is in doubt", async || cluster.metric(series).await == 1.0).await;
    cluster.delete(widget("w")).await.assert_status(200);
    cluster.drain().await;
    assert_eq!(cluster.get(widget("w")).await.assert_status(200).json()["location"], "eastus");
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_move_that_a_paused_replica_has_sent_reaches_the_index_after_the_move_has_failed() {
    let (mut cluster, target) = (cluster().await, group("target"));
    cluster.create(&target, "westus").await;
    cluster.create(widget("w"), "eastus").await;
    cluster.east.on("POST", Answer::error(409, "AlreadyMoving"));
    // So that the job falls to the replica that will be paused.
    cluster.gate.server.process.kill();
    let hold = stall(|client| move_widget(client, GROUP, &target), "POST", &mut cluster).await;
    cluster.gate.restart().await;
    cluster.drain().await;
    let moved = widget("w").replace(GROUP, &target);
    resume(&mut cluster, hold, &moved).await;
    eventually("it has arrived", async || listed(&cluster, &target).await == ["w"]).await;
    eventually("it has left", async || listed(&cluster, GROUP).await.is_empty()).await;
}

#[tokio::test]
async fn a_create_that_lands_after_its_retry_and_a_delete_is_listed() {
    let gate = Gate::with(|config| {
        config.set("limits.provider_timeout", "6s").set("limits.settle_window", "1s").set("limits.read_lag", "100ms")
    })
    .await;
    let (id, hold) = (widget("w"), Hold::default());
    gate.west.once("PUT", Answer::status(504).held(&hold));
    let first = gate.put(&id, located("westus")).spawn();
    gate.west.received("PUT").await;
    gate.create(&id, "westus").await;
    hold.release();
    first.await.unwrap().unwrap().assert_status(504);
    gate.get(&id).await.assert_status(200);
    gate.delete(&id).await.assert_status(200);
    gate.west.insert(&id, located("westus"));
    gate.drain().await;
    assert_eq!(listed(&gate, GROUP).await, ["w"]);
}

#[tokio::test]
async fn roles_do_not_outlive_a_deletion_that_a_lost_put_may_have_hidden() {
    let gate = Gate::with(|config| quick_to_settle(config).set("limits.operation_window", "100ms")).await;
    gate.create(widget("w"), "westus").await;
    let role = gate.grant(ALICE, READER_ROLE, &widget("w")).await.id();
    let link = format!("{}{SUBSCRIPTION}{WIDGETS}/locations/westus/results/1?api-version={VERSION}", gate.origin());
    gate.west.once("DELETE", Answer::status(202).header("location", link));
    gate.west.on("GET /results/1", Answer::status(202));
    gate.delete(widget("w")).await.assert_status(202);
    gate.west.once("PUT", Answer::status(504));
    gate.put(widget("w"), located("westus")).await.assert_status(504);
    gate.west.on("GET /results/1", Answer::status(404));
    gate.drain().await;
    gate.get(&role).await.assert_status(404);
}

#[tokio::test]
async fn a_groups_deletion_that_fails_beside_a_lost_put_takes_no_role() {
    let gate = Gate::with(quick_to_settle).await;
    gate.create(widget("w"), "westus").await;
    let role = gate.grant(ALICE, READER_ROLE, &widget("w")).await.id();
    gate.west.once("PUT", Answer::status(504));
    gate.put(widget("w"), located("westus")).await.assert_status(504);
    gate.west.on("DELETE", Answer::error(409, "InUse"));
    gate.west.once("DELETE", Answer::status(503));
    gate.delete_group(GROUP).await.assert_error(409, "ResourceGroupDeletionBlocked");
    gate.drain().await;
    gate.get(&role).await.assert_status(200);
}

#[tokio::test]
async fn a_read_that_lags_behind_a_deletion_does_not_bring_the_resource_back() {
    let (gate, id) = (Gate::with(|config| config.set("limits.read_lag", "30s")).await, widget("w"));
    let stale = gate.create(&id, "westus").await.json();
    gate.west.on("GET /w", Answer::ok(stale));
    gate.west.once("PUT", Answer::status(504));
    gate.put(&id, located("westus")).await.assert_status(504);
    gate.delete(&id).await.assert_status(200);
    let reads = gate.west.matching("GET /w").len();
    eventually("it has been looked at twice", async || gate.west.matching("GET /w").len() >= reads + 2).await;
    gate.grant(ALICE, READER_ROLE, &id).await.assert_error(404, "ResourceNotFound");
}

#[tokio::test]
async fn a_delete_that_got_a_404_takes_no_role_although_a_put_beside_it_was_lost() {
    let (gate, hold) = (Gate::with(quick_to_settle).await, Hold::default());
    gate.create(widget("w"), "westus").await;
    let role = gate.grant(ALICE, READER_ROLE, &widget("w")).await.id();
    gate.west.once("PUT", Answer::status(504).held(&hold));
    gate.west.once("DELETE", Answer::error(404, "InvalidResourceType"));
    let delete = async {
        eventually("the PUT has arrived", async || gate.west.matching("PUT").len() == 2).await;
        gate.delete(widget("w")).await.assert_status(404);
        hold.release();
    };
    tokio::join!(gate.put(widget("w"), located("westus")).into_future(), delete).0.assert_status(504);
    gate.drain().await;
    gate.get(&role).await.assert_status(200);
}
