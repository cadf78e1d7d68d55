//! The interface that a database fills. Every query is written once, in SQL that all of them accept.

use std::borrow::Cow;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;
use uuid::Uuid;

use super::change::Change;
use super::reach::{LockId, Locks};
use crate::arm::clock::Timestamp;
use crate::arm::tags::Tags;
use crate::arm::{ArmError, Code, Location};

/// One connection. Parameters are written `?1`, `?2` and so on. A clause that locks rows is written as a comment, which
/// PostgreSQL uncomments within a write.
pub trait Sql: Send {
    /// Runs statements that change the schema.
    fn define(&mut self, script: &str) -> Result<(), StoreError>;

    /// Does what only this kind of database needs at a step of the schema.
    fn define_own(&mut self, _step: usize) -> Result<(), StoreError> {
        Ok(())
    }

    fn has_table(&mut self, name: &str) -> Result<bool, StoreError>;

    fn query(&mut self, sql: &str, params: &[Value<'_>]) -> Result<Vec<Row>, StoreError>;

    /// Within a transaction, its error may be reported by a later call.
    fn execute(&mut self, sql: &str, params: &[Value<'_>]) -> Result<(), StoreError> {
        self.query(sql, params).map(drop)
    }

    /// Starts a transaction that only reads, and sees one moment.
    fn begin_snapshot(&mut self) -> Result<(), StoreError>;

    /// Starts a transaction that holds these locks, and returns the rows of each read.
    fn begin_write(&mut self, locks: &Locks, wait: Wait, reads: &[&Statement]) -> Result<Vec<Vec<Row>>, StoreError>;

    /// Makes the transaction durable, and tells other replicas what it has changed.
    fn commit(&mut self, changes: &[Change]) -> Result<(), StoreError>;

    fn rollback(&mut self);

    /// What other processes have changed since the last call, for a database that has no feed.
    fn foreign_changes(&mut self) -> Result<Vec<Change>, StoreError> {
        Ok(Vec::new())
    }
}

/// For a lock that another process holds.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Wait {
    /// Then the error names the lock.
    Briefly,
    UntilTimeout,
}

#[derive(Clone, Debug, thiserror::Error)]
#[error("{cause}")]
pub struct StoreError {
    cause: String,
    pub(super) refused_lock: Option<LockId>,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Value<'a> {
    Null,
    Int(i64),
    Text(Cow<'a, str>),
}

#[derive(Debug)]
pub struct Row(pub Vec<Value<'static>>);

/// Documents by their text.
pub type Parsed<T> = quick_cache::sync::Cache<String, Arc<T>>;

/// Access to the tables. In a write it is a transaction, which notes what caches must forget.
pub struct Tx<'a> {
    sql: &'a mut dyn Sql,
    pub(super) changes: Vec<Change>,
    /// Changes wait here until the work reads again or ends. Most work reads first and writes last,
    /// and so can be undone without a savepoint, which would copy every page that it touches.
    postponed: Vec<Statement>,
    last: Vec<Statement>,
    /// Reads with their rows, which are true until this work changes anything.
    pub(super) read_ahead: Vec<(Statement, Vec<Row>)>,
    /// The resource that was last read or written, so that writing it need not read it again.
    pub(super) last_resource: Option<(String, Option<Findable>)>,
    has_savepoint: bool,
    /// Set once the database has failed, after which the transaction cannot be trusted.
    failure: Option<StoreError>,
}

/// What a group or a listed resource can be found by, beside its id.
#[derive(Clone, PartialEq)]
pub(super) struct Findable {
    pub location: Location,
    pub tags: Tags,
}

#[derive(Clone)]
pub struct Statement {
    pub sql: Cow<'static, str>,
    pub params: Vec<Value<'static>>,
}

/// What is left to do when a transaction's work is over.
#[derive(Default)]
pub(super) struct Remainder {
    pub changes: Vec<Change>,
    pub last: Vec<Statement>,
}

/// The bounds of the keys strictly beneath a scope.
pub(super) struct Beneath {
    pub after: String,
    pub before: String,
}

macro_rules! params {
    ($($value:expr),* $(,)?) => { &[$($crate::store::sql::Value::from($value)),*] };
}
pub(super) use params;

impl<'a> Tx<'a> {
    pub(super) fn new(sql: &'a mut dyn Sql) -> Self {
        let (changes, postponed, last, read_ahead) = Default::default();
        Self { sql, changes, postponed, last, read_ahead, last_resource: None, has_savepoint: false, failure: None }
    }

    pub(super) fn query(&mut self, sql: &str, params: &[Value<'_>]) -> Result<Vec<Row>, StoreError> {
        let is_this = |(read, _): &(Statement, _)| read.sql == sql && read.params == params;
        if let Some(place) =
            self.read_ahead.iter().position(is_this).filter(|_| self.postponed.is_empty() && !self.has_savepoint)
        {
            return Ok(self.read_ahead.swap_remove(place).1);
        }
        let mut query = || {
            if !self.has_savepoint && (!self.postponed.is_empty() || !sql.starts_with("SELECT")) {
                self.sql.execute("SAVEPOINT task", &[])?;
                self.has_savepoint = true;
            }
            self.catch_up()?;
            self.sql.query(sql, params)
        };
        query().inspect_err(|error| self.failure = Some(error.clone()))
    }

    pub(super) fn execute(
        &mut self,
        sql: impl Into<Cow<'static, str>>,
        params: &[Value<'_>],
    ) -> Result<(), StoreError> {
        self.postponed.push(Statement::new(sql, params));
        Ok(())
    }

    /// For a row that unrelated writes share, whose key is the first parameter. It is changed just before the commit.
    pub(super) fn execute_last(&mut self, sql: &'static str, params: &[Value<'_>]) {
        self.last.push(Statement::new(sql, params));
    }

    /// Only for a read, which has none open.
    pub(super) fn outside_transaction(&mut self, sql: &str) -> Result<(), StoreError> {
        self.sql.execute(sql, &[])
    }

    /// Keeps or undoes what was done. An error spoils the whole transaction.
    pub(super) fn finish(mut self, keep: bool) -> Result<Remainder, StoreError> {
        self.failure.take().map_or(Ok(()), Err)?;
        match (keep, self.has_savepoint) {
            (true, _) => self.catch_up()?,
            (false, true) => self.sql.execute("ROLLBACK TO task", &[])?,
            (false, false) => {}
        }
        if self.has_savepoint {
            self.sql.execute("RELEASE task", &[])?;
        }
        Ok(if keep { Remainder { changes: self.changes, last: self.last } } else { Remainder::default() })
    }

    fn catch_up(&mut self) -> Result<(), StoreError> {
        self.postponed.drain(..).try_for_each(|Statement { sql, params }| self.sql.execute(&sql, &params))
    }

    pub(super) fn exists(&mut self, sql: &str, params: &[Value<'_>]) -> Result<bool, StoreError> {
        Ok(!self.query(sql, params)?.is_empty())
    }

    pub(super) fn remove_beneath(&mut self, tables: &[&str], scope: &str) -> Result<(), StoreError> {
        let Beneath { after, before } = Beneath::scope(scope);
        tables.iter().try_for_each(|table| {
            self.execute(
                format!("DELETE FROM {table} WHERE key > ?1 AND key < ?2"),
                params![after.as_str(), before.as_str()],
            )
        })
    }

    /// The result of a `SELECT COUNT(*)`.
    pub(super) fn count(&mut self, sql: &str, params: &[Value<'_>]) -> Result<usize, StoreError> {
        Ok(self.query(sql, params)?.first().map_or(Ok(0), |row| row.int(0))?.try_into().unwrap_or(0))
    }

    /// The documents in the first column.
    pub(super) fn docs<T: DeserializeOwned>(&mut self, sql: &str, params: &[Value<'_>]) -> Result<Vec<T>, StoreError> {
        self.query(sql, params)?.iter().map(|row| row.doc(0)).collect()
    }

    /// The rows that have any of these values in a column. `select` ends in `IN`.
    pub(super) fn rows_with_any(&mut self, select: &str, values: &[String]) -> Result<Vec<Row>, StoreError> {
        const VALUES_PER_QUERY: usize = 100;
        let slots: Vec<_> = (1..=VALUES_PER_QUERY).map(|slot| format!("?{slot}")).collect();
        let (select, mut rows) = (format!("{select} ({})", slots.join(", ")), Vec::new());
        for chunk in values.chunks(VALUES_PER_QUERY) {
            // A short chunk repeats its values, so that one prepared statement serves all.
            let params: Vec<_> = chunk.iter().cycle().take(VALUES_PER_QUERY).map(|own| own.as_str().into()).collect();
            rows.extend(self.query(&select, &params)?);
        }
        Ok(rows)
    }

    pub(super) fn doc<T: DeserializeOwned>(
        &mut self,
        sql: &str,
        params: &[Value<'_>],
    ) -> Result<Option<T>, StoreError> {
        Ok(self.docs(sql, params)?.pop())
    }
}

impl Statement {
    pub fn new(sql: impl Into<Cow<'static, str>>, params: &[Value<'_>]) -> Self {
        Self { sql: sql.into(), params: params.iter().map(Value::to_static).collect() }
    }
}

impl Remainder {
    /// Shared rows are changed in one order everywhere, so that no two writers can wait for each other.
    pub fn complete(&mut self, sql: &mut dyn Sql) -> Result<(), StoreError> {
        self.last.sort_by(|one, other| one.params.first().cmp(&other.params.first()));
        self.last.drain(..).try_for_each(|statement| sql.execute(&statement.sql, &statement.params))
    }

    pub fn append(&mut self, mut more: Self) {
        self.changes.append(&mut more.changes);
        self.last.append(&mut more.last);
    }
}

impl Value<'_> {
    pub fn to_static(&self) -> Value<'static> {
        match self {
            Self::Null => Value::Null,
            Self::Int(number) => Value::Int(*number),
            Self::Text(text) => str::to_owned(text).into(),
        }
    }
}

impl Row {
    /// For a document that many writes read and few change. It is parsed once for as long as its text is the same.
    pub fn shared_doc<T: DeserializeOwned>(&self, column: usize, parsed: &Parsed<T>) -> Result<Arc<T>, StoreError> {
        parsed.get_or_insert_with(self.text(column)?, || self.doc(column).map(Arc::new))
    }

    pub fn int(&self, column: usize) -> Result<i64, StoreError> {
        match self.0.get(column) {
            Some(Value::Int(number)) => Ok(*number),
            _ => Err(StoreError::new(format_args!("column {column} is not an integer"))),
        }
    }

    pub fn text(&self, column: usize) -> Result<&str, StoreError> {
        match self.0.get(column) {
            Some(Value::Text(text)) => Ok(text),
            _ => Err(StoreError::new(format_args!("column {column} is not text"))),
        }
    }

    pub fn doc<T: DeserializeOwned>(&self, column: usize) -> Result<T, StoreError> {
        serde_json::from_str(self.text(column)?).map_err(StoreError::new)
    }
}

impl Beneath {
    pub fn scope(key: &str) -> Self {
        // '0' is the byte after '/'.
        Self { after: format!("{key}/"), before: format!("{key}0") }
    }

    /// Skips the keys up to and including `last`.
    pub fn resuming(mut self, last: &str) -> Self {
        if last > self.after.as_str() {
            last.clone_into(&mut self.after);
        }
        self
    }
}

pub(super) fn to_doc(value: &impl Serialize) -> Result<String, StoreError> {
    let mut doc = Vec::with_capacity(1024);
    serde_json::to_writer(&mut doc, value).map_err(StoreError::new)?;
    String::from_utf8(doc).map_err(StoreError::new)
}

impl StoreError {
    pub fn new(cause: impl fmt::Display) -> Self {
        Self { cause: cause.to_string(), refused_lock: None }
    }
}

impl From<StoreError> for ArmError {
    fn from(error: StoreError) -> Self {
        let unavailable = Code::ServiceUnavailable.because("The gateway's store is unavailable. Try again shortly.");
        unavailable.with_cause(error).retry_after(Duration::from_secs(2))
    }
}

impl From<i64> for Value<'_> {
    fn from(number: i64) -> Self {
        Self::Int(number)
    }
}

impl From<usize> for Value<'_> {
    fn from(number: usize) -> Self {
        Self::Int(number.try_into().unwrap_or(i64::MAX))
    }
}

impl From<Timestamp> for Value<'_> {
    fn from(time: Timestamp) -> Self {
        Self::Int(time.0)
    }
}

impl<'a> From<&'a str> for Value<'a> {
    fn from(text: &'a str) -> Self {
        Self::Text(text.into())
    }
}

impl From<String> for Value<'_> {
    fn from(text: String) -> Self {
        Self::Text(text.into())
    }
}

impl From<Uuid> for Value<'_> {
    fn from(id: Uuid) -> Self {
        str::to_owned(id.hyphenated().encode_lower(&mut Uuid::encode_buffer())).into()
    }
}
