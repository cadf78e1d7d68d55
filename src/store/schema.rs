//! The store's format version, and the steps up to it.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;

use super::reach::Reach;
use super::search;
use super::sql::{Sql, StoreError, Wait, params};

/// Step `n` takes the format from version `n` to `n + 1`. A released step never changes.
const MIGRATIONS: &[&str] = &[
    include_str!("migrations/0001_initial.sql"),
    include_str!("migrations/0002_deployments.sql"),
    include_str!("migrations/0003_search.sql"),
    include_str!("migrations/0004_governance.sql"),
    include_str!("migrations/0005_keep_out_older_replicas.sql"),
];

/// The first version that has the tables for searching.
const WITH_SEARCH: usize = 3;

pub struct Table {
    pub name: &'static str,
    /// The columns of its primary key, which are text and never empty.
    pub key: &'static [&'static str],
    pub rest: &'static [&'static str],
}

/// All that a store holds, in the current format.
pub const TABLES: &[Table] = &[
    Table { name: "settings", key: &["name"], rest: &["value"] },
    Table { name: "subscriptions", key: &["id"], rest: &["tenant_id", "doc"] },
    Table { name: "subscription_tags", key: &["id"], rest: &["tags"] },
    Table { name: "tag_names", key: &["subscription", "name"], rest: &["doc"] },
    Table { name: "resource_groups", key: &["key"], rest: &["doc"] },
    Table { name: "resources", key: &["key"], rest: &["type", "location", "doc"] },
    Table { name: "attachments", key: &["key"], rest: &["role", "principal", "doc"] },
    Table { name: "custom_roles", key: &["tenant", "id"], rest: &["doc"] },
    Table { name: "jobs", key: &["id"], rest: &["kind", "subject", "due_at", "fence", "failed_steps", "doc"] },
    Table { name: "expiring", key: &["key"], rest: &["expires_at", "doc"] },
    Table { name: "deployments", key: &["key"], rest: &["scope", "position", "doc"] },
    Table { name: "deployment_parts", key: &["key", "part"], rest: &["doc"] },
    Table { name: "search_terms", key: &["term", "key"], rest: &[] },
    Table { name: "tag_counts", key: &["key"], rest: &["total", "doc"] },
    Table { name: "hierarchy", key: &["key"], rest: &["parent", "doc"] },
    Table { name: "policy_definitions", key: &["key"], rest: &["tenant", "members", "doc"] },
    Table {
        name: "activity",
        key: &["key"],
        rest: &[
            "by_owner",
            "by_group",
            "by_resource",
            "by_provider",
            "by_caller",
            "by_correlation",
            "by_status",
            "doc",
            "events",
        ],
    },
];

/// Brings the store up to this program's format in one transaction, or leaves it untouched. Returns
/// its secret.
pub fn prepare(sql: &mut dyn Sql) -> Result<Vec<u8>, StoreError> {
    // An ordinary start holds up no other replica.
    if steps_done(sql)? == MIGRATIONS.len()
        && search::is_filled(sql)?
        && let Some(secret) = stored_secret(sql)?
    {
        return Ok(secret);
    }
    sql.begin_write(&Reach::EVERYTHING.locks(), Wait::UntilTimeout, &[])?;
    // The long part comes before the step that shuts older replicas out, so that they serve cached reads meanwhile.
    let filled = apply_steps_to(sql, WITH_SEARCH).and_then(|()| search::fill_if_missing(sql));
    let prepared = filled.and_then(|()| apply_missing_steps(sql));
    let secret = prepared.and_then(|()| secret(sql)).inspect_err(|_| sql.rollback())?;
    sql.commit(&[]).map(|()| secret)
}

pub fn apply_missing_steps(sql: &mut dyn Sql) -> Result<(), StoreError> {
    apply_steps_to(sql, MIGRATIONS.len())
}

fn apply_steps_to(sql: &mut dyn Sql, version: usize) -> Result<(), StoreError> {
    for (step, script) in MIGRATIONS.iter().enumerate().take(version).skip(steps_done(sql)?) {
        if step == 0 {
            sql.define("CREATE TABLE schema_version (version BIGINT PRIMARY KEY)")?;
        }
        sql.define(script)?;
        sql.define_own(step)?;
        sql.execute("INSERT INTO schema_version (version) VALUES (?1)", params![step + 1])?;
    }
    Ok(())
}

/// False where there is no store at all.
pub fn is_current(sql: &mut dyn Sql) -> Result<bool, StoreError> {
    match steps_done(sql)? {
        0 => Ok(false),
        done if done == MIGRATIONS.len() => Ok(true),
        _ => Err(StoreError::new("its format is older than this program's; start this armgate on it once")),
    }
}

fn steps_done(sql: &mut dyn Sql) -> Result<usize, StoreError> {
    if !sql.has_table("schema_version")? {
        return Ok(0);
    }
    let newest = sql.query("SELECT version FROM schema_version ORDER BY version DESC LIMIT 1", &[])?;
    let version = newest.first().map_or(Ok(0), |row| row.int(0))?;
    usize::try_from(version).ok().filter(|&done| done <= MIGRATIONS.len()).ok_or_else(|| {
        StoreError::new(format_args!(
            "its format version is {version}, newer than this program's {}; run a newer armgate",
            MIGRATIONS.len()
        ))
    })
}

/// A random secret that is made once and lasts as long as the store.
fn secret(sql: &mut dyn Sql) -> Result<Vec<u8>, StoreError> {
    let mut fresh = [0; 32];
    aws_lc_rs::rand::fill(&mut fresh).map_err(StoreError::new)?;
    let insert = "INSERT INTO settings (name, value) VALUES ('secret', ?1) ON CONFLICT (name) DO NOTHING";
    sql.query(insert, params![BASE64_STANDARD.encode(fresh)])?;
    stored_secret(sql)?.ok_or_else(|| StoreError::new("its secret is missing"))
}

fn stored_secret(sql: &mut dyn Sql) -> Result<Option<Vec<u8>>, StoreError> {
    let rows = sql.query("SELECT value FROM settings WHERE name = 'secret'", &[])?;
    rows.first().map(|row| BASE64_STANDARD.decode(row.text(0)?).map_err(StoreError::new)).transpose()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::sqlite::Sqlite;

    #[test]
    fn a_copy_leaves_out_no_table_and_no_column() {
        let folder = tempfile::tempdir().unwrap();
        let mut sql = Sqlite::open(&folder.path().join("armgate.db")).unwrap();
        prepare(&mut sql).unwrap();
        let select = "SELECT t.name || '.' || c.name FROM sqlite_schema t, pragma_table_info(t.name) c
                      WHERE t.type = 'table' AND t.name <> 'schema_version' ORDER BY 1";
        let rows = sql.query(select, &[]).unwrap();
        let columns =
            |table: &'static Table| table.key.iter().chain(table.rest).map(|name| [table.name, name].join("."));
        let mut listed: Vec<_> = TABLES.iter().flat_map(columns).collect();
        listed.sort();
        assert_eq!(rows.iter().map(|row| row.text(0).unwrap()).collect::<Vec<_>>(), listed);
    }
}
