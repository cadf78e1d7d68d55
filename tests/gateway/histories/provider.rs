//! A provider that is honest but awkward. It never says what is not so, or was not so a moment ago, and it keeps
//! within the limits that the gateway is configured with.

use std::time::Duration;

use fastrand::Rng;

use super::estate::{Estate, Life, Time, is_within};
use super::history::*;
use crate::support::*;

pub const MAX_READ_LAG: Duration = Duration::from_millis(800);
/// For a late write, and for an operation of which reads show nothing.
const MAX_DELAY_MS: u64 = 1500;

pub struct Provider {
    history: History,
    random: Rng,
    pub is_calm: bool,
    read_lag: Duration,
    /// Whether its own 404s lack the contract's error body.
    gives_bare_404s: bool,
    /// Whether a version that lacks a type fails to say that this is why.
    is_vague: bool,
    retires_version_at: Option<Time>,
    /// By region: until when an ingress answers in its place, and with what.
    outages: [Option<(Time, Answer)>; 2],
    late_writes: Vec<(Time, Write)>,
    operations: Vec<Operation>,
}

#[derive(Clone)]
struct Write {
    region: &'static str,
    act: usize,
    change: Change,
}

#[derive(Clone)]
enum Change {
    Put(String),
    Patch(String),
    Delete(String),
    Move { ids: Vec<String>, target: String },
}

struct Operation {
    write: Write,
    ends: Time,
    has_ended: bool,
    fails: bool,
    /// Whether the resource shows a `provisioningState` meanwhile.
    is_visible: bool,
    link_breaks: Option<Time>,
}

impl Provider {
    pub fn new(history: History) -> Self {
        let mut random = Rng::with_seed(history.seed ^ 0x5eed);
        Self {
            is_calm: false,
            read_lag: Duration::from_millis(if random.bool() {
                random.u64(..MAX_READ_LAG.as_millis() as u64)
            } else {
                0
            }),
            gives_bare_404s: random.u8(..8) == 0,
            is_vague: random.bool(),
            retires_version_at: (random.u8(..4) == 0).then(|| Duration::from_millis(random.u64(2000..9000))),
            outages: [None, None],
            late_writes: Vec::new(),
            operations: Vec::new(),
            history,
            random,
        }
    }

    pub fn answer(&mut self, place: usize, seen: &Seen) -> Answer {
        let history = self.history.clone();
        let (mut record, now, id) = (history.record(), history.now(), short_id(&seen.path));
        let act = seen.header("x-ms-correlation-request-id").parse().unwrap();
        self.catch_up(&mut record.estate, now);
        let arrival = Arrival { id: id.clone(), region: REGIONS[place], arrived: now, act };
        match seen.method.as_str() {
            "GET" => {}
            "DELETE" => record.deletes.push(arrival),
            "PUT" => record.puts.push(arrival),
            other => record.other_writes.push((other.to_owned(), arrival)),
        }
        let version = seen.query.trim_start_matches("api-version=");
        let (answer, remark) = if let Some(page) = self.ingress_page(place, now) {
            (page, "from the ingress")
        } else if version == PREVIEW || (version == OLD_VERSION && self.retires_version_at.is_some_and(|at| at < now)) {
            (self.refuse_version(&seen.method, version), "for its version")
        } else if seen.method == "GET" {
            (self.read(&record.estate, REGIONS[place], &id, now), "")
        } else {
            let write = Write { region: REGIONS[place], act, change: Change::of(seen, id.clone()) };
            self.write_awkwardly(&mut record.estate, write, version, now)
        };
        let (region, method, status) = (REGIONS[place], &seen.method, answer.status_code());
        record.lines.push((now, format!("    {region} got {method} {id} for #{act}: {status} {remark}")));
        answer
    }

    /// Carries out what has fallen due, in order. Returns whether anything is still to come.
    pub fn catch_up(&mut self, estate: &mut Estate, now: Time) -> bool {
        loop {
            let late = self.late_writes.iter().enumerate().map(|(place, (due, _))| (*due, false, place));
            let running = self.operations.iter().enumerate().filter(|(_, operation)| !operation.has_ended);
            match late.chain(running.map(|(place, operation)| (operation.ends, true, place))).min() {
                Some((due, true, place)) if due <= now => self.operations[place].end(estate),
                Some((due, false, place)) if due <= now => {
                    let (_, write) = self.late_writes.remove(place);
                    if self.refusal(estate, &write, due).is_none() {
                        write.carry_out(estate, "Succeeded", due);
                    }
                }
                next => return next.is_some(),
            }
        }
    }

    fn happens(&mut self, percent: u8) -> bool {
        !self.is_calm && self.random.u8(..100) < percent
    }

    fn ingress_page(&mut self, place: usize, now: Time) -> Option<Answer> {
        let is_out = self.outages[place].as_ref().is_some_and(|(until, _)| now < *until && !self.is_calm);
        if !is_out {
            self.outages[place] = self.happens(3).then(|| {
                let page = match self.random.u8(..6) {
                    0 => Answer::status(404),
                    1 => Answer::status(404).json(json!({ "message": "no Route matched with those values" })),
                    2 | 3 => Answer::status(404).body("<h1>404 Not Found</h1>"),
                    4 => Answer::status(502).body("<h1>502 Bad Gateway</h1>"),
                    _ => Answer::status(503).body("<h1>503 Service Unavailable</h1>"),
                };
                // Some outlast the settle window.
                let longest = if self.random.u8(..4) == 0 { 7000 } else { 1500 };
                (now + Duration::from_millis(self.random.u64(..longest)), page)
            });
        }
        self.outages[place].as_ref().map(|(_, page)| page.clone())
    }

    fn refuse_version(&self, method: &str, version: &str) -> Answer {
        match (self.is_vague, version, method) {
            (true, PREVIEW, "DELETE") => Answer::status(204),
            (true, PREVIEW, _) => Answer::error(404, "NotFound"),
            (true, ..) => Answer::error(400, "InvalidApiVersionParameter"),
            (false, ..) => Answer::error(404, "InvalidResourceType"),
        }
    }

    fn not_found(&self) -> Answer {
        if self.gives_bare_404s { Answer::status(404) } else { Answer::error(404, "ResourceNotFound") }
    }

    fn read(&self, estate: &Estate, region: &str, id: &str, now: Time) -> Answer {
        let shown = now.saturating_sub(self.read_lag);
        let (collection, name) = id.rsplit_once('/').unwrap();
        if collection.ends_with("statuses") || collection.ends_with("results") {
            let operation = &self.operations[name.parse::<usize>().unwrap()];
            return match (collection.ends_with("statuses"), operation.has_ended, operation.fails) {
                _ if operation.link_breaks.is_some_and(|at| at < now) => Answer::error(404, "OperationNotFound"),
                (true, false, _) => Answer::ok(json!({ "status": "Running" })),
                (true, true, fails) => Answer::ok(json!({ "status": if fails { "Failed" } else { "Succeeded" } })),
                (false, false, _) => Answer::status(202),
                (false, true, true) => Answer::error(409, "NoCapacity"),
                (false, true, false) => Answer::status(204),
            };
        }
        if ["widgets", "parts"].contains(&name) {
            let is_item = |life: &&Life| life.region == region && life.id.rsplit_once('/').unwrap().0 == id;
            let items: Vec<_> = estate.held_at(shown).filter(is_item).map(|life| self.body(life, shown)).collect();
            return Answer::ok(json!({ "value": items }));
        }
        estate.find(region, id, shown).map_or(self.not_found(), |life| Answer::ok(self.body(life, shown)))
    }

    fn body(&self, life: &Life, time: Time) -> Value {
        let properties = json!({ "provisioningState": life.state_at(time) });
        json!({ "id": self.history.path(&life.id), "location": life.region, "properties": properties })
    }

    fn write_awkwardly(
        &mut self,
        estate: &mut Estate,
        write: Write,
        version: &str,
        now: Time,
    ) -> (Answer, &'static str) {
        if self.happens(6) {
            self.late_writes.push((now + Duration::from_millis(self.random.u64(..MAX_DELAY_MS)), write));
            let answer = Answer::status(504);
            return (if self.random.bool() { answer.hang() } else { answer }, "and is carried out late");
        }
        if self.happens(6) {
            return match self.random.u8(..3) {
                0 => (Answer::error(500, "Broken"), "and nothing is done"),
                1 => (Answer::error(409, "InUse"), "and nothing is done"),
                _ => (Answer::status(502).disconnect(), "and nothing is done"),
            };
        }
        let answer = match self.refusal(estate, &write, now) {
            Some(refusal) => refusal,
            None if self.random.u8(..100) < 35 => self.begin_operation(estate, write, version, now),
            None if self.happens(4) => {
                write.in_part().carry_out(estate, "Succeeded", now);
                return (Answer::error(500, "Broken"), "although it has acted");
            }
            None => self.write_at_once(estate, &write, "Succeeded", now),
        };
        if self.happens(8) { (answer.disconnect(), "but the reply is lost") } else { (answer, "") }
    }

    fn refusal(&self, estate: &Estate, write: &Write, now: Time) -> Option<Answer> {
        let (region, touched) = (write.region, write.change.touched());
        let is_related = |other: &String| touched.iter().any(|id| is_within(id, other) || is_within(other, id));
        let mut running = self.operations.iter().filter(|it| !it.has_ended && it.write.region == region);
        match &write.change {
            _ if running.any(|it| it.write.change.touched().iter().any(is_related)) => {
                Some(Answer::error(409, "AnotherOperationInProgress"))
            }
            Change::Patch(id) if estate.find(region, id, now).is_none() => Some(self.not_found()),
            Change::Delete(id) if estate.find(region, id, now).is_none() => {
                Some(if self.is_vague { self.not_found() } else { Answer::status(204) })
            }
            Change::Move { ids, .. } if ids.iter().any(|id| !estate.holds_within(region, id, now)) => {
                Some(Answer::error(404, "ResourceNotFound"))
            }
            Change::Move { ids, target } => {
                let mut moving = estate.held_at(now).filter(|life| ids.iter().any(|id| is_within(&life.id, id)));
                let is_taken = |life: &Life| estate.find(region, &moved(&life.id, target), now).is_some();
                moving.any(|life| life.region == region && is_taken(life)).then(|| Answer::error(409, "NameIsTaken"))
            }
            _ => None,
        }
    }

    fn write_at_once(&self, estate: &mut Estate, write: &Write, state: &'static str, now: Time) -> Answer {
        let (Change::Put(id) | Change::Patch(id)) = &write.change else {
            write.carry_out(estate, state, now);
            return Answer::status(200);
        };
        let status = if estate.find(write.region, id, now).is_some() { 200 } else { 201 };
        write.carry_out(estate, state, now);
        Answer::status(status).json(self.body(estate.find(write.region, id, now).unwrap(), now))
    }

    fn begin_operation(&mut self, estate: &mut Estate, write: Write, version: &str, now: Time) -> Answer {
        let is_visible = matches!(write.change, Change::Put(_)) && self.random.bool();
        let ends = now + Duration::from_millis(self.random.u64(..if is_visible { 5000 } else { MAX_DELAY_MS }));
        let (fails, breaks) = (self.happens(25), self.happens(12));
        let link_breaks = breaks.then(|| now + Duration::from_millis(self.random.u64(..1500)));
        let answer = if is_visible { self.write_at_once(estate, &write, "Working", now) } else { Answer::status(202) };
        let link = |kind| {
            let (subscription, number) = (self.history.subscription(), self.operations.len());
            format!("{subscription}{WIDGETS}/locations/{}/{kind}/{number}?api-version={version}", write.region)
        };
        let answer = match self.random.u8(..10) {
            0 => answer,
            1..5 if !is_visible => answer.header("location", link("results")),
            _ => answer.header("azure-asyncoperation", link("statuses")),
        };
        self.operations.push(Operation { write, ends, has_ended: false, fails, is_visible, link_breaks });
        answer
    }
}

impl Operation {
    fn end(&mut self, estate: &mut Estate) {
        self.has_ended = true;
        match &self.write.change {
            _ if !self.fails => self.write.carry_out(estate, "Succeeded", self.ends),
            // What a failed creation leaves behind is up to the provider, and so is how much of a failed move is done.
            Change::Put(_) if self.is_visible || self.write.act.is_multiple_of(2) => {
                self.write.carry_out(estate, "Failed", self.ends);
            }
            Change::Move { .. } if self.write.act.is_multiple_of(2) => {
                self.write.in_part().carry_out(estate, "Succeeded", self.ends);
            }
            _ => {}
        }
    }
}

impl Write {
    fn in_part(&self) -> Self {
        let mut part = self.clone();
        if let Change::Move { ids, .. } = &mut part.change {
            ids.truncate(1);
        }
        part
    }

    fn carry_out(&self, estate: &mut Estate, state: &'static str, now: Time) {
        match &self.change {
            Change::Put(id) => estate.put(self.region, id, state, Some(self.act), now),
            Change::Patch(id) => estate.set_state(self.region, id, state, now),
            Change::Delete(id) => drop(estate.remove(self.region, id, now)),
            Change::Move { ids, target } => {
                for id in ids.iter().flat_map(|id| estate.remove(self.region, id, now)).collect::<Vec<_>>() {
                    estate.put(self.region, &moved(&id, target), state, None, now);
                }
            }
        }
    }
}

impl Change {
    fn of(seen: &Seen, id: String) -> Self {
        let short = |id: &Value| short_id(id.as_str().unwrap());
        match seen.method.as_str() {
            "PUT" => Self::Put(id),
            "PATCH" => Self::Patch(id),
            "DELETE" => Self::Delete(id),
            _ => Self::Move {
                ids: seen.json()["resources"].as_array().unwrap().iter().map(short).collect(),
                target: short(&seen.json()["targetResourceGroup"]),
            },
        }
    }

    fn touched(&self) -> Vec<String> {
        match self {
            Self::Put(id) | Self::Patch(id) | Self::Delete(id) => vec![id.clone()],
            Self::Move { ids, target } => ids.iter().flat_map(|id| [id.clone(), moved(id, target)]).collect(),
        }
    }
}

fn moved(id: &str, target: &str) -> String {
    format!("{target}/{}", id.split_once('/').unwrap().1)
}
