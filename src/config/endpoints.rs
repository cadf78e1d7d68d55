//! `endpoints = [...]` of a provider: where it answers for each location.

use serde::Deserialize;
use toml::Spanned;

use super::fake::{FakeEndpoint, FakeSwitch};
use super::locations::Region;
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
    /// Whether it comes from `location = "*"`. All of those have one fake.
    pub is_shared: bool,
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

pub(super) fn check_endpoints(
    entries: &[EndpointEntry],
    regions: &[Region],
    context: &Context<'_>,
) -> Checked<Vec<Endpoint>> {
    let (wild, named): (Vec<_>, Vec<_>) = entries.iter().partition(|entry| entry.location.get_ref().trim() == "*");
    let mut endpoints: Vec<Endpoint> = Vec::new();
    for entry in named {
        let endpoint = entry.check(entry.location.get_ref().trim(), context)?;
        if endpoints.iter().any(|other| other.location == endpoint.location) {
            return Err(
                entry.problem("is a duplicate (case and spaces are ignored)", "give each location one endpoint")
            );
        }
        endpoints.push(endpoint);
    }
    match wild.as_slice() {
        [] => {}
        [entry] => {
            for name in regions.iter().map(|region| region.display_name.as_str()).chain(["global"]) {
                let endpoint = Endpoint { is_shared: true, ..entry.check(name, context)? };
                if endpoints.iter().all(|other| other.location != endpoint.location) {
                    endpoints.push(endpoint);
                }
            }
        }
        [_, second, ..] => return Err(second.problem("is a duplicate", "keep one")),
    }
    Ok(endpoints)
}

/// The endpoints in the locations that are `named`, or all if none is.
pub(super) fn choose_endpoints(named: &[Spanned<String>], all: &[Endpoint]) -> Checked<Vec<Endpoint>> {
    let known = |written: &Spanned<String>| {
        let location = Location::parse(written.get_ref()).ok();
        location.filter(|location| all.iter().any(|endpoint| endpoint.location == *location)).ok_or_else(|| {
            let names = all.iter().map(|endpoint| endpoint.location.as_str()).collect::<Vec<_>>().join(", ");
            let cause = format!("the provider has no endpoint in '{}' for this type", written.get_ref());
            Problem::at(written, cause, format!("use one of: {names}"))
        })
    };
    let named = named.iter().map(known).collect::<Checked<Vec<_>>>()?;
    Ok(all.iter().filter(|endpoint| named.is_empty() || named.contains(&endpoint.location)).cloned().collect())
}

impl EndpointEntry {
    fn check(&self, display_name: &str, context: &Context<'_>) -> Checked<Endpoint> {
        let location = Location::parse(display_name)
            .map_err(|_| self.problem("is not valid", "use letters, digits and spaces"))?;
        let (urls, fake): (Vec<_>, _) = (self.url.iter().chain(&self.urls).cloned().collect(), self.fake.0.clone());
        match (urls.is_empty(), fake.is_some()) {
            (true, false) => Err(self.problem("has no url", "add url = \"https://...\"")),
            (false, true) => Err(self.problem("has both url and fake", "keep one of them")),
            (true, true) if context.mode == Mode::Serve => {
                Err(self
                    .problem("is a fake, which `armgate serve` never starts", "give it a url, or use `armgate dev`"))
            }
            _ if urls.iter().any(|url| url.query().is_some()) => {
                Err(self.problem("has a URL with a query", "remove the query"))
            }
            _ => Ok(Endpoint { location, display_name: display_name.to_owned(), urls, fake, is_shared: false }),
        }
    }

    fn problem(&self, fault: &str, remedy: &str) -> Problem {
        Problem::at(&self.location, format!("the location '{}' {fault}", self.location.get_ref().trim()), remedy)
    }
}
