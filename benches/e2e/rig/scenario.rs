//! The kinds of load.

use std::sync::Arc;

use http::Method;

use super::client::{Call, Protocol};
use super::credentials::Credentials;
use super::driver::{Plan, Workload};
use super::estate::{Estate, PLATFORM_VERSION};
use crate::Fallible;

/// Every fourth call of the mix is something else.
pub const READS_IN_MIX: f64 = 0.75;
const LARGE_REPLY: usize = 1_000_000;
/// Signing is much slower than verifying, so tokens are signed beforehand: this many for each second.
const NEW_TOKENS_A_SECOND: f64 = 2500.0;
const MAX_NEW_TOKENS: f64 = 200_000.0;

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Scenario {
    /// GETs of 1 KB resources
    Reads,
    /// PUTs of new resources, each on disk before its reply
    Writes,
    /// 75% reads, and 5% each of creates, deletes, merged lists, index pages and group reads
    Mix,
    /// Reads, each with a token that has never been seen
    Tokens,
    /// Reads, each on a new TLS connection
    Connections,
    /// Reads over HTTP/2, eight streams to a connection
    H2,
    /// Reads of 1 MB
    Large,
    /// Lists of 20 resources from each location
    Lists,
    /// Reads by one caller, far past the throttle
    Flood,
}

impl Scenario {
    pub fn workload(self, estate: &Arc<Estate>, credentials: &Credentials, plan: &Plan) -> Fallible<Workload> {
        let (estate, run) = (Arc::clone(estate), fastrand::u32(..));
        Ok(match self {
            Self::Reads | Self::Connections | Self::H2 => self.carry(reads(&estate)),
            Self::Writes => Workload::new(move |serial| estate.write(&format!("new-{run}-{serial}"), serial)),
            Self::Mix => Workload::new(move |serial| mix(&estate, run, serial)),
            Self::Tokens => {
                let count =
                    (plan.rate.unwrap_or(NEW_TOKENS_A_SECOND) * plan.duration.as_secs_f64()).min(MAX_NEW_TOKENS);
                let tokens = credentials.tokens(count.ceil() as usize)?;
                let supply = tokens.len();
                let read = move |serial: usize| Ok(Call { token: Some(tokens[serial].clone()), ..estate.read(serial) });
                Workload::new(read).limited_to(supply)
            }
            Self::Large => Workload::new(move |serial| {
                Ok(Call { min_length: LARGE_REPLY, ..estate.read_with(&format!("size={LARGE_REPLY}"), serial)? })
            }),
            Self::Lists => Workload::new(move |serial| estate.merged_list(serial)),
            Self::Flood => Workload::new(move |_| Ok(Call { statuses: &[200, 429], ..estate.read(0) })),
        })
    }

    /// Puts calls on this scenario's kind of connection.
    pub fn carry(self, mut workload: Workload) -> Workload {
        workload.protocol = if self == Self::H2 { Protocol::Http2 } else { Protocol::Http1 };
        workload.keep_alive = self != Self::Connections;
        workload
    }
}

pub fn reads(estate: &Arc<Estate>) -> Workload {
    let estate = Arc::clone(estate);
    Workload::new(move |serial| Ok(estate.read(serial)))
}

pub fn mix_without_reads(estate: &Arc<Estate>) -> Workload {
    let (estate, run) = (Arc::clone(estate), fastrand::u32(..));
    Workload::new(move |serial| mix(&estate, run, 4 * serial))
}

fn mix(estate: &Estate, run: u32, serial: usize) -> Fallible<Call> {
    const CYCLE: usize = 20;
    /// A resource is deleted this many cycles after it was created.
    const LIFETIME: usize = 50;
    let name = |cycle| format!("mix-{run}-{cycle}");
    match serial % CYCLE {
        0 => estate.write(&name(serial / CYCLE + LIFETIME), serial),
        4 => estate.merged_list(serial),
        8 => estate.index_page(serial),
        12 => estate.remove(&name(serial / CYCLE), serial),
        16 => Ok(estate.call(Method::GET, format!("{}?{PLATFORM_VERSION}", estate.group).try_into()?, serial)),
        _ => Ok(estate.read(serial)),
    }
}
