//! What a deployment would change. It reads each resource as the caller, and writes nothing.

use std::collections::HashSet;
use std::sync::Arc;

use futures_util::{StreamExt, TryStreamExt, stream};
use http::StatusCode;
use serde_json::json;

use super::planner::Planned;
use super::tree::Tree;
use super::{delta, lookup, off_thread, render};
use crate::api::Answer;
use crate::arm::action::Verb;
use crate::arm::{ArmError, ArmPath, reply};
use crate::gateway::as_caller::AsCaller;
use crate::gateway::call::Call;
use crate::store::resources;
use crate::template::request::ResultFormat;
use crate::template::secrets::Secrets;
use crate::template::{Action, Budget, Mode, Value};

const SIDE_BY_SIDE: usize = 16;
/// Past this, changes have only their id and their type.
const MAX_BYTES: usize = 16 << 20;
const MAX_IGNORED: usize = 10_000;

#[derive(Clone)]
struct Prediction {
    shows_bodies: bool,
    is_confidential: bool,
    secrets: Arc<Secrets>,
}

pub async fn predict(call: &Call) -> Answer {
    let _turn = call.gateway.deployments.to_read(call.owner()).await?;
    let mut tree = Tree::of(call).await?;
    // A slow provider must not hold up the subscription's deployments.
    tree.turn = None;
    let is_confidential = tree.deployments.iter().any(|branch| branch.planned.plan.is_confidential());
    let shows_bodies = tree.request.result_format == ResultFormat::FullResourcePayloads;
    let (prediction, caller) = (
        Prediction { shows_bodies, is_confidential, secrets: tree.secrets(call).await?.into() },
        AsCaller::of(call, is_confidential),
    );

    // Where nested deployments write one resource twice, the later one decides.
    let mut seen = HashSet::new();
    let mut deployed: Vec<_> =
        tree.resources().filter(|(_, _, own)| own.action == Action::Deploy && !own.is_deployment()).collect();
    deployed.reverse();
    let deployed = deployed
        .into_iter()
        .filter_map(|(planned, position, own)| Some((Arc::clone(planned), position, own.path.clone()?)));
    let deployed: Vec<_> = deployed.filter(|(_, _, id)| seen.insert(id.key().to_owned())).collect();
    let predicted = stream::iter(deployed)
        .map(|(planned, position, id)| prediction.clone().change(call, &caller, planned, position, id));
    let (mut predicted, mut changes, mut bytes) = (predicted.buffer_unordered(SIDE_BY_SIDE), Vec::new(), 0);
    while let Some(change) = predicted.try_next().await? {
        bytes += change.size();
        changes.push(if bytes > MAX_BYTES {
            change.with("before", None).with("after", None).with("delta", None)
        } else {
            change
        });
    }
    changes.extend(others(call, &tree, &seen, shows_bodies).await?);

    let (correlation_id, diagnostics) =
        (call.correlation_id.to_str().unwrap_or_default().to_owned(), tree.diagnostics.clone());
    let write = move || {
        changes.sort_by_cached_key(|change| change.get("resourceId").and_then(Value::as_text).map(str::to_lowercase));
        let properties = Value::object([("correlationId", correlation_id.into()), ("changes", changes.into())]);
        let properties = properties.with("diagnostics", (!diagnostics.is_empty()).then(|| json!(diagnostics).into()));
        Value::object([("status", "Succeeded".into()), ("properties", properties)]).to_json()
    };
    Ok(reply::json_bytes(StatusCode::OK, off_thread(call, write).await?.into()))
}

impl Prediction {
    async fn change(
        self,
        call: &Call,
        caller: &AsCaller,
        planned: Arc<Planned>,
        position: usize,
        id: ArmPath,
    ) -> Result<Value, ArmError> {
        let api_version = planned.plan.resources()[position].api_version.clone();
        let before = match lookup::read(call, caller, &id, &api_version).await {
            Ok(before) => before,
            Err(error) => return Ok(unsupported(&id, &error.message)),
        };
        if !self.shows_bodies {
            return Ok(change(&id, if before.is_some() { "Deploy" } else { "Create" }));
        }
        let compare = move || match planned.plan.preview(position, &Budget::default()) {
            Ok(after) => self.compare(&id, &api_version, before, &after),
            Err(error) => unsupported(&id, &self.secrets.scrub_text(&error.describe(None))),
        };
        off_thread(call, compare).await
    }

    fn compare(&self, id: &ArmPath, api_version: &str, before: Option<Value>, after: &Value) -> Value {
        let built = Secrets::of([after]);
        let scrub = |value: &Value| self.secrets.scrub(&built.scrub(value));
        let show = |body: &Value| Some(with_names(&scrub(body), id).with("apiVersion", Some(api_version.into())));
        let Some(before) = before else { return change(id, "Create").with("after", show(after)) };
        let before = delta::marked_like(&before, after, self.is_confidential);
        let delta = delta::between(&before, after, &scrub);
        let change = change(id, if delta.is_empty() { "NoChange" } else { "Modify" });
        change.with("before", show(&before)).with("after", show(after)).with("delta", Some(delta.into()))
    }
}

/// The resources of the deployment's group that the template does not deploy, as far as the caller may read
/// them or would delete them.
async fn others(
    call: &Call,
    tree: &Tree,
    deployed: &HashSet<String>,
    shows_bodies: bool,
) -> Result<Vec<Value>, ArmError> {
    let scope = &tree.plan().input().scope;
    if scope.group().is_none() {
        return Ok(Vec::new());
    }
    let named = tree.named();
    let is_complete = tree.request.mode == Mode::Complete;
    let may = |verb: Verb, row: &resources::Resource| call.rights().may(verb, &row.id);
    let is_shown = |row: &resources::Resource| {
        !deployed.contains(row.id.key())
            && (may(Verb::Read, row) || (is_complete && named.leave_out(row) && may(Verb::Delete, row)))
    };
    let describe = |row: &resources::Resource| {
        let change = match is_complete && named.leave_out(row) {
            false => change(&row.id, "Ignore"),
            true if tree.is_whole => change(&row.id, "Delete"),
            true => unsupported(
                &row.id,
                "It will be deleted, unless a nested deployment that could not be looked at names it.",
            ),
        };
        let summary = Value::from(json!({ "location": row.location, "tags": row.summary.tags }));
        change.with("before", (shows_bodies && may(Verb::Read, row)).then(|| with_names(&summary, &row.id)))
    };
    // No deletion may go unmentioned.
    let most = if is_complete { usize::MAX } else { MAX_IGNORED };
    Ok(call.gateway.store.listed_resources(scope, most, is_shown).await?.iter().map(describe).collect())
}

fn with_names(body: &Value, id: &ArmPath) -> Value {
    let resource_type = render::target(id)["resourceType"].take();
    body.with("id", Some(id.id().into())).with("name", Some(id.name().into())).with("type", Some(resource_type.into()))
}

fn change(id: &ArmPath, kind: &str) -> Value {
    Value::object([("resourceId", id.id().into()), ("changeType", kind.into())])
}

fn unsupported(id: &ArmPath, reason: &str) -> Value {
    change(id, "Unsupported").with("unsupportedReason", Some(reason.into()))
}
