//! Making load, and counting what comes back.

use std::collections::BTreeMap;
use std::io::IsTerminal;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use hdrhistogram::Histogram;
use http::StatusCode;
use tokio::sync::Semaphore;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use super::client::{Call, Link, Protocol, Target};
use super::process::Process;
use crate::Fallible;

const STREAMS_PER_H2_CONNECTION: usize = 8;
const CALL_TIMEOUT: Duration = Duration::from_secs(30);
/// How long after a fixed-rate run its backlog may still be sent.
const CATCH_UP: Duration = Duration::from_secs(10);
const PAUSE_AFTER_FAILURE: Duration = Duration::from_millis(20);

/// What to send.
#[derive(Clone)]
pub struct Workload {
    /// Makes the call with this serial number.
    calls: Arc<dyn Fn(usize) -> Fallible<Call> + Send + Sync>,
    pub protocol: Protocol,
    pub keep_alive: bool,
    /// The run ends early once it has made this many calls.
    pub supply: usize,
}

/// How to send it.
#[derive(Clone)]
pub struct Plan {
    pub label: String,
    pub concurrency: usize,
    pub duration: Duration,
    /// Calls a second. Without one, each connection sends as soon as it has its reply.
    pub rate: Option<f64>,
    /// Once cancelled, no connection is opened, and the run ends when the server has closed the others.
    pub retired: CancellationToken,
}

pub struct Tally {
    /// In microseconds, of the calls that succeeded.
    pub latencies: Histogram<u64>,
    pub statuses: BTreeMap<u16, u64>,
    pub failures: u64,
    pub first_failure: Option<String>,
    pub elapsed: Duration,
    /// The server's, if it was ours to watch.
    cpu: Option<Duration>,
}

struct Run {
    target: Target,
    workload: Workload,
    plan: Plan,
    started: Instant,
    /// How many calls to make, at most.
    total: u64,
    claimed: AtomicU64,
    begun: AtomicU64,
    /// At a fixed rate: a permit for each call that has fallen due.
    due: Semaphore,
}

impl Workload {
    pub fn new(calls: impl Fn(usize) -> Fallible<Call> + Send + Sync + 'static) -> Self {
        Self { calls: Arc::new(calls), protocol: Protocol::Http1, keep_alive: true, supply: usize::MAX }
    }

    pub fn limited_to(self, supply: usize) -> Self {
        Self { supply, ..self }
    }
}

impl Plan {
    pub fn new(label: impl Into<String>, concurrency: usize, duration: Duration) -> Self {
        Self { label: label.into(), concurrency, duration, rate: None, retired: CancellationToken::new() }
    }

    /// For a run that its supply or its server ends.
    pub fn open_ended(label: impl Into<String>, concurrency: usize) -> Self {
        Self::new(label, concurrency, Duration::from_secs(3600))
    }

    /// Fails if any call does.
    pub async fn run(&self, target: &Target, workload: &Workload, server: Option<&Process>) -> Fallible<Tally> {
        self.require_success(self.attempt(target, workload, server).await?)
    }

    /// Like [`Self::run`], on connections from [`Self::connect`], which stay open.
    pub async fn run_on(&self, links: &mut Vec<Option<Link>>, target: &Target, workload: &Workload) -> Fallible<Tally> {
        self.require_success(self.attempt_on(links, target, workload, None).await?)
    }

    fn require_success(&self, tally: Tally) -> Fallible<Tally> {
        tally.fault().map_or(Ok(tally), |fault| Err(format!("{}: {fault}", self.label).into()))
    }

    /// Counts the calls that fail. The clock starts once the connections are open.
    pub async fn attempt(&self, target: &Target, workload: &Workload, server: Option<&Process>) -> Fallible<Tally> {
        self.attempt_on(&mut self.connect(target, workload).await?, target, workload, server).await
    }

    async fn attempt_on(
        &self,
        links: &mut Vec<Option<Link>>,
        target: &Target,
        workload: &Workload,
        server: Option<&Process>,
    ) -> Fallible<Tally> {
        let cpu_before = server.map(Process::cpu).transpose()?;
        let scheduled = self.rate.map_or(u64::MAX, |rate| (rate * self.duration.as_secs_f64()).ceil() as u64);
        let run = Arc::new(Run {
            target: target.clone(),
            workload: workload.clone(),
            plan: self.clone(),
            started: Instant::now(),
            total: scheduled.min(workload.supply as u64),
            claimed: AtomicU64::new(0),
            begun: AtomicU64::new(0),
            due: Semaphore::new(0),
        });
        if let Some(rate) = self.rate {
            let run = Arc::clone(&run);
            // A thread of its own, because the runtime's timers round to the millisecond.
            std::thread::spawn(move || run.pace(rate));
        }
        let callers: JoinSet<_> = links.drain(..).map(|link| Arc::clone(&run).keep_calling(link)).collect();
        let parts =
            tokio::select! { parts = callers.join_all() => parts, never = run.show_progress() => match never {} };

        let mut tally = Tally::new()?;
        // A schedule's last interval counts, though no call ends it.
        tally.elapsed =
            self.rate.map_or(Instant::now(), |rate| run.due_at(run.total, rate).max(Instant::now())) - run.started;
        tally.cpu = server.map(Process::cpu).transpose()?.zip(cpu_before).map(|(after, before)| after - before);
        for part in parts {
            let (part, link) = part?;
            tally.absorb(part)?;
            links.push(link);
        }
        let unsent = run.total - run.begun.load(Relaxed);
        if self.rate.is_some() && unsent > 0 {
            tally.fail(unsent, format!("the rate is out of reach: {unsent} calls were still waiting to be sent"));
        }
        if std::io::stderr().is_terminal() {
            eprint!("\r\x1b[K");
        }
        Ok(tally)
    }

    pub async fn connect(&self, target: &Target, workload: &Workload) -> Fallible<Vec<Option<Link>>> {
        let mut links: Vec<Option<Link>> = Vec::new();
        for number in 0..self.concurrency {
            let previous = links.last().and_then(Option::as_ref).filter(|_| number % STREAMS_PER_H2_CONNECTION != 0);
            links.push(match previous.and_then(Link::share) {
                None if workload.keep_alive => Some(target.connect(workload.protocol).await?),
                shared => shared,
            });
        }
        Ok(links)
    }
}

impl Run {
    fn pace(&self, rate: f64) {
        for serial in 0..self.total {
            std::thread::sleep(self.due_at(serial, rate).saturating_duration_since(Instant::now()));
            self.due.add_permits(1);
        }
    }

    fn due_at(&self, serial: u64, rate: f64) -> Instant {
        self.started + Duration::from_secs_f64(serial as f64 / rate)
    }

    /// The next call's number, and when its latency starts. At a fixed rate that is when it fell due,
    /// however long it has waited for a connection since.
    async fn next_turn(&self) -> Option<(u64, Instant)> {
        let time_allowed = self.plan.duration + self.plan.rate.map_or(Duration::ZERO, |_| CATCH_UP);
        if self.started.elapsed() >= time_allowed || self.claimed.fetch_add(1, Relaxed) >= self.total {
            return None;
        }
        let Some(rate) = self.plan.rate else { return Some((self.begun.fetch_add(1, Relaxed), Instant::now())) };
        self.due.acquire().await.ok()?.forget();
        let serial = self.begun.fetch_add(1, Relaxed);
        Some((serial, self.due_at(serial, rate)))
    }

    async fn keep_calling(self: Arc<Self>, mut link: Option<Link>) -> Fallible<(Tally, Option<Link>)> {
        let mut tally = Tally::new()?;
        while let Some((serial, since)) = self.next_turn().await {
            let call = (self.workload.calls)(serial as usize)?;
            let outcome = tokio::time::timeout(CALL_TIMEOUT, self.make(&call, &mut link)).await;
            match outcome.unwrap_or_else(|_| Err(format!("{call} timed out").into())) {
                Ok(Some(status)) => {
                    tally.latencies.record(since.elapsed().as_micros() as u64)?;
                    *tally.statuses.entry(status.as_u16()).or_default() += 1;
                }
                Ok(None) => break,
                Err(error) => {
                    tally.fail(1, error.to_string());
                    tokio::time::sleep(PAUSE_AFTER_FAILURE).await;
                }
            }
        }
        Ok((tally, link))
    }

    /// Gives nothing if it would have to connect to a retired server. A call that left is never repeated.
    async fn make(&self, call: &Call, kept: &mut Option<Link>) -> Fallible<Option<StatusCode>> {
        let mut response = None;
        if let Some(link) = kept {
            response = link.try_send(&self.target, call).await?;
        }
        let response = match response {
            Some(response) => response,
            None if self.plan.retired.is_cancelled() => return Ok(None),
            None => kept.insert(self.target.connect(self.workload.protocol).await?).send(&self.target, call).await?,
        };
        let status = call.consume(response).await;
        kept.take_if(|_| !self.workload.keep_alive);
        status.map(Some)
    }

    async fn show_progress(&self) -> std::convert::Infallible {
        let is_terminal = std::io::stderr().is_terminal();
        loop {
            tokio::time::sleep(Duration::from_millis(if is_terminal { 250 } else { 10_000 })).await;
            let (seconds, calls) = (self.started.elapsed().as_secs_f64(), self.begun.load(Relaxed));
            let line = format!("{}: {seconds:.0} s, {calls} calls, {:.0}/s", self.plan.label, calls as f64 / seconds);
            if is_terminal { eprint!("\r\x1b[K{line}") } else { eprintln!("{line}") }
        }
    }
}

impl Tally {
    fn new() -> Fallible<Self> {
        let (latencies, statuses) = (Histogram::new(3)?, BTreeMap::new());
        Ok(Self { latencies, statuses, failures: 0, first_failure: None, elapsed: Duration::ZERO, cpu: None })
    }

    pub fn calls(&self) -> f64 {
        self.latencies.len() as f64
    }

    pub fn rate(&self) -> f64 {
        self.calls() / self.elapsed.as_secs_f64()
    }

    pub fn latency_ms(&self, quantile: f64) -> f64 {
        self.latencies.value_at_quantile(quantile) as f64 / 1000.0
    }

    /// The server's CPU time for one call, in microseconds.
    pub fn cost(&self) -> Option<f64> {
        self.cpu.map(|cpu| cpu.as_secs_f64() * 1e6 / self.calls())
    }

    pub fn fault(&self) -> Option<String> {
        match &self.first_failure {
            Some(first) => Some(format!("{} calls failed, among them: {first}", self.failures)),
            None => self.latencies.is_empty().then(|| "no call was made".to_owned()),
        }
    }

    pub fn fail(&mut self, count: u64, cause: String) {
        self.failures += count;
        self.first_failure.get_or_insert(cause);
    }

    fn absorb(&mut self, part: Self) -> Fallible {
        part.statuses.into_iter().for_each(|(status, count)| *self.statuses.entry(status).or_default() += count);
        part.first_failure.into_iter().for_each(|cause| self.fail(part.failures, cause));
        Ok(self.latencies.add(part.latencies)?)
    }
}
