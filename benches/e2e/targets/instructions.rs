//! Instructions for each call, counted by Callgrind, which a busy machine does not disturb.

use std::path::Path;
use std::process::Command;

use http::{HeaderValue, Method};
use serde_json::{Value, json};

use super::{CONNECTIONS, QUIET};
use crate::Fallible;
use crate::report::{Goal, Scorecard};
use crate::rig::Rig;
use crate::rig::client::Call;
use crate::rig::credentials::{CALLERS, principal};
use crate::rig::driver::Plan;
use crate::rig::estate::Kind;
use crate::rig::gateway::{Gateway, subscription};
use crate::rig::scenario::Scenario;

const READS: usize = 10_000;
const WRITES: usize = 2_000;
const MANAGEMENT_GROUP_DEPTH: usize = 6;
const ASSIGNMENTS: usize = 200;
const MATCHING_ASSIGNMENTS: usize = 10;

/// A gateway under Callgrind.
struct Counted<'a> {
    rig: &'a Rig,
    gateway: Gateway,
    owner: HeaderValue,
    /// Where the profiles are kept, for `callgrind_annotate`.
    out: &'a Path,
    dumps: usize,
}

pub async fn reads(rig: &Rig, out: &Path, card: &mut Scorecard) -> Fallible {
    let mut counted = Counted::start(rig, QUIET, out).await?;
    let plain = counted.count("read", Scenario::Reads, READS).await?;
    card.judge("instructions: a cached read", plain, Goal::AtMost(55_000.0));

    let group = |level| format!("/providers/Microsoft.Management/managementGroups/level{level}");
    for level in 1..=MANAGEMENT_GROUP_DEPTH {
        let details = if level > 1 { json!({ "parent": { "id": group(level - 1) } }) } else { json!({}) };
        counted.put(&group(level), "2023-04-01", json!({ "properties": { "details": details } })).await?;
    }
    let placement = format!("{}/subscriptions/{}", group(MANAGEMENT_GROUP_DEPTH), subscription(0));
    counted.put(&placement, "2023-04-01", json!({})).await?;
    counted.gateway.warm_up(rig).await?;
    let deep = counted.count("read-in-management-groups", Scenario::Reads, READS).await?;
    // Two counts of the same calls differ by up to this much, since timers and wake-ups do.
    card.judge("instructions: a read six management groups deep / one in none", deep / plain, Goal::AtMost(1.01));
    Ok(())
}

pub async fn writes(rig: &Rig, out: &Path, card: &mut Scorecard) -> Fallible {
    let mut counted = Counted::start(rig, "", out).await?;
    let plain = counted.count("write", Scenario::Writes, WRITES).await?;
    card.judge("instructions: a durable write", plain, Goal::AtMost(250_000.0));

    // On a new store, since a write costs more as the indexes deepen.
    drop(counted);
    let mut counted = Counted::start(rig, "", out).await?;
    let scope = format!("/subscriptions/{}/providers/Microsoft.Authorization", subscription(0));
    for number in 0..ASSIGNMENTS {
        let kind = if number < MATCHING_ASSIGNMENTS { Kind::widgets().name } else { format!("Other.Things/t{number}") };
        let conditions = json!([
            { "field": "type", "equals": kind },
            { "field": "location", "notIn": "[parameters('allowed')]" },
        ]);
        let rule = json!({ "if": { "allOf": conditions }, "then": { "effect": "deny" } });
        let definition = format!("{scope}/policyDefinitions/d{number}");
        let properties = json!({ "mode": "All", "parameters": { "allowed": { "type": "Array" } }, "policyRule": rule });
        counted.put(&definition, "2023-04-01", json!({ "properties": properties })).await?;
        let parameters = json!({ "allowed": { "value": Kind::widgets().locations } });
        let assignment = json!({ "properties": { "policyDefinitionId": definition, "parameters": parameters } });
        counted.put(&format!("{scope}/policyAssignments/a{number}"), "2023-04-01", assignment).await?;
    }
    let denied = Call {
        body: json!({ "location": "westus2" }).to_string().into(),
        statuses: &[403],
        ..counted.gateway.estate.write("denied", 0)?
    };
    counted.gateway.target.fetch(&denied).await?;
    let governed = counted.count("write-under-policy", Scenario::Writes, WRITES).await?;
    card.judge("instructions: a write under 200 assignments / one under none", governed / plain, Goal::AtMost(1.15));
    Ok(())
}

impl<'a> Counted<'a> {
    async fn start(rig: &'a Rig, settings: &str, out: &'a Path) -> Fallible<Self> {
        let owner =
            format!("role_assignments = [{{ principal = '{}', role = 'Owner', scope = '/' }}]", principal(CALLERS));
        let mut gateway = Gateway::start(rig, &format!("{owner}\n{settings}")).await?;
        gateway.stop().await?;
        gateway.resume_under(rig, &["valgrind", "--tool=callgrind", "--callgrind-out-file=profile"]).await?;
        gateway.warm_up(rig).await?;
        Ok(Self { rig, gateway, owner: rig.credentials.token(CALLERS)?, out, dumps: 0 })
    }

    async fn put(&self, path: &str, version: &str, body: Value) -> Fallible {
        let call = Call::new(Method::PUT, format!("{path}?api-version={version}").try_into()?, Some(&self.owner));
        let call = Call { body: body.to_string().into(), statuses: &[200, 201, 202], ..call };
        self.gateway.target.fetch(&call).await.map(drop)
    }

    /// Of all threads. Counting begins once the connections are open and each has carried a few calls.
    async fn count(&mut self, name: &str, scenario: Scenario, calls: usize) -> Fallible<f64> {
        let (Gateway { target, estate, folder, .. }, plan) = (&self.gateway, Plan::open_ended(name, CONNECTIONS));
        let workload = || scenario.workload(estate, &self.rig.credentials, &plan);
        let mut links = plan.connect(target, &workload()?).await?;
        plan.run_on(&mut links, target, &workload()?.limited_to(4 * CONNECTIONS)).await?;
        self.tell_callgrind("zero")?;
        let tally = plan.run_on(&mut links, target, &workload()?.limited_to(calls)).await?;
        self.tell_callgrind("dump")?;

        self.dumps += 1;
        let profile = std::fs::read_to_string(folder.path().join(format!("profile.{}", self.dumps)))?;
        std::fs::write(self.out.join(format!("callgrind.{name}")), &profile)?;
        let total = profile.lines().find_map(|line| line.strip_prefix("totals: "));
        Ok(total.ok_or("the profile has no total")?.trim().parse::<f64>()? / tally.calls())
    }

    fn tell_callgrind(&self, command: &str) -> Fallible {
        let told = Command::new("vgdb").args([&format!("--pid={}", self.gateway.process.id()), command]).output()?;
        if told.status.success() { Ok(()) } else { Err(String::from_utf8_lossy(&told.stderr).into()) }
    }
}
