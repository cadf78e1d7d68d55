//! The load test.

mod plot;
mod remote;

use std::collections::BTreeMap;
use std::num::{NonZeroU32, NonZeroUsize};
use std::path::Path;
use std::time::{Duration, Instant};

use serde::Serialize;
use serde_json::json;

use crate::Fallible;
use crate::report::{MB, chosen, duration, name_of, number, print_table, save};
use crate::rig::Rig;
use crate::rig::driver::{Plan, Tally};
use crate::rig::gateway::Gateway;
use crate::rig::scenario::Scenario;

/// The default throttle on reads.
const FLOOD_BURST: f64 = 250.0;
const FLOOD_REFILL: f64 = 25.0;

#[derive(clap::Parser)]
pub struct Options {
    /// [default: all that the target allows]
    scenarios: Vec<Scenario>,
    /// Of each scenario
    #[arg(short, long, value_name = "TIME", default_value = "3s", value_parser = duration)]
    duration: Duration,
    /// Calls in flight at once, at most
    #[arg(short, long, value_name = "COUNT", default_value = "64")]
    concurrency: NonZeroUsize,
    /// Send this many calls a second, and count each one's latency from when it was due
    #[arg(short, long, value_name = "COUNT")]
    rate: Option<NonZeroU32>,
    #[command(flatten)]
    remote: remote::Options,
}

struct Outcome {
    scenario: Scenario,
    tally: Tally,
    peak_memory: Option<f64>,
}

#[derive(Serialize)]
struct Summary {
    scenario: String,
    calls: u64,
    per_second: f64,
    p50_ms: f64,
    p90_ms: f64,
    p99_ms: f64,
    p999_ms: f64,
    max_ms: f64,
    cpu_us_per_call: Option<f64>,
    peak_mb: Option<f64>,
    statuses: BTreeMap<u16, u64>,
    failures: u64,
    fault: Option<String>,
}

pub async fn run(rig: &Rig, options: &Options, out: &Path) -> Fallible {
    let mut outcomes = Vec::new();
    let ran = match &options.remote.url {
        Some(url) => remote::run(rig, url, options, &mut outcomes).await,
        None => run_locally(rig, options, &mut outcomes).await,
    };
    // What was measured before an error is still worth having.
    let published = if outcomes.is_empty() { Ok(()) } else { publish(options, &outcomes, out) };
    ran.and(published)
}

async fn run_locally(rig: &Rig, options: &Options, outcomes: &mut Vec<Outcome>) -> Fallible {
    for &scenario in chosen(&options.scenarios) {
        let (plan, mut gateway) = (options.announce(scenario), Gateway::start(rig, "").await?);
        let (workload, throttled) = (scenario.workload(&gateway.estate, &rig.credentials, &plan)?, Instant::now());
        if scenario == Scenario::Flood {
            gateway.edit(&format!("throttle.reads = {{ burst = {FLOOD_BURST}, per_second = {FLOOD_REFILL} }}"))?;
            gateway.reload().await?;
        }
        let mut tally = plan.attempt(&gateway.target, &workload, Some(&gateway.process)).await?;
        let allowed = (FLOOD_BURST + FLOOD_REFILL * throttled.elapsed().as_secs_f64()).ceil() as u64;
        if let Some(&admitted) =
            tally.statuses.get(&200).filter(|&&count| scenario == Scenario::Flood && count > allowed)
        {
            tally.fail(admitted - allowed, format!("the throttle admitted {admitted} calls, and allows {allowed}"));
        }
        outcomes.push(Outcome { scenario, tally, peak_memory: Some(gateway.process.peak_memory()?) });
    }
    Ok(())
}

fn publish(options: &Options, outcomes: &[Outcome], out: &Path) -> Fallible {
    let summaries: Vec<_> = outcomes.iter().map(Summary::of).collect();
    let heading = [
        "scenario", "calls", "calls/s", "p50 ms", "p90 ms", "p99 ms", "p99.9 ms", "max ms", "CPU µs", "peak MB",
        "failed",
    ];
    print_table(&heading, summaries.iter().map(Summary::cells));

    let (seconds, concurrency) = (options.duration.as_secs_f64(), options.concurrency);
    let document =
        json!({ "seconds": seconds, "concurrency": concurrency, "rate": options.rate, "scenarios": summaries });
    save(&out.join("load.json"), &serde_json::to_string_pretty(&document)?)?;
    let pace = options.rate.map_or("at full speed".to_owned(), |rate| format!("at {rate} calls/s"));
    let curves: Vec<_> = outcomes.iter().map(|outcome| (name_of(&outcome.scenario), &outcome.tally)).collect();
    save(&out.join("load.svg"), &plot::draw(&format!("Latency {pace}, concurrency {concurrency}"), &curves))?;

    let faults = summaries.iter().filter_map(|row| Some(format!("{}: {}", row.scenario, row.fault.as_ref()?)));
    let faults: Vec<_> = faults.collect();
    if faults.is_empty() { Ok(()) } else { Err(faults.join("\n       ").into()) }
}

impl Options {
    /// Says that a scenario is starting, and gives its plan.
    fn announce(&self, scenario: Scenario) -> Plan {
        eprintln!("running {}", name_of(&scenario));
        let rate = self.rate.map(|rate| rate.get().into());
        Plan { rate, ..Plan::new(name_of(&scenario), self.concurrency.get(), self.duration) }
    }
}

impl Summary {
    fn of(Outcome { scenario, tally, peak_memory }: &Outcome) -> Self {
        Self {
            scenario: name_of(scenario),
            calls: tally.latencies.len(),
            per_second: tally.rate(),
            p50_ms: tally.latency_ms(0.5),
            p90_ms: tally.latency_ms(0.9),
            p99_ms: tally.latency_ms(0.99),
            p999_ms: tally.latency_ms(0.999),
            max_ms: tally.latency_ms(1.0),
            cpu_us_per_call: tally.cost(),
            peak_mb: peak_memory.map(|bytes| bytes / MB),
            statuses: tally.statuses.clone(),
            failures: tally.failures,
            fault: tally.fault(),
        }
    }

    fn cells(&self) -> Vec<String> {
        let mut cells = vec![self.scenario.clone(), self.calls.to_string()];
        cells.extend([self.per_second, self.p50_ms, self.p90_ms, self.p99_ms, self.p999_ms, self.max_ms].map(number));
        cells.extend([self.cpu_us_per_call, self.peak_mb].map(|figure| figure.map_or("-".to_owned(), number)));
        cells.push(self.failures.to_string());
        cells
    }
}
