//! The managed identities that the fakes have made, which the token issuer's Graph must know.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::Value;
use uuid::Uuid;

use super::functions::Context;
use super::reply::Fault;
use super::store::{Store, decode, encode};
use crate::arm::ArmPath;
use crate::arm::name::{digest, parse_guid};

#[derive(Serialize, Deserialize)]
pub struct Principal {
    pub name: String,
    pub tenant: Uuid,
    pub object_id: Uuid,
    pub client_id: Uuid,
}

/// Those of every fake that was running when it was made.
#[derive(Default)]
pub struct Principals(pub(super) Vec<Arc<Store>>);

impl Principals {
    /// A fake whose data cannot be read has none.
    pub fn all(&self) -> impl Iterator<Item = Principal> {
        let read = |store: &Arc<Store>| {
            store.transact(|data| data.all("SELECT principal FROM principals", [], |row| decode(row, 0)))
        };
        self.0.iter().flat_map(read).flatten()
    }
}

impl Context<'_> {
    /// A resource is one if its `identity` has a `principalId`, or its `properties` have that and a `clientId`.
    pub fn note_principal(self, path: &ArmPath, shown: &Value) -> Result<(), Fault> {
        let guid = |holder: &str, name: &str| parse_guid(shown[holder][name].as_str()?);
        let of_identity = guid("identity", "principalId").map(|id| (id, digest(&[&id.to_string()])));
        let ids = of_identity.or(guid("properties", "principalId").zip(guid("properties", "clientId")));
        let Some(((object_id, client_id), tenant)) = ids.zip(parse_guid(&self.tenant())) else {
            return self.data.change("DELETE FROM principals WHERE key = ?1", [path.key()]);
        };
        let principal = Principal { name: path.name().to_owned(), tenant, object_id, client_id };
        self.data.change("REPLACE INTO principals VALUES (?1, ?2)", [path.key(), &encode(&principal)?])
    }
}
