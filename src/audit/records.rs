//! The records that one call leaves in the activity log.

use http::HeaderValue;
use serde_json::{Value, json};
use uuid::Uuid;

use crate::arm::header::REQUEST_ID;
use crate::arm::{ArmError, ArmPath};
use crate::policy::{Finding, Outcome};
use crate::store::activity::{Activity, Event, Subject};
use crate::store::{StoreError, Tx};
use crate::upstream::Reply;

/// These bound a record.
pub const MAX_SCOPE: usize = 2048;
pub const MAX_TEXT: usize = 256;
const MAX_POLICIES: usize = 20;

#[derive(Clone)]
pub struct Records {
    /// The call's own start, and that of any call that ends with it.
    starts: Vec<Activity>,
    of_policy: Vec<Activity>,
    /// Whether the call needs a role, and the caller has it.
    pub is_granted: bool,
}

/// In a reply's extensions: the gateway's own operation that the call has begun or joined.
#[derive(Clone, Copy)]
pub struct Begun(pub Uuid);

impl Records {
    pub fn starting_with(start: Activity) -> Self {
        Self { starts: vec![start], of_policy: Vec::new(), is_granted: false }
    }

    pub fn set_subject(&mut self, subject: Subject) {
        self.starts.iter_mut().take(1).for_each(|start| start.subject = Some(subject.clone()));
    }

    pub fn include(&mut self, other: &Self) {
        self.starts.extend_from_slice(&other.starts);
    }

    /// For a call that changes a scope which its path does not name.
    pub fn repeat_at(&mut self, scope: &ArmPath) {
        self.starts.extend(self.starts.first().map(|start| copy_at(start, scope)));
    }

    /// By which later events find their starts.
    pub fn keys(&self) -> Vec<String> {
        self.starts.iter().map(Activity::key).collect()
    }

    /// For a call that is about to reach a provider.
    pub fn put_start(&self, tx: &mut Tx<'_>) -> Result<(), StoreError> {
        self.starts.iter().chain(&self.of_policy).try_for_each(|row| tx.put_activity(row))
    }

    /// After [`Self::put_start`].
    pub fn put_answer(&self, tx: &mut Tx<'_>, answer: &Event) -> Result<(), StoreError> {
        self.starts.iter().try_for_each(|start| tx.put_next_event(start, answer.clone()))
    }

    /// For a call that no provider has got.
    pub fn put_whole(&self, tx: &mut Tx<'_>, answer: &Event) -> Result<(), StoreError> {
        for start in &self.starts {
            let ending = start.with(answer.clone());
            if ending.events.len() == 1 {
                tx.put_activity(start)?;
            }
            tx.put_activity(&ending)?;
        }
        self.of_policy.iter().try_for_each(|row| tx.put_activity(row))
    }

    /// One record for the rules that have denied the call, and one for those that have audited it.
    pub fn add_findings(&mut self, scope: &ArmPath, findings: &[Finding]) {
        for (effect, is_denial) in [("deny", true), ("audit", false)] {
            let is_meant =
                |own: &&Finding| if is_denial { own.is_denial() } else { matches!(own.outcome, Outcome::Audited) };
            let describe = |Finding { rule, .. }: &Finding| {
                json!({
                    "policyDefinitionId": rule.definition,
                    "policyDefinitionName": rule.definition.name(),
                    "policyDefinitionEffect": rule.effect(),
                    "policyAssignmentId": rule.assignment.id,
                    "policyAssignmentName": rule.assignment.id.name(),
                })
            };
            let policies: Vec<_> = findings.iter().filter(is_meant).take(MAX_POLICIES).map(describe).collect();
            let Some(start) = self.starts.first().filter(|_| !policies.is_empty()) else { continue };
            self.of_policy.push(Activity {
                action: format!("Microsoft.Authorization/policies/{effect}/action"),
                subject: Some(Subject::Policies(Value::from(policies).to_string())),
                events: vec![Event::ending(!is_denial)],
                ..copy_at(start, scope)
            });
        }
    }
}

fn copy_at(start: &Activity, scope: &ArmPath) -> Activity {
    Activity {
        id: Uuid::new_v4(),
        subscription: scope.subscription(),
        scope: cut_to_bytes(scope.id(), MAX_SCOPE),
        ..start.clone()
    }
}

/// The event for a reply or an error.
pub fn answer_of(outcome: Result<&Reply, &ArmError>, is_unfinished: bool) -> Event {
    match outcome {
        Ok(reply) => Event {
            request_id: reply.headers().get(REQUEST_ID).map(text_of),
            ..Event::answer(reply.status(), is_unfinished)
        },
        Err(error) => Event { error: Some(error.code.as_str().to_owned()), ..Event::answer(error.status, false) },
    }
}

pub fn text_of(value: &HeaderValue) -> String {
    cut_to_bytes(value.to_str().unwrap_or_default(), MAX_TEXT)
}

pub fn cut_to_bytes(text: &str, bytes: usize) -> String {
    text[..text.floor_char_boundary(bytes)].to_owned()
}
