//! The reply headers of Huawei Cloud's convention, for `server.huawei_reply_headers`.

use std::sync::LazyLock;

use http::{HeaderMap, HeaderValue};

use crate::arm::header::text_value;
use crate::gateway::exchange::Exchange;

static HOST_NAME: LazyLock<String> = LazyLock::new(|| whoami::hostname().unwrap_or_else(|_| "armgate".to_owned()));

const DAY: (&str, f64) = ("day", 86_400.0);

pub fn add(exchange: &Exchange, headers: &mut HeaderMap) {
    let (id, milliseconds) = (exchange.activity_id.to_str().unwrap_or_default(), exchange.arrived.0);
    headers.insert("x-request-id", text_value(&format!("{id}-{milliseconds}-{}", *HOST_NAME)));

    let Some(balance) = exchange.notes().balance else { return };
    let rate = balance.meter.rate(&exchange.gateway.config.throttle);
    let allowed_in = |seconds: f64| (rate.per_second * seconds) as u64;
    // The first in which the bucket refills, so that what remains never exceeds the total.
    let windows = [("minute", 60.0), ("hour", 3600.0)];
    let (window, seconds) = windows.into_iter().find(|&(_, seconds)| allowed_in(seconds) >= rate.burst).unwrap_or(DAY);
    headers.insert("x-ratelimit", allowed_in(seconds).max(rate.burst).into());
    // Despite its name, the convention has this count what remains.
    headers.insert("x-ratelimit-used", balance.own.min(balance.shared.unwrap_or(u64::MAX)).into());
    headers.insert("x-ratelimit-window", HeaderValue::from_static(window));
}
