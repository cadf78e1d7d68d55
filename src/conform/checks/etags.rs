//! The contract's three tables of conditional requests. Their rows without a condition are other rules.

use http::header::{ETAG, IF_MATCH, IF_NONE_MATCH};

use super::updates::takes_overwrite;
use crate::conform::exchange::{Request, text};
use crate::conform::probe::{Step, Stopped, proceed_if};
use crate::conform::rules::Rule;
use crate::conform::trial::{Resource, Trial};

/// One that no resource has.
const WRONG: &str = "\"00000000-0000-4000-8000-00000000c0de\"";

pub async fn put(trial: Trial<'_>) -> Step {
    let resource = create(trial).await?;
    let view = &resource.view;
    if let Some(in_body) = text(&view.json["etag"]) {
        let bare = |etag: &str| etag.trim_start_matches("W/").trim_matches('"').to_owned();
        let holds = view.header(&ETAG).is_some_and(|header| bare(header) == bare(in_body));
        trial.expect(Rule::EtagHeader, holds, view, "the ETag header is absent, or is not the body's etag");
    }
    let put = || trial.put(&resource.id, resource.body.clone());
    let first = trial.change(put().when(IF_MATCH, "*")).await?;
    if first.succeeded || takes_overwrite(trial, &resource).await? {
        trial.expect_success(Rule::EtagPut, &first, "a PUT with If-Match: *");
        refused(trial, Rule::EtagPut, put().when(IF_MATCH, WRONG), "a PUT with another ETag").await?;
        refused(trial, Rule::EtagPut, put().when(IF_NONE_MATCH, "*"), "a PUT with If-None-Match: *").await?;
        let outcome = trial.change(put().when(IF_MATCH, &current(trial, &resource).await?)).await?;
        trial.expect_success(Rule::EtagPut, &outcome, "a PUT with the current ETag");
    }
    works(trial, Rule::EtagDelete, trial.delete(&resource.id), "*").await
}

pub async fn patch(trial: Trial<'_>) -> Step {
    let resource = create(trial).await?;
    let (patch, delete) = (|| trial.touch(&resource, &resource.id), || trial.delete(&resource.id));
    if works(trial, Rule::EtagPatch, patch(), "*").await.is_ok() {
        refused(trial, Rule::EtagPatch, patch().when(IF_MATCH, WRONG), "a PATCH with another ETag").await?;
        works(trial, Rule::EtagPatch, patch(), &current(trial, &resource).await?).await?;
    }
    let etag = current(trial, &resource).await?;
    let mismatch = trial.change(delete().when(IF_MATCH, WRONG)).await?;
    if !mismatch.succeeded {
        works(trial, Rule::EtagDelete, delete(), &etag).await?;
    }
    trial.expect_status(Rule::EtagDelete, &mismatch.answer, 412, "a DELETE with another ETag");
    Ok(())
}

pub async fn absent(trial: Trial<'_>) -> Step {
    let resource = create(trial).await?;
    trial.free_name(&resource).await?;
    let put = || trial.put_new(&trial.absent_sibling(&resource), trial.body()).optional(false);
    let patch = || trial.touch(&resource, &trial.absent_sibling(&resource));
    let delete = || trial.delete(&trial.absent_sibling(&resource));
    let (plain_patch, plain_delete) = (trial.change(patch()).await?, trial.change(delete()).await?);
    for etag in ["*", WRONG] {
        refused(trial, Rule::EtagPut, put().when(IF_MATCH, etag), "a PUT of an absent resource with If-Match").await?;
        // Where the plain call is wrong too, the condition is not to blame.
        if plain_patch.answer.status == 404 {
            let answer = trial.change(patch().when(IF_MATCH, etag)).await?.answer;
            trial.expect_status(Rule::EtagPatch, &answer, 404, "a PATCH of an absent resource with If-Match");
        }
        if plain_delete.answer.status == 204 {
            let answer = trial.change(delete().when(IF_MATCH, etag)).await?.answer;
            trial.expect_status(Rule::EtagDelete, &answer, 204, "a DELETE of an absent resource with If-Match");
        }
    }
    let outcome = trial.change(put().when(IF_NONE_MATCH, "*")).await?;
    trial.expect_success(Rule::EtagPut, &outcome, "a PUT of an absent resource with If-None-Match: *");
    Ok(())
}

/// Stops if the type has no ETags.
async fn create(trial: Trial<'_>) -> Step<Resource> {
    let resource = trial.create().await?;
    proceed_if(resource.view.etag().is_some()).map(|()| resource)
}

async fn current(trial: Trial<'_>, resource: &Resource) -> Step<String> {
    trial.get(&resource.id).await?.etag().map(str::to_owned).ok_or(Stopped)
}

async fn refused(trial: Trial<'_>, rule: Rule, request: Request, what: &str) -> Step {
    trial.expect_status(rule, &trial.change(request).await?.answer, 412, what);
    Ok(())
}

/// Sends it with an `If-Match` that holds. Stops, blaming nothing, if it fails without that too.
async fn works(trial: Trial<'_>, rule: Rule, request: Request, etag: &str) -> Step {
    let outcome = trial.change(request.clone().when(IF_MATCH, etag)).await?;
    let what = format!("a {} with an If-Match that holds", request.method);
    proceed_if(outcome.succeeded || trial.change(request).await?.succeeded)?;
    proceed_if(trial.expect_success(rule, &outcome, &what))
}
