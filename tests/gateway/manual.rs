//! The manual names only what exists.

use std::collections::BTreeSet;
use std::path::Path;

use crate::support::*;

#[test]
fn every_test_that_the_contract_page_names_exists() {
    let quoted = include_str!("../../docs/contract.md").split('`').skip(1).step_by(2);
    let named: Vec<_> = quoted.filter_map(|text| text.split_once("::")).collect();
    assert!(named.len() > 40);
    for (module, test) in named {
        let file = Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("tests/gateway/{module}.rs"));
        assert!(std::fs::read_to_string(file).unwrap().contains(&format!("fn {test}()")), "{module}::{test}");
    }
}

/// The binary lists the keys that it knows when it meets one that it does not.
#[tokio::test]
async fn the_table_of_limits_has_every_key_and_no_other() {
    let mut setup = Setup::new();
    setup.config.set("limits.unheard_of", 1);
    let complaint = run(&mut setup.command("check")).await.stderr;
    let (_, expected) = complaint.split_once("one of").expect(&complaint);
    let known: BTreeSet<_> = expected.lines().next().unwrap().split('`').skip(1).step_by(2).collect();

    let (_, table) = include_str!("../../docs/limits.md").split_once("| Key |").unwrap();
    let rows = table.lines().skip(2).take_while(|line| line.starts_with('|'));
    assert_eq!(rows.map(|row| row.split('`').nth(1).unwrap()).collect::<BTreeSet<_>>(), known);
}

#[tokio::test]
async fn every_issuer_on_the_page_about_deploying_passes_the_check() {
    let blocks = include_str!("../../docs/deploying.md").split("```toml").skip(1);
    let entries: Vec<_> = blocks.map(|block| block.split("```").next().unwrap()).collect();
    assert_eq!(entries.len(), 4);
    for entry in entries {
        let mut setup = Setup::new();
        setup.write("ca.crt", &PKI.ca);
        setup.write("token", "token");
        setup.environment.push(("ARMGATE_TENANT", TENANT.to_owned()));
        let entry = Config::parse(&entry.replace("/var/run/secrets/kubernetes.io/serviceaccount/", ""));
        setup.config.set("auth", entry.get("auth").clone());
        let outcome = run(&mut setup.command("check")).await;
        assert_eq!(outcome.code, Some(0), "{outcome:?}");
    }
}
