//! What a run finds, told as it goes.

use std::collections::BTreeMap;
use std::fmt::Display;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Finding {
    Registered,
    GroupCreated,
    Adopted,
    Refreshed,
    Pruned,
    Missing,
    Conflict,
    UnknownLocation,
    BadId,
    Skipped,
    Failed,
}

/// What came of a change, as lines of the report: a finding, its subject and its detail.
pub type Outcome = Vec<(Finding, String, String)>;

pub enum Line {
    Progress(String),
    Finding(String),
}

pub struct Report<'a> {
    is_dry_run: bool,
    counts: BTreeMap<Finding, usize>,
    output: &'a mut dyn FnMut(Line),
}

impl<'a> Report<'a> {
    pub fn new(is_dry_run: bool, output: &'a mut dyn FnMut(Line)) -> Self {
        Self { is_dry_run, counts: BTreeMap::new(), output }
    }

    pub fn progress(&mut self, text: impl Display) {
        (self.output)(Line::Progress(printable(text)));
    }

    pub fn add(&mut self, finding: Finding, subject: impl Display, detail: impl Display) {
        *self.counts.entry(finding).or_default() += 1;
        let line = format!("{:<18}{}  ({})", self.word(finding), printable(subject), printable(detail));
        (self.output)(Line::Finding(line));
    }

    pub fn add_all(&mut self, outcome: Outcome) {
        outcome.into_iter().for_each(|(finding, subject, detail)| self.add(finding, subject, detail));
    }

    pub fn has_failures(&self) -> bool {
        self.counts.contains_key(&Finding::Failed)
    }

    pub fn summary(&self) -> String {
        let counts: Vec<_> =
            self.counts.iter().map(|(&finding, count)| format!("{}: {count}", self.word(finding))).collect();
        let totals = if counts.is_empty() { "the index agrees with the providers".into() } else { counts.join(", ") };
        let run = if self.is_dry_run { "Dry run, nothing changed" } else { "Done" };
        format!("{run}; {totals}.")
    }

    fn word(&self, finding: Finding) -> &'static str {
        let change = |done, planned| if self.is_dry_run { planned } else { done };
        match finding {
            Finding::Registered => change("registered", "would register"),
            Finding::GroupCreated => change("created", "would create"),
            Finding::Adopted => change("adopted", "would adopt"),
            Finding::Refreshed => change("refreshed", "would refresh"),
            Finding::Pruned => change("pruned", "would prune"),
            Finding::Missing => "missing",
            Finding::Conflict => "conflict",
            Finding::UnknownLocation => "unknown location",
            Finding::BadId => "bad id",
            Finding::Skipped => "skipped",
            Finding::Failed => "failed",
        }
    }
}

/// One bounded line, with nothing that a terminal would act on.
fn printable(text: impl Display) -> String {
    let mut line = String::new();
    for character in text.to_string().chars().take(2000) {
        match character {
            '\'' | '"' => line.push(character),
            _ => line.extend(character.escape_debug()),
        }
    }
    line
}
