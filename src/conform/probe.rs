//! The means of one scenario: a scratch subscription at one endpoint, calls into it, and verdicts on them.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::time::Duration;

use http::Method;
use serde_json::{Value, json};
use uuid::Uuid;

use super::Run;
use super::endpoint::{Endpoint, Phase};
use super::exchange::{Evidence, Exchange, Request, Sent, text};
use super::patience::Patience;
use super::rules::Rule;
use crate::arm::clock::Timestamp;
use crate::arm::operation::retry_after;
use crate::arm::path::subscription_key;
use crate::arm::subscription::State;
use crate::upstream::Failure;
use crate::upstream::body::BodyError;

const RETRIES_WHEN_THROTTLED: usize = 5;
/// Stands for a front door under another name. It is never called.
const OTHER_ORIGIN: &str = "https://other.armgate.invalid";

/// The scenario cannot go on. The report already says why.
pub struct Stopped;

pub type Step<T = ()> = Result<T, Stopped>;

pub struct Probe<'a> {
    pub run: &'a Run<'a>,
    pub endpoint: &'a Endpoint,
    /// Such as `widgets in westus`.
    pub place: String,
    /// The path of the scratch subscription.
    pub subscription: String,
    /// What the provider was last told of it.
    pub state: Cell<Option<State>>,
    pub phase: Cell<Phase>,
    /// Changes that have not been seen to end.
    pub open_changes: Cell<usize>,
    /// The ids whose creation was refused, which a provider may have stored all the same.
    pub refused: RefCell<BTreeSet<String>>,
    has_other_origin: Cell<bool>,
    /// Once its registration has been refused, further notices would only repeat that finding.
    takes_notices: Cell<bool>,
}

impl<'a> Probe<'a> {
    pub fn new(run: &'a Run<'a>, endpoint: &'a Endpoint, what: &str) -> Self {
        Self {
            run,
            endpoint,
            place: format!("{what} in {}", endpoint.location),
            subscription: subscription_key(Uuid::new_v4()),
            state: Cell::new(None),
            phase: Cell::new(Phase::Checking),
            open_changes: Cell::new(0),
            refused: RefCell::default(),
            has_other_origin: Cell::new(false),
            takes_notices: Cell::new(true),
        }
    }

    /// For the rest of the scenario, to tell links that are built from `referer` from those that only match it.
    pub fn use_other_origin(&self) {
        self.has_other_origin.set(true);
    }

    /// The one in `referer`.
    pub fn origin(&self) -> &str {
        let is_other = self.has_other_origin.get() && self.phase.get() == Phase::Checking;
        if is_other { OTHER_ORIGIN } else { self.run.origin.origin_text() }
    }

    pub fn request(&self, method: Method, path: &str) -> Request {
        let run = self.run;
        let versions = crate::arm::ArmPath::parse(path).map(|path| run.provider.versions_at(&path)).ok();
        let of_type = versions.filter(|own| run.options.api_version.is_none() || !own.offers(&run.api_version));
        let version = of_type.and_then(|own| own.preferred()).unwrap_or(&run.api_version);
        Request::new(method, format!("{path}?api-version={version}"))
    }

    pub async fn get(&self, path: &str) -> Step<Exchange> {
        self.send(self.request(Method::GET, path)).await
    }

    /// Makes one call, and holds its reply to the rules for all replies.
    pub async fn send(&self, request: Request) -> Step<Exchange> {
        let mut patience = self.run.options.operation_timeout;
        for _ in 0..RETRIES_WHEN_THROTTLED {
            let exchange = self.send_once(request.clone()).await?;
            let asked_for = retry_after(&exchange.headers).filter(|_| matches!(exchange.status, 429 | 503));
            let wait = asked_for.or((exchange.status == 429).then_some(Duration::from_secs(1)));
            let Some(wait) = wait.filter(|wait| *wait <= patience) else { return Ok(exchange) };
            patience -= wait;
            tokio::time::sleep(wait).await;
        }
        self.send_once(request).await
    }

    async fn send_once(&self, request: Request) -> Step<Exchange> {
        let phase = self.phase.get();
        if phase == Phase::Checking && self.run.interrupted.is_cancelled() && request.method != Method::GET {
            return Err(Stopped);
        }
        // Noted first, since the reply may never come.
        let created = &self.endpoint.created;
        let is_resource = request.is_write() && request.path() != self.subscription;
        let is_new = is_resource && created.borrow_mut().insert(request.path().to_owned());
        let sent = self.endpoint.address(self.origin(), request);
        let outcome = self.endpoint.call(self.run, &sent, phase).await;
        let had_no_effect = match &outcome {
            Some(Ok(exchange)) => exchange.is_refusal() || exchange.is_unsupported(),
            Some(Err(failure)) => !failure.was_sent(),
            None => true,
        };
        if is_new && had_no_effect {
            created.borrow_mut().remove(sent.request.path());
            if matches!(outcome, Some(Ok(_))) {
                self.refused.borrow_mut().insert(sent.request.path().to_owned());
            }
        }
        match outcome {
            Some(Ok(exchange)) => {
                self.check_reply(&exchange);
                return Ok(exchange);
            }
            Some(Err(Failure::Body { error: BodyError::TooLarge, max_size })) => {
                self.record(Rule::ReplySize, Some(&format!("the reply is over {max_size} bytes")), &sent, None);
            }
            Some(Err(failure)) => self.record(Rule::ReplyArrives, Some(&failure.to_string()), &sent, None),
            None => self.skip(Rule::ReplyArrives, "the endpoint was given up, so its other checks were left out"),
        }
        Err(Stopped)
    }

    pub fn notice(&self, state: State) -> Request {
        let properties = json!({ "tenantId": self.run.caller.tenant, "registeredFeatures": [] });
        let body =
            json!({ "state": state, "registrationDate": Timestamp::now().http_date(), "properties": properties });
        Request::new(Method::PUT, format!("{}?api-version=2.0", self.subscription)).with(body)
    }

    /// Sends a notice until the provider is done with it: the link of a 202 is not for following.
    pub async fn deliver(&self, state: State, notice: Request) -> Step<Exchange> {
        let mut patience = Patience::new(self.run);
        loop {
            let exchange = self.send(notice.clone()).await?;
            self.state.set(Some(state));
            if exchange.status != 202 || !patience.pause().await {
                return Ok(exchange);
            }
        }
    }

    /// Says whether the provider accepted the state.
    pub async fn announce(&self, state: State) -> Step<bool> {
        if !self.takes_notices.get() {
            return Ok(false);
        }
        let is_first = self.state.get().is_none() && state == State::Registered;
        let exchange = self.deliver(state, self.notice(state)).await?;
        let rule = if is_first { Rule::NoticeRegistered } else { Rule::NoticeStates };
        let advice = match exchange.status {
            _ if !is_first => "",
            401 | 403 => "; check that the entry's credentials are the ones that the provider expects",
            _ => "; a provider that takes no notices needs notify_subscriptions = false",
        };
        let problem = format!("the notice of the state {state} was answered {}{advice}", exchange.status);
        let is_accepted = self.expect(rule, matches!(exchange.status, 200 | 201 | 204), &exchange, &problem);
        self.takes_notices.set(is_accepted || !is_first);
        Ok(is_accepted)
    }

    /// As the front door does before a first write. A provider that refuses may still pass other rules.
    pub async fn register(&self) -> Step {
        if self.run.provider.notify_subscriptions && self.state.get().is_none() {
            self.announce(State::Registered).await?;
        }
        Ok(())
    }

    pub fn expect(&self, rule: Rule, holds: bool, exchange: &Exchange, problem: &str) -> bool {
        self.expect_none(rule, (!holds).then_some(problem), exchange)
    }

    pub fn expect_none(&self, rule: Rule, problem: Option<impl AsRef<str>>, exchange: &Exchange) -> bool {
        self.record(rule, problem.as_ref().map(AsRef::as_ref), &exchange.sent, Some(exchange));
        problem.is_none()
    }

    pub fn expect_status(&self, rule: Rule, exchange: &Exchange, status: u16, what: &str) -> bool {
        let problem = format!("{what} was answered {}, not {status}", exchange.status);
        self.expect(rule, exchange.status == status, exchange, &problem)
    }

    pub fn skip(&self, rule: Rule, reason: &str) {
        if self.phase.get() == Phase::Checking {
            self.run.report.borrow_mut().skip(rule, &self.place, reason);
        }
    }

    fn record(&self, rule: Rule, problem: Option<&str>, sent: &Sent, reply: Option<&Exchange>) {
        if self.phase.get() == Phase::Tidying {
            return;
        }
        let mut report = self.run.report.borrow_mut();
        let Some(problem) = problem else { return report.pass(rule) };
        if report.breach(rule, &self.place, || Evidence::new(problem, sent, reply, &self.run.tokens.borrow())) {
            (self.run.progress)(&format!("{}: {} is broken", self.place, rule.id()));
        }
    }
}

/// Stops the scenario unless the condition holds.
pub fn proceed_if(holds: bool) -> Step {
    if holds { Ok(()) } else { Err(Stopped) }
}

/// The first of these members that is not a string with something in it.
pub fn lacks<'n>(json: &Value, names: &[&'n str]) -> Option<&'n str> {
    names.iter().copied().find(|&name| text(&json[name]).is_none())
}
