//! One history: a subscription of its own, what its callers did, and what its provider saw.

use std::fmt;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Instant;

use super::estate::{Estate, Time, is_within};
use crate::support::*;

pub const REGIONS: [&str; 2] = ["westus", "eastus"];
/// By each policy that a caller assigns.
pub const ALLOWED_REGION: &str = REGIONS[0];
pub const GROUPS: [&str; 3] = ["a", "b", "c"];

pub const OLD_VERSION: &str = "2024-01-01";
pub const NEW_VERSION: &str = "2025-01-01";
/// The newest of all, which lacks the types.
pub const PREVIEW: &str = "2025-06-01-preview";

#[derive(Clone)]
pub struct History {
    pub seed: u64,
    pub began: Instant,
    record: Arc<Mutex<Record>>,
}

#[derive(Default)]
pub struct Record {
    pub acts: Vec<Act>,
    pub deletes: Vec<Arrival>,
    pub puts: Vec<Arrival>,
    /// With their methods: PATCH and POST.
    pub other_writes: Vec<(String, Arrival)>,
    pub estate: Estate,
    pub lines: Vec<(Time, String)>,
}

/// A caller's request. Its place in the record is its correlation id.
pub struct Act {
    pub method: &'static str,
    /// In lower case, from the group's name on.
    pub id: String,
    pub sent: Time,
    /// Absent if there was no reply.
    pub answered: Option<Answered>,
    /// Present for the PUT of a deployment.
    pub template: Option<Template>,
}

#[derive(Clone)]
pub struct Template {
    /// Each depends on the one before.
    pub resources: Vec<String>,
    pub is_complete: bool,
}

pub struct Answered {
    pub at: Time,
    pub status: u16,
    pub is_gateways_error: bool,
    pub link: Option<String>,
}

/// A request that reached the provider.
pub struct Arrival {
    pub id: String,
    pub region: &'static str,
    pub arrived: Time,
    pub act: usize,
}

impl History {
    pub fn new(seed: u64, began: Instant) -> Self {
        Self { seed, began, record: Arc::default() }
    }

    pub fn subscription(&self) -> String {
        format!("/subscriptions/5eed0000-0000-0000-0000-{:012}", self.seed)
    }

    pub fn seed_in(path: &str) -> u64 {
        path.split('/').nth(2).unwrap().rsplit('-').next().unwrap().parse().unwrap()
    }

    pub fn path(&self, id: &str) -> String {
        let id = id.replace("/widgets/", "/providers/contoso.widgets/widgets/");
        let id = id.replace("/deployments/", &format!("{DEPLOYMENTS}/"));
        format!("{}/resourcegroups/{}", self.subscription(), id.replace("/@", &format!("{AUTHORIZATION}/")))
    }

    pub fn now(&self) -> Time {
        self.began.elapsed()
    }

    pub fn record(&self) -> MutexGuard<'_, Record> {
        self.record.lock().unwrap()
    }
}

/// The reverse of [`History::path`]: `a/widgets/w0/parts/p`, or `a/@locks/l1`.
pub fn short_id(path: &str) -> String {
    let path = path.to_lowercase();
    let id = path.split_once("/resourcegroups/").map_or(path.splitn(4, '/').last().unwrap(), |(_, id)| id);
    id.replace("/providers/contoso.widgets", "")
        .replace("/providers/microsoft.resources", "")
        .replace("/providers/microsoft.authorization/", "/@")
}

impl Act {
    pub fn acknowledged(&self) -> Option<Time> {
        self.answered.as_ref().filter(|answered| answered.status < 300).map(|answered| answered.at)
    }

    /// Whether it is such a request, or a deployment that may make one.
    pub fn may_send(&self, method: &str, id: &str) -> bool {
        let Some(template) = &self.template else { return self.method == method && self.id == id };
        let is_named = template.resources.iter().any(|named| is_within(named, id));
        match method {
            "PUT" => template.resources.iter().any(|named| named == id),
            _ => template.is_complete && !is_named && id[..2] == self.id[..2] && id.matches('/').count() == 2,
        }
    }

    /// Whether the gateway itself said that it would not do it.
    pub fn was_refused(&self) -> bool {
        self.answered.as_ref().is_some_and(|answered| answered.is_gateways_error && answered.status < 500)
    }
}

impl fmt::Display for Record {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut lines: Vec<_> = self.lines.iter().chain(&self.estate.lines).collect();
        lines.sort_by_key(|(time, _)| time);
        lines.iter().try_for_each(|(time, line)| writeln!(f, "  {:7.3} {line}", time.as_secs_f64()))
    }
}
