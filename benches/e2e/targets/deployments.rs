//! Templates with many resources, against the same calls made one by one.

use std::sync::Arc;
use std::time::{Duration, Instant};

use http::Method;
use serde_json::{Value, json};

use super::costs::cpu;
use super::{Options, QUIET};
use crate::Fallible;
use crate::report::{Goal, Scorecard, median};
use crate::rig::Rig;
use crate::rig::client::Call;
use crate::rig::driver::{Plan, Workload};
use crate::rig::estate::{Kind, PLATFORM_VERSION};
use crate::rig::gateway::Gateway;
use crate::rig::provider::{LOCATIONS, PADDING};

const MANY: usize = 800;
const FEW: usize = MANY / 4;
const CHAIN: usize = 50;
/// The default of `deployments.max_parallel`.
const SIDE_BY_SIDE: usize = 16;

pub async fn run(rig: &Rig, options: &Options, card: &mut Scorecard) -> Fallible {
    let gateway = &Gateway::start(rig, QUIET).await?;
    let validate = async |count| {
        let call = request(gateway, Method::POST, "/validate", "v", count, true)?;
        cpu(gateway, async |_| gateway.target.fetch(&call).await.map(drop)).await
    };
    let (few, many) = (validate(FEW).await?, validate(MANY).await?);
    card.judge(format!("deployments: CPU ms to validate {MANY} resources"), many * 1e3, Goal::AtMost(100.0));
    card.judge(format!("deployments: the same for each, {MANY} / {FEW}"), many / few / 4.0, Goal::AtMost(1.25));

    let mut rounds = Vec::new();
    for round in 0..options.rounds.get() {
        let estate = Arc::clone(&gateway.estate);
        let puts = Workload::new(move |serial| estate.write(&format!("p{round}-{serial}"), serial)).limited_to(MANY);
        let direct = MANY as f64 / gateway.drive(&Plan::open_ended("the same PUTs", SIDE_BY_SIDE), &puts).await?.rate();
        let (seconds, written) = deploy(gateway, &format!("m{round}"), MANY, false).await?;
        let (_, written_by_few) = deploy(gateway, &format!("f{round}"), FEW, false).await?;
        let (chain, _) = deploy(gateway, &format!("c{round}"), CHAIN, true).await?;
        rounds.push([seconds, seconds / direct, chain, written / written_by_few]);
    }
    let middle = |figure: usize| median(rounds.iter().map(|round| round[figure]));
    card.note(format!("deployments: seconds for {MANY} independent resources"), middle(0));
    card.judge("deployments: the same / their PUTs", middle(1), Goal::AtMost(2.0));
    card.judge(format!("deployments: seconds for a chain of {CHAIN}"), middle(2), Goal::AtMost(2.0));
    card.judge(format!("deployments: bytes written for each, {MANY} / {FEW}"), middle(3), Goal::AtMost(1.25));
    Ok(())
}

/// Every resource is written out, as Bicep does it, with a body of 1 KB.
fn request(
    gateway: &Gateway,
    method: Method,
    action: &str,
    name: &str,
    count: usize,
    is_chain: bool,
) -> Fallible<Call> {
    let Kind { name: kind, api_version, .. } = Kind::widgets();
    let declare = |number: usize| {
        let earlier = number.checked_sub(1).filter(|_| is_chain);
        let earlier =
            earlier.map(|earlier| format!("[resourceId('{kind}', format('{{0}}-{earlier}', deployment().name))]"));
        json!({
            "type": kind, "apiVersion": api_version, "name": format!("[format('{{0}}-{number}', deployment().name)]"),
            "location": LOCATIONS[0], "dependsOn": Vec::from_iter(earlier), "properties": { "notes": "n".repeat(PADDING) },
        })
    };
    let template =
        json!({ "$schema": "", "contentVersion": "1", "resources": (0..count).map(declare).collect::<Value>() });
    let body = json!({ "properties": { "mode": "Incremental", "template": template } }).to_string().into();
    let path =
        format!("{}/providers/Microsoft.Resources/deployments/{name}{action}?{PLATFORM_VERSION}", gateway.estate.group);
    Ok(Call { body, statuses: &[200, 201], ..gateway.estate.call(method, path.try_into()?, 0) })
}

/// The seconds from the PUT to the end, and the bytes that the gateway wrote for each resource.
async fn deploy(gateway: &Gateway, name: &str, count: usize, is_chain: bool) -> Fallible<(f64, f64)> {
    let put = request(gateway, Method::PUT, "", name, count, is_chain)?;
    let (began, before) = (Instant::now(), gateway.process.bytes_written()?);
    let accepted = gateway.target.fetch(&put).await?;
    let link: http::Uri = accepted.headers().get("azure-asyncoperation").ok_or("no polling link")?.to_str()?.parse()?;
    let poll = gateway.estate.call(Method::GET, link.path_and_query().ok_or("the link has no path")?.clone(), 0);
    loop {
        let status: Value = serde_json::from_slice(gateway.target.fetch(&poll).await?.body())?;
        match status["status"].as_str() {
            Some("Running") => tokio::time::sleep(Duration::from_millis(20)).await,
            Some("Succeeded") => break,
            _ => return Err(format!("the deployment ended with {status}").into()),
        }
    }
    Ok((began.elapsed().as_secs_f64(), (gateway.process.bytes_written()? - before) / count as f64))
}
