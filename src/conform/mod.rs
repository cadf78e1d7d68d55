//! `armgate conform`: checking a provider against its side of the contract.
//!
//! A run is many short scenarios. Each has a scratch subscription and resources of its own, so they can wait
//! for their operations at the same time, and one that stops takes no other with it.

mod checks;
mod endpoint;
mod exchange;
mod names;
mod operation;
mod output;
mod patience;
mod probe;
mod replies;
mod report;
mod rules;
mod subject;
mod tidy;
mod trial;

use std::cell::{Cell, RefCell};
use std::time::Duration;

use futures_util::future::join_all;
use futures_util::{StreamExt, stream};
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;
use uuid::Uuid;

pub use report::{Report, Verdict};

use crate::auth::{Caller, Claims};
use crate::config::limits::Limits;
use crate::config::registry::Provider;
use crate::config::value::HttpUrl;
use checks::Scenario;
use endpoint::Endpoint;
use probe::{Probe, Step};
use report::Leftover;
use rules::Rule;
use subject::Subject;

/// For a provider that declares none.
/// How long an interrupted scenario may go on waiting, since a finished creation is easier to delete.
const GRACE: Duration = Duration::from_secs(5);
const HEARTBEAT: Duration = Duration::from_secs(10);

const NO_TYPES: &str = "no type is known: add types to the provider's entry, or list them in its operations";
const NO_RESOURCE: &str = "no resource could be created: see put-create";
const NO_REPLY: &str = "a call got no reply: see reply-arrives";
const INTERRUPTED: &str = "the run was interrupted";

pub struct Options {
    pub api_version: Option<String>,
    pub operation_timeout: Duration,
    pub list_size: usize,
    /// Scenarios under way at one endpoint.
    pub parallel: usize,
}

pub struct Run<'a> {
    provider: &'a Provider,
    limits: Limits,
    /// The front door's, for `referer`.
    origin: HttpUrl,
    options: Options,
    api_version: String,
    caller: Caller,
    endpoints: Vec<Endpoint>,
    tokens: RefCell<Vec<String>>,
    report: RefCell<Report>,
    progress: &'a dyn Fn(&str),
    interrupted: CancellationToken,
    started: Instant,
}

impl<'a> Run<'a> {
    pub fn new(
        provider: &'a Provider,
        mut limits: Limits,
        origin: HttpUrl,
        options: Options,
        progress: &'a dyn Fn(&str),
    ) -> Result<Self, rustls::Error> {
        // A connection for each call, since one that the provider closes unannounced would lose a write at random.
        limits.endpoint_connection_age = Duration::ZERO;
        let api_version =
            options.api_version.as_deref().or(provider.versions.preferred()).unwrap_or(crate::arm::version::ANY);
        Ok(Self {
            caller: application(&origin),
            endpoints: Endpoint::all_of(provider)?,
            tokens: RefCell::default(),
            report: RefCell::new(Report::new(&provider.namespace, api_version)),
            api_version: api_version.to_owned(),
            interrupted: CancellationToken::new(),
            started: Instant::now(),
            provider,
            limits,
            origin,
            options,
            progress,
        })
    }

    pub async fn check(&self) {
        let (provider, count) = (self.provider, self.endpoints.len());
        (self.progress)(&format!("checking {} {} at {count} endpoint(s)", provider.namespace, self.api_version));
        let subjects = self.subjects().await;
        let plans: Vec<_> = self.endpoints.iter().map(|at| (at, Scenario::plan(provider, at, &subjects))).collect();
        let (total, done) = (plans.iter().map(|(_, plan)| plan.len()).sum::<usize>(), Cell::new(0));
        let play = async |endpoint: &Endpoint, scenario: &Scenario<'_>| {
            let probe = Probe::new(self, endpoint, scenario.about());
            if self.perform(&probe, scenario.play(&probe)).await.is_some() || !self.interrupted.is_cancelled() {
                done.set(done.get() + 1);
                (self.progress)(&format!("[{}/{total}] {}: {}", done.get(), probe.place, scenario.title));
            }
        };
        let play = &play;
        let everywhere = join_all(plans.iter().map(|(endpoint, plan)| {
            stream::iter(plan).for_each_concurrent(self.options.parallel, move |scenario| play(endpoint, scenario))
        }));
        let heartbeat = async {
            loop {
                let before = done.get();
                sleep(HEARTBEAT).await;
                if done.get() == before {
                    (self.progress)(&format!("[{before}/{total}] waiting for the provider"));
                }
            }
        };
        tokio::select! {
            _ = everywhere => {}
            () = heartbeat => {}
        }
    }

    /// Ends the checks. [`Self::check`] goes on until it has tidied up.
    pub fn interrupt(&self) {
        self.interrupted.cancel();
    }

    pub fn into_report(self) -> Report {
        let mut report = self.report.into_inner();
        for endpoint in self.endpoints {
            let left = |id| Leftover { location: endpoint.location.to_string(), id };
            report.leftovers.extend(endpoint.created.take().into_iter().map(left));
        }
        report.took = self.started.elapsed();
        report.was_interrupted = self.interrupted.is_cancelled();
        let has_created = report.verdict(Rule::GetFound) != Verdict::Skipped;
        report.obstacle = match report.obstacle {
            _ if report.was_interrupted => Some(INTERRUPTED),
            _ if report.verdict(Rule::ReplyArrives) == Verdict::Fail => Some(NO_REPLY),
            None if !has_created => Some(NO_RESOURCE),
            obstacle => obstacle,
        };
        report
    }

    /// Reads the provider's operations, which name its actions and any types that the registry leaves out.
    async fn subjects(&self) -> Vec<Subject> {
        let mut operations = Vec::new();
        if let Some(endpoint) = self.endpoints.iter().find(|endpoint| endpoint.is_default) {
            let probe = Probe::new(self, endpoint, "the provider");
            operations = self.perform(&probe, checks::operations(&probe)).await.unwrap_or_default();
        }
        let (subjects, mut report) = (Subject::all_of(self.provider, &operations), self.report.borrow_mut());
        for declared in self.provider.types.iter().filter(|one| subjects.iter().all(|other| other.name != one.name)) {
            report.skip(Rule::PutCreate, &declared.name, "the contract has no writes outside a resource group");
        }
        if subjects.is_empty() {
            report.obstacle = Some(NO_TYPES);
        } else if self.provider.types.is_empty() {
            let names: Vec<_> = subjects.iter().map(|subject| subject.name.as_str()).collect();
            (self.progress)(&format!("types found in its operations: {}", names.join(", ")));
        }
        subjects
    }

    /// Runs one scenario, and then deletes what it created.
    async fn perform<T>(&self, probe: &Probe<'_>, scenario: impl Future<Output = Step<T>>) -> Option<T> {
        if self.interrupted.is_cancelled() {
            return None;
        }
        let cut_short = async {
            self.interrupted.cancelled().await;
            sleep(GRACE).await;
        };
        let outcome = tokio::select! {
            outcome = scenario => outcome.ok(),
            () = cut_short => None,
        };
        Box::pin(probe.tidy()).await;
        outcome
    }
}

/// The caller that a first-party provider is told of: an application in a scratch tenant.
fn application(origin: &HttpUrl) -> Caller {
    let (tenant, origin) = (Uuid::new_v4(), origin.origin_text());
    let claims = Claims {
        iss: format!("{origin}/{tenant}/v2.0"),
        oid: Some(Uuid::new_v4().to_string()),
        appid: Uuid::new_v4().to_string().into(),
        appidacr: "1".into(),
        ..Claims::default()
    };
    Caller::new(&claims, tenant, &format!("{origin}/"))
}
