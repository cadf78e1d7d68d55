//! A limit that no one party can use up.

use std::hash::{BuildHasher, Hash};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// Parties are hashed into this many counters, so counting needs no lock and no allocation.
pub(super) const PARTIES: usize = 1024;

/// A subscription, a tenant or an endpoint. The default is the gateway itself.
#[derive(Clone, Copy, Debug, Default)]
pub struct Party(usize);

/// A party may hold no more than would be left for all others. So the first to ask gets half at
/// most, the second half of the rest, and a newcomer always finds room while there is any.
pub struct Shares {
    total: AtomicUsize,
    by_party: Box<[AtomicUsize; PARTIES]>,
}

impl Party {
    pub fn of(id: impl Hash) -> Self {
        Self(1 + foldhash::quality::FixedState::default().hash_one(id) as usize % (PARTIES - 1))
    }

    /// Less than [`PARTIES`].
    pub(super) fn place(self) -> usize {
        self.0
    }
}

impl Shares {
    /// `held` is what the party has already taken for the same thing. That does not count against it,
    /// so that one thing may always grow to the limit.
    pub fn take(&self, party: Party, held: usize, more: usize, limit: usize) -> bool {
        let total = self.total.fetch_add(more, Relaxed) + more;
        let for_other_things = self.by_party[party.0].fetch_add(more, Relaxed).saturating_sub(held);
        let fits = limit.checked_sub(total).is_some_and(|left| for_other_things <= left);
        if !fits {
            self.give_back(party, more);
        }
        fits
    }

    /// Takes one whatever the limit, and returns how many the party had before.
    pub fn add(&self, party: Party) -> usize {
        self.total.fetch_add(1, Relaxed);
        self.by_party[party.0].fetch_add(1, Relaxed)
    }

    pub fn give_back(&self, party: Party, amount: usize) {
        self.by_party[party.0].fetch_sub(amount, Relaxed);
        self.total.fetch_sub(amount, Relaxed);
    }

    pub fn total(&self) -> usize {
        self.total.load(Relaxed)
    }
}

impl Default for Shares {
    fn default() -> Self {
        Self { total: AtomicUsize::new(0), by_party: Box::new([const { AtomicUsize::new(0) }; PARTIES]) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_party_gets_half_of_what_is_left() {
        let shares = Shares::default();
        let take_all = |party| (0..).take_while(|_| shares.take(Party(party), 0, 1, 16)).count();
        assert_eq!([1, 2, 3, 4, 5, 6].map(take_all), [8, 4, 2, 1, 1, 0]);
        shares.give_back(Party(1), 8);
        assert_eq!((take_all(6), shares.total()), (4, 12));
    }

    #[test]
    fn one_thing_may_grow_to_the_whole_limit() {
        let shares = Shares::default();
        assert!(shares.take(Party(1), 0, 12, 16) && shares.take(Party(1), 12, 4, 16));
        assert!(!shares.take(Party(1), 16, 1, 16));
    }
}
