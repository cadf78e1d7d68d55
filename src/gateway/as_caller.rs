//! Making calls in a caller's name after their request has ended. Their roles are checked anew each time, and their
//! token is not kept.

use std::sync::Arc;

use bytes::Bytes;
use http::Method;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::call::Call;
use super::door::{Acting, Nested, OwnCall};
use super::on_behalf::OnBehalf;
use crate::arm::ArmPath;
use crate::arm::grants::Principal;
use crate::auth::Caller;

#[derive(Clone, Serialize, Deserialize)]
#[serde(from = "Stored", into = "Stored")]
pub struct AsCaller {
    on_behalf: OnBehalf,
    caller: Arc<Caller>,
}

#[derive(Serialize, Deserialize)]
struct Stored {
    on_behalf: OnBehalf,
    id: Uuid,
    object_id: String,
    name: String,
    principals: Vec<Principal>,
}

impl AsCaller {
    pub fn of(call: &Call, is_confidential: bool) -> Self {
        let mut on_behalf = call.on_behalf().passing_on(&call.head.headers);
        on_behalf.is_confidential = is_confidential;
        Self { on_behalf, caller: Arc::clone(&call.caller) }
    }

    pub fn caller(&self) -> &Caller {
        &self.caller
    }

    pub fn on_behalf(&self) -> &OnBehalf {
        &self.on_behalf
    }

    pub fn is_confidential(&self) -> bool {
        self.on_behalf.is_confidential
    }

    /// A call without a body.
    pub fn call(&self, method: Method, path: &ArmPath, query: String) -> OwnCall {
        let acting = Acting::AsCaller(Arc::clone(&self.caller), None);
        OwnCall { on_behalf: self.on_behalf.clone(), method, path: path.clone(), query, body: Bytes::new(), acting }
    }

    pub fn deploy(&self, path: &ArmPath, query: String, nested: Nested) -> OwnCall {
        let acting = Acting::AsCaller(Arc::clone(&self.caller), Some(Arc::new(nested)));
        OwnCall { acting, ..self.call(Method::PUT, path, query) }
    }
}

impl From<Stored> for AsCaller {
    fn from(Stored { on_behalf, id, object_id, name, principals }: Stored) -> Self {
        let mut caller = on_behalf.caller();
        (caller.id, caller.object_id, caller.name, caller.principals) = (id, object_id, name, principals);
        Self { on_behalf, caller: Arc::new(caller) }
    }
}

impl From<AsCaller> for Stored {
    fn from(AsCaller { on_behalf, caller }: AsCaller) -> Self {
        let (object_id, name, principals) = (caller.object_id.clone(), caller.name.clone(), caller.principals.clone());
        Self { on_behalf, id: caller.id, object_id, name, principals }
    }
}
