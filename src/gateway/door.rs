//! The door: how the gateway's own acts enter the pipeline, just past authentication.
//!
//! Jobs lie below the pipeline, so they are handed it at start-up. They have no other way to a provider.

use std::collections::BTreeSet;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use http::Method;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use tokio::time::Instant;
use uuid::Uuid;

use super::Gateway;
use super::on_behalf::OnBehalf;
use super::providers::Site;
use crate::arm::{ArmError, ArmPath, Location};
use crate::store::groups::Busy;
use crate::upstream::{Failure, Reply};

pub trait Door: Send + Sync {
    /// The call is judged now, and waits where a caller would get 429.
    fn call(&self, gateway: Arc<Gateway>, call: OwnCall) -> BoxFuture<'static, Answered>;

    /// A question changes no resource, so it skips the checks.
    fn ask<'a>(
        &self,
        gateway: &'a Arc<Gateway>,
        site: &'a Site,
        on_behalf: &'a OnBehalf,
        question: Question<'a>,
    ) -> BoxFuture<'a, Result<Reply, Failure>>;
}

pub struct OwnCall {
    pub on_behalf: OnBehalf,
    pub method: Method,
    pub path: ArmPath,
    pub api_version: String,
    pub body: Option<Value>,
    /// What the call helps to finish.
    pub work: Work,
}

/// Something that a caller was allowed to begin.
#[derive(Clone)]
pub enum Work {
    Deletion(Cause),
    /// A change through the tags API, of the resource in this location. It was worked out from the tags as they were,
    /// so it must not be sent once another replica could have changed them.
    Tags {
        location: Location,
        send_by: Option<Instant>,
    },
    Move(Box<MoveAt>),
}

/// Why the gateway deletes a resource.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Cause {
    /// By the id of its operation.
    GroupDeletion(Uuid),
    /// A caller has deleted its parent.
    Cascade,
}

/// The part of a move that lies at one endpoint.
#[derive(Clone)]
pub struct MoveAt {
    pub operation: Uuid,
    pub namespace_key: String,
    pub location: Location,
    pub resources: Vec<ArmPath>,
    pub target: ArmPath,
    /// The keys of the locks that the caller could have removed. Absent if the move did not record them.
    pub removable_locks: Option<BTreeSet<String>>,
}

pub enum Question<'a> {
    /// A path and a query.
    Get(&'a str),
    Notice {
        subscription: Uuid,
        body: &'a Value,
    },
}

pub struct Answered {
    pub outcome: Result<Reply, ArmError>,
    pub delivery: Delivery,
    /// For a write to a tracked resource, the id of the job that settles it.
    pub intent: Option<String>,
}

/// How far a call of the gateway's own has got.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Delivery {
    #[default]
    NotSent,
    /// Not sent, because the gateway's other calls had all the endpoint's turns.
    Crowded,
    Sent,
}

impl Work {
    /// The state that this work has put its group in, which does not bind the work itself.
    pub fn own_state(&self) -> Option<Busy> {
        match *self {
            Self::Deletion(Cause::GroupDeletion(operation)) => Some(Busy::Deleting(operation)),
            Self::Move(ref part) => Some(Busy::Moving(part.operation)),
            Self::Deletion(Cause::Cascade) | Self::Tags { .. } => None,
        }
    }
}
