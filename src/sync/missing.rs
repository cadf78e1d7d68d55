//! The other direction of drift: what the index has, and providers do not hold.

use std::sync::Arc;

use http::StatusCode;

use super::change::{self, IN_FLUX};
use super::report::{Finding, Report};
use super::{Survey, key_digest, next_rows};
use crate::arm::{ArmError, ArmPath};
use crate::config::registry::Shape;
use crate::gateway::Gateway;
use crate::gateway::providers::Site;
use crate::jobs::ask::provider_error;
use crate::store::Tx;
use crate::store::resources::Resource;

/// Rows whose provider or location is no longer in the file, so that nobody can be asked about them.
pub async fn find_unserved(
    gateway: &Gateway,
    scope: &str,
    forget: bool,
    report: &mut Report<'_>,
) -> Result<(), ArmError> {
    let is_served =
        |row: &Resource| gateway.providers.site(row.id.namespace_key().unwrap_or_default(), &row.location).is_ok();
    let mut before = None;
    while let Some(rows) = next_rows(gateway, scope, &mut before).await? {
        for row in rows.into_iter().filter(|row| !is_served(row)) {
            let detail = format!("indexed in '{}', where its provider has no endpoint", row.location);
            if forget {
                let outcome =
                    gateway.store.write(move |tx| change::prune(tx, &row.id, row.generation, &detail)).await?;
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
                } else if !self.failed.contains(&site.endpoint_id) && self.is_gone(site, &row).await {
                    missing.push((row.id, row.generation, site));
                }
            }
        }
        // Only now is it known which endpoints have answered everything.
        for (id, generation, site) in missing {
            let is_trusted = !self.failed.contains(&site.endpoint_id) && !self.doubted.contains(&site.endpoint_id);
            if prune && is_trusted {
                let outcome = self
                    .gateway
                    .store
                    .write(move |tx| change::prune(tx, &id, generation, "its provider does not hold it"))
                    .await?;
                self.report.add_all(outcome);
            } else {
                self.report_missing(id, generation, site, is_trusted).await?;
            }
        }
        Ok(())
    }

    /// A list may lag or leave things out, so only the resource's own 404 counts.
    async fn is_gone(&mut self, site: &Site, row: &Resource) -> bool {
        let target = row.id.with_version(self.provider.usable_version(&row.api_version));
        let error = match self.get(site, &target).await {
            Ok(reply) if reply.status() == StatusCode::NOT_FOUND => return true,
            Ok(reply) if reply.status().is_success() => return false,
            Ok(reply) => provider_error(self.gateway, site, &reply),
            Err(error) => error,
        };
        self.fail(site, &row.id, &error);
        false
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
        let remedy = if is_trusted { "--prune removes it" } else { "kept, because that endpoint gave no whole list" };
        self.report.add(Finding::Missing, id, format_args!("indexed in '{}', but not held; {remedy}", site.location));
        Ok(())
    }
}
