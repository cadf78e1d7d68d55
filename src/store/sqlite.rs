//! The embedded store.

use std::fs::{File, TryLockError};
use std::path::Path;
use std::time::Duration;

use rusqlite::config::DbConfig;
use rusqlite::types::{Assign, Null, ValueRef};
use rusqlite::{Connection, OpenFlags, ToSql, params_from_iter};

use super::change::Change;
use super::reach::Locks;
use super::sql::{Row, Sql, Statement, StoreError, Value, Wait, params};

pub struct Sqlite {
    connection: Connection,
    data_version: i64,
}

impl Sqlite {
    pub fn open(path: &Path) -> Result<Self, StoreError> {
        create_folder(path)?;
        Self::configure(Connection::open(path)?)
    }

    pub fn open_read_only(path: &Path) -> Result<Self, StoreError> {
        Self::configure(Connection::open_with_flags(path, OpenFlags::SQLITE_OPEN_READ_ONLY)?)
    }

    fn configure(connection: Connection) -> Result<Self, StoreError> {
        connection.busy_timeout(Duration::from_secs(10))?;
        connection.set_prepared_statement_cache_capacity(128);
        // Or a statement with a LIMIT is compiled again each time that it runs.
        connection.set_db_config(DbConfig::SQLITE_DBCONFIG_ENABLE_QPSG, true)?;
        // FULL syncs the log at every commit, which is what survives a power cut.
        connection.execute_batch("PRAGMA synchronous = FULL; PRAGMA fullfsync = ON; PRAGMA temp_store = MEMORY")?;
        // Or a deployment's sealed parameters would stay in free pages, beside the key that opens them.
        connection.execute_batch("PRAGMA secure_delete = ON")?;
        let mut sqlite = Self { connection, data_version: 0 };
        sqlite.foreign_changes()?;
        Ok(sqlite)
    }

    /// Lets readers run beside the writer. The setting is kept in the file.
    pub fn use_write_ahead_log(&mut self) -> Result<(), StoreError> {
        self.query("PRAGMA journal_mode = WAL", &[])?;
        // A page that changes often is then copied from the log less often. The log grows to about 32 MB.
        self.query("PRAGMA wal_autocheckpoint = 8000", &[])?;
        // The switch itself looks like another process's change.
        self.foreign_changes().map(drop)
    }
}

/// Claims the file for one gateway, for as long as the result lives.
pub fn claim(path: &Path) -> Result<File, StoreError> {
    create_folder(path)?;
    let real_path = path.canonicalize().unwrap_or_else(|_| path.to_owned());
    let lock = File::create(real_path.with_added_extension("lock")).map_err(StoreError::new)?;
    match lock.try_lock() {
        Ok(()) => Ok(lock),
        Err(TryLockError::WouldBlock) => Err(StoreError::new(
            "it is already in use by another gateway; stop that one, or use PostgreSQL for replicas",
        )),
        Err(TryLockError::Error(error)) => Err(StoreError::new(error)),
    }
}

fn create_folder(path: &Path) -> Result<(), StoreError> {
    path.parent().map_or(Ok(()), std::fs::create_dir_all).map_err(StoreError::new)
}

impl Sql for Sqlite {
    fn define(&mut self, script: &str) -> Result<(), StoreError> {
        Ok(self.connection.execute_batch(script)?)
    }

    fn has_table(&mut self, name: &str) -> Result<bool, StoreError> {
        Ok(!self.query("SELECT name FROM sqlite_schema WHERE name = ?1", params![name])?.is_empty())
    }

    fn query(&mut self, sql: &str, params: &[Value<'_>]) -> Result<Vec<Row>, StoreError> {
        let mut statement = self.connection.prepare_cached(sql)?;
        let columns = statement.column_count();
        let rows = statement.query_map(params_from_iter(params), |row| {
            let read = |column| match row.get_ref(column)? {
                ValueRef::Null => Ok(Value::Null),
                ValueRef::Integer(number) => Ok(Value::Int(number)),
                _ => row.get::<_, String>(column).map(Value::from),
            };
            (0..columns).map(read).collect::<Result<_, _>>().map(Row)
        })?;
        Ok(rows.collect::<Result<_, _>>()?)
    }

    fn execute(&mut self, sql: &str, params: &[Value<'_>]) -> Result<(), StoreError> {
        self.connection.prepare_cached(sql)?.query(params_from_iter(params))?.next()?;
        Ok(())
    }

    fn begin_snapshot(&mut self) -> Result<(), StoreError> {
        self.execute("BEGIN", &[])
    }

    fn begin_write(&mut self, _: &Locks, _: Wait, reads: &[&Statement]) -> Result<Vec<Vec<Row>>, StoreError> {
        self.execute("BEGIN IMMEDIATE", &[])?;
        reads.iter().map(|read| self.query(&read.sql, &read.params)).collect()
    }

    fn commit(&mut self, _: &[Change]) -> Result<(), StoreError> {
        self.execute("COMMIT", &[])
    }

    fn rollback(&mut self) {
        let _ = self.execute("ROLLBACK", &[]);
    }

    fn foreign_changes(&mut self) -> Result<Vec<Change>, StoreError> {
        let version = self.connection.query_row("PRAGMA data_version", [], |row| row.get(0))?;
        let changed = std::mem::replace(&mut self.data_version, version) != version;
        Ok(Vec::from_iter(changed.then_some(Change::Everything)))
    }
}

impl ToSql for Value<'_> {
    fn to_sql(&self, slot: Assign) -> rusqlite::Result<()> {
        match self {
            Self::Null => Null.to_sql(slot),
            Self::Int(number) => number.to_sql(slot),
            Self::Text(text) => text.as_ref().to_sql(slot),
        }
    }
}

impl From<rusqlite::Error> for StoreError {
    fn from(error: rusqlite::Error) -> Self {
        Self::new(error)
    }
}
