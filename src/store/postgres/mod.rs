//! The store that replicas share.

pub mod feed;
mod server;
mod session;

use std::sync::Arc;

use tokio::runtime::Runtime;

use super::change::Change;
use super::freshness::Freshness;
use super::reach::Locks;
use super::sql::{Row, Sql, Statement, StoreError, Value, Wait, params};
pub use server::Server;
use session::{Session, within};

const LOCK_EXCLUSIVE: &str = "SELECT pg_advisory_xact_lock(?1::int, ?2::int)";
const LOCK_SHARED: &str = "SELECT pg_advisory_xact_lock_shared(?1::int, ?2::int)";

const MAX_DEFERRED: usize = 1000;

/// Connects when it is first used, and again after any error.
pub struct Postgres {
    server: Server,
    session: Option<Session>,
    /// Statements that go out with the next one whose answer is needed.
    deferred: Vec<Statement>,
    is_in_transaction: bool,
    /// Of the caches that this connection serves, if any.
    freshness: Option<Arc<Freshness>>,
    runtime: Runtime,
}

impl Postgres {
    pub fn new(server: Server, freshness: Option<Arc<Freshness>>) -> Result<Self, StoreError> {
        Ok(Self {
            server,
            session: None,
            deferred: Vec::new(),
            is_in_transaction: false,
            freshness,
            runtime: runtime()?,
        })
    }

    fn defer(&mut self, sql: &str, params: &[Value<'_>]) {
        let statement =
            if self.is_in_transaction { with_row_locks(sql, params) } else { Statement::new(sql.to_owned(), params) };
        self.deferred.push(statement);
    }

    /// Returns the rows of each statement.
    fn flush(&mut self) -> Result<Vec<Vec<Row>>, StoreError> {
        let statements = std::mem::take(&mut self.deferred);
        self.with_session(async |session| session.run(&statements).await)
    }

    fn with_session<T>(&mut self, work: impl AsyncFn(&mut Session) -> Result<T, StoreError>) -> Result<T, StoreError> {
        let (earlier, server) = (self.session.take(), &self.server);
        // Otherwise everything in the queue would wait out a timeout of its own.
        self.freshness.as_ref().map_or(Ok(()), |freshness| freshness.require_contact())?;
        let attempt = async {
            if let Some(mut session) = earlier.filter(|session| server.is_current(session)) {
                match work(&mut session).await {
                    Ok(outcome) => return Ok((session, outcome)),
                    Err(error) if self.is_in_transaction || error.refused_lock.is_some() => return Err(error),
                    // It may have died while it was idle, and outside a transaction nothing is written.
                    Err(_) => {}
                }
            } else if self.is_in_transaction {
                return Err(StoreError::new("the transaction was lost with its connection"));
            }
            let mut session = server.connect(None).await?;
            work(&mut session).await.map(|outcome| (session, outcome))
        };
        let (session, outcome) = self.runtime.block_on(within(server.timeout, attempt))?;
        self.session = Some(session);
        Ok(outcome)
    }
}

impl Sql for Postgres {
    fn define(&mut self, script: &str) -> Result<(), StoreError> {
        self.flush()?;
        // Ranges of keys rely on the order of bytes, whatever the database's locale.
        let script = script.replace(" TEXT", " TEXT COLLATE \"C\"").replace(" WITHOUT ROWID", "");
        self.with_session(async |session| session.script(&script).await)
    }

    fn define_own(&mut self, step: usize) -> Result<(), StoreError> {
        match step {
            0 => self.define(feed::TABLE),
            4 => self.define(feed::RENAME_TABLE),
            _ => Ok(()),
        }
    }

    fn has_table(&mut self, name: &str) -> Result<bool, StoreError> {
        let select = "SELECT 'found' FROM pg_tables WHERE schemaname = current_schema() AND tablename = ?1";
        Ok(!self.query(select, params![name])?.is_empty())
    }

    fn query(&mut self, sql: &str, params: &[Value<'_>]) -> Result<Vec<Row>, StoreError> {
        self.defer(sql, params);
        Ok(self.flush()?.pop().unwrap_or_default())
    }

    fn execute(&mut self, sql: &str, params: &[Value<'_>]) -> Result<(), StoreError> {
        self.defer(sql, params);
        if self.is_in_transaction && self.deferred.len() < MAX_DEFERRED { Ok(()) } else { self.flush().map(drop) }
    }

    fn begin_snapshot(&mut self) -> Result<(), StoreError> {
        self.query("BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY", &[])?;
        self.is_in_transaction = true;
        Ok(())
    }

    fn begin_write(&mut self, locks: &Locks, wait: Wait, reads: &[&Statement]) -> Result<Vec<Vec<Row>>, StoreError> {
        // Each statement must see all that was committed before the locks were granted.
        self.defer("BEGIN ISOLATION LEVEL READ COMMITTED", &[]);
        if wait == Wait::Briefly {
            self.defer("SET LOCAL lock_timeout = '250ms'", &[]);
        }
        // In one order everywhere, so that no two writers can wait for each other.
        for (&(first, second), &is_exclusive) in locks.in_order() {
            self.defer(
                if is_exclusive { LOCK_EXCLUSIVE } else { LOCK_SHARED },
                params![i64::from(first), i64::from(second)],
            );
        }
        if wait == Wait::Briefly {
            self.defer("SET LOCAL lock_timeout TO DEFAULT", &[]);
        }
        let first_read = self.deferred.len();
        self.deferred.extend(reads.iter().map(|read| with_row_locks(&read.sql, &read.params)));
        let answers = self.flush()?.into_iter().skip(first_read).collect();
        self.is_in_transaction = true;
        Ok(answers)
    }

    fn commit(&mut self, changes: &[Change]) -> Result<(), StoreError> {
        self.deferred.extend(feed::commit_and_announce(changes)?);
        let committed = self.flush();
        self.is_in_transaction = false;
        committed.map(drop)
    }

    fn rollback(&mut self) {
        self.deferred.clear();
        if self.is_in_transaction {
            let _ = self.query("ROLLBACK", &[]);
        }
        self.is_in_transaction = false;
    }
}

fn with_row_locks(sql: &str, params: &[Value<'_>]) -> Statement {
    Statement::new(if sql.contains("/*") { sql.replace("/*", "").replace("*/", "") } else { sql.to_owned() }, params)
}

fn runtime() -> Result<Runtime, StoreError> {
    tokio::runtime::Builder::new_current_thread().enable_all().build().map_err(StoreError::new)
}
