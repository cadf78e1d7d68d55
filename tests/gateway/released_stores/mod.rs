//! What a released version has stored opens whole, and its jobs finish. See `docs/testing.md`.

mod contents;
mod dump;

use crate::support::*;
use dump::Dump;

/// With a folder in this variable, the stores that the binary writes are kept there.
const KEEP_IN: &str = "ARMGATE_KEEP_STORES";

#[tokio::test]
async fn schema_1_opens_on_sqlite() {
    assert_opens(&Dump::parse(include_str!("schema-1/sqlite.sql")), None).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn schema_1_opens_on_postgresql() {
    assert_opens(&Dump::parse(include_str!("schema-1/postgresql.sql")), Some(&Postgres::start())).await;
}

#[tokio::test]
async fn what_this_version_writes_opens_on_sqlite() {
    assert_opens(&write(None, "sqlite.sql").await, None).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn what_this_version_writes_opens_on_postgresql() {
    assert_opens(&write(Some(&Postgres::start()), "postgresql.sql").await, Some(&Postgres::start())).await;
}

/// Each is the first thing that a replica of schema 1 asks when it serves a subscription, serves a tenant, claims a job
/// and commits a change.
#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_replica_of_schema_1_that_is_still_running_is_kept_out_by_the_upgrade() {
    let postgres = Postgres::start();
    let setup = setup(Some(&postgres));
    Dump::parse(include_str!("schema-1/postgresql.sql")).restore(&setup, Some(&postgres));
    let succeeds = |statement: &str| {
        let asked = std::process::Command::new(program("psql")).args([&postgres.url(), "-c", statement]).output();
        asked.unwrap().status.success()
    };
    let statements = [
        "SELECT doc FROM subscription_tags WHERE id = ''",
        "SELECT doc FROM subscriptions WHERE tenant = '' LIMIT 1",
        "UPDATE jobs SET fence = fence + 1 WHERE false RETURNING id, fence, kind, failures, doc, subject",
        "INSERT INTO changes VALUES (pg_current_xact_id(), clock_timestamp(), '[]')",
    ];
    assert_eq!(statements.map(succeeds), [true; 4]);
    let _upgraded = setup.serve().await;
    assert_eq!(statements.map(succeeds), [false; 4]);
}

fn setup(postgres: Option<&Postgres>) -> Setup {
    let mut setup = Setup::new();
    setup.config.set("store.url", postgres.map_or(format!("sqlite:{}", dump::SQLITE_FILE), Postgres::url));
    setup.config.set("limits.provider_timeout", "5s").set("limits.settle_window", "1s");
    setup
}

async fn write(postgres: Option<&Postgres>, name: &str) -> Dump {
    let mut gate = setup(postgres).start().await;
    let links = contents::fill(&mut gate).await;
    let dump = Dump::of(&gate.setup, postgres, links);
    if let Some(folder) = std::env::var_os(KEEP_IN) {
        std::fs::write(std::path::Path::new(&folder).join(name), dump.to_string()).unwrap();
    }
    dump
}

async fn assert_opens(dump: &Dump, postgres: Option<&Postgres>) {
    let setup = setup(postgres);
    dump.restore(&setup, postgres);
    contents::assert_has_every_kind(&setup);
    contents::prepare(&setup, &dump.links);
    contents::assert_whole(&setup.start_empty().await, &dump.links).await;
}
