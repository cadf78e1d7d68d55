//! The time of a create on two replicas whose PostgreSQL is 20 ms away, alone and beside other writers.

use std::sync::Arc;
use std::time::Duration;

use http::{HeaderValue, Method};
use serde_json::{Value, json};
use url::Url;
use uuid::Uuid;

use super::costs::READER;
use crate::Fallible;
use crate::report::{Goal, Scorecard};
use crate::rig::client::{Call, Target};
use crate::rig::credentials::{CALLERS, principal};
use crate::rig::driver::{Plan, Workload};
use crate::rig::estate::{Estate, Kind};
use crate::rig::gateway::{Gateway, subscription};
use crate::rig::scenario::{self, Scenario};
use crate::rig::{Rig, relay};

const ONE_WAY: Duration = Duration::from_millis(10);
const SAMPLE: Duration = Duration::from_secs(8);
/// The other writers start this much sooner, and end this much later.
const MARGIN: Duration = Duration::from_secs(2);

pub async fn run(rig: &Rig, postgres: Option<&Url>, card: &mut Scorecard) -> Fallible {
    let settings = format!(
        "store.url = '{}'\nrole_assignments = [{{ principal = '{}', role = 'Owner', scope = '/' }}]",
        far_away(postgres.ok_or("this needs --postgres")?).await?,
        principal(CALLERS)
    );
    let (near, other) = (Gateway::start(rig, &settings).await?, Gateway::start(rig, &settings).await?);
    let owner = rig.credentials.token(CALLERS)?;
    let elsewhere = Estate::plan(&subscription(1).to_string(), Kind::widgets(), 1, vec![owner.clone()])?;
    elsewhere.create(&other.target).await?;

    let alone = Plan::new("a create", 1, SAMPLE);
    let creates = || Scenario::Writes.workload(&near.estate, &rig.credentials, &alone);
    // The mean, since a median would hide waits that only some creates meet.
    let create_ms = async || Fallible::Ok(near.drive(&alone, &creates()?).await?.latencies.mean() / 1000.0);
    let (round_trip, usual) = (round_trip_ms(rig, &near.estate).await?, create_ms().await?);
    card.note("replicas: ms for a round trip", round_trip);
    card.note("replicas: ms for a create", usual);
    card.judge("replicas: round trips for a create", usual / round_trip, Goal::AtMost(7.0));

    let others: [(_, _, _, &dyn Fn() -> Fallible<Workload>); 4] = [
        ("eight writers in its group", 4, 1.5, &creates),
        ("role changes elsewhere", 1, 1.3, &|| Ok(role_changes(owner.clone()))),
        ("tag changes elsewhere", 1, 1.3, &|| Ok(tag_changes(owner.clone()))),
        ("asynchronous creates elsewhere", 2, 1.3, &|| Ok(asynchronous_creates(Arc::clone(&elsewhere)))),
    ];
    for (name, on_each_replica, goal, workload) in others {
        let plan = Plan::new(name, on_each_replica, SAMPLE + 2 * MARGIN);
        let busy = async |gateway: &Gateway| gateway.drive(&plan, &workload()?).await;
        let measure = async {
            tokio::time::sleep(MARGIN).await;
            create_ms().await
        };
        let (beside, here, there) = tokio::try_join!(measure, busy(&near), busy(&other))?;
        card.note(format!("replicas: calls/s of {name}"), here.rate() + there.rate());
        card.judge(format!("replicas: a create beside {name} / alone"), beside / usual, Goal::AtMost(goal));
    }
    Ok(())
}

async fn far_away(postgres: &Url) -> Fallible<Url> {
    let server =
        format!("{}:{}", postgres.host_str().ok_or("--postgres names no host")?, postgres.port().unwrap_or(5432));
    let (relay, mut url) = (relay::start(server, ONE_WAY).await?, postgres.clone());
    url.set_ip_host(relay.ip()).and(url.set_port(Some(relay.port()))).map_err(|()| "--postgres names no host")?;
    Ok(url)
}

/// Timers round up, so it is a little more than twice the delay.
async fn round_trip_ms(rig: &Rig, estate: &Arc<Estate>) -> Fallible<f64> {
    let relay = relay::start(rig.provider.addresses[0].to_string(), ONE_WAY).await?;
    let provider = Target::new(&format!("http://{relay}"), None).await?;
    Ok(Plan::new("a round trip", 1, MARGIN).run(&provider, &scenario::reads(estate), None).await?.latency_ms(0.5))
}

/// Grants a role and revokes it, in turn.
fn role_changes(owner: HeaderValue) -> Workload {
    let run = fastrand::u64(..);
    Workload::new(move |serial| {
        let name = Uuid::from_u64_pair(run, serial as u64 / 2);
        let path = format!("Microsoft.Authorization/roleAssignments/{name}?api-version=2022-04-01");
        let grant = put_elsewhere(&path, json!({ "principalId": name, "roleDefinitionId": READER }), &owner)?;
        Ok(if serial % 2 == 0 { grant } else { Call::new(Method::DELETE, grant.path, Some(&owner)) })
    })
}

fn tag_changes(owner: HeaderValue) -> Workload {
    let path = "Microsoft.Resources/tags/default?api-version=2021-04-01";
    Workload::new(move |serial| put_elsewhere(path, json!({ "tags": { "serial": serial.to_string() } }), &owner))
}

fn asynchronous_creates(estate: Arc<Estate>) -> Workload {
    let run = fastrand::u32(..);
    Workload::new(move |serial| {
        let call = estate.write(&format!("slow-{run}-{serial}"), serial)?;
        Ok(Call { path: format!("{}&async=1", call.path).try_into()?, statuses: &[202], ..call })
    })
}

fn put_elsewhere(rest: &str, properties: Value, token: &HeaderValue) -> Fallible<Call> {
    let path = format!("/subscriptions/{}/providers/{rest}", subscription(1)).try_into()?;
    let body = json!({ "properties": properties }).to_string().into();
    Ok(Call { body, statuses: &[200, 201], ..Call::new(Method::PUT, path, Some(token)) })
}
