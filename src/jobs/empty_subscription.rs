//! Clearing the index of a deleted subscription that is too large for one transaction.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::{NextStep, settle};
use crate::arm::path::subscription_key;
use crate::arm::{ArmError, Code};
use crate::store::jobs::{Job, JobState};
use crate::store::{Reach, Store, Tx};

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Emptying {
    pub subscription: Uuid,
}

impl JobState for Emptying {
    const KIND: &'static str = "empty_subscription";

    fn subject(&self) -> String {
        subscription_key(self.subscription)
    }
}

pub async fn step(store: &Store, job: &Job) -> NextStep {
    job.state::<Emptying>()?.finish(store).await.map(|()| Duration::ZERO)
}

impl Emptying {
    /// A small subscription is empty when this returns.
    pub fn start(self, tx: &mut Tx<'_>, tenant: Uuid) -> Result<(), ArmError> {
        tx.begin_emptying(tenant, self.subscription)?;
        settle::abandon_all(tx, &self.subject())?;
        if tx.empty_further(self.subscription)? {
            tx.start_job(&self.job_id(), &self)?;
        }
        Ok(())
    }

    /// Does what is left, if anything is. It needs no lease, since the subscription stays deleted while the job exists.
    pub async fn finish(self, store: &Store) -> Result<(), ArmError> {
        let go_on = move |tx: &mut Tx<'_>| {
            let has_more = tx.job(&self.job_id())?.is_some() && tx.empty_further(self.subscription)?;
            if !has_more {
                tx.remove_job(&self.job_id())?;
            }
            Ok(has_more)
        };
        while store.write(Reach::subscription(self.subscription), go_on).await? {}
        Ok(())
    }

    /// A subscription that comes back must not find a part of what it had.
    pub fn require_finished(self, tx: &mut Tx<'_>) -> Result<(), ArmError> {
        let unfinished =
            |_| Err(Code::Conflict.because("The subscription's deletion is still under way. Try again shortly."));
        tx.job(&self.job_id())?.map_or(Ok(()), unfinished)
    }

    fn job_id(self) -> String {
        format!("empty/{}", self.subscription)
    }
}
