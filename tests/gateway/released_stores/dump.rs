//! A store as SQL text, which can be restored as if it had just been written.

use std::collections::BTreeMap;
use std::fmt;
use std::time::UNIX_EPOCH;

use aws_lc_rs::digest::{SHA256, digest};
use rusqlite::Connection;

use crate::support::*;

pub const SQLITE_FILE: &str = "armgate.db";

/// Links that were handed to callers, by name.
pub type Links = BTreeMap<String, String>;

pub struct Dump {
    pub links: Links,
    /// In milliseconds.
    written_at: u64,
    endpoint_ids: Vec<String>,
    sql: String,
}

impl Dump {
    pub fn of(setup: &Setup, postgres: Option<&Postgres>, links: Links) -> Self {
        let sql = postgres.map_or_else(|| dump_sqlite(&open_sqlite(setup)), Postgres::dump);
        Self { links, written_at: now(), endpoint_ids: endpoint_ids(setup), sql }
    }

    pub fn parse(text: &str) -> Self {
        let (comment, sql) = text.split_once('\n').unwrap();
        let (written_at, endpoint_ids, links) = serde_json::from_str(comment.trim_start_matches("-- ")).unwrap();
        Self { links, written_at, endpoint_ids, sql: sql.to_owned() }
    }

    /// Only two things change: times move up to now, so that nothing has expired, and endpoints become the mocks.
    pub fn restore(&self, setup: &Setup, postgres: Option<&Postgres>) {
        let age = now() - self.written_at;
        let runs = self.sql.as_bytes().chunk_by(|a, b| a.is_ascii_alphanumeric() == b.is_ascii_alphanumeric());
        let shift = |run: &str| match run.parse::<u64>() {
            Ok(time) if run.len() == 13 => (time + age).to_string(),
            _ => run.to_owned(),
        };
        let sql: String = runs.map(|run| shift(str::from_utf8(run).unwrap())).collect();
        let sql = self.endpoint_ids.iter().zip(endpoint_ids(setup)).fold(sql, |sql, (old, new)| sql.replace(old, &new));
        match postgres {
            Some(postgres) => {
                // It is too long for an argument.
                let file = setup.folder().join("dump.sql");
                std::fs::write(&file, sql).unwrap();
                let mut restore = std::process::Command::new(program("psql"));
                succeed(restore.args([&postgres.url(), "-X1v", "ON_ERROR_STOP=1", "-f"]).arg(file));
            }
            None => open_sqlite(setup).execute_batch(&sql).unwrap(),
        }
    }
}

impl fmt::Display for Dump {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "-- {}\n{}", json!([self.written_at, self.endpoint_ids, self.links]), self.sql)
    }
}

fn open_sqlite(setup: &Setup) -> Connection {
    Connection::open(setup.folder().join(SQLITE_FILE)).unwrap()
}

fn dump_sqlite(store: &Connection) -> String {
    let texts = |select: &str| -> Vec<String> {
        store.prepare(select).unwrap().query_map([], |row| row.get(0)).unwrap().map(Result::unwrap).collect()
    };
    let mut statements = texts("SELECT sql FROM sqlite_schema WHERE sql IS NOT NULL");
    for table in texts("SELECT name FROM sqlite_schema WHERE type = 'table'") {
        let values = texts(&format!("SELECT 'quote(' || name || ')' FROM pragma_table_info('{table}')"));
        let values = values.join(" || ', ' || ");
        statements.extend(texts(&format!("SELECT 'INSERT INTO {table} VALUES (' || {values} || ')' FROM {table}")));
    }
    statements.join(";\n") + ";\n"
}

/// The store names an endpoint by this digest of its URL, so the digest is part of the format.
fn endpoint_ids(setup: &Setup) -> Vec<String> {
    let Mocks { west, east, global, gadgets } = &setup.mocks;
    let id = |mock: &Mock| {
        let url = mock.url() + "/";
        let hash = digest(&SHA256, &[&(url.len() as u64).to_be_bytes(), url.as_bytes()].concat());
        uuid::Builder::from_custom_bytes(*hash.as_ref().first_chunk().unwrap()).into_uuid().to_string()
    };
    [west, east, global, gadgets].map(id).into()
}

fn now() -> u64 {
    UNIX_EPOCH.elapsed().unwrap().as_millis().try_into().unwrap()
}
