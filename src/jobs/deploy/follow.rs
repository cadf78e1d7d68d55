//! Waits for the real end of a write that a provider has accepted.

use std::time::Duration;

use http::header::LOCATION;
use http::{Method, StatusCode};

use super::calls::{Accepted, MAX_RETRIES, PATIENCE, backoff, status_and_wait};
use super::failure::Failure;
use super::{Deploying, Stop};
use crate::arm::clock::Timestamp;
use crate::arm::envelope::Envelope;
use crate::arm::header::REQUEST_ID;
use crate::arm::operation::{Poll, Progress, is_transient, retry_after};
use crate::arm::{ArmError, ArmPath, Code, version};
use crate::gateway::door::Answered;
use crate::gateway::providers::Site;
use crate::jobs::operation::Operation as Link;
use crate::store::deployments::{Operation, OperationKind, Wait};
use crate::upstream::Reply;
use crate::upstream::link::split_target;

/// A `Location` that gives the same error so often is telling how its operation ended.
const REPEATS_OF_FAILURE: usize = 3;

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
        operation.wait = match (self.link_in(&reply, site.as_deref(), path), self.state_in(&reply)) {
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
        let providers = site.and_then(|site| Link::started_by(&gateway, site, path, reply));
        providers.map(|link| Wait::Link(link.poll, link.target)).or_else(|| {
            // The gateway's own, as for a change of tags.
            own.filter(|target| target.contains("/operationresults/"))
                .map(|target| Wait::Link(Poll::Result, target.to_owned()))
        })
    }

    fn state_in(&self, reply: &Reply) -> Progress {
        let body = self.gateway().readable_body(reply);
        let state = Envelope::parse(&body).ok().and_then(|envelope| envelope.provisioning_state());
        state.as_deref().map_or(Progress::Succeeded, Progress::of)
    }

    pub(super) async fn follow(
        &self,
        operation: &mut Operation,
        path: &ArmPath,
        api_version: &str,
        mut asked_wait: Option<Duration>,
    ) -> Result<(), Stop> {
        let (is_deletion, mut faults) = (operation.kind == OperationKind::Delete, 0);
        while let Some(wait) = operation.wait.clone() {
            let elapsed = Timestamp::now().since(operation.started);
            if elapsed > PATIENCE {
                let late =
                    Code::GatewayTimeout.because("The provider has not finished within two hours. It may still do so.");
                return Err(Stop::Failed(Failure::of(&late)));
            }
            let usual = if faults > 0 {
                backoff(faults - 1)
            } else {
                (elapsed / 8).clamp(Duration::from_millis(100), Duration::from_secs(15))
            };
            self.sleep(asked_wait.unwrap_or(usual)).await?;

            let link = if let Wait::Link(_, target) = &wait { split_target(target) } else { None };
            let request = match &link {
                Some((link, query)) => self.kept.caller.call(Method::GET, link, query.0.to_owned()),
                None => self.kept.caller.call(Method::GET, path, version::query(api_version)),
            };
            let Answered { outcome, site, .. } = self.call(&request, None).await?;
            let status;
            (status, asked_wait) = status_and_wait(&outcome);
            match self.judge(&wait, &outcome, is_deletion, faults) {
                Some(Progress::Succeeded) => operation.wait = None,
                Some(Progress::Failed) => return Err(self.rejected(outcome).await.after_acceptance()),
                Some(Progress::Running) => {
                    faults = 0;
                    if let (Wait::Link(poll, target), Ok(reply), Some(site)) = (wait, &outcome, site)
                        && let Some(next) = (Link { poll, target }).continued_by(&self.gateway(), &site, reply)
                    {
                        operation.wait = Some(Wait::Link(next.poll, next.target));
                        self.record(operation).await?;
                    }
                }
                None if status == StatusCode::TOO_MANY_REQUESTS => {}
                // A link that has stopped working says nothing of its operation. The resource may.
                None if faults >= MAX_RETRIES && link.is_some() => {
                    (operation.wait, faults) = (Some(Wait::ProvisioningState), 0)
                }
                // An outage is no failure either, and is waited out.
                None if faults >= MAX_RETRIES && !is_transient(status) => return Err(self.rejected(outcome).await),
                None if link.is_none() && outcome.is_err() && status == StatusCode::FORBIDDEN => {
                    return Err(self.rejected(outcome).await);
                }
                None => faults += 1,
            }
        }
        Ok(())
    }

    /// Nothing if the look itself may have failed.
    fn judge(
        &self,
        wait: &Wait,
        outcome: &Result<Reply, ArmError>,
        is_deletion: bool,
        faults: usize,
    ) -> Option<Progress> {
        match (wait, outcome) {
            (Wait::Link(poll, _), Ok(reply)) => {
                let body = self.gateway().readable_body(reply);
                let keeps_failing = faults + 1 >= REPEATS_OF_FAILURE && poll.may_mean_failure(reply.status(), &body);
                poll.read(reply.status(), &body).or(keeps_failing.then_some(Progress::Failed))
            }
            (Wait::ProvisioningState, Ok(reply)) if reply.status().is_success() => Some(match self.state_in(reply) {
                _ if reply.status() == StatusCode::ACCEPTED => Progress::Running,
                Progress::Succeeded if is_deletion => Progress::Running,
                progress => progress,
            }),
            // The index has the proof that a provider's 404 is not.
            (Wait::ProvisioningState, Ok(reply)) if is_deletion && reply.status() == StatusCode::NOT_FOUND => {
                Some(Progress::Running)
            }
            (Wait::ProvisioningState, Err(error)) if is_deletion && error.code == Code::ResourceNotFound => {
                Some(Progress::Succeeded)
            }
            _ => None,
        }
    }
}
