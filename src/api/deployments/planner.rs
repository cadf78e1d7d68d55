//! Makes the plan of one deployment from its request.

use std::collections::HashMap;
use std::sync::Arc;

use serde_json::json;
use uuid::Uuid;

use super::links::Fetched;
use super::off_thread;
use crate::api::{groups, management_groups};
use crate::arm::{ArmError, ArmPath, Code, Location};
use crate::gateway::call::Call;
use crate::gateway::cloud;
use crate::gateway::door::TemplateLink;
use crate::jobs::deploy::catalog::Registered;
use crate::store::{hierarchy, subscriptions};
use crate::template::request::{self, Request, Source};
use crate::template::secrets::Secrets;
use crate::template::{self, Budget, Document, Input, Mode, Plan, Value};

const MAX_NAME: usize = 64;
pub const MAX_DEPTH: usize = 20;

pub enum Refusal {
    /// It can be placed in the template around this one, and on a line.
    Template(template::Error),
    Request(ArmError),
}

impl From<ArmError> for Refusal {
    fn from(error: ArmError) -> Self {
        Self::Request(error)
    }
}

pub struct Planned {
    pub plan: Plan,
    pub link: Option<TemplateLink>,
}

/// Where a request is deployed.
pub struct Target<'a> {
    pub id: &'a ArmPath,
    /// The result of `resourceGroup()`, if the scope is a resource group.
    pub group: Option<Value>,
    /// How many deployments it is nested in.
    pub depth: usize,
    /// Where its parent's template came from.
    pub base: Option<&'a TemplateLink>,
    /// For an `onErrorDeployment`: the name of the deployment that it repeats.
    pub repeats: Option<&'a str>,
    /// Its parent's.
    pub secure_strings: Option<&'a Secrets>,
}

/// One request's nested templates share one budget, and each is fetched and parsed once.
pub struct Planner<'a> {
    call: &'a Call,
    work_left: usize,
    fetched: Fetched,
    /// By the address of their source, which they keep alive.
    documents: HashMap<usize, Arc<Document>>,
}

impl<'a> Planner<'a> {
    pub fn new(call: &'a Call) -> Self {
        Self { call, work_left: Budget::default().left(), fetched: Fetched::default(), documents: HashMap::new() }
    }

    pub async fn plan(&mut self, request: &Request, target: Target<'_>) -> Result<Planned, Refusal> {
        let location = check(request, &target)?;
        let (template, link) = match &request.template {
            Source::Inline(template) => (template.clone(), None),
            Source::Link(link) => {
                self.fetched.get(self.call, link, target.base).await.map(|(file, link)| (file, Some(link)))?
            }
        };
        let parameters = match &request.parameters {
            Source::Inline(values) => values.clone(),
            Source::Link(link) => {
                let (file, _) = self.fetched.get(self.call, link, target.base).await?;
                request::parameters(&file).map_err(|error| error.within("parametersLink").refusal(None))?
            }
        };
        let input = Input {
            scope: target.id.scope()?,
            name: target.repeats.unwrap_or(target.id.name()).to_owned(),
            location: location.map(|location| location.to_string()),
            mode: request.mode,
            template_uri: link.as_ref().map(|link| link.uri.clone()),
            facts: self.facts(target.id).await?.with("resourceGroup", target.group),
            secure_strings: target.secure_strings.cloned().unwrap_or_default(),
            seed: Uuid::new_v4(),
            started: self.call.arrived,
            template: template.clone(),
            parameters,
        };
        let (document, catalog) = (self.document(&template).await?, Registered::of(&self.call.gateway));
        let plan = self.evaluate(move |budget| Plan::new(document, input, catalog, budget)).await?;
        Ok(Planned { plan, link })
    }

    pub async fn document(&mut self, template: &Value) -> Result<Arc<Document>, Refusal> {
        if let Some(document) = template.address().and_then(|address| self.documents.get(&address)) {
            return Ok(Arc::clone(document));
        }
        let source = template.clone();
        let document = Arc::new(self.evaluate(move |budget| Document::parse(&source, budget)).await?);
        self.documents.extend(template.address().map(|address| (address, Arc::clone(&document))));
        Ok(document)
    }

    pub async fn evaluate<T: Send + 'static>(
        &mut self,
        work: impl FnOnce(&Budget) -> Result<T, template::Error> + Send + 'static,
    ) -> Result<T, Refusal> {
        let budget = Budget::of(self.work_left);
        let outcome;
        (outcome, self.work_left) = off_thread(self.call, move || (work(&budget), budget.left())).await?;
        outcome.map_err(Refusal::Template)
    }

    /// The result of `resourceGroup()` for a deployment with this id, if its group exists.
    pub async fn group_of(&self, id: &ArmPath) -> Result<Option<Value>, ArmError> {
        let group = self.call.gateway.store.group(id.scope_key()).await?;
        Ok(group.map(|group| groups::render(&group).into()))
    }

    pub async fn lacks_management_group(&self, id: &ArmPath) -> Result<bool, ArmError> {
        Ok(id.management_group().is_some() && self.management_group_of(id).await?.is_none())
    }

    /// The result of `managementGroup()` for a deployment with this id.
    async fn management_group_of(&self, id: &ArmPath) -> Result<Option<serde_json::Value>, ArmError> {
        let tenant = self.call.caller.tenant;
        let view = self.call.gateway.store.tenant(tenant).await?;
        Ok(view.and_then(|view| management_groups::describe(tenant, &view.hierarchy, id.owner_key())))
    }

    async fn facts(&self, id: &ArmPath) -> Result<Value, ArmError> {
        let (gateway, caller, tenant) = (&self.call.gateway, &self.call.caller, self.call.caller.tenant);
        let (name, scope) = match id.subscription() {
            Some(id) => {
                let view = gateway.store.subscription(id).await?.ok_or_else(|| subscriptions::not_found(id))?;
                let name = &view.record.subscription.name;
                let path = format!("/subscriptions/{id}");
                ("subscription", json!({ "id": path, "subscriptionId": id, "tenantId": tenant, "displayName": name }))
            }
            None => (
                "managementGroup",
                self.management_group_of(id).await?.ok_or_else(|| hierarchy::not_found(id.segment(3)))?,
            ),
        };
        let facts = json!({
            name: scope,
            "tenant": { "id": format!("/tenants/{tenant}"), "tenantId": tenant, "displayName": tenant, "countryCode": "" },
            "deployer": {
                "objectId": caller.object_id, "tenantId": tenant, "userPrincipalName": if caller.is_user { &caller.name } else { "" },
            },
            "environment": cloud::environment(gateway),
        });
        Ok(facts.into())
    }
}

/// Returns the deployment's location, which one in a resource group lacks.
fn check(request: &Request, target: &Target<'_>) -> Result<Option<Location>, ArmError> {
    let (name, is_in_group, is_nested) = (target.id.name(), target.id.group().is_some(), target.depth > 0);
    let invalid = |fault: &str| Code::InvalidDeployment.because(format!("The deployment '{name:.80}' {fault}."));
    if name.chars().count() > MAX_NAME || !name.chars().all(|c| c.is_alphanumeric() || "-_.()".contains(c)) {
        return Err(invalid(&format!("needs another name: at most {MAX_NAME} letters, digits and - _ . ( )")));
    }
    if target.depth > MAX_DEPTH {
        return Err(Code::InvalidTemplate.because(format!("Deployments are nested more than {MAX_DEPTH} deep.")));
    }
    if request.mode == Mode::Complete && is_nested && target.repeats.is_none() {
        return Err(Code::InvalidNestedDeploymentMode
            .because(format!("The nested deployment '{name}' must have the mode Incremental.")));
    }
    if request.mode == Mode::Complete && !is_in_group {
        return Err(invalid("is not in a resource group, so the mode must be Incremental"));
    }
    match &request.location {
        Some(_) if is_in_group && !is_nested => Err(invalid("is in a resource group, so it cannot have a location")),
        _ if is_in_group => Ok(None),
        Some(location) => Location::parse(location).map(Some),
        None => Err(invalid("is not in a resource group, so it needs a location")),
    }
}
