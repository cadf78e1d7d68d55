//! Feeds libFuzzer's inputs to the target in `src/fuzz` that `FUZZ_TARGET` names.

#![no_main]
#![allow(dead_code, unused_imports, reason = "the modules are here without the rest of armgate")]

#[path = "../../src/arm/mod.rs"]
mod arm;
#[path = "../../src/config/mod.rs"]
mod config;
#[path = "../../src/fuzz/mod.rs"]
mod fuzz;
#[path = "../../src/policy/mod.rs"]
mod policy;
#[path = "../../src/template/mod.rs"]
mod template;

use std::sync::LazyLock;

static TARGET: LazyLock<fuzz::Target> = LazyLock::new(|| {
    let wanted = std::env::var("FUZZ_TARGET").unwrap_or_default();
    fuzz::TARGETS.into_iter().find(|(name, _)| *name == wanted).expect("FUZZ_TARGET names no target").1
});

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    TARGET(input);
});
