//! The changes that settling makes to a resource's row, each within one transaction.

use std::time::Duration;

use super::children;
use super::intent::{Change, Intent};
use super::recheck::Recheck;
use crate::arm::ArmError;
use crate::arm::clock::Timestamp;
use crate::gateway::Gateway;
use crate::store::Tx;
use crate::store::activity::Event;
use crate::store::resources::{Presence, Resource, Summary};

/// A row that has open intents. Nothing is stored until [`Unsettled::save`].
pub struct Unsettled<'t, 'c> {
    pub tx: &'t mut Tx<'c>,
    pub row: Resource,
    gateway: &'t Gateway,
}

impl<'t, 'c> Unsettled<'t, 'c> {
    pub fn load(tx: &'t mut Tx<'c>, gateway: &'t Gateway, key: &str) -> Result<Option<Self>, ArmError> {
        Ok(tx.resource(key)?.map(|row| Self { tx, row, gateway }))
    }

    /// The provider has carried out a PUT or a PATCH.
    pub fn written(&mut self, intent: &Intent, summary: Option<Summary>) {
        if intent.change == Change::Put {
            self.row.id = intent.resource.clone();
            self.row.api_version.clone_from(&intent.api_version);
        }
        self.row.changed = Timestamp::now();
        self.end_creation();
        self.present(summary);
    }

    pub fn present(&mut self, summary: Option<Summary>) {
        if self.row.presence == Presence::Reserved {
            self.row.presence = Presence::Listed;
        }
        if let Some(summary) = summary {
            self.row.summary = summary;
        }
        self.row.doubt = None;
    }

    /// The provider may have made the resource just now, so earlier 404s no longer count.
    pub fn may_have_appeared(&mut self) {
        self.row.doubt = None;
        self.row.expected_gone &= self.row.overlapped;
    }

    /// The resource may have come or gone just now, and reads may not show it yet.
    pub fn distrust_reads(&mut self) {
        self.row.reads_lag_until = Some(Timestamp::now() + self.gateway.config.limits.read_lag());
    }

    /// The provider has reported a DELETE as done, which ends any provisioning.
    pub fn deleted(&mut self, own_job: &str) -> Result<(), ArmError> {
        self.vanish()?;
        self.row.expected_gone = true;
        self.distrust_reads();
        for (id, intent) in self.others(own_job)?.into_iter().filter(|(_, intent)| intent.answered) {
            if intent.provisioning { self.close_as_shown(&id, &intent)? } else { self.tx.start_job(&id, &intent)? }
        }
        Ok(())
    }

    /// The provider has carried out a PUT. If it says that the resource is new, a disappearance that was in doubt did
    /// happen.
    pub fn put_over_others(&mut self, own_job: &str, is_new: bool) -> Result<(), ArmError> {
        let others = self.others(own_job)?;
        let was_not_found = self.row.doubt.is_some_and(|doubt| doubt.first_not_found.is_some())
            && !others.iter().any(|(_, intent)| intent.creates);
        let is_leaving = others.iter().any(|(_, intent)| intent.change == Change::Delete);
        if is_new && self.row.presence == Presence::Listed && (was_not_found || is_leaving) {
            self.vanish()?;
        }
        for (id, mut intent) in others.into_iter().filter(|(_, intent)| intent.is_deletion() && intent.answered) {
            intent.doubt_until = intent.doubt_until.min(Timestamp::now() + self.gateway.config.limits.doubt());
            // When it is seen to end, it must not take the new resource's roles and children.
            if is_new {
                intent.record_ending(self.tx, &Event::ending(true))?;
                intent.change = Change::Patch;
            }
            self.tx.start_job(&id, &intent)?;
        }
        Ok(())
    }

    /// A PUT has been sent, and no reply says whether it made the resource anew. So it may hide a deletion.
    pub fn put_unseen(&mut self, own_job: &str) -> Result<(), ArmError> {
        for (id, intent) in self.others(own_job)?.into_iter().filter(|(_, it)| it.is_deletion() && it.answered) {
            self.tx.start_job(&id, &Intent { races_put: true, ..intent })?;
        }
        Ok(())
    }

    /// How far apart two 404s must be to prove the resource gone, if they can yet.
    pub fn proof_wait(&mut self, asked: Timestamp) -> Result<Option<Duration>, ArmError> {
        let limits = &self.gateway.config.limits;
        let is_quiet = self.intents()?.iter().all(|(_, intent)| intent.allows_proof(asked, &self.row, limits));
        Ok(is_quiet.then(|| if self.row.expected_gone { limits.read_lag() } else { limits.settle_window() }))
    }

    /// Ends every intent. If the settle window was not waited out, the id is looked at once more when it has passed.
    pub fn proven_gone(&mut self) -> Result<(), ArmError> {
        let (intents, window) = (self.intents()?, self.gateway.config.limits.settle_window());
        let mut due = self.row.doubt.and_then(|doubt| doubt.first_not_found).unwrap_or_default() + window;
        self.vanish()?;
        for (id, intent) in &intents {
            // An operation of unknown length is not waited for: it could only delete.
            due = due.max(intent.doubt_until.min(intent.started + self.gateway.config.limits.doubt()));
            self.close_as_shown(id, intent)?;
        }
        if let Some((_, intent)) = intents.first().filter(|_| due > Timestamp::now()) {
            let is_own_write = !intents.iter().any(|(_, intent)| intent.of_move);
            Recheck { is_own_write, ..Recheck::of(&self.row, &intent.on_behalf, due) }.start(self.tx)?;
        }
        Ok(())
    }

    /// Applies a look that has found the resource, and ends the intents that it settles.
    pub fn seen(&mut self, summary: &Summary, asked: Timestamp) -> Result<(), ArmError> {
        let is_current = self.row.reads_lag_until.is_none_or(|until| asked >= until);
        // A read that may be older than a deletion must not bring the resource back, or roles could be granted on it.
        if !is_current && self.row.expected_gone && self.row.presence == Presence::Reserved {
            return Ok(());
        }
        self.present(Some(summary.clone()));
        let mut settled = self.intents()?;
        settled.retain(|(_, intent)| intent.is_settled_by(summary, asked, &self.row));
        for (id, intent) in settled {
            if intent.change == Change::Put {
                self.end_creation();
                self.present(None);
            }
            if is_current {
                self.close_unproven(&id, &intent)?;
            }
        }
        Ok(())
    }

    fn vanish(&mut self) -> Result<(), ArmError> {
        if self.row.presence == Presence::Listed && self.tx.has_resources(self.row.id.key())? {
            let intents = self.intents()?.into_iter().map(|(_, intent)| intent);
            match intents.max_by_key(Intent::is_deletion) {
                Some(it) if it.is_deletion() => children::delete(self.tx, self.gateway, &self.row.id, &it.on_behalf)?,
                Some(it) => children::ask_for(self.tx, self.gateway, &self.row.id, &it.on_behalf)?,
                None => {}
            }
        }
        if matches!(self.row.presence, Presence::Listed | Presence::Doomed) {
            self.tx.detach_from_resource(&self.row.id)?;
        }
        // A child that is still being created will need another DELETE.
        let stays_doomed = self.row.presence == Presence::Doomed
            && self.intents()?.iter().any(|(_, intent)| intent.change == Change::Put);
        if self.row.presence != Presence::Accepted && !stays_doomed {
            self.row.presence = Presence::Reserved;
        }
        Ok(())
    }

    /// Lets a resource that a 202 is creating be listed, once it is seen.
    pub fn end_creation(&mut self) {
        if self.row.presence == Presence::Accepted {
            self.row.presence = Presence::Reserved;
        }
    }

    /// Ends an intent on the strength of its own reply, and returns whether it could. The last of
    /// several overlapping writes must ask instead, since the provider chose their order.
    pub fn close_by_reply(&mut self, job_id: &str) -> Result<bool, ArmError> {
        let must_ask = self.row.overlapped && self.row.intents == 1;
        if !must_ask {
            self.close(job_id)?;
        }
        Ok(!must_ask)
    }

    /// Ends those of the other intents that were idle when this one began, and that it makes pointless.
    pub fn supersede(&mut self, own_job: &str, own: &Intent, tells_outcome: bool) -> Result<(), ArmError> {
        for (id, mut other) in self.others(own_job)? {
            if other.is_idle(own.started) && (tells_outcome || (own.is_deletion() && other.is_deletion())) {
                // The row now shows the later write.
                other.record_ending(self.tx, &Event::unknown())?;
                self.close_unproven(&id, &other)?;
            }
        }
        Ok(())
    }

    fn intents(&mut self) -> Result<Vec<(String, Intent)>, ArmError> {
        Intent::all_of(self.tx, &self.row)
    }

    fn others(&mut self, own_job: &str) -> Result<Vec<(String, Intent)>, ArmError> {
        let intents = if self.row.intents > 1 { self.intents()? } else { Vec::new() };
        Ok(intents.into_iter().filter(|(id, _)| id != own_job).collect())
    }

    /// If a PUT may have hidden a deletion, nobody can tell whether this is the resource that the roles were granted
    /// on. A caller has asked to delete that one, so they go.
    fn close_unproven(&mut self, job_id: &str, intent: &Intent) -> Result<(), ArmError> {
        if intent.is_deletion() && intent.races_put && !intent.got_not_found && self.row.presence == Presence::Listed {
            self.tx.detach_from_resource(&self.row.id)?;
            children::ask_for(self.tx, self.gateway, &self.row.id, &intent.on_behalf)?;
        }
        self.close_as_shown(job_id, intent)
    }

    fn close_as_shown(&mut self, job_id: &str, intent: &Intent) -> Result<(), ArmError> {
        self.tx.add_event(&intent.activities, &intent.ending_shown_by(&self.row))?;
        self.close(job_id)
    }

    fn close(&mut self, job_id: &str) -> Result<(), ArmError> {
        self.row.intents = self.row.intents.saturating_sub(1);
        Ok(self.tx.remove_job(job_id)?)
    }

    pub fn save(self) -> Result<(), ArmError> {
        Ok(self.tx.put_or_release_resource(self.row)?)
    }
}
