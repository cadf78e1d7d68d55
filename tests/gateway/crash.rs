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

struct Storm {
    run: Arc<Mutex<Run>>,
    callers: Vec<AbortOnDropHandle<()>>,
    mocks: [Mock; 3],
}

/// What the callers share.
struct Run {
    /// The current address of each replica.
    clients: Vec<Client>,
    outcomes: BTreeMap<String, usize>,
    /// Groups and resources that were created, and that nobody deletes.
    acknowledged: Vec<String>,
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
    let mut gate = Gate::with(unreliable).await;
    let (mut random, storm) = Storm::start(&gate, vec![gate.client.clone()]);
    for _ in 0..setting("ARMGATE_CRASH_KILLS", 6) {
        tokio::time::sleep(Duration::from_millis(random.u64(100..1200))).await;
        gate.restart().await;
        storm.redirect(0, &gate);
    }
    storm.end(&gate).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs PostgreSQL and Redis"]
async fn so_it_does_with_three_replicas_while_they_and_their_databases_crash() {
    let (postgres, mut redis) = (Postgres::start(), Redis::start().await);
    let shared = [("store.url", postgres.url()), ("throttle.redis_url", redis.url())];
    let mut gate =
        Gate::with(|config| shared.into_iter().fold(unreliable(config), |config, (key, url)| config.set(key, url)))
            .await;
    let mut others = [gate.setup.serve().await, gate.setup.serve().await];
    let (mut random, storm) =
        Storm::start(&gate, [&gate.server, &others[0], &others[1]].map(|server| server.client.clone()).into());
    for turn in 0..setting("ARMGATE_CRASH_KILLS", 12) {
        tokio::time::sleep(Duration::from_millis(random.u64(100..1200))).await;
        match turn % 6 {
            2 => {
                postgres.crash();
                tokio::time::sleep(Duration::from_millis(random.u64(..1500))).await;
                postgres.resume();
            }
            4 => {
                redis.crash();
                redis.resume().await;
            }
            _ => {
                let place = random.usize(..3);
                let server = others.get_mut(place.wrapping_sub(1)).unwrap_or(&mut gate.server);
                server.process.kill();
                *server = gate.setup.serve().await;
                storm.redirect(place, server);
            }
        }
    }
    storm.end(&gate).await;
}

fn unreliable(config: &mut Config) -> &mut Config {
    config.set("providers.1.types", json!([{ "name": "gadgets", "kind": "tracked", "movable": true }]));
    config.set("limits.provider_timeout", "400ms").set("limits.settle_window", "1500ms").set("log.access", false)
}

impl Storm {
    fn start(gate: &Gate, clients: Vec<Client>) -> (Rng, Self) {
        let mut random = Rng::with_seed(setting("ARMGATE_CRASH_SEED", 1));
        let mocks = [&gate.west, &gate.east, &gate.gadgets].map(Mock::clone);
        for mock in &mocks {
            let mut random = random.fork();
            mock.script(move |_| fault(&mut random));
        }
        let run = Arc::new(Mutex::new(Run { clients, outcomes: BTreeMap::new(), acknowledged: Vec::new() }));
        let caller = |_| AbortOnDropHandle::new(tokio::spawn(call_forever(run.clone(), random.fork())));
        let callers = (0..CALLERS).map(caller).collect();
        (random, Self { run, callers, mocks })
    }

    fn redirect(&self, replica: usize, to: &Client) {
        self.run.lock().unwrap().clients[replica] = to.clone();
    }

    async fn end(self, gate: &Gate) {
        let Self { run, callers, mocks } = self;
        let has_seen = |outcome: &str| run.lock().unwrap().outcomes.contains_key(outcome);
        let kinds = ["create 201", "delete 200", "move 202", "delete group 202", "keepsake 201"];
        eventually("every kind of write has been made", async || kinds.map(has_seen) == [true; 5]).await;
        drop(callers);
        mocks.iter().for_each(Mock::clear_scripts);

        gate.drain().await;
        let (held, indexed) = (held_by(&mocks), indexed_by(gate).await);
        println!("{} resources at the end: {:#?}", held.len(), run.lock().unwrap().outcomes);
        for odd in indexed.symmetric_difference(&held) {
            println!("{odd} is only {}", if held.contains(odd) { "held" } else { "indexed" });
            print_history(odd, &mocks);
        }
        assert_eq!(indexed, held);
        let acknowledged = run.lock().unwrap().acknowledged.clone();
        for keepsake in acknowledged {
            gate.get(keepsake).await.assert_status(200);
        }
        for group in groups().iter().map(String::as_str).chain([GROUP]) {
            assert!(gate.put(group, located("westus")).await.status < 300, "{group} is locked");
            gate.delete_group(group).await.assert_status(200);
        }
        assert_eq!(held_by(&mocks), BTreeSet::new());
    }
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
        let client = random.choice(&run.lock().unwrap().clients).unwrap().clone();
        let keepsake = (random.u8(..20) == 0).then(|| [group, widget][random.usize(..2)](&new_guid()));
        let (kind, call) = match &keepsake {
            Some(path) => ("keepsake", client.put(path, located("westus"))),
            None => random_call(&client, &mut random),
        };
        let status = call.try_send().await.map_or("unanswered".to_owned(), |reply| reply.status.to_string());
        run.lock().unwrap().acknowledged.extend(keepsake.filter(|_| status == "201"));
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
        50..62 if id.contains(WIDGETS) => ("create", client.put(format!("{id}/parts/p"), located(location))),
        50..78 => ("delete", client.delete(id)),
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

/// The calls that each provider got about the top-level resource of this name, in any group.
fn print_history(resource: &str, mocks: &[Mock]) {
    let name = resource.split(['/', '"']).nth(9).unwrap();
    for (place, mock) in mocks.iter().enumerate() {
        for seen in mock.requests() {
            let call = format!("{} {} {}", seen.method, seen.path, seen.text());
            if call.contains(&format!("/{name}")) {
                println!("  provider {place}: {call}");
            }
        }
    }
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
