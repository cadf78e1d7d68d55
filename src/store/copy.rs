//! Copying one store into another, of either kind.

use std::path::Path;
use std::time::Duration;

use super::postgres::{Postgres, Server};
use super::reach::Reach;
use super::schema::{self, TABLES, Table};
use super::sql::{Row, Sql, StoreError, Value, Wait};
use super::sqlite::{self, Sqlite};
use crate::config::StoreUrl;
use crate::config::postgres_url::PostgresUrl;

const ROWS_AT_ONCE: usize = 2000;
const PATIENCE: Duration = Duration::from_secs(120);

/// A store as it was at one moment. Gateways may go on using it.
pub struct Snapshot {
    sql: Box<dyn Sql>,
}

impl Snapshot {
    /// Returns nothing if there is no store there. Never changes or creates one.
    pub fn of(url: &StoreUrl) -> Result<Option<Self>, StoreError> {
        let open = || {
            if matches!(url, StoreUrl::Sqlite(path) if !path.try_exists().unwrap_or(true)) {
                return Ok(None);
            }
            let mut sql = connect(url, Sqlite::open_read_only, Server::for_reading)?;
            sql.begin_snapshot()?;
            Ok(schema::is_current(sql.as_mut())?.then_some(Self { sql }))
        };
        open().map_err(|error: StoreError| StoreError::new(format_args!("cannot read the store {url}: {error}")))
    }

    /// Fills an empty store, wholly or not at all. `progress` gets each table's running count.
    pub fn copy_to(mut self, url: &StoreUrl, progress: &mut dyn FnMut(&str, usize)) -> Result<usize, StoreError> {
        let mut copy = || {
            let _claim = if let StoreUrl::Sqlite(path) = url { Some(sqlite::claim(path)?) } else { None };
            let mut target = connect(url, Sqlite::open, Server::new)?;
            let target = target.as_mut();
            target.begin_write(&Reach::EVERYTHING.locks(), Wait::UntilTimeout, &[])?;
            schema::apply_missing_steps(target)?;
            for Table { name, .. } in TABLES {
                if !target.query(&format!("SELECT 'found' FROM {name} LIMIT 1"), &[])?.is_empty() {
                    return Err(StoreError::new("it is not empty; give a new file or a new database"));
                }
            }
            let counts = TABLES.iter().map(|table| self.copy_table(table, target, progress));
            let rows = counts.sum::<Result<usize, _>>()?;
            target.commit(&[]).map(|()| rows)
        };
        copy().map_err(|error| StoreError::new(format_args!("cannot copy to the store {url}: {error}")))
    }

    fn copy_table(
        &mut self,
        &Table { name, key, rest }: &Table,
        target: &mut dyn Sql,
        progress: &mut dyn FnMut(&str, usize),
    ) -> Result<usize, StoreError> {
        let slots = |count: usize| (1..=count).map(|slot| format!("?{slot}")).collect::<Vec<_>>().join(", ");
        let (order, columns) = (key.join(", "), [key, rest].concat().join(", "));
        let select = format!(
            "SELECT {columns} FROM {name} WHERE ({order}) > ({}) ORDER BY {order} LIMIT {ROWS_AT_ONCE}",
            slots(key.len())
        );
        let insert = format!("INSERT INTO {name} ({columns}) VALUES ({})", slots(key.len() + rest.len()));
        let (mut after, mut copied) = (vec![Value::from(""); key.len()], 0);
        loop {
            let mut rows = self.sql.query(&select, &after)?;
            rows.iter().try_for_each(|row| target.execute(&insert, &row.0))?;
            copied += rows.len();
            let Some(Row(last)) = rows.pop() else { return Ok(copied) };
            progress(name, copied);
            after = last.into_iter().take(key.len()).collect();
        }
    }
}

fn connect(
    url: &StoreUrl,
    open: fn(&Path) -> Result<Sqlite, StoreError>,
    find: fn(&PostgresUrl, Duration) -> Result<Server, StoreError>,
) -> Result<Box<dyn Sql>, StoreError> {
    Ok(match url {
        StoreUrl::Sqlite(path) => Box::new(open(path)?),
        StoreUrl::Postgres(url) => Box::new(Postgres::new(find(url, PATIENCE)?, None)?),
    })
}
