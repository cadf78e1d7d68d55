//! Token buckets in memory. A full one needs no entry.

use std::hash::{BuildHasher, Hash};
use std::sync::Mutex;
use std::time::Duration;

use foldhash::HashMap;
use foldhash::fast::RandomState;
use tokio::time::Instant;

use crate::config::throttle::Rate;
use crate::mutex::lock;

const SHARDS: usize = 64;

pub struct Buckets<K> {
    shards: [Mutex<HashMap<K, Level>>; SHARDS],
    sharding: RandomState,
    epoch: Instant,
}

/// Counted in tokens, so that it keeps its meaning when a reload changes the rate. Times are seconds since `epoch`.
#[derive(Clone, Copy)]
struct Level {
    tokens: f64,
    as_of: f64,
    full_at: f64,
}

impl Level {
    fn new(tokens: f64, as_of: f64, rate: Rate) -> Self {
        Self { tokens, as_of, full_at: as_of + (rate.burst as f64 - tokens) / rate.per_second }
    }

    fn refilled(self, rate: Rate, now: f64) -> Self {
        // Requests do not get here in the order of their arrival.
        let (now, burst) = (now.max(self.as_of), rate.burst as f64);
        let tokens = if now < self.full_at { self.tokens + (now - self.as_of) * rate.per_second } else { burst };
        Self::new(tokens.min(burst), now, rate)
    }
}

impl<K: Hash + Eq> Buckets<K> {
    pub fn new() -> Self {
        Self {
            shards: std::array::from_fn(|_| Mutex::default()),
            sharding: RandomState::default(),
            epoch: Instant::now(),
        }
    }

    /// Takes one token and returns how many remain, or takes none and returns how long to wait.
    pub fn take(&self, key: K, rate: Rate, now: Instant) -> Result<u64, Duration> {
        let now = (now - self.epoch).as_secs_f64();
        let mut shard = lock(self.shard(&key));
        let level = shard.entry(key).or_insert(Level { tokens: 0.0, as_of: now, full_at: now });
        *level = level.refilled(rate, now);
        // The allowance keeps rounding from costing a token.
        let tokens = level.tokens + 1e-3;
        if tokens < 1.0 {
            return Err(Duration::try_from_secs_f64((1.001 - tokens) / rate.per_second).unwrap_or(Duration::MAX));
        }
        *level = Level::new(level.tokens - 1.0, level.as_of, rate);
        Ok(tokens as u64 - 1)
    }

    pub fn give_back(&self, key: &K, rate: Rate) {
        if let Some(level) = lock(self.shard(key)).get_mut(key) {
            *level = Level::new(level.tokens + 1.0, level.as_of, rate);
        }
    }

    pub fn evict_full(&self) {
        let now = self.epoch.elapsed().as_secs_f64();
        for shard in &self.shards {
            let mut shard = lock(shard);
            shard.retain(|_, level| level.full_at > now);
            shard.shrink_to(16);
        }
    }

    pub fn len(&self) -> usize {
        self.shards.iter().map(|shard| lock(shard).len()).sum()
    }

    fn shard(&self, key: &K) -> &Mutex<HashMap<K, Level>> {
        &self.shards[self.sharding.hash_one(key) as usize % SHARDS]
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::advance;

    use super::*;

    const RATE: Rate = Rate { burst: 3, per_second: 0.1 };

    #[tokio::test(start_paused = true)]
    async fn refusals_cost_nothing_and_the_stated_wait_is_enough() {
        let buckets = Buckets::new();
        let take = || buckets.take("a", RATE, Instant::now());
        assert_eq!([take(), take(), take()], [Ok(2), Ok(1), Ok(0)]);
        advance(Duration::from_secs(4)).await;
        let waits: Vec<_> = (0..50).map(|_| take().unwrap_err()).collect();
        assert!(waits.iter().all(|wait| wait.as_secs_f64().round() == 6.0), "{waits:?}");
        advance(waits[0]).await;
        assert_eq!(take(), Ok(0));
    }

    #[tokio::test(start_paused = true)]
    async fn only_buckets_that_have_refilled_are_evicted() {
        let buckets = Buckets::new();
        for key in ["idle", "busy", "busy", "busy"] {
            buckets.take(key, RATE, Instant::now()).unwrap();
        }
        advance(Duration::from_secs(11)).await;
        buckets.evict_full();
        assert_eq!(buckets.len(), 1);
        assert_eq!(buckets.take("busy", RATE, Instant::now()), Ok(0));
    }
}
