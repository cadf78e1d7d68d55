//! PostgreSQL as it is deployed: with a standby, behind a pooler, and with libpq's options.

use std::process::Command;

use rustls::server::Acceptor;
use tokio::net::TcpListener;
use tokio_rustls::LazyConfigAcceptor;

use crate::support::*;

/// Two replicas that have each cached a read by Alice, and the id of her role.
async fn with_standby() -> (Cluster, Postgres, String) {
    let postgres = Postgres::start();
    let standby = postgres.standby();
    let url = postgres.url().replace("/postgres", &format!(",localhost:{}/postgres", standby.port));
    let gate = Gate::with(|config| config.set("store.url", url)).await;
    let cluster = Cluster { other: gate.setup.serve().await, gate, postgres };
    let role = cluster.grant(ALICE, OWNER_ROLE, SUBSCRIPTION).await.assert_status(201).id();
    alice_gets(&cluster, 200).await;
    standby.catch_up(&cluster.postgres).await;
    (cluster, standby, role)
}

async fn alice_gets(cluster: &Cluster, status: u16) {
    for server in [&cluster.server, &cluster.other] {
        eventually("Alice gets that", async || server.get(GROUP).token(Token::of(ALICE)).await.status == status).await;
    }
}

async fn fail_over(demote: impl FnOnce(&Postgres)) {
    let (cluster, standby, role) = with_standby().await;
    demote(&cluster.postgres);
    alice_gets(&cluster, 503).await;
    cluster.admin.get("/readyz").await.assert_status(503);
    standby.promote();
    cluster.recover().await;
    cluster.delete(&role).await.assert_status(200);
    alice_gets(&cluster, 403).await;
    cluster.create(group("new"), "westus").await;
    for server in [&cluster.server, &cluster.other] {
        server.get(group("new")).await.assert_status(200);
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn every_connection_leaves_a_primary_that_is_made_read_only() {
    fail_over(|primary| {
        primary.set("default_transaction_read_only", "on");
        psql(&primary.url(), "SELECT pg_reload_conf()");
    })
    .await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn replicas_follow_a_standby_that_is_promoted_after_a_crash() {
    fail_over(Postgres::crash).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL and PgBouncer"]
async fn a_pooler_works_in_session_mode_and_is_refused_in_transaction_mode() {
    let postgres = Postgres::start();
    for mode in ["session", "transaction"] {
        let (port, mut setup) = (free_port(), Setup::new());
        postgres.write("pgbouncer.ini", &format!(
            "[databases]\npostgres = host=127.0.0.1 port={} user=armgate password={DATABASE_PASSWORD}\n[pgbouncer]\n\
             listen_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\nauth_type = any\n\
             server_tls_sslmode = require\npool_mode = {mode}\n", postgres.port));
        let pooler = Process::spawn(&mut postgres.command("pgbouncer", &["pgbouncer.ini"]));
        eventually("it listens", async || pooler.stderr().contains("process up")).await;
        let url = format!("postgres://armgate@127.0.0.1:{port}/postgres");
        setup.config.set("store.url", url.as_str());
        if mode == "session" {
            setup.start().await.create(widget("w"), "westus").await;
        } else {
            assert!(run(&mut setup.command("serve")).await.stderr.contains("session mode"));
            assert_eq!(psql(&url, "SHOW enable_seqscan"), "on");
        }
    }
}

/// What stops a start, if anything does.
async fn refusal(setup: &mut Setup, url: &str, environment: &[(&'static str, &str)]) -> Option<String> {
    setup.config.set("store.url", url);
    setup.environment = environment.iter().map(|&(name, value)| (name, value.to_owned())).collect();
    let process = Process::spawn(&mut setup.command("serve"));
    let has_ended = async || Some(process.stderr()).filter(|log| log.contains("listening") || log.contains("error:"));
    Some(eventually_some("it starts or fails", has_ended).await).filter(|log| !log.contains("listening"))
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn libpqs_variables_and_options_mean_what_they_do_to_psql() {
    let (postgres, mut setup) = (Postgres::start(), Setup::new());
    let (url, port) = (postgres.url(), postgres.port);
    setup.write("other.pem", Pki::generate("Other CA").ca);
    setup.write("pgpass", format!("*:{port}:*:armgate:{DATABASE_PASSWORD}"));
    let tunnel = format!("postgres://armgate@elsewhere.test/postgres?hostaddr=127.0.0.1&port={port}&passfile=pgpass");
    let checked_by = |file| vec![("PGSSLMODE", "verify-full"), ("PGSSLROOTCERT", file)];
    for (url, environment, connects) in [
        (url.clone(), checked_by("ca.pem"), true),
        (url.clone(), checked_by("other.pem"), false),
        (format!("{tunnel}&sslmode=require"), vec![("PGSSLROOTCERT", "ca.pem"), ("PGSSLCERT", "absent.pem")], true),
        (format!("{tunnel}&sslmode=require"), vec![("PGSSLROOTCERT", "other.pem")], false),
        (url.clone(), vec![("PGSSLMODE", "verify-full")], false),
        (format!("{url}?sslrootcert=ca.pem"), checked_by("other.pem"), true),
        (format!("postgres://armgate@/postgres?hostaddr=127.0.0.1&port={port}"), vec![("PGPASSFILE", "pgpass")], true),
        (format!("{tunnel}&sslmode=verify-ca&sslrootcert=ca.pem"), vec![], true),
        (format!("{url}?ssl=true&sslsni=1&sslcompression=0&ssl_min_protocol_version=TLSv1.2"), vec![], true),
        (format!("{url}?ssl_min_protocol_version=TLSv1.3"), vec![], false),
        (url.clone(), vec![("PGCHANNELBINDING", "require")], true),
        (format!("{tunnel}&sslmode=verify-ca&sslrootcert=other.pem"), vec![], false),
        (format!("{tunnel}&sslmode=verify-full&sslrootcert=ca.pem"), vec![], false),
    ] {
        let refusal = refusal(&mut setup, &url, &environment).await;
        assert_eq!(refusal.is_none(), connects, "{url} {environment:?} {refusal:?}");
    }

    postgres.write("ca.pem", &PKI.ca);
    postgres.set("ssl_ca_file", "../ca.pem");
    postgres.write("data/pg_hba.conf", "hostssl all all 127.0.0.1/32 trust clientcert=verify-ca");
    postgres.crash();
    postgres.resume();
    assert!(refusal(&mut setup, &url, &[]).await.is_some());
    let with_certificate = format!("{url}?sslcert=server.pem&sslkey=server.key");
    assert_eq!(refusal(&mut setup, &with_certificate, &[]).await, None);
    // Without a password there is no exchange to bind.
    assert!(refusal(&mut setup, &with_certificate, &[("PGCHANNELBINDING", "require")]).await.is_some());
}

#[tokio::test]
async fn direct_negotiation_begins_with_tls_and_names_the_protocol() {
    for (query, environment) in
        [("&sslnegotiation=direct", None), ("", Some(("PGSSLNEGOTIATION", "direct".to_owned())))]
    {
        let (listener, mut setup) = (TcpListener::bind("127.0.0.1:0").await.unwrap(), Setup::new());
        setup
            .config
            .set("store.url", format!("postgres://u@{}/db?sslmode=require{query}", listener.local_addr().unwrap()));
        setup.environment.extend(environment);
        let _gateway = Process::spawn(&mut setup.command("serve"));
        let greeting = async { LazyConfigAcceptor::new(Acceptor::default(), listener.accept().await?.0).await };
        let greeting = tokio::time::timeout(PATIENCE, greeting).await.unwrap().unwrap();
        assert_eq!(greeting.client_hello().alpn().unwrap().collect::<Vec<_>>(), [b"postgresql"]);
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL and OpenSSL"]
async fn a_version_1_certificate_serves_where_nothing_is_checked_or_it_is_its_own_ca() {
    let (postgres, mut setup) = (Postgres::start(), Setup::new());
    for arguments in [
        "req -new -newkey rsa:2048 -nodes -subj /CN=localhost -keyout old.key -out old.csr",
        "x509 -req -in old.csr -signkey old.key -out old.pem",
    ] {
        succeed(Command::new("openssl").args(arguments.split(' ')).current_dir(setup.folder()));
    }
    for (from, to) in [("old.pem", "server.pem"), ("old.key", "server.key")] {
        postgres.write(to, &std::fs::read_to_string(setup.folder().join(from)).unwrap());
    }
    for version in ["TLSv1.3", "TLSv1.2"] {
        postgres.set("ssl_max_protocol_version", version);
        postgres.crash();
        postgres.resume();
        for options in ["", "?sslmode=require", "?sslmode=verify-full&sslrootcert=old.pem"] {
            assert_eq!(refusal(&mut setup, &(postgres.url() + options), &[]).await, None, "{version} {options}");
        }
    }
    assert!(refusal(&mut setup, &(postgres.url() + "?sslrootcert=ca.pem"), &[]).await.is_some());
}
