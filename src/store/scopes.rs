//! Reading only the rows that lie in some scopes, so that a list costs what its caller may see.

use std::sync::Arc;

use serde::de::DeserializeOwned;

use super::groups::Group;
use super::resources::Resource;
use super::sql::{StoreError, Tx, params};

/// Ranges of keys in order, each with its first key and the first one past it. They do not overlap.
#[derive(Clone)]
pub struct Scopes(Arc<[(String, String)]>);

impl Scopes {
    /// Each scope's own row and all beneath it. Those are two ranges, since `a-b` sorts between `a` and `a/b`.
    pub fn of(keys: impl IntoIterator<Item = String>) -> Self {
        let both = |key: String| [(format!("{key}/"), format!("{key}0")), (key.clone(), next_after(&key))];
        let mut ranges: Vec<_> = keys.into_iter().flat_map(both).collect();
        ranges.sort_unstable();
        ranges.dedup_by(|later, earlier| later.0 < earlier.1);
        Self(ranges.into())
    }
}

/// No key holds a NUL.
fn next_after(key: &str) -> String {
    format!("{key}\u{1}")
}

impl Tx<'_> {
    pub fn groups_in(&mut self, scopes: &Scopes, after: &str, limit: usize) -> Result<Vec<Group>, StoreError> {
        self.rows_in(
            "SELECT doc FROM resource_groups WHERE key >= ?1 AND key < ?2 ORDER BY key LIMIT ?3",
            scopes,
            after,
            limit,
        )
    }

    /// Listed or not.
    pub fn resources_in(&mut self, scopes: &Scopes, after: &str, limit: usize) -> Result<Vec<Resource>, StoreError> {
        self.rows_in(
            "SELECT doc FROM resources WHERE key >= ?1 AND key < ?2 ORDER BY key LIMIT ?3",
            scopes,
            after,
            limit,
        )
    }

    fn rows_in<T: DeserializeOwned>(
        &mut self,
        select: &str,
        scopes: &Scopes,
        after: &str,
        limit: usize,
    ) -> Result<Vec<T>, StoreError> {
        let (first, mut rows) = (next_after(after), Vec::new());
        for (start, end) in scopes.0.iter().filter(|(_, end)| *end > first) {
            rows.extend(self.docs(select, params![start.max(&first).as_str(), end.as_str(), limit - rows.len()])?);
            if rows.len() >= limit {
                break;
            }
        }
        Ok(rows)
    }
}
