//! Bringing the index into line with what providers already hold. See `docs/sync.md`.

mod change;
mod held;
mod missing;
mod rehearsal;
mod report;

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use http::StatusCode;
use uuid::Uuid;

use crate::arm::name::{digest, fold};
use crate::arm::operation::retry_after;
use crate::arm::path::subscription_key;
use crate::arm::subscription::State;
use crate::arm::{ArmError, ArmPath};
use crate::config::registry::{Kind, ResourceType};
use crate::gateway::Gateway;
use crate::gateway::on_behalf::OnBehalf;
use crate::gateway::providers::{Hosted, Site};
use crate::jobs::ask::Ask;
use crate::jobs::declared::apply_file;
use crate::store::resources::{Presence, Resource};
use crate::store::subscriptions::Source;
use crate::upstream::Reply;
pub use rehearsal::Rehearsal;
use report::Finding;
pub use report::{Line, Report};

const ROWS_AT_ONCE: usize = 500;
const RETRIES_WHEN_THROTTLED: usize = 3;
const MAX_THROTTLED_WAIT: Duration = Duration::from_secs(60);

pub struct Options {
    /// Whether to remove rows whose resources are gone.
    pub prune: bool,
    /// Whether to remove rows that no endpoint serves.
    pub forget: bool,
    /// For providers that declare none.
    pub api_version: String,
}

/// The comparison of one provider with the index, in one subscription.
struct Survey<'a, 'r> {
    gateway: &'a Arc<Gateway>,
    provider: &'a Hosted,
    /// The key of the subscription.
    scope: String,
    /// For a type that declares none.
    api_version: &'a str,
    on_behalf: OnBehalf,
    report: &'a mut Report<'r>,
    /// Digests of the keys of the resources that their own endpoint has listed.
    seen: HashSet<Uuid>,
    /// By key: what one endpoint has listed with the location of another, which has not listed it yet.
    strays: BTreeMap<String, held::Stray>,
    /// Endpoints that have failed, so that their silence proves nothing.
    failed: HashSet<Uuid>,
    /// Endpoints that answered a list with 404, as one at a wrong URL answers everything.
    doubted: HashSet<Uuid>,
}

/// An error means that the store has failed. The failures of providers are in the report.
pub async fn run(gateway: &Arc<Gateway>, options: &Options, report: &mut Report<'_>) -> Result<(), ArmError> {
    apply_file(gateway).await?;
    let mut records = gateway.store.read(|tx| Ok(tx.all_subscriptions()?)).await?;
    records.retain(|record| record.source != Source::Retired && record.subscription.state != State::Deleted);
    for (place, record) in records.iter().enumerate() {
        report.progress(format_args!("subscription {} ({} of {})", record.subscription.id, place + 1, records.len()));
        let scope = subscription_key(record.subscription.id);
        missing::find_unserved(gateway, &scope, options.forget, report).await?;
        for declared in gateway.config.registry.providers() {
            let mut survey = Survey {
                gateway,
                provider: gateway.providers.require(&declared.key)?,
                scope: scope.clone(),
                api_version: &options.api_version,
                on_behalf: OnBehalf::of_gateway(record.subscription.tenant),
                report,
                seen: HashSet::new(),
                strays: BTreeMap::new(),
                failed: HashSet::new(),
                doubted: HashSet::new(),
            };
            survey.run(options.prune).await?;
        }
    }
    Ok(())
}

impl Survey<'_, '_> {
    async fn run(&mut self, prune: bool) -> Result<(), ArmError> {
        let provider = self.provider;
        let mut types: Vec<_> = provider.types.iter().filter(|declared| declared.kind == Kind::Tracked).collect();
        if types.is_empty() {
            self.report.progress(format_args!("  {} declares no tracked types", provider.namespace));
            return Ok(());
        }
        // Parents first, since children are listed beneath those in the index.
        types.sort_by_key(|declared| declared.parts.len());
        for declared in types {
            let mut asked = HashSet::new();
            let sites = provider.sites.iter().filter(|site| declared.locations.contains(&site.location));
            for site in sites.filter(|site| asked.insert(site.endpoint_id)) {
                self.report.progress(format_args!("  {}/{} in {}", provider.namespace, declared.name, site.location));
                self.survey_type(declared, site).await?;
            }
            self.report_strays();
        }
        self.find_missing(prune).await
    }

    /// Stops at the endpoint's first failure, so that a dead one costs one wait and not one for each parent.
    async fn survey_type(&mut self, declared: &ResourceType, site: &Arc<Site>) -> Result<(), ArmError> {
        let namespace = &self.provider.namespace;
        let Some((parent_type, collection)) = declared.name.rsplit_once('/') else {
            let path = ArmPath::from_id(&format!("{}/providers/{namespace}/{}", self.scope, declared.name))?;
            return self.survey_list(declared, site, &path).await.map(drop);
        };
        let (parent_type, mut before) = (fold(&format!("{namespace}/{parent_type}")), None);
        while let Some(rows) = next_rows(self.gateway, &self.scope, &mut before).await? {
            let is_parent =
                |row: &&Resource| row.presence == Presence::Listed && fold(&row.id.resource_type()) == parent_type;
            for parent in rows.iter().filter(is_parent) {
                let path = ArmPath::from_id(&format!("{}/{collection}", parent.id))?;
                if !self.survey_list(declared, site, &path).await? {
                    return Ok(());
                }
            }
        }
        Ok(())
    }

    async fn get(&self, site: &Site, target: &str) -> Result<Reply, ArmError> {
        let ask = Ask { gateway: self.gateway, site, on_behalf: &self.on_behalf };
        let throttled = |outcome: &Result<Reply, ArmError>| {
            let reply = outcome.as_ref().ok().filter(|reply| reply.status() == StatusCode::TOO_MANY_REQUESTS);
            reply.map(|reply| retry_after(reply.headers()))
        };
        patiently(|| ask.get(target), throttled).await
    }

    fn fail(&mut self, site: &Site, path: &ArmPath, error: &ArmError) {
        self.failed.insert(site.endpoint_id);
        let details: String = error.details.iter().map(|detail| format!(" {detail}")).collect();
        self.report.add(Finding::Failed, path, format_args!("{error}{details}"));
    }
}

/// Asks again after a 429. For one, `throttled` gives its `Retry-After`, if any.
async fn patiently<F: Future>(
    ask: impl Fn() -> F,
    throttled: impl Fn(&F::Output) -> Option<Option<Duration>>,
) -> F::Output {
    for _ in 0..RETRIES_WHEN_THROTTLED {
        let answer = ask().await;
        let Some(wait) = throttled(&answer) else { return answer };
        tokio::time::sleep(wait.unwrap_or(Duration::from_secs(1)).min(MAX_THROTTLED_WAIT)).await;
    }
    ask().await
}

/// Walks a subscription's rows backwards, so that children come before their parents.
async fn next_rows(
    gateway: &Gateway,
    scope: &str,
    before: &mut Option<String>,
) -> Result<Option<Vec<Resource>>, ArmError> {
    let (scope, from) = (scope.to_owned(), before.take());
    let rows = gateway.store.read(move |tx| Ok(tx.resources_before(&scope, from.as_deref(), ROWS_AT_ONCE)?)).await?;
    *before = rows.last().map(|row| row.id.key().to_owned());
    Ok(before.is_some().then_some(rows))
}

fn key_digest(id: &ArmPath) -> Uuid {
    digest(&[id.key()])
}
