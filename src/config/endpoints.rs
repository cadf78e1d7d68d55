//! `endpoints = [...]` of a provider: where it answers for each location.

use serde::Deserialize;
use toml::Spanned;

use super::fake::{FakeEndpoint, FakeSwitch};
use super::value::HttpUrl;
use super::{Checked, Context, Mode, Problem};
use crate::arm::Location;

#[derive(Clone, Debug)]
pub struct Endpoint {
    pub location: Location,
    pub display_name: String,
    /// Empty for a fake until `armgate dev` has started it.
    pub urls: Vec<HttpUrl>,
    pub fake: Option<FakeEndpoint>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct EndpointEntry {
    location: Spanned<String>,
    url: Option<HttpUrl>,
    /// Tried in order, after `url`.
    #[serde(default)]
    urls: Vec<HttpUrl>,
    #[serde(default)]
    pub fake: FakeSwitch,
}

pub(super) fn check_endpoints(entries: &[EndpointEntry], context: &Context<'_>) -> Checked<Vec<Endpoint>> {
    let mut endpoints: Vec<Endpoint> = Vec::new();
    for entry in entries {
        let display_name = entry.location.get_ref().trim().to_owned();
        let problem = |fault: &str, remedy: &str| {
            Problem::at(&entry.location, format!("the location '{display_name}' {fault}"), remedy)
        };
        let location =
            Location::parse(&display_name).map_err(|_| problem("is not valid", "use letters, digits and spaces"))?;
        if endpoints.iter().any(|other| other.location == location) {
            return Err(problem("is a duplicate (case and spaces are ignored)", "give each location one endpoint"));
        }
        let urls: Vec<_> = entry.url.iter().chain(&entry.urls).cloned().collect();
        match (urls.is_empty(), entry.fake.0.is_some()) {
            (true, false) => return Err(problem("has no url", "add url = \"https://...\"")),
            (false, true) => return Err(problem("has both url and fake", "keep one of them")),
            (true, true) if context.mode == Mode::Serve => {
                return Err(problem(
                    "is a fake, which `armgate serve` never starts",
                    "give it a url, or use `armgate dev`",
                ));
            }
            _ if urls.iter().any(|url| url.query().is_some()) => {
                return Err(problem("has a URL with a query", "remove the query"));
            }
            _ => endpoints.push(Endpoint { location, display_name, urls, fake: entry.fake.0.clone() }),
        }
    }
    Ok(endpoints)
}
