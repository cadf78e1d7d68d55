//! The store that replicas share.

pub mod feed;
mod server;
mod session;

use std::sync::Arc;

use tokio::runtime::Runtime;

use super::change::Change;
use super::freshness::Freshness;
use super::sql::{Reach, Row, Sql, StoreError, Value, params};
pub use server::Server;
use session::{Command, Session, within};

/// The first keys of our advisory locks: "armg" and "arms".
const LOCK_ALL: &str = "SELECT pg_advisory_xact_lock(1634889063, 0)";
const LOCK_SHARED: &str = "SELECT pg_advisory_xact_lock_shared(1634889063, 0)";
const LOCK_SUBSCRIPTION: &str = "SELECT pg_advisory_xact_lock(1634889075, ?1::int)";

const MAX_DEFERRED: usize = 1000;

/// Connects when it is first used, and again after any error.
pub struct Postgres {
    server: Server,
    session: Option<Session>,
    /// Statements that go out with the next one whose answer is needed.
    deferred: Vec<Command>,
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
        self.deferred.push(Command::new(sql, params));
    }

    fn flush(&mut self) -> Result<Vec<Row>, StoreError> {
        let commands = std::mem::take(&mut self.deferred);
        self.with_session(async |session| session.run(&commands).await)
    }

    fn with_session<T>(&mut self, work: impl AsyncFn(&mut Session) -> Result<T, StoreError>) -> Result<T, StoreError> {
        let (earlier, server) = (self.session.take(), &self.server);
        // Otherwise everything in the queue would wait out a timeout of its own.
        self.freshness.as_ref().map_or(Ok(()), |freshness| freshness.require_contact())?;
        let attempt = async {
            if let Some(mut session) = earlier.filter(|session| server.is_current(session)) {
                match work(&mut session).await {
                    Ok(outcome) => return Ok((session, outcome)),
                    Err(error) if self.is_in_transaction => return Err(error),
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

    fn begin(&mut self, statement: &str) -> Result<(), StoreError> {
        self.query(statement, &[])?;
        self.is_in_transaction = true;
        Ok(())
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
        if step == 0 { self.define(feed::TABLE) } else { Ok(()) }
    }

    fn has_table(&mut self, name: &str) -> Result<bool, StoreError> {
        let select = "SELECT 'found' FROM pg_tables WHERE schemaname = current_schema() AND tablename = ?1";
        Ok(!self.query(select, params![name])?.is_empty())
    }

    fn query(&mut self, sql: &str, params: &[Value<'_>]) -> Result<Vec<Row>, StoreError> {
        self.defer(sql, params);
        self.flush()
    }

    fn execute(&mut self, sql: &str, params: &[Value<'_>]) -> Result<(), StoreError> {
        self.defer(sql, params);
        if self.is_in_transaction && self.deferred.len() < MAX_DEFERRED { Ok(()) } else { self.flush().map(drop) }
    }

    fn begin_snapshot(&mut self) -> Result<(), StoreError> {
        self.begin("BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY")
    }

    fn begin_write(&mut self, reaches: &[Reach]) -> Result<(), StoreError> {
        // Each statement must see all that was committed before the locks were granted.
        self.begin("BEGIN ISOLATION LEVEL READ COMMITTED")?;
        let Some(mut locks) = reaches.iter().map(|reach| reach.lane()).collect::<Option<Vec<_>>>() else {
            return self.execute(LOCK_ALL, &[]);
        };
        // In one order everywhere, so that no two writers can wait for each other.
        locks.sort_unstable();
        locks.dedup();
        self.defer(LOCK_SHARED, &[]);
        locks.into_iter().try_for_each(|lock| self.execute(LOCK_SUBSCRIPTION, params![lock]))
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

fn runtime() -> Result<Runtime, StoreError> {
    tokio::runtime::Builder::new_current_thread().enable_all().build().map_err(StoreError::new)
}
