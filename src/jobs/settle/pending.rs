//! Settling an intent from the provider's reply.

use std::sync::Arc;
use std::time::Duration;

use http::StatusCode;

use super::intent::{Change, Intent};
use super::reopen::LateWrite;
use super::row::Unsettled;
use crate::arm::ArmError;
use crate::arm::clock::Timestamp;
use crate::arm::envelope::Envelope;
use crate::arm::not_found::is_not_found;
use crate::arm::operation::{Progress, retry_after};
use crate::arm::tags::Tags;
use crate::audit::records::{Records, answer_of};
use crate::gateway::Gateway;
use crate::gateway::providers::Site;
use crate::jobs::polling_link::PollingLink;
use crate::jobs::{doubt_after_sending, holding, require_lease};
use crate::store::activity::{Event, Status};
use crate::store::jobs::{LEASE, Lease};
use crate::store::resources::{Presence, Summary};
use crate::store::{ReadAhead, Tx};
use crate::upstream::{Failure, Reply};

/// A committed intent.
pub struct Pending {
    pub(super) gateway: Arc<Gateway>,
    pub site: Arc<Site>,
    pub(super) lease: Lease,
    pub(super) intent: Intent,
    pub(super) tags: Option<Tags>,
    pub(super) records: Option<Arc<Records>>,
}

enum Answer {
    /// With the resource, if the reply could be read.
    Written {
        summary: Option<Summary>,
        shows_tags: bool,
        is_new: bool,
    },
    Deleted,
    Refused,
    Accepted,
    /// The provider has finished, but has not said with what result. No single 404 says it.
    Unclear,
    /// The provider may still be working on it.
    Lost,
}

enum Settled {
    InTime,
    Late,
    /// Late, and not yet watched.
    WithoutGroup(Box<LateWrite>),
}

impl Pending {
    pub fn job_id(&self) -> &str {
        &self.lease.id
    }

    /// Keeps the intent from being taken for abandoned while its write is under way.
    pub async fn hold(&mut self, sending: impl Future<Output = Result<Reply, Failure>>) -> Result<Reply, Failure> {
        if self.lease.taken.elapsed() >= LEASE {
            return Err(Failure::stalled());
        }
        // Counted from the sending, which a slow commit has put off.
        let (limits, sent) = (&self.gateway.config.limits, Timestamp::now());
        let outcome = holding(&self.gateway.store, &self.lease, sending).await;
        self.intent.doubt_until = doubt_after_sending(limits, sent);
        outcome
    }

    /// Records what came of the write. Only after this may the caller be told. Returns whether the resource is
    /// still provisioning.
    pub async fn settle(
        mut self,
        outcome: &Result<Reply, Failure>,
        operation: Option<PollingLink>,
    ) -> Result<bool, ArmError> {
        let answer = match outcome {
            Ok(reply) => self.read(reply, operation.is_some()),
            Err(failure) if failure.was_sent() => Answer::Lost,
            Err(_) => Answer::Refused,
        };
        let is_provisioning = matches!(&answer, Answer::Written { summary: Some(it), .. } if it.is_provisioning());
        (self.intent.answered, self.intent.operation, self.intent.provisioning) = (true, operation, is_provisioning);
        if !matches!(answer, Answer::Accepted | Answer::Lost) {
            self.intent.doubt_until = Timestamp::now();
        }
        self.intent.got_not_found = outcome.as_ref().is_ok_and(|reply| is_not_found(reply.status()));
        let event = self.event_of(outcome, &answer);
        // After no answer, the provider may yet carry it out.
        if event.status != Status::Accepted && !matches!(answer, Answer::Lost) {
            self.intent.activities.clear();
        }
        let records = self.records.take();
        let asked_wait = outcome.as_ref().ok().and_then(|reply| retry_after(reply.headers()));
        let (store, lease, key) =
            (self.gateway.store.clone(), self.lease.clone(), self.intent.resource.key().to_owned());
        let reads = [ReadAhead::Holds(&lease), ReadAhead::Resource(&key)];
        // Removing a row takes more reads.
        let reads = if matches!(answer, Answer::Deleted | Answer::Refused) { &[] } else { &reads[..] };
        let gateway = Arc::clone(&self.gateway);
        let settle = move |tx: &mut Tx<'_>| match (tx.holds(&self.lease)?, answer) {
            (true, answer) => self.record(tx, answer, asked_wait).map(|()| Settled::InTime),
            (false, Answer::Refused) => Ok(Settled::InTime),
            (false, answer) => {
                if matches!(answer, Answer::Accepted) && self.intent.operation.is_none() {
                    self.intent.doubt_until = Timestamp::now() + self.gateway.config.limits.operation_window;
                }
                let late = LateWrite::new(&self.gateway, &self.site.location, self.intent);
                match late.has_lost_its_group(tx)? {
                    true => Ok(Settled::WithoutGroup(Box::new(late))),
                    false => late.watch(tx, &self.gateway).map(|()| Settled::Late),
                }
            }
        };
        let record = move |tx: &mut Tx<'_>| {
            let settled = settle(tx)?;
            Ok(records.iter().try_for_each(|records| records.put_answer(tx, &event)).map(|()| settled)?)
        };
        match store.write_after(lease.reach, reads, record).await? {
            Settled::InTime => return Ok(is_provisioning),
            Settled::Late => {}
            Settled::WithoutGroup(late) => Box::pin(late.watch_with_group(gateway)).await?,
        }
        require_lease(false).map(|()| is_provisioning)
    }

    fn event_of(&self, outcome: &Result<Reply, Failure>, answer: &Answer) -> Event {
        let reply = match outcome {
            Ok(reply) => reply,
            Err(failure) => return answer_of(Err(&failure.explain(&self.site.label())), false),
        };
        let event = answer_of(Ok(reply), self.intent.provisioning || self.intent.operation.is_some());
        let state = if let Answer::Written { summary: Some(it), .. } = answer {
            it.provisioning_state.as_deref()
        } else {
            None
        };
        let has_failed = event.status == Status::Succeeded && state.map(Progress::of) == Some(Progress::Failed);
        if has_failed { Event { status: Status::Failed, ..event } } else { event }
    }

    fn read(&self, reply: &Reply, has_operation: bool) -> Answer {
        match (reply.status().as_u16(), self.intent.change) {
            (202, _) => Answer::Accepted,
            (200..300, Change::Delete) if has_operation => Answer::Accepted,
            (200..300, Change::Delete) => Answer::Deleted,
            (200..300, _) => {
                let body = self.gateway.readable_body(reply);
                let resource = Envelope::parse(&body).ok();
                let shows_tags = resource.iter().flat_map(|it| it.all("tags")).any(|tags| tags.get() != "null");
                Answer::Written {
                    summary: resource.as_ref().map(Summary::of),
                    shows_tags,
                    is_new: reply.status() == StatusCode::CREATED,
                }
            }
            // These usually come from a proxy that has given up on the provider behind it.
            (408 | 502 | 504, _) => Answer::Lost,
            (404 | 410, Change::Patch | Change::Delete) | (500.., _) => Answer::Unclear,
            _ => Answer::Refused,
        }
    }

    fn record(self, tx: &mut Tx<'_>, answer: Answer, asked_wait: Option<Duration>) -> Result<(), ArmError> {
        let Self { gateway, lease, mut intent, tags, .. } = self;
        let Some(mut unsettled) = Unsettled::load(tx, &gateway, intent.resource.key())? else {
            return Ok(tx.remove_job(&lease.id)?);
        };
        let (is_refused, is_delete) = (matches!(answer, Answer::Refused), intent.change == Change::Delete);
        if intent.change == Change::Put && matches!(answer, Answer::Accepted | Answer::Unclear | Answer::Lost) {
            unsettled.put_unseen(&lease.id)?;
        }
        let tells_outcome = match answer {
            Answer::Written { summary, shows_tags, is_new } => {
                let is_final = summary.is_some() && !intent.provisioning && intent.operation.is_none();
                if intent.change == Change::Put {
                    unsettled.put_over_others(&lease.id, is_new)?;
                }
                let kept = || (intent.change == Change::Patch).then(|| unsettled.row.summary.tags.clone());
                let tags = tags.or_else(kept).filter(|_| !shows_tags);
                unsettled.written(&intent, summary);
                if let Some(tags) = tags {
                    unsettled.row.summary.tags = tags;
                }
                is_final
            }
            Answer::Deleted => unsettled.deleted(&lease.id).map(|()| true)?,
            Answer::Refused => false,
            Answer::Accepted => {
                let row = &mut unsettled.row;
                if intent.change == Change::Put && row.presence == Presence::Reserved {
                    row.presence = Presence::Accepted;
                    row.api_version.clone_from(&intent.api_version);
                }
                if intent.operation.is_none() && (row.presence == Presence::Accepted || is_delete) {
                    intent.doubt_until = Timestamp::now() + gateway.config.limits.operation_window;
                    row.expected_gone |= is_delete;
                    unsettled.distrust_reads();
                }
                false
            }
            Answer::Unclear | Answer::Lost => {
                unsettled.row.expected_gone |= is_delete && matches!(answer, Answer::Unclear);
                if is_delete || unsettled.row.presence != Presence::Listed {
                    unsettled.distrust_reads();
                }
                false
            }
        };
        if !is_refused {
            if intent.change == Change::Put {
                unsettled.may_have_appeared();
            }
            unsettled.supersede(&lease.id, &intent, tells_outcome)?;
        }
        if !((tells_outcome || is_refused) && unsettled.close_by_reply(&lease.id)?) {
            let is_running = intent.operation.is_some() || intent.provisioning;
            let wait = if is_running { asked_wait.unwrap_or(Duration::from_secs(1)) } else { Duration::ZERO };
            // It stays only to ask, and what it finds must not count as its doing.
            if is_refused {
                (intent.change, intent.creates) = (Change::Patch, false);
            }
            unsettled.row.followed = true;
            unsettled.tx.hand_over(&lease, &intent, wait)?;
        }
        unsettled.save()
    }
}
