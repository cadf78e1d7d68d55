//! Local mode: `dev`, `token` and `env`.

use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use crate::support::*;

fn dev_widget(name: &str) -> String {
    format!("{DEV_GROUP}{WIDGETS}/widgets/{name}")
}

#[tokio::test]
async fn a_widget_made_in_east_us_is_read_back_from_the_east_us_fake() {
    let dev = Dev::start().await;
    dev.create(dev_widget("w"), "East US").await;
    let reply = dev.get(dev_widget("w")).await.assert_status(200);
    assert_eq!((reply.header("x-fake-location"), &reply.json()["name"]), ("eastus", &json!("w")));
}

#[tokio::test]
async fn dev_says_what_to_try_next() {
    let dev = Dev::start().await;
    eventually("the advice is printed", async || {
        let output = dev.process.stderr() + &dev.process.stdout();
        output.contains("curl") && output.contains("az login") && output.contains(&dev.origin())
    })
    .await;
}

#[tokio::test]
async fn token_speaks_for_the_named_principal() {
    let dev = Dev::start().await;
    for (principal, read, write) in [("owner", 200, 200), ("reader", 200, 403), ("nobody", 403, 403)] {
        let client = dev.with_token(dev.token(principal).await);
        client.get(DEV_GROUP).await.assert_status(read);
        client.put(DEV_GROUP, located("westus")).await.assert_status(write);
    }
    let unknown = dev.run(&["token", "--principal", "mallory"]).await;
    assert!(unknown.code == Some(1) && unknown.stdout.is_empty() && unknown.stderr.contains("reader"), "{unknown:?}");
}

#[tokio::test]
async fn token_and_env_ask_for_dev_to_be_run_first() {
    let folder = tempfile::tempdir().unwrap();
    for subcommand in ["token", "env"] {
        let outcome = run(&mut armgate(folder.path(), &[subcommand, "--state-dir", "state"])).await;
        assert!(outcome.code == Some(1) && outcome.stdout.is_empty(), "{outcome:?}");
        assert!(outcome.stderr.contains("armgate dev"), "{outcome:?}");
    }
}

#[tokio::test]
async fn env_prints_exports_that_a_shell_can_use_in_any_folder() {
    let dev = Dev::start().await;
    let exports = dev.run(&["env"]).await.stdout;
    let value = |name: &str| {
        let script = format!("{exports}\nprintenv {name}");
        let output = Command::new("/bin/sh").args(["-ec", &script]).env_clear().output().unwrap();
        assert!(output.status.success(), "{name} in {exports}");
        String::from_utf8(output.stdout).unwrap().trim_end().to_owned()
    };
    assert_eq!(value("ARM_ENDPOINT"), dev.origin());
    assert_eq!(value("AZURE_TENANT_ID"), TENANT);
    assert_eq!(value("AZURE_SUBSCRIPTION_ID"), name_of(DEV_SUBSCRIPTION));
    for name in ["TENANT_ID", "SUBSCRIPTION_ID", "CLIENT_ID", "CLIENT_SECRET"] {
        assert_eq!(value(&format!("ARM_{name}")), value(&format!("AZURE_{name}")));
    }
    assert_eq!(format!("https://{}", value("ARM_METADATA_HOSTNAME")), value("ARM_ENDPOINT"));
    assert!(is_guid(&value("AZURE_CLIENT_ID")) && !value("AZURE_CLIENT_SECRET").is_empty());
    for name in ["CURL_CA_BUNDLE", "REQUESTS_CA_BUNDLE", "NODE_EXTRA_CA_CERTS", "SSL_CERT_FILE"] {
        let client = Client::https(dev.address, &std::fs::read_to_string(value(name)).unwrap());
        client.get(DEV_GROUP).await.assert_status(401);
    }
    assert!(std::path::Path::new(&value("AZURE_CONFIG_DIR")).starts_with(dev.state_dir().canonicalize().unwrap()));
}

#[tokio::test]
async fn the_ca_the_signing_key_and_all_data_survive_kill_9() {
    // The issuer is named after the public origin, which would otherwise change with the port.
    let mut dev = Dev::with(|config| config.set("server.public_url", "https://arm.example.test")).await;
    let created = dev.create(dev_widget("w"), "eastus").await.json();
    let (ca, token) = (ca_of(&dev), dev.token("owner").await);
    dev.restart(&[]).await;
    let as_before = Client::https(dev.address, &ca).with_token(token);
    assert_eq!(as_before.get(dev_widget("w")).await.assert_status(200).json(), created);
}

#[tokio::test]
async fn reset_forgets_the_data_but_no_file_of_the_users() {
    let mut dev = Dev::start().await;
    dev.create(dev_widget("w"), "eastus").await;
    std::fs::write(dev.state_dir().join("notes.txt"), "mine").unwrap();
    dev.restart(&["--reset"]).await;
    dev.create(DEV_GROUP, "westus").await;
    dev.create(dev_widget("w"), "eastus").await;
    assert!(dev.state_dir().join("notes.txt").exists());
    assert!(dev.state_dir().join("azure-cli/versionCheck.json").exists(), "az would go online");
}

#[tokio::test]
async fn each_state_folder_has_keys_of_its_own_that_other_users_cannot_read() {
    let (dev, other) = tokio::join!(Dev::start(), Dev::start());
    assert_ne!(ca_of(&dev), ca_of(&other));
    dev.get(DEV_GROUP).token(other.token("owner").await).await.assert_status(401);

    let is_private = |path: &std::path::Path| path.metadata().unwrap().permissions().mode() & 0o077 == 0;
    for path in dev.state_dir().read_dir().unwrap().map(|entry| entry.unwrap().path()) {
        let is_key = std::fs::read_to_string(&path).is_ok_and(|text| text.contains("PRIVATE KEY"));
        assert!(!is_key || is_private(&path) || is_private(&dev.state_dir()), "{path:?}");
    }
}

#[tokio::test]
async fn a_real_provider_joins_the_fakes_in_three_lines() {
    let mine = Mock::http();
    let provider = json!({ "namespace": "My.Provider", "endpoints": [{ "location": "global", "url": mine.url() }] });
    let dev = Dev::with(|config| config.push("providers", provider)).await;
    let thing = format!("{DEV_GROUP}/providers/My.Provider/things/t");
    dev.put(&thing, json!({})).await.assert_status(201);
    assert!(mine.holds(&thing));
    dev.create(dev_widget("w"), "westus").await;
}

#[tokio::test]
async fn a_file_for_dev_may_listen_on_loopback_only() {
    let mut setup = Setup::new();
    setup.config.set("dev", json!({})).set("server.listen", "0.0.0.0:0");
    let outcome = run(&mut setup.command("check")).await;
    assert!(outcome.code == Some(1) && outcome.stderr.contains("not a loopback address"), "{outcome:?}");
}

fn ca_of(dev: &Dev) -> String {
    std::fs::read_to_string(dev.state_dir().join("ca.pem")).unwrap()
}
