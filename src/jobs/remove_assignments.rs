//! Taking role assignments off a resource that is not in the index, once it is deleted.

use std::sync::Arc;
use std::time::Duration;

use http::StatusCode;
use serde::{Deserialize, Serialize};

use super::ask::Ask;
use super::{NextStep, holding, require_lease, settle, unhurried};
use crate::arm::clock::Timestamp;
use crate::arm::{ArmError, ArmPath, Location};
use crate::gateway::Gateway;
use crate::gateway::call::Call;
use crate::gateway::on_behalf::OnBehalf;
use crate::gateway::providers::Site;
use crate::store::Tx;
use crate::store::jobs::{Job, JobState};
use crate::upstream::{Failure, Reply};

/// Watches for a resource to vanish, when the reply to its DELETE did not say that it had.
#[derive(Clone, Serialize, Deserialize)]
pub struct Removal {
    resource: ArmPath,
    location: Location,
    /// The path and query that were deleted.
    target: String,
    on_behalf: OnBehalf,
    started: Timestamp,
    doubt_until: Timestamp,
}

impl JobState for Removal {
    const KIND: &'static str = "vacate";

    fn subject(&self) -> String {
        self.resource.key().to_owned()
    }
}

/// Runs `deleting`, and sees to it that nothing stays attached to what it deletes.
pub async fn around(
    call: &Call,
    site: &Site,
    deleting: impl Future<Output = Result<Reply, Failure>>,
) -> Result<Result<Reply, Failure>, ArmError> {
    let (store, limits, started) = (&call.gateway.store, &call.gateway.config.limits, Timestamp::now());
    if !has_assignments(call) {
        return Ok(deleting.await);
    }
    let mut removal = Removal {
        resource: call.path.clone(),
        location: site.location.clone(),
        target: format!("{}?{}", call.path.escaped(), call.query().0),
        on_behalf: call.on_behalf(),
        doubt_until: started + limits.doubt(),
        started,
    };
    let intent = removal.clone();
    let lease = store.write(move |tx| Ok(tx.add_leased_job(&intent)?)).await?;
    let outcome = holding(store, &lease, deleting).await;

    let status = outcome.as_ref().map(|reply| reply.status().as_u16()).map_err(Failure::was_sent);
    let record = move |tx: &mut Tx<'_>| {
        // Whoever has the job now decides. By now a successor may have roles of its own.
        if !tx.holds(&lease)? {
            return Ok(());
        }
        match status {
            Ok(200 | 204) => tx.detach_all(&removal.resource)?,
            Ok(202) => removal.doubt_until = Timestamp::now() + settle::UNFOLLOWABLE_DOUBT,
            _ => {}
        }
        Ok(match status {
            Ok(202 | 408 | 500..) | Err(true) => tx.start_job(&lease.id, &removal),
            _ => tx.remove_job(&lease.id),
        }?)
    };
    store.write(record).await.map(|()| outcome)
}

/// A PUT may be about to make the resource anew, and its reply need not say so.
pub async fn look_before_put(call: &Call) -> Result<(), ArmError> {
    if !has_assignments(call) {
        return Ok(());
    }
    let key = call.path.key().to_owned();
    let watch = call.gateway.store.read(move |tx| Ok(tx.jobs_about::<Removal>(&key)?)).await?.pop();
    match watch {
        Some(job) if is_gone(&call.gateway, &job.state()?).await.unwrap_or(false) => notice_creation(call).await,
        _ => Ok(()),
    }
}

/// A resource has been made anew, so a deletion that was being watched did happen.
pub async fn notice_creation(call: &Call) -> Result<(), ArmError> {
    if !has_assignments(call) {
        return Ok(());
    }
    let resource = call.path.clone();
    let finish = move |tx: &mut Tx<'_>| {
        for job in tx.jobs_about::<Removal>(resource.key())? {
            tx.detach_all(&resource)?;
            tx.remove_job(&job.lease.id)?;
        }
        Ok(())
    };
    call.gateway.store.write(finish).await
}

fn has_assignments(call: &Call) -> bool {
    call.subscription.as_ref().is_some_and(|view| view.grants.any_within(call.path.key()))
}

pub async fn step(gateway: &Arc<Gateway>, job: &Job) -> NextStep {
    let (removal, lease): (Removal, _) = (job.state()?, job.lease.clone());
    let is_gone = is_gone(gateway, &removal).await?;
    if !is_gone && Timestamp::now() < removal.doubt_until {
        return Ok(unhurried(removal.started).min(Duration::from_secs(2)));
    }
    let finish = move |tx: &mut Tx<'_>| {
        require_lease(tx.holds(&lease)?)?;
        if is_gone {
            tx.detach_all(&removal.resource)?;
        }
        Ok(tx.remove_job(&lease.id).map(|()| Duration::ZERO)?)
    };
    gateway.store.write(finish).await
}

async fn is_gone(gateway: &Arc<Gateway>, removal: &Removal) -> Result<bool, ArmError> {
    let site = gateway.providers.site(removal.resource.namespace_key().unwrap_or_default(), &removal.location)?;
    let status = Ask { gateway, site, on_behalf: &removal.on_behalf }.get(&removal.target).await?.status();
    Ok(matches!(status, StatusCode::NOT_FOUND | StatusCode::GONE))
}
