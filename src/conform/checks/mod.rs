//! The scenarios, and which of them apply where.

mod casing;
mod catalog;
mod etags;
mod family;
mod life;
mod lists;
mod notices;
mod updates;

use futures_util::FutureExt;
use futures_util::future::LocalBoxFuture;

pub use catalog::operations;

use super::endpoint::Endpoint;
use super::probe::{Probe, Step};
use super::subject::Subject;
use super::trial::Trial;
use crate::arm::subscription::State;
use crate::config::registry::{Kind, Provider};

type Script = for<'a> fn(Trial<'a>) -> LocalBoxFuture<'a, Step>;

pub struct Scenario<'a> {
    pub title: &'static str,
    /// Absent for the one about notices, which needs no type.
    about: Option<(&'a Subject, Script)>,
}

impl<'a> Scenario<'a> {
    pub fn plan(provider: &Provider, endpoint: &Endpoint, subjects: &'a [Subject]) -> Vec<Self> {
        let mut plan = vec![Self { title: "notices", about: None }];
        for subject in subjects {
            let is_served = subject.is_served_at(endpoint, provider);
            let (is_top, tracked) = (subject.parent.is_none(), subject.may_be_tracked());
            let has_states = is_top && provider.notify_subscriptions;
            let is_providers_to_remove =
                |parent: &Subject| parent.removes_children || subject.kind == Some(Kind::Proxy);
            let cascades = subject.parent.as_deref().is_some_and(is_providers_to_remove);
            let scripts: [(bool, &str, Script); 18] = [
                (true, "create, read and delete", |trial| life::whole(trial).boxed_local()),
                (subject.action.is_some(), "action", |trial| life::action(trial).boxed_local()),
                (true, "letter case", |trial| casing::names(trial).boxed_local()),
                (true, "PATCH and tags", |trial| updates::patch_and_tags(trial).boxed_local()),
                (tracked, "location", |trial| updates::location(trial).boxed_local()),
                (true, "name and type", |trial| updates::identity(trial).boxed_local()),
                (true, "provisioningState", |trial| updates::provisioning_state(trial).boxed_local()),
                (true, "ETags on PUT", |trial| etags::put(trial).boxed_local()),
                (true, "ETags on PATCH", |trial| etags::patch(trial).boxed_local()),
                (true, "ETags when absent", |trial| etags::absent(trial).boxed_local()),
                (true, "lists", |trial| lists::whole(trial).boxed_local()),
                (tracked, "SKUs", |trial| catalog::skus(trial).boxed_local()),
                (subject.root().movable, "move", |trial| family::move_resources(trial).boxed_local()),
                (cascades, "deleting the parent", |trial| family::orphan(trial).boxed_local()),
                (has_states, "Warned", |trial| notices::disabled(trial, State::Warned).boxed_local()),
                (has_states, "Suspended", |trial| notices::disabled(trial, State::Suspended).boxed_local()),
                (has_states, "Unregistered", |trial| notices::unregistered(trial).boxed_local()),
                (has_states, "Deleted", |trial| notices::deleted(trial).boxed_local()),
            ];
            let applicable = scripts.into_iter().filter(|(applies, ..)| *applies && is_served);
            plan.extend(applicable.map(|(_, title, script)| Self { title, about: Some((subject, script)) }));
            // Worldwide name checks go to the default endpoint, whether or not it holds the type.
            if is_top && tracked && (is_served || endpoint.is_default) {
                let script: Script = |trial| catalog::name_checks(trial).boxed_local();
                plan.push(Self { title: "name checks", about: Some((subject, script)) });
            }
        }
        plan
    }

    pub fn about(&self) -> &str {
        self.about.map_or("the provider", |(subject, _)| &subject.name)
    }

    pub async fn play(&self, probe: &Probe<'_>) -> Step {
        match self.about {
            Some((subject, script)) => script(Trial { probe, subject }).await,
            None => notices::accepted(probe).await,
        }
    }
}
