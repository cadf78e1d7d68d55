//! What a run has found, rule by rule.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use serde::Serialize;

use super::exchange::Evidence;
use super::rules::{Level, Rule};

#[derive(Default)]
pub struct Report {
    pub namespace: String,
    pub api_version: String,
    pub calls: usize,
    pub took: Duration,
    pub was_interrupted: bool,
    /// Why most rules had no occasion, if one cause explains them all.
    pub obstacle: Option<&'static str>,
    pub leftovers: Vec<Leftover>,
    tallies: BTreeMap<Rule, Tally>,
}

#[derive(Serialize)]
pub struct Leftover {
    pub location: String,
    pub id: String,
}

#[derive(Default)]
struct Tally {
    has_passed: bool,
    /// The first in each place.
    breaches: BTreeMap<String, Evidence>,
    /// Places, by reason.
    skips: BTreeMap<String, BTreeSet<String>>,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Verdict {
    Pass,
    Fail,
    Warning,
    Skipped,
}

#[derive(Serialize)]
pub struct Judgement<'a> {
    pub id: &'static str,
    pub level: Level,
    pub statement: &'static str,
    pub verdict: Verdict,
    /// Why it was skipped, everywhere or in some places.
    pub reasons: Vec<String>,
    pub findings: Vec<Finding<'a>>,
}

#[derive(Serialize)]
pub struct Finding<'a> {
    pub place: &'a str,
    #[serde(flatten)]
    pub evidence: &'a Evidence,
}

impl Report {
    pub fn new(namespace: &str, api_version: &str) -> Self {
        Self { namespace: namespace.to_owned(), api_version: api_version.to_owned(), ..Self::default() }
    }

    pub fn pass(&mut self, rule: Rule) {
        self.tallies.entry(rule).or_default().has_passed = true;
    }

    /// Says whether it is the first in that place.
    pub fn breach(&mut self, rule: Rule, place: &str, evidence: impl FnOnce() -> Evidence) -> bool {
        let breaches = &mut self.tallies.entry(rule).or_default().breaches;
        !breaches.contains_key(place) && breaches.insert(place.to_owned(), evidence()).is_none()
    }

    pub fn skip(&mut self, rule: Rule, place: &str, reason: &str) {
        self.tallies.entry(rule).or_default().skips.entry(reason.to_owned()).or_default().insert(place.to_owned());
    }

    pub fn judgements(&self) -> Vec<Judgement<'_>> {
        Rule::ALL.iter().map(|&rule| self.judge(rule)).collect()
    }

    pub fn count(&self, verdict: Verdict) -> usize {
        Rule::ALL.iter().filter(|&&rule| self.verdict(rule) == verdict).count()
    }

    pub fn verdict(&self, rule: Rule) -> Verdict {
        match (self.tallies.get(&rule), rule.level()) {
            (Some(tally), Level::Must) if !tally.breaches.is_empty() => Verdict::Fail,
            (Some(tally), Level::Should) if !tally.breaches.is_empty() => Verdict::Warning,
            (Some(tally), _) if tally.has_passed => Verdict::Pass,
            _ => Verdict::Skipped,
        }
    }

    fn judge(&self, rule: Rule) -> Judgement<'_> {
        let (tally, verdict) = (self.tallies.get(&rule), self.verdict(rule));
        let skips = tally.iter().flat_map(|tally| &tally.skips);
        let listed = |places: &BTreeSet<String>| places.iter().map(String::as_str).collect::<Vec<_>>().join(", ");
        let mut reasons: Vec<_> = skips.map(|(reason, places)| format!("{}: {reason}", listed(places))).collect();
        if verdict == Verdict::Skipped && reasons.is_empty() {
            reasons.push(self.obstacle.unwrap_or(rule.precondition()).to_owned());
        }
        let breaches = tally.into_iter().flat_map(|tally| &tally.breaches);
        let findings = breaches.map(|(place, evidence)| Finding { place, evidence }).collect();
        Judgement { id: rule.id(), level: rule.level(), statement: rule.statement(), verdict, reasons, findings }
    }
}
