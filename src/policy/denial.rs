//! How a caller is told that policy has refused a request, and the inspector what it has done.

use std::sync::Arc;

use serde_json::{Value, json};

use super::evaluation::shown;
use super::rule::Rule;
use super::verdict::{Finding, Outcome};
use crate::arm::{ArmError, ArmPath, Code};

const MAX_VIOLATIONS: usize = 20;

/// `None` if no finding is a denial.
pub fn denial(id: &ArmPath, findings: &[Finding]) -> Option<ArmError> {
    let denials: Vec<_> = findings.iter().filter(|finding| finding.is_denial()).take(MAX_VIOLATIONS).collect();
    let first = denials.first()?;
    let messages: Vec<_> = denials.iter().filter_map(|finding| finding.rule.message.as_deref()).collect();
    let identify = |Finding { rule, .. }: &&Finding| {
        let named = |id: &ArmPath, display_name: &str| json!({ "name": if display_name.is_empty() { id.name() } else { display_name }, "id": id });
        json!({
            "policyAssignment": named(&rule.assignment.id, &rule.assignment.display_name),
            "policyDefinition": named(&rule.definition, &rule.display_name),
        })
    };
    let grounds = match messages.is_empty() {
        true => format!("Policy identifiers: '{}'.", denials.iter().map(identify).collect::<Value>()),
        false => format!("Reasons: '{}'.", messages.join("', '")),
    };
    let (name, assignment) = (id.name(), first.rule.assignment.id.name());
    let message = format!(
        "Resource '{name}' was disallowed by policy. {grounds} The assignment '{assignment}' says: {}",
        cause(first)
    );
    Some(
        Code::RequestDisallowedByPolicy
            .because(message)
            .about(name, denials.iter().map(|finding| violation(finding)).collect()),
    )
}

/// In words: what a rule has made of a request.
pub fn describe(rule: &Arc<Rule>, findings: &[Finding]) -> String {
    let outcome = match findings.iter().find(|finding| Arc::ptr_eq(&finding.rule, rule)).map(|finding| &finding.outcome)
    {
        None => "passed".to_owned(),
        Some(Outcome::Audited) => "audited".to_owned(),
        Some(Outcome::Changed(fields)) => format!("changed {}", fields.join(", ")),
        Some(Outcome::Denied(_) | Outcome::Failed(_)) => "denied".to_owned(),
    };
    let name = if rule.display_name.is_empty() { rule.definition.name() } else { &rule.display_name };
    format!("{name} ({}), assigned as {}: {outcome}.", rule.effect(), rule.assignment.id)
}

fn cause(finding: &Finding) -> String {
    let in_words = |test: &Value| {
        let verdict = if test["result"] == "True" { "meets" } else { "does not meet" };
        let (name, operator) =
            (test["expression"].as_str().unwrap_or("the value"), test["operator"].as_str().unwrap_or_default());
        let value =
            if test["expressionValue"].is_null() { "absent".to_owned() } else { test["expressionValue"].to_string() };
        let name = if test["expressionKind"] == "Count" { format!("the count of {name}") } else { name.to_owned() };
        format!("{name} is {value:.200}, which {verdict} {operator} {:.200}", test["targetValue"].to_string())
    };
    match &finding.outcome {
        Outcome::Failed(reason) => reason.clone(),
        Outcome::Denied(tests) if !tests.is_empty() => {
            tests.iter().take(4).map(in_words).collect::<Vec<_>>().join("; ") + "."
        }
        _ => "its condition always holds.".to_owned(),
    }
}

fn violation(finding @ Finding { rule, outcome }: &Finding) -> Value {
    let assignment = &rule.assignment;
    let mut info = json!({
        "evaluationDetails": match outcome {
            Outcome::Denied(tests) => json!({ "evaluatedExpressions": tests }),
            _ => json!({ "evaluatedExpressions": [], "reason": cause(finding) }),
        },
        "policyDefinitionId": rule.definition,
        "policyDefinitionName": rule.definition.name(),
        "policyDefinitionDisplayName": rule.display_name,
        "policyDefinitionEffect": rule.effect(),
        "policyAssignmentId": assignment.id,
        "policyAssignmentName": assignment.id.name(),
        "policyAssignmentDisplayName": assignment.display_name,
        "policyAssignmentScope": assignment.id.scope_id(),
        "policyAssignmentParameters": shown(&assignment.parameters),
        "policyExemptionIds": [],
    });
    if let Some(set) = &assignment.set {
        (info["policySetDefinitionId"], info["policyDefinitionReferenceId"]) = (json!(set), json!(rule.reference));
    }
    json!({ "type": "PolicyViolation", "info": info })
}
