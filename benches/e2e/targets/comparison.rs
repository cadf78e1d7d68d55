//! The gateway beside other proxies, and beside itself with the access log on.

use std::io::{BufRead, BufReader};

use super::peers::{Kind, Peer};
use super::{Contender, Options, QUIET, Record, cost, p99};
use crate::Fallible;
use crate::report::{Goal, MB, Scorecard};
use crate::rig::driver::{Plan, Tally, Workload};
use crate::rig::gateway::Gateway;
use crate::rig::scenario::Scenario;
use crate::rig::{Rig, scenario};

pub async fn reads(rig: &Rig, options: &Options, card: &mut Scorecard) -> Fallible {
    let gateway = Gateway::start(rig, QUIET).await?;
    let start = |kind| Peer::start(rig, &options.programs, kind, &gateway.estate);
    let (nginx, haproxy) = (start(Kind::Nginx).await?, start(Kind::Haproxy).await?);
    let (haproxy_jwt, envoy) = (start(Kind::HaproxyJwt).await?, start(Kind::EnvoyJwt).await?);
    let field = [nginx.contender(), haproxy.contender(), haproxy_jwt.contender(), envoy.contender(), ours(&gateway)];
    let records = options.race(field, &options.plan(), || Ok(alike(scenario::reads(&gateway.estate)))).await?;

    note_each(card, "reads: CPU µs", &field, &records, cost);
    note_each(card, "reads: calls/s", &field, &records, Tally::rate);
    let [nginx, peers @ .., armgate] = &records;
    for (peer, record) in field[1..].iter().zip(peers) {
        card.note(format!("reads: CPU, {} / nginx bare", peer.name), record.ratio_to(nginx, cost));
    }
    card.judge("reads: CPU, armgate / nginx bare", armgate.ratio_to(nginx, cost), Goal::AtMost(0.95));
    let [_, haproxy_jwt, envoy] = peers.each_ref().map(|peer| peer.ratio_to(armgate, cost));
    card.note("reads: CPU, the better JWT peer / armgate", haproxy_jwt.min(envoy));
    card.judge("reads: peak MB, armgate", gateway.process.peak_memory()? / MB, Goal::AtMost(40.0));
    Ok(())
}

pub async fn transport(rig: &Rig, options: &Options, card: &mut Scorecard) -> Fallible {
    let gateway = Gateway::start(rig, QUIET).await?;
    let nginx = Peer::start(rig, &options.programs, Kind::Nginx, &gateway.estate).await?;
    let (field, plan) = ([nginx.contender(), ours(&gateway)], options.plan());
    for (name, scenario) in [("a new connection", Scenario::Connections), ("a 1 MB reply", Scenario::Large)] {
        let workloads = || scenario.workload(&gateway.estate, &rig.credentials, &plan).map(alike);
        let records = options.race(field, &plan, workloads).await?;
        note_each(card, &format!("transport: CPU µs for {name}"), &field, &records, cost);
        let ratio = records[1].ratio_to(&records[0], cost);
        card.judge(format!("transport: CPU for {name}, armgate / nginx bare"), ratio, Goal::AtMost(1.1));
    }
    Ok(())
}

pub async fn log(rig: &Rig, options: &Options, card: &mut Scorecard) -> Fallible {
    let quiet = Gateway::start(rig, QUIET).await?;
    let file = tempfile::NamedTempFile::new_in(quiet.folder.path())?;
    let mut logging = Gateway::start_logging_to(rig, "log.access = true", file.reopen()?).await?;
    let field = [Contender::gateway("log off", &quiet), Contender::gateway("log on", &logging)];
    let workloads = || Ok([&quiet, &logging].map(|gateway| scenario::reads(&gateway.estate)));
    let records = options.race(field, &options.plan(), workloads).await?;
    note_each(card, "log: CPU µs", &field, &records, cost);

    let [off, on] = &records;
    logging.stop().await?;
    let (lines, calls) = (BufReader::new(file).split(b'\n').count() as f64, on.0.iter().map(Tally::calls).sum());
    if lines < calls {
        return Err(format!("the log has {lines} lines for {calls} calls, so its cost is understated").into());
    }
    card.judge("log: CPU, on / off", on.ratio_to(off, cost), Goal::AtMost(1.15));
    Ok(())
}

pub async fn tokens(rig: &Rig, options: &Options, card: &mut Scorecard) -> Fallible {
    let gateway = Gateway::start(rig, QUIET).await?;
    let start = |kind| Peer::start(rig, &options.programs, kind, &gateway.estate);
    let (haproxy, envoy) = (start(Kind::HaproxyJwt).await?, start(Kind::EnvoyJwt).await?);
    let (field, plan) = ([haproxy.contender(), envoy.contender(), ours(&gateway)], options.plan());
    let new_tokens = || Scenario::Tokens.workload(&gateway.estate, &rig.credentials, &plan).map(alike);
    let records = options.race(field, &plan, new_tokens).await?;

    note_each(card, "tokens: CPU µs", &field, &records, cost);
    let [peers @ .., armgate] = &records;
    for (peer, record) in field.iter().zip(peers) {
        card.judge(format!("tokens: CPU, armgate / {}", peer.name), armgate.ratio_to(record, cost), Goal::AtMost(1.0));
    }
    Ok(())
}

pub async fn latency(rig: &Rig, options: &Options, card: &mut Scorecard) -> Fallible {
    let gateway = Gateway::start(rig, QUIET).await?;
    let envoy = Peer::start(rig, &options.programs, Kind::EnvoyJwt, &gateway.estate).await?;
    let reads = scenario::reads(&gateway.estate);
    let [capacity] = options.race([envoy.contender()], &options.plan(), || Ok([reads.clone()])).await?;
    let (field, rate) = ([envoy.contender(), ours(&gateway)], capacity.median(Tally::rate) / 2.0);
    let records =
        options.race(field, &Plan { rate: Some(rate), ..options.plan() }, || Ok(alike(reads.clone()))).await?;

    card.note("latency: calls/s, half of Envoy's capacity", rate);
    note_each(card, "latency: p50 ms", &field, &records, |tally| tally.latency_ms(0.5));
    note_each(card, "latency: p99 ms", &field, &records, p99);
    let [envoy, armgate] = &records;
    card.judge("latency: p99, armgate / Envoy JWT", armgate.ratio_to(envoy, p99), Goal::AtMost(1.0));
    Ok(())
}

fn ours(gateway: &Gateway) -> Contender<'_> {
    Contender::gateway("armgate", gateway)
}

fn alike<const N: usize>(workload: Workload) -> [Workload; N] {
    [(); N].map(|()| workload.clone())
}

fn note_each(card: &mut Scorecard, what: &str, field: &[Contender<'_>], records: &[Record], figure: fn(&Tally) -> f64) {
    for (contender, record) in field.iter().zip(records) {
        card.note(format!("{what}, {}", contender.name), record.median(figure));
    }
}
