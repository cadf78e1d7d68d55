//! Pages of the gateway's own lists. A page resumes after the key of the last row looked at, so rows
//! that come and go between pages never shift the others.

use serde_json::Value;

use super::Answer;
use crate::arm::ArmError;
use crate::gateway::call::Call;
use crate::proxy::continuation::{self, PageWriter};
use crate::store::{StoreError, Tx};

const MAX_ITEMS: usize = 1000;

/// Bounds the work of one page, however few rows pass its filter. The page may then be empty.
const MAX_ROWS_SCANNED: usize = 20_000;

/// Serves one page. `fetch` gives up to so many rows after a key, in order; `show` renders a row, or
/// leaves it out.
pub async fn page<Row, Fetch>(
    call: &Call,
    fetch: Fetch,
    key: impl Fn(&Row) -> &str,
    show: impl Fn(&Row) -> Option<Value>,
) -> Answer
where
    Row: Send + 'static,
    Fetch: Fn(&mut Tx<'_>, &str, usize) -> Result<Vec<Row>, StoreError> + Clone + Send + 'static,
{
    let mut after: String = continuation::read(call).await?.unwrap_or_default();
    let max_items = call.query().top()?.unwrap_or(MAX_ITEMS).min(MAX_ITEMS);
    let mut page = PageWriter::new(call, max_items);
    let (mut scanned, mut batch) = (0, max_items + 1);
    while scanned < MAX_ROWS_SCANNED {
        let (fetch, from) = (fetch.clone(), after.clone());
        let rows = call.gateway.store.read(move |tx| fetch(tx, &from, batch).map_err(ArmError::from)).await?;
        for row in &rows {
            if let Some(item) = show(row)
                && !page.push(item.to_string().as_bytes())?
            {
                return page.finish(Some(&after)).await;
            }
            key(row).clone_into(&mut after);
        }
        if rows.len() < batch {
            return page.finish(None::<&String>).await;
        }
        scanned += batch;
        batch = MAX_ITEMS;
    }
    page.finish(Some(&after)).await
}

/// Serves one page of items that are all at hand, each under a unique key.
pub async fn page_of(call: &Call, mut items: Vec<(String, Value)>) -> Answer {
    let mut after: String = continuation::read(call).await?.unwrap_or_default();
    let mut page = PageWriter::new(call, call.query().top()?.unwrap_or(MAX_ITEMS).min(MAX_ITEMS));
    items.retain(|(key, _)| *key > after);
    items.sort_by(|(a, _), (b, _)| a.cmp(b));
    for (key, item) in items {
        if !page.push(item.to_string().as_bytes())? {
            return page.finish(Some(&after)).await;
        }
        after = key;
    }
    page.finish(None::<&String>).await
}
