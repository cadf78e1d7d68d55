//! Reloads and then a drain, under load that behaves as it would behind a load balancer: it opens no
//! connection once `/readyz` fails, and uses those that it has until the gateway closes them.

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::try_join_all;
use rustix::process::Signal;

use crate::Fallible;
use crate::report::{Goal, MB, Scorecard};
use crate::rig::Rig;
use crate::rig::driver::{Plan, Tally, Workload};
use crate::rig::gateway::Gateway;
use crate::rig::scenario::Scenario;

const BETWEEN_RELOADS: Duration = Duration::from_millis(100);
const DRAIN_DELAY: &str = "server.drain_delay = '1s'";
/// Longer than the drain delay, so that these calls are in flight when accepting stops.
const SLOW_PROVIDER: &str = "delay=1500";

pub async fn run(rig: &Rig, count: usize, card: &mut Scorecard) -> Fallible {
    let mut gateway = Gateway::start(rig, DRAIN_DELAY).await?;
    let (plan, target, estate) = (Plan::open_ended("load", 16), gateway.target.clone(), Arc::clone(&gateway.estate));
    let scenarios = [Scenario::Mix, Scenario::H2, Scenario::Connections];
    let workloads = scenarios.iter().map(|scenario| scenario.workload(&estate, &rig.credentials, &plan));
    let mut workloads = workloads.collect::<Fallible<Vec<_>>>()?;
    let slow = Workload::new(move |serial| estate.read_with(SLOW_PROVIDER, serial));
    workloads.extend([Scenario::H2.carry(slow.clone()), slow]);

    let load = try_join_all(workloads.iter().map(|workload| plan.attempt(&target, workload, None)));
    let operator = async {
        for number in 0..count {
            tokio::time::sleep(BETWEEN_RELOADS).await;
            reload(&mut gateway, number).await?;
        }
        card.note(format!("reloads: MB after {count}"), gateway.process.memory()? / MB);
        let signalled = Instant::now();
        gateway.process.signal(Signal::TERM)?;
        gateway.await_readiness(&[503]).await?;
        plan.retired.cancel();
        Ok((gateway.process.exit().await?, signalled.elapsed()))
    };
    let (tallies, (status, draining)) = tokio::try_join!(load, operator)?;

    let failures: u64 = tallies.iter().map(|tally| tally.failures).sum();
    card.note("reloads: calls answered", tallies.iter().map(Tally::calls).sum());
    card.judge(format!("reloads: calls failed in {count} reloads and a drain"), failures as f64, Goal::AtMost(0.0));
    card.note("reloads: seconds from SIGTERM to exit", draining.as_secs_f64());
    card.judge("reloads: exit code", status.code().map_or(f64::NAN, f64::from), Goal::AtMost(0.0));
    tallies.iter().find_map(Tally::fault).map_or(Ok(()), |fault| Err(fault.into()))
}

/// By signal and by admin call in turn. Each changes the region, which shows in the routing id.
async fn reload(gateway: &mut Gateway, number: usize) -> Fallible {
    gateway.edit(&format!("server.region = 'r{number}'"))?;
    if number.is_multiple_of(2) {
        gateway.process.signal(Signal::HUP)?
    } else {
        gateway.reload().await?
    }
    let (call, prefix) = (gateway.estate.read(number), format!("R{number}:"));
    let is_in_force = async || {
        let reply = gateway.target.fetch(&call).await.unwrap_or_default();
        reply.headers().get("x-ms-routing-request-id").is_some_and(|id| id.as_bytes().starts_with(prefix.as_bytes()))
    };
    gateway.process.wait_until("the reload was in force", is_in_force).await
}
