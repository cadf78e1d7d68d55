//! The activity log. A row has one call's start or one of its later events, or both if they are close in time.

use std::time::Duration;

use http::StatusCode;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::keys::stable_hash;
use super::sql::{StoreError, Tx, params, to_doc};
use crate::arm::clock::Timestamp;
use crate::arm::name::{fold, keyword_enum};

/// No event is this much later than the time in its row's key.
pub const ROW_SPAN: Duration = Duration::from_millis(250);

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
    /// Oldest first, and never empty.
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
        [&time_key(self.time), &*activity.simple().encode_lower(id), status.format(self.status as u8)].concat()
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
    pub fn with(&self, mut event: Event) -> Self {
        let mut row = self.clone();
        // Another replica's clock may be behind.
        event.time = row.events.iter().map(|own| own.time).fold(event.time, Timestamp::max);
        if !matches!(&row.events[..], [only] if only.status == Status::Started && event.time.since(only.time) < ROW_SPAN)
        {
            row.events.clear();
        }
        row.events.push(event);
        row
    }

    fn status_hash(&self, owner: &str) -> i64 {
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
    format!("{:012x}", time.0.clamp(0, 0xffff_ffff_ffff))
}

/// Whoever reads the rows checks each, so two texts may share one.
fn hash(owner: &str, text: &str) -> i64 {
    stable_hash(&[owner, &fold(text)]) | 1
}

impl Tx<'_> {
    pub fn put_activity(&mut self, row: &Activity) -> Result<(), StoreError> {
        let owner = &row.subscription.unwrap_or(row.tenant).to_string();
        self.execute(
            "INSERT INTO activity VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9)
             ON CONFLICT (key) DO UPDATE SET by_status = ?8, doc = ?9",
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
            ],
        )
    }

    /// For a start that is stored.
    pub fn put_next_event(&mut self, start: &Activity, event: Event) -> Result<(), StoreError> {
        let row = start.with(event);
        match &row.events[..] {
            // The commonest ending changes no index.
            [_, Event { status: Status::Succeeded, .. }] => {
                self.execute("UPDATE activity SET doc = ?2 WHERE key = ?1", params![row.key(), to_doc(&row)?])
            }
            _ => self.put_activity(&row),
        }
    }

    /// For the calls whose starts have these keys.
    pub fn add_event(&mut self, starts: &[String], event: &Event) -> Result<(), StoreError> {
        for key in starts {
            if let Some(start) =
                self.doc::<Activity>("SELECT doc FROM activity WHERE key = ?1", params![key.as_str()])?
            {
                self.put_next_event(&start, event.clone())?;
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
                "SELECT key, doc FROM activity WHERE {column} = ?1 AND {column} <> 0 AND key >= ?2 AND key < ?3
                 ORDER BY key DESC LIMIT ?4"
            );
            rows.extend(self.query(&select, params![hash(&owner.to_string(), text), from, before, limit])?);
            rows.sort_by(|one, other| other.0.first().cmp(&one.0.first()));
            rows.dedup_by(|one, other| one.0.first() == other.0.first());
            rows.truncate(limit);
        }
        rows.iter().map(|row| row.doc(1)).collect()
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
