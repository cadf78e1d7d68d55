//! What it takes to call providers without being a gateway: no certificate, issuer or store.

use std::path::Path;

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::limits::Limits;
use super::locations::{self, Region};
use super::registry::Registry;
use super::source::Source;
use super::value::HttpUrl;
use super::{ConfigError, Context, File, Mode, Problem, read, server};

/// Named one by one, so that a misspelt section is still refused.
const UNUSED_SECTIONS: [&str; 9] =
    ["admin", "store", "log", "tracing", "auth", "throttle", "subscriptions", "role_assignments", "dev"];

pub struct Excerpt {
    pub registry: Registry,
    pub regions: Vec<Region>,
    pub limits: Limits,
    /// The gateway's public one.
    pub origin: HttpUrl,
}

impl Excerpt {
    /// Reads a file for `serve`, one for `dev`, or one that has only `[[providers]]`.
    pub fn load(path: &Path) -> Result<Self, ConfigError> {
        Self::from_bytes(path, &read(path)?)
    }

    pub(super) fn from_bytes(path: &Path, bytes: &[u8]) -> Result<Self, ConfigError> {
        let source = Source::new(path, bytes)?;
        let checked = source.parse_part(remove_unused).and_then(|file: File| {
            let regions = locations::check(file.locations)?;
            let registry =
                Registry::check(file.providers, &regions, &Context { mode: Mode::Dev, folder: source.folder() })?;
            let origin = match file.server.and_then(|section| section.into_inner().public_url) {
                Some(url) => server::check_public_url(url)?,
                None => HttpUrl::try_from("https://localhost:8443".to_owned())
                    .map_err(|cause| Problem::new(0, cause, "set public_url"))?,
            };
            Ok(Self { registry, regions, limits: file.limits, origin })
        });
        checked.map_err(|problem| source.locate(problem))
    }
}

fn remove_unused(file: &mut DeTable<'_>) {
    for name in UNUSED_SECTIONS {
        file.remove(name);
    }
    if let Some(DeValue::Table(server)) = file.get_mut("server").map(Spanned::get_mut) {
        *server = std::mem::take(server).into_iter().filter(|(key, _)| key.get_ref() == "public_url").collect();
    }
}
