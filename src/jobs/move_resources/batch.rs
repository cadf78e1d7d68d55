//! One provider endpoint's share of a move.

use std::collections::{BTreeMap, HashSet};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::arm::clock::Timestamp;
use crate::arm::path::GROUP_DEPTH;
use crate::arm::{ArmError, ArmPath, Code, Location};
use crate::config::limits::Limits;
use crate::gateway::providers::Site;
use crate::jobs::polling_link::PollingLink;
use crate::store::doubts::Doubt;
use crate::store::resources::Resource;

#[derive(Clone, Serialize, Deserialize)]
pub struct Batch {
    pub namespace: String,
    pub location: Location,
    pub api_version: String,
    /// The index's rows at this endpoint, children included, by their old ids.
    pub unmoved: Vec<ArmPath>,
    /// Until then, the provider may still act on a request that went unanswered.
    pub doubt_until: Timestamp,
    /// Whether the last look could not tell where some resource is.
    pub is_unverified: bool,
    pub phase: Phase,
    pub due: Timestamp,
    pub attempts: usize,
    failure: Option<Value>,
    /// Whether a request may be on its way, so that whoever resumes after a crash counts it as lost.
    #[serde(default)]
    pub is_sending: bool,
    /// When the provider last left it open whether it had moved anything.
    #[serde(default)]
    pub unclear_at: Option<Timestamp>,
    /// By key: the old ids of resources that have been seen at their new ones.
    #[serde(default)]
    pub doubts: BTreeMap<String, Doubt>,
}

#[derive(Clone, Serialize, Deserialize)]
pub enum Phase {
    Send,
    Poll {
        operation: PollingLink,
        bad_polls: usize,
    },
    /// Looks for the resources at the provider, and goes on as said if some have not moved.
    Verify(Then),
    Done,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum Then {
    Retry,
    /// The provider has accepted the move, and gives no usable way to follow it.
    Wait,
    GiveUp,
}

impl Batch {
    pub fn new(site: &Site, api_version: &str) -> Self {
        Self {
            namespace: site.provider.namespace.clone(),
            location: site.location.clone(),
            api_version: api_version.to_owned(),
            unmoved: Vec::new(),
            doubt_until: Timestamp::default(),
            is_unverified: false,
            phase: Phase::Send,
            due: Timestamp::default(),
            attempts: 0,
            failure: None,
            is_sending: false,
            unclear_at: None,
            doubts: BTreeMap::new(),
        }
    }

    /// When it next has something to do, if ever.
    pub fn due(&self) -> Option<Timestamp> {
        (!matches!(self.phase, Phase::Done) && !self.unmoved.is_empty()).then_some(self.due)
    }

    pub fn is_in_doubt(&self) -> bool {
        self.is_unverified || Timestamp::now() < self.doubt_until
    }

    /// For a move that ends early: a provider that has been asked may go on with it.
    pub fn abandon(&mut self, limits: &Limits) {
        if self.attempts > 0 && self.due().is_some() {
            self.doubt_until = Timestamp::now() + limits.operation_window;
        }
    }

    /// A row for one of its resources, at the id that it would move to.
    pub fn reserve(&self, new_id: ArmPath, source: Option<&Resource>) -> Resource {
        let (location, version) =
            source.map_or((&self.location, &self.api_version), |row| (&row.location, &row.api_version));
        Resource::reserve(new_id, location.clone(), version.clone())
    }

    /// One detail of the move's error.
    pub fn report(&self) -> Value {
        let unfinished = || self.explain(&Code::ProviderError.because("The provider did not finish the move."));
        let mut report = self.failure.clone().unwrap_or_else(unfinished);
        let fate = if self.is_in_doubt() { "may yet move, which lists will show" } else { "did not move" };
        // A child whose parent is at another endpoint is named itself.
        let keys: HashSet<_> = self.unmoved.iter().map(ArmPath::key).collect();
        let roots = self.unmoved.iter().filter(|id| !keys.contains(id.key_to(id.depth() - 2)));
        let ids: Vec<_> = roots.map(ArmPath::id).collect();
        report["message"] =
            format!("{} These {fate}: {}.", report["message"].as_str().unwrap_or_default(), ids.join(", ")).into();
        report
    }

    pub fn top_level_ids(&self) -> Vec<&str> {
        let mut ids: Vec<_> =
            self.unmoved.iter().map(|id| (id.key_to(GROUP_DEPTH + 4), id.id_to(GROUP_DEPTH + 4))).collect();
        ids.dedup_by_key(|(key, _)| *key);
        ids.into_iter().map(|(_, id)| id).collect()
    }

    fn explain(&self, error: &ArmError) -> Value {
        error.as_detail(&self.namespace)
    }

    pub fn next(&mut self, phase: Phase, wait: Duration) {
        (self.phase, self.due) = (phase, Timestamp::now() + wait);
    }

    pub fn fail(&mut self, error: &ArmError, then: Then) {
        self.failure = Some(self.explain(error));
        self.next(Phase::Verify(then), Duration::ZERO);
    }
}
