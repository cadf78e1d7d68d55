//! What it takes to call providers without being a gateway: no certificate, issuer or store.

use std::path::Path;

use super::limits::Limits;
use super::registry::Registry;
use super::source::Source;
use super::value::HttpUrl;
use super::{ConfigError, Context, File, Mode, Problem, read, server};

pub struct Excerpt {
    pub registry: Registry,
    pub limits: Limits,
    /// The gateway's public one.
    pub origin: HttpUrl,
}

impl Excerpt {
    /// Reads a file for `serve`, one for `dev`, or one that has only `[[providers]]`.
    pub fn load(path: &Path) -> Result<Self, ConfigError> {
        let source = Source::new(path, &read(path)?)?;
        let checked = source.parse().and_then(|file: File| {
            let registry = Registry::check(file.providers, &Context { mode: Mode::Dev, folder: source.folder() })?;
            let origin = match file.server.and_then(|section| section.into_inner().public_url) {
                Some(url) => server::check_public_url(url)?,
                None => HttpUrl::try_from("https://localhost:8443".to_owned())
                    .map_err(|cause| Problem::new(0, cause, "set public_url"))?,
            };
            Ok(Self { registry, limits: file.limits, origin })
        });
        checked.map_err(|problem| source.locate(problem))
    }
}
