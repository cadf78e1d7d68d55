//! Asynchronous operations. None has a timer: each call first finishes those that are due.

use std::time::Duration;

use http::header::{LOCATION, RETRY_AFTER};
use http::{HeaderValue, StatusCode};
use rusqlite::{Row, params};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use uuid::Uuid;

use super::Fake;
use super::call::Call;
use super::functions::Context;
use super::reply::{self, Answer, Fault, Reply};
use super::store::{Data, decode, encode};
use crate::arm::ArmPath;
use crate::arm::clock::Timestamp;
use crate::arm::header::{ASYNC_OPERATION, text_value};
use crate::config::fake::{AsyncPattern, FakeType};

const DEFAULT_DURATION: Duration = Duration::from_secs(3);
/// The least that the contract allows.
const DEFAULT_RETRY_AFTER: Duration = Duration::from_secs(10);
const READABLE_FOR_MILLIS: i64 = 7 * 24 * 3600 * 1000;

#[derive(Serialize, Deserialize)]
pub struct Operation {
    pub id: String,
    pub target: ArmPath,
    pub work: Work,
    pub ends: Timestamp,
    /// The body of the final reply. Stored apart, since nesting it could pass the parser's depth limit.
    #[serde(skip)]
    pub result: Value,
    started: Timestamp,
    status: Status,
    pattern: Option<AsyncPattern>,
    retry_after_seconds: u64,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Work {
    Write,
    Delete,
    Act,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
enum Status {
    InProgress,
    Succeeded,
    Canceled,
}

pub fn finish_due(data: &Data<'_>) -> Result<(), Fault> {
    let now = Timestamp::now();
    while let Some(mut operation) = data.next_due(now)? {
        operation.status = Status::Succeeded;
        data.save_operation(&operation)?;
        match operation.work {
            Work::Write => data.save_resource(&operation.target, &operation.result)?,
            Work::Delete => remove_family(data, operation.target.key())?,
            Work::Act => {}
        }
    }
    Ok(())
}

/// Removes all at and beneath a key, and cancels the writes that would bring any of it back.
pub fn remove_family(data: &Data<'_>, key: &str) -> Result<(), Fault> {
    for operation in data.running_within(key)? {
        let status = if operation.work == Work::Delete { Status::Succeeded } else { Status::Canceled };
        operation.end_early(data, status)?;
    }
    data.remove_family(key)
}

/// Answers the `Azure-AsyncOperation` link.
pub fn status(data: &Data<'_>, call: &Call, id: &str) -> Answer {
    let operation = find(data, call, id)?;
    let mut body = json!({
        "id": call.path.id(),
        "name": operation.id,
        "status": operation.status,
        "startTime": operation.started.rfc3339(),
    });
    if operation.is_running() {
        let mut reply = reply::json(StatusCode::OK, &body);
        reply.headers_mut().insert(RETRY_AFTER, operation.retry_after_seconds.into());
        return Ok(reply);
    }
    body["endTime"] = operation.ends.rfc3339().into();
    if operation.status == Status::Canceled {
        body["error"] = canceled().detail();
    }
    reply::ok(&body)
}

/// Answers the `Location` link.
pub fn result(fake: &Fake, data: &Data<'_>, call: &Call, id: &str) -> Answer {
    let operation = find(data, call, id)?;
    match (operation.status, operation.work) {
        (Status::InProgress, _) => Ok(operation.accepted(fake, call)),
        (Status::Canceled, _) => Err(canceled()),
        (Status::Succeeded, Work::Delete) => Ok(reply::empty(StatusCode::OK)),
        // Also for a creation: 200 is the one final status that every SDK accepts.
        (Status::Succeeded, Work::Write) => reply::ok(&Context { fake, data, call }.show(operation.result)?),
        (Status::Succeeded, Work::Act) => reply::ok(&operation.result),
    }
}

impl Operation {
    pub fn start(
        data: &Data<'_>,
        target: &ArmPath,
        knobs: &FakeType,
        work: Work,
        result: Value,
    ) -> Result<Self, Fault> {
        let (started, retry_after) = (Timestamp::now(), knobs.retry_after.unwrap_or(DEFAULT_RETRY_AFTER));
        let operation = Self {
            id: Uuid::new_v4().to_string(),
            target: target.clone(),
            work,
            ends: started + knobs.duration.unwrap_or(DEFAULT_DURATION),
            result,
            started,
            status: Status::InProgress,
            pattern: knobs.asynchronous,
            // Rounded up, because a client that is told 0 waits its long default.
            retry_after_seconds: retry_after.as_secs() + u64::from(retry_after.subsec_nanos() > 0),
        };
        data.forget_operations(Timestamp(started.0 - READABLE_FOR_MILLIS))?;
        data.save_operation(&operation)?;
        Ok(operation)
    }

    pub fn is_running(&self) -> bool {
        self.status == Status::InProgress
    }

    pub fn cancel(self, data: &Data<'_>) -> Result<(), Fault> {
        self.end_early(data, Status::Canceled)
    }

    /// The 202 that says where to poll.
    pub fn accepted(&self, fake: &Fake, call: &Call) -> Reply {
        let mut reply = reply::empty(StatusCode::ACCEPTED);
        reply.headers_mut().insert(LOCATION, self.link(fake, call, "operationResults"));
        self.announce(fake, call, reply)
    }

    /// Adds when to poll, and the status link if the pattern has one.
    pub fn announce(&self, fake: &Fake, call: &Call, mut reply: Reply) -> Reply {
        reply.headers_mut().insert(RETRY_AFTER, self.retry_after_seconds.into());
        if self.pattern == Some(AsyncPattern::Status) {
            reply.headers_mut().insert(ASYNC_OPERATION, self.link(fake, call, "operationStatuses"));
        }
        reply
    }

    fn end_early(self, data: &Data<'_>, status: Status) -> Result<(), Fault> {
        data.save_operation(&Self { status, ends: Timestamp::now(), ..self })
    }

    fn link(&self, fake: &Fake, call: &Call, collection: &str) -> HeaderValue {
        let (origin, scope) = (call.public_origin(), call.subscription_key());
        let (namespace, location) = (&fake.provider.namespace, &fake.location);
        let mut link = format!("{origin}{scope}/providers/{namespace}/locations/{location}/{collection}/{}", self.id);
        let requested = call.query().single("api-version").ok().flatten();
        if let Some(version) = requested.as_deref().or(fake.provider.versions.preferred()) {
            link.push_str("?api-version=");
            link.extend(form_urlencoded::byte_serialize(version.as_bytes()));
        }
        text_value(&link)
    }
}

fn find(data: &Data<'_>, call: &Call, id: &str) -> Result<Operation, Fault> {
    let operation = data.operation(id)?.filter(|found| found.target.subscription() == call.path.subscription());
    operation.ok_or_else(|| Fault::new(StatusCode::NOT_FOUND, "OperationNotFound", "There is no such operation."))
}

fn canceled() -> Fault {
    Fault::new(StatusCode::CONFLICT, "OperationCanceled", "A later change to the resource took this one's place.")
}

impl Data<'_> {
    pub fn operation(&self, id: &str) -> Result<Option<Operation>, Fault> {
        Ok(self.all("SELECT record, result FROM operations WHERE id = ?1", [id], operation)?.pop())
    }

    /// The running operation that is furthest overdue.
    pub fn next_due(&self, now: Timestamp) -> Result<Option<Operation>, Fault> {
        let sql = "SELECT record, result FROM operations WHERE running = 1 AND ends <= ?1 ORDER BY ends LIMIT 1";
        Ok(self.all(sql, [now.0], operation)?.pop())
    }

    /// The running operations on a key and on all beneath it.
    pub fn running_within(&self, key: &str) -> Result<Vec<Operation>, Fault> {
        let sql = "SELECT record, result FROM operations
                   WHERE running = 1 AND (key = ?1 OR (key > ?1 || '/' AND key < ?1 || '0'))";
        self.all(sql, [key], operation)
    }

    pub fn save_operation(&self, operation: &Operation) -> Result<(), Fault> {
        let (record, result) = (encode(operation)?, encode(&operation.result)?);
        let row =
            params![operation.id, operation.target.key(), operation.is_running(), operation.ends.0, record, result];
        self.change("REPLACE INTO operations VALUES (?1, ?2, ?3, ?4, ?5, ?6)", row)
    }

    pub fn forget_operations(&self, ended_before: Timestamp) -> Result<(), Fault> {
        self.change("DELETE FROM operations WHERE running = 0 AND ends < ?1", [ended_before.0])
    }
}

fn operation(row: &Row<'_>) -> Result<Operation, Fault> {
    let mut operation: Operation = decode(row, 0)?;
    operation.result = decode(row, 1)?;
    Ok(operation)
}
