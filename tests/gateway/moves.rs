//! `moveResources` and `validateMoveResources`.

use crate::support::*;

const TARGET: &str = "/subscriptions/11111111-aaaa-1111-1111-111111111111/resourceGroups/target";
const FAR_TARGET: &str = "/subscriptions/22222222-aaaa-1111-1111-111111111111/resourceGroups/far";

/// Gadgets are tracked here, and widget `w` exists in East US.
async fn gate_with(edit: impl FnOnce(&mut Config) -> &mut Config) -> Gate {
    let types =
        json!([{ "name": "gadgets", "kind": "tracked", "movable": true }, { "name": "anvils", "kind": "tracked" }]);
    let gate = Gate::with(|config| edit(config.set("providers.1.types", types))).await;
    gate.create(TARGET, "westus").await;
    gate.put(FAR_TARGET, located("westus")).await;
    gate.create(widget("w"), "eastus").await;
    gate
}

async fn gate() -> Gate {
    gate_with(|config| config).await
}

fn body(target: &str, resources: &[String]) -> Value {
    json!({ "targetResourceGroup": target, "resources": resources })
}

fn start(gate: &Gate, target: &str, resources: &[String]) -> Call {
    gate.post(format!("{GROUP}/moveResources")).json(body(target, resources))
}

async fn run_move(gate: &Gate, target: &str, resources: &[String]) -> Reply {
    gate.follow(start(gate, target, resources).await).await
}

/// Both routes refuse it in the same way, and no provider hears of it.
async fn assert_refused(client: &Gate, target: &str, resources: &[String], status: u16, code: &str) {
    let forwarded = client.forwarded();
    for action in ["validateMoveResources", "moveResources"] {
        client.post(format!("{GROUP}/{action}")).json(body(target, resources)).await.assert_error(status, code);
    }
    assert_eq!(client.forwarded(), forwarded);
}

async fn assert_moved(gate: &Gate, id: &str, target: &str) {
    gate.get(id.replace(GROUP, target)).await.assert_status(200);
    gate.get(id).await.assert_error(404, "ResourceNotFound");
}

async fn assert_stayed(gate: &Gate, id: &str) {
    gate.get(id).await.assert_status(200);
    gate.get(id.replace(GROUP, TARGET)).await.assert_error(404, "ResourceNotFound");
}

async fn assert_unlocked(gate: &Gate) {
    for group in [GROUP, TARGET] {
        gate.patch(group, json!({})).await.assert_status(200);
    }
}

#[tokio::test]
async fn each_endpoint_gets_one_call_with_its_own_resources_and_children_follow() {
    let gate = gate().await;
    let others =
        [(widget("x"), "eastus"), (widget("y"), "westus"), (gadget("g"), "global"), (widget("w/parts/p"), "eastus")];
    for (id, location) in &others {
        gate.create(id, location).await;
    }
    let moving = [widget("w"), widget("W"), widget("x"), widget("y"), gadget("g")];
    gate.post(format!("{GROUP}/validateMoveResources")).json(body(TARGET, &moving)).await.assert_status(204);
    assert!(gate.east.matching("POST").is_empty());
    run_move(&gate, &TARGET.to_uppercase(), &moving).await.assert_status(204);

    for (mock, ids) in [
        (&gate.east, vec![widget("w"), widget("x")]),
        (&gate.west, vec![widget("y")]),
        (&gate.gadgets, vec![gadget("g")]),
    ] {
        let [seen] = &mock.matching("POST")[..] else { panic!("not one call") };
        assert_eq!((&seen.path, seen.json()), (&format!("{GROUP}/moveResources"), body(TARGET, &ids)));
    }
    assert!(gate.east.received("POST").await.header("x-ms-arm-resource-system-data").contains("createdBy"));
    for id in others.iter().map(|(id, _)| id).chain([&widget("w")]) {
        assert_moved(&gate, id, TARGET).await;
    }
    assert_unlocked(&gate).await;
}

#[tokio::test]
async fn a_move_crosses_subscriptions() {
    let gate = gate().await;
    run_move(&gate, FAR_TARGET, &[widget("w")]).await.assert_status(204);
    assert_moved(&gate, &widget("w"), FAR_TARGET).await;
    assert!(gate.east.notices().iter().any(|notice| notice.path == SECOND_SUBSCRIPTION));
}

#[tokio::test]
async fn the_target_must_be_another_group_that_exists() {
    let gate = gate().await;
    let unknown_subscription = format!("{UNKNOWN_SUBSCRIPTION}/resourceGroups/rg");
    for target in [&GROUP.to_uppercase(), &group("absent"), &unknown_subscription, SUBSCRIPTION, "target"] {
        assert_refused(&gate, target, &[widget("w")], 400, "InvalidResourceMoveRequest").await;
    }
    let foreign = format!("{FOREIGN_SUBSCRIPTION}/resourceGroups/rg");
    assert_refused(&gate, &foreign, &[widget("w")], 403, "CrossTenantMoveNotSupported").await;
}

#[tokio::test]
async fn the_target_subscription_must_be_active_registered_and_placed_alike() {
    let mut gate = gate_with(|config| config.set("subscriptions.1.registered", json!([]))).await;
    assert_refused(&gate, FAR_TARGET, &[widget("w")], 400, "InvalidResourceMoveRequest").await;
    gate.setup.config.set("subscriptions.1.registered", json!(["Contoso.Widgets"]));
    for (state, placement, code) in
        [("Registered", "Fenced", "InvalidResourceMoveRequest"), ("Warned", "Open", "ReadOnlyDisabledSubscription")]
    {
        let config = &mut gate.setup.config;
        config
            .set("subscriptions.0.location_placement_id", "Open")
            .set("subscriptions.1.location_placement_id", placement);
        config.set("subscriptions.1.state", state);
        gate.restart().await;
        assert_refused(&gate, FAR_TARGET, &[widget("w")], 400, code).await;
    }
}

#[tokio::test]
async fn only_movable_top_level_resources_of_the_group_are_taken() {
    let gate = gate().await;
    for (id, status, code) in [
        (widget("w").replace(GROUP, TARGET), 400, "InvalidResourceMoveRequest"),
        (GROUP.to_owned(), 400, "InvalidResourceMoveRequest"),
        (widget("../w"), 400, "InvalidResourceMoveRequest"),
        (widget("w/parts/p"), 400, "ResourceNotTopLevel"),
        (widget("w/gears/g"), 400, "ResourceNotTopLevel"),
        (format!("{GROUP}{GADGETS}/anvils/a"), 400, "ResourceMoveNotSupported"),
        (format!("{GROUP}{WIDGETS}/settings/s"), 400, "ResourceMoveNotSupported"),
        (widget("absent"), 404, "ResourceNotFound"),
    ] {
        assert_refused(&gate, TARGET, &[widget("w"), id], status, code).await;
    }
    gate.post(format!("{GROUP}/moveResources")).json(json!({})).await.assert_error(400, "InvalidRequestContent");
}

#[tokio::test]
async fn the_profile_limits_how_many_resources_one_move_takes() {
    for (profile, max) in [("v2.0", 250), ("azure", 800)] {
        let gate = gate_with(|config| config.set("limits.profile", profile)).await;
        let many = |count| (0..count).map(|number| widget(&format!("w{number}"))).collect::<Vec<_>>();
        assert_refused(&gate, TARGET, &many(0), 400, "InvalidResourceMoveRequest").await;
        assert_refused(&gate, TARGET, &many(max + 1), 400, "InvalidResourceMoveRequest").await;
        assert_refused(&gate, TARGET, &many(max), 404, "ResourceNotFound").await;
    }
}

#[tokio::test]
async fn quotas_bind_moves_and_creates() {
    let gate = gate_with(|config| {
        config.set("subscriptions.0.max_resources_per_group", 2).set("subscriptions.1.max_resources", 1)
    })
    .await;
    gate.create(widget("w/parts/p"), "eastus").await;
    gate.put(widget("third"), located("eastus")).await.assert_error(409, "ResourceQuotaExceeded");
    gate.put(widget("w"), located("eastus")).await.assert_status(200);
    gate.create(widget("x").replace(GROUP, TARGET), "eastus").await;
    assert_refused(&gate, TARGET, &[widget("w")], 409, "ResourceQuotaExceeded").await;
    assert_refused(&gate, FAR_TARGET, &[widget("w")], 409, "ResourceQuotaExceeded").await;
}

#[tokio::test]
async fn an_id_that_is_taken_or_being_written_is_a_conflict() {
    let (gate, hold) = (gate().await, Hold::default());
    gate.create(widget("W").replace(GROUP, TARGET), "westus").await;
    assert_refused(&gate, TARGET, &[widget("w")], 409, "ResourceMoveConflict").await;
    gate.east.on("PATCH", Answer::normal().held(&hold));
    let _patch = gate.patch(widget("w"), json!({})).spawn();
    gate.east.received("PATCH").await;
    assert_refused(&gate, FAR_TARGET, &[widget("w")], 409, "ResourceMoveConflict").await;
}

#[tokio::test]
async fn the_caller_needs_rights_on_both_groups() {
    let gate = gate_with(|config| {
        config.assign(ALICE, "Owner", GROUP).assign(ALICE, "Reader", TARGET).assign(ALICE, "Contributor", FAR_TARGET);
        config.assign(BOB, "Reader", GROUP).assign(BOB, "Owner", TARGET)
    })
    .await;
    let as_caller = |caller, target: &str| start(&gate, target, &[widget("w")]).token(Token::of(caller));
    as_caller(BOB, TARGET).await.assert_error(403, "AuthorizationFailed");
    as_caller(ALICE, TARGET).await.assert_error(403, "LinkedAuthorizationFailed");
    as_caller(ALICE, &group("absent")).await.assert_error(403, "LinkedAuthorizationFailed");
    gate.follow(as_caller(ALICE, FAR_TARGET).await).await.assert_status(204);
}

#[tokio::test]
async fn both_groups_are_locked_meanwhile() {
    let (gate, hold) = (gate().await, Hold::default());
    gate.east.on("POST", Answer::normal().held(&hold));
    let accepted = start(&gate, TARGET, &[widget("w")]).await;
    gate.east.received("POST").await;
    for group in [GROUP, TARGET] {
        let inside = format!("{group}{WIDGETS}/widgets/w");
        for write in [
            gate.put(&inside, located("eastus")),
            gate.delete(&inside),
            gate.delete(group),
            gate.patch(group, json!({})),
        ] {
            write.await.assert_error(409, "ResourcesBeingMoved");
        }
        assert_eq!(gate.get(group).await.json()["properties"]["provisioningState"], "MovingResources");
    }
    assert_refused(&gate, FAR_TARGET, &[widget("w")], 409, "ResourcesBeingMoved").await;
    hold.release();
    gate.follow(accepted).await.assert_status(204);
    assert_unlocked(&gate).await;
}

#[tokio::test]
async fn a_target_that_is_being_deleted_takes_nothing() {
    let gate = gate().await;
    gate.create(widget("slow").replace(GROUP, TARGET), "westus").await;
    gate.west.on("DELETE", Answer::normal().hang());
    gate.delete(TARGET).await.assert_status(202);
    gate.west.received("DELETE").await;
    assert_refused(&gate, TARGET, &[widget("w")], 409, "ResourceGroupBeingDeleted").await;
}

#[tokio::test]
async fn a_failing_provider_is_retried_a_few_times_and_named_while_the_others_resources_move() {
    let gate = gate().await;
    gate.create(gadget("g"), "global").await;
    gate.gadgets.on("POST", Answer::error(500, "Broken"));
    let failure = run_move(&gate, TARGET, &[widget("w"), gadget("g")]).await.assert_error(409, "ResourceMoveFailed");
    assert!(failure.error_message().contains("Fabrikam.Gadgets") && !failure.text().contains("Contoso"));
    assert!(failure.text().contains("Broken") && failure.text().contains(&gadget("g")));
    assert_eq!(gate.gadgets.matching("POST").len(), 3);
    assert_moved(&gate, &widget("w"), TARGET).await;
    assert_stayed(&gate, &gadget("g")).await;
    assert_unlocked(&gate).await;
}

#[tokio::test]
async fn a_providers_refusal_is_final_and_reported() {
    let gate = gate().await;
    let cause = json!({ "code": "Attached", "message": "Move its disk too.", "target": "disk" });
    let refusal = json!({ "code": "MissingMoveDependentResources", "message": "See details.", "details": [cause] });
    gate.east.on("POST", Answer::status(400).json(json!({ "error": refusal })));
    let moving =
        start(&gate, TARGET, &[widget("w")]).header("accept-language", "sv").header("x-ms-client-request-id", "7");
    let failure = gate.follow(moving.await).await.assert_error(409, "ResourceMoveFailed").json();
    assert_eq!(failure["error"]["details"][0]["details"][0], refusal);
    let asked = gate.east.received("POST").await;
    assert_eq!((asked.header("accept-language"), asked.header("x-ms-client-request-id")), ("sv", "7"));
    assert_eq!(gate.east.matching("POST").len(), 1);
    assert_stayed(&gate, &widget("w")).await;
}

#[tokio::test]
async fn an_asynchronous_move_is_followed_to_its_end() {
    let gate = gate().await;
    let link = format!("{SUBSCRIPTION}{WIDGETS}/locations/eastus/results/1?api-version={VERSION}");
    gate.east.on("POST", Answer::status(202).header("location", link));
    gate.east.on("GET /results/1", Answer::status(204));
    gate.east.once("GET /results/1", Answer::status(202));
    gate.east.insert(&widget("w").replace(GROUP, TARGET), located("eastus"));
    run_move(&gate, TARGET, &[widget("w")]).await.assert_status(204);
    assert_eq!(gate.east.matching("GET /results/1").len(), 2);
    assert_moved(&gate, &widget("w"), TARGET).await;
}

#[tokio::test]
async fn a_move_whose_reply_is_lost_or_cut_short_by_kill_9_is_found_to_have_happened() {
    let mut gate = gate().await;
    gate.create(widget("x"), "westus").await;
    gate.east.on("POST", Answer::normal().disconnect());
    gate.west.on("POST", Answer::normal().hang());
    let link = start(&gate, TARGET, &[widget("w"), widget("x")]).await.header("location").replace(&gate.origin(), "");
    eventually("both have moved", async || !gate.east.holds(&widget("w")) && !gate.west.holds(&widget("x"))).await;
    gate.restart().await;
    eventually("the move ends", async || gate.get(&link).await.status == 204).await;
    assert_moved(&gate, &widget("w"), TARGET).await;
    assert_moved(&gate, &widget("x"), TARGET).await;
    assert_eq!(gate.east.matching("POST").len() + gate.west.matching("POST").len(), 2);
}

#[tokio::test]
async fn a_move_that_happens_after_it_was_given_up_still_reaches_the_index() {
    let (gate, hold) =
        (gate_with(|config| quick_to_settle(config).set("limits.settle_window", "5m")).await, Hold::default());
    gate.create(widget("w/parts/p"), "eastus").await;
    gate.east.on("POST", Answer::error(503, "Busy"));
    gate.east.once("POST", Answer::normal().held(&hold));
    let failure = run_move(&gate, TARGET, &[widget("w")]).await.assert_error(409, "ResourceMoveFailed");
    assert!(failure.text().contains("may yet move"));
    assert_unlocked(&gate).await;
    hold.release();
    for id in [widget("w"), widget("w/parts/p")] {
        eventually("the old id is forgotten", async || gate.get(&id).await.error_code() == "ResourceNotFound").await;
        assert_moved(&gate, &id, TARGET).await;
    }
    assert!(gate.east.matching("DELETE").is_empty());
}

#[tokio::test]
async fn a_share_that_moves_late_is_found_though_another_share_outlasts_its_doubt() {
    let gate =
        gate_with(|config| quick_to_settle(config).set("limits.settle_window", "4s").set("limits.read_lag", "10ms"))
            .await;
    let (hold, pause) = (Hold::default(), |seconds| tokio::time::sleep(std::time::Duration::from_secs(seconds)));
    gate.create(widget("x"), "westus").await;
    gate.east.on("POST", Answer::error(409, "Refused"));
    gate.east.once("POST", Answer::normal().held(&hold));
    gate.west.on("POST", Answer::status(202).header("location", format!("{SUBSCRIPTION}{WIDGETS}/results/1")));
    gate.west.on("GET /results/1", Answer::status(202));
    let moving = start(&gate, TARGET, &[widget("w"), widget("x")]).await;
    eventually("it is asked again", async || gate.east.matching("POST").len() == 2).await;
    pause(1).await;
    hold.release();
    pause(3).await;
    gate.west.on("GET /results/1", Answer::status(204));
    gate.follow(moving).await;
    let moved = widget("w").replace(GROUP, TARGET);
    eventually("the new id is known", async || gate.get(&moved).await.status == 200).await;
}

#[tokio::test]
async fn a_child_that_its_own_endpoint_does_not_move_is_named() {
    let gate = gate().await;
    gate.create(widget("w/parts/far"), "westus").await;
    gate.west.on("POST", Answer::error(404, "NoSuchParent"));
    let failure = run_move(&gate, TARGET, &[widget("w")]).await.assert_error(409, "ResourceMoveFailed");
    assert!(failure.text().contains(&format!("did not move: {}.", widget("w/parts/far"))), "{failure:?}");
    assert_moved(&gate, &widget("w"), TARGET).await;
    assert_stayed(&gate, &widget("w/parts/far")).await;
}

#[tokio::test]
async fn a_parent_whose_move_is_in_doubt_still_takes_its_children_when_deleted() {
    let gate = gate().await;
    gate.create(widget("w/parts/p"), "eastus").await;
    gate.east.on("POST", Answer::error(400, "No"));
    gate.east.once("POST", Answer::status(502));
    assert!(run_move(&gate, TARGET, &[widget("w")]).await.text().contains("may yet move"));
    gate.east.once("DELETE /w", Answer::status(200));
    gate.delete(widget("w")).await.assert_status(200);
    gate.east.received("DELETE /p").await;
}

#[tokio::test]
async fn what_moves_into_a_deleted_subscription_leaves_the_source() {
    const DOOMED: &str = "/subscriptions/dddddddd-aaaa-1111-1111-111111111111";
    let everywhere = json!([{ "principal": OWNER, "role": "Owner", "scope": "/" }]);
    let (gate, target) = (
        gate_with(|config| {
            quick_to_settle(config).set("limits.operation_window", "2s").set("role_assignments", everywhere)
        })
        .await,
        format!("{DOOMED}/resourceGroups/g"),
    );
    let admin = format!("/admin{DOOMED}");
    gate.admin.put(&admin, json!({ "tenant": TENANT, "registered": ["Contoso.Widgets"] })).await.assert_status(201);
    gate.create(&target, "westus").await;
    let link = format!("{SUBSCRIPTION}{WIDGETS}/results/1?api-version={VERSION}");
    gate.east.on("POST", Answer::status(202).header("location", link));
    gate.east.on("GET /results/1", Answer::status(202));
    let moving = start(&gate, &target, &[widget("w")]).await;
    gate.east.received("GET /results/1").await;
    gate.admin.put(&admin, json!({ "state": "Deleted" })).await.assert_status(200);
    gate.follow(moving).await.assert_error(409, "ResourceMoveFailed");

    gate.east.on("GET /w", Answer::error(404, "Moved"));
    eventually("it is unlisted", async || gate.get(format!("{GROUP}/resources")).await.names().is_empty()).await;
}
