//! What a provider tells about itself: its operations, which names are free, and its SKUs.

use http::Method;
use serde_json::{Value, json};

use super::lists::Listing;
use super::updates::{check_kept, create_with_tags};
use crate::conform::exchange::{Exchange, contains, spells, text};
use crate::conform::probe::{Probe, Step, Stopped, lacks, proceed_if};
use crate::conform::rules::Rule;
use crate::conform::trial::{Resource, Trial};

/// The contract bars these characters from every name.
const INVALID_NAME: &str = "not<valid>%&:?";

/// Gives their names, without the namespace.
pub async fn operations(probe: &Probe<'_>) -> Step<Vec<String>> {
    let provider = probe.run.provider;
    probe.register().await?;
    let request = probe.request(Method::GET, &format!("/providers/{}/operations", provider.namespace));
    let first = probe.send(request.optional(true)).await?;
    let is_guess = provider.versions.all.is_empty() && probe.run.options.api_version.is_none();
    let advice = if is_guess && first.status == 400 { "; if the api-version is wrong, add api_versions" } else { "" };
    let problem = format!("the list was answered {}{advice}", first.status);
    proceed_if(probe.expect(Rule::OperationsListed, !first.is_unsupported(), &first, &problem))?;

    let (listing, mut names) = (Listing::read(probe, Rule::OperationsShape, first).await?, Vec::new());
    for (page, operation) in listing.items() {
        let texts = ["provider", "resource", "operation", "description"];
        let missing = lacks(&operation["display"], &texts).map(|name| format!("display.{name}"));
        let missing = lacks(operation, &["name"]).map(str::to_owned).or(missing);
        probe.expect_none(Rule::OperationsShape, missing.map(|name| format!("no {name} in {operation}")), page);

        let Some(name) = text(&operation["name"]) else { continue };
        let rest = name.split_once('/').filter(|(namespace, _)| namespace.eq_ignore_ascii_case(&provider.namespace));
        let verb = rest.and_then(|(_, rest)| rest.rsplit_once('/')).map(|(_, verb)| verb.to_ascii_lowercase());
        let holds = matches!(verb.as_deref(), Some("read" | "write" | "delete" | "action"));
        probe.expect(Rule::OperationsNames, holds, page, &format!("an operation is named '{name}'"));
        names.extend(rest.map(|(_, rest)| rest.to_owned()));
    }
    let reads = provider.types.iter().map(|declared| format!("{}/read", declared.name));
    let mut due = reads.chain(["register/action".to_owned()]);
    let missing = due.find(|due| !names.iter().any(|name| name.eq_ignore_ascii_case(due)));
    let problem = missing.map(|name| format!("{}/{name} is not listed", provider.namespace));
    probe.expect_none(Rule::OperationsComplete, problem, listing.pages.last().ok_or(Stopped)?);
    Ok(names)
}

pub async fn name_checks(trial: Trial<'_>) -> Step {
    trial.register().await?;
    let (endpoint, is_served) = (trial.endpoint, trial.subject.is_served_at(trial.endpoint, trial.run.provider));
    let base = format!("{}/providers/{}", trial.subscription, trial.run.provider.namespace);
    let local = (!endpoint.location.is_global()).then(|| format!("{base}/locations/{}", endpoint.location));
    for scope in local.into_iter().chain(endpoint.is_default.then_some(base)) {
        let name = trial.name();
        let Some(free) = check_name(trial, &scope, &name).await? else { continue };
        if let Some(invalid) = check_name(trial, &scope, INVALID_NAME).await? {
            let holds = invalid.json["nameAvailable"] == false;
            trial.expect(Rule::NameCheckInvalid, holds, &invalid, "a name with < > % & : ? is called available");
        }
        if trial.is_singleton() {
            trial.skip_for_singleton(&[Rule::NameCheckTaken], "others may have taken it");
            continue;
        }
        // The provider's own rules may make the name invalid.
        let is_taken = |answer: &Exchange| spells(&answer.json["reason"], "AlreadyExists");
        trial.expect(Rule::NameCheckTaken, !is_taken(&free), &free, "a random name is said to exist");
        if is_served && free.json["nameAvailable"] == true {
            trial.create_at(&format!("{}/{name}", trial.collection("conform").await?), trial.body()).await?;
            if let Some(taken) = check_name(trial, &scope, &name).await? {
                trial.expect(Rule::NameCheckTaken, is_taken(&taken), &taken, "a resource has this name");
            }
        }
    }
    Ok(())
}

/// Nothing, unless the answer is a well-formed one.
async fn check_name(trial: Trial<'_>, scope: &str, name: &str) -> Step<Option<Exchange>> {
    let request = trial.request(Method::POST, &format!("{scope}/checkNameAvailability"));
    let answer = trial.send(request.with(json!({ "name": name, "type": trial.type_name() })).optional(true)).await?;
    if answer.is_unsupported() {
        return Ok(None);
    }
    let body = &answer.json;
    let has_reason = ["Invalid", "AlreadyExists"].iter().any(|reason| spells(&body["reason"], reason));
    let fault = match body["nameAvailable"].as_bool() {
        _ if answer.status != 200 => Some("the check was not answered 200"),
        None => Some("nameAvailable is neither true nor false"),
        Some(false) if !has_reason => Some("reason is neither Invalid nor AlreadyExists"),
        Some(false) if text(&body["message"]).is_none() => Some("there is no message"),
        Some(_) => None,
    };
    Ok(trial.expect_none(Rule::NameCheckShape, fault, &answer).then_some(answer))
}

pub async fn skus(trial: Trial<'_>) -> Step {
    let resource = create_with_tags(trial).await?;
    let list = |id: &str| trial.send(trial.request(Method::GET, &format!("{id}/skus")).optional(true));
    let (first, mut offered) = (list(&resource.id).await?, Vec::new());
    if first.is_unsupported() {
        return patch_sku(trial, &resource, &offered).await;
    }
    for (page, entry) in Listing::read(&trial, Rule::SkusShape, first).await?.items() {
        if trial.expect_none(Rule::SkusShape, sku_fault(entry).map(|name| format!("no {name} in {entry}")), page) {
            offered.push(entry["sku"].clone());
        }
    }
    patch_sku(trial, &resource, &offered).await.ok();
    trial.free_name(&resource).await?;
    trial.expect_status(Rule::SkusAbsent, &list(&trial.absent_sibling(&resource)).await?, 404, "the list");
    Ok(())
}

async fn patch_sku(trial: Trial<'_>, resource: &Resource, offered: &[Value]) -> Step {
    let current = &resource.view.json["sku"];
    proceed_if(current.is_object())?;
    let wanted = offered.iter().find(|sku| !contains(&current["name"], &sku["name"])).unwrap_or(current);
    let outcome = trial.change(trial.request(Method::PATCH, &resource.id).with(json!({ "sku": wanted }))).await?;
    // A provider that takes no PATCH at all breaks another rule.
    proceed_if(outcome.succeeded || trial.change(trial.touch(resource, &resource.id)).await?.succeeded)?;
    proceed_if(trial.expect_success(Rule::SkusPatch, &outcome, "a PATCH to a SKU that is on offer"))?;
    let (view, problem) = (trial.get(&resource.id).await?, format!("after a PATCH, the sku is not {wanted}"));
    trial.expect(Rule::SkusPatch, contains(&view.json["sku"]["name"], &wanted["name"]), &view, &problem);
    check_kept(trial, resource, &view, "sku");
    Ok(())
}

/// The member that is missing or wrong.
fn sku_fault(entry: &Value) -> Option<String> {
    let capacity = &entry["capacity"];
    let scales = ["manual", "automatic"].iter().any(|scale_type| spells(&capacity["scaleType"], scale_type));
    let in_capacity = if scales {
        ["minimum", "maximum", "default"].into_iter().find(|bound| !capacity[bound].is_i64())
    } else {
        (!capacity.is_null() && !spells(&capacity["scaleType"], "none")).then_some("scaleType")
    };
    let in_sku = lacks(&entry["sku"], &["name", "tier"]).map(|name| format!("sku.{name}"));
    let in_capacity = in_capacity.map(|name| format!("valid capacity.{name}"));
    lacks(entry, &["resourceType"]).map(str::to_owned).or(in_sku).or(in_capacity)
}
