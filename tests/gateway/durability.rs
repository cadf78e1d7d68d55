//! No orphans: the index ends up equal to what providers hold, whatever interrupts a write.

use futures_util::future::join_all;
use tokio::io::AsyncWriteExt;

use crate::support::*;

#[tokio::test]
async fn all_that_was_acknowledged_survives_kill_9() {
    let mut gate = Gate::start().await;
    gate.create(group("gone"), "westus").await;
    gate.create(widget("gone"), "westus").await;
    gate.create(widget("kept"), "eastus").await;
    gate.patch(GROUP, json!({ "tags": { "a": "1" } })).await.assert_status(200);
    gate.delete_group(group("gone")).await.assert_status(200);
    gate.delete(widget("gone")).await.assert_status(200);
    gate.restart().await;
    assert_eq!(gate.get(GROUP).await.assert_status(200).json()["tags"], json!({ "a": "1" }));
    gate.get(group("gone")).await.assert_error(404, "ResourceGroupNotFound");
    gate.get(widget("gone")).await.assert_error(404, "ResourceNotFound");
    gate.get(widget("kept")).await.assert_status(200);
    assert_pinned(&gate, "kept").await;
}

#[tokio::test]
async fn a_create_that_was_in_flight_at_kill_9_is_found_again() {
    let mut gate = Gate::with(quick_to_settle).await;
    gate.east.once("PUT", Answer::normal().hang());
    let call = gate.put(widget("w"), located("eastus")).spawn();
    gate.east.received("PUT").await;
    gate.restart().await;
    assert!(!call.await.unwrap().is_ok_and(|reply| reply.status < 500));
    gate.east.received("GET /w").await;
    gate.get(widget("w")).await.assert_status(200);
    assert_pinned(&gate, "w").await;
}

#[tokio::test]
async fn a_create_that_kill_9_kept_from_happening_frees_its_name() {
    let mut gate = Gate::with(quick_to_settle).await;
    gate.east.once("PUT", Answer::status(201).hang());
    let _call = gate.put(widget("w"), located("eastus")).spawn();
    gate.east.received("PUT").await;
    gate.restart().await;
    assert_freed(&gate, "w").await;
}

#[tokio::test]
async fn a_delete_that_was_in_flight_at_kill_9_is_finished() {
    let mut gate = Gate::with(quick_to_settle).await;
    gate.create(widget("w"), "eastus").await;
    gate.east.once("DELETE", Answer::normal().hang());
    let _call = gate.delete(widget("w")).spawn();
    gate.east.received("DELETE").await;
    gate.restart().await;
    assert_freed(&gate, "w").await;
}

#[tokio::test]
async fn a_create_whose_reply_was_lost_is_settled_by_asking_the_provider() {
    let gate = Gate::with(|config| quick_to_settle(config).set("limits.max_response", "2KiB")).await;
    let faults = [
        ("PUT /silent", "GET /silent", Answer::normal().hang(), 504),
        ("PUT /cut", "GET /cut", Answer::normal().cut_body(), 502),
        ("PUT /dropped", "GET /dropped", Answer::normal().disconnect(), 502),
        ("PUT /huge", "GET /huge", Answer::status(201).body(vec![b' '; 4096]), 500),
    ];
    gate.east.insert(&widget("huge"), located("eastus"));
    let cases = faults.map(async |(write, check, fault, status)| {
        let name = name_of(write);
        gate.east.once(write, fault);
        gate.put(widget(name), located("eastus")).await.assert_status(status);
        gate.east.received(check).await;
        gate.get(widget(name)).await.assert_status(200);
        assert_pinned(&gate, name).await;
    });
    join_all(cases).await;
}

#[tokio::test]
async fn a_create_that_timed_out_and_never_happened_frees_its_name() {
    let gate = Gate::with(quick_to_settle).await;
    gate.east.once("PUT", Answer::status(201).hang());
    gate.put(widget("w"), located("eastus")).await.assert_status(504);
    assert_freed(&gate, "w").await;
}

#[tokio::test]
async fn a_write_in_doubt_keeps_its_region_so_that_a_late_one_is_no_orphan() {
    let gate = Gate::with(|config| quick_to_settle(config).set("limits.settle_window", "5m")).await;
    let hold = Hold::default();
    gate.east.once("PUT", Answer::normal().held(&hold));
    gate.put(widget("w"), located("eastus")).await.assert_status(504);
    assert_eq!(gate.get(widget("w")).await.error_code(), "NotAtProvider");
    assert_pinned(&gate, "w").await;
    hold.release();
    eventually("the provider has it", async || gate.east.holds(&widget("w"))).await;
    gate.get(widget("w")).await.assert_status(200);
}

#[tokio::test]
async fn a_failing_provider_is_asked_until_it_gives_a_clear_answer() {
    let gate = Gate::with(quick_to_settle).await;
    gate.east.once("PUT", Answer::status(201).disconnect());
    gate.east.on("GET", Answer::error(503, "Busy"));
    gate.put(widget("w"), located("eastus")).await.assert_status(502);
    eventually("the provider is asked again", async || gate.east.matching("GET").len() >= 2).await;
    assert_pinned(&gate, "w").await;
    gate.east.clear_scripts();
    assert_freed(&gate, "w").await;
}

#[tokio::test]
async fn a_late_answer_to_the_settling_job_cannot_undo_a_newer_write() {
    let gate = Gate::with(quick_to_settle).await;
    let hold = Hold::default();
    gate.east.once("PUT", Answer::status(201).hang());
    gate.east.once("GET", Answer::error(404, "NotAtProvider").held(&hold));
    gate.put(widget("w"), located("eastus")).await.assert_status(504);
    gate.east.received("GET").await;
    gate.create(widget("w"), "eastus").await;
    hold.release();
    for _ in 0..20 {
        gate.get(widget("w")).await.assert_status(200);
    }
}

#[tokio::test]
async fn a_refused_write_changes_nothing() {
    let gate = Gate::start().await;
    gate.west.once("PUT", Answer::error(400, "BadWidget"));
    gate.put(widget("w"), located("westus")).await.assert_status(400);
    gate.get(widget("w")).await.assert_error(404, "ResourceNotFound");

    gate.create(widget("w"), "eastus").await;
    for method in ["PUT", "PATCH", "DELETE"] {
        gate.east.once(method, Answer::error(409, "Busy"));
        gate.call(method, widget("w")).json(located("eastus")).await.assert_status(409);
        gate.get(widget("w")).await.assert_status(200);
    }
}

#[tokio::test]
async fn a_create_that_never_reached_the_provider_frees_its_name_at_once() {
    let gate = Gate::start().await;
    gate.east.stop().await;
    gate.put(widget("w"), located("eastus")).await.assert_error(502, "BadGateway");
    gate.create(widget("w"), "westus").await;
}

#[tokio::test]
async fn a_caller_who_hangs_up_cancels_nothing() {
    let gate = Gate::start().await;
    gate.create(widget("w"), "eastus").await;
    let hold = Hold::default();
    gate.east.once("DELETE", Answer::normal().held(&hold));
    let mut stream = gate.stream().await.unwrap();
    let request = gate.raw_head("DELETE", &format!("{}?api-version={VERSION}", widget("w"))) + "\r\n";
    stream.write_all(request.as_bytes()).await.unwrap();
    gate.east.received("DELETE").await;
    drop(stream);
    gate.get(GROUP).await.assert_status(200);
    hold.release();
    // A cancelled write would stay in doubt for longer than this waits.
    assert_freed(&gate, "w").await;
}

#[tokio::test]
async fn racing_creates_of_one_name_reach_one_region() {
    let gate = Gate::start().await;
    for n in 0..10 {
        let path = widget(&format!("w{n}"));
        let (west, east) = tokio::join!(gate.put(&path, located("westus")), gate.put(&path, located("eastus")));
        assert_eq!((west.status.min(east.status), west.status.max(east.status)), (201, 409));
        assert_eq!((gate.west.holds(&path), gate.east.holds(&path)), (west.status == 201, east.status == 201));
    }
}

/// The name belongs to East US, and cannot be created elsewhere.
async fn assert_pinned(gate: &Gate, name: &str) {
    gate.put(widget(name), located("westus")).await.assert_error(409, "InvalidResourceLocation");
}

/// The index lets go of the name, which can then be created elsewhere.
async fn assert_freed(gate: &Gate, name: &str) {
    let is_gone = |reply: Reply| reply.status == 404 && reply.error_code() == "ResourceNotFound";
    eventually("the gateway forgets the resource", async || is_gone(gate.get(widget(name)).await)).await;
    gate.create(widget(name), "westus").await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_slow_commit_does_not_shorten_the_wait_for_a_late_write() {
    let (postgres, hold) = (Postgres::start(), Hold::default());
    let limits = json!({ "provider_timeout": "500ms", "settle_window": "3s" });
    let gate = Gate::with(|config| config.set("store.url", postgres.url()).set("limits", limits)).await;
    gate.create(widget("first"), "westus").await;
    psql(
        &postgres.url(),
        "CREATE FUNCTION dawdle() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN PERFORM pg_sleep(3.5); RETURN NEW; END';
         CREATE TRIGGER slow BEFORE INSERT ON jobs FOR EACH ROW WHEN (NEW.kind = 'settle') EXECUTE FUNCTION dawdle()",
    );
    gate.west.on("PUT /late", Answer::normal().held(&hold));
    gate.put(widget("late"), located("westus")).await.assert_status(504);
    gate.west.received("GET /late").await;
    hold.release();
    eventually("all is settled", async || gate.west.holds(&widget("late")) && gate.open_jobs() == 0).await;
    gate.get(widget("late")).await.assert_status(200);
}
