//! What a deployment keeps while it runs. It is sealed, and erased at the end.

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::arm::ArmError;
use crate::gateway::as_caller::AsCaller;
use crate::gateway::door::TemplateLink;
use crate::store::Store;
use crate::template::secrets::Secrets;
use crate::template::{Input, Value};

#[derive(Serialize, Deserialize)]
pub struct Kept {
    pub input: Input,
    pub caller: AsCaller,
    /// Those that its parent knew of.
    pub secrets: Secrets,
    pub link: Option<TemplateLink>,
    pub on_error: Option<OnError>,
}

/// An earlier deployment, as it was when this one was accepted.
#[derive(Serialize, Deserialize)]
pub struct OnError {
    /// The `onErrorDeployment` that this one shows.
    pub shown: Value,
    pub name: String,
    /// The request that deploys it again.
    pub request: Value,
}

impl Kept {
    pub fn seal(&self, store: &Store, run: Uuid) -> Result<String, ArmError> {
        seal(store, run, self)
    }

    pub fn open(store: &Store, run: Uuid, sealed: &str) -> Result<Self, ArmError> {
        open(store, run, sealed)
    }
}

pub(super) fn seal(store: &Store, run: Uuid, contents: &impl Serialize) -> Result<String, ArmError> {
    let json = serde_json::to_vec(contents).map_err(ArmError::internal)?;
    Ok(format!("\"{}\"", store.seal().close(&binding(run), json).map_err(ArmError::internal)?))
}

pub(super) fn open<T: serde::de::DeserializeOwned>(store: &Store, run: Uuid, sealed: &str) -> Result<T, ArmError> {
    let json = store.seal().open(&binding(run), sealed.trim_matches('"'));
    // The parser's own error could quote a secret.
    json.and_then(|json| serde_json::from_slice(&json).ok())
        .ok_or_else(|| ArmError::internal("a deployment's input cannot be opened"))
}

fn binding(run: Uuid) -> String {
    format!("deployment {run}")
}
