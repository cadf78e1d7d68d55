//! One call of a deployment, with its turn and its retries.

use std::sync::Arc;
use std::time::Duration;

use http::{Method, StatusCode};
use tokio::time::Instant;

use super::{Deploying, Stop};
use crate::arm::clock::Timestamp;
use crate::arm::not_found::error_code;
use crate::arm::operation::{is_transient, retry_after};
use crate::arm::{ArmError, Code};
use crate::gateway::door::{Answered, OwnCall};
use crate::gateway::providers::Site;
use crate::jobs::with_jitter;
use crate::store::deployments::{Operation, State};
use crate::upstream::Reply;

/// How long one resource may take.
pub const PATIENCE: Duration = Duration::from_secs(2 * 3600);
/// Of a call that keeps failing. They take about 40 seconds.
const MAX_RETRIES: usize = 8;
/// Retries of a call whose provider asks for it to be sent later.
const MAX_WAITS: usize = 20;

pub struct Accepted {
    pub reply: Reply,
    pub site: Option<Arc<Site>>,
}

impl Deploying {
    /// Makes one attempt. A write is first recorded in `operation`, which fails if the deployment has been cancelled.
    pub(super) async fn call(&self, request: &OwnCall, operation: Option<&mut Operation>) -> Result<Answered, Stop> {
        let (gateway, outermost) = (self.gateway(), self.job.ancestors.first().map_or(self.run, |parent| parent.run));
        let subscription = request.path.subscription().unwrap_or(self.subscription());
        let _turn = self
            .unless_pausing(gateway.deployments.to_call(&gateway.config.deployments, subscription, outermost))
            .await??;
        match operation {
            Some(operation) => {
                if operation.state == State::Accepted {
                    (operation.state, operation.started) = (State::Running, Timestamp::now());
                }
                self.record(operation).await?;
            }
            None if request.method != Method::GET && !self.store.read(self.is_wanted()).await? => {
                return Err(Stop::Paused(None));
            }
            None => {}
        }
        Ok(self.gateway().call(request.clone()).await)
    }

    /// Repeats a call through faults that may pass, until it gets a 2xx. `exists` says that a 404 is such a fault.
    pub(super) async fn send(
        &self,
        request: &OwnCall,
        mut operation: Option<&mut Operation>,
        exists: bool,
    ) -> Result<Accepted, Stop> {
        // If an earlier attempt may have arrived, a conflict may be with that very attempt.
        let mut may_have_arrived = operation.as_ref().is_some_and(|operation| operation.state == State::Running);
        let (began, mut retries) = (Instant::now(), 0);
        loop {
            let Answered { outcome, site, .. } = self.call(request, operation.as_deref_mut()).await?;
            let (status, asked_wait) = status_and_wait(&outcome);
            let allowed = match outcome {
                Ok(reply) if status.is_success() => return Ok(Accepted { reply, site }),
                Err(ref error) if error.is_throttled() && began.elapsed() < PATIENCE => {
                    self.sleep(asked_wait.unwrap_or_default().mul_f32(1.0 + fastrand::f32())).await?;
                    continue;
                }
                Err(ref error) if error.code == Code::ResponseSizeTooLarge => 0,
                Err(ref error)
                    if status == StatusCode::CONFLICT && (asked_wait.is_some() || error.code == Code::Conflict) =>
                {
                    MAX_RETRIES
                }
                Ok(ref reply) if status == StatusCode::CONFLICT && (may_have_arrived || is_busy(reply)) => MAX_WAITS,
                Ok(_) if status == StatusCode::NOT_FOUND && exists => MAX_RETRIES,
                _ if status == StatusCode::TOO_MANY_REQUESTS => MAX_WAITS,
                _ if is_transient(status) && status != StatusCode::NOT_IMPLEMENTED => MAX_RETRIES,
                _ => 0,
            };
            if retries >= allowed {
                return Err(self.rejected(outcome).await);
            }
            may_have_arrived |= status.is_server_error();
            self.sleep(backoff(retries).max(asked_wait.unwrap_or_default())).await?;
            retries += 1;
        }
    }
}

pub fn status_and_wait(outcome: &Result<Reply, ArmError>) -> (StatusCode, Option<Duration>) {
    match outcome {
        Ok(reply) => (reply.status(), retry_after(reply.headers())),
        Err(error) => (error.status, error.retry_after),
    }
}

/// From half a second to eight.
pub fn backoff(retries: usize) -> Duration {
    with_jitter(Duration::from_millis(500 << retries.min(4)))
}

fn is_busy(conflict: &Reply) -> bool {
    retry_after(conflict.headers()).is_some()
        || error_code(conflict.body())
            .is_some_and(|code| code.ends_with("operationinprogress") || code == "retryableerror")
}
