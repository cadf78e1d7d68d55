//! Names match in any letter case, and keep the one that they were given.

use crate::conform::exchange::{Exchange, spells, text};
use crate::conform::probe::{Step, proceed_if};
use crate::conform::rules::Rule;
use crate::conform::trial::{Resource, Trial, last_segment};

/// Spelt as at first, and then the other way.
const GROUP: [&str; 2] = ["ConForm-Group", "cONfORM-gROUP"];

pub async fn names(trial: Trial<'_>) -> Step {
    let (resource, other_name) = create(trial).await?;
    let (id, view) = (&resource.id, &resource.view);
    let problem = "id or name is not spelt as in the PUT";
    let is_kept =
        spells(&view.json["id"], id) && trial.expect(Rule::CaseKept, keeps(view, id, GROUP[0]), view, problem);

    let respelt = format!("{}/{other_name}", resource.collection().replace(GROUP[0], GROUP[1]));
    let view = trial.get(&respelt).await?;
    proceed_if(trial.expect_status(Rule::CaseIgnored, &view, 200, &format!("a GET of {id} in other letter case")))?;

    let (scope, rest) = id.split_at(id.rfind("/providers/").unwrap_or_default());
    let view = trial.get(&[scope.replace("resourceGroups", "resourcegroups"), rest.to_lowercase()].concat()).await?;
    trial.expect_status(Rule::CaseKeywords, &view, 200, "a GET with the path's fixed words in lower case");

    if trial.change(trial.put(&respelt, resource.body.clone())).await?.succeeded && is_kept {
        let view = trial.get(&respelt).await?;
        let problem = "id or name is not spelt as in the latest PUT, which had this URL";
        trial.expect(Rule::CaseLatest, keeps(&view, &respelt, GROUP[1]), &view, problem);
    }

    let deletion = trial.change(trial.delete(id)).await?;
    // If the exact spelling fares no better, the fault is not one of letter case.
    if trial.get(&respelt).await?.is_success() {
        trial.change(trial.delete(&respelt)).await?;
        let problem = format!("this DELETE did not remove {respelt}");
        trial.expect(Rule::CaseIgnored, trial.get(&respelt).await?.is_success(), &deletion.answer, &problem);
    }
    Ok(())
}

/// Also gives the name to call it by next: in the other letter case, if the provider allows both in its names.
/// The group's is not its to choose.
async fn create(trial: Trial<'_>) -> Step<(Resource, String)> {
    let collection = trial.collection(GROUP[0]).await?;
    if trial.is_singleton() {
        trial.skip_for_singleton(&[Rule::CaseIgnored, Rule::CaseLatest], "only the group's letter case was varied");
    } else {
        let name = swap_case(&trial.name(), 1);
        let id = format!("{collection}/{name}");
        let creation = trial.change(trial.put_new(&id, trial.body())).await?;
        if !creation.answer.is_refusal() {
            return Ok((trial.confirm(&id, trial.body(), creation).await?, swap_case(&name, name.len())));
        }
    }
    let resource = trial.create_in(&collection).await?;
    let name = resource.name().to_owned();
    Ok((resource, name))
}

/// Of the first `count` letters.
fn swap_case(name: &str, count: usize) -> String {
    let mut characters: Vec<_> = name.chars().collect();
    for letter in characters.iter_mut().filter(|letter| letter.is_ascii_alphabetic()).take(count) {
        *letter = if letter.is_ascii_lowercase() { letter.to_ascii_uppercase() } else { letter.to_ascii_lowercase() };
    }
    characters.into_iter().collect()
}

fn keeps(view: &Exchange, id: &str, group: &str) -> bool {
    let (given_id, name) = (text(&view.json["id"]).unwrap_or_default(), last_segment(id));
    let given_name = text(&view.json["name"]).map(last_segment).filter(|given| given.eq_ignore_ascii_case(name));
    // A nested resource's id may be built from its parent's, which keeps the first spelling of the group.
    let is_nested = id.matches('/').count() > 8;
    let has_group = given_id.contains(group) || (is_nested && given_id.contains(GROUP[0]));
    has_group && given_id.ends_with(name) && given_name.is_none_or(|given| given == name)
}
