//! Noticing, in constant space, that a provider's paging will never end.

use serde::{Deserialize, Serialize};

use super::Page;
use crate::arm::name::digest;
use crate::arm::query::Query;

const MAX_PAGES: u32 = 1_000_000;
const MAX_EMPTY_PAGES_IN_A_ROW: u32 = 100;
/// A provider that pages by offset may repeat a page when items are added, but not again and again.
const MAX_REPEATED_PAGES: u32 = 3;

/// Stands for a text, in a continuation token.
pub type Mark = u64;

/// The pages of one list that have been passed.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Trail {
    pages: u32,
    empty: u32,
    repeated: u32,
    last: Footprint,
    /// Moves up to the current page at every power of two, so a cycle of any length comes round to it.
    checkpoint: Footprint,
}

/// The query that a page was asked for with, and the ids on it.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
struct Footprint(Mark, Option<Mark>);

pub fn mark(parts: &[&str]) -> Mark {
    let (high, low) = digest(parts).as_u64_pair();
    high ^ low
}

impl Trail {
    pub fn is_at_start(&self) -> bool {
        self.pages == 0
    }

    /// Passes the page that `query` gave, and returns whether its items are new. An error says what
    /// the provider has answered with.
    pub fn pass(&mut self, query: &str, page: &Page<'_>) -> Result<bool, &'static str> {
        let query_mark = |query: &str| mark(&[&Query(query).canonical()]);
        let ids: Vec<_> = page.items.iter().filter_map(|item| item.id.as_deref()).collect();
        let here = Footprint(query_mark(query), (!ids.is_empty()).then(|| mark(&ids)));
        let earlier = [self.last, self.checkpoint];
        let is_repeat = here.1.is_some() && earlier.iter().any(|earlier| earlier.1 == here.1);

        self.pages += 1;
        self.empty = if page.items.is_empty() { self.empty + 1 } else { 0 };
        self.repeated += u32::from(is_repeat);
        self.last = here;
        if self.pages.is_power_of_two() {
            self.checkpoint = here;
        }
        match page.next.as_deref().map(query_mark) {
            Some(next) if next == here.0 || earlier.iter().any(|earlier| earlier.0 == next) => {
                Err("a nextLink that leads back to an earlier page")
            }
            Some(_) if is_repeat && self.repeated > MAX_REPEATED_PAGES => Err("the same items again and again"),
            Some(_) if self.empty > MAX_EMPTY_PAGES_IN_A_ROW => Err("one empty page after another"),
            Some(_) if self.pages > MAX_PAGES => Err("pages that do not end"),
            _ => Ok(!is_repeat),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::super::Item;
    use super::*;

    /// How many pages pass before the trail objects, given each one's id and next token by its number.
    fn pages_passed(page_at: impl Fn(usize) -> (usize, usize)) -> Option<usize> {
        let (mut trail, mut query) = (Trail::default(), String::new());
        (0..2000).position(|number| {
            let (id, next) = page_at(number);
            let items = vec![Item { text: "{}", id: Some(id.to_string()) }];
            let page = Page { items, next: Some(format!("t={next}")) };
            let outcome = trail.pass(&query, &page);
            query = page.next.unwrap_or_default();
            outcome.is_err()
        })
    }

    #[test]
    fn a_cycle_of_links_or_of_items_is_noticed_whatever_its_length() {
        for length in 1..40 {
            assert!(pages_passed(|number| (number, number % length)).is_some_and(|pages| pages <= 3 * length));
            assert!(pages_passed(|number| (number % length, number)).is_some(), "{length}");
        }
        assert_eq!(pages_passed(|number| (number, number)), None);
    }
}
