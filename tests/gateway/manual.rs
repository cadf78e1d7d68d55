//! The manual names only what exists.

use std::path::Path;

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
