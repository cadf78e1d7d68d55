//! What is attached to a scope: role assignments, locks, and policy assignments and exemptions.

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use uuid::Uuid;

use super::sql::StoreError;
use crate::arm::ArmPath;
use crate::arm::clock::Timestamp;
use crate::arm::lock::Lock;
use crate::arm::name::fold;
use crate::template::Value;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Attachment {
    Assignment(Assignment),
    Lock(Lock),
    Policy(PolicyObject),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Assignment {
    pub id: ArmPath,
    pub principal: String,
    pub principal_type: Option<String>,
    pub role: Uuid,
    pub description: Option<String>,
    /// Absent for one that the file declares.
    pub created: Option<Stamp>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Stamp {
    pub on: Timestamp,
    pub by: String,
}

/// A definition, a set, an assignment or an exemption.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PolicyObject {
    pub id: ArmPath,
    /// Left as text, since most who load an attachment do not need them.
    pub properties: Box<RawValue>,
    /// An assignment's definition or set, or a set's definitions.
    pub uses: Vec<ArmPath>,
    /// `identity` and `location`, which are only shown.
    pub envelope: serde_json::Map<String, serde_json::Value>,
    /// What it took to make an assignment's rules when it was written, which also stands for their memory.
    pub work: usize,
    pub created: Stamp,
    pub updated: Stamp,
}

impl PolicyObject {
    pub fn properties(&self) -> Result<Value, StoreError> {
        serde_json::from_str(self.properties.get()).map_err(StoreError::new)
    }
}

impl Attachment {
    pub fn id(&self) -> &ArmPath {
        match self {
            Self::Assignment(Assignment { id, .. })
            | Self::Lock(Lock { id, .. })
            | Self::Policy(PolicyObject { id, .. }) => id,
        }
    }

    pub(super) fn principal_key(&self) -> String {
        if let Self::Assignment(assignment) = self { fold(&assignment.principal) } else { String::new() }
    }

    pub fn into_policy(self) -> Option<PolicyObject> {
        if let Self::Policy(object) = self { Some(object) } else { None }
    }

    pub fn into_assignment(self) -> Option<Assignment> {
        if let Self::Assignment(assignment) = self { Some(assignment) } else { None }
    }
}

impl Assignment {
    pub fn scope_key(&self) -> &str {
        self.id.scope_key()
    }
}
