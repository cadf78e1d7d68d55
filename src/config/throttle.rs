//! `[throttle]`: the size and refill rate of each token bucket.

use std::num::NonZeroU32;
use std::path::PathBuf;

use serde::{Deserialize, Deserializer, de};
use toml::Spanned;

use super::tls::{KeyPairFiles, read_pem};
use super::trust::check_roots;
use super::value::Secret;
use super::{Checked, Context, Problem};

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Throttle {
    reads: RateEntry,
    writes: RateEntry,
    deletes: RateEntry,
    subscription_factor: Option<NonZeroU32>,
    #[serde(deserialize_with = "redis_url")]
    pub redis_url: Option<Secret>,
    redis_ca_file: Option<Spanned<PathBuf>>,
    redis_tls: Option<KeyPairFiles>,
    /// What those two hold.
    #[serde(skip)]
    pub redis_certificates: RedisCertificates,
}

/// In PEM.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct RedisCertificates {
    pub roots: Option<Secret>,
    pub cert_and_key: Option<[Secret; 2]>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Rate {
    pub burst: u64,
    pub per_second: f64,
}

#[derive(Clone, Copy, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct RateEntry {
    burst: Option<NonZeroU32>,
    #[serde(deserialize_with = "refill_rate")]
    per_second: Option<f64>,
}

impl Throttle {
    pub(super) fn check(mut self, context: &Context<'_>) -> Checked<Self> {
        let is_encrypted = self.redis_url.as_ref().is_some_and(|url| url.expose().starts_with("rediss:"));
        let read = |file: &Spanned<PathBuf>| {
            if !is_encrypted {
                return Err(Problem::at(file, "a certificate for Redis needs TLS", "give a redis_url with rediss://"));
            }
            let text = read_pem(&context.folder.join(file.get_ref()));
            text.map(Secret::from).map_err(|cause| Problem::at(file, cause, "give a PEM file"))
        };
        check_roots(self.redis_ca_file.as_ref(), context)?;
        let read_pair =
            |files: &KeyPairFiles| files.check(context).and_then(|_| Ok([read(&files.cert)?, read(&files.key)?]));
        self.redis_certificates = RedisCertificates {
            roots: self.redis_ca_file.as_ref().map(read).transpose()?,
            cert_and_key: self.redis_tls.as_ref().map(read_pair).transpose()?,
        };
        Ok(self)
    }

    pub fn reads(&self) -> Rate {
        self.reads.or(250, 25.0)
    }

    pub fn writes(&self) -> Rate {
        self.writes.or(200, 10.0)
    }

    pub fn deletes(&self) -> Rate {
        self.deletes.or(200, 10.0)
    }

    /// What all principals get together, given what one gets.
    pub fn shared(&self, own: Rate) -> Rate {
        let factor = self.subscription_factor.map_or(15, NonZeroU32::get);
        Rate { burst: own.burst.saturating_mul(factor.into()), per_second: own.per_second * f64::from(factor) }
    }
}

impl RateEntry {
    fn or(self, burst: u32, per_second: f64) -> Rate {
        Rate {
            burst: self.burst.map_or(burst, NonZeroU32::get).into(),
            per_second: self.per_second.unwrap_or(per_second),
        }
    }
}

fn refill_rate<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<f64>, D::Error> {
    match f64::deserialize(deserializer)? {
        rate @ 1e-6..=1e12 => Ok(Some(rate)),
        rate => Err(de::Error::custom(format!("per_second is {rate}; use a number from 0.000001 to 1e12"))),
    }
}

/// A secret, since it may hold a password.
fn redis_url<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Secret>, D::Error> {
    let names_database = |url: &url::Url| url.path().trim_matches('/').bytes().all(|byte| byte.is_ascii_digit());
    match url::Url::parse(&String::deserialize(deserializer)?) {
        Ok(url) if matches!(url.scheme(), "redis" | "rediss") && url.has_host() && names_database(&url) => {
            Ok(Some(String::from(url).into()))
        }
        _ => Err(de::Error::custom(
            "redis_url is not a Redis URL; write it as \"redis://host:6379\", and percent-encode any of @:/?#% in a password",
        )),
    }
}
