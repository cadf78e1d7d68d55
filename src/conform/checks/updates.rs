//! What PUT and PATCH change in a resource, and what they cannot.

use http::Method;
use serde_json::{Value, json};

use crate::arm::operation::Progress;
use crate::conform::exchange::{Exchange, contains, spells, text};
use crate::conform::names::random_name;
use crate::conform::probe::{Step, proceed_if};
use crate::conform::rules::Rule;
use crate::conform::trial::{Resource, Trial};

pub async fn patch_and_tags(trial: Trial<'_>) -> Step {
    let (first, resource) = (first_tags(), create_with_tags(trial).await?);
    let (id, before) = (&resource.id, &resource.view);
    let has_tags = resource.is_tracked
        && trial.expect(Rule::TagsStored, replaced(before, &first, &json!({})), before, &format!("tags lack {first}"));

    let request = trial.touch(&resource, id);
    let patched = request.body.as_ref().map(|body| body["tags"].clone()).unwrap_or_default();
    let patch = trial.change(request).await?;
    if patch.answer.is_unsupported() {
        trial.skip(
            Rule::PatchUpdate,
            &format!("a PATCH was answered {}, and the type is not tracked", patch.answer.status),
        );
        return Ok(());
    }
    proceed_if(trial.expect_success(Rule::PatchUpdate, &patch, "the PATCH"))?;
    let answer = &patch.answer;
    if answer.status != 202 && trial.expect_status(Rule::PatchUpdate, answer, 200, "the PATCH") {
        let is_due = has_tags && answer.progress() != Some(Progress::Running);
        let is_resource = answer.json.is_object() && answer.json["id"].is_string() == before.json["id"].is_string();
        let holds = is_resource && (!is_due || contains(&answer.json["tags"], &patched));
        trial.expect(Rule::PatchBody, holds, answer, "the reply is not the resource with the change made");
    }
    proceed_if(has_tags)?;

    let after = trial.get(id).await?;
    let problem = format!("tags were {first}, and after a PATCH they are not just {patched}");
    trial.expect(Rule::TagsPatch, replaced(&after, &patched, &first), &after, &problem);
    check_kept(trial, &resource, &after, "tags");
    if before.etag().is_some() {
        trial.expect(
            Rule::EtagChanges,
            before.etag() != after.etag(),
            &after,
            "the ETag is as before the PATCH of tags",
        );
    }

    let last = json!({ "last": "Three" });
    proceed_if(trial.change(trial.put(id, resource.body_with("tags", last.clone()))).await?.succeeded)?;
    let (view, problem) = (trial.get(id).await?, format!("after a PUT, tags are not just {last}"));
    trial.expect(Rule::TagsPut, replaced(&view, &last, &patched), &view, &problem);
    Ok(())
}

pub async fn location(trial: Trial<'_>) -> Step {
    let resource = trial.create().await?;
    let (id, home) = (&resource.id, &resource.body["location"]);
    proceed_if(resource.is_tracked && contains(&resource.view.json["location"], home))?;

    let respelt = respelt(home.as_str().unwrap_or_default());
    let outcome = trial.change(trial.put(id, resource.body_with("location", respelt.clone().into()))).await?;
    if outcome.succeeded || takes_overwrite(trial, &resource).await? {
        trial.expect_success(Rule::LocationSpelling, &outcome, &format!("a PUT that spells {home} as '{respelt}'"));
    }

    let declared = trial.run.provider.endpoints.iter().map(|endpoint| endpoint.display_name.as_str());
    let elsewhere = declared.chain(["West US", "East US"]).map(Value::from).find(|other| !contains(home, other));
    let elsewhere = elsewhere.unwrap_or_default();
    let put = trial.put(id, resource.body_with("location", elsewhere.clone()));
    for request in [put, trial.request(Method::PATCH, id).with(json!({ "location": elsewhere }))] {
        // To refuse and to ignore are both ways to keep it.
        let answer = trial.change(request).await?.answer;
        let has_moved = contains(&trial.get(id).await?.json["location"], &elsewhere);
        let problem = format!("the resource was created in {home}, and a GET now shows it in {elsewhere}");
        proceed_if(trial.expect(Rule::LocationFixed, !has_moved, &answer, &problem))?;
    }
    Ok(())
}

pub async fn identity(trial: Trial<'_>) -> Step {
    let resource = trial.create().await?;
    let (id, before) = (&resource.id, &resource.view.json);
    let other = if trial.is_singleton() { random_name() } else { trial.name() };
    let name = other.as_str();
    trial.remember(format!("{}/{name}", resource.collection()));
    let is_unchanged =
        |view: &Exchange| ["id", "name", "type"].iter().all(|member| view.json[member] == before[member]);

    let body = json!({ "name": name, "type": format!("{}Other", trial.type_name()) });
    let answer = trial.change(trial.request(Method::PATCH, id).with(body).optional(!resource.is_tracked)).await?.answer;
    let holds = is_unchanged(&trial.get(id).await?);
    proceed_if(trial.expect(Rule::PatchIdentity, holds, &answer, "a GET now shows another id, name or type"))?;

    let answer = trial.change(trial.put(id, resource.body_with("name", name.into()))).await?.answer;
    let holds = !spells(&answer.json["name"], name) && is_unchanged(&trial.get(id).await?);
    trial.expect(Rule::PutName, holds, &answer, "the resource took the name in the body");
    Ok(())
}

pub async fn provisioning_state(trial: Trial<'_>) -> Step {
    let resource = trial.create().await?;
    let Some(current) = resource.view.provisioning_state() else { return Ok(()) };
    let put = |state: &str| {
        let mut properties = resource.body["properties"].as_object().cloned().unwrap_or_default();
        properties.insert("provisioningState".to_owned(), state.into());
        trial.change(trial.put(&resource.id, resource.body_with("properties", properties.into())))
    };
    let same = put(current).await?;
    proceed_if(same.succeeded || takes_overwrite(trial, &resource).await?)?;
    trial.expect_success(Rule::PutSameState, &same, "a PUT with the current provisioningState");
    let what = format!("a PUT that says Failed of a resource that is {current}");
    trial.expect_status(Rule::PutOtherState, &put("Failed").await?.answer, 400, &what);
    Ok(())
}

/// Tells a PUT that was refused for its content from a provider that refuses every second PUT.
pub async fn takes_overwrite(trial: Trial<'_>, resource: &Resource) -> Step<bool> {
    Ok(trial.change(trial.put(&resource.id, resource.body.clone())).await?.succeeded)
}

pub async fn create_with_tags(trial: Trial<'_>) -> Step<Resource> {
    let mut body = trial.body();
    if trial.subject.may_be_tracked() {
        body["tags"] = first_tags();
    }
    trial.create_at(&format!("{}/{}", trial.collection("conform").await?, trial.name()), body).await
}

/// Only what was sent is compared, since a provider's own properties may change at any time.
pub fn check_kept(trial: Trial<'_>, resource: &Resource, after: &Exchange, patched: &str) {
    let sent = resource.body.as_object().into_iter().flatten();
    let shown = |(name, value): &(&String, &Value)| contains(&resource.view.json[name], value);
    for (name, value) in sent.filter(|(name, _)| !["location", patched].contains(&name.as_str())).filter(shown) {
        let problem = format!("{name} is no longer what it was before the PATCH of {patched}");
        trial.expect(Rule::PatchKeeps, contains(&after.json[name], value), after, &problem);
    }
}

fn first_tags() -> Value {
    json!({ "first": "One", "second": "Two" })
}

/// A provider may add tags of its own.
fn replaced(view: &Exchange, new: &Value, old: &Value) -> bool {
    let tags = &view.json["tags"];
    new.as_object().into_iter().flatten().all(|(name, value)| tags[name] == *value)
        && old.as_object().into_iter().flatten().all(|(name, _)| text(&tags[name]).is_none())
}

/// `West US` becomes `WESTUS`, and `westus` becomes `WEST US`.
fn respelt(location: &str) -> String {
    let capitals = location.to_ascii_uppercase();
    match capitals.split_at_checked(4) {
        Some((head, tail)) if !location.contains(' ') && capitals != "GLOBAL" => format!("{head} {tail}"),
        _ => capitals.replace(' ', ""),
    }
}
