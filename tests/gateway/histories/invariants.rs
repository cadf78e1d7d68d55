//! What must hold of a history once the faults have stopped and the jobs have drained.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::time::Duration;

use super::OPERATION_WINDOW;
use super::estate::{Life, Time, is_within};
use super::history::*;
use super::provider::MAX_READ_LAG;
use crate::support::*;

/// The longest that a running gateway is taken to need from judging a call to delivering it.
const DELIVERY: Duration = Duration::from_secs(3);

/// What the gateway shows at the end.
pub struct Shown {
    /// Each id with its region.
    resources: BTreeSet<(String, String)>,
    /// Each with its `provisioningState`.
    groups: BTreeMap<String, String>,
    attachments: BTreeSet<String>,
    /// By act: whether a group's deletion succeeded.
    deletions: BTreeMap<usize, bool>,
    /// Each with its `provisioningState`.
    deployments: BTreeMap<String, String>,
    /// Of the activity log.
    pub events: Vec<Value>,
}

pub struct Judge<'a> {
    pub record: &'a Record,
    pub shown: &'a Shown,
    pub pauses: &'a [Range<Time>],
}

impl Shown {
    pub async fn by(client: &Client, history: &History) -> Self {
        let list = async |path: &str| -> Vec<(String, Value)> {
            let pages = client.pages(format!("{}{path}?api-version={NEW_VERSION}", history.subscription())).await;
            let items = pages.iter().flat_map(|page| page.json()["value"].as_array().unwrap().clone());
            items.map(|item| (short_id(item["id"].as_str().unwrap()), item)).collect()
        };
        let text = |value: &Value| value.as_str().unwrap().to_owned();
        let links: Vec<_> = {
            let record = history.record();
            let deletions = record.acts.iter().enumerate().filter(|(_, act)| is_group_deletion(act));
            deletions.filter_map(|(number, act)| Some((number, act.answered.as_ref()?.link.clone()?))).collect()
        };
        let mut deletions = BTreeMap::new();
        for (number, link) in links {
            deletions.insert(number, client.get(link).await.status == 200);
        }
        let (groups, resources) = (list("/resourceGroups").await, list("/resources").await);
        let locks = list(&format!("{AUTHORIZATION}/locks")).await;
        let roles = list(&format!("{AUTHORIZATION}/roleAssignments")).await;
        let policies = list(&format!("{AUTHORIZATION}/policyAssignments")).await;
        let mut deployments = BTreeMap::new();
        for (group, _) in &groups {
            let listed = list(&format!("/resourceGroups/{group}{DEPLOYMENTS}")).await;
            deployments
                .extend(listed.into_iter().map(|(id, item)| (id, text(&item["properties"]["provisioningState"]))));
        }
        Self {
            deployments,
            events: client.events(&history.subscription(), "").await,
            resources: resources.into_iter().map(|(id, item)| (id, text(&item["location"]))).collect(),
            groups: groups.into_iter().map(|(id, item)| (id, text(&item["properties"]["provisioningState"]))).collect(),
            attachments: locks.into_iter().chain(roles).chain(policies).map(|(id, _)| id).collect(),
            deletions,
        }
    }
}

fn is_group_deletion(act: &Act) -> bool {
    act.method == "DELETE" && !act.id.contains('/') && !act.was_refused()
}

fn scope_of(attached: &str) -> &str {
    attached.split_once("/@").unwrap().0
}

impl<'a> Judge<'a> {
    /// One line for each breach.
    pub fn breaches(&self) -> Vec<String> {
        let deletes = self.record.deletes.iter().filter_map(|delete| {
            let fault = self.fault_of(delete)?;
            Some(format!("the DELETE of {} for #{} at {:.3?} {fault}", delete.id, delete.act, delete.arrived))
        });
        let acts = self.record.acts.iter().enumerate().filter(|(_, act)| act.method == "PUT");
        let puts = acts.filter_map(|(number, act)| {
            let fault = if act.template.is_some() { self.fate_of_deployment(number, act) } else { self.fate_of(act) };
            Some(format!("{} of #{number} {}", act.id, fault?))
        });
        self.index_against_provider()
            .into_iter()
            .chain(deletes)
            .chain(puts)
            .chain(self.breaches_of_governance())
            .collect()
    }

    fn index_against_provider(&self) -> Vec<String> {
        let held: BTreeSet<_> = self.held().map(|life| (life.id.clone(), life.region.to_owned())).collect();
        let differences = held.symmetric_difference(&self.shown.resources).map(|odd| {
            format!("{} in {} is only {}", odd.0, odd.1, if held.contains(odd) { "held" } else { "indexed" })
        });
        let busy = self.shown.groups.iter().filter(|(_, state)| *state != "Succeeded");
        differences.chain(busy.map(|(id, state)| format!("the group {id} is still {state}"))).collect()
    }

    fn fault_of(&self, delete: &Arrival) -> Option<&'static str> {
        let act = &self.record.acts[delete.act];
        let is_callers_own = act.method == "DELETE" && act.id == delete.id;
        let judged_after = self.judged_after(delete);

        if self.is_locked(&delete.id, judged_after..delete.arrived) {
            return Some("is for something locked");
        }
        let top = delete.id.trim_end_matches("/parts/p");
        if act.template.is_some() && act.may_send("DELETE", top) && !act.was_refused() {
            return self.fault_of_complete_mode(delete, top);
        }
        if act.method != "DELETE" || act.was_refused() || !is_within(&delete.id, &act.id) {
            let is_of_its_group = |other: &Act| is_group_deletion(other) && is_within(&delete.id, &other.id);
            let undoes_late_write = (act.id == delete.id || act.may_send("PUT", &delete.id))
                && self.record.acts.iter().any(|other| is_of_its_group(other) && other.sent < delete.arrived);
            return (!undoes_late_write).then_some("was not asked for");
        }
        let lives_of = |id| self.record.estate.lives.iter().filter(move |life| life.id == id);
        let is_cascade = !is_callers_own && act.id.contains('/');
        if is_cascade && lives_of(act.id.as_str()).any(|parent| parent.spans(act.sent) && parent.spans(delete.arrived))
        {
            return Some("is for the child of a parent that was never deleted");
        }
        let is_newer = |life: &Life| {
            let (put, asked) = (life.act.map(|put| &self.record.acts[put]), act.acknowledged());
            let acknowledged =
                put.filter(|put| asked.is_some_and(|asked| put.sent > asked)).and_then(Act::acknowledged);
            life.spans(delete.arrived) && acknowledged.is_some_and(|at| at < judged_after)
        };
        lives_of(delete.id.as_str()).any(is_newer).then_some("is for something that was made after the deletion")
    }

    /// The earliest that the gateway can have judged a call which has reached the provider.
    pub fn judged_after(&self, arrival: &Arrival) -> Time {
        let act = &self.record.acts[arrival.act];
        // A gateway that is paused between judging a call and sending it cannot help what happens meanwhile.
        let recently = arrival.arrived.saturating_sub(DELIVERY);
        let pause = self.pauses.iter().find(|pause| pause.start < arrival.arrived && pause.end > recently);
        let judged_after = pause.map_or(recently, |pause| pause.start.saturating_sub(DELIVERY)).max(act.sent);
        if act.id == arrival.id { act.sent } else { judged_after }
    }

    /// `top` is the resource that the template leaves out: the one that is deleted, or its parent.
    fn fault_of_complete_mode(&self, delete: &Arrival, top: &str) -> Option<&'static str> {
        let (act, lives) = (&self.record.acts[delete.act], &self.record.estate.lives);
        let was_sent = |id: &String| {
            self.record.puts.iter().any(|put| put.act == delete.act && put.id == *id && put.arrived < delete.arrived)
        };
        let may_have_made = |other: &Act| other.may_send("PUT", top) || other.id.ends_with("/moveresources");
        let is_earlier = |other: &&Act| act.acknowledged().is_none_or(|at| other.sent < at);
        if !act.template.as_ref()?.resources.iter().all(was_sent) {
            Some("came before the template's resources")
        } else if !self.record.acts.iter().filter(is_earlier).any(may_have_made) {
            Some("is for something that was made after the deployment began")
        } else {
            let is_kept = |life: &Life| life.id == top && life.spans(act.sent) && life.spans(delete.arrived);
            (top != delete.id && lives.iter().any(is_kept))
                .then_some("is for the child of a parent that was never deleted")
        }
    }

    fn fate_of_deployment(&self, number: usize, act: &Act) -> Option<&'static str> {
        let resources = &act.template.as_ref()?.resources;
        let first_sent =
            |id: &String| self.record.puts.iter().find(|put| put.act == number && put.id == *id).map(|put| put.arrived);
        let was_made = |id: &String, until: Time| {
            let is_meanwhile =
                |life: &Life, sent| life.began <= until && life.ended.is_none_or(|ended| ended + MAX_READ_LAG >= sent);
            first_sent(id).is_some_and(|sent| {
                sent < until && self.record.estate.lives.iter().any(|it| it.id == *id && is_meanwhile(it, sent))
            })
        };
        if resources.windows(2).any(|pair| first_sent(&pair[1]).is_some_and(|sent| !was_made(&pair[0], sent))) {
            return Some("sent a resource before the one that it depends on was made");
        }
        match self.shown.deployments.get(&act.id).map(String::as_str) {
            None => (act.acknowledged().is_some() && self.has_lasted(&act.id[..1], act, Time::MAX))
                .then_some("was acknowledged, and is missing"),
            Some("Succeeded") => (!resources.iter().all(|id| was_made(id, Time::MAX)))
                .then_some("succeeded without one of its resources"),
            Some("Failed" | "Canceled") => None,
            Some(_) => Some("never ended"),
        }
    }

    /// Whether a lock certainly bound it for all of this time.
    fn is_locked(&self, id: &str, during: Range<Time>) -> bool {
        self.is_bound_by("@locks", id, during)
    }

    /// Whether a lock or a policy at, above or beneath it certainly stood for all of this time.
    pub fn is_bound_by(&self, kind: &str, id: &str, during: Range<Time>) -> bool {
        self.record.acts.iter().filter(|act| act.method == "PUT" && act.id.contains(kind)).any(|lock| {
            let scope = scope_of(&lock.id);
            (is_within(id, scope) || is_within(scope, id))
                && lock.acknowledged().is_some_and(|at| at < during.start)
                && self.removals(lock).all(|removal| removal.sent > during.end)
                && self.has_lasted(scope, lock, during.end)
        })
    }

    /// For a PUT: what is wrong with what has become of it.
    fn fate_of(&self, put: &Act) -> Option<&'static str> {
        if !put.id.contains('@') {
            let is_there = match put.id.contains('/') {
                true => self.shown.resources.iter().any(|(id, _)| *id == put.id),
                false => self.shown.groups.contains_key(&put.id),
            };
            let must_be_there = put.acknowledged().is_some() && self.has_lasted(&put.id, put, Time::MAX);
            return (must_be_there && !is_there).then_some("was acknowledged, and is missing");
        }
        let scope = scope_of(&put.id);
        if !self.shown.attachments.contains(&put.id) {
            let is_due = put.acknowledged().is_some() && self.removals(put).next().is_none();
            let is_due = is_due && (put.id.contains("@locks") || !self.is_undecidable(scope, put));
            return (is_due && self.has_lasted(scope, put, Time::MAX)).then_some("was lost while its scope existed");
        }
        if self.removals(put).any(|removal| removal.acknowledged().is_some()) {
            return Some("was removed, and is still there");
        }
        self.has_outlived(scope, put).then_some("has outlived its scope")
    }

    /// Whether the scope certainly existed from this act until then.
    fn has_lasted(&self, scope: &str, act: &Act, until: Time) -> bool {
        if scope.contains('/') {
            let since = if act.id == scope { act.acknowledged().unwrap_or(act.sent) } else { act.sent };
            return self.record.estate.held_at(since).any(|life| life.id == scope && life.spans(until));
        }
        // Nothing is added to a group while it is being deleted, so one that began earlier had ended.
        self.deletions_of(scope).all(|(deletion, succeeded)| {
            succeeded == Some(false) || deletion.sent > until || deletion.acknowledged().is_some_and(|at| at < act.sent)
        })
    }

    /// Whether a later DELETE of the scope, whose caller never learnt the outcome, raced a PUT that could have made it
    /// anew.
    fn is_undecidable(&self, scope: &str, grant: &Act) -> bool {
        let of_scope = |method| self.record.acts.iter().filter(move |act| act.may_send(method, scope));
        // A deployment's reply says nothing of when its calls are made, or of how they end.
        let answer_to = |act: &'a Act| act.answered.as_ref().filter(|_| act.template.is_none() || act.was_refused());
        let known_at = |act: &'a Act| answer_to(act).filter(|it| it.status < 500 && it.status != 202).map(|it| it.at);
        let mut unknown = of_scope("DELETE").filter(|delete| known_at(delete).is_none());
        scope.contains('/')
            && unknown.any(|delete| {
                let answered = answer_to(delete).map_or(Time::MAX, |answered| answered.at);
                let is_open = |put: &'a Act| put.sent < answered && known_at(put).is_none_or(|at| at > delete.sent);
                let is_unseen = |put: &'a Act| {
                    known_at(put).is_none() && put.sent.checked_sub(answered).is_some_and(|gap| gap < OPERATION_WINDOW)
                };
                answered > grant.sent && of_scope("PUT").any(|put| is_open(put) || is_unseen(put))
            })
    }

    fn has_outlived(&self, scope: &str, put: &Act) -> bool {
        let answered = put.answered.as_ref().map_or(Time::MAX, |answered| answered.at);
        if !scope.contains('/') {
            let is_later = |(deletion, succeeded): (&Act, _)| succeeded == Some(true) && deletion.sent > answered;
            return !self.shown.groups.contains_key(scope) || self.deletions_of(scope).any(is_later);
        }
        // A lock stays for as long as it protects a child.
        let protects_child =
            put.id.contains("@locks") && self.held().any(|life| life.id != scope && is_within(&life.id, scope));
        !protects_child && !self.held().any(|life| life.id == scope && life.began < answered)
    }

    fn held(&self) -> impl Iterator<Item = &Life> {
        self.record.estate.held_at(Time::MAX)
    }

    fn removals(&self, put: &Act) -> impl Iterator<Item = &Act> {
        self.record.acts.iter().filter(|act| act.method == "DELETE" && act.id == put.id && !act.was_refused())
    }

    /// Each with whether it succeeded, if that is known.
    fn deletions_of(&self, group: &str) -> impl Iterator<Item = (&Act, Option<bool>)> {
        let deletions =
            self.record.acts.iter().enumerate().filter(move |(_, it)| is_group_deletion(it) && it.id == group);
        deletions.map(|(number, act)| (act, self.shown.deletions.get(&number).copied()))
    }
}
