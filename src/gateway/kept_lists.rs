//! Lists that took long to make, kept while their callers page through them.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, Weak};
use std::time::{Duration, Instant};

use crate::auth::Caller;
use crate::mutex::lock;
use crate::store::subscriptions::SubscriptionView;

const LIFETIME: Duration = Duration::from_secs(60);
const MAX_LISTS: usize = 64;
const MAX_BYTES: usize = 64 << 20;

/// Each item's key and its JSON.
type Items = Arc<[(String, String)]>;

/// Newest first.
#[derive(Default)]
pub struct KeptLists(Mutex<VecDeque<Kept>>);

struct Kept {
    /// Another token, or a change of roles, makes new ones of these. So no page outlives a right.
    caller: Weak<Caller>,
    view: Weak<SubscriptionView>,
    path: String,
    made: Instant,
    bytes: usize,
    items: Items,
}

impl KeptLists {
    pub fn get(&self, caller: &Arc<Caller>, view: &Arc<SubscriptionView>, path: &str) -> Option<Items> {
        let lists = lock(&self.0);
        let kept = lists.iter().find(|kept| kept.is_for(caller, view, path) && kept.made.elapsed() < LIFETIME);
        kept.map(|kept| Arc::clone(&kept.items))
    }

    pub fn keep(
        &self,
        caller: &Arc<Caller>,
        view: &Arc<SubscriptionView>,
        path: &str,
        items: Vec<(String, String)>,
    ) -> Items {
        let (bytes, items) = (items.iter().map(|(key, item)| key.len() + item.len()).sum(), Items::from(items));
        let mut lists = lock(&self.0);
        lists.retain(|kept| !kept.is_for(caller, view, path) && kept.made.elapsed() < LIFETIME);
        let (caller, view, path) = (Arc::downgrade(caller), Arc::downgrade(view), path.to_owned());
        lists.push_front(Kept { caller, view, path, made: Instant::now(), bytes, items: Arc::clone(&items) });
        while lists.len() > MAX_LISTS || lists.iter().map(|kept| kept.bytes).sum::<usize>() > MAX_BYTES {
            lists.pop_back();
        }
        items
    }
}

impl Kept {
    fn is_for(&self, caller: &Arc<Caller>, view: &Arc<SubscriptionView>, path: &str) -> bool {
        self.caller.as_ptr() == Arc::as_ptr(caller) && self.view.as_ptr() == Arc::as_ptr(view) && self.path == path
    }
}
