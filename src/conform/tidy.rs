//! Deleting what a scenario created, however it ended.

use futures_util::future::join_all;
use http::Method;

use super::endpoint::Phase;
use super::patience::Patience;
use super::probe::{Probe, Step};
use crate::arm::operation::Progress;
use crate::arm::subscription::State;

impl Probe<'_> {
    /// What stays in the endpoint's `created` could not be deleted.
    pub async fn tidy(&self) {
        self.phase.set(Phase::Tidying);
        let refused = self.refused.take();
        let may_hold_any = !refused.is_empty() || !self.created().is_empty();
        if may_hold_any && self.state.get().is_some_and(|state| state != State::Registered) {
            self.announce(State::Registered).await.ok();
        }
        for id in refused {
            if self.get(&id).await.is_ok_and(|view| view.is_success()) {
                self.remember(id);
            }
        }
        let depth = |id: &String| id.matches('/').count();
        let mut ids = self.created();
        ids.sort_by_key(|id| std::cmp::Reverse(depth(id)));
        for level in ids.chunk_by(|one, other| depth(one) == depth(other)) {
            join_all(level.iter().map(|id| self.remove(id))).await;
        }
        if self.state.get().is_some_and(|state| state != State::Deleted) {
            self.announce(State::Deleted).await.ok();
            for id in self.created() {
                if self.get(&id).await.is_ok_and(|view| view.status == 404) {
                    self.forget(&id);
                }
            }
        }
    }

    pub fn created(&self) -> Vec<String> {
        self.endpoint.created.borrow().iter().filter(|id| id.starts_with(&self.subscription)).cloned().collect()
    }

    /// For what may come to exist without a write to its own id.
    pub fn remember(&self, id: String) {
        self.endpoint.created.borrow_mut().insert(id);
    }

    fn forget(&self, id: &str) {
        self.endpoint.created.borrow_mut().remove(id);
    }

    async fn remove(&self, id: &str) -> Step {
        let mut patience = Patience::new(self.run);
        loop {
            let deletion = self.change(self.request(Method::DELETE, id)).await.ok();
            // A 409 is worth waiting out only while another change may be in the way, perhaps unseen.
            let is_busy = self.open_changes.get() > 0 && deletion.as_ref().is_some_and(|one| one.answer.status == 409);
            let view = self.get(id).await?;
            let has_worked = deletion.as_ref().is_some_and(|deletion| deletion.succeeded);
            if !is_busy && (view.status == 404 || (has_worked && !view.is_success())) {
                self.forget(id);
                return Ok(());
            }
            // With no outcome, its links may be what is broken.
            let is_under_way = deletion.is_none() && view.progress() == Some(Progress::Running);
            if !(is_busy || is_under_way) || patience.is_overdue() || !patience.pause().await {
                return Ok(());
            }
        }
    }
}
