//! The definitions that every tenant has.

use std::sync::LazyLock;

use crate::template::Value;

/// Their `properties`, by GUID.
pub static BUILT_IN: LazyLock<Value> =
    LazyLock::new(|| toml::from_str(include_str!("built_in.toml")).unwrap_or_default());
