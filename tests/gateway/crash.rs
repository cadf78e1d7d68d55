//! Random concurrent writes against unreliable providers, while the gateway is killed again and again.
//!
//! `ARMGATE_CRASH_KILLS` and `ARMGATE_CRASH_SEED` make a longer or a different run.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use fastrand::Rng;
use tokio_util::task::AbortOnDropHandle;

use crate::support::*;

const CALLERS: usize = 4;

/// What the callers share: the gateway's current address, and a count of their calls by outcome.
struct Run {
    client: Client,
    outcomes: BTreeMap<String, usize>,
}

/// Enough that some are free while others are locked by a move or a deletion.
fn groups() -> Vec<String> {
    let in_subscription =
        |subscription| ["a", "b", "c", "d", "e"].map(|name| format!("{subscription}/resourceGroups/{name}"));
    [SUBSCRIPTION, SECOND_SUBSCRIPTION].map(in_subscription).concat()
}

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |text| text.parse().unwrap())
}

#[tokio::test]
async fn once_quiet_the_index_equals_what_providers_hold_and_no_group_is_locked() {
    let (kills, seed) = (setting("ARMGATE_CRASH_KILLS", 6), setting("ARMGATE_CRASH_SEED", 1));
    let mut random = Rng::with_seed(seed);
    let mut gate = Gate::with(|config| {
        config.set("providers.1.types", json!([{ "name": "gadgets", "kind": "tracked", "movable": true }]));
        config.set("limits.provider_timeout", "400ms").set("limits.settle_window", "1500ms").set("log.access", false)
    })
    .await;
    let mocks = [&gate.west, &gate.east, &gate.gadgets].map(Mock::clone);
    for mock in &mocks {
        let mut random = random.fork();
        mock.script(move |_| fault(&mut random));
    }

    let run = Arc::new(Mutex::new(Run { client: gate.client.clone(), outcomes: BTreeMap::new() }));
    let callers: Vec<_> =
        (0..CALLERS).map(|_| AbortOnDropHandle::new(tokio::spawn(call_forever(run.clone(), random.fork())))).collect();
    for _ in 0..kills {
        tokio::time::sleep(Duration::from_millis(random.u64(100..1200))).await;
        gate.restart().await;
        run.lock().unwrap().client = gate.client.clone();
    }
    let has_seen = |outcome: &str| run.lock().unwrap().outcomes.contains_key(outcome);
    eventually("every kind of write has been made", async || {
        ["create 201", "delete 200", "move 202", "delete group 202"].map(has_seen) == [true; 4]
    })
    .await;
    drop(callers);
    mocks.iter().for_each(Mock::clear_scripts);

    eventually("no job is left", async || open_jobs(&gate) == 0).await;
    let (held, indexed) = (held_by(&mocks), indexed_by(&gate).await);
    println!("seed {seed}, {kills} kills, {} resources at the end: {:#?}", held.len(), run.lock().unwrap().outcomes);
    assert_eq!(indexed, held, "seed {seed}");
    for group in &groups() {
        assert!(gate.put(group, located("westus")).await.status < 300, "{group} is locked");
        gate.delete_group(group).await.assert_status(200);
    }
    assert_eq!(held_by(&mocks), BTreeSet::new());
}

fn fault(random: &mut Rng) -> Option<Answer> {
    Some(match random.u8(..100) {
        0..3 => Answer::error(500, "Broken"),
        3..5 => Answer::status(200).disconnect(),
        5..8 => Answer::normal().disconnect(),
        8 => Answer::status(200).hang(),
        9 => Answer::normal().hang(),
        // Carried out after the gateway has given up on it.
        10..12 => Answer::normal().after(Duration::from_millis(random.u64(400..900))),
        12..40 => Answer::normal().after(Duration::from_millis(random.u64(..40))),
        _ => return None,
    })
}

async fn call_forever(run: Arc<Mutex<Run>>, mut random: Rng) {
    loop {
        let client = run.lock().unwrap().client.clone();
        let (kind, call) = random_call(&client, &mut random);
        let status = call.try_send().await.map_or("unanswered".to_owned(), |reply| reply.status.to_string());
        *run.lock().unwrap().outcomes.entry(format!("{kind} {status}")).or_default() += 1;
        tokio::time::sleep(Duration::from_millis(random.u64(..15))).await;
    }
}

fn random_call(client: &Client, random: &mut Rng) -> (&'static str, Call) {
    let group = &random.choice(groups()).unwrap();
    let (id, location) = random_resource(group, random);
    match random.u8(..100) {
        0..12 => ("create group", client.put(group, located("westus"))),
        12..50 => ("create", client.put(id, located(location))),
        // The child is in its parent's region or in another.
        50..62 => ("create", client.put(format!("{id}/parts/p"), located(location))),
        62..78 => ("delete", client.delete(id)),
        78..98 => {
            let resources = [Some(id), random.bool().then(|| random_resource(group, random).0)];
            let body = json!({ "targetResourceGroup": random.choice(groups()), "resources": resources.iter().flatten().collect::<Vec<_>>() });
            ("move", client.post(format!("{group}/moveResources")).json(body))
        }
        _ => ("delete group", client.delete(group)),
    }
}

fn random_resource(group: &str, random: &mut Rng) -> (String, &'static str) {
    let name = random.u8(..2);
    match random.choice(["westus", "eastus", "global"]).unwrap() {
        "global" => (format!("{group}{GADGETS}/gadgets/g{name}"), "global"),
        region => (format!("{group}{WIDGETS}/widgets/w{name}"), region),
    }
}

fn open_jobs(gate: &Gate) -> i64 {
    let store = rusqlite::Connection::open(gate.setup.folder().join("state/armgate.db")).unwrap();
    store.query_row("SELECT COUNT(*) FROM jobs", [], |row| row.get(0)).unwrap()
}

fn id_and_location(resource: &Value) -> String {
    format!("{} in {}", resource["id"], resource["location"]).to_lowercase()
}

fn held_by(mocks: &[Mock]) -> BTreeSet<String> {
    mocks.iter().flat_map(Mock::resources).map(|resource| id_and_location(&resource)).collect()
}

async fn indexed_by(gate: &Gate) -> BTreeSet<String> {
    let mut indexed = BTreeSet::new();
    for subscription in [SUBSCRIPTION, SECOND_SUBSCRIPTION] {
        for page in gate.pages(format!("{subscription}/resources")).await {
            indexed.extend(page.json()["value"].as_array().unwrap().iter().map(id_and_location));
        }
    }
    indexed
}
