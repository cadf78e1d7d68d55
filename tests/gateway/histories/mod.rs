//! Seeded random histories against the real binary, many side by side. See `docs/testing.md`.

mod caller;
mod estate;
mod governance;
mod history;
mod invariants;
mod provider;

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use fastrand::Rng;
use futures_util::future::join_all;
use futures_util::{StreamExt, stream};
use tokio::time::sleep;

use crate::support::*;
use caller::{Caller, Replicas};
use estate::Time;
use history::*;
use invariants::{Judge, Shown};
use provider::Provider;

/// Longer than a job's lease.
const LONG_PAUSE: Duration = Duration::from_secs(17);
const OPERATION_WINDOW: Duration = Duration::from_secs(4);
const MAX_DRAIN: Duration = Duration::from_secs(120);

/// The histories that share a store and its gateways.
struct Round {
    began: Instant,
    histories: Vec<History>,
    providers: Arc<BTreeMap<u64, Mutex<Provider>>>,
    setup: Setup,
    servers: Vec<Server>,
    pauses: Vec<Range<Time>>,
    /// What was done to the gateways.
    lines: Vec<(Time, String)>,
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn nothing_is_lost_or_deleted_wrongly() {
    let setting = |name, default| std::env::var(name).map_or(default, |text| text.parse().unwrap());
    let (first, count) = (setting("ARMGATE_FIRST_SEED", 0), setting("ARMGATE_HISTORIES", 24));
    let seeds: Vec<u64> = (first..first + count).collect();
    // Jobs drain mostly by waiting, so the next round's storm need not wait for them.
    let storming = tokio::sync::Mutex::new(());
    let run = async |seeds| {
        let turn = storming.lock().await;
        let mut round = Round::start(seeds).await;
        round.storm().await;
        drop(turn);
        round.drain().await;
        (round.judge().await, round)
    };
    let mut rounds =
        stream::iter(seeds.chunks(setting("ARMGATE_SIDE_BY_SIDE", 500) as usize)).map(run).buffer_unordered(6);
    let (mut failed, mut totals, began) = (Vec::new(), BTreeMap::new(), Instant::now());
    while let Some((seeds, round)) = rounds.next().await {
        failed.extend(seeds);
        round.count(&mut totals);
        println!("{} histories, of which {} failed, in {:.0?}", totals["histories"], failed.len(), began.elapsed());
    }
    println!("{totals:#?}");
    assert_eq!(failed, [0; 0], "the histories of these seeds failed");
    for kind in [
        "PUT resource",
        "DELETE resource",
        "POST move",
        "DELETE group",
        "PUT lock",
        "PUT role",
        "PUT policy",
        "PUT deployment",
    ] {
        assert!(totals.contains_key(&format!("{kind}, acknowledged")), "no {kind} was acknowledged");
    }
}

impl Round {
    async fn start(seeds: &[u64]) -> Self {
        let mut setup = Setup::new();
        let subscription = |seed| {
            let id = History::new(seed, Instant::now()).subscription();
            json!({ "id": name_of(&id), "tenant": TENANT, "registered": ["Contoso.Widgets"] })
        };
        let limits = json!({
            "provider_timeout": "1s", "settle_window": "3s", "read_lag": "1500ms", "operation_window": format!("{OPERATION_WINDOW:?}"),
            // One history's faults must not close an endpoint to the others.
            "breaker_failures": 1_000_000,
        });
        let config = setup.config.set("subscriptions", seeds.iter().copied().map(subscription).collect::<Value>());
        config.set("limits", limits).set("log.access", false).set("server.keep_correlation_id", true);
        config.set("providers.0.api_versions", json!([OLD_VERSION, NEW_VERSION, PREVIEW]));
        config.set("providers.0.notify_subscriptions", false).set("server.workers", 1);
        let mut servers = vec![setup.serve().await];
        if setup.store_url().starts_with("postgres") {
            servers.push(setup.serve().await);
        }

        let began = Instant::now();
        let histories: Vec<_> = seeds.iter().map(|&seed| History::new(seed, began)).collect();
        let providers = histories.iter().map(|history| (history.seed, Mutex::new(Provider::new(history.clone()))));
        let providers = Arc::new(providers.collect::<BTreeMap<_, _>>());
        for (place, mock) in [&setup.mocks.west, &setup.mocks.east].into_iter().enumerate() {
            let providers = Arc::clone(&providers);
            mock.keep_no_record();
            mock.script(move |seen| Some(providers[&History::seed_in(&seen.path)].lock().unwrap().answer(place, seen)));
        }
        Self { began, histories, providers, setup, servers, pauses: Vec::new(), lines: Vec::new() }
    }

    /// Kills and pauses gateways for as long as the callers call.
    async fn storm(&mut self) {
        let replicas: Replicas = Arc::new(Mutex::new(self.servers.iter().map(|it| it.client.clone()).collect()));
        let callers = self.histories.iter().flat_map(|history| [0, 1].map(|it| Caller::new(history, it, &replicas)));
        let callers: Vec<_> = callers.map(|caller| tokio::spawn(caller.run())).collect();
        let (mut random, mut has_paused_long) = (Rng::with_seed(self.histories[0].seed), false);
        while callers.iter().filter(|caller| !caller.is_finished()).count() > callers.len() / 10 {
            sleep(Duration::from_millis(random.u64(2500..5500))).await;
            let place = random.usize(..self.servers.len());
            if random.bool() {
                self.replace(place, random.u8(..4) == 0).await;
                replicas.lock().unwrap()[place] = self.servers[place].client.clone();
            } else {
                let is_long = !has_paused_long && random.u8(..3) == 0;
                has_paused_long |= is_long;
                self.pause(place, if is_long { LONG_PAUSE } else { Duration::from_millis(random.u64(..3000)) }).await;
            }
        }
        join_all(callers).await.into_iter().for_each(Result::unwrap);
        self.providers.values().for_each(|provider| provider.lock().unwrap().is_calm = true);
        self.note("the faults stop".to_owned());
    }

    async fn replace(&mut self, place: usize, retires_version: bool) {
        self.note(format!("gateway {place} is killed"));
        self.servers[place].process.kill();
        if retires_version {
            self.note(format!("the registry no longer offers {OLD_VERSION}"));
            self.setup.config.set("providers.0.api_versions", json!([NEW_VERSION, PREVIEW]));
        }
        self.servers[place] = self.setup.serve().await;
    }

    async fn pause(&mut self, place: usize, length: Duration) {
        let start = self.began.elapsed();
        self.note(format!("gateway {place} is paused"));
        self.servers[place].process.signal("STOP");
        sleep(length).await;
        self.servers[place].process.signal("CONT");
        self.note(format!("gateway {place} resumes"));
        self.pauses.push(start..self.began.elapsed());
    }

    fn note(&mut self, line: String) {
        self.lines.push((self.began.elapsed(), format!("== {line}")));
    }

    /// A job that never ends is left for [`Self::judge`] to report.
    async fn drain(&self) {
        let deadline = Instant::now() + MAX_DRAIN;
        let is_acting = |history: &History| {
            let mut provider = self.providers[&history.seed].lock().unwrap();
            provider.catch_up(&mut history.record().estate, history.now())
        };
        let mut quiet_looks = 0;
        while quiet_looks < 2 && Instant::now() < deadline {
            sleep(Duration::from_millis(500)).await;
            let is_quiet = !self.histories.iter().any(is_acting) && self.jobs().await.is_empty();
            quiet_looks = if is_quiet { quiet_looks + 1 } else { 0 };
        }
    }

    async fn jobs(&self) -> Vec<Value> {
        serde_json::from_slice(&self.servers[0].admin.get("/admin/inspect/jobs").await.assert_status(200).body).unwrap()
    }

    /// Prints the histories that fail, and returns their seeds.
    async fn judge(&self) -> Vec<u64> {
        let (server, jobs) = (&self.servers[0], self.jobs().await);
        let client = server.h2().connected().await;
        let judge = async |history: &History| {
            let shown = Shown::by(&client, history).await;
            let mut record = history.record();
            let mut breaches = Judge { record: &record, shown: &shown, pauses: &self.pauses }.breaches();
            let is_its = |job: &&Value| History::seed_in(job["subject"].as_str().unwrap()) == history.seed;
            breaches.extend(jobs.iter().filter(is_its).map(|job| format!("{job} never ends")));
            record.lines.extend_from_slice(&self.lines);
            let report = || format!("--- seed {} ---\n{}\n{record}", history.seed, breaches.join("\n"));
            (!breaches.is_empty()).then(|| (history.seed, report()))
        };
        let failures: Vec<_> = stream::iter(&self.histories).map(judge).buffered(16).collect().await;
        failures.into_iter().flatten().inspect(|(_, report)| println!("{report}")).map(|(seed, _)| seed).collect()
    }

    /// How much was really tried.
    fn count(&self, totals: &mut BTreeMap<String, usize>) {
        let mut add = |name: String, amount| *totals.entry(name).or_default() += amount;
        add("histories".to_owned(), self.histories.len());
        add("kills".to_owned(), self.lines.iter().filter(|(_, line)| line.ends_with("killed")).count());
        add("pauses".to_owned(), self.pauses.len());
        for record in self.histories.iter().map(History::record) {
            add("calls".to_owned(), record.acts.len());
            add("calls to providers".to_owned(), record.lines.iter().filter(|(_, it)| it.contains(" for #")).count());
            for act in record.acts.iter().filter(|act| act.acknowledged().is_some()) {
                let kinds = [
                    ("@lock", "lock"),
                    ("@role", "role"),
                    ("@policy", "policy"),
                    ("/move", "move"),
                    ("/deploy", "deployment"),
                    ("/", "resource"),
                    ("", "group"),
                ];
                let (_, kind) = kinds.into_iter().find(|(mark, _)| act.id.contains(mark)).unwrap();
                add(format!("{} {kind}, acknowledged", act.method), 1);
            }
        }
    }
}
