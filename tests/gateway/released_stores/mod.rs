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
