//! Throttling. A request takes a token from its caller's bucket and one from the bucket that all
//! callers share, in its subscription or else its tenant.

mod buckets;

use std::time::Duration;

use http::{HeaderMap, HeaderName};
use tokio::time::Instant;
use uuid::Uuid;

use crate::arm::action::Verb;
use crate::arm::{ArmError, Code};
use crate::config::throttle::{Rate, Throttle};
use buckets::Buckets;

pub struct Throttler {
    own: Buckets<(Meter, Uuid)>,
    shared: Buckets<Meter>,
}

/// What a request counts against.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Meter {
    scope: Scope,
    class: Class,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Scope {
    Subscription(Uuid),
    Tenant(Uuid),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Class {
    Reads,
    Writes,
    Deletes,
}

/// The tokens left after a request.
#[derive(Clone, Copy, Debug)]
pub struct Balance {
    pub meter: Meter,
    pub own: u64,
    pub shared: Option<u64>,
}

impl Throttler {
    pub fn new() -> Self {
        Self { own: Buckets::new(), shared: Buckets::new() }
    }

    pub fn charge_own(
        &self,
        balance: &mut Balance,
        caller: Uuid,
        rates: &Throttle,
        now: Instant,
    ) -> Result<(), ArmError> {
        let meter = balance.meter;
        let taken = self.own.take((meter, caller), meter.rate(rates), now);
        balance.own = taken.map_err(|wait| meter.refusal("this caller", wait))?;
        Ok(())
    }

    /// A refusal here returns the caller's own token.
    pub fn charge_shared(
        &self,
        balance: &mut Balance,
        caller: Uuid,
        rates: &Throttle,
        now: Instant,
    ) -> Result<(), ArmError> {
        let (meter, rate) = (balance.meter, balance.meter.rate(rates));
        let taken = self.shared.take(meter, rates.shared(rate), now);
        balance.shared = Some(taken.unwrap_or(0));
        taken.map(drop).map_err(|wait| {
            self.own.give_back(&(meter, caller), rate);
            balance.own += 1;
            meter.refusal("all callers together", wait)
        })
    }

    pub async fn evict_idle_forever(&self) {
        loop {
            tokio::time::sleep(Duration::from_secs(10)).await;
            self.own.evict_full();
            self.shared.evict_full();
        }
    }

    pub fn bucket_count(&self) -> usize {
        self.own.len() + self.shared.len()
    }
}

impl Meter {
    pub fn rate(self, rates: &Throttle) -> Rate {
        match self.class {
            Class::Reads => rates.reads(),
            Class::Writes => rates.writes(),
            Class::Deletes => rates.deletes(),
        }
    }

    fn refusal(self, whose: &str, wait: Duration) -> ArmError {
        let (code, scope, id) = match self.scope {
            Scope::Subscription(id) => (Code::SubscriptionRequestsThrottled, "subscription", id),
            Scope::Tenant(id) => (Code::TenantRequestsThrottled, "tenant", id),
        };
        let (class, seconds) = (["reads", "writes", "deletes"][self.class as usize], wait.as_secs_f64().ceil());
        let message = format!("The {scope} '{id}' has had too many {class} from {whose}. Try again in {seconds} s.");
        code.because(message).retry_after(wait)
    }
}

impl Balance {
    pub fn empty(scope: Scope, verb: Verb) -> Self {
        let class = match verb {
            Verb::Read => Class::Reads,
            Verb::Delete => Class::Deletes,
            Verb::Put | Verb::Patch | Verb::Post => Class::Writes,
        };
        Self { meter: Meter { scope, class }, own: 0, shared: None }
    }

    pub fn report(self, headers: &mut HeaderMap) {
        macro_rules! by_class {
            ($scope:literal) => {
                match self.meter.class {
                    Class::Reads => {
                        const { HeaderName::from_static(concat!("x-ms-ratelimit-remaining-", $scope, "-reads")) }
                    }
                    Class::Writes => {
                        const { HeaderName::from_static(concat!("x-ms-ratelimit-remaining-", $scope, "-writes")) }
                    }
                    Class::Deletes => {
                        const { HeaderName::from_static(concat!("x-ms-ratelimit-remaining-", $scope, "-deletes")) }
                    }
                }
            };
        }
        if let Scope::Tenant(_) = self.meter.scope {
            headers.insert(by_class!("tenant"), self.own.into());
            return;
        }
        headers.insert(by_class!("subscription"), self.own.into());
        if let Some(shared) = self.shared {
            headers.insert(by_class!("subscription-global"), shared.into());
        }
    }
}
