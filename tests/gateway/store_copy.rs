//! `armgate store copy`, and stores that a gateway must not open.

use crate::support::*;

const SQLITE: &str = "sqlite:state/armgate.db";

async fn copy(setup: &Setup, from: &str, to: &str) -> Finished {
    run(&mut armgate(setup.folder(), &["store", "copy", "--from", from, "--to", to])).await
}

/// Copies a running gateway's store along a chain of others, and starts the gateway on the last.
async fn assert_all_survives(chain: &[&str]) {
    let mut gate = Gate::with(|config| config.set("store.url", chain[0])).await;
    gate.put(widget("Größe"), json!({ "location": "eastus", "tags": { "it's": "a \"tag\"" } }))
        .await
        .assert_status(201);
    gate.create(widget("b"), "westus").await;
    gate.grant(ALICE, READER_ROLE, GROUP).await.assert_status(201);
    gate.lock(GROUP, "CanNotDelete").await;
    gate.east.on("PUT", Answer::status(202));
    gate.put(widget("pending"), located("eastus")).await.assert_status(202);
    let first_page = gate.get(format!("{GROUP}/resources?api-version={VERSION}&$top=1")).await;

    for pair in chain.windows(2) {
        let copied = copy(&gate.setup, pair[0], pair[1]).await;
        assert!(copied.code == Some(0) && !copied.stdout.contains("%2Fword"), "{copied:?}");
        let again = copy(&gate.setup, pair[0], pair[1]).await;
        assert!(again.code == Some(1) && again.stderr.contains("not empty"), "{again:?}");
    }
    gate.setup.config.set("store.url", *chain.last().unwrap());
    gate.restart().await;

    let rest = gate.get(Server::local(&first_page.next_link().unwrap())).await.assert_status(200);
    assert_eq!(rest.json()["value"][0]["tags"], json!({ "it's": "a \"tag\"" }));
    gate.get(widget("b")).token(Token::of(ALICE)).await.assert_status(200);
    gate.delete(widget("b")).await.assert_error(409, "ScopeLocked");
    gate.east.insert(&widget("pending"), located("eastus"));
    eventually("the job goes on", async || gate.get(format!("{GROUP}/resources")).await.names().len() == 3).await;
}

#[tokio::test]
async fn a_backup_holds_everything() {
    assert_all_survives(&[SQLITE, "sqlite:backups/monday.db"]).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn an_installation_moves_to_postgresql_and_back() {
    assert_all_survives(&[SQLITE, &Postgres::start().url()]).await;
    assert_all_survives(&[&Postgres::start().url(), "sqlite:backup.db"]).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_source_may_be_read_only() {
    let postgres = Postgres::start();
    let gate = Gate::with(|config| config.set("store.url", postgres.url())).await;
    let read_only = postgres.url() + "?options=-cdefault_transaction_read_only%3Don";
    let twice = read_only.replace("@localhost", &format!("@localhost:{},localhost", postgres.port));
    for (from, to) in [(&read_only, "sqlite:one.db"), (&twice, "sqlite:two.db")] {
        let copied = copy(&gate.setup, from, to).await;
        assert_eq!(copied.code, Some(0), "{copied:?}");
    }
    assert!(copy(&gate.setup, "sqlite:one.db", &read_only).await.stderr.contains("does not allow writes"));
}

#[tokio::test]
async fn a_source_that_is_not_there_is_named_and_nothing_is_created() {
    let setup = Setup::new();
    let missing = copy(&setup, "sqlite:typo.db", "sqlite:new.db").await;
    assert!(missing.code == Some(1) && missing.stderr.contains("there is no store at typo.db"), "{missing:?}");
    assert!(!setup.folder().join("typo.db").exists() && !setup.folder().join("new.db").exists());
    let malformed = copy(&setup, "mysql://user:hunter2@host/db", "sqlite:new.db").await;
    assert!(malformed.stderr.contains("--from") && !malformed.stderr.contains("hunter2"), "{malformed:?}");
}

#[tokio::test]
async fn a_store_that_is_newer_than_the_program_is_refused_untouched() {
    let mut gate = Gate::start().await;
    gate.server.process.kill();
    gate.setup.sql("INSERT INTO schema_version VALUES (99) RETURNING version");
    gate.setup.config.push("subscriptions", json!({ "id": new_guid(), "tenant": TENANT }));
    let url = gate.setup.store_url();
    for refused in [run(&mut gate.setup.command("serve")).await, copy(&gate.setup, &url, "sqlite:new.db").await] {
        assert!(refused.code == Some(1) && refused.stderr.contains("version is 99, newer"), "{refused:?}");
    }
    assert_eq!(gate.setup.sql("SELECT COUNT(*) FROM subscriptions"), 3);
}

#[tokio::test]
async fn an_id_that_no_store_could_index_is_refused() {
    let gate = Gate::start().await;
    let deep = gadget(&["n".repeat(250).as_str(); 10].join("/parts/"));
    gate.grant(ALICE, READER_ROLE, &deep).await.assert_error(400, "InvalidRequestUri");
}
