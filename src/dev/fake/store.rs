//! One fake's data, in a SQLite file of its own.

use std::path::Path;
use std::sync::{Mutex, PoisonError};

use rusqlite::{Connection, OptionalExtension, Params, Row, params};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::reply::Fault;
use crate::arm::ArmPath;
use crate::arm::name::fold;
use crate::arm::subscription::State;

/// `key || '/'` up to `key || '0'` is all that lies beneath a key, since '0' follows '/'.
const SCHEMA: &str = "
    PRAGMA synchronous = NORMAL;
    PRAGMA journal_mode = WAL;
    BEGIN;
    CREATE TABLE IF NOT EXISTS subscriptions (key TEXT PRIMARY KEY, state TEXT NOT NULL);
    CREATE TABLE IF NOT EXISTS resources (
        key TEXT PRIMARY KEY, collection TEXT NOT NULL, type TEXT NOT NULL, name TEXT NOT NULL, document TEXT NOT NULL
    );
    CREATE INDEX IF NOT EXISTS resources_by_name ON resources (type, name);
    CREATE TABLE IF NOT EXISTS seeds (key TEXT PRIMARY KEY, seed TEXT NOT NULL);
    CREATE TABLE IF NOT EXISTS principals (key TEXT PRIMARY KEY, principal TEXT NOT NULL);
    CREATE TABLE IF NOT EXISTS operations (
        id TEXT PRIMARY KEY, key TEXT NOT NULL, running INTEGER NOT NULL, ends INTEGER NOT NULL,
        record TEXT NOT NULL, result TEXT NOT NULL
    );
    CREATE INDEX IF NOT EXISTS operations_by_end ON operations (running, ends);
    COMMIT;
";

/// The tables whose rows belong to the resource with their key.
const BESIDE_RESOURCES: [&str; 2] = ["seeds", "principals"];

pub struct Store(Mutex<Connection>);

/// The data, inside a transaction.
pub struct Data<'a>(&'a Connection);

/// Which resources a list shows. All are keys.
pub struct Selection<'a> {
    pub within: &'a str,
    pub resource_type: &'a str,
    /// Absent takes every collection.
    pub collection: Option<&'a str>,
    pub after: &'a str,
}

impl Store {
    pub fn open(path: &Path) -> rusqlite::Result<Self> {
        let connection = Connection::open(path)?;
        connection.execute_batch(SCHEMA)?;
        Ok(Self(Mutex::new(connection)))
    }

    pub fn transact<T>(&self, work: impl FnOnce(&Data<'_>) -> Result<T, Fault>) -> Result<T, Fault> {
        let mut connection = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let transaction = connection.transaction()?;
        let outcome = work(&Data(&transaction))?;
        transaction.commit()?;
        Ok(outcome)
    }
}

impl Data<'_> {
    pub fn state(&self, subscription: &str) -> Result<Option<State>, Fault> {
        self.one("SELECT state FROM subscriptions WHERE key = ?1", [subscription])
    }

    pub fn set_state(&self, subscription: &str, state: State) -> Result<(), Fault> {
        self.change("REPLACE INTO subscriptions VALUES (?1, ?2)", [subscription, &encode(&state)?])
    }

    pub fn resource(&self, key: &str) -> Result<Option<Value>, Fault> {
        self.one("SELECT document FROM resources WHERE key = ?1", [key])
    }

    /// A resource and all beneath it.
    pub fn family(&self, key: &str) -> Result<Vec<Value>, Fault> {
        let sql =
            "SELECT document FROM resources WHERE key = ?1 OR (key > ?1 || '/' AND key < ?1 || '0') ORDER BY rowid";
        self.all(sql, [key], |row| decode(row, 0))
    }

    /// In the order in which they were made, or put last.
    pub fn collection(&self, key: &str) -> Result<Vec<Value>, Fault> {
        let sql = "SELECT document FROM resources WHERE key > ?1 || '/' AND key < ?1 || '0' AND collection = ?1 ORDER BY rowid";
        self.all(sql, [key], |row| decode(row, 0))
    }

    pub fn has_name(&self, resource_type: &str, name: &str) -> Result<bool, Fault> {
        let mut statement = self.0.prepare_cached("SELECT 1 FROM resources WHERE type = ?1 AND name = ?2")?;
        Ok(statement.exists([fold(resource_type), fold(name)])?)
    }

    /// Gives `take` each key, size and document in the order of the keys, until it returns false.
    pub fn scan(
        &self,
        wanted: &Selection<'_>,
        mut take: impl FnMut(String, usize, Value) -> bool,
    ) -> Result<(), Fault> {
        let mut statement = self.0.prepare_cached(
            "SELECT key, octet_length(document), document FROM resources
             WHERE key > max(?1 || '/', ?2) AND key < ?1 || '0' AND +type = ?3 AND (?4 IS NULL OR collection = ?4)
             ORDER BY key",
        )?;
        let mut rows =
            statement.query(params![wanted.within, wanted.after, wanted.resource_type, wanted.collection])?;
        while let Some(row) = rows.next()? {
            if !take(row.get(0)?, row.get::<_, u32>(1)? as usize, decode(row, 2)?) {
                break;
            }
        }
        Ok(())
    }

    pub fn save_resource(&self, path: &ArmPath, document: &Value) -> Result<(), Fault> {
        let last = path.depth().saturating_sub(1);
        let row = [path.key(), path.key_to(last), &fold(&path.resource_type()), path.folded(last), &encode(document)?];
        self.change(
            "INSERT INTO resources VALUES (?1, ?2, ?3, ?4, ?5) ON CONFLICT (key) DO UPDATE SET document = ?5",
            row,
        )
    }

    pub fn put_last(&self, path: &ArmPath) -> Result<(), Fault> {
        self.change("UPDATE resources SET rowid = (SELECT max(rowid) + 1 FROM resources) WHERE key = ?1", [path.key()])
    }

    pub fn move_rows_beside(&self, from: &ArmPath, to: &ArmPath) -> Result<(), Fault> {
        let move_in = |table| {
            self.change(&format!("UPDATE OR REPLACE {table} SET key = ?2 WHERE key = ?1"), [from.key(), to.key()])
        };
        BESIDE_RESOURCES.into_iter().try_for_each(move_in)
    }

    pub fn remove_family(&self, key: &str) -> Result<(), Fault> {
        BESIDE_RESOURCES.into_iter().chain(["resources"]).try_for_each(|table| {
            self.change(&format!("DELETE FROM {table} WHERE key = ?1 OR (key > ?1 || '/' AND key < ?1 || '0')"), [key])
        })
    }

    pub fn change(&self, sql: &str, values: impl Params) -> Result<(), Fault> {
        self.0.prepare_cached(sql)?.execute(values)?;
        Ok(())
    }

    pub fn one<T: DeserializeOwned>(&self, sql: &str, values: impl Params) -> Result<Option<T>, Fault> {
        self.0.prepare_cached(sql)?.query_row(values, |row| Ok(decode(row, 0))).optional()?.transpose()
    }

    pub fn all<T>(
        &self,
        sql: &str,
        values: impl Params,
        read: fn(&Row<'_>) -> Result<T, Fault>,
    ) -> Result<Vec<T>, Fault> {
        self.0.prepare_cached(sql)?.query_and_then(values, read)?.collect()
    }
}

pub fn encode(value: &impl Serialize) -> Result<String, Fault> {
    serde_json::to_string(value).map_err(Fault::internal)
}

pub fn decode<T: DeserializeOwned>(row: &Row<'_>, column: usize) -> Result<T, Fault> {
    serde_json::from_str(&row.get::<_, String>(column)?).map_err(Fault::internal)
}
