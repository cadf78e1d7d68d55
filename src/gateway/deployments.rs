//! What the deployments on one replica share, so that no template takes all of anything.

use std::collections::HashMap;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, Weak};

use tokio::sync::{Notify, OwnedSemaphorePermit, Semaphore};
use uuid::Uuid;

use crate::arm::ArmError;
use crate::config::deployments::Deployments;
use crate::mutex::lock;
use crate::template::Budget;

/// Each may use a core, and as much memory as its budget allows.
const MAX_EVALUATIONS: usize = 2;
/// Requests of one subscription that hold a plan.
const MAX_PLANS: usize = 8;
/// The same for those that also wait for providers: what-if and export.
const MAX_READERS: usize = 4;
/// A deployment and its nested ones may spend this many evaluations' budgets while they run.
const BUDGETS_PER_RUN: usize = 16;

pub struct Turns {
    evaluations: Arc<Semaphore>,
    evaluations_by_subscription: InUse<Semaphore>,
    plans: InUse<Semaphore>,
    readers: InUse<Semaphore>,
    budgets: InUse<AtomicUsize>,
    /// By subscription, and by the run of a deployment that is not nested.
    calls: InUse<Semaphore>,
    endings: InUse<Notify>,
}

/// One value for each id, which takes memory only while somebody holds it.
struct InUse<T>(Mutex<HashMap<Uuid, Weak<T>>>);

impl<T> InUse<T> {
    fn new() -> Self {
        Self(Mutex::default())
    }

    fn get(&self, id: Uuid, make: impl FnOnce() -> T) -> Arc<T> {
        let mut values = lock(&self.0);
        values.get(&id).and_then(Weak::upgrade).unwrap_or_else(|| {
            let value = Arc::new(make());
            values.retain(|_, value| value.strong_count() > 0);
            values.insert(id, Arc::downgrade(&value));
            value
        })
    }
}

impl InUse<Semaphore> {
    async fn take(&self, id: Uuid, most: usize) -> Result<OwnedSemaphorePermit, ArmError> {
        self.get(id, || Semaphore::new(most)).acquire_owned().await.map_err(ArmError::internal)
    }
}

/// What a running deployment and its nested ones may still spend on evaluation.
#[derive(Clone)]
pub struct RunBudget(Arc<AtomicUsize>);

impl RunBudget {
    pub fn spend<T>(&self, evaluate: impl FnOnce(&Budget) -> T) -> T {
        let granted = self.0.load(Relaxed).min(Budget::default().left());
        let budget = Budget::of(granted);
        let result = evaluate(&budget);
        self.0.fetch_update(Relaxed, Relaxed, |left| Some(left.saturating_sub(granted - budget.left()))).ok();
        result
    }
}

impl Default for Turns {
    fn default() -> Self {
        Self {
            evaluations: Arc::new(Semaphore::new(MAX_EVALUATIONS)),
            evaluations_by_subscription: InUse::new(),
            plans: InUse::new(),
            readers: InUse::new(),
            budgets: InUse::new(),
            calls: InUse::new(),
            endings: InUse::new(),
        }
    }
}

impl Turns {
    /// Runs work whose size a template decides, away from the threads that serve requests. Subscriptions take turns.
    pub async fn evaluate<T: Send + 'static>(
        &self,
        subscription: Uuid,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, ArmError> {
        let own = self.evaluations_by_subscription.take(subscription, 1).await?;
        let shared = Arc::clone(&self.evaluations).acquire_owned().await.map_err(ArmError::internal)?;
        let holding_turns = move || {
            let _turns = (own, shared);
            work()
        };
        tokio::task::spawn_blocking(holding_turns).await.map_err(ArmError::internal)
    }

    pub async fn to_plan(&self, subscription: Uuid) -> Result<OwnedSemaphorePermit, ArmError> {
        self.plans.take(subscription, MAX_PLANS).await
    }

    pub async fn to_read(&self, subscription: Uuid) -> Result<OwnedSemaphorePermit, ArmError> {
        self.readers.take(subscription, MAX_READERS).await
    }

    /// `run` is that of the outermost deployment.
    pub fn budget_of(&self, run: Uuid) -> RunBudget {
        RunBudget(self.budgets.get(run, || (BUDGETS_PER_RUN * Budget::default().left()).into()))
    }

    /// A turn to call a provider. `run` is that of the outermost deployment.
    pub async fn to_call(
        &self,
        limits: &Deployments,
        subscription: Uuid,
        run: Uuid,
    ) -> Result<[OwnedSemaphorePermit; 2], ArmError> {
        let own = self.calls.take(run, limits.max_parallel).await?;
        Ok([own, self.calls.take(subscription, limits.max_parallel_per_subscription).await?])
    }

    /// Notified when that run ends on this replica.
    pub fn ending_of(&self, run: Uuid) -> Arc<Notify> {
        self.endings.get(run, Notify::new)
    }
}
