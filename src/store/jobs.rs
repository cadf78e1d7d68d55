//! Durable work. A job is leased by pushing its due time out; its fence tells the holder of the
//! latest lease from one who was merely slow.

use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::time::Instant;

use super::change::Change;
use super::reach::Reach;
use super::sql::{Beneath, Row, StoreError, Tx, params, to_doc};
use crate::arm::clock::Timestamp;

pub const LEASE: Duration = Duration::from_secs(15);

/// Claims take no other lock, so it is the row's that keeps the answer true until the commit.
pub(super) const SELECT_LEASE: &str = "SELECT id FROM jobs WHERE id = ?1 AND fence = ?2 /*FOR UPDATE*/";

/// The state of one kind of job.
pub trait JobState: Serialize + DeserializeOwned {
    const KIND: &'static str;

    /// The key of what it is about.
    fn subject(&self) -> String;
}

#[derive(Clone, Debug)]
pub struct Lease {
    pub id: String,
    /// Covers the job's own row.
    pub reach: Reach,
    pub taken: Instant,
    pub(super) fence: i64,
}

#[derive(Debug)]
pub struct Job {
    pub lease: Lease,
    pub kind: String,
    /// Steps that have failed in a row.
    pub failures: usize,
    state: String,
}

/// The jobs of one kind.
pub struct Backlog {
    pub kind: String,
    pub open: u64,
    pub failing: u64,
}

/// A job of any kind, for someone to look at.
pub struct Overview {
    pub kind: String,
    pub subject: String,
    pub due: Timestamp,
    pub failures: i64,
    pub state: serde_json::Value,
}

impl Job {
    pub fn state<S: JobState>(&self) -> Result<S, StoreError> {
        serde_json::from_str(&self.state).map_err(StoreError::new)
    }

    fn read(row: &Row) -> Result<Self, StoreError> {
        Ok(Self {
            lease: Lease {
                id: row.text(0)?.to_owned(),
                fence: row.int(1)?,
                reach: Reach::of_key(row.text(5)?),
                taken: Instant::now(),
            },
            kind: row.text(2)?.to_owned(),
            failures: row.int(3)?.try_into().unwrap_or(0),
            state: row.text(4)?.to_owned(),
        })
    }
}

impl Tx<'_> {
    /// Adds a job that is due now. One that has this id starts afresh, and its holder loses the lease.
    pub fn start_job<S: JobState>(&mut self, id: &str, state: &S) -> Result<(), StoreError> {
        self.changes.push(Change::Jobs);
        self.insert_job(id, state, Timestamp::now())
    }

    /// Adds a job with an id of its own.
    pub fn add_job<S: JobState>(&mut self, state: &S, due: Timestamp) -> Result<(), StoreError> {
        self.changes.push(Change::Jobs);
        self.insert_job(&uuid::Uuid::new_v4().to_string(), state, due)
    }

    /// Adds a job that is already leased to the caller.
    pub fn add_leased_job<S: JobState>(&mut self, state: &S) -> Result<Lease, StoreError> {
        let id = uuid::Uuid::new_v4().to_string();
        self.insert_job(&id, state, Timestamp::now() + LEASE)?;
        Ok(Lease { id, fence: 0, reach: Reach::of_key(&state.subject()), taken: Instant::now() })
    }

    fn insert_job<S: JobState>(&mut self, id: &str, state: &S, due: Timestamp) -> Result<(), StoreError> {
        self.execute(
            "INSERT INTO jobs (id, kind, subject, due_at, fence, failed_steps, doc) VALUES (?1, ?2, ?3, ?4, 0, 0, ?5)
             ON CONFLICT (id) DO UPDATE SET due_at = ?4, fence = jobs.fence + 1, failed_steps = 0, doc = ?5",
            params![id, S::KIND, state.subject(), due, to_doc(state)?],
        )
    }

    pub fn job(&mut self, id: &str) -> Result<Option<Job>, StoreError> {
        let rows = self.query(
            "SELECT id, fence, kind, failed_steps, doc, subject FROM jobs WHERE id = ?1 /*FOR UPDATE*/",
            params![id],
        )?;
        rows.first().map(Job::read).transpose()
    }

    /// The jobs of one kind that are about exactly this subject.
    pub fn jobs_about<S: JobState>(&mut self, subject: &str) -> Result<Vec<Job>, StoreError> {
        let select = "SELECT id, fence, kind, failed_steps, doc, subject FROM jobs WHERE subject = ?1 AND kind = ?2";
        self.query(select, params![subject, S::KIND])?.iter().map(Job::read).collect()
    }

    /// Some of the jobs of this kind, beneath a scope, that have failed fewer than `failures` times in a row.
    pub fn healthy_jobs<S: JobState>(&mut self, scope: &str, failures: usize) -> Result<Vec<Job>, StoreError> {
        let keys = Beneath::scope(scope);
        let select = "SELECT id, fence, kind, failed_steps, doc, subject FROM jobs
                      WHERE subject > ?1 AND subject < ?2 AND kind = ?3 AND failed_steps < ?4 LIMIT 32";
        self.query(select, params![keys.after, keys.before, S::KIND, failures])?.iter().map(Job::read).collect()
    }

    pub fn count_jobs_beneath<S: JobState>(&mut self, scope: &str) -> Result<usize, StoreError> {
        let keys = Beneath::scope(scope);
        let select = "SELECT COUNT(*) FROM jobs WHERE subject > ?1 AND subject < ?2 AND kind = ?3";
        self.count(select, params![keys.after, keys.before, S::KIND])
    }

    pub fn backlog(&mut self) -> Result<Vec<Backlog>, StoreError> {
        let rows = self.query("SELECT kind, COUNT(*), COUNT(NULLIF(failed_steps, 0)) FROM jobs GROUP BY kind", &[])?;
        let read = |row: &Row| {
            Ok(Backlog {
                kind: row.text(0)?.to_owned(),
                open: row.int(1)?.unsigned_abs(),
                failing: row.int(2)?.unsigned_abs(),
            })
        };
        rows.iter().map(read).collect()
    }

    pub fn next_jobs(&mut self, limit: usize) -> Result<Vec<Overview>, StoreError> {
        let select = "SELECT kind, subject, due_at, failed_steps, doc FROM jobs ORDER BY due_at LIMIT ?1";
        let read = |row: &Row| {
            let (kind, subject) = (row.text(0)?.to_owned(), row.text(1)?.to_owned());
            Ok(Overview { kind, subject, due: Timestamp(row.int(2)?), failures: row.int(3)?, state: row.doc(4)? })
        };
        self.query(select, params![limit])?.iter().map(read).collect()
    }

    pub fn next_due(&mut self) -> Result<Option<Timestamp>, StoreError> {
        let rows = self.query("SELECT due_at FROM jobs ORDER BY due_at LIMIT 1", &[])?;
        rows.first().map(|row| row.int(0).map(Timestamp)).transpose()
    }

    pub fn claim_jobs(&mut self, limit: usize) -> Result<Vec<Job>, StoreError> {
        let now = Timestamp::now();
        let claim = "WITH due AS MATERIALIZED
                         (SELECT id FROM jobs WHERE due_at <= ?1 ORDER BY due_at LIMIT ?3 /*FOR UPDATE SKIP LOCKED*/)
                     UPDATE jobs SET due_at = ?2, fence = fence + 1 WHERE id IN (SELECT id FROM due)
                     RETURNING id, fence, kind, failed_steps, doc, subject";
        self.query(claim, params![now, now + LEASE, limit])?.iter().map(Job::read).collect()
    }

    /// For a gateway that knows that no other is running.
    pub fn end_all_leases(&mut self) -> Result<(), StoreError> {
        self.execute("UPDATE jobs SET due_at = ?1, fence = fence + 1", params![Timestamp::now()])
    }

    /// This and the next two return whether the lease was still held; if not, they change nothing.
    pub fn renew(&mut self, lease: &Lease) -> Result<bool, StoreError> {
        let update = "UPDATE jobs SET due_at = ?3 WHERE id = ?1 AND fence = ?2 RETURNING id";
        self.exists(update, params![lease.id.as_str(), lease.fence, Timestamp::now() + LEASE])
    }

    pub fn save_job<S: JobState>(&mut self, lease: &Lease, state: &S) -> Result<bool, StoreError> {
        let update = "UPDATE jobs SET doc = ?3 WHERE id = ?1 AND fence = ?2 RETURNING id";
        self.exists(update, params![lease.id.as_str(), lease.fence, to_doc(state)?])
    }

    /// Ends the lease, and makes the job due after `wait`.
    pub fn release(&mut self, lease: &Lease, wait: Duration, failures: usize) -> Result<bool, StoreError> {
        self.changes.push(Change::Jobs);
        self.exists(
            "UPDATE jobs SET due_at = ?3, failed_steps = ?4, fence = fence + 1 WHERE id = ?1 AND fence = ?2 RETURNING id",
            params![lease.id.as_str(), lease.fence, Timestamp::now() + wait, failures],
        )
    }

    /// Stores the state and ends the lease, if that is still held. The job is due after `wait`.
    pub fn hand_over<S: JobState>(&mut self, lease: &Lease, state: &S, wait: Duration) -> Result<(), StoreError> {
        self.changes.push(Change::Jobs);
        self.execute(
            "UPDATE jobs SET doc = ?3, due_at = ?4, failed_steps = 0, fence = fence + 1 WHERE id = ?1 AND fence = ?2",
            params![lease.id.as_str(), lease.fence, to_doc(state)?, Timestamp::now() + wait],
        )
    }

    pub fn holds(&mut self, lease: &Lease) -> Result<bool, StoreError> {
        self.exists(SELECT_LEASE, params![lease.id.as_str(), lease.fence])
    }

    pub fn remove_jobs_beneath<S: JobState>(&mut self, scope: &str) -> Result<Vec<Job>, StoreError> {
        let keys = Beneath::scope(scope);
        let delete = "DELETE FROM jobs WHERE subject > ?1 AND subject < ?2 AND kind = ?3
                      RETURNING id, fence, kind, failed_steps, doc, subject";
        self.query(delete, params![keys.after, keys.before, S::KIND])?.iter().map(Job::read).collect()
    }

    pub fn remove_job(&mut self, id: &str) -> Result<(), StoreError> {
        self.execute("DELETE FROM jobs WHERE id = ?1", params![id])
    }
}
