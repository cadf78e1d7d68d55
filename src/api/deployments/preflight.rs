//! What can be said of a template's resources before any is sent. Each call is judged again when it is made.

use std::time::Duration;

use serde_json::{Value, json};
use tokio::time::{Instant, timeout_at};

use super::unsupported;
use crate::arm::action::Verb;
use crate::arm::{ArmError, ArmPath, Code};
use crate::enforcement::{InScope, predict_deletion};
use crate::gateway::call::Call;
use crate::jobs::deploy::complete::Named;
use crate::policy::{Effect, Rule};
use crate::store::resources;
use crate::template::request::ValidationLevel;
use crate::template::{self, Resource};

const MAX_DETAILS: usize = 100;
/// For all reads at providers together. The subscription's other deployments may be waiting to be planned.
const TIME_TO_READ: Duration = Duration::from_secs(5);

pub struct Preflight<'a> {
    call: &'a Call,
    level: ValidationLevel,
    refusals: Vec<(ArmPath, ArmError)>,
    /// The resources that complete mode would delete, and that a policy keeps.
    kept: Vec<(ArmPath, ArmError)>,
    warnings: Vec<Value>,
}

impl<'a> Preflight<'a> {
    pub fn new(call: &'a Call, level: ValidationLevel) -> Self {
        Self { call, level, refusals: Vec::new(), kept: Vec::new(), warnings: Vec::new() }
    }

    /// For a resource that is to be written. Returns whether the caller may write or read it.
    pub async fn check(&mut self, id: &ArmPath, api_version: &str) -> Result<bool, ArmError> {
        unsupported(id).map_or(Ok(()), Err)?;
        let may_write = self.call.denial_at(&Verb::Put.action_on(id), id).await?.map_or(Ok(()), Err);
        let may_read = may_write.is_ok() || self.call.denial_at(&Verb::Read.action_on(id), id).await?.is_none();
        let verdict = match self.level {
            ValidationLevel::Provider => may_write.and_then(|()| self.check_type(id, api_version)),
            ValidationLevel::ProviderNoRbac => self.check_type(id, api_version),
            ValidationLevel::Template => Ok(()),
        };
        self.refusals
            .extend(verdict.err().filter(|_| self.refusals.len() < MAX_DETAILS).map(|error| (id.clone(), error)));
        Ok(may_read)
    }

    /// Without its `body`, which waits for other resources, only the rules that read no more than its envelope judge it.
    pub async fn check_policy(
        &mut self,
        id: &ArmPath,
        resource: &Resource,
        body: Option<&template::Value>,
        planned_group: impl FnOnce() -> Option<template::Value>,
    ) -> Result<(), ArmError> {
        let Some(subscription) = id.subscription().filter(|_| self.level != ValidationLevel::Template) else {
            return Ok(());
        };
        let view = self.call.gateway.store.subscription(subscription).await?;
        let Some(view) = view.filter(|view| !view.policy_owners.is_empty()) else { return Ok(()) };
        let is_wanted = |rule: &Rule| rule.effect() != Effect::DenyAction && (body.is_some() || !rule.needs_body());
        let in_scope = InScope::of(self.call, &view).await?;
        let mut case = in_scope.case(id, is_wanted);
        if body.is_none() {
            // A rule that is left out may supply what another asks for.
            let is_change = |rule: &Rule| matches!(rule.effect(), Effect::Append | Effect::Modify);
            let left_out = in_scope.case(id, |rule| is_change(rule) && rule.needs_body() && rule.concerns_tags());
            case.keep(|rule| left_out.is_empty() || !rule.concerns_tags());
        }
        if !case.is_empty() && self.refusals.len() < MAX_DETAILS {
            let denial = case
                .predict(body.unwrap_or(&resource.envelope).clone(), planned_group(), &resource.api_version)
                .await?;
            self.refusals.extend(denial.map(|denial| (id.clone(), denial)));
            tokio::task::yield_now().await;
        }
        Ok(())
    }

    /// For complete mode in a group. Of a resource that the caller may not delete, it says nothing.
    pub async fn check_deletions(&mut self, group: &ArmPath, named: &Named) -> Result<(), ArmError> {
        let call = self.call;
        if self.level == ValidationLevel::Template {
            return Ok(());
        }
        let in_scope = InScope::of(call, call.view()?).await?;
        if !in_scope.has_effect(Effect::DenyAction) {
            return Ok(());
        }
        let would_go = |row: &resources::Resource| named.leave_out(row) && call.rights().may(Verb::Delete, &row.id);
        let rows = call.gateway.store.listed_resources(group, usize::MAX, would_go).await?;
        let deadline = Instant::now() + TIME_TO_READ;
        let too_late = || Code::ResourceReadFailed.because("There was no time left to ask policy about its deletion.");
        for row in rows {
            let predicted = timeout_at(deadline, predict_deletion(call, &in_scope, &row)).await;
            match predicted.unwrap_or_else(|_| Err(too_late())) {
                Ok(denial) => self.kept.extend(denial.map(|denial| (row.id, denial))),
                Err(doubt) => self.warn(&row.id, &doubt),
            }
            if self.kept.len() == MAX_DETAILS {
                break;
            }
            tokio::task::yield_now().await;
        }
        Ok(())
    }

    /// Refuses what no provider serves. What is only likely to fail is a warning.
    fn check_type(&mut self, id: &ArmPath, api_version: &str) -> Result<(), ArmError> {
        let Some(section) = id.section() else { return Ok(()) };
        let (namespace, top_type) = (id.segment(section.namespace()), id.segment(section.first_type()));
        let unknown_type = || {
            Code::InvalidResourceType.because(format!("The namespace '{namespace}' has no resource type '{top_type}'."))
        };
        let doubt = match self.call.gateway.providers.find_built_in(id.folded(section.namespace())) {
            Some(own) => own.types.iter().all(|(name, _)| !name.eq_ignore_ascii_case(top_type)).then(unknown_type),
            None => {
                let provider = self.call.gateway.providers.require(id.folded(section.namespace()))?;
                if !provider.types.is_empty() && provider.type_at(id, section, 1).is_none() {
                    return Err(unknown_type());
                }
                provider.require_version(id, api_version).err()
            }
        };
        doubt.iter().for_each(|doubt| self.warn(id, doubt));
        Ok(())
    }

    fn warn(&mut self, id: &ArmPath, doubt: &ArmError) {
        if self.warnings.len() < MAX_DETAILS {
            let (code, message) = (doubt.code.as_str(), &doubt.message);
            self.warnings.push(json!({ "level": "Warning", "code": code, "message": message, "target": id }));
        }
    }

    /// Gives the warnings, as diagnostics.
    pub fn conclude(self) -> Result<Vec<Value>, ArmError> {
        let Some((id, first)) = self.refusals.first().or(self.kept.first()) else { return Ok(self.warnings) };
        let verdict = match first.code {
            _ if self.refusals.is_empty() => "A policy forbids complete mode to delete the",
            Code::AuthorizationFailed => "Authorization failed for its",
            Code::RequestDisallowedByPolicy => "A policy forbids its",
            _ => "No provider serves its",
        };
        let message = format!(
            "The template cannot be deployed. {verdict} resource '{}' of type '{}'. {}",
            id.qualified_name(),
            id.resource_type(),
            first.message
        );
        let all = self.refusals.iter().chain(&self.kept).take(MAX_DETAILS);
        let details = all.map(|(id, error)| error.as_detail(id.id())).collect();
        Err(Code::InvalidTemplateDeployment.because(message).with_details(details))
    }
}
