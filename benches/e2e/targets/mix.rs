//! How long reads wait behind lists and writes.

use super::{Options, QUIET, p99};
use crate::Fallible;
use crate::report::{Goal, Scorecard, median};
use crate::rig::Rig;
use crate::rig::driver::Plan;
use crate::rig::gateway::Gateway;
use crate::rig::scenario::{self, READS_IN_MIX, Scenario};

pub async fn run(rig: &Rig, options: &Options, card: &mut Scorecard) -> Fallible {
    let gateway = Gateway::start(rig, QUIET).await?;
    let plan = Plan { label: "mix".to_owned(), duration: 3 * options.duration, ..options.plan() };
    let capacity = gateway.drive(&plan, &Scenario::Mix.workload(&gateway.estate, &rig.credentials, &plan)?).await?;
    let (rate, reads) = (capacity.rate() / 2.0, scenario::reads(&gateway.estate));
    let at = |share: f64| Plan { label: "mix".to_owned(), rate: Some(share * rate), ..options.plan() };
    let (whole, of_reads, of_the_rest) = (at(1.0), at(READS_IN_MIX), at(1.0 - READS_IN_MIX));

    let mut rounds = Vec::new();
    for _ in 0..options.rounds.get() {
        let (alone, rest) = (gateway.drive(&whole, &reads).await?, scenario::mix_without_reads(&gateway.estate));
        let (mixed, _) = tokio::try_join!(gateway.drive(&of_reads, &reads), gateway.drive(&of_the_rest, &rest))?;
        rounds.push((p99(&alone), p99(&mixed)));
    }
    card.note("mix: calls/s, half of the capacity", rate);
    card.note("mix: p99 ms of reads alone", median(rounds.iter().map(|round| round.0)));
    card.note("mix: p99 ms of the reads in the mix", median(rounds.iter().map(|round| round.1)));
    card.judge("mix: p99, in the mix / alone", median(rounds.iter().map(|round| round.1 / round.0)), Goal::AtMost(2.0));
    Ok(())
}
