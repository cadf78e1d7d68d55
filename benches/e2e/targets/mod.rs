//! Every speed target beside its goal.
//!
//! Whatever is compared takes turns, round after round, and a result is the median of the rounds'
//! ratios. So a machine that speeds up or slows down during the run favours nobody.

mod comparison;
mod costs;
mod deployments;
mod instructions;
mod mix;
mod peers;
mod replicas;
mod scale;
mod writes;

use std::num::NonZeroUsize;
use std::path::Path;
use std::time::Duration;

use crate::Fallible;
use crate::report::{Scorecard, chosen, duration, median, name_of};
use crate::rig::Rig;
use crate::rig::client::Target;
use crate::rig::driver::{Plan, Tally, Workload};
use crate::rig::gateway::Gateway;
use crate::rig::process::Process;

const CONNECTIONS: usize = 64;
/// The peers keep no access log either.
const QUIET: &str = "log.access = false";

#[derive(clap::Args)]
pub struct Options {
    /// [default: all]
    sections: Vec<Section>,
    #[arg(long, value_name = "COUNT", default_value = "15")]
    rounds: NonZeroUsize,
    /// Of one server's turn in one round
    #[arg(short, long, value_name = "TIME", default_value = "1s", value_parser = duration)]
    duration: Duration,
    /// For scale: the resources in the larger index. The smaller has a tenth
    #[arg(long, value_name = "COUNT", default_value = "1000000", value_parser = clap::value_parser!(u32).range(10_000..))]
    indexed: u32,
    /// For replicas: a database that can be discarded. Without it, that section runs only if it is named
    #[arg(long, value_name = "URL")]
    postgres: Option<url::Url>,
    #[command(flatten)]
    programs: peers::Programs,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Section {
    /// CPU per read against all four peers, and peak memory
    Reads,
    /// CPU for a new TLS connection and for a 1 MB reply, against nginx
    Transport,
    /// Instructions for a read, also deep in management groups
    ReadInstructions,
    /// Instructions for a write, also under policy
    WriteInstructions,
    /// What the access log adds
    Log,
    /// CPU per read with a new token each, against the JWT peers
    Tokens,
    /// p99 against Envoy's, at half of its capacity
    Latency,
    /// p99 of the reads in the mix against reads alone, at half of its capacity
    Mix,
    /// Durable writes against one fsync per write
    Writes,
    /// A create on two replicas with a distant PostgreSQL, alone and beside other writers
    Replicas,
    /// A large index against one a tenth of its size
    Scale,
    /// Lists, filters, quotas and grants at 10,000 and 100,000 resources
    Costs,
    /// Validating and deploying large templates
    Deployments,
}

/// A server that takes turns with others.
#[derive(Clone, Copy)]
struct Contender<'a> {
    name: &'a str,
    target: &'a Target,
    process: &'a Process,
}

/// One contender's tallies, by round.
#[derive(Default)]
struct Record(Vec<Tally>);

pub async fn run(rig: &Rig, options: &Options, out: &Path) -> Fallible {
    if rig.options.workers.get() != 1 {
        return Err("the targets are for one worker on one core; leave out --workers".into());
    }
    let mut card = Scorecard::default();
    for section in chosen(&options.sections) {
        if matches!(section, Section::Replicas) && options.postgres.is_none() && options.sections.is_empty() {
            eprintln!("leaving out replicas, which needs --postgres");
            continue;
        }
        eprintln!("running {}", name_of(section));
        let outcome = match section {
            Section::Reads => comparison::reads(rig, options, &mut card).await,
            Section::Transport => comparison::transport(rig, options, &mut card).await,
            Section::ReadInstructions => instructions::reads(rig, out, &mut card).await,
            Section::WriteInstructions => instructions::writes(rig, out, &mut card).await,
            Section::Mix => mix::run(rig, options, &mut card).await,
            Section::Replicas => replicas::run(rig, options.postgres.as_ref(), &mut card).await,
            Section::Log => comparison::log(rig, options, &mut card).await,
            Section::Tokens => comparison::tokens(rig, options, &mut card).await,
            Section::Latency => comparison::latency(rig, options, &mut card).await,
            Section::Writes => writes::run(rig, options, &mut card).await,
            Section::Scale => scale::run(rig, options, &mut card).await,
            Section::Deployments => deployments::run(rig, options, &mut card).await,
            Section::Costs => costs::run(rig, &mut card).await,
        };
        card.conclude(&name_of(section), outcome);
    }
    card.publish(&out.join("targets.json"))
}

impl Options {
    fn plan(&self) -> Plan {
        Plan::new("", CONNECTIONS, self.duration)
    }

    /// `workloads` gives a round's load, for each contender. Each round has another go first.
    async fn race<const N: usize>(
        &self,
        contenders: [Contender<'_>; N],
        plan: &Plan,
        workloads: impl Fn() -> Fallible<[Workload; N]>,
    ) -> Fallible<[Record; N]> {
        let mut records = [(); N].map(|()| Record::default());
        for round in 0..self.rounds.get() {
            let workloads = workloads()?;
            for place in (0..N).map(|turn| (round + turn) % N) {
                let Contender { name, target, process } = contenders[place];
                let plan = Plan { label: format!("{name}, round {} of {}", round + 1, self.rounds), ..plan.clone() };
                records[place].0.push(plan.run(target, &workloads[place], Some(process)).await?);
            }
        }
        Ok(records)
    }
}

impl<'a> Contender<'a> {
    fn gateway(name: &'a str, gateway: &'a Gateway) -> Self {
        Self { name, target: &gateway.target, process: &gateway.process }
    }
}

impl Record {
    fn median(&self, figure: fn(&Tally) -> f64) -> f64 {
        median(self.0.iter().map(figure))
    }

    fn ratio_to(&self, other: &Self, figure: fn(&Tally) -> f64) -> f64 {
        median(self.0.iter().zip(&other.0).map(|(ours, theirs)| figure(ours) / figure(theirs)))
    }
}

fn cost(tally: &Tally) -> f64 {
    tally.cost().unwrap_or(f64::NAN)
}

fn p99(tally: &Tally) -> f64 {
    tally.latency_ms(0.99)
}
