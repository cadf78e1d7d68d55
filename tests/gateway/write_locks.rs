//! On PostgreSQL, a write waits only for the writes that touch what it touches.

use std::io::Write;
use std::process::{Child, Command, Stdio};

use crate::support::*;

const STALLED: &str = "SELECT count(*) FROM pg_locks WHERE NOT granted";

/// Holds a row until it is killed, so that a write of it stalls with its locks taken.
async fn hold_row(cluster: &Cluster, table: &str, id: &str) -> Child {
    let url = cluster.postgres.url();
    let mut session =
        Command::new(program("psql")).arg(&url).stdin(Stdio::piped()).stdout(Stdio::null()).spawn().unwrap();
    let hold = format!("BEGIN; SELECT FROM {table} WHERE key = '{}' FOR UPDATE;", id.to_lowercase());
    writeln!(session.stdin.as_mut().unwrap(), "{hold}").unwrap();
    let holding = "SELECT count(*) FROM pg_stat_activity WHERE state = 'idle in transaction' AND query ~ 'SELECT FROM'";
    eventually("the row is held", async || psql(&url, holding) == "1").await;
    session
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_stalled_write_holds_up_only_what_it_touches() {
    let cluster = Cluster::with(|config| quick_to_settle(config).set("store.timeout", "60s")).await;
    let stalled_writes = || psql(&cluster.postgres.url(), STALLED);
    cluster.create(widget("held"), "eastus").await;
    let mut session = hold_row(&cluster, "resources", &widget("held")).await;
    let update = cluster.put(widget("held"), located("eastus")).spawn();
    eventually("the update stalls", async || stalled_writes() == "1").await;

    for (name, replica) in [("a", &cluster.server), ("b", &cluster.other)] {
        replica.create(widget(name), "eastus").await;
        replica.create(group(name), "eastus").await;
        let tags = json!({ "properties": { "tags": { "a": "b" } } });
        replica.put(widget(name) + "/providers/Microsoft.Resources/tags/default", tags).await.assert_status(200);
        for scope in ["", SUBSCRIPTION, GROUP] {
            let assignment = replica.grant(ALICE, READER_ROLE, scope).await.assert_status(201).id();
            replica.delete(assignment).await.assert_status(200);
        }
        // Jobs are claimed and run.
        replica.create(widget(name).replace(GROUP, &group(name)), "eastus").await;
        replica.delete(group(name)).await.assert_status(202);
        eventually("the group is deleted", async || replica.get(group(name)).await.status == 404).await;
    }

    cluster.setup.serve().await.create(widget("of-a-new-replica"), "eastus").await;

    // A lock on the group must not come between the update's check and its commit.
    let body = json!({ "properties": { "level": "CanNotDelete" } });
    let lock = cluster.other.put(format!("{GROUP}{AUTHORIZATION}/locks/l"), body).spawn();
    eventually("the lock waits too", async || stalled_writes() == "2").await;
    assert!(!update.is_finished());
    session.kill().unwrap();
    session.wait().unwrap();
    update.await.unwrap().unwrap().assert_status(200);
    lock.await.unwrap().unwrap().assert_status(201);
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn racing_creates_on_two_replicas_cannot_pass_a_quota() {
    for quota in ["max_resources", "max_resources_per_group"] {
        let cluster = Cluster::with(|config| config.set(&format!("subscriptions.0.{quota}"), 5)).await;
        let replicas = [&cluster.server, &cluster.other];
        let create =
            async |number: usize| replicas[number % 2].put(widget(&format!("w{number}")), located("eastus")).await;
        let replies = futures_util::future::join_all((0..24).map(create)).await;
        assert_eq!(replies.iter().filter(|reply| reply.status == 201).count(), 5, "{quota}");
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn writes_that_wait_for_another_replica_leave_their_connections_to_others() {
    for connections in [3, 8] {
        let cluster =
            Cluster::with(|config| config.set("store.timeout", "60s").set("store.connections", connections)).await;
        let mut session = hold_row(&cluster, "resource_groups", GROUP).await;
        let retagging = cluster.other.patch(GROUP, json!({ "tags": { "a": "b" } })).spawn();
        eventually("the group's write stalls", async || psql(&cluster.postgres.url(), STALLED) == "1").await;

        let mut behind = Vec::new();
        for number in 0..6 {
            behind.push(cluster.put(widget(&format!("w{number}")), located("eastus")).spawn());
            // Or they would share one transaction.
            tokio::time::sleep(std::time::Duration::from_millis(50)).await;
        }
        cluster.create(group("elsewhere"), "eastus").await;
        cluster.create(widget("w").replace(GROUP, &group("elsewhere")), "eastus").await;
        assert!(behind.iter().all(|create| !create.is_finished()));

        session.kill().unwrap();
        session.wait().unwrap();
        retagging.await.unwrap().unwrap().assert_status(200);
        for create in behind {
            create.await.unwrap().unwrap().assert_status(201);
        }
    }
}
