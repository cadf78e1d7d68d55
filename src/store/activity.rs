//! The activity log. A row has one call's start or one of its later events, or both if they are close in time.

use std::time::Duration;

use http::StatusCode;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::keys::stable_hash;
use super::sql::{Row, StoreError, Tx, params, to_doc};
use crate::arm::clock::Timestamp;
use crate::arm::name::{fold, keyword_enum};

/// No event is this much later than the time in its row's key.
pub const ROW_SPAN: Duration = Duration::from_secs(1);

/// A start's events are padded to this, so that adding the usual ending does not move the row to another page.
const EVENTS_WIDTH: usize = 160;

/// One write, delete or action, or what a policy has said of one.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Activity {
    pub id: Uuid,
    pub tenant: Uuid,
    pub subscription: Option<Uuid>,
    /// An id.
    pub scope: String,
    pub action: String,
    pub method: String,
    pub object_id: String,
    /// Empty for an application.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub user_name: String,
    pub client_ip: String,
    pub correlation_id: String,
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub client_request_id: String,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_by_gateway: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub subject: Option<Subject>,
    /// Oldest first, and never empty. They have a column of their own.
    #[serde(skip)]
    pub events: Vec<Event>,
}

/// What the scope does not tell, as JSON.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Subject {
    RoleAssignment(String),
    Policies(String),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Event {
    pub time: Timestamp,
    pub status: Status,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub status_code: Option<u16>,
    /// The gateway's own code. Neither its message nor a provider's is kept, since they may quote a body.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
    /// The provider's id for the request.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub request_id: Option<String>,
}

keyword_enum! {
    pub enum Status {
        Started = "Started",
        Accepted = "Accepted",
        Succeeded = "Succeeded",
        Failed = "Failed",
    }
}

/// What rows can be found by, within a subscription or a tenant. Each is folded. The most telling comes first.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Index {
    Correlation(String),
    Resource(String),
    Group(String),
    /// Only the rare ones: `accepted` and `failed`.
    Status(String),
    Caller(String),
    Provider(String),
    Owner,
}

impl Event {
    pub fn now(status: Status) -> Self {
        Self { time: Timestamp::now(), status, status_code: None, error: None, request_id: None }
    }

    pub fn ending(has_succeeded: bool) -> Self {
        Self::now(if has_succeeded { Status::Succeeded } else { Status::Failed })
    }

    pub fn answer(status: StatusCode, is_unfinished: bool) -> Self {
        let event = match status.as_u16() {
            202 => Self::now(Status::Accepted),
            200..300 if is_unfinished => Self::now(Status::Accepted),
            _ => Self::ending(status.is_success()),
        };
        Self { status_code: Some(status.as_u16()), ..event }
    }

    /// The gateway has given up finding out.
    pub fn unknown() -> Self {
        Self { error: Some("OutcomeUnknown".to_owned()), ..Self::now(Status::Failed) }
    }

    /// Sorts by time, and a call's events in their order.
    pub fn position(&self, activity: Uuid) -> String {
        let (id, status) = (&mut Uuid::encode_buffer(), &mut itoa::Buffer::new());
        // Half of the id tells apart the calls of one millisecond, and every index repeats the key.
        [&time_key(self.time), &activity.simple().encode_lower(id)[16..], status.format(self.status as u8)].concat()
    }
}

impl Activity {
    pub fn key(&self) -> String {
        self.events.first().map(|first| first.position(self.id)).unwrap_or_default()
    }

    pub fn caller(&self) -> &str {
        if self.user_name.is_empty() { &self.object_id } else { &self.user_name }
    }

    pub fn provider(&self) -> &str {
        self.action.split('/').next().unwrap_or_default()
    }

    pub fn group(&self) -> Option<&str> {
        let mut segments = self.subscription.and(Some(self.scope.split('/').skip(3)))?;
        segments.next().filter(|kind| kind.eq_ignore_ascii_case("resourceGroups")).and(segments.next())
    }

    /// The row that holds a later event: this one with it added, or a new one.
    pub fn with(&self, event: Event) -> Self {
        Self { events: self.events_with(event), ..self.clone() }
    }

    fn events_with(&self, mut event: Event) -> Vec<Event> {
        // Another replica's clock may be behind.
        event.time = self.events.iter().map(|own| own.time).fold(event.time, Timestamp::max);
        match &self.events[..] {
            [only] if only.status == Status::Started && event.time.since(only.time) < ROW_SPAN => {
                vec![only.clone(), event]
            }
            _ => vec![event],
        }
    }

    fn read(row: &Row) -> Result<Self, StoreError> {
        Ok(Self { events: row.doc(2)?, ..row.doc(1)? })
    }

    fn status_hash(&self, owner: Uuid) -> i64 {
        let rare = self.events.iter().find(|event| matches!(event.status, Status::Accepted | Status::Failed));
        rare.map_or(0, |event| hash(owner, event.status.as_str()))
    }
}

impl Index {
    fn column_and_text(&self) -> (&'static str, &str) {
        match self {
            Self::Correlation(text) => ("by_correlation", text),
            Self::Resource(text) => ("by_resource", text),
            Self::Group(text) => ("by_group", text),
            Self::Status(text) => ("by_status", text),
            Self::Caller(text) => ("by_caller", text),
            Self::Provider(text) => ("by_provider", text),
            Self::Owner => ("by_owner", ""),
        }
    }
}

/// Sorts before all keys and positions of that time.
pub fn time_key(time: Timestamp) -> String {
    let time = time.0.clamp(0, 0xffff_ffff_ffff);
    (0..12).rev().filter_map(|digit| char::from_digit((time >> (4 * digit)) as u32 & 0xf, 16)).collect()
}

/// Whoever reads the rows checks each, so two texts may share one.
fn hash(owner: Uuid, text: &str) -> i64 {
    let (high, low) = owner.as_u64_pair();
    let owner = high.wrapping_mul(31).wrapping_add(low).cast_signed();
    (stable_hash(&[&fold(text)]).wrapping_add(owner) << 1) | 1
}

fn padded(events: &[Event]) -> Result<String, StoreError> {
    let doc = to_doc(&events)?;
    let is_started = events.first().is_some_and(|first| first.status == Status::Started);
    let padding = " ".repeat(if is_started { EVENTS_WIDTH.saturating_sub(doc.len()) } else { 0 });
    Ok(doc + &padding)
}

impl Tx<'_> {
    pub fn put_activity(&mut self, row: &Activity) -> Result<(), StoreError> {
        let owner = row.subscription.unwrap_or(row.tenant);
        self.execute(
            "INSERT INTO activity VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9, ?10)
             ON CONFLICT (key) DO UPDATE SET by_status = ?8, doc = ?9, events = ?10",
            params![
                row.key(),
                hash(owner, ""),
                row.group().map_or(0, |group| hash(owner, group)),
                hash(owner, &row.scope),
                hash(owner, row.provider()),
                hash(owner, row.caller()),
                hash(owner, &row.correlation_id),
                row.status_hash(owner),
                to_doc(row)?,
                padded(&row.events)?,
            ],
        )
    }

    /// For a start that is stored.
    pub fn put_next_event(&mut self, start: &Activity, event: Event) -> Result<(), StoreError> {
        let events = start.events_with(event);
        match &events[..] {
            // The commonest ending changes no index.
            [_, Event { status: Status::Succeeded, .. }] => {
                self.execute("UPDATE activity SET events = ?2 WHERE key = ?1", params![start.key(), padded(&events)?])
            }
            _ => self.put_activity(&Activity { events, ..start.clone() }),
        }
    }

    /// For the calls whose starts have these keys.
    pub fn add_event(&mut self, starts: &[String], event: &Event) -> Result<(), StoreError> {
        for key in starts {
            for row in self.query("SELECT key, doc, events FROM activity WHERE key = ?1", params![key.as_str()])? {
                self.put_next_event(&Activity::read(&row)?, event.clone())?;
            }
        }
        Ok(())
    }

    /// The newest rows that any of the indexes finds, with keys from `from` up to but not including `before`.
    pub fn activities(
        &mut self,
        owner: Uuid,
        indexes: &[Index],
        [from, before]: [&str; 2],
        limit: usize,
    ) -> Result<Vec<Activity>, StoreError> {
        let mut rows = Vec::new();
        for (column, text) in indexes.iter().map(Index::column_and_text) {
            let select = format!(
                "SELECT key, doc, events FROM activity
                 WHERE {column} = ?1 AND {column} <> 0 AND key >= ?2 AND key < ?3 ORDER BY key DESC LIMIT ?4"
            );
            rows.extend(self.query(&select, params![hash(owner, text), from, before, limit])?);
            rows.sort_by(|one, other| other.0.first().cmp(&one.0.first()));
            rows.dedup_by(|one, other| one.0.first() == other.0.first());
            rows.truncate(limit);
        }
        rows.iter().map(Activity::read).collect()
    }

    /// Returns whether there may be more.
    pub fn remove_some_activities(&mut self, before: Timestamp) -> Result<bool, StoreError> {
        const AT_ONCE: usize = 200;
        let delete = "WITH old AS MATERIALIZED
                          (SELECT key FROM activity WHERE key < ?1 ORDER BY key LIMIT ?2 /*FOR UPDATE SKIP LOCKED*/)
                      DELETE FROM activity WHERE key IN (SELECT key FROM old) RETURNING key";
        Ok(self.query(delete, params![time_key(before.earlier_by(ROW_SPAN)), AT_ONCE])?.len() == AT_ONCE)
    }
}
