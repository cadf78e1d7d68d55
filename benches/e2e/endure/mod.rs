//! Runs that show what the gateway withstands. Each starts a gateway of its own.

mod idle;
mod reloads;
mod slow_readers;
mod soak;

use std::num::NonZeroUsize;
use std::path::Path;
use std::time::Duration;

use crate::Fallible;
use crate::report::{Scorecard, chosen, duration, name_of};
use crate::rig::Rig;

#[derive(clap::Args)]
pub struct Options {
    /// [default: all]
    runs: Vec<Run>,
    /// For idle: how many connections
    #[arg(long, value_name = "COUNT", default_value = "10000")]
    connections: NonZeroUsize,
    /// For slow-readers: how many
    #[arg(long, value_name = "COUNT", default_value = "500")]
    readers: NonZeroUsize,
    /// For slow-readers: how long they dawdle
    #[arg(long, value_name = "TIME", default_value = "20s", value_parser = duration)]
    dawdle: Duration,
    /// For slow-readers: limits.body_budget, in MiB
    #[arg(long, value_name = "MIB", default_value = "256")]
    budget: NonZeroUsize,
    /// For reloads: how many
    #[arg(long, value_name = "COUNT", default_value = "100")]
    reloads: NonZeroUsize,
    /// For soak: how long
    #[arg(long, value_name = "TIME", default_value = "10m", value_parser = duration)]
    duration: Duration,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Run {
    /// The memory of an idle TLS connection
    Idle,
    /// Memory, and small calls, while many read 4 MiB replies slowly
    SlowReaders,
    /// Reloads and then a drain, under load
    Reloads,
    /// Memory over a long stretch of every kind of load
    Soak,
}

pub async fn run(rig: &Rig, options: &Options, out: &Path) -> Fallible {
    let mut card = Scorecard::default();
    for run in chosen(&options.runs) {
        eprintln!("running {}", name_of(run));
        let outcome = match run {
            Run::Idle => idle::run(rig, options.connections.get(), &mut card).await,
            Run::SlowReaders => slow_readers::run(rig, options, &mut card).await,
            Run::Reloads => reloads::run(rig, options.reloads.get(), &mut card).await,
            Run::Soak => soak::run(rig, options.duration, &mut card).await,
        };
        card.conclude(&name_of(run), outcome);
    }
    card.publish(&out.join("endure.json"))
}
