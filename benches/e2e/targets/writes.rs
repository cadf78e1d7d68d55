//! Durable writes, against what the disk would allow if each had a sync of its own.

use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::{Duration, Instant};

use super::{Options, cost};
use crate::Fallible;
use crate::report::{Scorecard, median};
use crate::rig::Rig;
use crate::rig::driver::Plan;
use crate::rig::gateway::Gateway;
use crate::rig::scenario::Scenario;

const PAGE: usize = 4096;
const PAGES: usize = 1000;

struct Round {
    syncs: f64,
    reads: f64,
    writes: f64,
    write_cost: f64,
}

pub async fn run(rig: &Rig, options: &Options, card: &mut Scorecard) -> Fallible {
    let gateway = Gateway::start(rig, "").await?;
    let drive = async |scenario: Scenario, label: &str| {
        let plan = Plan { label: label.to_owned(), ..options.plan() };
        gateway.drive(&plan, &scenario.workload(&gateway.estate, &rig.credentials, &plan)?).await
    };
    let mut rounds = Vec::new();
    for _ in 0..options.rounds.get() {
        let syncs = sync_rate(gateway.folder.path(), options.duration / 2)?;
        let (reads, writes) = (drive(Scenario::Reads, "reads").await?, drive(Scenario::Writes, "writes").await?);
        rounds.push(Round { syncs, reads: reads.rate(), writes: writes.rate(), write_cost: cost(&writes) });
    }

    let middle = |figure: fn(&Round) -> f64| median(rounds.iter().map(figure));
    card.note("writes: fsyncs/s, one at a time", middle(|round| round.syncs));
    card.note("writes: reads/s", middle(|round| round.reads));
    card.note("writes: writes/s", middle(|round| round.writes));
    card.note("writes: CPU µs", middle(|round| round.write_cost));
    card.note("writes: rate / fsyncs", middle(|round| round.writes / round.syncs));
    card.note("writes: rate / reads", middle(|round| round.writes / round.reads));
    Ok(())
}

/// Overwrites one page and syncs it, over and over, as a write-ahead log that has reached its size does.
fn sync_rate(folder: &Path, duration: Duration) -> Fallible<f64> {
    let file = tempfile::tempfile_in(folder)?;
    file.write_all_at(&vec![0; PAGE * PAGES], 0)?;
    file.sync_all()?;
    let (started, mut count) = (Instant::now(), 0);
    while started.elapsed() < duration {
        file.write_all_at(&[1; PAGE], (count % PAGES * PAGE) as u64)?;
        file.sync_all()?;
        count += 1;
    }
    Ok(count as f64 / started.elapsed().as_secs_f64())
}
