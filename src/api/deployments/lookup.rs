//! Reading resources as the caller, while the caller waits.

use std::time::Duration;

use http::{Method, StatusCode};
use tokio::time::{sleep, timeout_at};

use super::off_thread;
use crate::arm::envelope::without_bom;
use crate::arm::not_found::NotFound;
use crate::arm::{ArmError, ArmPath, Code, version};
use crate::gateway::as_caller::AsCaller;
use crate::gateway::call::Call;
use crate::template::Value;

/// From the request's arrival. Clients and balancers give up after a minute.
const PATIENCE: Duration = Duration::from_secs(50);

/// `None` if there is no such resource. An error quotes nothing of what the provider said.
pub async fn read(call: &Call, caller: &AsCaller, id: &ArmPath, api_version: &str) -> Result<Option<Value>, ArmError> {
    let (gateway, request) = (&call.gateway, caller.call(Method::GET, id, version::query(api_version)));
    let send = async {
        loop {
            let subscription = id.subscription().unwrap_or(call.caller.tenant);
            let turn = gateway.deployments.to_call(&gateway.config.deployments, subscription, call.caller.id).await?;
            match gateway.call(request.clone()).await.outcome {
                Err(error) if error.is_throttled() => {
                    drop(turn);
                    sleep(error.retry_after.unwrap_or_default()).await;
                }
                outcome => return outcome,
            }
        }
    };
    let too_late = || Code::GatewayTimeout.because("There was no time left to read the resource.");
    let reply = match timeout_at(call.started + PATIENCE, send).await.unwrap_or_else(|_| Err(too_late())) {
        Err(error) if matches!(error.code, Code::InvalidResourceType | Code::InvalidResourceNamespace) => {
            return Err(error);
        }
        Err(error) if error.status == StatusCode::NOT_FOUND => return Ok(None),
        outcome => outcome?,
    };
    let (status, body) = (reply.status(), gateway.readable_body(&reply));
    if matches!(NotFound::read(status, &body, id), Some(NotFound::Resource | NotFound::Bare)) {
        return Ok(None);
    }
    let parse = move || {
        serde_json::from_slice::<Value>(without_bom(&body)).ok().filter(|resource| resource.as_object().is_some())
    };
    let resource = if status.is_success() { off_thread(call, parse).await? } else { None };
    let refused = || {
        Code::ProviderError.because(format!("The provider answered a GET with {status}, and not with the resource."))
    };
    resource.map(Some).ok_or_else(refused)
}
