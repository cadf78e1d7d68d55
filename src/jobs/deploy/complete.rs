//! Complete mode: deleting the resources of the group that the template does not name.

use std::collections::HashSet;

use futures_util::{StreamExt, stream};
use http::Method;

use super::failure::Failure;
use super::resources::{Outcomes, outcome_of};
use super::{Deploying, Stop};
use crate::access::Rights;
use crate::arm::action::Verb;
use crate::arm::name::digest;
use crate::arm::path::GROUP_DEPTH;
use crate::arm::{ArmError, ArmPath, Code, version};
use crate::store::deployments::OperationKind;
use crate::store::resources::Resource;

/// Segments in the id of a resource that has no parent.
const TOP_DEPTH: usize = GROUP_DEPTH + 4;
const SIDE_BY_SIDE: usize = 256;

/// The resources that complete mode leaves alone: each that is named, and the parent of each.
pub struct Named(HashSet<String>);

impl Named {
    pub fn of<'a>(ids: impl IntoIterator<Item = &'a ArmPath>) -> Self {
        Self(ids.into_iter().map(|id| id.key_to(TOP_DEPTH).to_owned()).collect())
    }

    /// A child goes only with its parent.
    pub fn leave_out(&self, row: &Resource) -> bool {
        row.id.depth() == TOP_DEPTH && !self.0.contains(row.id.key())
    }
}

impl Deploying {
    /// Resources depend on each other in ways that only their providers know, so it tries again while any goes.
    pub(super) async fn delete_others(&self, named: &Named) -> Result<(), Stop> {
        // What somebody has made or moved here since the deployment began is nothing that its author left out.
        let is_unwanted =
            |row: &Resource| named.leave_out(row) && row.moved_in.unwrap_or(row.created) <= self.record.started;
        let mut deleted = HashSet::new();
        loop {
            let remains = |row: &Resource| is_unwanted(row) && !deleted.contains(row.id.key());
            let mut rows = self.store.listed_resources(&self.plan.input().scope, usize::MAX, remains).await?;
            let (mut outcomes, before) = (Outcomes::default(), deleted.len());
            if self.drop_unknown_to_caller(&mut rows).await? {
                let message = "The group has resources that the caller may neither read nor delete.";
                outcomes.note(self, Err(Stop::Failed(Failure::of(&Code::AuthorizationFailed.because(message)))));
            }
            let mut deletions = stream::iter(rows).map(|row| self.delete(row)).buffer_unordered(SIDE_BY_SIDE);
            while let Some((id, outcome)) = deletions.next().await {
                deleted.extend(outcomes.note(self, outcome).then(|| id.key().to_owned()));
            }
            let message =
                "The template's resources were deployed, but others could not be deleted. The details say why.";
            match outcomes.conclude(Code::DeploymentFailedCleanUp, message) {
                Err(Stop::Failed(_)) if deleted.len() > before => {}
                outcome => return outcome,
            }
        }
    }

    /// An operation for such a row would tell the caller its name. Returns whether there was one.
    async fn drop_unknown_to_caller(&self, rows: &mut Vec<Resource>) -> Result<bool, ArmError> {
        let (gateway, view, before) = (self.gateway(), self.store.subscription(self.subscription()).await?, rows.len());
        let sources = [Some(&gateway.grants), view.as_ref().map(|view| &view.grants)];
        let rights = Rights { caller: self.kept.caller.caller(), sources, hierarchy: None };
        rows.retain(|row| [Verb::Read, Verb::Delete].into_iter().any(|verb| rights.may(verb, &row.id)));
        Ok(rows.len() < before)
    }

    async fn delete(&self, row: Resource) -> (ArmPath, Result<(), Stop>) {
        // Above the numbers of the template's resources, and below that of its outputs.
        let number = digest(&[row.id.key()]).as_u64_pair().0 >> 2 | 1 << 62;
        let (mut operation, api_version) = (
            self.operation(number, OperationKind::Delete, Some(&row.id)),
            self.gateway().providers.version_for(&row).to_owned(),
        );
        let outcome = async {
            let mut asked_wait = None;
            if operation.wait.is_none() {
                let request = self.kept.caller.call(Method::DELETE, &row.id, version::query(&api_version));
                let accepted = self.send(&request, Some(&mut operation), true).await?;
                asked_wait = self.note_acceptance(&mut operation, &row.id, accepted).await?;
            }
            self.follow(&mut operation, &row.id, &api_version, asked_wait).await
        };
        let outcome = outcome.await;
        let recorded = self.conclude(&mut operation, outcome).await;
        (row.id, recorded.and_then(|()| outcome_of(operation)))
    }
}
