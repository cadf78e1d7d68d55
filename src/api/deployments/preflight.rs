//! What can be said of a template's resources before any is sent. Each call is judged again when it is made.

use serde_json::{Value, json};

use super::unsupported;
use crate::arm::action::Verb;
use crate::arm::{ArmError, ArmPath, Code};
use crate::gateway::call::Call;
use crate::template::request::ValidationLevel;

const MAX_DETAILS: usize = 100;

pub struct Preflight<'a> {
    call: &'a Call,
    level: ValidationLevel,
    refusals: Vec<(ArmPath, ArmError)>,
    warnings: Vec<Value>,
}

impl<'a> Preflight<'a> {
    pub fn new(call: &'a Call, level: ValidationLevel) -> Self {
        Self { call, level, refusals: Vec::new(), warnings: Vec::new() }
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
        let warn = |doubt: ArmError| json!({ "level": "Warning", "code": doubt.code.as_str(), "message": doubt.message, "target": id });
        self.warnings.extend(doubt.filter(|_| self.warnings.len() < MAX_DETAILS).map(warn));
        Ok(())
    }

    /// Gives the warnings, as diagnostics.
    pub fn conclude(self) -> Result<Vec<Value>, ArmError> {
        let Some((id, first)) = self.refusals.first() else { return Ok(self.warnings) };
        let verdict =
            if first.code == Code::AuthorizationFailed { "Authorization failed for" } else { "No provider serves" };
        let message = format!(
            "The template cannot be deployed. {verdict} its resource '{}' of type '{}'. {}",
            id.qualified_name(),
            id.resource_type(),
            first.message
        );
        let details = self.refusals.iter().map(|(id, error)| error.as_detail(id.id())).collect();
        Err(Code::InvalidTemplateDeployment.because(message).with_details(details))
    }
}
