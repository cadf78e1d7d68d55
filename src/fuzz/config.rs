//! A file means the same however it was saved. It is either safe to run, or refused with a line and
//! a remedy.

use std::path::Path;

use toml::de::{DeTable, DeValue};

use crate::config::text::decode;
use crate::config::{Config, Mode};

/// In a folder that does not exist, so that no relative path leads anywhere.
const FILE: &str = "absent/fuzz.toml";

pub fn check(input: &[u8]) -> bool {
    let Ok(text) = decode(input) else { return false };
    if DeTable::parse(&text).is_ok_and(|table| names_a_real_file(&DeValue::Table(table.into_inner()))) {
        return false;
    }
    let read = |bytes: &[u8]| Config::from_bytes(Path::new(FILE), bytes, None).map_err(|error| error.to_string());
    let outcome = read(input);
    match &outcome {
        Ok(config) => is_safe_to_run(config),
        Err(message) => {
            let line: usize = message.split(':').nth(1).unwrap().parse().unwrap();
            assert!((1..=text.split('\n').count()).contains(&line), "{message}");
            assert!(!message.rsplit_once("\n  remedy: ").unwrap().1.is_empty(), "{message}");
        }
    }
    // A NUL or a lone CR is not text, and could not be told from the encoding.
    if !text.contains(['\0', '\r']) {
        let from_windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
        let from_windows: Vec<_> = from_windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
        assert_eq!(format!("{:?}", read(&from_windows)), format!("{outcome:?}"));
    }
    outcome.is_ok()
}

fn names_a_real_file(value: &DeValue<'_>) -> bool {
    match value {
        DeValue::String(text) => text.trim().starts_with('/') && text != "/" && !text.starts_with("/subscriptions/"),
        DeValue::Array(items) => items.iter().any(|item| names_a_real_file(item.get_ref())),
        DeValue::Table(table) => table.values().any(|item| names_a_real_file(item.get_ref())),
        _ => false,
    }
}

fn is_safe_to_run(config: &Config) {
    let (server, admin) = (&config.server, &config.admin);
    assert!(admin.listen.ip().is_loopback() || admin.token.as_ref().is_some_and(|token| token.expose().len() >= 16));
    if config.mode == Mode::Dev {
        assert!(server.listen.ip().is_loopback() && admin.listen.ip().is_loopback());
    } else {
        assert!(server.plain_http != server.tls.is_some());
        assert!(!config.auth.issuers.is_empty() && !config.auth.audiences.is_empty());
    }
    for provider in config.registry.providers() {
        assert!(!provider.endpoints.is_empty());
        for endpoint in &provider.endpoints {
            assert_eq!(endpoint.urls.is_empty(), endpoint.fake.is_some());
            let is_private = endpoint.urls.iter().all(|url| url.is_https() || url.is_loopback());
            assert!(is_private || provider.transport.token.is_none());
        }
    }
    for assignment in &config.role_assignments {
        let is_declared = |id| config.subscriptions.iter().any(|declared| declared.subscription.id == id);
        assert!(assignment.scope.subscription().map_or(assignment.scope.depth() == 0, is_declared));
    }
}
