//! Judges a request by its rules, in the order of their effects.

use std::cell::RefCell;
use std::sync::Arc;

use super::changes::Change;
use super::effect::{Effect, OnConflict};
use super::evaluation::Evaluation;
use super::field::Step;
use super::request::Request;
use super::rule::Rule;
use crate::template::{Budget, Error, MAX_SIZE, Value, listed, plain_text};

const MAX_EVIDENCE: usize = 16;

#[derive(Default)]
pub struct Verdict {
    /// With the changes.
    pub body: Value,
    /// Where it has changed.
    pub changed: Vec<Vec<Step>>,
    /// Of the rules whose conditions hold, or could not be evaluated.
    pub findings: Vec<Finding>,
}

pub struct Finding {
    pub rule: Arc<Rule>,
    pub outcome: Outcome,
}

pub enum Outcome {
    Audited,
    /// With the names of the fields.
    Changed(Vec<String>),
    /// With the tests that decided it.
    Denied(Vec<serde_json::Value>),
    /// It is denied for this reason, whatever the rule's effect is.
    Failed(String),
}

impl Finding {
    pub fn is_denial(&self) -> bool {
        matches!(self.outcome, Outcome::Denied(_) | Outcome::Failed(_))
    }
}

impl Verdict {
    pub fn of(rules: &[Arc<Rule>], mut request: Request, budget: &Budget) -> Self {
        let mut verdict = Self::default();
        let makes_changes = |rule: &&Arc<Rule>| matches!(rule.effect(), Effect::Append | Effect::Modify);
        let mut wanted = Vec::new();
        for rule in rules.iter().filter(makes_changes) {
            match changes_of(Evaluation::new(rule, &request, budget)) {
                Ok(changes) => wanted.extend((!changes.is_empty()).then_some((rule, changes))),
                Err(error) => verdict.fail(rule, &error),
            }
        }
        for (rule, changes) in &wanted {
            if let Err(error) = verdict.change(rule, changes, &wanted, &mut request.body, budget) {
                verdict.fail(rule, &error);
            }
        }
        for rule in rules.iter().filter(|rule| !makes_changes(rule)) {
            let mut evaluation = Evaluation::new(rule, &request, budget);
            match evaluation.holds(&rule.compiled.condition) {
                Ok(false) => {}
                Ok(true) if rule.effect() == Effect::Audit => verdict.note(rule, Outcome::Audited),
                Ok(true) => {
                    let evidence = RefCell::default();
                    evaluation.evidence = Some(&evidence);
                    evaluation.holds(&rule.compiled.condition).ok();
                    verdict.note(rule, Outcome::Denied(evidence.take().into_iter().take(MAX_EVIDENCE).collect()));
                }
                Err(error) => verdict.fail(rule, &error),
            }
        }
        Self { body: request.body, ..verdict }
    }

    /// Makes all of one rule's changes, or none.
    fn change(
        &mut self,
        rule: &Arc<Rule>,
        changes: &[Change],
        wanted: &[(&Arc<Rule>, Vec<Change>)],
        body: &mut Value,
        budget: &Budget,
    ) -> Result<(), Error> {
        let on_conflict = rule.compiled.details.on_conflict;
        // A rule that denies on a conflict has its way over one that does not.
        let is_rival = |other: &Arc<Rule>| {
            !Arc::ptr_eq(other, rule)
                && (on_conflict != OnConflict::Deny || other.compiled.details.on_conflict == OnConflict::Deny)
        };
        let rivals = || wanted.iter().filter(|(other, _)| is_rival(other)).flat_map(|(_, theirs)| theirs);
        let (mut changed, mut fields, mut places) = (body.clone(), Vec::new(), Vec::new());
        for change in changes {
            budget.spend(rivals().count() + changed.size() / 16)?;
            let outcome = match rivals().any(|theirs| theirs.contradicts(change)) {
                true => Err("another rule gives it another value"),
                false => change.apply(&changed).map_err(|_| "the request gives it another value"),
            };
            match (outcome, on_conflict) {
                (Ok(new), _) if new == changed => {}
                (Ok(new), _) if new.size() > 2 * MAX_SIZE => return Err(super::fault("The body would be too large")),
                (Ok(new), _) => {
                    changed = new;
                    fields.push(plain_text(&change.field).into_owned());
                    places.push(change.steps.clone());
                }
                (Err(cause), OnConflict::Deny) => {
                    let field = listed([plain_text(&change.field)]);
                    self.note(rule, Outcome::Failed(format!("The rule sets {field}, but {cause}.")));
                    return Ok(());
                }
                (Err(_), OnConflict::Audit) => {
                    self.note(rule, Outcome::Audited);
                    return Ok(());
                }
                (Err(_), OnConflict::Disabled) => return Ok(()),
            }
        }
        if !fields.is_empty() {
            *body = changed;
            self.changed.append(&mut places);
            self.note(rule, Outcome::Changed(fields));
        }
        Ok(())
    }

    fn fail(&mut self, rule: &Arc<Rule>, error: &Error) {
        self.note(rule, Outcome::Failed(format!("The rule could not be evaluated. {error}")));
    }

    fn note(&mut self, rule: &Arc<Rule>, outcome: Outcome) {
        self.findings.push(Finding { rule: Arc::clone(rule), outcome });
    }
}

fn changes_of(evaluation: Evaluation<'_>) -> Result<Vec<Change>, Error> {
    let compiled = &evaluation.rule.compiled;
    if !evaluation.holds(&compiled.condition)? {
        return Ok(Vec::new());
    }
    compiled.details.operations.iter().filter_map(|operation| Change::of(operation, evaluation).transpose()).collect()
}
