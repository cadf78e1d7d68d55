//! How each replica learns what the others have changed.
//!
//! A transaction lists what it has made stale in a row of `cache_changes`. A replica reads the rows that its
//! previous snapshot could not see, so it misses none, in whatever order they commit. `NOTIFY` only
//! makes it look sooner.

use std::pin::pin;
use std::sync::{Arc, Weak};
use std::time::Duration;

use tokio::time::{Instant, sleep, timeout};

use super::server::Server;
use super::session::{Session, within};
use crate::store::cache::Caches;
use crate::store::change::Change;
use crate::store::freshness::{Freshness, MAX_LAG};
use crate::store::sql::{Row, Statement, StoreError, params, to_doc};
use crate::store::task::spawn;

/// Unlogged, since a replica that loses its connection starts afresh.
pub(super) const TABLE: &str = "
    CREATE UNLOGGED TABLE changes (xid xid8 NOT NULL, at timestamptz NOT NULL, doc TEXT NOT NULL);
    CREATE INDEX changes_by_xid ON changes (xid)";

/// A replica of an older format can then commit no change, and empties its caches.
pub(super) const RENAME_TABLE: &str = "ALTER TABLE changes RENAME TO cache_changes";

const PUBLISH: &str = "INSERT INTO cache_changes VALUES (pg_current_xact_id(), clock_timestamp(), ?1)";

const PRUNE: &str = "
    DELETE FROM cache_changes WHERE at < now() - interval '1 minute'
    AND xid = ANY (ARRAY (SELECT xid FROM cache_changes ORDER BY xid LIMIT 1024 FOR UPDATE SKIP LOCKED))";
const COMMITS_PER_PRUNE: u32 = 256;

/// A replica that has not looked for this many seconds may have missed rows that were pruned.
const MAX_GAP: i64 = 30;

const POSITION: &str = "SELECT pg_current_snapshot()::text, extract(epoch FROM now())::bigint";
const IS_READ_ONLY: &str = "current_setting('transaction_read_only')";
/// A replica's own rows count too: a commit that it has given up waiting for may still land.
const NEWS: &str = "
    SELECT doc FROM cache_changes WHERE xid >= pg_snapshot_xmax(?1::pg_snapshot) AND xid < pg_snapshot_xmax(pg_current_snapshot())
    UNION ALL
    SELECT doc FROM cache_changes WHERE xid = ANY (ARRAY (SELECT pg_snapshot_xip(?1::pg_snapshot)))";

const LOOK_INTERVAL: Duration = Duration::from_millis(250);

/// Bounds how often a stream of notifications makes a replica look.
const MIN_PAUSE: Duration = Duration::from_millis(5);
const RETRY_PAUSE: Duration = Duration::from_millis(250);

struct Feed {
    server: Server,
    caches: Weak<Caches>,
    freshness: Arc<Freshness>,
    notified: Arc<tokio::sync::Notify>,
}

struct Cursor {
    session: Session,
    snapshot: String,
    /// The server's clock, which runs on while a replica's machine is suspended.
    seconds: i64,
}

/// The statements that end a write.
pub(super) fn commit_and_announce(changes: &[Change]) -> Result<Vec<Statement>, StoreError> {
    // Whoever made a job due runs it. The others would only race for it.
    let mut news: Vec<_> = changes.iter().filter(|change| **change != Change::Jobs).collect();
    news.sort_unstable();
    news.dedup();
    let commit = Statement::new("COMMIT", &[]);
    if news.is_empty() {
        return Ok(vec![commit]);
    }
    // Inside the transaction, NOTIFY would hold a server-wide lock for the whole of the disk sync.
    let mut commands =
        vec![Statement::new(PUBLISH, params![to_doc(&news)?]), commit, Statement::new("NOTIFY armgate", &[])];
    commands.extend((fastrand::u32(..COMMITS_PER_PRUNE) == 0).then(|| Statement::new(PRUNE, &[])));
    Ok(commands)
}

/// Keeps the caches current for as long as they last.
pub fn start(server: Server, caches: &Arc<Caches>, freshness: Arc<Freshness>) -> Result<(), StoreError> {
    let feed = Feed { server, caches: Arc::downgrade(caches), freshness, notified: Arc::default() };
    let runtime = super::runtime()?;
    let cursor = runtime.block_on(feed.listen())?;
    spawn("store-feed", move || runtime.block_on(feed.run(cursor)))
}

impl Feed {
    async fn run(self, mut cursor: Cursor) {
        while let Err(error) = self.follow(cursor).await {
            tracing::warn!(%error, "lost the feed of changes from the store");
            cursor = self.reconnect().await;
            tracing::info!("the store is back, and the caches start afresh");
        }
    }

    async fn follow(&self, mut cursor: Cursor) -> Result<(), StoreError> {
        let select = format!("{POSITION}, (SELECT json_agg(doc::json)::text FROM ({NEWS}) AS news), {IS_READ_ONLY}");
        while self.caches.strong_count() > 0 {
            cursor.session.idle_until(self.reason_to_look()).await?;
            let asked = Instant::now();
            let look = [Statement::new(select.clone(), params![cursor.snapshot.as_str()])];
            let row = only(within(MAX_LAG, cursor.session.run(&look)).await?)?;
            if row.text(3)? != "off" || !self.server.is_current(&cursor.session) {
                self.freshness.note_demotion();
                return Err(StoreError::new("its server no longer takes the writes"));
            }
            // A newer replica may name a change that this one does not know.
            let news = row.text(2).map_or(Some(Vec::new()), |_| row.doc::<Vec<Vec<Change>>>(2).ok());
            let is_unbroken = (0..MAX_GAP).contains(&(row.int(1)? - cursor.seconds));
            self.apply(&news.filter(|_| is_unbroken).map_or(vec![Change::Everything], |news| news.concat()), asked);
            (cursor.snapshot, cursor.seconds) = (row.text(0)?.to_owned(), row.int(1)?);
        }
        Ok(())
    }

    async fn reason_to_look(&self) {
        tokio::select! {
            () = self.freshness.demanded() => {}
            () = async { sleep(MIN_PAUSE).await; self.notified.notified().await } => {}
            () = sleep(LOOK_INTERVAL) => {}
        }
    }

    async fn reconnect(&self) -> Cursor {
        loop {
            let mut attempt = pin!(self.listen());
            let outcome = match timeout(MAX_LAG, &mut attempt).await {
                Ok(outcome) => outcome,
                Err(_) => {
                    self.freshness.note_delay();
                    attempt.await
                }
            };
            match outcome {
                Ok(cursor) => return cursor,
                Err(error) => self.freshness.note_outage(error),
            }
            sleep(RETRY_PAUSE).await;
        }
    }

    /// Forgets everything: the server may be another one now, with another history.
    async fn listen(&self) -> Result<Cursor, StoreError> {
        let open = async {
            let mut session = self.server.connect(Some(Arc::clone(&self.notified))).await?;
            session.script("LISTEN armgate").await?;
            let asked = Instant::now();
            let row = only(session.run(&[Statement::new(POSITION, &[])]).await?)?;
            self.apply(&[Change::Everything], asked);
            Ok(Cursor { session, snapshot: row.text(0)?.to_owned(), seconds: row.int(1)? })
        };
        within(self.server.timeout, open).await
    }

    fn apply(&self, changes: &[Change], as_of: Instant) {
        if let Some(caches) = self.caches.upgrade() {
            caches.forget(changes);
        }
        self.freshness.note_current(as_of);
    }
}

fn only(answers: Vec<Vec<Row>>) -> Result<Row, StoreError> {
    answers.into_iter().flatten().next().ok_or_else(|| StoreError::new("the server gave no snapshot"))
}
