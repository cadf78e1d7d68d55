//! What becomes of a resource when it, or its parent, is moved or deleted.

use http::Method;
use serde_json::json;

use crate::conform::exchange::{Request, spells};
use crate::conform::probe::{Step, proceed_if};
use crate::conform::rules::Rule;
use crate::conform::trial::{Trial, without_last_segment};

/// The parts of a top-level resource's id, counting the empty one before its first slash.
const TOP_LEVEL_PARTS: usize = 9;

pub async fn move_resources(trial: Trial<'_>) -> Step {
    let resource = trial.create().await?;
    let (source, target) = (trial.group("conform"), trial.group("conform-target"));
    let moved = |id: &str| id.replacen(&source, &target, 1);
    let request = |id: &str| -> Request {
        let body = json!({ "targetResourceGroup": target, "resources": [id] });
        trial.request(Method::POST, &format!("{source}/moveResources")).with(body)
    };
    trial.created().iter().for_each(|id| trial.remember(moved(id)));

    let top = resource.id.split('/').take(TOP_LEVEL_PARTS).collect::<Vec<_>>().join("/");
    let outcome = trial.change(request(&top)).await?;
    if outcome.answer.status == 400 {
        trial.skip(Rule::MoveResource, "the move was answered 400, as it may be for the provider's own restrictions");
        return Ok(());
    }
    proceed_if(trial.expect_success(Rule::MoveResource, &outcome, "the move of a type that is declared movable"))?;
    let has_right_id = spells(&resource.view.json["id"], &resource.id);
    let nested = (resource.id != top).then_some((Rule::MoveChildren, &resource.id));
    for (rule, id) in [(Rule::MoveResource, &top)].into_iter().chain(nested) {
        let (new, old) = (trial.get(&moved(id)).await?, trial.get(id).await?);
        let has_arrived = new.status == 200 && (!has_right_id || spells(&new.json["id"], &moved(id)));
        proceed_if(trial.expect(
            rule,
            has_arrived,
            &new,
            "after the move, it is not in the target group with its new id",
        ))?;
        proceed_if(trial.expect(rule, !old.is_success(), &old, "after the move, it is still in the source group"))?;
    }
    if nested.is_none() {
        let answer = trial.change(request(&trial.absent_sibling(&resource))).await?.answer;
        trial.expect_status(Rule::MoveAbsent, &answer, 404, "the move of an absent resource");
    }
    Ok(())
}

pub async fn orphan(trial: Trial<'_>) -> Step {
    let child = trial.create().await?;
    let parent_id = without_last_segment(child.collection());
    let deletion = trial.change(trial.delete(parent_id)).await?;
    if deletion.answer.is_refusal() {
        trial.expect_none(Rule::DeleteChildren, None::<&str>, &deletion.answer);
        return Ok(());
    }
    proceed_if(deletion.succeeded && !trial.get(parent_id).await?.is_success())?;
    let mut view = trial.get(&child.id).await?;
    // A child that is only hidden comes back with a new parent of the same name.
    if let Some(subject) = trial.subject.parent.as_deref().filter(|_| !view.is_success()) {
        let parent = Trial { subject, ..trial };
        if trial.change(parent.put_new(parent_id, parent.body())).await?.succeeded {
            view = trial.get(&child.id).await?;
        }
    }
    trial.expect(Rule::DeleteChildren, !view.is_success(), &view, "the child has outlived its parent");
    Ok(())
}
