//! The plain life of a resource, and an action on it.

use http::Method;
use http::header::LOCATION;
use serde_json::{Value, json};

use crate::config::registry::Kind;
use crate::conform::exchange::{Exchange, contains, spells, text};
use crate::conform::operation::Outcome;
use crate::conform::probe::{Step, lacks, proceed_if};
use crate::conform::rules::Rule;
use crate::conform::trial::{Resource, Trial, last_segment};

pub async fn whole(trial: Trial<'_>) -> Step {
    let resource = trial.create().await?;
    check_put(trial, &resource, &resource.creation, 201);
    check_shape(trial, &resource);
    if !trial.is_singleton() {
        while_absent(trial, &resource).await?;
    }

    trial.use_other_origin();
    let overwrite = trial.change(trial.put(&resource.id, resource.body.clone())).await?;
    if trial.expect_success(Rule::PutOverwrite, &overwrite, "a second PUT of the same body") {
        check_put(trial, &resource, &overwrite, 200);
    }

    let deletion = trial.change(trial.delete(&resource.id)).await?;
    proceed_if(trial.expect_success(Rule::DeleteRemoves, &deletion, "the DELETE"))?;
    if !deletion.was_accepted {
        trial.expect_status(Rule::DeleteStatus, &deletion.answer, 200, "the DELETE of a resource that exists");
    }
    let view = trial.get(&resource.id).await?;
    trial.expect(Rule::DeleteRemoves, !view.is_success(), &view, "the resource can still be read after its DELETE");
    if trial.is_singleton() && !view.is_success() {
        while_absent(trial, &resource).await?;
    }
    Ok(())
}

pub async fn action(trial: Trial<'_>) -> Step {
    let resource = trial.create().await?;
    trial.use_other_origin();
    let Some(outcome) = act(trial, &resource.id).await? else { return Ok(()) };
    let answer = &outcome.answer;
    if !outcome.was_accepted && (answer.is_refusal() || answer.is_unsupported()) {
        trial.skip(Rule::ActionResult, &format!("its action was answered {} for an empty object", answer.status));
        return Ok(());
    }
    proceed_if(trial.expect_success(Rule::ActionResult, &outcome, "the action"))?;
    let is_readable = answer.body.is_empty() || !answer.json.is_null() || redirects(answer);
    trial.expect(Rule::ActionResult, is_readable, answer, "the body is not JSON");
    trial.free_name(&resource).await?;
    if let Some(outcome) = act(trial, &trial.absent_sibling(&resource)).await? {
        trial.expect_status(Rule::ActionAbsent, &outcome.answer, 404, "an action on an absent resource");
    }
    Ok(())
}

/// Calls the type's action, if it has one.
pub async fn act(trial: Trial<'_>, id: &str) -> Step<Option<Outcome>> {
    let Some(action) = &trial.subject.action else { return Ok(None) };
    let request = trial.request(Method::POST, &format!("{id}/{action}"));
    let outcome = trial.change(request.with(json!({})).optional(true)).await?;
    Ok(Some(Outcome { succeeded: outcome.succeeded || redirects(&outcome.answer), ..outcome }))
}

/// The front door passes such a reply on, and never follows it.
fn redirects(answer: &Exchange) -> bool {
    answer.status == 307 && answer.header(&LOCATION).is_some()
}

async fn while_absent(trial: Trial<'_>, resource: &Resource) -> Step {
    let view = trial.get(&trial.absent_sibling(resource)).await?;
    trial.expect_status(Rule::GetAbsent, &view, 404, "the GET of an absent resource");

    let patch = trial.change(trial.touch(resource, &trial.absent_sibling(resource))).await?.answer;
    if patch.status == 404 || !patch.is_unsupported() {
        trial.expect_status(Rule::PatchAbsent, &patch, 404, "the PATCH of an absent resource");
    }

    let deletion = trial.change(trial.delete(&trial.absent_sibling(resource))).await?;
    let what = "the DELETE of an absent resource";
    if trial.expect_success(Rule::DeleteAbsent, &deletion, what) && !deletion.was_accepted {
        trial.expect_status(Rule::DeleteStatus, &deletion.answer, 204, what);
    }
    Ok(())
}

fn check_put(trial: Trial<'_>, resource: &Resource, outcome: &Outcome, status: u16) {
    let answer = &outcome.answer;
    if !outcome.was_accepted {
        let what = if status == 201 { "the PUT of a new resource" } else { "the PUT of a resource that exists" };
        trial.expect_status(Rule::PutStatus, answer, status, what);
    }
    // A 202 that was followed by its status alone has given no resource.
    if answer.status != 202 {
        let mut sent = resource.body.as_object().into_iter().flatten();
        let dropped = sent.find(|(name, value)| !contains(&answer.json[name], value));
        let name = lacks(&answer.json, &["id", "name", "type"]).or(dropped.map(|(name, _)| name.as_str()));
        let problem = name.map(|name| format!("{name} is missing from the reply, or is not what was sent"));
        trial.expect_none(Rule::PutBody, problem, answer);
    }
}

fn check_shape(trial: Trial<'_>, resource: &Resource) {
    let (view, json) = (&resource.view, &resource.view.json);
    let fault = match lacks(json, &["id", "name", "type"]) {
        Some(name) => Some(format!("the resource has no {name}")),
        None if !spells(&json["id"], &resource.id) => Some(format!("id is not {}", resource.id)),
        None if resource.is_tracked && !contains(&json["location"], &resource.body["location"]) => {
            Some(format!("location is not {}", resource.body["location"]))
        }
        None => None,
    };
    if trial.expect_none(Rule::GetShape, fault, view) {
        let is_named = text(&json["name"]).is_some_and(|name| last_segment(name).eq_ignore_ascii_case(resource.name()));
        let problem = format!("name and type are not {} and {}", resource.name(), trial.type_name());
        trial.expect(Rule::GetNames, is_named && spells(&json["type"], &trial.type_name()), view, &problem);
    }

    // With another value, a property such as `type` means something else.
    let is_repeated = |name: &&str| !json[name].is_null() && json["properties"][name] == json[name];
    let repeated = ["id", "name", "type", "location", "tags"].into_iter().find(is_repeated);
    trial.expect_none(Rule::GetProperties, repeated.map(|name| format!("properties repeats {name}")), view);

    if trial.subject.kind == Some(Kind::Proxy) {
        let has_tags = matches!(&json["tags"], Value::Object(tags) if !tags.is_empty());
        let holds = text(&json["location"]).is_none() && !has_tags;
        trial.expect(Rule::GetProxy, holds, view, "the resource has a location or tags, but its kind is proxy");
    }
}
