//! The groups and resources that the load works on, and the calls to them.

use std::sync::Arc;

use bytes::Bytes;
use http::uri::PathAndQuery;
use http::{HeaderValue, Method};
use serde_json::json;

use super::client::{Call, Target};
use super::driver::{Plan, Workload};
use super::provider::{LOCATIONS, PADDING};
use crate::Fallible;

pub const LISTED_PER_LOCATION: usize = 20;
pub const PLATFORM_VERSION: &str = "api-version=2021-04-01";

/// A tracked type.
#[derive(Clone)]
pub struct Kind {
    pub name: String,
    pub api_version: String,
    pub locations: Vec<String>,
}

pub struct Estate {
    kind: Kind,
    /// The id of the group whose resources are read and written, all in the first location.
    pub group: String,
    /// The id of the group that is listed, with resources in every location.
    list_group: String,
    reads: Vec<PathAndQuery>,
    tokens: Vec<HeaderValue>,
    /// The body of a PUT, by location.
    bodies: Vec<Bytes>,
}

impl Kind {
    /// Both the built-in provider and `armgate dev` have these.
    pub fn widgets() -> Self {
        let locations = LOCATIONS.map(str::to_owned).to_vec();
        Self { name: "Contoso.Widgets/widgets".to_owned(), api_version: "2024-01-01".to_owned(), locations }
    }
}

impl Estate {
    /// The names are new each time, so that a store can be used again.
    pub fn plan(subscription: &str, kind: Kind, resources: usize, tokens: Vec<HeaderValue>) -> Fallible<Arc<Self>> {
        let group = format!("/subscriptions/{subscription}/resourceGroups/bench-{:08x}", fastrand::u32(..));
        let body = |location| json!({ "location": location, "properties": { "notes": "n".repeat(PADDING) } });
        let bodies = kind.locations.iter().map(|location| body(location).to_string().into()).collect();
        let mut estate = Self { list_group: format!("{group}-list"), group, kind, reads: Vec::new(), tokens, bodies };
        let path = |number| estate.path(&estate.group, &format!("/w{number}"));
        estate.reads = (0..resources).map(path).collect::<Fallible<_>>()?;
        Ok(Arc::new(estate))
    }

    pub async fn create(self: &Arc<Self>, target: &Target) -> Fallible {
        for group in [&self.group, &self.list_group] {
            let body = json!({ "location": self.kind.locations[0] }).to_string().into();
            let call = self.call(Method::PUT, format!("{group}?{PLATFORM_VERSION}").try_into()?, 0);
            target.fetch(&Call { body, statuses: &[201], ..call }).await?;
        }
        let (estate, locations) = (Arc::clone(self), &self.kind.locations);
        let puts = Workload::new(move |serial| {
            let Some(listed) = serial.checked_sub(estate.reads.len()) else {
                return Ok(estate.put(estate.reads[serial].clone(), 0, serial));
            };
            let (location, number) = (listed / LISTED_PER_LOCATION, listed % LISTED_PER_LOCATION);
            let name = format!("/{}", listed_name(&estate.kind.locations[location], number));
            Ok(estate.put(estate.path(&estate.list_group, &name)?, location, serial))
        });
        let puts = puts.limited_to(self.reads.len() + locations.len() * LISTED_PER_LOCATION);
        Plan::open_ended("creating resources", 16).run(target, &puts, None).await.map(drop)
    }

    pub async fn delete(&self, target: &Target) -> Fallible {
        for group in [&self.group, &self.list_group] {
            let call = self.call(Method::DELETE, format!("{group}?{PLATFORM_VERSION}").try_into()?, 0);
            let deleted = target.fetch(&Call { statuses: &[200, 202, 204, 404], ..call }).await;
            deleted.map_err(|error| format!("{group} is left behind: {error}"))?;
        }
        Ok(())
    }

    /// The serial number picks the caller, here and below.
    pub fn call(&self, method: Method, path: PathAndQuery, serial: usize) -> Call {
        Call::new(method, path, Some(&self.tokens[serial % self.tokens.len()]))
    }

    pub fn read(&self, serial: usize) -> Call {
        self.call(Method::GET, self.reads[serial % self.reads.len()].clone(), serial)
    }

    /// A read with one of the built-in provider's knobs.
    pub fn read_with(&self, knob: &str, serial: usize) -> Fallible<Call> {
        let call = self.read(serial);
        Ok(Call { path: format!("{}&{knob}", call.path).try_into()?, ..call })
    }

    pub fn write(&self, name: &str, serial: usize) -> Fallible<Call> {
        Ok(self.put(self.path(&self.group, &format!("/{name}"))?, 0, serial))
    }

    pub fn remove(&self, name: &str, serial: usize) -> Fallible<Call> {
        let call = self.call(Method::DELETE, self.path(&self.group, &format!("/{name}"))?, serial);
        Ok(Call { statuses: &[200, 202, 204], ..call })
    }

    /// A list that is merged from every location.
    pub fn merged_list(&self, serial: usize) -> Fallible<Call> {
        let min_length = self.kind.locations.len() * LISTED_PER_LOCATION * PADDING;
        Ok(Call { min_length, ..self.call(Method::GET, self.path(&self.list_group, "")?, serial) })
    }

    /// A page of up to 100 resources, which the gateway serves from its index.
    pub fn index_page(&self, serial: usize) -> Fallible<Call> {
        let path = format!("{}/resources?{PLATFORM_VERSION}&$top=100", self.group);
        let min_length = self.reads.len().min(100) * self.group.len();
        Ok(Call { min_length, ..self.call(Method::GET, path.try_into()?, serial) })
    }

    pub fn path(&self, group: &str, rest: &str) -> Fallible<PathAndQuery> {
        let Kind { name, api_version, .. } = &self.kind;
        Ok(format!("{group}/providers/{name}{rest}?api-version={api_version}").try_into()?)
    }

    fn put(&self, path: PathAndQuery, location: usize, serial: usize) -> Call {
        Call { body: self.bodies[location].clone(), statuses: &[200, 201], ..self.call(Method::PUT, path, serial) }
    }
}

pub fn listed_name(location: &str, number: usize) -> String {
    format!("{}-{number}", location.replace(' ', ""))
}
