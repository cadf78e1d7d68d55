//! The other direction of drift: what the index has, and providers do not hold.

use std::sync::Arc;

use http::StatusCode;

use super::change::{self, IN_FLUX};
use super::report::Finding;
use super::{Survey, key_digest};
use crate::arm::{ArmError, ArmPath};
use crate::config::registry::Shape;
use crate::gateway::providers::Site;
use crate::jobs::ask::{provider_error, target};
use crate::store::Tx;
use crate::store::resources::Resource;

impl Survey<'_, '_> {
    pub(super) async fn find_missing(&mut self, prune: bool) -> Result<(), ArmError> {
        let (provider, mut before, mut missing) = (self.provider, None, Vec::new());
        while let Some(rows) = self.next_rows(&mut before).await? {
            for row in rows {
                let is_tracked = row.id.namespace_key() == Some(&provider.key)
                    && matches!(provider.shape(&row.id), Shape::TrackedResource(_));
                if !is_tracked || self.seen.contains(&key_digest(&row.id)) {
                    continue;
                }
                let Some(site) = provider.site(&row.location) else {
                    let detail = format!("indexed in '{}', which has no endpoint", row.location);
                    self.report.add(Finding::UnknownLocation, &row.id, detail);
                    continue;
                };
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
                let outcome = self.gateway.store.write(move |tx| change::prune(tx, &id, generation)).await?;
                self.record(outcome);
            } else {
                self.report_missing(id, generation, site, is_trusted).await?;
            }
        }
        Ok(())
    }

    /// A list may lag or leave things out, so only the resource's own 404 counts.
    async fn is_gone(&mut self, site: &Site, row: &Resource) -> bool {
        let target = target(&row.id, self.provider.usable_version(&row.api_version));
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
