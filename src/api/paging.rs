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

/// Other calls on the same worker wait for no more than this many.
const ROWS_BETWEEN_PAUSES: usize = 32;

/// Serves one page. `fetch` gives up to so many rows after a key, in order; `show` renders a row as JSON, or
/// leaves it out.
pub async fn page<Row, Fetch>(
    call: &Call,
    fetch: Fetch,
    key: impl Fn(&Row) -> &str,
    show: impl Fn(&Row) -> Option<String>,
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
        for (place, row) in rows.iter().enumerate() {
            if place % ROWS_BETWEEN_PAUSES == ROWS_BETWEEN_PAUSES - 1 {
                tokio::task::yield_now().await;
            }
            if let Some(item) = show(row)
                && !page.push(item.as_bytes())?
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
pub async fn page_of(call: &Call, items: Vec<(String, Value)>) -> Answer {
    page_after(call, &in_order(items), continuation::read(call).await?.as_ref()).await
}

/// Like [`page_of`], for items that take long to find. Later pages use those of the first, while this replica has them.
pub async fn page_of_costly(call: &Call, find: impl Future<Output = Result<Vec<(String, Value)>, ArmError>>) -> Answer {
    let (after, kept, view) = (continuation::read::<String>(call).await?, &call.gateway.kept_lists, call.view()?);
    let items = match after.as_ref().and_then(|_| kept.get(&call.caller, view, call.path.key())) {
        Some(items) => items,
        None => kept.keep(&call.caller, view, call.path.key(), in_order(find.await?)),
    };
    page_after(call, &items, after.as_ref()).await
}

fn in_order(items: Vec<(String, Value)>) -> Vec<(String, String)> {
    let mut items: Vec<_> = items.into_iter().map(|(key, item)| (key, item.to_string())).collect();
    items.sort_unstable();
    items
}

async fn page_after(call: &Call, items: &[(String, String)], after: Option<&String>) -> Answer {
    let mut page = PageWriter::new(call, call.query().top()?.unwrap_or(MAX_ITEMS).min(MAX_ITEMS));
    let mut last = after;
    for (key, item) in items.iter().skip_while(|(key, _)| Some(key) <= after) {
        if !page.push(item.as_bytes())? {
            return page.finish(last).await;
        }
        last = Some(key);
    }
    page.finish(None::<&String>).await
}
