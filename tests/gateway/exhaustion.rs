//! Running out of file descriptors or disk. Only Linux lets a test change a running process's limits.

#![cfg(target_os = "linux")]

use std::process::Command;
use std::time::{Duration, Instant};

use futures_util::future::try_join_all;
use rlimit::Resource;
use tokio::net::TcpStream;

use crate::support::*;

fn limits(server: &Server, resource: Resource) -> (u64, u64) {
    let (mut soft, mut hard) = (0, 0);
    rlimit::prlimit(server.process.id() as i32, resource, None, Some((&mut soft, &mut hard))).unwrap();
    (soft, hard)
}

/// Gives the soft limit that it replaces.
fn set_limit(server: &Server, resource: Resource, soft: u64) -> u64 {
    let (earlier, hard) = limits(server, resource);
    rlimit::prlimit(server.process.id() as i32, resource, Some((soft, hard)), None).unwrap();
    earlier
}

/// Only an embedded store is on the gateway's own disk.
async fn on_its_own_disk() -> Gate {
    Gate::with(|config| config.set("store.url", "sqlite:state/armgate.db").set("limits.settle_window", "10ms")).await
}

#[tokio::test]
async fn the_default_limit_on_connections_leaves_descriptors_for_everything_else() {
    let setup = Setup::new();
    let (serve, mut shell) = (setup.command("serve"), Command::new("sh"));
    shell.args(["-c", r#"ulimit -Sn 64 && ulimit -Hn 180 && exec "$@""#, "sh"]);
    shell.arg(serve.get_program()).args(serve.get_args()).current_dir(setup.folder());
    let server = Server::attach(Process::spawn(&mut shell)).await;
    assert_eq!(limits(&server, Resource::NOFILE), (180, 180));

    let early = server.connected().await;
    let _crowd = try_join_all((0..200).map(|_| TcpStream::connect(server.address))).await.unwrap();
    let dropped = r#"armgate_connections_closed_total{reason="dropped"}"#;
    eventually("it is full", async || server.metric(dropped).await > 0.0).await;
    let served = server.metric("armgate_connections").await;
    assert!((80.0..120.0).contains(&served), "{served} is not two thirds of what its threads leave");
    early.put(GROUP, located("westus")).await.assert_status(201);
    early.put(widget("w"), located("westus")).await.assert_status(201);
    assert_eq!(server.metric("armgate_accept_failures_total").await, 0.0);
}

#[tokio::test]
async fn without_descriptors_it_neither_crashes_nor_spins_and_then_recovers() {
    let gate = Gate::with(|config| config.set("limits.header_timeout", "10m")).await;
    let early = gate.connected().await;
    early.get(GROUP).await.assert_status(200);

    let began = Instant::now();
    let ample = set_limit(&gate, Resource::NOFILE, 3);
    let waiting = gate.get(GROUP).spawn();
    eventually("it says so", async || gate.process.stderr().contains("cannot accept connections")).await;
    early.put(group("meanwhile"), located("westus")).await.assert_status(201);
    tokio::time::sleep(Duration::from_millis(300)).await;
    set_limit(&gate, Resource::NOFILE, ample);

    waiting.await.unwrap().unwrap().assert_status(200);
    gate.create(widget("w"), "westus").await;
    let attempts = gate.metric("armgate_accept_failures_total").await;
    assert!((1.0..=1.0 + 20.0 * began.elapsed().as_secs_f64()).contains(&attempts), "{attempts} attempts");
    assert_eq!(gate.process.stderr().matches("cannot accept connections").count(), 1);
}

#[tokio::test]
async fn without_disk_writes_get_503_reads_go_on_and_then_it_recovers() {
    let gate = on_its_own_disk().await;
    gate.create(widget("old"), "westus").await;
    // Its stdout and stderr are files, so they fail too.
    let ample = set_limit(&gate, Resource::FSIZE, 0);
    for path in [group("new"), widget("new")] {
        assert!(gate.put(&path, located("westus")).await.assert_error(503, "ServiceUnavailable").has("retry-after"));
        gate.get(&path).await.assert_status(404);
    }
    gate.delete(widget("old")).await.assert_error(503, "ServiceUnavailable");
    assert!(!gate.west.holds(&widget("new")));
    gate.get(widget("old")).await.assert_status(200);
    gate.admin.get("/healthz").await.assert_status(200);

    set_limit(&gate, Resource::FSIZE, ample);
    gate.create(group("new"), "westus").await;
    gate.create(widget("new"), "westus").await;
}

#[tokio::test]
async fn a_write_that_the_provider_took_as_the_disk_filled_is_not_acknowledged_and_is_settled_later() {
    let (gate, hold) = (on_its_own_disk().await, Hold::default());
    gate.west.once("PUT /w", Answer::normal().held(&hold));
    let writing = gate.put(widget("w"), located("westus")).spawn();
    gate.west.received("PUT /w").await;
    let ample = set_limit(&gate, Resource::FSIZE, 0);
    hold.release();
    writing.await.unwrap().unwrap().assert_error(503, "ServiceUnavailable");

    set_limit(&gate, Resource::FSIZE, ample);
    eventually("it is listed", async || gate.get(format!("{GROUP}/resources")).await.names() == ["w"]).await;
}

#[tokio::test]
async fn what_was_acknowledged_while_the_disk_filled_survives_a_crash() {
    let mut gate = on_its_own_disk().await;
    let log_size = std::fs::metadata(gate.setup.folder().join("state/armgate.db-wal")).unwrap().len();
    set_limit(&gate, Resource::FSIZE, log_size + 150_000);
    let (client, mut stored) = (gate.h2().connected().await, vec!["rg".to_owned()]);
    for round in 0..30 {
        let names = ["a", "b", "c"].map(|letter| format!("{letter}{round}"));
        let replies = names.iter().map(|name| client.put(group(name), located("westus")).try_send());
        for (reply, name) in try_join_all(replies).await.unwrap().into_iter().zip(names) {
            match reply.status {
                201 => stored.push(name),
                _ => drop(reply.assert_error(503, "ServiceUnavailable")),
            }
        }
    }
    assert!((2..90).contains(&stored.len()), "{stored:?}");

    gate.restart().await;
    stored.sort();
    assert_eq!(gate.get(format!("{SUBSCRIPTION}/resourceGroups")).await.names(), stored);
}
