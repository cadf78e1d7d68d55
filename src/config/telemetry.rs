//! `[log]` and `[tracing]`.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;

use http::{HeaderName, HeaderValue};
use serde::Deserialize;
use toml::Spanned;

use super::trust::{Roots, check_roots};
use super::value::{HttpUrl, Secret};
use super::{Checked, Context, Problem};
use crate::arm::name::keyword_enum;

#[derive(Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Log {
    pub access: bool,
    pub format: Format,
}

keyword_enum! {
    pub enum Format {
        /// Records in JSON, and the process's own messages as text.
        Mixed = "mixed",
        Json = "json",
        Human = "human",
    }
}

/// Where spans go, as OTLP over HTTP.
#[derive(Clone, Debug)]
pub struct Tracing {
    pub url: HttpUrl,
    /// Of the requests that arrive outside any trace.
    pub sample_ratio: f64,
    pub headers: Vec<(HeaderName, HeaderValue)>,
    pub roots: Option<Arc<Roots>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct TracingSection {
    otlp_url: HttpUrl,
    sample_ratio: Option<Spanned<f64>>,
    #[serde(default)]
    headers: BTreeMap<String, Spanned<Secret>>,
    ca_file: Option<Spanned<PathBuf>>,
}

impl Default for Log {
    fn default() -> Self {
        Self { access: true, format: Format::Mixed }
    }
}

impl TracingSection {
    pub(super) fn check(self, context: &Context<'_>) -> Checked<Tracing> {
        if let Some(ratio) = self.sample_ratio.as_ref().filter(|ratio| !(0.0..=1.0).contains(ratio.get_ref())) {
            return Err(Problem::at(ratio, "sample_ratio is out of range", "use a number from 0 to 1"));
        }
        let check_header = |(name, value): (&String, &Spanned<Secret>)| {
            let header = HeaderName::try_from(name).ok().zip(HeaderValue::try_from(value.get_ref().expose()).ok());
            let (name, mut text) = header
                .ok_or_else(|| Problem::at(value, format!("'{name}' is not a valid header"), "use printable ASCII"))?;
            text.set_sensitive(true);
            Ok((name, text))
        };
        Ok(Tracing {
            url: if self.otlp_url.base_path().is_empty() {
                self.otlp_url.with_path("/v1/traces")
            } else {
                self.otlp_url.without_slash_after("/v1/traces")
            },
            sample_ratio: self.sample_ratio.map_or(1.0, Spanned::into_inner),
            headers: self.headers.iter().map(check_header).collect::<Checked<_>>()?,
            roots: check_roots(self.ca_file.as_ref(), context)?,
        })
    }
}
