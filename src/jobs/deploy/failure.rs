//! Errors as a deployment keeps them: without secure values, and bounded in size.

use std::sync::Arc;

use http::StatusCode;
use serde_json::json;

use super::{Deploying, Stop};
use crate::arm::envelope::without_bom;
use crate::arm::{ArmError, Code};
use crate::mutex::lock;
use crate::template::secrets::Secrets;
use crate::template::value::shortened;
use crate::template::{self, Value};
use crate::upstream::Reply;

const MAX_TEXT: usize = 4_096;
const MAX_BYTES: usize = 32 << 10;
/// Of errors within errors. Each nested deployment adds two.
const MAX_LEVELS: usize = 48;

pub struct Failure {
    pub status: Option<StatusCode>,
    /// `{code, message, target?, details?}`.
    pub error: serde_json::Value,
}

impl Deploying {
    pub(super) async fn with_secrets<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Secrets) -> T + Send + 'static,
    ) -> Result<T, Stop> {
        let secrets = Arc::clone(&self.secrets);
        self.off_thread(move || work(&mut lock(&secrets))).await
    }

    /// Returns `value`, whose secure parts will be looked for from now on.
    pub(super) async fn note_secrets(&self, value: Value) -> Result<Value, Stop> {
        if !value.holds_secure() {
            return Ok(value);
        }
        self.with_secrets(move |secrets| {
            secrets.add([&value]);
            value
        })
        .await
    }

    /// For an error of the gateway's own.
    pub(super) async fn refused(&self, error: ArmError) -> Stop {
        let status = error.status;
        self.fail_with(status, move || error.envelope().into()).await
    }

    pub(super) async fn invalid(&self, error: template::Error) -> Stop {
        self.refused(error.refusal(None)).await
    }

    /// For an answer that is a failure, or tells of one.
    pub(super) async fn rejected(&self, outcome: Result<Reply, ArmError>) -> Stop {
        let reply = match outcome {
            Ok(reply) => reply,
            Err(error) => return self.refused(error).await,
        };
        let (gateway, status) = (self.gateway(), reply.status());
        self.fail_with(status, move || {
            serde_json::from_slice(without_bom(&gateway.readable_body(&reply))).unwrap_or_default()
        })
        .await
    }

    async fn fail_with(&self, status: StatusCode, read_body: impl FnOnce() -> Value + Send + 'static) -> Stop {
        let describe = move |secrets: &mut Secrets| {
            let body = read_body();
            let places =
                [body.get("error"), body.get("properties").and_then(|properties| properties.get("error")), Some(&body)];
            let mut room = MAX_BYTES;
            let told = places.into_iter().flatten().find_map(|error| excerpt(error, secrets, 0, &mut room));
            told.unwrap_or_else(|| {
                let what = if status.is_success() { "a failure".to_owned() } else { status.to_string() };
                json!({ "code": Code::ProviderError.as_str(), "message": format!("The provider answered with {what}, and gave no error.") })
            })
        };
        self.with_secrets(describe)
            .await
            .map_or_else(|paused| paused, |error| Stop::Failed(Failure { status: Some(status), error }))
    }
}

impl Stop {
    /// For a resource whose request was accepted, and whose operation then failed.
    pub(super) fn after_acceptance(self) -> Self {
        let Self::Failed(Failure { error, .. }) = self else { return self };
        let late = Code::ResourceDeploymentFailure
            .because("The request was accepted, but its operation failed. The details say why.");
        Self::Failed(Failure::of(&late.with_details(vec![error]).with_status(StatusCode::CONFLICT)))
    }
}

impl Failure {
    /// `error` quotes nothing that could be secure.
    pub fn of(error: &ArmError) -> Self {
        Self { status: Some(error.status), error: error.envelope()["error"].take() }
    }

    /// An error with as many of `details` as there is room for.
    pub fn with_details(code: Code, message: &str, details: impl IntoIterator<Item = serde_json::Value>) -> Self {
        let mut size = 0;
        let details = details.into_iter().take_while(|detail| {
            size += detail.to_string().len();
            size <= 8 * MAX_BYTES
        });
        Self::of(&code.because(message).with_details(details.collect()))
    }

    /// For a nested deployment's error, which has already been scrubbed.
    pub fn of_nested(error: serde_json::Value) -> Self {
        let mut room = MAX_BYTES;
        Self { status: None, error: excerpt(&error.into(), &Secrets::default(), 0, &mut room).unwrap_or_default() }
    }
}

fn excerpt(error: &Value, secrets: &Secrets, level: usize, room: &mut usize) -> Option<serde_json::Value> {
    // Scrubbed before it is cut, or the start of a secret could be left.
    let text = |name| {
        let part = error.given(name)?;
        Some(shortened(&secrets.scrub_text(&part.as_text().map_or_else(|| part.to_json(), str::to_owned)), MAX_TEXT))
    };
    let (code, message) = (text("code"), text("message"));
    if (code.is_none() && message.is_none()) || *room == 0 || level == MAX_LEVELS {
        return None;
    }
    let mut kept = json!({ "code": code.as_deref().unwrap_or(Code::ProviderError.as_str()), "message": message.unwrap_or_default() });
    if let Some(target) = text("target") {
        kept["target"] = target.into();
    }
    if let Some(more) = error.given("additionalInfo").filter(|more| more.size() <= MAX_TEXT && more.depth() <= 8) {
        kept["additionalInfo"] = secrets.scrub(more).to_serde();
    }
    *room = room.saturating_sub(kept.to_string().len());
    let details = error.get("details").into_iter().flat_map(Value::parts).take(100);
    let details: Vec<_> = details.filter_map(|detail| excerpt(detail, secrets, level + 1, room)).collect();
    if !details.is_empty() {
        kept["details"] = details.into();
    }
    Some(kept)
}
