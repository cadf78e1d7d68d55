//! `[deployments]`.

use std::num::NonZeroU16;
use std::path::PathBuf;
use std::sync::Arc;

use serde::Deserialize;
use toml::Spanned;

use super::trust::{Roots, check_roots};
use super::value::HttpUrl;
use super::{Checked, Context, Problem};

#[derive(Debug)]
pub struct Deployments {
    /// Where `templateLink` and `parametersLink` may lead.
    pub link_origins: Vec<HttpUrl>,
    pub roots: Option<Arc<Roots>>,
    /// Calls that one deployment has open on one replica, with its nested deployments.
    pub max_parallel: usize,
    pub max_parallel_per_subscription: usize,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct DeploymentsSection {
    link_origins: Vec<Spanned<HttpUrl>>,
    ca_file: Option<Spanned<PathBuf>>,
    max_parallel: Option<NonZeroU16>,
    max_parallel_per_subscription: Option<NonZeroU16>,
}

impl DeploymentsSection {
    pub(super) fn check(self, context: &Context<'_>) -> Checked<Deployments> {
        let check_origin = |written: &Spanned<HttpUrl>| {
            let origin = written.get_ref();
            if !origin.base_path().is_empty() || origin.query().is_some() || origin.authority().contains('*') {
                return Err(Problem::at(
                    written,
                    "this is not one whole origin",
                    "write it as \"https://host:port\", with no path",
                ));
            }
            if !origin.is_https() && !origin.is_loopback() {
                return Err(Problem::at(
                    written,
                    "a template from this origin could be changed on its way",
                    "use https",
                ));
            }
            Ok(origin.clone())
        };
        Ok(Deployments {
            link_origins: self.link_origins.iter().map(check_origin).collect::<Checked<_>>()?,
            roots: check_roots(self.ca_file.as_ref(), context)?,
            max_parallel: self.max_parallel.map_or(16, |most| most.get().into()),
            max_parallel_per_subscription: self.max_parallel_per_subscription.map_or(64, |most| most.get().into()),
        })
    }
}
