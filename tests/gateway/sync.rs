//! `armgate sync`: adopting what providers already hold, and reporting drift.

use crate::support::*;

const AGREES: &str = "Done; the index agrees with the providers.\n";
const LIST: &str = "GET /Contoso.Widgets/widgets";

#[tokio::test]
async fn a_new_store_adopts_resources_with_their_groups_children_and_registration() {
    let mut setup = Setup::new();
    setup.config.set("subscriptions.0.registered", json!([]));
    setup.mocks.east.insert(&widget("Old"), located("East US"));
    setup.mocks.east.insert(&widget("Old/parts/p"), located("eastus"));
    let report = sync(&setup, &[]).await;
    assert_eq!(report.code, Some(0), "{report:?}");
    assert_eq!(found(&report, "adopted"), [widget("Old"), widget("Old/parts/p")]);
    assert_eq!(found(&report, "created"), [GROUP]);
    assert_eq!(found(&report, "registered"), ["Contoso.Widgets"]);
    assert!(report.stderr.contains("Contoso.Widgets/widgets in eastus"), "{report:?}");
    assert!(setup.mocks.east.requests().iter().all(|seen| seen.method == "GET" && seen.query.ends_with(VERSION)));
    assert_eq!(sync(&setup, &["--prune"]).await.stdout, AGREES);

    let gate = setup.start_empty().await;
    assert_eq!(gate.get(GROUP).await.json()["location"], "eastus");
    gate.get(widget("old/parts/p")).await.assert_status(200);
    gate.put(widget("old"), located("eastus")).await.assert_status(200);
    gate.put(widget("old"), located("westus")).await.assert_error(409, "InvalidResourceLocation");
}

#[tokio::test]
async fn a_running_gateway_serves_what_is_adopted_from_every_page() {
    let gate = Gate::start().await;
    gate.get(widget("w2")).await.assert_status(404);
    let held: Vec<_> = (0..3).map(|n| json!({ "id": widget(&format!("w{n}")), "location": "westus" })).collect();
    gate.west.insert(&widget("w2"), located("westus"));
    gate.west.script(move |seen| {
        let page: usize = seen.query.split_once("page=").map_or(0, |(_, page)| page.parse().unwrap());
        let link = (page < 2).then(|| format!("?page={}", page + 1));
        let is_list = seen.path == format!("{SUBSCRIPTION}{WIDGETS}/widgets");
        is_list.then(|| Answer::ok(json!({ "value": [held[page]], "nextLink": link })))
    });
    gate.west.once(LIST, Answer::error(429, "Later").header("retry-after", "1"));
    assert_eq!(found(&sync(&gate.setup, &[]).await, "adopted").len(), 3);
    gate.get(widget("w2")).await.assert_status(200);
}

#[tokio::test]
async fn a_dry_run_reports_the_same_and_changes_nothing() {
    let mut setup = Setup::new();
    let scratch = tempfile::TempDir::new().unwrap();
    setup.environment.push(("TMPDIR", scratch.path().to_str().unwrap().to_owned()));
    setup.mocks.west.insert(&widget("w"), located("westus"));
    setup.mocks.west.insert(&widget("w/parts/p"), located("westus"));
    assert_eq!(found(&sync(&setup, &["--dry-run"]).await, "would adopt").len(), 2);
    assert!(!setup.folder().join("state").exists());

    let mut gate = setup.start().await;
    create_lost(&gate, "lost").await;
    gate.server.process.kill();
    let stored = || match gate.setup.store_url() {
        url if url.starts_with("postgres") => {
            ["resources", "resource_groups"].map(|table| psql(&url, &format!("TABLE {table}")).into_bytes())
        }
        _ => {
            ["db", "db-wal"].map(|end| std::fs::read(gate.setup.folder().join(format!("state/armgate.{end}"))).unwrap())
        }
    };
    let before = stored();
    let rehearsal = sync(&gate.setup, &["--dry-run", "--prune"]).await;
    assert!(stored() == before);
    assert_eq!(scratch.path().read_dir().unwrap().count(), 0);
    let real = sync(&gate.setup, &["--prune"]).await;
    assert_eq!(found(&real, "pruned"), [widget("lost")]);
    assert_eq!(found(&rehearsal, "would prune"), found(&real, "pruned"));
    assert_eq!(found(&rehearsal, "would adopt"), found(&real, "adopted"));
}

#[tokio::test]
async fn changed_tags_are_refreshed_once() {
    let gate = Gate::start().await;
    gate.put(widget("w"), json!({ "location": "westus", "tags": { "a": "1" } })).await.assert_status(201);
    assert_eq!(sync(&gate.setup, &[]).await.stdout, AGREES);
    gate.west.insert(&widget("w"), json!({ "location": "westus", "tags": { "a": "2" } }));
    assert_eq!(found(&sync(&gate.setup, &[]).await, "refreshed"), [widget("w")]);
    assert_eq!(sync(&gate.setup, &[]).await.stdout, AGREES);
}

#[tokio::test]
async fn odd_tags_are_adopted_and_an_endpoint_with_nothing_may_answer_an_empty_object() {
    let setup = Setup::new();
    let odd =
        json!({ "env": "a", "ENV": "b", "size": 7, "on": true, "hidden-link:/a": "\0", "deep": {}, "none": null });
    for (name, tags) in [("a", odd), ("b", json!([])), ("c", json!(null)), ("d", json!("text"))] {
        setup.mocks.west.insert(&widget(name), json!({ "location": "westus", "tags": tags }));
    }
    setup.mocks.east.on("GET", Answer::ok(json!({})));
    let report = sync(&setup, &[]).await;
    assert_eq!((report.code, found(&report, "adopted").len()), (Some(0), 4), "{report:?}");
    assert_eq!(sync(&setup, &[]).await.stdout, AGREES);

    let listed = setup.start_empty().await.get(format!("{GROUP}/resources")).await.json();
    let tags: Value = listed["value"].as_array().unwrap().iter().map(|item| item["tags"].clone()).collect();
    assert_eq!(
        tags,
        json!([{ "env": "a", "ENV": "b", "size": "7", "on": "true", "hidden-link:/a": "\0" }, {}, {}, {}])
    );
}

#[tokio::test]
async fn what_a_get_confirms_missing_is_reported_and_removed_only_on_request() {
    let gate = Gate::start().await;
    create_lost(&gate, "lost").await;
    create_lost(&gate, "lost/parts/p").await;
    gate.create(widget("unlisted"), "westus").await;
    gate.west.on(LIST, Answer::ok(json!({ "value": [] })));
    let lost = [widget("lost/parts/p"), widget("lost")];
    let report = sync(&gate.setup, &[]).await;
    assert_eq!((report.code, found(&report, "missing")), (Some(0), lost.to_vec()));
    gate.get(widget("lost")).await.assert_status(404);
    assert_eq!(gate.west.last().path, widget("lost"));

    assert_eq!(found(&sync(&gate.setup, &["--prune"]).await, "pruned"), lost);
    eventually("the gateway forgets it", async || gate.get(widget("lost")).await.error_code() == "ResourceNotFound")
        .await;
    gate.get(widget("unlisted")).await.assert_status(200);
}

#[tokio::test]
async fn a_failing_endpoint_stops_no_other_prunes_nothing_and_fails_the_run() {
    let gate = Gate::start().await;
    create_lost(&gate, "lost").await;
    gate.east.insert(&widget("e"), located("eastus"));
    gate.west.on(LIST, Answer::error(500, "Broken\u{1b}[2J\u{9b}"));
    let report = sync(&gate.setup, &["--prune"]).await;
    assert_eq!((report.code, found(&report, "adopted")), (Some(1), vec![widget("e")]));
    assert!(report.stdout.contains("Broken") && !report.stdout.contains(['\u{1b}', '\u{9b}']), "{report:?}");

    gate.west.on(LIST, Answer::ok(json!({ "value": [], "nextLink": "?again=1" })));
    assert_eq!(sync(&gate.setup, &["--prune"]).await.code, Some(1));
    gate.west.on(LIST, Answer::status(404));
    let report = sync(&gate.setup, &["--prune"]).await;
    assert_eq!((report.code, found(&report, "missing")), (Some(0), vec![widget("lost")]));
}

#[tokio::test]
async fn conflicts_unknown_locations_and_bad_ids_are_reported_and_not_adopted() {
    let setup = Setup::new();
    let Mocks { west, east, global, .. } = &setup.mocks;
    for (mock, name, location) in [
        (west, "twice", "westus"),
        (east, "twice", "eastus"),
        (west, "shared", "eastus"),
        (east, "shared", "eastus"),
        (west, "astray", "eastus"),
        (west, "far", "mars"),
    ] {
        mock.insert(&widget(name), located(location));
    }
    let foreign = format!("{SECOND_SUBSCRIPTION}/resourceGroups/rg{WIDGETS}/widgets/w");
    let ids = [widget("a\n\u{1b}[2J"), widget("a:b"), foreign, format!("{}{WIDGETS}/widgets/w", group("a+b"))];
    let bad: Vec<_> = ids.iter().map(|id| json!({ "id": id, "location": "global" })).chain([json!({})]).collect();
    let list = format!("{SUBSCRIPTION}{WIDGETS}/widgets");
    global.script(move |seen| (seen.path == list).then(|| Answer::ok(json!({ "value": bad }))));

    let report = sync(&setup, &[]).await;
    assert_eq!(found(&report, "adopted"), [widget("twice"), widget("shared")]);
    assert_eq!(found(&report, "conflict"), [widget("twice"), widget("astray")]);
    assert_eq!(found(&report, "unknown location"), [widget("far")]);
    assert_eq!(found(&report, "bad id").len(), 5, "{report:?}");
    assert!(!report.stdout.contains('\u{1b}'));
}

#[tokio::test]
async fn a_resource_that_is_deleted_while_its_page_is_on_the_way_is_not_brought_back() {
    let gate = Gate::start().await;
    gate.create(widget("w"), "westus").await;
    let hold = Hold::default();
    gate.west.once(LIST, Answer::ok(json!({ "value": gate.west.resources() })).held(&hold));
    let (report, ()) = tokio::join!(sync(&gate.setup, &[]), async {
        gate.west.received(LIST).await;
        gate.delete(widget("w")).await.assert_status(200);
        hold.release();
    });
    assert_eq!(found(&report, "skipped"), [widget("w")]);
    gate.get(widget("w")).await.assert_error(404, "ResourceNotFound");
}

#[tokio::test]
async fn a_row_that_is_being_written_or_was_written_since_the_look_is_not_pruned() {
    let gate = Gate::start().await;
    create_lost(&gate, "rewritten").await;
    create_lost(&gate, "open").await;
    let (write, look) = (Hold::default(), Hold::default());
    gate.west.once("PATCH", Answer::normal().held(&write));
    let _open = gate.patch(widget("open"), json!({})).spawn();
    gate.west.received("PATCH").await;
    gate.west.once("GET /rewritten", Answer::error(404, "ResourceNotFound").held(&look));
    let (report, ()) = tokio::join!(sync(&gate.setup, &["--prune"]), async {
        gate.west.received("GET /rewritten").await;
        gate.create(widget("rewritten"), "westus").await;
        look.release();
    });
    assert_eq!(found(&report, "skipped"), [widget("open"), widget("rewritten")]);
    gate.get(widget("rewritten")).await.assert_status(200);
}

#[tokio::test]
async fn nothing_is_adopted_into_a_group_that_is_being_deleted() {
    let gate = Gate::start().await;
    gate.create(widget("w"), "westus").await;
    gate.west.on("DELETE", Answer::normal().held(&Hold::default()));
    gate.delete(GROUP).await.assert_status(202);
    gate.east.insert(&widget("late"), located("eastus"));
    assert_eq!(found(&sync(&gate.setup, &[]).await, "skipped"), [widget("late")]);
    gate.get(widget("late")).await.assert_error(404, "ResourceNotFound");
}

#[tokio::test]
async fn what_no_endpoint_serves_is_reported_and_removed_only_by_forget() {
    let mut gate = Gate::start().await;
    gate.create(widget("w"), "eastus").await;
    gate.setup.config.set("providers.0.endpoints", json!([{ "location": "westus", "url": gate.west.url() }]));
    gate.west
        .insert(&widget("leaving"), json!({ "location": "westus", "properties": { "provisioningState": "Deleting" } }));
    let report = sync(&gate.setup, &["--prune"]).await;
    assert_eq!(found(&report, "unknown location"), [widget("w")]);
    assert_eq!(found(&report, "skipped"), [widget("leaving")]);
    assert_eq!(found(&sync(&gate.setup, &["--forget"]).await, "pruned"), [widget("w")]);
    eventually("the gateway agrees", async || gate.get(widget("w")).await.status == 404).await;
}

#[tokio::test]
async fn a_tool_that_waits_for_its_store_stops_at_a_signal_and_leaves_no_copy() {
    let (mut setup, scratch) = (Setup::new(), tempfile::TempDir::new().unwrap());
    let silent = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("postgres://u@{}/db", silent.local_addr().unwrap());
    setup.config.set("store.url", url.as_str()).set("store.timeout", "10m");
    setup.save_config();
    for arguments in [
        &["sync", "--config", "armgate.toml"][..],
        &["sync", "--config", "armgate.toml", "--dry-run"],
        &["store", "copy", "--from", &url, "--to", "sqlite:copy.db"],
    ] {
        let mut process = Process::spawn(armgate(setup.folder(), arguments).env("TMPDIR", scratch.path()));
        let _held = silent.accept().await.unwrap();
        process.signal("TERM");
        let outcome = process.finish().await;
        assert!(outcome.code == Some(1) && outcome.stderr.contains("interrupted"), "{outcome:?}");
        assert_eq!(scratch.path().read_dir().unwrap().count(), 0);
    }
}

async fn sync(setup: &Setup, flags: &[&str]) -> Finished {
    run(setup.command("sync").args(flags)).await
}

/// The subjects of the report's lines of one kind.
fn found(report: &Finished, finding: &str) -> Vec<String> {
    let subject = |line: &str| Some(line.strip_prefix(finding)?.split_whitespace().next()?.to_owned());
    report.stdout.lines().filter_map(subject).collect()
}

/// Indexes a resource that its provider does not keep.
async fn create_lost(gate: &Gate, name: &str) {
    gate.west.once("PUT", Answer::status(201).json(located("westus")));
    gate.create(widget(name), "westus").await;
}
