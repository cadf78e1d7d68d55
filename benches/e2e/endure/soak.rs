//! Laps of every kind of load, with memory read after each.

use std::time::{Duration, Instant};

use crate::Fallible;
use crate::report::{Goal, MB, Scorecard, median, name_of};
use crate::rig::Rig;
use crate::rig::driver::Plan;
use crate::rig::gateway::Gateway;
use crate::rig::scenario::Scenario::{self, Connections, H2, Large, Lists, Mix, Reads, Tokens, Writes};

const LAP: [Scenario; 8] = [Tokens, Large, Connections, H2, Lists, Writes, Reads, Mix];
const PLANNED_LAPS: u32 = 24;
const CONCURRENCY: usize = 32;

pub async fn run(rig: &Rig, duration: Duration, card: &mut Scorecard) -> Fallible {
    let gateway = Gateway::start(rig, "").await?;
    let stretch = (duration / PLANNED_LAPS / LAP.len() as u32).max(Duration::from_millis(50));
    let (started, mut samples, mut calls) = (Instant::now(), Vec::new(), 0.0);
    while started.elapsed() < duration || samples.len() < 4 {
        for scenario in LAP {
            let plan = Plan::new(name_of(&scenario), CONCURRENCY, stretch);
            calls += gateway.drive(&plan, &scenario.workload(&gateway.estate, &rig.credentials, &plan)?).await?.calls();
        }
        let memory = gateway.process.memory()? / MB;
        eprintln!("soak: {:.0} s, {calls} calls, {memory:.1} MB", started.elapsed().as_secs_f64());
        samples.push(memory);
    }

    // The first quarter fills the caches.
    let quarter =
        |number: usize| median(samples[samples.len() * (number - 1) / 4..samples.len() * number / 4].to_vec());
    card.note(format!("soak: calls answered in {:.0} s", started.elapsed().as_secs_f64()), calls);
    card.note("soak: median MB in the second quarter", quarter(2));
    card.note("soak: median MB in the last quarter", quarter(4));
    card.note("soak: peak MB", gateway.process.peak_memory()? / MB);
    card.judge("soak: last quarter / second quarter", quarter(4) / quarter(2), Goal::AtMost(1.10));
    Ok(())
}
