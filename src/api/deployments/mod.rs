//! Template deployments, in a group, a subscription or a management group. `jobs::deploy` runs them.

mod bicep;
mod delta;
pub mod export;
mod exported;
mod links;
mod lookup;
mod on_error;
pub mod operations;
mod planner;
mod preflight;
pub mod records;
mod render;
pub mod submit;
mod tree;
pub mod what_if;

use http::StatusCode;
use serde_json::json;
use uuid::Uuid;

use super::Answer;
use crate::arm::envelope::invalid_content;
use crate::arm::hierarchy::MANAGEMENT_GROUPS;
use crate::arm::path::{MANAGEMENT_GROUP_DEPTH, RESOURCES};
use crate::arm::{ArmError, ArmPath, Code, reply};
use crate::gateway::call::Call;
use crate::store::deployments::{DeploymentId, State};
use crate::template::{self, Action, Budget, DEPLOYMENTS as TYPE, Document};
use tree::Tree;

pub async fn validate(call: &Call) -> Answer {
    let tree = Tree::of(call).await?;
    on_error::find(call, &tree).await?;
    let mut record = tree.record(call, Uuid::nil());
    (record.state, record.ended) = (State::Succeeded, Some(record.started));
    let describe = move || {
        let deployed = tree.resources().filter(|(_, _, resource)| resource.action == Action::Deploy);
        let ids: Vec<_> = deployed.map(|(_, _, resource)| json!({ "id": resource.path })).collect();
        let mut result = json!({ "validatedResources": ids });
        if !tree.diagnostics.is_empty() {
            result["diagnostics"] = tree.diagnostics.clone().into();
        }
        render::deployment(&record, &[&render::details(&tree).to_string(), &result.to_string()], usize::MAX)
    };
    Ok(reply::json_bytes(StatusCode::OK, off_thread(call, describe).await??.into()))
}

pub async fn hash(call: &Call) -> Answer {
    let body = template_text(call)?;
    let describe = move || {
        let template = template::json::parse(&body).map_err(invalid_content)?;
        let document = Document::parse(&template, &Budget::default()).map_err(|error| error.refusal(None))?;
        Ok(reply::ok(&json!({ "minifiedTemplate": document.shown.to_json(), "templateHash": document.hash() })))
    };
    off_thread(call, describe).await?
}

/// The refusal for a path that names something about deployments that the gateway does not have.
pub fn unsupported(path: &ArmPath) -> Option<ArmError> {
    let section = path.section().filter(|_| path.namespace_key() == Some(RESOURCES))?;
    let message = match path.folded(section.first_type()) {
        "deployments" if section.start == 0 || section.start != scope_depth(path) => {
            "Deployments are supported in a resource group, a subscription and a management group, but not in a \
             tenant or a resource."
        }
        "deploymentstacks" => "Deployment stacks are not supported. Use a deployment.",
        "templatespecs" => "Template specs are not supported. Send the template itself, or a templateLink with a uri.",
        _ => return None,
    };
    Some(Code::DeploymentsNotSupported.because(message))
}

/// Of the group, subscription or management group that a path lies in.
fn scope_depth(path: &ArmPath) -> usize {
    path.management_group().map_or(path.container_depth(), |_| MANAGEMENT_GROUP_DEPTH)
}

/// The id of the deployment that a call is about, whether or not its path has the provider in it.
fn id_of(call: &Call) -> Result<DeploymentId, ArmError> {
    let (path, depth) = (&call.path, scope_depth(&call.path));
    let name = path.segment(if path.folded(depth) == "providers" { depth + 3 } else { depth + 1 });
    let scope = match (path.subscription(), path.group()) {
        (Some(id), Some(group)) => format!("/subscriptions/{id}/resourceGroups/{group}"),
        (Some(id), None) => format!("/subscriptions/{id}"),
        (None, _) => format!("{MANAGEMENT_GROUPS}/{}", path.segment(depth - 1)),
    };
    Ok(DeploymentId::new(call.caller.tenant, ArmPath::from_id(&format!("{scope}/providers/{TYPE}/{name}"))?))
}

/// The body as text. The parser of loose JSON bounds its depth, which comments and quotes would confuse a count of.
fn template_text(call: &Call) -> Result<String, ArmError> {
    String::from_utf8(call.decoded_body()?.into()).map_err(|_| invalid_content("it is not UTF-8"))
}

async fn off_thread<T: Send + 'static>(call: &Call, work: impl FnOnce() -> T + Send + 'static) -> Result<T, ArmError> {
    call.gateway.deployments.evaluate(call.path.subscription().unwrap_or(call.caller.tenant), work).await
}
