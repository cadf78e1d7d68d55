//! Records that are kept for a limited time.

use std::time::Duration;

use http::StatusCode;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::activity::Event;
use super::change::Change;
use super::sql::{StoreError, Tx, params, to_doc};
use crate::arm::clock::Timestamp;
use crate::arm::name::digest;
use crate::arm::operation::Poll;
use crate::arm::query::Query;
use crate::arm::{ArmError, ArmPath, Location};

/// How long an operation is followed, and its links are honoured.
pub const OPERATION_LIFETIME: Duration = Duration::from_secs(7 * 24 * 3600);

/// Callers, or their records in the activity log, for one link or one operation.
const MAX_WAITING: usize = 256;

/// A polling link that providers have handed out.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Link {
    /// Oldest first. There are several when callers share an operation, or providers reuse a URL.
    pub tickets: Vec<Ticket>,
    pub expires: Timestamp,
}

/// One caller's right to poll a link, and where the poll goes.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Ticket {
    pub caller: Uuid,
    pub namespace_key: String,
    pub location: Location,
    pub poll: Poll,
    /// The job that settles the index when the operation ends.
    pub job: Option<String>,
}

/// An operation that the gateway runs itself: a group's deletion, a move or a deployment.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct OwnOperation {
    /// Outside any subscription, the tenant.
    pub subscription: Uuid,
    /// Those who asked for it, and so may poll it without further rights.
    pub callers: Vec<Uuid>,
    pub outcome: Option<Outcome>,
    /// The keys of the records in the activity log that wait for its end.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub activities: Vec<String>,
}

/// The answer that a synchronous call would have got.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Outcome {
    pub status: u16,
    pub error: Option<serde_json::Value>,
}

impl Outcome {
    pub fn of(result: Result<StatusCode, ArmError>) -> Self {
        match result {
            Ok(status) => Self { status: status.as_u16(), error: None },
            Err(error) => Self { status: error.status.as_u16(), error: Some(error.envelope()) },
        }
    }
}

impl From<&Outcome> for Event {
    fn from(outcome: &Outcome) -> Self {
        let code = outcome.error.as_ref().and_then(|envelope| envelope["error"]["code"].as_str());
        Self {
            status_code: Some(outcome.status),
            error: code.map(str::to_owned),
            ..Self::ending(outcome.error.is_none())
        }
    }
}

impl Link {
    pub fn key(path: &ArmPath, query: Query<'_>) -> String {
        format!("link/{}", digest(&[path.key(), &query.canonical()]).simple())
    }

    /// The caller's own ticket, or else the newest.
    pub fn ticket_for(&self, caller: Uuid) -> Option<&Ticket> {
        self.tickets.iter().find(|ticket| ticket.caller == caller).or(self.tickets.last())
    }

    pub(super) fn is_live(&self) -> bool {
        Timestamp::now() < self.expires
    }
}

impl Tx<'_> {
    pub fn link(&mut self, key: &str) -> Result<Option<Link>, StoreError> {
        self.unexpired(key)
    }

    pub fn add_ticket(&mut self, key: &str, ticket: Ticket) -> Result<(), StoreError> {
        let mut link = self.link(key)?.unwrap_or_default();
        link.tickets.retain(|other| other.caller != ticket.caller);
        link.tickets.push(ticket);
        link.tickets.drain(..link.tickets.len().saturating_sub(MAX_WAITING));
        link.expires = Timestamp::now() + OPERATION_LIFETIME;
        self.changes.push(Change::Link(key.to_owned()));
        self.put_expiring(key, link.expires, &link)
    }

    pub fn own_operation(&mut self, id: Uuid) -> Result<Option<OwnOperation>, StoreError> {
        self.unexpired(&format!("operation/{id}"))
    }

    /// Starts an operation, or lets one more caller poll it.
    pub fn join_operation(&mut self, id: Uuid, subscription: Uuid, caller: Uuid) -> Result<(), StoreError> {
        let earlier = self.own_operation(id)?.map(|operation| (operation.callers, operation.activities));
        let (mut callers, activities) = earlier.unwrap_or_default();
        if !callers.contains(&caller) && callers.len() < MAX_WAITING {
            callers.push(caller);
        }
        self.put_operation(id, &OwnOperation { subscription, callers, outcome: None, activities })
    }

    /// Has the operation's end added to these records.
    pub fn await_operation(&mut self, id: Uuid, starts: Vec<String>) -> Result<(), StoreError> {
        match self.own_operation(id)? {
            Some(OwnOperation { outcome: Some(outcome), .. }) => self.add_event(&starts, &Event::from(&outcome)),
            Some(mut operation) if operation.activities.len() < MAX_WAITING => {
                operation.activities.extend(starts);
                self.put_operation(id, &operation)
            }
            _ => Ok(()),
        }
    }

    pub fn end_operation(&mut self, id: Uuid, outcome: Outcome) -> Result<(), StoreError> {
        let Some(operation) = self.own_operation(id)? else { return Ok(()) };
        self.add_event(&operation.activities, &Event::from(&outcome))?;
        self.put_operation(id, &OwnOperation { outcome: Some(outcome), activities: Vec::new(), ..operation })
    }

    fn put_operation(&mut self, id: Uuid, operation: &OwnOperation) -> Result<(), StoreError> {
        self.put_expiring(&format!("operation/{id}"), Timestamp::now() + OPERATION_LIFETIME, operation)
    }

    pub fn list_state<T: DeserializeOwned>(&mut self, id: Uuid) -> Result<Option<T>, StoreError> {
        self.unexpired(&format!("list/{id}"))
    }

    pub fn put_list_state(&mut self, id: Uuid, state: &impl Serialize, lifetime: Duration) -> Result<(), StoreError> {
        self.put_expiring(&format!("list/{id}"), Timestamp::now() + lifetime, state)
    }

    /// The unfinished deletion of an untracked resource that nothing is attached to.
    pub fn deletion<T: DeserializeOwned>(&mut self, resource_key: &str) -> Result<Option<T>, StoreError> {
        self.unexpired(&deletion_key(resource_key))
    }

    pub fn put_deletion(
        &mut self,
        resource_key: &str,
        until: Timestamp,
        doc: &impl Serialize,
    ) -> Result<(), StoreError> {
        self.put_expiring(&deletion_key(resource_key), until, doc)
    }

    pub fn remove_deletion(&mut self, resource_key: &str) -> Result<(), StoreError> {
        self.execute("DELETE FROM expiring WHERE key = ?1", params![deletion_key(resource_key)])
    }

    /// Returns whether there may be more.
    pub fn remove_some_expired(&mut self) -> Result<bool, StoreError> {
        const AT_ONCE: usize = 500;
        let delete = "WITH old AS MATERIALIZED
                          (SELECT key FROM expiring WHERE expires_at <= ?1 LIMIT ?2 /*FOR UPDATE SKIP LOCKED*/)
                      DELETE FROM expiring WHERE key IN (SELECT key FROM old) RETURNING key";
        Ok(self.query(delete, params![Timestamp::now(), AT_ONCE])?.len() == AT_ONCE)
    }

    pub(super) fn unexpired<T: DeserializeOwned>(&mut self, key: &str) -> Result<Option<T>, StoreError> {
        self.doc("SELECT doc FROM expiring WHERE key = ?1 AND expires_at > ?2", params![key, Timestamp::now()])
    }

    pub(super) fn put_expiring(
        &mut self,
        key: &str,
        expires: Timestamp,
        doc: &impl Serialize,
    ) -> Result<(), StoreError> {
        self.execute(
            "INSERT INTO expiring (key, expires_at, doc) VALUES (?1, ?2, ?3)
             ON CONFLICT (key) DO UPDATE SET expires_at = ?2, doc = ?3",
            params![key, expires, to_doc(doc)?],
        )
    }
}

fn deletion_key(resource_key: &str) -> String {
    format!("deletion/{}", crate::arm::name::digest(&[resource_key]))
}
