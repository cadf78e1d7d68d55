//! The changes that settling makes to a resource's row, each within one transaction.

use super::{Change, Intent, Sighting};
use crate::arm::ArmError;
use crate::arm::clock::Timestamp;
use crate::gateway::Gateway;
use crate::jobs::delete_group;
use crate::store::Tx;
use crate::store::resources::{Presence, Resource, Summary};

/// A row that has open intents. Nothing is stored until [`Ledger::save`].
pub struct Ledger<'t, 'c> {
    pub tx: &'t mut Tx<'c>,
    pub row: Resource,
    gateway: &'t Gateway,
}

impl<'t, 'c> Ledger<'t, 'c> {
    pub fn open(tx: &'t mut Tx<'c>, gateway: &'t Gateway, key: &str) -> Result<Option<Self>, ArmError> {
        Ok(tx.resource(key)?.map(|row| Self { tx, row, gateway }))
    }

    /// The provider has carried out a PUT or a PATCH.
    pub fn written(&mut self, intent: &Intent, summary: Option<Summary>) {
        if intent.change == Change::Put {
            self.row.id = intent.resource.clone();
            self.row.api_version.clone_from(&intent.api_version);
        }
        self.row.changed = Timestamp::now();
        self.lift_embargo();
        self.present(summary);
    }

    pub fn present(&mut self, summary: Option<Summary>) {
        if self.row.presence == Presence::Reserved {
            self.row.presence = Presence::Listed;
        }
        if let Some(summary) = summary {
            self.row.summary = summary;
        }
    }

    pub fn absent(&mut self) -> Result<(), ArmError> {
        if self.row.presence == Presence::Listed {
            self.tx.detach_all(&self.row.id)?;
            self.bereave_children()?;
        }
        // A child that is still being created will need another DELETE.
        let stays_doomed = self.row.presence == Presence::Doomed
            && self.intents()?.iter().any(|(_, intent)| intent.change == Change::Put);
        if self.row.presence != Presence::Accepted && !stays_doomed {
            self.row.presence = Presence::Reserved;
        }
        Ok(())
    }

    /// The provider has answered a DELETE. Operations on the resource need not be waited for.
    pub fn deleted(&mut self) -> Result<(), ArmError> {
        if self.row.intents > 1 {
            for (id, mut intent) in self.intents()?.into_iter().filter(|(_, intent)| intent.answered) {
                intent.operation.take_if(|_| intent.provisioning);
                self.tx.start_job(&id, &intent)?;
            }
        }
        self.absent()
    }

    /// The provider has answered 201, so a deletion that was in doubt did happen.
    pub fn made_anew(&mut self) -> Result<(), ArmError> {
        if self.row.intents > 1 && self.intents()?.iter().any(|(_, intent)| intent.change == Change::Delete) {
            self.absent()?;
        }
        Ok(())
    }

    /// With the ids of their jobs.
    fn intents(&mut self) -> Result<Vec<(String, Intent)>, ArmError> {
        let jobs = self.tx.jobs_about::<Intent>(self.row.id.key())?;
        jobs.into_iter().map(|job| Ok((job.lease.id.clone(), job.state()?))).collect()
    }

    fn bereave_children(&mut self) -> Result<(), ArmError> {
        if !self.tx.has_resources(self.row.id.key())? {
            return Ok(());
        }
        let intents = self.intents()?.into_iter().map(|(_, intent)| intent);
        // Unless it was deleted, it may have moved. Then its children are not orphans, and each is watched itself.
        match intents.max_by_key(|intent| (intent.is_deletion(), intent.of_move)) {
            Some(intent) if !intent.of_move => {
                delete_group::take_children(self.tx, self.gateway, &self.row.id, &intent.on_behalf)
            }
            _ => Ok(()),
        }
    }

    /// Lets a resource that a 202 is creating be listed, once it is seen.
    pub fn lift_embargo(&mut self) {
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

    /// Applies a sighting that no change has overtaken, and ends the intents that it settles.
    pub fn witness(&mut self, sighting: &Sighting) -> Result<(), ArmError> {
        match sighting {
            Sighting::Present(summary) => self.present(Some(summary.clone())),
            Sighting::Absent => self.absent()?,
        }
        for (id, intent) in self.intents()? {
            if intent.is_settled_by(sighting, Timestamp::now()) {
                if intent.change == Change::Put && matches!(sighting, Sighting::Present(_)) {
                    self.lift_embargo();
                    self.present(None);
                }
                self.close(&id)?;
            }
        }
        Ok(())
    }

    fn close(&mut self, job_id: &str) -> Result<(), ArmError> {
        self.row.intents = self.row.intents.saturating_sub(1);
        Ok(self.tx.remove_job(job_id)?)
    }

    pub fn save(mut self) -> Result<(), ArmError> {
        if self.row.intents == 0 {
            (self.row.overlapped, self.row.followed) = (false, false);
            if matches!(self.row.presence, Presence::Reserved | Presence::Accepted) {
                return Ok(self.tx.remove_resource(&self.row.id)?);
            }
        }
        Ok(self.tx.put_resource(&mut self.row)?)
    }
}
