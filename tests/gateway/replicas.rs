//! Several gateways on one PostgreSQL.

use std::time::Duration;

use futures_util::future::join_all;

use crate::support::*;

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn replicas_that_start_together_migrate_once() {
    let (postgres, mut setup) = (Postgres::start(), Setup::new());
    setup.config.set("store.url", postgres.url());
    let replicas = join_all([(); 4].map(|()| setup.serve())).await;
    replicas[0].create(GROUP, "westus").await;
    for replica in &replicas {
        replica.get(GROUP).await.assert_status(200);
    }
    assert_eq!(psql(&postgres.url(), "SELECT array_agg(version ORDER BY version) FROM schema_version"), "{1,2,3,4,5}");
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_server_that_cannot_be_trusted_or_entered_is_refused_without_showing_the_password() {
    let (postgres, mut setup) = (Postgres::start(), Setup::new());
    setup.write("other-ca.pem", Pki::generate("Other CA").ca);
    for (url, cause) in [
        (postgres.url() + "?sslmode=verify-full&sslrootcert=other-ca.pem", "certificate"),
        (postgres.url() + "?sslmode=disable", "no encryption"),
        (postgres.url().replace("word@", "wordy@"), "password authentication failed"),
    ] {
        setup.config.set("store.url", url);
        let Finished { code, stderr, .. } = run(&mut setup.command("serve")).await;
        assert!(code == Some(1) && stderr.contains(cause), "{stderr}");
        assert!(!stderr.contains("%2Fword") && !stderr.contains(DATABASE_PASSWORD), "{stderr}");
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn what_one_replica_has_acknowledged_another_reads_at_once() {
    let cluster = Cluster::start().await;
    let (other, widgets) = (&cluster.other, format!("{GROUP}{WIDGETS}/widgets"));
    for round in 0..10 {
        let path = widget(&format!("w{round}"));
        other.get(&path).await.assert_status(404);
        assert!(other.get(&widgets).await.assert_status(200).names().is_empty());
        cluster.create(&path, ["westus", "eastus"][round % 2]).await;
        assert_eq!(other.get(&widgets).await.names(), [name_of(&path)]);
        other.get(&path).await.assert_status(200);

        other.get(&path).token(Token::of(ALICE)).await.assert_status(403);
        cluster.grant(ALICE, READER_ROLE, &path).await.assert_status(201);
        other.get(&path).token(Token::of(ALICE)).await.assert_status(200);
        cluster.delete(&path).await.assert_status(200);
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_write_is_never_judged_by_a_stale_cache() {
    let cluster = Cluster::start().await;
    let write = || cluster.other.put(gadget("g"), json!({})).token(Token::of(ALICE));
    for _ in 0..10 {
        let assignment = cluster.grant(ALICE, OWNER_ROLE, GROUP).await.assert_status(201).id();
        assert!(write().await.status < 300);
        let lock = cluster.lock(GROUP, "ReadOnly").await;
        write().await.assert_error(409, "ScopeLocked");
        cluster.delete(lock).await.assert_status(200);
        cluster.delete(assignment).await.assert_status(200);
        write().await.assert_status(403);
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn racing_creates_on_two_replicas_reach_one_provider() {
    let cluster = Cluster::start().await;
    let race = async |number| {
        let path = widget(&format!("w{number}"));
        let (west, east) =
            tokio::join!(cluster.put(&path, located("westus")), cluster.other.put(&path, located("eastus")));
        assert_eq!((west.status.min(east.status), west.status.max(east.status)), (201, 409));
    };
    join_all((0..20).map(race)).await;
    assert_eq!(cluster.west.matching("PUT").len() + cluster.east.matching("PUT").len(), 20);
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn changes_reach_the_cache_of_a_replica_even_one_that_was_paused_or_cut_off() {
    let mut cluster = Cluster::start().await;
    cluster.create(widget("w"), "eastus").await;
    for trouble in ["none", "paused", "cut off"] {
        let assignment = cluster.grant(ALICE, READER_ROLE, GROUP).await.assert_status(201).id();
        cluster.other.get(widget("w")).token(Token::of(ALICE)).await.assert_status(200);
        if trouble != "none" {
            cluster.other.process.signal("STOP");
        }
        if trouble == "cut off" {
            let sessions = "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE application_name = 'armgate'";
            psql(&cluster.postgres.url(), sessions);
        }
        eventually("the role is revoked", async || cluster.delete(&assignment).await.status < 300).await;
        // The second that is promised. The very first request after it must be refused.
        tokio::time::sleep(Duration::from_secs(1)).await;
        let read = cluster.other.get(widget("w")).token(Token::of(ALICE)).spawn();
        cluster.other.process.signal("CONT");
        assert_eq!(read.await.unwrap().unwrap().status, 403, "{trouble}");
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn cached_reads_touch_no_table() {
    let cluster = Cluster::start().await;
    cluster.create(widget("w"), "eastus").await;
    cluster.other.get(GROUP).await.assert_status(200);
    cluster.other.get(format!("{GROUP}/resources")).await.assert_status(200);
    cluster.other.get(widget("w")).await.assert_status(200);
    cluster.other.get(SUBSCRIPTION).await.assert_status(200);
    for table in ["subscriptions", "subscription_tags", "resource_groups", "resources", "attachments"] {
        psql(&cluster.postgres.url(), &format!("ALTER TABLE {table} RENAME TO hidden_{table}"));
    }
    cluster.other.get(widget("w")).await.assert_status(200);
    cluster.other.get(GROUP).await.assert_status(200);
    cluster.other.get(SUBSCRIPTION).await.assert_status(200);
    cluster.other.get(widget("uncached")).await.assert_status(503);
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn continuation_tokens_and_polling_links_work_on_any_replica() {
    let cluster = Cluster::with(|config| config.assign(ALICE, "Contributor", &widget("a"))).await;
    cluster.create(widget("a"), "eastus").await;
    cluster.create(widget("b"), "westus").await;
    let page = cluster.get(format!("{GROUP}/resources?api-version={VERSION}&$top=1")).await;
    assert_eq!(cluster.other.get(Server::local(&page.next_link().unwrap())).await.names(), ["b"]);

    let link = format!("{SUBSCRIPTION}{WIDGETS}/results/1?api-version={VERSION}");
    cluster.east.on("DELETE", Answer::status(202).header("location", &link).header("retry-after", "600"));
    cluster.east.on("GET /results/1", Answer::status(204));
    cluster.other.get(&link).token(Token::of(ALICE)).await.assert_status(403);
    cluster.delete(widget("a")).token(Token::of(ALICE)).await.assert_status(202);
    cluster.other.get(&link).token(Token::of(ALICE)).await.assert_status(204);
    assert_eq!(cluster.get(format!("{GROUP}/resources")).await.names(), ["b"]);
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn edits_of_tags_on_two_replicas_lose_none() {
    let cluster = Cluster::start().await;
    cluster.create(widget("w"), "eastus").await;
    let path = widget("w") + "/providers/Microsoft.Resources/tags/default";
    let merge = async |number: usize| {
        let body = json!({ "operation": "Merge", "properties": { "tags": { number.to_string(): "x" } } });
        [&cluster.server, &cluster.other][number % 2].patch(&path, body).await.assert_status(200);
    };
    join_all((0..8).map(merge)).await;
    assert_eq!(cluster.get(widget("w")).await.json()["tags"].as_object().unwrap().len(), 8);
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn another_replica_resumes_the_work_of_a_dead_one() {
    let mut cluster = Cluster::with(quick_to_settle).await;
    cluster.create(widget("w"), "eastus").await;
    cluster.east.once("DELETE", Answer::normal().hang());
    cluster.other.process.kill();
    let accepted = cluster.delete(GROUP).await.assert_status(202);
    cluster.east.received("DELETE").await;
    cluster.gate.restart().await;
    let link = Server::local(accepted.header("location"));
    eventually("the group is deleted", async || cluster.get(link).await.status == 200).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_paused_replica_that_wakes_undoes_nothing_and_leaves_no_orphan() {
    let mut cluster = Cluster::with(quick_to_settle).await;
    let hold = Hold::default();
    cluster.create(widget("old"), "eastus").await;
    cluster.east.once("DELETE", Answer::normal().after(Duration::from_millis(700)));
    cluster.west.once("PUT", Answer::normal().held(&hold));
    let calls =
        [cluster.other.delete(widget("old")).spawn(), cluster.other.put(widget("late"), located("westus")).spawn()];
    tokio::join!(cluster.east.received("DELETE"), cluster.west.received("PUT"));
    cluster.other.process.signal("STOP");

    eventually("both are settled", async || cluster.open_jobs() == 0).await;
    cluster.create(widget("old"), "westus").await;
    hold.release();
    eventually("the late write is carried out", async || cluster.west.holds(&widget("late"))).await;
    cluster.other.process.signal("CONT");
    join_all(calls).await;
    let listed = async || cluster.get(format!("{GROUP}/resources")).await.names();
    eventually("the index has both", async || listed().await == ["late", "old"]).await;
    assert_eq!(cluster.other.get(widget("old")).await.assert_status(200).json()["location"], "westus");
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn without_the_database_writes_get_503_and_cached_reads_go_on_for_a_time() {
    let cluster = Cluster::with(|config| config.set("store.max_stale", "6s")).await;
    cluster.create(widget("w"), "eastus").await;
    cluster.get(widget("w")).await.assert_status(200);
    cluster.postgres.crash();
    let forwarded = cluster.forwarded();
    for write in [cluster.delete(widget("w")), cluster.put(gadget("g"), json!({}))] {
        assert!(write.await.assert_error(503, "ServiceUnavailable").has("retry-after"));
    }
    assert_eq!(cluster.forwarded(), forwarded);
    tokio::time::sleep(Duration::from_millis(1200)).await;
    cluster.get(widget("w")).await.assert_status(200);
    cluster.admin.get("/readyz").await.assert_status(200);
    assert_eq!(cluster.metric("armgate_store_up").await, 0.0);

    eventually("the cache is too old", async || cluster.get(widget("w")).await.status == 503).await;
    cluster.admin.get("/readyz").await.assert_status(503);
    cluster.postgres.resume();
    cluster.recover().await;
    cluster.get(widget("w")).await.assert_status(200);
    cluster.admin.get("/readyz").await.assert_status(200);
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_host_that_accepts_and_hangs_leaves_time_for_the_next() {
    let (postgres, silent) = (Postgres::start(), std::net::TcpListener::bind("127.0.0.1:0").unwrap());
    let url = postgres.url().replace("@localhost", &format!("@{},localhost", silent.local_addr().unwrap()));
    let gate = Gate::with(|config| config.set("store.url", url).set("store.timeout", "6s")).await;
    gate.create(widget("w"), "eastus").await;
    silent.set_nonblocking(true).unwrap();
    assert_eq!(silent.incoming().map_while(Result::ok).count(), 1, "later connections go to the host that answered");
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn without_the_database_a_reload_revokes_at_once_and_its_subscriptions_follow() {
    let mut cluster = Cluster::with(|config| config.assign(ALICE, "Owner", "/")).await;
    cluster.get(GROUP).token(Token::of(ALICE)).await.assert_status(200);
    cluster.postgres.crash();
    cluster.gate.setup.config.set("role_assignments.1.principal", BOB).set("subscriptions.1.state", "Warned");
    cluster.setup.save_config();
    assert!(cluster.admin.post("/admin/reload").await.assert_error(503, "ServiceUnavailable").has("retry-after"));
    cluster.get(GROUP).token(Token::of(ALICE)).await.assert_status(403);
    assert_eq!(cluster.metric("armgate_reloads_pending").await, 1.0);

    cluster.postgres.resume();
    eventually("it is stored", async || cluster.metric("armgate_reloads_pending").await == 0.0).await;
    assert_eq!(cluster.get(SECOND_SUBSCRIPTION).await.json()["state"], "Warned");
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn subscriptions_are_stored_in_batches() {
    let (postgres, mut setup) = (Postgres::start(), Setup::new());
    setup.config.set("store.url", postgres.url()).set("subscriptions", json!([]));
    for _ in 0..1000 {
        setup.config.push("subscriptions", json!({ "id": new_guid(), "tenant": TENANT }));
    }
    let server = setup.serve().await;
    assert_eq!(setup.sql("SELECT COUNT(*) FROM subscriptions"), 1000);
    assert!(setup.sql("SELECT COUNT(*) FROM subscriptions GROUP BY xmin::text ORDER BY 1 DESC") <= 200);
    server.admin.post("/admin/reload").await.assert_status(200);
}
