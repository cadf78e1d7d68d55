//! The other direction of drift: what the index has, and providers do not hold.

use std::sync::Arc;
use std::time::Duration;

use http::StatusCode;

use super::change::{self, IN_FLUX};
use super::report::{Finding, Report};
use super::{Survey, key_digest, next_rows, patiently};
use crate::arm::clock::Timestamp;
use crate::arm::{ArmError, ArmPath};
use crate::config::registry::Shape;
use crate::gateway::Gateway;
use crate::gateway::providers::Site;
use crate::jobs::absence::{self, Look, Seen, Verdict};
use crate::jobs::ask::Ask;
use crate::jobs::settle::Recheck;
use crate::store::doubts::{Doubt, Reason};
use crate::store::resources::Resource;
use crate::store::{Reach, Tx};

/// Rows whose provider or location is no longer in the file, so that nobody can be asked about them.
pub async fn find_unserved(
    gateway: &Gateway,
    scope: &str,
    forget: bool,
    report: &mut Report<'_>,
) -> Result<(), ArmError> {
    let is_served = |row: &Resource| gateway.providers.site_of(&row.id, &row.location).is_ok();
    let mut before = None;
    while let Some(rows) = next_rows(gateway, scope, &mut before).await? {
        for row in rows.into_iter().filter(|row| !is_served(row)) {
            let detail = format!("indexed in '{}', where its provider has no endpoint", row.location);
            if forget {
                let outcome = gateway
                    .store
                    .write(Reach::of(&row.id), move |tx| change::prune(tx, &row.id, row.generation, &detail))
                    .await?;
                report.add_all(outcome);
            } else {
                report.add(Finding::UnknownLocation, &row.id, format_args!("{detail}; --forget removes it"));
            }
        }
    }
    Ok(())
}

impl Survey<'_, '_> {
    pub(super) async fn find_missing(&mut self, prune: bool) -> Result<(), ArmError> {
        let (provider, mut before, mut missing) = (self.provider, None, Vec::new());
        while let Some(rows) = next_rows(self.gateway, &self.scope, &mut before).await? {
            for row in rows {
                let is_tracked = row.id.namespace_key() == Some(&provider.key)
                    && matches!(provider.shape(&row.id), Shape::TrackedResource(_));
                if !is_tracked || self.seen.contains(&key_digest(&row.id)) {
                    continue;
                }
                let Some(site) = provider.site(&row.location) else { continue };
                if !change::is_settled(&row) {
                    self.report.add(Finding::Skipped, &row.id, IN_FLUX);
                } else if let Some(Verdict::InDoubt(doubt)) = self.judge(site, &row, None).await {
                    missing.push((row, site, doubt));
                }
            }
        }
        if prune && missing.iter().any(|(_, site, _)| self.is_trusted(site)) {
            self.report.progress(format_args!("  asking again for the {} that seem to be missing", missing.len()));
            tokio::time::sleep(self.gateway.config.limits.read_lag() + Duration::from_millis(1)).await;
        }
        let mut verdicts = Vec::new();
        for (row, site, doubt) in &missing {
            let asks_again = prune && self.is_trusted(site);
            verdicts.push(if asks_again { self.judge(site, row, Some(*doubt)).await } else { None });
        }
        // Only now is it known which endpoints have answered everything.
        for ((row, site, _), verdict) in missing.into_iter().zip(verdicts) {
            match verdict {
                Some(Verdict::Present) => self.report.add(Finding::Skipped, row.id, IN_FLUX),
                Some(Verdict::Gone) if self.is_trusted(site) => self.prune(row).await?,
                _ => self.report_missing(row.id, row.generation, site, self.is_trusted(site)).await?,
            }
        }
        Ok(())
    }

    fn is_trusted(&self, site: &Site) -> bool {
        !self.failed.contains(&site.endpoint_id) && !self.doubted.contains(&site.endpoint_id)
    }

    /// A list may leave things out, so the resource itself is asked for. Gives nothing once the endpoint has failed.
    async fn judge(&mut self, site: &Site, row: &Resource, earlier: Option<Doubt>) -> Option<Verdict> {
        if self.failed.contains(&site.endpoint_id) {
            return None;
        }
        let ask = Ask { gateway: self.gateway, site, on_behalf: &self.on_behalf };
        let throttled = |look: &Look| {
            let error = look.error().filter(|error| error.status == StatusCode::TOO_MANY_REQUESTS);
            error.map(|error| error.retry_after)
        };
        let look = patiently(|| absence::look(ask, &row.id, &row.api_version), throttled).await;
        match &look.seen {
            Seen::Missing(Reason::NoAnswer, error) => self.fail(site, &row.id, error),
            Seen::Missing(Reason::Bare404 | Reason::UnknownType, _) => drop(self.doubted.insert(site.endpoint_id)),
            _ => {}
        }
        let verdict = absence::judge(earlier, &look, Some(self.gateway.config.limits.read_lag()));
        (!self.failed.contains(&site.endpoint_id)).then_some(verdict)
    }

    async fn prune(&mut self, row: Resource) -> Result<(), ArmError> {
        let settled_by = row.changed + self.gateway.config.limits.settle_window();
        let recheck = (Timestamp::now() < settled_by).then(|| Recheck::of(&row, &self.on_behalf, settled_by));
        let reach = Reach::of(&row.id);
        let prune = move |tx: &mut Tx<'_>| {
            recheck.iter().try_for_each(|recheck| recheck.start(tx))?;
            change::prune(tx, &row.id, row.generation, "its provider does not hold it")
        };
        self.report.add_all(self.gateway.store.write(reach, prune).await?);
        Ok(())
    }

    async fn report_missing(
        &mut self,
        id: ArmPath,
        generation: u64,
        site: &Arc<Site>,
        is_trusted: bool,
    ) -> Result<(), ArmError> {
        let looked_at = id.clone();
        let check = move |tx: &mut Tx<'_>| {
            let row = tx.resource(looked_at.key())?;
            change::is_undisturbed(tx, &looked_at, row.as_ref(), Some(generation))
        };
        if !self.gateway.store.read(check).await? {
            self.report.add(Finding::Skipped, id, IN_FLUX);
            return Ok(());
        }
        let remedy = if is_trusted {
            "--prune removes it"
        } else {
            "kept, because that endpoint gave no whole list or no clear 404"
        };
        self.report.add(Finding::Missing, id, format_args!("indexed in '{}', but not held; {remedy}", site.location));
        Ok(())
    }
}
