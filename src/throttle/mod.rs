//! Throttling. A request takes a token from its caller's bucket and one from the bucket that all
//! callers share, in its subscription or else its tenant.

mod buckets;
mod cluster;

use std::time::Duration;

use futures_util::future::OptionFuture;
use http::{HeaderMap, HeaderName};
use tokio::time::Instant;
use uuid::Uuid;

use crate::arm::action::Verb;
use crate::arm::{ArmError, Code};
use crate::config::throttle::{Rate, Throttle};
use buckets::Buckets;
pub use cluster::Cluster;

/// How often all callers without a valid token, together, can make this replica ask the store.
const ANONYMOUS_LOOKUPS: Rate = Rate { burst: 100, per_second: 20.0 };

/// How often the activity log takes a refusal of a caller who has no right to the call, on one replica.
const REFUSALS_OF_CALLER: Rate = Rate { burst: 100, per_second: 1.0 / 60.0 };
const REFUSALS_IN_TENANT: Rate = Rate { burst: 2000, per_second: 0.1 };

pub struct Throttler {
    local: Buckets<Bucket>,
    anonymous_lookups: Buckets<()>,
    /// By tenant and caller.
    refusals: Buckets<(Uuid, Option<Uuid>)>,
    /// Takes the place of the local buckets whenever it can.
    pub cluster: Option<Cluster>,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Bucket {
    meter: Meter,
    /// Absent for the one that all callers share.
    caller: Option<Uuid>,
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
    pub fn new(rates: &Throttle) -> redis::RedisResult<Self> {
        let cluster =
            rates.redis_url.as_ref().map(|url| Cluster::new(url.expose(), &rates.redis_certificates)).transpose()?;
        Ok(Self { local: Buckets::new(), anonymous_lookups: Buckets::new(), refusals: Buckets::new(), cluster })
    }

    pub fn allows_record_of_refusal(&self, tenant: Uuid, caller: Uuid, now: Instant) -> bool {
        self.refusals.take((tenant, Some(caller)), REFUSALS_OF_CALLER, now).is_ok()
            && self.refusals.take((tenant, None), REFUSALS_IN_TENANT, now).is_ok()
    }

    pub async fn charge_own(
        &self,
        balance: &mut Balance,
        caller: Uuid,
        rates: &Throttle,
        now: Instant,
    ) -> Result<(), ArmError> {
        let meter = balance.meter;
        let taken = self.take(Bucket { meter, caller: Some(caller) }, meter.rate(rates), now).await;
        balance.own = taken.map_err(|wait| meter.refusal("this caller", wait))?;
        Ok(())
    }

    /// A refusal here returns the token of the caller, if one has paid.
    pub async fn charge_shared(
        &self,
        balance: &mut Balance,
        caller: Option<Uuid>,
        rates: &Throttle,
        now: Instant,
    ) -> Result<(), ArmError> {
        let (meter, rate) = (balance.meter, balance.meter.rate(rates));
        let taken = self.take(Bucket { meter, caller: None }, rates.shared(rate), now).await;
        balance.shared = Some(taken.unwrap_or(0));
        let Err(wait) = taken else { return Ok(()) };
        if caller.is_some() {
            Box::pin(self.give_back(Bucket { meter, caller }, rate)).await;
            balance.own += 1;
        }
        Err(meter.refusal("all callers together", wait))
    }

    pub fn allows_anonymous_lookup(&self, now: Instant) -> bool {
        self.anonymous_lookups.take((), ANONYMOUS_LOOKUPS, now).is_ok()
    }

    pub async fn maintain_forever(&self) {
        let evict_idle = async {
            loop {
                tokio::time::sleep(Duration::from_secs(10)).await;
                self.local.evict_full();
                self.refusals.evict_full();
            }
        };
        tokio::join!(evict_idle, OptionFuture::from(self.cluster.as_ref().map(Cluster::check_in_forever)));
    }

    pub fn bucket_count(&self) -> usize {
        self.local.len()
    }

    async fn take(&self, bucket: Bucket, rate: Rate, now: Instant) -> Result<u64, Duration> {
        if let Some(cluster) = &self.cluster
            && let Some(taken) = Box::pin(cluster.take(bucket, rate, now)).await
        {
            return taken;
        }
        self.local.take(bucket, rate, now)
    }

    async fn give_back(&self, bucket: Bucket, rate: Rate) {
        match &self.cluster {
            Some(cluster) if cluster.give_back(bucket).await => {}
            _ => self.local.give_back(&bucket, rate),
        }
    }
}

impl Class {
    fn name(self) -> &'static str {
        ["reads", "writes", "deletes"][self as usize]
    }
}

impl Meter {
    pub fn class_name(self) -> &'static str {
        self.class.name()
    }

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
        let (class, seconds) = (self.class.name(), wait.as_secs_f64().ceil());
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
