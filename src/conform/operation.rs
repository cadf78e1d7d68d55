//! Following a call to its end, by whichever asynchronous pattern the provider chooses.

use http::header::{LOCATION, RETRY_AFTER};
use http::{HeaderName, Method};
use serde_json::Value;

use super::exchange::{Exchange, Request, spells, text};
use super::patience::Patience;
use super::probe::{Probe, Step, Stopped, lacks, proceed_if};
use super::rules::Rule;
use crate::arm::header::ASYNC_OPERATION;
use crate::arm::operation::Progress;

/// The contract lets a read of a status fail without the operation having failed.
const FAILED_READS_OF_STATUS: usize = 3;

pub struct Outcome {
    /// What stands for the synchronous reply, or else the poll that told of a failure.
    pub answer: Exchange,
    pub succeeded: bool,
    /// Whether it began with a 202.
    pub was_accepted: bool,
}

struct Follower<'a> {
    probe: &'a Probe<'a>,
    first: &'a Exchange,
    patience: Patience,
    /// Whether any poll, or the resource, has said that the work goes on.
    was_running: bool,
}

impl Probe<'_> {
    /// Sends a write, a DELETE or an action, and waits until it has had its effect.
    pub async fn change(&self, request: Request) -> Step<Outcome> {
        self.open_changes.update(|open| open + 1);
        let outcome = self.see_through(request).await?;
        self.open_changes.update(|open| open - 1);
        Ok(outcome)
    }

    async fn see_through(&self, request: Request) -> Step<Outcome> {
        let first = self.send(request).await?;
        let request = &first.sent.request;
        let progress = first.progress().filter(|_| request.is_write());
        let says_it_goes_on =
            first.status == 202 || progress == Some(Progress::Running) || first.header(&ASYNC_OPERATION).is_some();
        let succeeded = first.is_success() && progress != Some(Progress::Failed);
        if (first.is_success() && says_it_goes_on) || (succeeded && request.is_write()) {
            // Taken before any poll, so it shows work in progress whenever a poll then does.
            let glimpse = if request.method == Method::POST { None } else { Some(self.get(request.path()).await?) };
            // A 200 or 201 is not taken at its word: the resource may show that the work goes on.
            let is_written = request.is_write() && first.status != 202;
            let was_running = is_written && glimpse.as_ref().and_then(Exchange::progress) == Some(Progress::Running);
            if says_it_goes_on || was_running {
                let follower = Follower { probe: self, first: &first, patience: Patience::new(self.run), was_running };
                return Box::pin(follower.follow(glimpse)).await;
            }
        }
        Ok(Outcome { answer: first, succeeded, was_accepted: false })
    }

    /// For a call that has no reason to fail.
    pub fn expect_success(&self, rule: Rule, outcome: &Outcome, what: &str) -> bool {
        let answer = &outcome.answer;
        if outcome.was_accepted && matches!(answer.status, 404 | 405) {
            return self.expect(Rule::AsyncResult, false, answer, &format!("the Location of {what} leads nowhere"));
        }
        let ending =
            if answer.is_success() { "ended in failure".to_owned() } else { format!("was answered {}", answer.status) };
        self.expect(rule, outcome.succeeded, answer, &format!("{what} {ending}"))
    }
}

impl Follower<'_> {
    async fn follow(mut self, glimpse: Option<Exchange>) -> Step<Outcome> {
        let (probe, first) = (self.probe, self.first);
        let (request, was_accepted) = (&first.sent.request, first.status == 202);
        self.check_retry_after(first);
        if was_accepted {
            probe.expect(Rule::AsyncLocation, first.header(&LOCATION).is_some(), first, "the 202 has no Location");
        }
        let status_link = self.link(first, &ASYNC_OPERATION);
        let result_link = if was_accepted { self.link(first, &LOCATION) } else { None };

        let status = match status_link {
            Some(link) => self.await_status(link).await?,
            None => None,
        };
        proceed_if(!was_accepted || result_link.is_some() || status.is_some())?;
        let has_news = was_accepted || status.is_some();
        let mut outcome = match (result_link, status) {
            (Some(link), status) => self.await_result(link, status.map(|(_, progress)| progress)).await?,
            (None, Some((answer, Progress::Failed))) => Outcome { answer, succeeded: false, was_accepted },
            (None, _) => Outcome { answer: first.clone(), succeeded: true, was_accepted },
        };
        glimpse.iter().for_each(|glimpse| self.check_glimpse(glimpse));
        if outcome.succeeded && request.is_write() {
            let view = self.await_resource(has_news).await?;
            if view.progress() == Some(Progress::Failed) {
                outcome = Outcome { answer: view, succeeded: false, was_accepted };
            }
        }
        probe.expect_none(Rule::AsyncEnds, None::<&str>, first);
        Ok(outcome)
    }

    /// Nothing, if the status cannot be read.
    async fn await_status(&mut self, link: String) -> Step<Option<(Exchange, Progress)>> {
        let mut failed_reads = 0;
        loop {
            let poll = self.probe.send(Request::new(Method::GET, link.clone())).await?;
            if poll.status >= 500 && failed_reads < FAILED_READS_OF_STATUS {
                failed_reads += 1;
            } else {
                self.probe.expect_none(Rule::AsyncStatus, status_fault(&poll), &poll);
                self.check_retry_after(&poll);
                match text(&poll.json["status"]).filter(|_| poll.is_success()).map(Progress::of) {
                    Some(Progress::Running) => self.was_running = true,
                    end => return Ok(end.map(|progress| (poll, progress))),
                }
            }
            self.pause(&poll).await?;
        }
    }

    async fn await_result(&mut self, mut link: String, status: Option<Progress>) -> Step<Outcome> {
        let probe = self.probe;
        let answer = loop {
            let poll = probe.send(Request::new(Method::GET, link.clone())).await?;
            if poll.status != 202 {
                break poll;
            }
            self.was_running = true;
            self.check_retry_after(&poll);
            probe.expect(Rule::AsyncLocationAgain, poll.header(&LOCATION).is_some(), &poll, "the 202 has no Location");
            link = self.link(&poll, &LOCATION).unwrap_or(link);
            self.pause(&poll).await?;
        };
        let says_running = answer.json["id"].is_null() && spells(&answer.json["status"], "InProgress");
        let fault = match (status, answer.is_success()) {
            (Some(Progress::Succeeded), false) => Some("the status says Succeeded, but Location answers with an error"),
            (Some(Progress::Failed), true) => Some("the status says that it failed, but Location answers with success"),
            (_, true) if says_running => Some("Location answers with a running status, where a 202 is due"),
            _ => None,
        };
        proceed_if(probe.expect_none(Rule::AsyncResult, fault, &answer))?;
        Ok(Outcome { succeeded: answer.is_success(), answer, was_accepted: true })
    }

    /// `has_news` is whether a link has already said that the work is over.
    async fn await_resource(&mut self, has_news: bool) -> Step<Exchange> {
        loop {
            let view = self.probe.get(self.first.sent.request.path()).await?;
            self.check_visible(&view);
            if view.progress() != Some(Progress::Running) && (view.is_success() || has_news) {
                return Ok(view);
            }
            self.pause(&view).await?;
        }
    }

    fn check_glimpse(&self, glimpse: &Exchange) {
        let (probe, first) = (self.probe, self.first);
        self.check_visible(glimpse);
        if !self.was_running {
            return;
        }
        let request = &first.sent.request;
        if request.method == Method::DELETE {
            let problem = "the deletion was still running, but the provisioningState is a final one";
            let holds = glimpse.progress().is_none_or(|progress| progress == Progress::Running);
            probe.expect(Rule::AsyncDeleteState, holds, glimpse, problem);
        } else if first.status != 202 {
            let problem = "the operation was still running, but the provisioningState is final or absent";
            probe.expect(Rule::AsyncPutState, first.progress() == Some(Progress::Running), first, problem);
        } else if request.is_creation {
            let problem = "the resource could be read while its creation was still running";
            probe.expect(Rule::AsyncPutHidden, !glimpse.is_success(), glimpse, problem);
        }
    }

    fn check_visible(&self, view: &Exchange) {
        if self.first.status != 202 && self.first.progress() == Some(Progress::Running) {
            let holds = view.status == 200 && view.progress().is_some();
            self.probe.expect(Rule::AsyncPutVisible, holds, view, "the GET shows no provisioningState");
        }
    }

    fn check_retry_after(&self, reply: &Exchange) {
        let Some(value) = reply.header(&RETRY_AFTER).filter(|_| reply.is_success()) else { return };
        let rule = if reply.status == 202 { Rule::AsyncRetryAfter } else { Rule::AsyncRetryHint };
        let holds = value.parse().is_ok_and(|seconds: u32| (10..=600).contains(&seconds));
        self.probe.expect(rule, holds, reply, &format!("Retry-After is '{value}'"));
    }

    fn link(&self, reply: &Exchange, header: &HeaderName) -> Option<String> {
        self.probe.read_link(reply, reply.header(header)?)
    }

    async fn pause(&mut self, latest: &Exchange) -> Step {
        if self.patience.pause().await {
            return Ok(());
        }
        let (request, limit) = (&self.first.sent.request, humantime::format_duration(self.patience.limit));
        let problem = format!(
            "{} {} had not ended after {limit}; if it needs longer, raise --operation-timeout",
            request.method,
            request.path()
        );
        self.probe.expect(Rule::AsyncEnds, false, latest, &problem);
        Err(Stopped)
    }
}

fn status_fault(poll: &Exchange) -> Option<String> {
    let body = &poll.json;
    let required: &[&str] = match text(&body["status"]).map(Progress::of) {
        _ if poll.status != 200 => return Some(format!("the status was answered {}, not 200", poll.status)),
        None => return Some("the body has no status".to_owned()),
        Some(Progress::Failed) if spells(&body["status"], "Failed") => &["code", "message"],
        Some(Progress::Failed) => &["code"],
        Some(_) => &[],
    };
    let is_share =
        |value: &Value| value.is_null() || value.as_f64().is_some_and(|share| (0.0..=100.0).contains(&share));
    let last_of_id = text(&body["id"]).and_then(|id| id.split('?').next()?.rsplit('/').next());
    if let Some(name) = lacks(&body["error"], required) {
        Some(format!("the operation did not succeed, but has no error.{name}"))
    } else if last_of_id.is_some_and(|last| !body["name"].is_null() && !spells(&body["name"], last)) {
        Some("name is not the last segment of id".to_owned())
    } else {
        (!is_share(&body["percentComplete"])).then(|| "percentComplete is not a number from 0 to 100".to_owned())
    }
}
