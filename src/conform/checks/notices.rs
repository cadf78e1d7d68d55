//! Subscription notices, and what each state then allows.

use serde_json::json;

use super::{life, lists};
use crate::arm::subscription::State;
use crate::conform::exchange::{Exchange, contains};
use crate::conform::patience::Patience;
use crate::conform::probe::{Probe, Step, proceed_if};
use crate::conform::rules::Rule;
use crate::conform::trial::Trial;

pub async fn accepted(probe: &Probe<'_>) -> Step {
    if !probe.run.provider.notify_subscriptions {
        let about_notices =
            Rule::ALL.iter().filter(|rule| (Rule::NoticeRegistered..=Rule::StateDeleted).contains(rule));
        about_notices.for_each(|&rule| probe.skip(rule, "the entry has notify_subscriptions = false"));
        return Ok(());
    }
    // A provider that takes no notice at all breaks one rule, not every one.
    let control = Probe::new(probe.run, probe.endpoint, "the provider");
    let takes_notices = control.announce(State::Registered).await;
    control.tidy().await;
    proceed_if(takes_notices?)?;

    for state in [State::Unregistered, State::Suspended, State::Deleted, State::Warned] {
        probe.announce(state).await?;
    }
    let notice = probe.notice(State::Registered);
    let first = probe.deliver(State::Registered, notice.clone()).await?;
    proceed_if(probe.expect(
        Rule::NoticeStates,
        first.is_success(),
        &first,
        "Registered was refused after other states",
    ))?;
    if let Some(body) = notice.body.as_ref().filter(|_| first.status == 200) {
        // The date may be rewritten, and what is empty or unknown left out.
        let holds = contains(&first.json["state"], &body["state"]);
        probe.expect(Rule::NoticeBody, holds, &first, "the body does not have the notice's state");
    }
    probe.expect_status(Rule::NoticeRepeat, &probe.send(notice.clone()).await?, 200, "the same notice again");

    let mut body = notice.body.clone().unwrap_or_default();
    body["properties"]["notYetInvented"] = json!({ "nested": [1, { "deeper": true }] });
    let answer = probe.deliver(State::Registered, notice.with(body)).await?;
    probe.expect(Rule::NoticeExtras, answer.is_success(), &answer, "a notice with an unknown property was refused");
    Ok(())
}

pub async fn disabled(trial: Trial<'_>, state: State) -> Step {
    let rule = if state == State::Warned { Rule::StateWarned } else { Rule::StateSuspended };
    let resource = trial.create().await?;
    let id = &resource.id;
    proceed_if(trial.announce(state).await?)?;
    trial.expect_status(rule, &trial.get(id).await?, 200, &format!("a GET while {state}"));
    let put = || trial.put_new(&trial.absent_sibling(&resource), trial.body()).optional(false);
    // With a change where it can have one, since a PUT that changes nothing is easily waved through.
    let tagged = resource.is_tracked.then(|| resource.body_with("tags", json!({ "while": state })));
    let overwrite = trial.put(id, tagged.unwrap_or_else(|| resource.body.clone()));
    let writes =
        [trial.change(put()).await?, trial.change(overwrite).await?, trial.change(trial.touch(&resource, id)).await?];
    for outcome in writes.into_iter().chain(life::act(trial, id).await?) {
        trial.expect(rule, !outcome.succeeded, &outcome.answer, &format!("the call succeeded while {state}"));
    }
    let deletion = trial.change(trial.delete(id)).await?;

    proceed_if(trial.announce(State::Registered).await?)?;
    trial.expect_success(Rule::StateRestored, &trial.change(put()).await?, &format!("a PUT after {state} had ended"));
    // A DELETE that fails now too did not fail because of the state.
    if deletion.succeeded || trial.change(trial.delete(id)).await?.succeeded {
        trial.expect_success(rule, &deletion, &format!("a DELETE while {state}"));
    }
    Ok(())
}

pub async fn unregistered(trial: Trial<'_>) -> Step {
    // By the time of this notice, the customer has deleted everything.
    let resource = trial.create().await?;
    proceed_if(trial.change(trial.delete(&resource.id)).await?.succeeded)?;
    proceed_if(trial.announce(State::Unregistered).await?)?;
    if resource.is_tracked {
        lists::check_unregistered(trial, &trial.send(lists::of_subscription(trial).optional(true)).await?);
    }
    let put = trial.change(trial.put_new(&trial.absent_sibling(&resource), trial.body())).await?;
    trial.expect(Rule::StateUnregistered, !put.succeeded, &put.answer, "the PUT succeeded while Unregistered");
    Ok(())
}

pub async fn deleted(trial: Trial<'_>) -> Step {
    let resource = trial.create().await?;
    proceed_if(trial.announce(State::Deleted).await?)?;
    let mut patience = Patience::new(trial.run);
    let mut view = await_removal(trial, &resource.id, &mut patience).await?;
    // It may only be hidden for as long as the subscription is Deleted.
    if !view.is_success() && trial.announce(State::Registered).await? {
        view = await_removal(trial, &resource.id, &mut patience).await?;
    }
    let limit = humantime::format_duration(trial.run.options.operation_timeout);
    let problem = format!("the resource is still there {limit} after its subscription was Deleted");
    trial.expect(Rule::StateDeleted, !view.is_success(), &view, &problem);
    Ok(())
}

async fn await_removal(trial: Trial<'_>, id: &str, patience: &mut Patience) -> Step<Exchange> {
    loop {
        let view = trial.get(id).await?;
        if !view.is_success() || !patience.pause().await {
            return Ok(view);
        }
    }
}
