//! `armgate check`, and what `serve` does with a bad file.

use crate::support::*;

#[tokio::test]
async fn a_good_file_passes_without_a_port_or_a_store_being_opened() {
    let mut setup = Setup::new();
    setup.config.set("server.listen", setup.mocks.west.host());
    let outcome = run(&mut setup.command("check")).await;
    assert_eq!(outcome.code, Some(0), "{outcome:?}");
    assert!(!setup.folder().join("state").exists());
}

#[tokio::test]
async fn an_unknown_key_is_reported_in_every_table() {
    let tables = ["server", "admin", "store", "log", "auth", "auth.issuers.0", "limits", "throttle", "throttle.reads"];
    let more =
        ["subscriptions.0", "role_assignments.0", "providers.0", "providers.0.endpoints.1", "providers.0.types.0"];
    for table in tables.into_iter().chain(more) {
        assert_reported(&format!("{table}.colour"), "blue", "colour").await;
    }
    assert_reported("colour", "blue", "colour").await;
}

#[tokio::test]
async fn duplicates_are_reported_whatever_their_case_and_spacing() {
    assert_reported("providers.1.namespace", "CONTOSO.widgets", "duplicate").await;
    assert_reported("providers.0.endpoints.1.location", "westus", "duplicate").await;
    assert_reported("providers.0.types.3.name", "WIDGETS", "duplicate").await;
    assert_reported("subscriptions.1.id", &name_of(SUBSCRIPTION).to_uppercase(), "duplicate").await;
}

#[tokio::test]
async fn bad_urls_are_reported() {
    assert_reported("providers.0.endpoints.0.url", "no scheme", "URL").await;
    assert_reported("providers.0.endpoints.0.url", "ftp://provider.example.test", "URL").await;
    assert_reported("server.public_url", "https://arm.example.test/base", "path").await;
    assert_reported("store.url", "paper:armgate", "store URL").await;
}

#[tokio::test]
async fn dangling_references_are_reported() {
    assert_reported("subscriptions.0.registered.1", "Nobody.Home", "Nobody.Home").await;
    assert_reported("role_assignments.0.role", "Janitor", "Janitor").await;
    assert_reported("role_assignments.0.scope", UNKNOWN_SUBSCRIPTION, name_of(UNKNOWN_SUBSCRIPTION)).await;
    assert_reported("providers.0.types.1.name", "sprockets/gears", "not declared").await;
    assert_reported("auth.issuers.0.jwks_file", "absent.json", "absent.json").await;
    assert_reported("server.tls.cert", "absent.pem", "absent.pem").await;
    assert_reported("providers.0.ca_file", "absent.pem", "absent.pem").await;
    assert_reported("providers.1.credentials.token_file", "absent/token", "absent/token").await;
    assert_reported("server.region", "${UNSET_REGION}", "UNSET_REGION").await;
}

#[tokio::test]
async fn malformed_values_are_reported() {
    assert_reported("limits.provider_timeout", "a while", "duration").await;
    assert_reported("limits.max_response", "plenty", "size").await;
    assert_reported("limits.profile", "v9", "azure").await;
    assert_reported("subscriptions.0.tenant", "contoso-tenant", "GUID").await;
    assert_reported("providers.0.api_versions.0", "latest", "api-version").await;
    assert_reported("providers.1.namespace", "Microsoft.Resources", "gateway itself").await;
}

#[tokio::test]
async fn a_missing_or_unparsable_file_is_reported() {
    let setup = Setup::new();
    setup.write("broken.toml", "[log]\naccess = true\n[server\n");
    for (file, place) in [("absent.toml", "error: absent.toml: "), ("broken.toml", "error: broken.toml:3: ")] {
        let outcome = run(&mut armgate(setup.folder(), &["check", "--config", file])).await;
        assert!(outcome.code == Some(1) && outcome.stderr.starts_with(place), "{outcome:?}");
    }
}

#[tokio::test]
async fn serve_finds_a_fault_in_the_file_before_it_binds_a_port() {
    let mut setup = Setup::new();
    setup.config.set("server.listen", setup.mocks.west.host()).set("role_assignments.0.role", "Janitor");
    let outcome = run(&mut setup.command("serve")).await;
    assert!(outcome.code == Some(1) && outcome.stderr.contains("unknown role 'Janitor'"), "{outcome:?}");
}

#[tokio::test]
async fn serve_refuses_to_start_without_tls_or_an_issuer() {
    for (key, cause) in [("server.tls", "no tls"), ("auth.issuers", "no issuers"), ("auth.audiences", "no audiences")] {
        let mut setup = Setup::new();
        setup.config.remove(key);
        let outcome = run(&mut setup.command("serve")).await;
        assert!(outcome.code == Some(1) && outcome.stderr.contains(cause), "{outcome:?}");
    }
}

#[tokio::test]
async fn a_file_with_fakes_passes_check_for_dev_only_and_serve_refuses_it() {
    let mut setup = Setup::new();
    setup.config.set("providers.1.endpoints.0", json!({ "location": "global", "fake": true }));
    let checked = run(&mut setup.command("check")).await;
    assert_eq!(checked.code, Some(0), "{checked:?}");
    assert!(format!("{}{}", checked.stdout, checked.stderr).contains("dev"), "{checked:?}");
    let served = run(&mut setup.command("serve")).await;
    assert!(served.code == Some(1) && served.stderr.contains("fake"), "{served:?}");
}

#[tokio::test]
async fn strings_take_values_from_the_environment() {
    let mut setup = Setup::new();
    setup.environment.push(("GADGETS_HOST", setup.mocks.gadgets.host()));
    setup.config.set("providers.1.endpoints.0.url", "http://${GADGETS_HOST}");
    setup.start().await.put(gadget("g"), json!({})).await.assert_status(201);
}

#[tokio::test]
async fn relative_paths_start_at_the_file_not_at_the_working_directory() {
    let (mut setup, elsewhere) = (Setup::new(), tempfile::tempdir().unwrap());
    setup.config.set("store.url", "sqlite:state/armgate.db");
    let server = Server::attach(Process::spawn(setup.command("serve").current_dir(&elsewhere))).await;
    server.create(GROUP, "westus").await;
    assert!(setup.folder().join("state/armgate.db").exists());
    assert_eq!(elsewhere.path().read_dir().unwrap().count(), 0);
}

#[tokio::test]
async fn the_production_example_passes_once_its_files_and_variables_exist() {
    let setup = Setup::new();
    setup.write("production.toml", include_str!("../../config/production.toml"));
    let mut check = armgate(setup.folder(), &["check", "--config", "production.toml"]);
    check.env("ARMGATE_ADMIN_TOKEN", "0123456789abcdef").env("ARMGATE_TENANT", TENANT).env("ARMGATE_OWNER", OWNER);
    assert!(run(&mut check).await.stderr.contains("gateway.pem"));

    setup.write("gateway.pem", &PKI.cert);
    setup.write("gateway.key", &PKI.key);
    let outcome = run(&mut check).await;
    assert!(outcome.code == Some(0) && outcome.stdout.starts_with("production.toml is valid. "), "{outcome:?}");
}

#[tokio::test]
async fn a_secret_in_the_wrong_place_is_not_printed() {
    let line_of_key = PKI.key.lines().nth(1).unwrap();
    for (key, value, cause) in [
        ("server.tls.key", "${PEM}", "PEM text"),
        ("server.tls.key", PKI.key.as_str(), "PEM text"),
        ("providers.1.credentials.token_file", "${TOKEN}", "cannot read the file"),
        ("providers.1.credentials.token_file", "s3cr3t", "cannot read the file"),
        ("server.tls.key", "eyJhbGci.s3cr3t.c2ln", "cannot read the file"),
        ("subscriptions.0.tenant", "Qx8~s3cr3t.Zk2", "is not a GUID"),
        ("role_assignments.0.role", "s3cr3t-s3cr3t", "unknown role"),
        ("server.listen", "redis://:s3cr3t@localhost", "is not an IP address"),
        ("server.listen", "host=db password=s3cr3t", "is not an IP address"),
        ("limits.max_url", "host=db Password = 'my s3cr3t' port=1", "is not a size"),
        ("role_assignments.0.role", "Server=db;Pwd=s3cr3t", "unknown role"),
        ("providers.1.credentials", "${TOKEN}", "invalid type"),
        ("tracing.headers", "authorization=${TOKEN}", "invalid type"),
        ("limits.max_url", "${TOKEN}", "'${TOKEN}' is not a size"),
        ("store", "postgres://user:s3cr3t@localhost", "invalid type"),
        ("store.url", "postgres://localhost/db?password=a&s3cr3t=b", "percent-encode"),
        ("throttle.redis_url", "redis://:s3cr3t/x@localhost", "percent-encode"),
    ] {
        let mut setup = Setup::new();
        setup.environment = vec![("PEM", PKI.key.clone()), ("TOKEN", "s3cr3t; \"s3cr3t\"\n".to_owned())];
        setup.config.set(key, value);
        let Finished { code, stderr, .. } = run(&mut setup.command("check")).await;
        assert!(code == Some(1) && stderr.contains(cause), "{key}: {stderr}");
        assert!(!stderr.contains("s3cr3t") && !stderr.contains(line_of_key), "{key}: {stderr}");
    }
}

#[tokio::test]
async fn an_at_sign_in_the_query_of_a_store_url_does_not_turn_the_password_into_a_host() {
    let mut setup = Setup::new();
    setup.mocks.west.stop().await;
    let place = format!("postgres://{}/db", setup.mocks.west.host());
    for query in ["user=me@srv&password=s3cr3t", "password=p@s3cr3t", "password=p@s3cr3t?a=b"] {
        setup.config.set("store.url", format!("{place}?{query}"));
        let Finished { stderr, .. } = run(&mut setup.command("serve")).await;
        assert!(stderr.contains(&format!("{place}: error connecting")) && !stderr.contains("s3cr3t"), "{stderr}");
    }
}

/// Sets one key, and expects `check` to give the line that has the value, this cause and a remedy.
async fn assert_reported(key: &str, value: &str, cause: &str) {
    let mut setup = Setup::new();
    let text = setup.config.set(key, value).to_string();
    let line = 1 + text.lines().position(|line| line.contains(&format!("\"{value}\""))).unwrap();
    let outcome = run(&mut setup.command("check")).await;
    let place = format!("error: {}:{line}: ", setup.folder().join("armgate.toml").display());
    let (problem, remedy) = outcome.stderr.split_once("\n  remedy: ").unwrap_or_default();
    assert_eq!(outcome.code, Some(1), "{key}: {outcome:?}");
    assert!(problem.strip_prefix(&place).is_some_and(|said| said.contains(cause)), "{key}, line {line}: {outcome:?}");
    assert!(!remedy.trim().is_empty(), "{key}: {outcome:?}");
}

#[tokio::test]
async fn a_types_own_settings_are_checked() {
    let key = |rest: &str| format!("providers.0.types.0.{rest}");

    assert_reported(&key("default_api_version"), "2020-02-02", "does not offer").await;

    assert_reported("server.host_suffixes.storage", "https://x.test", "not a domain").await;
    let mut setup = Setup::new();
    setup.config.set(&key("fake.computed.a"), "[nothing()]");
    assert!(run(&mut setup.command("check")).await.stderr.contains("no function 'nothing'"));
    for (key, value, cause) in
        [(key("locations"), "Mars", "no endpoint"), ("providers.0.features".to_owned(), "A.B/c", "name of a feature")]
    {
        let mut setup = Setup::new();
        setup.config.push(&key, value);
        assert!(run(&mut setup.command("check")).await.stderr.contains(cause));
    }
    for (property, action, cause) in [("a[0].id", "A.B/c/read", "not a property"), ("a.id", "join", "not an action")] {
        let mut setup = Setup::new();
        setup.config.push(&key("links"), json!({ "property": property, "action": action }));
        assert!(run(&mut setup.command("check")).await.stderr.contains(cause));
    }
}
