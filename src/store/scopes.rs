//! Reading only the rows that lie in some scopes, so that a list costs what its caller may see.

use std::sync::Arc;

use serde::de::DeserializeOwned;

use super::groups::Group;
use super::resources::Resource;
use super::search::Term;
use super::sql::{StoreError, Tx, params};
use crate::arm::path::subscription_in;

/// The rows of one subscription that a list has to look at.
#[derive(Clone)]
pub struct Scopes {
    /// Keys in order, each range with its first key and the first one past it. They do not overlap.
    ranges: Arc<[(String, String)]>,
    /// If there are any, a row must have one of them.
    terms: Arc<[Term]>,
}

impl Scopes {
    /// Each scope's own row and all beneath it. Those are two ranges, since `a-b` sorts between `a` and `a/b`.
    pub fn of(keys: impl IntoIterator<Item = String>) -> Self {
        let both = |key: String| [(format!("{key}/"), format!("{key}0")), (key.clone(), next_after(&key))];
        let mut ranges: Vec<_> = keys.into_iter().flat_map(both).collect();
        ranges.sort_unstable();
        ranges.dedup_by(|later, earlier| later.0 < earlier.1);
        Self { ranges: ranges.into(), terms: Arc::default() }
    }

    /// Some rows may still be found that have none of the terms.
    pub fn with_any(self, terms: Vec<Term>) -> Self {
        Self { terms: terms.into(), ..self }
    }
}

/// No key holds a NUL.
fn next_after(key: &str) -> String {
    format!("{key}\u{1}")
}

const GROUPS: &str = "resource_groups";

impl Tx<'_> {
    pub fn groups_in(&mut self, scopes: &Scopes, after: &str, limit: usize) -> Result<Vec<Group>, StoreError> {
        self.rows_in(GROUPS, scopes, after, limit)
    }

    /// Listed or not.
    pub fn resources_in(&mut self, scopes: &Scopes, after: &str, limit: usize) -> Result<Vec<Resource>, StoreError> {
        self.rows_in("resources", scopes, after, limit)
    }

    fn rows_in<T: DeserializeOwned>(
        &mut self,
        table: &str,
        scopes: &Scopes,
        after: &str,
        limit: usize,
    ) -> Result<Vec<T>, StoreError> {
        let all = format!("SELECT key, doc FROM {table} WHERE key >= ?1 AND key < ?2 ORDER BY key LIMIT ?3");
        let by_term = format!(
            "SELECT key, (SELECT doc FROM {table} WHERE key = search_terms.key) FROM search_terms
             WHERE term = ?4 AND key >= ?1 AND key < ?2 ORDER BY key LIMIT ?3"
        );
        let (first, mut docs) = (next_after(after), Vec::new());
        for (start, end) in scopes.ranges.iter().filter(|(_, end)| *end > first) {
            let subscription = subscription_in(start).unwrap_or_default();
            let (start, end, room) = (start.max(&first).as_str(), end.as_str(), limit - docs.len());
            let mut rows =
                if scopes.terms.is_empty() { self.query(&all, params![start, end, room])? } else { Vec::new() };
            for term in &*scopes.terms {
                let term = term.stored(subscription, table == GROUPS);
                rows.extend(self.query(&by_term, params![start, end, room, term])?);
                rows.sort_by(|one, other| one.0.first().cmp(&other.0.first()));
                rows.dedup_by(|one, other| one.0.first() == other.0.first());
                rows.truncate(room);
            }
            docs.extend(rows.iter().map(|row| row.doc(1)).collect::<Result<Vec<_>, _>>()?);
            if docs.len() >= limit {
                break;
            }
        }
        Ok(docs)
    }
}
