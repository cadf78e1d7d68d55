//! The door: how the gateway's own acts enter the pipeline, just past authentication.
//!
//! Jobs lie below the pipeline, so they are handed it at start-up. They have no other way to a provider.

use std::collections::BTreeSet;
use std::sync::Arc;

use bytes::Bytes;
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
use crate::audit::records::Records;
use crate::auth::Caller;
use crate::store::deployments::Parent;
use crate::store::groups::Busy;
use crate::template::{self, secrets::Secrets};
use crate::upstream::{Failure, Reply};

pub trait Door: Send + Sync {
    /// The call is judged now. One that finishes work waits where a caller would get 429. One that is made as the
    /// caller gets the 429, since by the end of the wait it may no longer be wanted.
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

#[derive(Clone)]
pub struct OwnCall {
    pub on_behalf: OnBehalf,
    pub method: Method,
    pub path: ArmPath,
    pub query: String,
    pub body: Bytes,
    pub acting: Acting,
}

#[derive(Clone)]
pub enum Acting {
    /// Roles were judged when the work began.
    ToFinish(Work),
    /// Roles are judged now. The call may be the PUT of a nested deployment.
    AsCaller(Arc<Caller>, Option<Arc<Nested>>),
}

/// A nested deployment's request. It is not sent as JSON, which could not say what is secure.
pub struct Nested {
    pub request: template::Value,
    /// All that its parent knows of, since a provider may quote just one part of a secure value.
    pub secrets: Secrets,
    /// Those of them that must not become part of an id.
    pub secure_strings: Secrets,
    pub is_confidential: bool,
    pub ancestors: Vec<Parent>,
    /// Where the parent's template came from.
    pub link: Option<TemplateLink>,
    /// For an `onErrorDeployment`: the name of the deployment that it repeats.
    pub repeats: Option<String>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct TemplateLink {
    pub uri: String,
    /// Links that are relative to it get the same one.
    pub query: Option<String>,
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
        /// Those of the caller's request, which starts and ends with this call.
        records: Option<Arc<Records>>,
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
    /// The endpoint that it went to, unless the gateway answered.
    pub site: Option<Arc<Site>>,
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
