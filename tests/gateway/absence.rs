//! A 404 that is not proof makes the gateway forget nothing and delete nothing. What is really gone still leaves.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use futures_util::future::join_all;

use crate::support::*;

const STATUS: &str = "/subscriptions/11111111-aaaa-1111-1111-111111111111/providers/Contoso.Widgets/statuses/1";
const TAGS: &str = "/providers/Microsoft.Resources/tags/default";

/// What is said of a resource that is there, by something other than its provider's word about it.
fn doubtful_404s() -> [Answer; 4] {
    [
        Answer::status(404).header("content-type", "text/html").body("<h1>404 Not Found</h1>"),
        Answer::status(404),
        Answer::status(404).json(json!({ "message": "no Route matched with those values" })),
        Answer::error(404, "InvalidResourceType"),
    ]
}

fn quick_to_prove(config: &mut Config) -> &mut Config {
    config.set("limits.provider_timeout", "10s").set("limits.settle_window", "10ms")
}

fn own_404() -> Answer {
    Answer::error(404, "ResourceNotFound")
}

/// Answers every request but notices in the provider's place, until it is dropped.
struct Outage(Arc<AtomicBool>);

impl Outage {
    fn of(mock: &Mock, answer: Answer) -> Self {
        let is_on = Arc::new(AtomicBool::new(true));
        let shared = Arc::clone(&is_on);
        mock.script(move |seen| (shared.load(Relaxed) && seen.query != "api-version=2.0").then(|| answer.clone()));
        Self(is_on)
    }

    /// Lasts until the gateway has asked this often, which is for longer than a quick settle window.
    async fn outlast(self, mock: &Mock, pattern: &str, times: usize) {
        let before = mock.matching(pattern).len();
        eventually("the gateway asks again", async || mock.matching(pattern).len() >= before + times).await;
    }
}

impl Drop for Outage {
    fn drop(&mut self) {
        self.0.store(false, Relaxed);
    }
}

async fn listed(gate: &Gate, group: &str) -> Vec<String> {
    gate.get(format!("{group}/resources")).await.assert_status(200).names()
}

async fn in_doubt(gate: &Gate, reason: &str) -> f64 {
    gate.metric(&format!(r#"armgate_resources_in_doubt{{reason="{reason}"}}"#)).await
}

fn deletes(gate: &Gate) -> usize {
    gate.east.matching("DELETE").len() + gate.west.matching("DELETE").len()
}

fn in_state(state: &str) -> Value {
    json!({ "location": "eastus", "properties": { "provisioningState": state } })
}

/// `w` has a role, and a child in another region.
async fn family(edit: impl FnOnce(&mut Config) -> &mut Config) -> (Gate, String) {
    let gate = Gate::with(edit).await;
    gate.create(widget("w"), "eastus").await;
    gate.create(widget("w/parts/p"), "westus").await;
    let role = gate.grant(ALICE, READER_ROLE, &widget("w")).await.id();
    (gate, role)
}

async fn assert_intact(gate: &Gate, attached: &[&str]) {
    gate.drain().await;
    assert_eq!(listed(gate, GROUP).await, ["w", "w/p"]);
    for id in attached {
        gate.get(id).await.assert_status(200);
    }
    assert!(gate.west.matching("DELETE").is_empty());
}

/// Makes the gateway ask for a resource.
async fn patch_in_vain(gate: &Gate, id: &str) {
    gate.east.once("PATCH", Answer::error(500, "Broken"));
    gate.patch(id, json!({})).await.assert_status(500);
}

#[tokio::test]
async fn an_update_that_meets_404s_costs_no_child_lock_or_role() {
    let cases = doubtful_404s().into_iter().chain([own_404()]).map(async |page| {
        let (gate, role) = family(quick_to_prove).await;
        let lock = gate.lock(&widget("w/parts/p"), "CanNotDelete").await;
        gate.east.on("GET /statuses/1", Answer::ok(json!({ "status": "Succeeded" })));
        let outage = Outage::of(&gate.east, page);
        gate.east.once("PUT", Answer::ok(in_state("Updating")).header("azure-asyncoperation", STATUS));
        gate.put(widget("w"), located("eastus")).await.assert_status(200);
        outage.outlast(&gate.east, "GET /statuses/1", 2).await;
        assert_intact(&gate, &[&role, &lock]).await;
    });
    join_all(cases).await;
}

#[tokio::test]
async fn a_delete_that_meets_a_doubtful_404_has_deleted_nothing() {
    let cases = doubtful_404s().map(async |page| {
        let (gate, role) = family(quick_to_prove).await;
        let outage = Outage::of(&gate.east, page);
        gate.delete(widget("w")).await.assert_status(404);
        outage.outlast(&gate.east, "GET /w", 3).await;
        assert_intact(&gate, &[&role]).await;
    });
    join_all(cases).await;
}

#[tokio::test]
async fn a_groups_deletion_outlasts_404s_from_whoever_gives_them() {
    let cases = doubtful_404s().into_iter().chain([own_404()]).map(async |page| {
        let gate = Gate::start().await;
        gate.create(widget("w"), "eastus").await;
        let outage = Outage::of(&gate.east, page);
        let deleting = gate.delete(GROUP).await;
        outage.outlast(&gate.east, "GET /w", 2).await;
        gate.follow(deleting).await.assert_status(200);
        assert!(!gate.east.holds(&widget("w")));
    });
    join_all(cases).await;
}

#[tokio::test]
async fn a_groups_deletion_that_never_gets_past_the_ingress_fails_and_the_operator_sees_why() {
    let gate = Gate::start().await;
    gate.create(widget("w"), "eastus").await;
    let _outage = Outage::of(&gate.east, Answer::status(404).body("default backend - 404"));
    let deleting = gate.delete(GROUP).await;
    eventually("it is in doubt", async || in_doubt(&gate, "bare_404").await == 1.0).await;
    let shown = gate.admin.get("/admin/inspect/doubts").await.json();
    assert_eq!((&shown["items"][0]["id"], &shown["items"][0]["reason"]), (&json!(widget("w")), &json!("bare_404")));
    eventually("it has tried four times", async || deletes(&gate) == 4).await;
    gate.follow(deleting).await.assert_error(409, "ResourceGroupDeletionBlocked");
    assert_eq!(listed(&gate, GROUP).await, ["w"]);
    assert!(gate.open_jobs() == 1 && gate.admin.get("/admin/inspect/doubts").await.json()["count"] == 1);
}

#[tokio::test]
async fn a_creation_outlasts_reads_that_lag() {
    let cases = [Answer::status(201).json(in_state("Creating")), Answer::error(500, "Broken")].map(async |reply| {
        let gate = Gate::start().await;
        gate.east.insert(&widget("w"), in_state("Succeeded"));
        let outage = Outage::of(&gate.east, own_404());
        gate.east.once("PUT", reply);
        gate.put(widget("w"), located("eastus")).await;
        eventually("it is in doubt", async || in_doubt(&gate, "not_found").await == 1.0).await;
        gate.get(widget("w")).await.assert_status(404);
        outage.outlast(&gate.east, "GET /w", 3).await;
        gate.drain().await;
        assert_eq!((listed(&gate, GROUP).await, in_doubt(&gate, "not_found").await), (vec!["w".to_owned()], 0.0));
    });
    join_all(cases).await;
}

#[tokio::test]
async fn a_404_from_a_polling_link_is_no_failure_of_its_operation() {
    let cases = doubtful_404s().into_iter().chain([own_404()]).map(async |page| {
        let gate = Gate::with(quick_to_prove).await;
        gate.east.on("PUT", Answer::status(202).header("location", STATUS));
        gate.east.on("GET /statuses/1", page);
        let link = gate.put(widget("w"), located("eastus")).await.header("location").to_owned();
        gate.get(link).await;
        eventually("it is polled again", async || gate.east.matching("GET /statuses/1").len() > 3).await;
        gate.east.insert(&widget("w"), located("eastus"));
        gate.east.on("GET /statuses/1", Answer::status(200));
        eventually("it is listed", async || listed(&gate, GROUP).await == ["w"]).await;
    });
    join_all(cases).await;
}

#[tokio::test]
async fn a_move_whose_reply_is_lost_is_found_in_spite_of_404s() {
    let cases = doubtful_404s().into_iter().chain([own_404()]).map(async |page| {
        let gate = Gate::with(|config| config.set("limits.read_lag", "100ms")).await;
        gate.create(group("target"), "westus").await;
        gate.create(widget("w"), "eastus").await;
        let outage = Outage::of(&gate.east, page);
        gate.east.once("POST", Answer::normal().disconnect());
        let body = json!({ "targetResourceGroup": group("target"), "resources": [widget("w")] });
        gate.follow(gate.post(format!("{GROUP}/moveResources")).json(body).await).await.assert_status(409);
        assert_eq!(listed(&gate, GROUP).await, ["w"]);
        drop(outage);
        eventually("it has arrived", async || listed(&gate, &group("target")).await == ["w"]).await;
        eventually("it has left", async || listed(&gate, GROUP).await.is_empty()).await;
    });
    join_all(cases).await;
}

#[tokio::test]
async fn a_role_on_an_untracked_resource_outlasts_a_doubtful_404() {
    let cases = doubtful_404s().map(async |page| {
        let gate = Gate::with(quick_to_prove).await;
        gate.create(gadget("g"), "global").await;
        let role = gate.grant(ALICE, READER_ROLE, &gadget("g")).await.id();
        let outage = Outage::of(&gate.gadgets, page);
        gate.delete(gadget("g")).await.assert_status(404);
        gate.put(gadget("g"), json!({})).await.assert_error(409, "AnotherOperationInProgress");
        drop(outage);
        gate.drain().await;
        gate.get(role).await.assert_status(200);
    });
    join_all(cases).await;
}

#[tokio::test]
async fn the_tags_api_does_not_pass_a_doubtful_404_off_as_its_own() {
    let gate = Gate::start().await;
    gate.create(widget("w"), "eastus").await;
    let merge = || gate.patch(widget("w") + TAGS, json!({ "operation": "Merge", "properties": { "tags": {} } }));
    for page in doubtful_404s() {
        let _outage = Outage::of(&gate.east, page);
        merge().await.assert_error(502, "ProviderError");
    }
    let _outage = Outage::of(&gate.east, own_404());
    merge().await.assert_error(404, "ResourceNotFound");
}

#[tokio::test]
async fn sync_prunes_nothing_on_a_doubtful_404_or_on_one_that_is_not_repeated() {
    let gate = Gate::with(quick_to_prove).await;
    gate.create(widget("w"), "eastus").await;
    let prune = async || run(gate.setup.command("sync").arg("--prune")).await;
    // The list leaves it out, and goes on for ever when asked within its group.
    gate.east.on("GET /widgets", Answer::ok(json!({ "value": [] })));
    gate.east.on("GET /rg/providers/Contoso.Widgets/widgets", Answer::ok(json!({ "value": [], "nextLink": "?more" })));
    for page in doubtful_404s() {
        gate.east.on("GET /w", page);
        assert!(prune().await.stdout.contains("no clear 404"));
    }
    gate.east.on("GET /w", Answer::normal());
    gate.east.once("GET /w", own_404());
    prune().await;
    assert_eq!(listed(&gate, GROUP).await, ["w"]);
}

/// Of the versions that are left, only the oldest has the type. The others do not even say why they do not.
#[tokio::test]
async fn work_on_a_resource_of_a_retired_version_finds_a_version_that_has_its_type() {
    let mut gate = Gate::with(quick_to_prove).await;
    gate.create(group("target"), "westus").await;
    for name in ["w", "x", "x/parts/p", "y"] {
        gate.create(widget(name), "eastus").await;
    }
    gate.setup.config.set("providers.0.api_versions", json!(["2024-06-01", "2025-01-01", "2025-06-01-preview"]));
    gate.restart().await;
    gate.east.script(|seen| match (seen.query.trim_start_matches("api-version="), seen.method.as_str()) {
        ("2024-06-01" | "2.0", _) => None,
        ("2025-01-01", "DELETE" | "POST") => Some(Answer::status(204)),
        ("2025-01-01", _) => Some(own_404()),
        _ => Some(Answer::error(404, "InvalidResourceType")),
    });
    gate.put(widget("w") + TAGS, json!({ "properties": { "tags": { "a": "1" } } })).await.assert_status(200);
    patch_in_vain(&gate, &widget("w?api-version=2024-06-01")).await;
    gate.drain().await;
    let body = json!({ "targetResourceGroup": group("target"), "resources": [widget("w")] });
    gate.follow(gate.post(format!("{GROUP}/moveResources")).json(body).await).await.assert_status(204);
    gate.delete_group(GROUP).await.assert_status(200);
    assert_eq!(gate.east.resources().len(), 1);
    assert!(gate.east.holds(&widget("w").replace(GROUP, &group("target"))));
}

#[tokio::test]
async fn a_groups_deletion_gets_round_a_version_that_only_the_provider_has_retired() {
    let gate = Gate::start().await;
    gate.create(widget("w"), "eastus").await;
    gate.east.script(|seen| seen.query.ends_with(VERSION).then(|| Answer::error(400, "InvalidApiVersionParameter")));
    gate.delete_group(GROUP).await.assert_status(200);
    assert!(gate.east.resources().is_empty());
}

#[tokio::test]
async fn what_is_really_gone_leaves_with_its_roles_but_its_child_is_neither_deleted_nor_unlocked() {
    let (gate, role) = family(quick_to_prove).await;
    let child_role = gate.grant(BOB, READER_ROLE, &widget("w/parts/p")).await.id();
    let locks = [gate.lock(&widget("w"), "CanNotDelete").await, gate.lock(&widget("w/parts/p"), "CanNotDelete").await];
    gate.east.on("GET /w", own_404());
    patch_in_vain(&gate, &widget("w")).await;
    gate.drain().await;
    assert_eq!((listed(&gate, GROUP).await, deletes(&gate)), (vec!["w/p".to_owned()], 0));
    gate.get(role).await.assert_status(404);
    gate.get(child_role).await.assert_status(200);
    gate.delete(&locks[1]).await.assert_status(200);
    gate.delete(widget("w/parts/p")).await.assert_error(409, "ScopeLocked");

    gate.west.on("*", own_404());
    gate.patch(widget("w/parts/p"), json!({})).await.assert_status(404);
    gate.drain().await;
    assert!(listed(&gate, GROUP).await.is_empty());
    gate.get(&locks[0]).await.assert_error(404, "LockNotFound");
}

#[tokio::test]
async fn a_lock_that_stayed_for_a_child_goes_with_it_though_the_parent_is_made_again() {
    let (gate, _) = family(quick_to_prove).await;
    let old_lock = gate.lock(&widget("w"), "CanNotDelete").await;
    let outage = Outage::of(&gate.east, own_404());
    gate.patch(widget("w"), json!({})).await.assert_status(404);
    gate.drain().await;
    drop(outage);
    gate.put(widget("w"), located("eastus")).await.assert_status(200);
    gate.get(&old_lock).await.assert_status(200);
    let level = json!({ "properties": { "level": "CanNotDelete" } });
    let new_lock = gate.put(format!("{}{AUTHORIZATION}/locks/new", widget("w")), level).await.assert_status(201).id();

    gate.west.on("*", own_404());
    gate.patch(widget("w/parts/p"), json!({})).await.assert_status(404);
    gate.drain().await;
    gate.get(old_lock).await.assert_error(404, "LockNotFound");
    gate.get(new_lock).await.assert_status(200);
}

#[tokio::test]
async fn the_rows_of_a_provider_whose_404s_are_bare_end_by_its_list_or_by_a_delete() {
    let gate = Gate::with(quick_to_prove).await;
    gate.east.on("PUT", Answer::status(201).json(located("eastus")));
    gate.east.script(|seen| {
        seen.path.contains("/widgets/gone").then(|| Answer::status(404)).filter(|_| seen.method == "GET")
    });
    gate.create(widget("gone1"), "eastus").await;
    patch_in_vain(&gate, &widget("gone1")).await;
    eventually("its list has ended it", async || listed(&gate, GROUP).await.is_empty()).await;

    gate.east.on("GET /widgets", Answer::status(404));
    gate.create(widget("gone2"), "eastus").await;
    patch_in_vain(&gate, &widget("gone2")).await;
    eventually("it is in doubt", async || in_doubt(&gate, "bare_404").await == 1.0).await;
    gate.delete(widget("gone2")).await.assert_status(204);
    assert_eq!((listed(&gate, GROUP).await.len(), gate.open_jobs()), (0, 0));
}

#[tokio::test]
async fn what_turns_up_after_a_short_proof_is_listed_again() {
    let gate = Gate::with(|config| config.set("limits.settle_window", "4s").set("limits.read_lag", "10ms")).await;
    gate.create(widget("w"), "eastus").await;
    let outage = Outage::of(&gate.east, own_404());
    gate.delete(widget("w")).await.assert_status(404);
    eventually("it has left", async || listed(&gate, GROUP).await.is_empty()).await;
    drop(outage);
    gate.drain().await;
    assert_eq!(listed(&gate, GROUP).await, ["w"]);
}

#[tokio::test]
async fn nothing_is_added_to_what_may_have_been_deleted() {
    let (gate, role) = family(|config| config.set("limits.read_lag", "10ms")).await;
    gate.east.once("DELETE", Answer::status(200).disconnect());
    gate.delete(widget("w")).await.assert_status(502);
    gate.put(widget("w/parts/new"), located("eastus")).await.assert_error(409, "Conflict");
    gate.grant(BOB, READER_ROLE, &widget("w/parts/p")).await.assert_error(409, "Conflict");
    gate.put(widget("w"), located("eastus")).await.assert_error(409, "AnotherOperationInProgress");
    gate.get(role).await.assert_status(200);
}

#[tokio::test]
async fn a_deletion_that_a_late_put_may_have_hidden_takes_the_roles_and_no_child_that_is_left() {
    let (gate, role) = family(quick_to_settle).await;
    gate.create(widget("w/parts/near"), "eastus").await;
    gate.east.once("PUT", Answer::status(504));
    gate.put(widget("w"), located("eastus")).await.assert_status(504);
    gate.east.on("GET", Answer::status(503));
    gate.east.once("DELETE", Answer::normal().disconnect());
    gate.delete(widget("w")).await.assert_status(502);
    gate.east.insert(&widget("w"), located("eastus"));
    gate.east.clear_scripts();
    assert_intact(&gate, &[]).await;
    gate.get(role).await.assert_status(404);
}

#[tokio::test]
async fn what_is_made_anew_is_not_held_up_by_a_deletion_that_could_not_be_followed() {
    let gate = Gate::start().await;
    gate.create(widget("w"), "eastus").await;
    gate.east.once("DELETE", Answer::status(202));
    gate.delete(widget("w")).await.assert_status(202);
    gate.east.once("PUT", Answer::status(201).json(located("eastus")));
    gate.create(widget("w"), "eastus").await;
    gate.create(widget("w/parts/p"), "eastus").await;
}

#[tokio::test]
async fn a_resource_in_a_second_location_of_one_endpoint_is_no_stray() {
    let mut setup = Setup::new();
    setup.config.set("providers.0.endpoints.0.url", setup.mocks.east.url());
    setup.config.set("limits.settle_window", "3s").set("limits.read_lag", "10ms");
    let gate = setup.start().await;
    gate.east.once("PUT", Answer::status(503));
    gate.put(widget("w"), located("westus")).await.assert_status(503);
    gate.create(widget("w"), "eastus").await;
    gate.drain().await;
    assert_eq!(listed(&gate, GROUP).await, ["w"]);
}

#[tokio::test]
async fn a_resource_that_no_version_shows_is_in_doubt_and_gets_no_delete() {
    let (mut gate, _) = family(quick_to_prove).await;
    gate.setup.config.set("providers.0.api_versions", json!(["2025-01-01"]));
    gate.restart().await;
    gate.west.on("GET", Answer::error(404, "InvalidResourceType"));
    gate.delete(widget("w?api-version=2025-01-01")).await.assert_status(200);
    eventually("it is in doubt", async || in_doubt(&gate, "unknown_type").await == 1.0).await;
    assert!(gate.west.matching("DELETE").is_empty());
}

#[tokio::test]
async fn a_resource_that_is_in_neither_group_while_its_move_may_be_running_is_kept() {
    let gate = Gate::with(quick_to_settle).await;
    gate.create(group("target"), "westus").await;
    gate.create(widget("w"), "eastus").await;
    let outage = Outage::of(&gate.east, own_404());
    gate.east.once("POST", Answer::status(202).header("location", STATUS));
    let body = json!({ "targetResourceGroup": group("target"), "resources": [widget("w")] });
    gate.follow(gate.post(format!("{GROUP}/moveResources")).json(body).await).await.assert_status(409);
    outage.outlast(&gate.east, "GET /rg/providers/Contoso.Widgets/widgets/w", 14).await;
    assert_eq!(listed(&gate, GROUP).await, ["w"]);
}
