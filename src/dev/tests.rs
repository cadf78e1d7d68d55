use std::fs;
use std::path::PathBuf;
use std::sync::Arc;

use jsonwebtoken::{Algorithm, Validation};
use rustls::client::WebPkiServerVerifier;
use rustls::client::danger::ServerCertVerifier;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, UnixTime};
use serde_json::Value;
use tempfile::TempDir;

use super::*;
use crate::config::Mode;
use crate::config::auth::read_key_set;

const BASE: &str = r#"
    server = { public_url = "https://arm.test:8443", alias_hosts = ["alias.test:1", "[::2]:1"] }
    subscriptions = [{ id = "11111111-1111-1111-1111-111111111111", tenant = "22222222-2222-2222-2222-222222222222" }]
"#;

pub fn config_with(more: &str) -> Config {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, format!("{BASE}{more}")).unwrap();
    Config::load(file.path(), Some(Mode::Dev)).unwrap()
}

fn start(state_dir: &Path) -> (Local, Config) {
    let mut config = config_with("");
    (prepare(&mut config, state_dir).unwrap(), config)
}

fn certificates(path: &Path) -> Vec<CertificateDer<'static>> {
    CertificateDer::pem_file_iter(path).unwrap().map(Result::unwrap).collect()
}

fn exported_path(exports: &str, name: &str) -> Option<PathBuf> {
    let prefix = format!("export {name}='");
    exports.lines().find_map(|line| line.strip_prefix(&prefix)?.strip_suffix("';")).map(PathBuf::from)
}

#[test]
fn tokens_secrets_and_trust_outlive_a_restart() {
    let folder = TempDir::new().unwrap();
    let (local, _) = start(folder.path());
    let (token, exports) = (local.profile.token(None).unwrap(), local.profile.exports(Shell::Bash, None).unwrap());
    let mut roots = rustls::RootCertStore::empty();
    roots.add_parsable_certificates(certificates(&folder.path().join("ca.pem")));
    drop(local);

    let (_local, config) = start(folder.path());
    assert_eq!(Profile::load(folder.path()).unwrap().exports(Shell::Bash, None).unwrap(), exports);

    let KeySource::File(jwks) = &config.auth.issuers[0].keys else { panic!("the keys are not in a file") };
    let key = &read_key_set(jwks).unwrap().keys[0];
    let mut validation = Validation::new(Algorithm::RS256);
    validation.set_audience(&config.auth.audiences);
    let verified = jsonwebtoken::decode::<Value>(&token, &key.verifier, &validation).unwrap();
    let tenant = verified.claims["tid"].as_str().unwrap();
    assert_eq!(verified.header.kid, key.published.kid);
    assert_eq!(verified.claims["iss"], config.auth.issuers[0].name.replace(TENANT_PLACEHOLDER, tenant));
    let assigned: Vec<_> = config.role_assignments.iter().map(|assignment| assignment.role.name.as_str()).collect();
    assert_eq!(assigned, ["Owner", "Reader"]);
    assert_eq!(verified.claims["oid"], config.role_assignments[0].principal);

    let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
    let verifier = WebPkiServerVerifier::builder_with_provider(Arc::new(roots), provider).build().unwrap();
    let leaf = &config.server.tls.as_ref().unwrap().current().cert[0].clone();
    for host in ["localhost", "127.0.0.1", "::1", "arm.test", "alias.test", "::2", "other.test"] {
        let verdict = verifier.verify_server_cert(leaf, &[], &host.try_into().unwrap(), &[], UnixTime::now());
        assert_eq!(verdict.is_ok(), host != "other.test", "{host}: {verdict:?}");
    }
}

#[test]
fn the_issuer_follows_a_changed_profile() {
    let folder = TempDir::new().unwrap();
    let (mut local, _) = start(folder.path());
    local.apply(&mut config_with(r#"dev.principals = [{ name = "newcomer", secret = "new" }]"#)).unwrap();
    let served = local.issuer.profile();
    assert!(served.identity(Some("newcomer")).unwrap().has_secret("new") && served.identity(Some("owner")).is_err());
}

#[test]
fn errors_say_what_to_do() {
    let folder = TempDir::new().unwrap();
    assert!(matches!(Profile::load(folder.path()), Err(DevError::NeverRun(_))));
    let (local, _) = start(folder.path());
    assert!(local.profile.token(Some("root")).unwrap_err().to_string().ends_with("owner, reader, nobody"));
    assert!(matches!(prepare(&mut config_with(""), folder.path()), Err(DevError::InUse(_))));
    assert!(matches!(reset(folder.path()), Err(DevError::InUse(_))));
    drop(local);
    fs::write(folder.path().join("signing.key"), "scribble").unwrap();
    assert!(matches!(prepare(&mut config_with(""), folder.path()), Err(DevError::Damaged { .. })));
}

#[test]
fn reset_removes_only_what_is_ours() {
    let folder = TempDir::new().unwrap();
    fs::write(folder.path().join("notes.txt"), "mine").unwrap();
    let local = prepare(&mut Config::for_dev(None, false).unwrap(), folder.path()).unwrap();
    local.profile.exports(Shell::Fish, None).unwrap();
    drop(local);
    reset(folder.path()).unwrap();
    let mut left: Vec<_> = fs::read_dir(&folder).unwrap().map(|entry| entry.unwrap().file_name()).collect();
    left.sort();
    assert_eq!(left, ["armgate.lock", "notes.txt"]);
}

#[test]
fn a_file_of_the_users_is_safe_even_under_one_of_our_names() {
    let folder = TempDir::new().unwrap();
    let theirs = folder.path().join("ca.pem");
    fs::write(&theirs, "mine").unwrap();
    reset(folder.path()).unwrap();
    assert!(matches!(prepare(&mut config_with(""), folder.path()), Err(DevError::Occupied(_))));
    assert_eq!(fs::read_to_string(theirs).unwrap(), "mine");
}

#[test]
fn bundles_keep_what_the_shell_trusted_however_often_they_are_made() {
    let folder = TempDir::new().unwrap();
    let (local, _) = start(&folder.path().join("state"));
    let company = rcgen::generate_simple_self_signed(["company.test".to_owned()]).unwrap().cert;
    let company_file = folder.path().join("company.pem");
    fs::write(&company_file, company.pem()).unwrap();

    let first = local.profile.exports_over(Shell::Bash, None, |_| Some(company_file.clone())).unwrap();
    assert_eq!(local.profile.exports_over(Shell::Bash, None, |name| exported_path(&first, name)).unwrap(), first);
    let other_shell = local.profile.exports_over(Shell::Bash, None, |_| None).unwrap();
    let ours = certificates(&folder.path().join("state/ca.pem")).remove(0);
    for name in ["CURL_CA_BUNDLE", "REQUESTS_CA_BUNDLE", "NODE_EXTRA_CA_CERTS"] {
        let bundle = certificates(&exported_path(&first, name).unwrap());
        assert!(bundle.contains(&ours) && bundle.contains(company.der()), "{name}");
        assert!(!certificates(&exported_path(&other_shell, name).unwrap()).contains(company.der()), "{name}");
    }
    let bundle = certificates(&exported_path(&first, "CURL_CA_BUNDLE").unwrap());
    assert!(rustls_native_certs::load_native_certs().certs.iter().all(|root| bundle.contains(root)));
}

#[cfg(unix)]
#[test]
fn a_new_folder_is_private_and_any_name_survives_the_shell() {
    use std::os::unix::fs::PermissionsExt;

    let parent = TempDir::new().unwrap();
    let folder = parent.path().join("it's \"$HOME\" `x` \\ é");
    let (local, _) = start(&folder);
    let mode = |name: &str| fs::metadata(folder.join(name)).unwrap().permissions().mode() & 0o777;
    assert_eq!(["", "ca.key", "signing.key", "profile.json"].map(mode), [0o700, 0o600, 0o600, 0o600]);
    assert_eq!(fs::read_to_string(folder.join(".gitignore")).unwrap(), "*\n");

    let script = local.profile.exports(Shell::Bash, None).unwrap() + r#"printf %s "$AZURE_CONFIG_DIR""#;
    let printed = std::process::Command::new("sh").args(["-c", &script]).output().unwrap().stdout;
    assert_eq!(PathBuf::from(String::from_utf8(printed).unwrap()), folder.join("azure-cli"));
    assert!(folder.join("azure-cli/versionCheck.json").is_file());
}
