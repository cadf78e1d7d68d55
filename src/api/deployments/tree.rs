//! A request's plan with those of its nested deployments, as far as they can be made before anything is deployed.

use std::sync::Arc;

use serde_json::json;
use tokio::sync::OwnedSemaphorePermit;
use uuid::Uuid;

use super::planner::{Planned, Planner, Refusal, Target};
use super::preflight::Preflight;
use super::{id_of, off_thread, template_text};
use crate::arm::envelope::invalid_content;
use crate::arm::path::GROUP_DEPTH;
use crate::arm::{ArmError, ArmPath, Location};
use crate::gateway::call::Call;
use crate::jobs::deploy::complete::Named;
use crate::store::deployments::{Deployment, DeploymentId, State};
use crate::store::groups;
use crate::template::request::{Request, Source};
use crate::template::secrets::Secrets;
use crate::template::{self, Action, Cause, Mode, Plan, Resource, Value, json};

const MAX_DIAGNOSTICS: usize = 100;

pub struct Tree {
    pub id: DeploymentId,
    pub request: Request,
    /// The request's own comes first.
    pub deployments: Vec<Branch>,
    pub diagnostics: Vec<serde_json::Value>,
    /// Whether every nested deployment could be planned.
    pub is_whole: bool,
    /// A nested deployment needs none: its parent holds a turn to call, which others may be waiting for.
    pub turn: Option<OwnedSemaphorePermit>,
}

pub struct Branch {
    pub planned: Arc<Planned>,
    /// Its parent's position among the deployments, and its own among that one's resources.
    parent: Option<(usize, usize)>,
}

impl Tree {
    /// For a nested deployment's own PUT it has that one alone: its parent was checked, and its calls will be.
    pub async fn of(call: &Call) -> Result<Self, ArmError> {
        let (id, mut planner) = (id_of(call)?, Planner::new(call));
        let group = planner.group_of(&id).await?;
        if id.group().is_some() && group.is_none() {
            return Err(groups::not_found(&id));
        }
        let nested = call.nested.as_deref();
        let turn = match nested {
            Some(_) => None,
            None => Some(call.gateway.deployments.to_plan(id.owner).await?),
        };
        let text: Arc<str> = if nested.is_some() { "".into() } else { template_text(call)?.into() };
        let request = read_request(call, &text).await?;
        let target = Target {
            depth: nested.map_or(0, |nested| nested.ancestors.len()),
            base: nested.and_then(|nested| nested.link.as_ref()),
            repeats: nested.and_then(|nested| nested.repeats.as_deref()),
            secure_strings: nested.map(|nested| &nested.secure_strings),
            id: &id,
            group,
        };
        let own = match planner.plan(&request, target).await {
            Ok(own) => Branch { planned: Arc::new(own), parent: None },
            Err(refusal) => return Err(explain(call, refusal, text).await),
        };
        let mut tree = Self { id, request, deployments: vec![own], diagnostics: Vec::new(), is_whole: true, turn };
        if nested.is_none()
            && let Err(refusal) = tree.expand(call, &mut planner).await
        {
            let refused = explain(call, refusal, text).await;
            let (secrets, code) = (tree.secrets(call).await?, refused.code);
            return Err(code
                .because(secrets.scrub_text(&refused.message))
                .with_status(refused.status)
                .with_details(refused.details.clone()));
        }
        Ok(tree)
    }

    pub fn plan(&self) -> &Plan {
        &self.deployments[0].planned.plan
    }

    /// Each with its deployment, and its position in that.
    pub fn resources(&self) -> impl Iterator<Item = (&Arc<Planned>, usize, &Resource)> {
        self.deployments.iter().flat_map(|Branch { planned, .. }| {
            planned.plan.resources().iter().enumerate().map(move |(position, resource)| (planned, position, resource))
        })
    }

    /// What complete mode leaves alone.
    pub fn named(&self) -> Named {
        let present = self.resources().map(|(_, _, resource)| resource).filter(|own| own.action != Action::Skip);
        Named::of(present.filter_map(|own| own.path.as_ref()))
    }

    pub async fn secrets(&self, call: &Call) -> Result<Secrets, ArmError> {
        let all: Vec<_> = self.deployments.iter().map(|branch| Arc::clone(&branch.planned)).collect();
        off_thread(call, move || Secrets::of(all.iter().flat_map(|planned| planned.plan.given()))).await
    }

    pub fn record(&self, call: &Call, run: Uuid) -> Deployment {
        Deployment {
            id: self.id.clone(),
            state: State::Accepted,
            mode: self.request.mode,
            location: self.plan().input().location.as_deref().and_then(|location| Location::parse(location).ok()),
            correlation_id: call.correlation_id.to_str().unwrap_or_default().to_owned(),
            started: call.arrived,
            ended: None,
            is_nested: call.nested.is_some(),
            resources: self.plan().resources().iter().filter(|resource| resource.action != Action::Skip).count(),
            run,
        }
    }

    async fn expand(&mut self, call: &Call, planner: &mut Planner<'_>) -> Result<(), Refusal> {
        let (mut preflight, mut next) = (Preflight::new(call, self.request.validation_level), 0);
        while let Some(planned) = self.deployments.get(next).map(|branch| Arc::clone(&branch.planned)) {
            for (position, resource) in planned.plan.resources().iter().enumerate() {
                let Some(id) = resource.path.as_ref().filter(|_| resource.action == Action::Deploy) else { continue };
                let may_read = preflight.check(id, &resource.api_version).await?;
                if may_read {
                    preflight
                        .check_policy(id, resource, planned.plan.known_body(position), || self.planned_group(id))
                        .await?;
                }
                if resource.is_deployment() {
                    match self.plan_nested(planner, (next, position), id, may_read).await {
                        Ok(Ok(nested)) => {
                            self.deployments.push(Branch { planned: Arc::new(nested), parent: Some((next, position)) })
                        }
                        Ok(Err(reason)) => self.short_circuit(id, reason),
                        Err(Refusal::Template(error)) => return Err(Refusal::Template(self.place(error, next))),
                        Err(refused) => return Err(refused),
                    }
                }
            }
            next += 1;
            tokio::task::yield_now().await;
        }
        // A nested deployment that could not be planned may name any resource.
        if self.request.mode == Mode::Complete && self.is_whole {
            preflight.check_deletions(&self.plan().input().scope, &self.named()).await?;
        }
        self.diagnostics.extend(preflight.conclude()?);
        self.diagnostics.truncate(MAX_DIAGNOSTICS);
        Ok(())
    }

    /// Gives the reason if it cannot be planned yet.
    async fn plan_nested(
        &self,
        planner: &mut Planner<'_>,
        (parent, position): (usize, usize),
        id: &ArmPath,
        may_read: bool,
    ) -> Result<Result<Planned, &'static str>, Refusal> {
        let planned = &self.deployments[parent].planned;
        let resource = &planned.plan.resources()[position];
        let in_request = |error: template::Error| Refusal::Template(resource.place(error));
        let in_template = |refusal| match refusal {
            Refusal::Template(error) => Refusal::Template(resource.place_nested(error)),
            refusal => refusal,
        };
        let Some(body) = planned.plan.known_body(position) else {
            let plan = Arc::clone(planned);
            let preview =
                planner.evaluate(move |budget| Ok(plan.plan.preview(position, budget).ok())).await?.unwrap_or_default();
            match Request::read(&preview, true) {
                Err(error) if error.cause() == Cause::Unsupported => return Err(in_request(error)),
                Ok(Request { template: Source::Inline(template), .. }) => {
                    drop(planner.document(&template).await.map_err(in_template)?)
                }
                _ => {}
            }
            return Ok(Err("it needs a value that only a provider can give"));
        };
        let request = Request::read(body, true).map_err(in_request)?;
        let group = if may_read { planner.group_of(id).await?.or_else(|| self.planned_group(id)) } else { None };
        let lacks_scope = (id.group().is_some() && group.is_none()) || planner.lacks_management_group(id).await?;
        if !may_read || lacks_scope {
            if let Source::Inline(template) = &request.template {
                planner.document(template).await.map_err(in_template)?;
            }
            return Ok(Err(if may_read {
                if id.group().is_some() {
                    "its resource group does not exist yet"
                } else {
                    "its management group does not exist yet"
                }
            } else {
                "the caller has no right to its scope"
            }));
        }
        let depth =
            std::iter::successors(Some(parent), |&own| self.deployments[own].parent.map(|(outer, _)| outer)).count();
        let target = Target {
            id,
            group,
            depth,
            base: planned.link.as_ref(),
            repeats: None,
            secure_strings: Some(planned.plan.secure_strings()),
        };
        planner.plan(&request, target).await.map(Ok).map_err(in_template)
    }

    /// What `resourceGroup()` will give in a group that one of these templates creates.
    fn planned_group(&self, within: &ArmPath) -> Option<Value> {
        let key = within.group().map(|_| within.key_to(GROUP_DEPTH))?;
        let is_meant = |resource: &&Resource| {
            resource.action == Action::Deploy && resource.path.as_ref().is_some_and(|id| id.key() == key)
        };
        let group = self.resources().map(|(_, _, resource)| resource).find(is_meant)?;
        let location = Location::parse(group.envelope.get("location")?.as_text()?).ok()?;
        let described = json!({
            "id": group.path, "name": group.name, "type": group.resource_type, "location": location,
            "properties": { "provisioningState": "Succeeded" },
        });
        Some(
            Value::from(described)
                .with("tags", Some(group.envelope.get("tags").cloned().unwrap_or_else(|| Value::object([])))),
        )
    }

    fn short_circuit(&mut self, id: &ArmPath, reason: &str) {
        self.is_whole = false;
        let message = format!("The resources of this nested deployment were not looked at, since {reason}.");
        self.diagnostics.push(
            json!({ "level": "Warning", "code": "NestedDeploymentShortCircuited", "message": message, "target": id }),
        );
    }

    /// Places an error of one of the deployments in the request's own template.
    fn place(&self, mut error: template::Error, mut deployment: usize) -> template::Error {
        while let Some((parent, position)) = self.deployments[deployment].parent {
            (error, deployment) =
                (self.deployments[parent].planned.plan.resources()[position].place_nested(error), parent);
        }
        error
    }
}

async fn read_request(call: &Call, text: &Arc<str>) -> Result<Request, ArmError> {
    let (nested, text) = (call.nested.clone(), Arc::clone(text));
    let read = move || match nested {
        Some(nested) => Request::read(&nested.request, true).map_err(|error| error.refusal(None)),
        None => {
            Request::read(&json::parse(&text).map_err(invalid_content)?, false).map_err(|error| error.refusal(None))
        }
    };
    off_thread(call, read).await?
}

/// Says on which line of the template's file an error is.
async fn explain(call: &Call, refusal: Refusal, text: Arc<str>) -> ArmError {
    match refusal {
        Refusal::Request(error) => error,
        Refusal::Template(error) => {
            let explain = move || error.refusal(json::line_of(&text, &["properties", "template"], &error.path()));
            off_thread(call, explain).await.unwrap_or_else(|error| error)
        }
    }
}
