//! Waits for the real end of a write that a provider has accepted.

use std::time::Duration;

use http::header::LOCATION;
use http::{Method, StatusCode};
use tokio::time::Instant;

use super::calls::{Accepted, PATIENCE, backoff, status_and_wait};
use super::failure::Failure;
use super::{Deploying, Stop};
use crate::arm::clock::Timestamp;
use crate::arm::header::REQUEST_ID;
use crate::arm::operation::{Poll, Progress, is_transient, retry_after};
use crate::arm::{ArmError, ArmPath, Code, version};
use crate::config::limits::Limits;
use crate::gateway::door::Answered;
use crate::gateway::providers::Site;
use crate::jobs::polling_link::PollingLink;
use crate::jobs::settle::row_of;
use crate::store::deployments::{Operation, OperationKind, Wait};
use crate::store::resources::Presence;
use crate::upstream::Reply;
use crate::upstream::link::split_target;

/// A `Location` that gives the same error so often is telling how its operation ended.
const REPEATS_OF_FAILURE: usize = 3;
/// A way of looking is given up after so many faults in a row, once they have lasted for the settle window.
const MIN_FAULTS: usize = 4;

impl Deploying {
    /// Notes the reply to a PUT or a DELETE in its operation. Returns how long the provider asks to be left alone.
    pub(super) async fn note_acceptance(
        &self,
        operation: &mut Operation,
        path: &ArmPath,
        accepted: Accepted,
    ) -> Result<Option<Duration>, Stop> {
        let Accepted { reply, site } = accepted;
        let request_id = reply.headers().get(REQUEST_ID).and_then(|id| id.to_str().ok());
        operation.request_id = request_id.map(|id| format!("{id:.128}"));
        operation.status = Some(reply.status().as_u16());
        operation.wait = match (self.link_in(&reply, site.as_deref(), path), self.gateway().progress_in(&reply)) {
            (Some(link), _) => Some(link),
            _ if reply.status() == StatusCode::ACCEPTED => Some(Wait::ProvisioningState),
            _ if operation.kind == OperationKind::Delete => None,
            (None, Progress::Running) => Some(Wait::ProvisioningState),
            (None, Progress::Succeeded) => None,
            (None, Progress::Failed) => return Err(self.rejected(Ok(reply)).await.after_acceptance()),
        };
        if operation.wait.is_some() {
            self.record(operation).await?;
        }
        Ok(retry_after(reply.headers()))
    }

    fn link_in(&self, reply: &Reply, site: Option<&Site>, path: &ArmPath) -> Option<Wait> {
        let gateway = self.gateway();
        let own = reply.headers().get(LOCATION).filter(|_| reply.status() == StatusCode::ACCEPTED);
        let own = own.and_then(|link| link.to_str().ok()?.strip_prefix(gateway.public_origin()));
        let providers = site.and_then(|site| PollingLink::started_by(&gateway, site, path, reply));
        providers.map(|link| Wait::Link(link.poll, link.target)).or_else(|| {
            // The gateway's own, as for a change of tags.
            own.filter(|target| target.contains("/operationresults/"))
                .map(|target| Wait::Link(Poll::Result, target.to_owned()))
        })
    }

    pub(super) async fn follow(
        &self,
        operation: &mut Operation,
        path: &ArmPath,
        api_version: &str,
        asked_wait: Option<Duration>,
    ) -> Result<(), Stop> {
        let mut looks = Looks { asked_wait, ..Looks::default() };
        while let Some(wait) = operation.wait.clone() {
            let elapsed = Timestamp::now().since(operation.started);
            if elapsed > PATIENCE {
                let late =
                    Code::GatewayTimeout.because("The provider has not finished within two hours. It may still do so.");
                return Err(Stop::Failed(Failure::of(&late)));
            }
            self.sleep(looks.pause(elapsed)).await?;
            if let Wait::Link(poll, target) = wait {
                self.poll(operation, PollingLink { poll, target }, &mut looks).await?;
                // A link that has stopped working says nothing of its operation. The resource may.
                if !looks.at_link.have_lasted(&self.gateway().config.limits) {
                    continue;
                }
            }
            match operation.kind {
                OperationKind::Delete => self.look_in_index(operation, path).await?,
                _ => self.look_at_resource(operation, path, api_version, &mut looks).await?,
            }
        }
        Ok(())
    }

    async fn poll(&self, operation: &mut Operation, link: PollingLink, looks: &mut Looks) -> Result<(), Stop> {
        let Some((path, query)) = split_target(&link.target) else {
            operation.wait = Some(Wait::ProvisioningState);
            return Ok(());
        };
        let Answered { outcome, site, .. } =
            self.call(&self.kept.caller.call(Method::GET, &path, query.0.to_owned()), None).await?;
        let progress = outcome.as_ref().ok().and_then(|reply| {
            let body = self.gateway().readable_body(reply);
            let keeps_failing =
                looks.at_link.count + 1 >= REPEATS_OF_FAILURE && link.poll.may_mean_failure(reply.status(), &body);
            link.poll.read(reply.status(), &body).or(keeps_failing.then_some(Progress::Failed))
        });
        looks.asked_wait = looks.at_link.note(&outcome, progress);
        match (progress, outcome, site) {
            (Some(Progress::Succeeded), ..) => operation.wait = None,
            (Some(Progress::Failed), outcome, _) => return Err(self.rejected(outcome).await.after_acceptance()),
            (Some(Progress::Running), Ok(reply), Some(site)) => {
                if let Some(next) = link.continued_by(&self.gateway(), &site, &reply) {
                    operation.wait = Some(Wait::Link(next.poll, next.target));
                    self.record(operation).await?;
                }
            }
            _ => {}
        }
        Ok(())
    }

    async fn look_at_resource(
        &self,
        operation: &mut Operation,
        path: &ArmPath,
        api_version: &str,
        looks: &mut Looks,
    ) -> Result<(), Stop> {
        let progress_of = |reply: &Reply| match reply.status() {
            StatusCode::ACCEPTED => Some(Progress::Running),
            status => status.is_success().then(|| self.gateway().progress_in(reply)),
        };
        let outcome =
            self.call(&self.kept.caller.call(Method::GET, path, version::query(api_version)), None).await?.outcome;
        let (progress, (status, _)) = (outcome.as_ref().ok().and_then(progress_of), status_and_wait(&outcome));
        looks.asked_wait = looks.at_resource.note(&outcome, progress);
        let is_forbidden = outcome.is_err() && status == StatusCode::FORBIDDEN;
        // An outage is no failure, and is waited out.
        let is_hopeless = !is_transient(status) && looks.at_resource.have_lasted(&self.gateway().config.limits);
        match progress {
            Some(Progress::Succeeded) => operation.wait = None,
            Some(Progress::Failed) => return Err(self.rejected(outcome).await.after_acceptance()),
            None if is_forbidden || is_hopeless => return Err(self.rejected(outcome).await),
            _ => {}
        }
        Ok(())
    }

    /// The job that settles a DELETE gets the proof that one 404 is not.
    async fn look_in_index(&self, operation: &mut Operation, path: &ArmPath) -> Result<(), Stop> {
        match row_of(&self.gateway(), path).await?.filter(|row| row.presence == Presence::Listed) {
            None => operation.wait = None,
            Some(row) if row.intents == 0 => {
                let kept = Code::Conflict.because("The provider accepted the DELETE, but still holds the resource.");
                return Err(Stop::Failed(Failure::of(&kept)));
            }
            Some(_) => {}
        }
        Ok(())
    }
}

/// How the last looks at an operation went.
#[derive(Default)]
struct Looks {
    at_link: Faults,
    at_resource: Faults,
    asked_wait: Option<Duration>,
}

/// Looks in a row that told nothing.
#[derive(Default)]
struct Faults {
    count: usize,
    since: Option<Instant>,
}

impl Looks {
    fn pause(&mut self, elapsed: Duration) -> Duration {
        self.asked_wait.take().unwrap_or_else(|| match self.at_link.count.max(self.at_resource.count) {
            0 => (elapsed / 8).clamp(Duration::from_millis(100), Duration::from_secs(15)),
            faults => backoff(faults - 1),
        })
    }
}

impl Faults {
    /// Returns how long the answer asks to be left alone.
    fn note(&mut self, outcome: &Result<Reply, ArmError>, progress: Option<Progress>) -> Option<Duration> {
        let (status, asked_wait) = status_and_wait(outcome);
        if progress.is_some() {
            *self = Self::default();
        } else if status != StatusCode::TOO_MANY_REQUESTS {
            self.count += 1;
            self.since.get_or_insert_with(Instant::now);
        }
        asked_wait
    }

    fn have_lasted(&self, limits: &Limits) -> bool {
        self.count >= MIN_FAULTS && self.since.is_some_and(|since| since.elapsed() >= limits.settle_window())
    }
}
