//! One direction of drift: what providers hold, and the index lacks or describes differently.

use std::collections::HashMap;
use std::sync::Arc;

use uuid::Uuid;

use super::change::{Difference, IN_FLUX, is_settled};
use super::report::{Finding, Outcome};
use super::{Survey, key_digest};
use crate::arm::envelope::Envelope;
use crate::arm::name::check_resource_name;
use crate::arm::path::GROUP_DEPTH;
use crate::arm::{ArmError, ArmPath, Location};
use crate::config::registry::ResourceType;
use crate::gateway::providers::Site;
use crate::proxy::listing::{Item, Listing, Trail};
use crate::proxy::tracked::canonical_id;
use crate::store::resources::{Resource, Summary};
use crate::store::{Reach, Tx};

/// Keeps each transaction short, since a gateway's writes wait for it.
const CHANGES_AT_ONCE: usize = 200;
const PAGES_PER_PROGRESS_LINE: usize = 10;

pub struct Stray {
    id: ArmPath,
    listed_in: Location,
    claims: Location,
    home: Uuid,
}

/// An item of a provider's list.
struct Held {
    id: ArmPath,
    /// As the provider wrote it.
    location: Option<String>,
    summary: Summary,
    mentions_tags: bool,
}

#[derive(Default)]
struct Fetched {
    held: Vec<Held>,
    /// Each with what is wrong with it.
    bad_ids: Vec<(String, String)>,
    next: Option<String>,
}

impl Survey<'_, '_> {
    /// Returns whether the endpoint gave the whole list.
    pub(super) async fn survey_list(
        &mut self,
        declared: &ResourceType,
        site: &Arc<Site>,
        path: &ArmPath,
    ) -> Result<bool, ArmError> {
        let api_version = declared.versions.preferred().unwrap_or(self.api_version);
        let listing = Listing { gateway: self.gateway, site, path, api_version };
        let mut next = Some(format!("api-version={api_version}"));
        let (mut trail, mut pages, mut listed) = (Trail::default(), 0, 0);
        while let Some(query) = next {
            let mut trail_again = trail;
            let Some(page) = self.fetch(listing, declared, &query, &mut trail).await else { return Ok(false) };
            (next, pages, listed) = (page.next, pages + 1, listed + page.held.len());
            page.bad_ids.iter().for_each(|(id, fault)| self.report.add(Finding::BadId, id, fault));

            let suspects = self.compare(site, page.held).await?;
            if !suspects.is_empty() {
                // The page is older than the look at the index, so it may show what a gateway has since
                // deleted or changed. Only a page that is newer than the look can be believed.
                let Some(again) = self.fetch(listing, declared, &query, &mut trail_again).await else {
                    return Ok(false);
                };
                self.resolve(site, suspects, again.held).await?;
            }
            if pages % PAGES_PER_PROGRESS_LINE == 0 || (next.is_none() && listed > 0 && !listing.is_nested()) {
                self.report.progress(format_args!("    {listed} listed"));
            }
        }
        Ok(true)
    }

    pub(super) fn report_strays(&mut self) {
        for Stray { id, listed_in, claims, home } in std::mem::take(&mut self.strays).into_values() {
            if !self.failed.contains(&home) {
                let detail = format!("listed in '{listed_in}' with the location '{claims}', where it is not listed");
                self.report.add(Finding::Conflict, id, detail);
            }
        }
    }

    /// Gives nothing once it has reported a failure.
    async fn fetch(
        &mut self,
        listing: Listing<'_>,
        declared: &ResourceType,
        query: &str,
        trail: &mut Trail,
    ) -> Option<Fetched> {
        let (provider, is_first) = (self.provider, trail.is_at_start());
        let reply = self.get(listing.site, &format!("{}?{query}", listing.path.escaped())).await;
        let fetched = reply.and_then(|reply| {
            // A region that does not hold the parent has no list of its children.
            if is_first && listing.is_nested() && listing.is_unknown_to_provider(&reply) {
                return Ok(Fetched::default());
            }
            let body = listing.body(&reply, is_first)?;
            if body.is_none() {
                self.doubted.insert(listing.site.endpoint_id);
            }
            let page = listing.page(body.as_deref(), true)?;
            let is_new = trail.pass(query, &page).map_err(|what| listing.fault(what))?;
            let mut fetched = Fetched { next: page.next, ..Fetched::default() };
            for item in page.items.iter().filter(|_| is_new) {
                let held = member_id(listing, item).and_then(|id| {
                    let id = canonical_id(&id, provider, declared).map_err(|error| error.message.clone())?;
                    Ok(Held::of(id, item))
                });
                match held {
                    Ok(held) => fetched.held.push(held),
                    Err(fault) => fetched.bad_ids.push((
                        item.id.clone().unwrap_or_else(|| listing.path.to_string()),
                        format!("listed in '{}'. {fault}", listing.site.location),
                    )),
                }
            }
            Ok(fetched)
        });
        fetched.inspect_err(|error| self.fail(listing.site, listing.path, error)).ok()
    }

    /// Reports what cannot be put right, and returns what seems to need a change, with its row.
    async fn compare(&mut self, site: &Site, held: Vec<Held>) -> Result<Vec<(Held, Option<Resource>)>, ArmError> {
        let keys: Vec<_> = held.iter().map(|held| held.id.key().to_owned()).collect();
        let rows = self.gateway.store.read(move |tx| Ok(tx.resources_by_key(&keys)?)).await?;
        let pairs = held.into_iter().map(|held| {
            let row = rows.get(held.id.key()).cloned();
            (held, row)
        });
        Ok(pairs.filter(|(held, row)| self.needs_change(site, held, row.as_ref())).collect())
    }

    fn needs_change(&mut self, site: &Site, held: &Held, row: Option<&Resource>) -> bool {
        let provider = self.provider;
        let home = held.location().and_then(|location| provider.site(&location));
        let written = held.location.as_deref().unwrap_or_default();
        let belongs = row.map_or(home, |row| provider.site(&row.location));
        match (row, belongs) {
            (Some(row), _) if is_settled(row) && held.location().is_some_and(|held| held != row.location) => {
                let detail = format!("held in '{written}', but indexed in '{}'", row.location);
                self.report.add(Finding::Conflict, &held.id, detail);
            }
            // The search for missing resources reports it.
            (Some(_), None) => {}
            (None, None) => {
                let detail =
                    format!("listed in '{}' with the location '{written}', which has no endpoint", site.location);
                self.report.add(Finding::UnknownLocation, &held.id, detail);
            }
            // Regions that share a backend list one another's resources.
            (_, Some(home)) if home.endpoint_id != site.endpoint_id => {
                if !self.seen.contains(&key_digest(&held.id)) {
                    let (listed_in, claims) = (site.location.clone(), home.location.clone());
                    let stray = Stray { id: held.id.clone(), listed_in, claims, home: home.endpoint_id };
                    self.strays.insert(held.id.key().to_owned(), stray);
                }
            }
            (_, Some(_)) => {
                self.strays.remove(held.id.key());
                let is_first_sight = self.seen.insert(key_digest(&held.id));
                return is_first_sight && row.is_none_or(|row| held.summary_over(row) != row.summary);
            }
        }
        false
    }

    async fn resolve(
        &mut self,
        site: &Arc<Site>,
        suspects: Vec<(Held, Option<Resource>)>,
        fresh: Vec<Held>,
    ) -> Result<(), ArmError> {
        let fresh: HashMap<_, _> = fresh.iter().map(|held| (held.id.key(), held)).collect();
        let mut differences = Vec::new();
        for (suspect, row) in suspects {
            let held = fresh.get(suspect.id.key()).filter(|held| held.location == suspect.location);
            let location = row.as_ref().map(|row| row.location.clone()).or_else(|| suspect.location());
            let Some((held, location)) = held.zip(location) else {
                self.report.add(Finding::Skipped, &suspect.id, IN_FLUX);
                continue;
            };
            let summary = row.as_ref().map_or_else(|| held.summary.clone(), |row| held.summary_over(row));
            if row.as_ref().is_none_or(|row| row.summary != summary) {
                differences.push(Difference {
                    id: suspect.id,
                    location,
                    summary,
                    generation: row.map(|row| row.generation),
                });
            }
        }
        while !differences.is_empty() {
            let batch: Vec<_> = differences.drain(..differences.len().min(CHANGES_AT_ONCE)).collect();
            let (gateway, site, version) = (Arc::clone(self.gateway), Arc::clone(site), self.api_version.to_owned());
            let subscriptions = batch.iter().filter_map(|difference| difference.id.subscription());
            let reach = subscriptions.map(Reach::subscription).fold(Reach::NEW_ROWS, Reach::and);
            let resolve = move |tx: &mut Tx<'_>| {
                let outcomes = batch.into_iter().map(|difference| {
                    let version = site.provider.versions_at(&difference.id).preferred().unwrap_or(&version);
                    difference.resolve(tx, &gateway, &site, version)
                });
                outcomes.collect::<Result<Vec<Outcome>, _>>()
            };
            let outcomes = self.gateway.store.write(reach, resolve).await?;
            self.report.add_all(outcomes.concat());
        }
        Ok(())
    }
}

impl Held {
    fn of(id: ArmPath, item: &Item<'_>) -> Self {
        let body = Envelope::parse(item.text.as_bytes()).unwrap_or_default();
        let (location, mentions_tags) = (body.get("location").ok().flatten(), body.all("tags").next().is_some());
        Self { id, location, summary: Summary::of(&body), mentions_tags }
    }

    fn location(&self) -> Option<Location> {
        Location::parse(self.location.as_deref()?).ok()
    }

    /// The index keeps the caller's tags for a provider that does not return any.
    fn summary_over(&self, row: &Resource) -> Summary {
        let tags = if self.mentions_tags { &self.summary.tags } else { &row.summary.tags };
        Summary { tags: tags.clone(), ..self.summary.clone() }
    }
}

/// The item's id, if a caller could reach a resource of this list by it.
fn member_id(listing: Listing<'_>, item: &Item<'_>) -> Result<ArmPath, String> {
    let text = item.id.as_deref().ok_or("An item has no id.")?;
    let id = ArmPath::from_id(text).map_err(|error| error.message.clone())?;
    if !listing.includes(&id) {
        return Err(format!("It does not belong in {}.", listing.path));
    }
    let mut names = (GROUP_DEPTH + 3..id.depth()).step_by(2);
    names.try_for_each(|name| check_resource_name(id.segment(name))).map_err(|error| error.message.clone())?;
    crate::store::require_storable(&id).map_err(|error| error.message.clone())?;
    Ok(id)
}
