//! What must hold for any input to the parsers. `tests/fuzz/run` searches for an input that breaks
//! it; `cargo test` tries the seeds.

mod config;
pub mod filter;
pub mod path;
pub mod template;
mod token;

/// Panics if a property is broken. Returns whether the input was accepted.
pub type Target = fn(&[u8]) -> bool;

pub const TARGETS: [(&str, Target); 5] = [
    ("path", path::check),
    ("filter", filter::check),
    ("token", token::check),
    ("config", config::check),
    ("template", template::check),
];

#[test]
fn the_properties_hold_for_every_seed() {
    for (name, check) in TARGETS {
        let folder = std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join("src/fuzz/seeds").join(name);
        for seed in folder.read_dir().unwrap().map(Result::unwrap) {
            let is_valid = !seed.file_name().to_string_lossy().starts_with("refused");
            assert_eq!(check(&std::fs::read(seed.path()).unwrap()), is_valid, "{}", seed.path().display());
        }
    }
}
