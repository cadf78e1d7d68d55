//! The store's format version, and the steps up to it.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;

use super::sql::{Sql, StoreError, params};

/// Step `n` takes the format from version `n` to `n + 1`. A released step never changes.
const MIGRATIONS: &[&str] = &[include_str!("migrations/0001_initial.sql")];

/// Brings the store up to this program's format in one transaction, or leaves it untouched.
pub fn migrate(sql: &mut dyn Sql) -> Result<(), StoreError> {
    sql.begin_write()?;
    match apply_missing_steps(sql) {
        Ok(()) => sql.commit(),
        Err(error) => sql.script("ROLLBACK").and(Err(error)),
    }
}

fn apply_missing_steps(sql: &mut dyn Sql) -> Result<(), StoreError> {
    sql.script("CREATE TABLE IF NOT EXISTS schema_version (version BIGINT PRIMARY KEY)")?;
    let newest = sql.query("SELECT version FROM schema_version ORDER BY version DESC LIMIT 1", &[])?;
    let version = newest.first().map_or(Ok(0), |row| row.int(0))?;
    let done = usize::try_from(version).ok().filter(|&done| done <= MIGRATIONS.len()).ok_or_else(|| {
        StoreError::new(format_args!(
            "its format version is {version}, newer than this program's {}; run a newer armgate",
            MIGRATIONS.len()
        ))
    })?;
    for (step, script) in MIGRATIONS.iter().enumerate().skip(done) {
        sql.script(script)?;
        sql.query("INSERT INTO schema_version (version) VALUES (?1)", params![step + 1])?;
    }
    Ok(())
}

/// A random secret that is made once and lasts as long as the store.
pub fn secret(sql: &mut dyn Sql) -> Result<Vec<u8>, StoreError> {
    let mut fresh = [0; 32];
    aws_lc_rs::rand::fill(&mut fresh).map_err(StoreError::new)?;
    let insert = "INSERT INTO settings (name, value) VALUES ('secret', ?1) ON CONFLICT (name) DO NOTHING";
    sql.query(insert, params![BASE64_STANDARD.encode(fresh)])?;
    let rows = sql.query("SELECT value FROM settings WHERE name = 'secret'", &[])?;
    let stored = rows.first().ok_or_else(|| StoreError::new("its secret is missing"))?.text(0)?;
    BASE64_STANDARD.decode(stored).map_err(StoreError::new)
}
