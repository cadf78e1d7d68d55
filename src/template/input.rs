//! Everything that a deployment's plan is made from. The same input gives the same plan, also after a restart.

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::secrets::{Secrets, marked};
use super::value::Value;
use crate::arm::ArmPath;
use crate::arm::clock::Timestamp;
use crate::arm::name::keyword_enum;

keyword_enum! {
    pub enum Mode {
        Incremental = "Incremental",
        Complete = "Complete",
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Input {
    /// A group, a subscription or a management group.
    pub scope: ArmPath,
    pub name: String,
    pub location: Option<String>,
    pub mode: Mode,
    #[serde(with = "marked")]
    pub template: Value,
    /// Where the template was fetched from, if it was.
    pub template_uri: Option<String>,
    /// The values that were given, by name.
    #[serde(with = "marked")]
    pub parameters: Value,
    /// The `securestring` parameters of the templates around it.
    pub secure_strings: Secrets,
    /// The results of `resourceGroup()`, `subscription()`, `managementGroup()`,
    /// `tenant()`, `deployer()` and `environment()`, by name.
    pub facts: Value,
    /// For `newGuid()`.
    pub seed: Uuid,
    /// For `utcNow()`.
    pub started: Timestamp,
}
