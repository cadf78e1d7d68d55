//! Taking role and policy assignments off a resource that is not in the index, once it is deleted.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::absence::{self, Look, Verdict};
use super::ask::Ask;
use super::{NextStep, doubt_after_sending, holding, require_lease, save, unhurried};
use crate::arm::clock::Timestamp;
use crate::arm::path::{GROUP_DEPTH, is_within};
use crate::arm::query::Query;
use crate::arm::{ArmError, ArmPath, Location, version};
use crate::gateway::Gateway;
use crate::gateway::call::Call;
use crate::gateway::on_behalf::OnBehalf;
use crate::gateway::providers::Site;
use crate::store::doubts::Doubt;
use crate::store::jobs::{Job, JobState};
use crate::store::{Reach, Tx};
use crate::upstream::{Failure, Reply};

const LOOK_AGAIN: Duration = Duration::from_millis(400);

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
    #[serde(default, skip_serializing_if = "Option::is_none")]
    doubt: Option<Doubt>,
}

enum Ending {
    Deleted,
    InDoubt,
    Refused,
}

/// A reply's status, or whether the call was sent.
type Status = Result<u16, bool>;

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
    let mut removal = Removal {
        resource: call.path.clone(),
        location: site.location.clone(),
        target: format!("{}?{}", call.path.escaped(), call.query().0),
        on_behalf: call.on_behalf(),
        doubt_until: started + limits.doubt(),
        started,
        doubt: None,
    };
    if !has_assignments(call) {
        return unattached(call, removal, deleting).await;
    }
    let (intent, reach) = (removal.clone(), Reach::of(&call.path));
    let lease = store.write(reach, move |tx| Ok(tx.add_leased_job(&intent)?)).await?;
    let (sent, operation_window) = (Timestamp::now(), limits.operation_window);
    let outcome = holding(store, &lease, deleting).await;
    removal.doubt_until = doubt_after_sending(limits, sent);

    let status = status_of(&outcome);
    let record = move |tx: &mut Tx<'_>| {
        // Whoever has the job now decides. By now a successor may have roles of its own.
        if !tx.holds(&lease)? {
            return Ok(());
        }
        match removal.after(status, operation_window) {
            Ending::Deleted => finish_all(tx, &removal.resource),
            Ending::InDoubt => Ok(tx.start_job(&lease.id, &removal)?),
            Ending::Refused => Ok(tx.remove_job(&lease.id)?),
        }
    };
    store.write(reach, record).await.map(|()| outcome)
}

fn status_of(outcome: &Result<Reply, Failure>) -> Status {
    outcome.as_ref().map(|reply| reply.status().as_u16()).map_err(Failure::was_sent)
}

/// For a resource without assignments. Its deletion is only noted, and becomes a job if it gets one.
async fn unattached(
    call: &Call,
    mut removal: Removal,
    deleting: impl Future<Output = Result<Reply, Failure>>,
) -> Result<Result<Reply, Failure>, ArmError> {
    let (store, reach, noted) = (&call.gateway.store, Reach::of(&call.path), removal.clone());
    let note = move |tx: &mut Tx<'_>| {
        let id = &noted.resource;
        if tx.deletion::<Removal>(id.key())?.is_none() {
            tx.put_deletion(id.key(), noted.doubt_until, &noted)?;
        }
        if tx.has_attachments(id)? { notice_attachment(tx, id) } else { Ok(()) }
    };
    store.write(reach, note).await?;
    let outcome = deleting.await;
    let ending = removal.after(status_of(&outcome), call.gateway.config.limits.operation_window);
    // With neither a note nor a job, the resource has been made anew, and what it has is its own.
    let record = move |tx: &mut Tx<'_>| {
        let key = removal.resource.key();
        let (note, jobs) = (tx.deletion::<Removal>(key)?, tx.jobs_about::<Removal>(key)?);
        match (ending, note) {
            (Ending::Deleted, _) if !jobs.is_empty() => finish_all(tx, &removal.resource)?,
            (Ending::Deleted, _) => tx.remove_deletion(key)?,
            (Ending::InDoubt, None) => jobs.iter().try_for_each(|job| tx.start_job(&job.lease.id, &removal))?,
            (Ending::InDoubt, Some(note)) if note.doubt_until < removal.doubt_until => {
                tx.put_deletion(key, removal.doubt_until, &removal)?
            }
            (Ending::Refused, Some(note)) if note.started == removal.started => tx.remove_deletion(key)?,
            _ => {}
        }
        Ok(())
    };
    store.write(reach, record).await.map(|()| outcome)
}

/// Something is being attached to `scope`, which may be on its way out, or lie beneath what is.
pub fn notice_attachment(tx: &mut Tx<'_>, scope: &ArmPath) -> Result<(), ArmError> {
    for key in (GROUP_DEPTH + 2..=scope.depth()).step_by(2).map(|depth| scope.key_to(depth)) {
        if let Some(removal) = tx.deletion::<Removal>(key)? {
            tx.remove_deletion(key)?;
            tx.add_job(&removal, Timestamp::now())?;
        }
    }
    Ok(())
}

/// A PUT may be about to make the resource anew, and its reply need not say so.
pub async fn look_before_put(call: &Call) -> Result<(), ArmError> {
    if !has_assignments(call) {
        return Ok(());
    }
    let key = call.path.key().to_owned();
    let Some(job) = call.gateway.store.read(move |tx| Ok(tx.jobs_about::<Removal>(&key)?)).await?.pop() else {
        return Ok(());
    };
    let (removal, limits): (Removal, _) = (job.state()?, &call.gateway.config.limits);
    let (mut doubt, deadline) = (removal.doubt, Timestamp::now() + absence::wait_for_proof(limits));
    while Timestamp::now() < deadline {
        match absence::judge(doubt, &removal.look(&call.gateway).await?, Some(limits.read_lag())) {
            Verdict::Present => return Ok(()),
            Verdict::Gone => return notice_creation(call).await,
            Verdict::InDoubt(continued) => doubt = Some(continued),
        }
        tokio::time::sleep(LOOK_AGAIN).await;
    }
    Err(absence::deletion_in_doubt(&call.path))
}

/// A resource has been made anew, so a deletion that was being watched did happen.
pub async fn notice_creation(call: &Call) -> Result<(), ArmError> {
    let (store, key, resource) = (&call.gateway.store, call.path.key().to_owned(), call.path.clone());
    let is_known = move |tx: &mut Tx<'_>| {
        Ok(tx.deletion::<Removal>(&key)?.is_some() || !tx.jobs_about::<Removal>(&key)?.is_empty())
    };
    if !store.read(is_known).await? {
        return Ok(());
    }
    let finish = move |tx: &mut Tx<'_>| {
        tx.remove_deletion(resource.key())?;
        let is_watched = !tx.jobs_about::<Removal>(resource.key())?.is_empty();
        if is_watched { finish_all(tx, &resource) } else { Ok(()) }
    };
    store.write(Reach::of(&call.path), finish).await
}

/// An earlier job that stayed could take a successor's roles.
fn finish_all(tx: &mut Tx<'_>, resource: &ArmPath) -> Result<(), ArmError> {
    tx.jobs_about::<Removal>(resource.key())?.iter().try_for_each(|job| tx.remove_job(&job.lease.id))?;
    Ok(tx.detach_all(resource)?)
}

fn has_assignments(call: &Call) -> bool {
    let (Some(view), key) = (&call.subscription, call.path.key()) else { return false };
    view.grants.any_within(key) || view.policy_scopes.iter().any(|scope| is_within(scope, key))
}

pub async fn step(gateway: &Arc<Gateway>, job: &Job) -> NextStep {
    let (mut removal, lease, limits): (Removal, _, _) = (job.state()?, job.lease.clone(), &gateway.config.limits);
    let look = removal.look(gateway).await?;
    let is_gone = match absence::judge(removal.doubt, &look, Some(limits.read_lag())) {
        Verdict::Gone => true,
        Verdict::Present if look.asked >= removal.doubt_until => false,
        verdict => {
            let doubt = verdict.doubt();
            if std::mem::replace(&mut removal.doubt, doubt) != doubt {
                save(&gateway.store, &lease, &removal).await?;
            }
            return look.error().cloned().map_or(Ok(unhurried(removal.started).min(Duration::from_secs(2))), Err);
        }
    };
    let finish = move |tx: &mut Tx<'_>| {
        require_lease(tx.holds(&lease)?)?;
        if is_gone {
            finish_all(tx, &removal.resource)?;
        }
        Ok(tx.remove_job(&lease.id).map(|()| Duration::ZERO)?)
    };
    gateway.store.write(job.lease.reach, finish).await
}

impl Removal {
    fn after(&mut self, status: Status, operation_window: Duration) -> Ending {
        match status {
            Ok(200 | 204) => return Ending::Deleted,
            Ok(202) => self.doubt_until = Timestamp::now() + operation_window,
            Ok(404 | 410) => self.doubt_until = Timestamp::now(),
            Ok(408 | 500..) | Err(true) => {}
            _ => return Ending::Refused,
        }
        Ending::InDoubt
    }

    async fn look(&self, gateway: &Arc<Gateway>) -> Result<Look, ArmError> {
        let site = gateway.providers.site_of(&self.resource, &self.location)?;
        let api_version = version::required(Query(self.target.split_once('?').unwrap_or_default().1))?;
        Ok(absence::look(Ask { gateway, site, on_behalf: &self.on_behalf }, &self.resource, &api_version).await)
    }
}
