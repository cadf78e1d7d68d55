//! `[limits]`. A key that is left out takes its value from the profile.

use std::num::NonZeroUsize;
use std::time::Duration;

use serde::{Deserialize, Deserializer, de};

use super::value::{duration, optional_duration, optional_size, size};
use crate::arm::name::keyword_enum;
use crate::arm::tags::TagRules;

const MIB: usize = 1 << 20;

keyword_enum! {
    pub enum Profile {
        Contract = "v2.0",
        Azure = "azure",
    }
}

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Limits {
    profile: Profile,
    #[serde(deserialize_with = "duration")]
    pub provider_timeout: Duration,
    #[serde(deserialize_with = "optional_size")]
    max_response: Option<usize>,
    #[serde(deserialize_with = "size")]
    pub max_request: usize,
    #[serde(deserialize_with = "optional_size")]
    max_decompressed: Option<usize>,
    pub max_json_depth: NonZeroUsize,
    #[serde(deserialize_with = "optional_duration")]
    handshake_timeout: Option<Duration>,
    #[serde(deserialize_with = "duration")]
    pub header_timeout: Duration,
    #[serde(deserialize_with = "duration")]
    pub body_timeout: Duration,
    #[serde(deserialize_with = "duration")]
    pub idle_timeout: Duration,
    #[serde(deserialize_with = "duration")]
    pub connect_timeout: Duration,
    #[serde(deserialize_with = "optional_duration")]
    settle_window: Option<Duration>,
    #[serde(deserialize_with = "optional_duration")]
    read_lag: Option<Duration>,
    /// How long an operation may still run once it can no longer be followed.
    #[serde(deserialize_with = "duration")]
    pub operation_window: Duration,
    #[serde(deserialize_with = "size")]
    pub body_budget: usize,
    #[serde(deserialize_with = "size")]
    pub max_header_size: usize,
    #[serde(deserialize_with = "header_count")]
    pub max_headers: usize,
    /// If absent, it follows from the limit on file descriptors.
    pub max_connections: Option<NonZeroUsize>,
    pub max_h2_streams: NonZeroUsize,
    pub max_h2_resets: NonZeroUsize,
    #[serde(deserialize_with = "duration")]
    pub h2_ping_interval: Duration,
    #[serde(deserialize_with = "duration")]
    pub h2_ping_timeout: Duration,
    pub cached_resources: usize,
    #[serde(deserialize_with = "size")]
    pub token_cache: usize,
    #[serde(deserialize_with = "duration")]
    pub send_timeout: Duration,
    #[serde(deserialize_with = "duration")]
    pub drain_timeout: Duration,
    #[serde(deserialize_with = "size")]
    pub max_url: usize,
    pub max_in_flight: NonZeroUsize,
    pub max_endpoint_calls: NonZeroUsize,
    /// Connection failures and timeouts in a row that open an endpoint's circuit.
    pub breaker_failures: NonZeroUsize,
    #[serde(deserialize_with = "duration")]
    pub breaker_cooldown: Duration,
    /// A new connection looks its host up again, so this is also how soon a DNS change is seen.
    #[serde(deserialize_with = "duration")]
    pub endpoint_connection_age: Duration,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            profile: Profile::Contract,
            provider_timeout: Duration::from_secs(60),
            max_response: None,
            max_request: 4 * MIB,
            max_decompressed: None,
            max_json_depth: count(128),
            handshake_timeout: None,
            header_timeout: Duration::from_secs(10),
            body_timeout: Duration::from_secs(30),
            idle_timeout: Duration::from_secs(120),
            connect_timeout: Duration::from_secs(5),
            settle_window: None,
            read_lag: None,
            operation_window: Duration::from_secs(3600),
            body_budget: 256 * MIB,
            max_header_size: 64 * 1024,
            max_headers: 512,
            max_connections: None,
            max_h2_streams: count(100),
            max_h2_resets: count(1000),
            h2_ping_interval: Duration::from_secs(60),
            h2_ping_timeout: Duration::from_secs(20),
            cached_resources: 100_000,
            token_cache: 32 * MIB,
            send_timeout: Duration::from_secs(60),
            drain_timeout: Duration::from_secs(70),
            max_url: 16 * 1024,
            max_in_flight: count(16_384),
            max_endpoint_calls: count(2048),
            breaker_failures: count(10),
            breaker_cooldown: Duration::from_secs(1),
            endpoint_connection_age: Duration::from_secs(30),
        }
    }
}

impl Limits {
    pub fn max_response(&self) -> usize {
        self.max_response.unwrap_or(self.by_profile(4 * MIB, 8 * MIB))
    }

    /// For a request body that the gateway reads, once its `Content-Encoding` is undone.
    pub fn max_decompressed(&self) -> usize {
        self.max_decompressed.unwrap_or(self.max_request)
    }

    /// For the TLS handshake or, without TLS, for the bytes that tell HTTP/1.1 from h2.
    pub fn handshake_timeout(&self) -> Duration {
        self.handshake_timeout.unwrap_or(self.header_timeout)
    }

    /// How long after a write's deadline the provider might still carry it out.
    pub fn settle_window(&self) -> Duration {
        self.settle_window.unwrap_or(self.provider_timeout.max(Duration::from_secs(10)))
    }

    /// How far a provider's reads may be behind what it has said of a write.
    pub fn read_lag(&self) -> Duration {
        self.read_lag.unwrap_or(Duration::from_secs(5)).min(self.settle_window())
    }

    /// For how long after a write was sent its provider may still carry it out.
    pub fn doubt(&self) -> Duration {
        self.provider_timeout + self.settle_window()
    }

    pub fn max_group_name(&self) -> usize {
        self.by_profile(80, crate::arm::name::MAX_GROUP_NAME)
    }

    pub fn max_moved_resources(&self) -> usize {
        self.by_profile(250, 800)
    }

    pub fn tag_rules(&self) -> TagRules {
        TagRules { max_count: self.by_profile(15, 50), forbidden: self.by_profile("<>*%&:\\?+/", "<>%&\\?/") }
    }

    fn by_profile<T>(&self, contract: T, azure: T) -> T {
        match self.profile {
            Profile::Contract => contract,
            Profile::Azure => azure,
        }
    }
}

fn count(number: usize) -> NonZeroUsize {
    NonZeroUsize::new(number).unwrap_or(NonZeroUsize::MIN)
}

fn header_count<'de, D: Deserializer<'de>>(deserializer: D) -> Result<usize, D::Error> {
    // A `HeaderMap` panics when asked to hold some 24,000.
    const MOST: usize = 10_000;
    match usize::deserialize(deserializer)? {
        count @ 1..=MOST => Ok(count),
        count => Err(de::Error::custom(format!("{count} is out of range; use 1 to {MOST}"))),
    }
}
