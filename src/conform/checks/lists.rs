//! Lists, and their pages.

use std::collections::HashSet;

use futures_util::future::join_all;
use http::Method;
use serde_json::Value;

use crate::config::registry::Kind;
use crate::conform::exchange::{Exchange, Request, spells, text};
use crate::conform::probe::{Probe, Step, Stopped, proceed_if};
use crate::conform::rules::Rule;
use crate::conform::trial::{Resource, Trial};
use crate::upstream::link::split_target;

/// Pages may be empty, so there can be more of them than items.
const SPARE_PAGES: usize = 1000;
/// Of all the pages of one list together.
const MAX_BYTES: usize = 64 << 20;

pub struct Listing {
    pub pages: Vec<Exchange>,
}

pub async fn whole(trial: Trial<'_>) -> Step {
    let (collection, other) = (trial.collection("conform").await?, trial.collection("conform-other").await?);
    if trial.is_singleton() {
        trial.skip_for_singleton(&[Rule::PagingComplete, Rule::PagingTop], "a group or a parent lists only one");
    }
    let mut places = vec![&collection; if trial.is_singleton() { 1 } else { trial.run.options.list_size }];
    places.push(&other);
    // A parent may allow one operation at a time.
    let at_once = if trial.subject.parent.is_none() { places.len() } else { 1 };
    let mut resources = Vec::new();
    for batch in places.chunks(at_once) {
        let created = join_all(batch.iter().map(|place| trial.create_in(place))).await;
        resources.extend(created.into_iter().collect::<Step<Vec<_>>>()?);
    }
    // Items are known by their ids, so wrong ones would look like a wrong list.
    proceed_if(resources.iter().all(|resource| spells(&resource.view.json["id"], &resource.id)))?;

    // The contract asks for lists only of top-level types.
    let is_required = trial.subject.parent.is_none() && trial.subject.kind == Some(Kind::Tracked);
    let in_group = &resources[..resources.len() - 1];
    trial.use_other_origin();
    let list = trial.request(Method::GET, &collection).optional(!is_required);
    if let Ok(listing) = check(trial, Rule::ListGroup, list.clone(), in_group).await {
        top(trial, list, in_group, listing.pages.len() > 1).await.ok();
    }
    if trial.subject.parent.is_none() && resources.iter().all(|resource| resource.is_tracked) {
        let stranger = Probe::new(trial.run, trial.endpoint, &trial.subject.name);
        check_stranger(Trial { probe: &stranger, ..trial }, is_required).await.ok();
        stranger.tidy().await;
        check(trial, Rule::ListSubscription, of_subscription(trial).optional(!is_required), &resources).await?;
    }
    Ok(())
}

pub fn of_subscription(trial: Trial<'_>) -> Request {
    trial.request(Method::GET, &format!("{}/providers/{}", trial.subscription, trial.type_name()))
}

/// Lists a subscription that has nothing while another has resources, before and after it is registered.
async fn check_stranger(stranger: Trial<'_>, is_required: bool) -> Step {
    let list = || stranger.send(of_subscription(stranger).optional(!is_required));
    let unregistered = list().await?;
    check_unregistered(stranger, &unregistered);
    stranger.register().await?;
    for first in [unregistered, list().await?] {
        if first.status == 200 && first.json["value"].is_array() {
            Listing::read(&stranger, Rule::ListScope, first).await?.expect_within(stranger, &stranger.subscription)?;
        }
    }
    Ok(())
}

pub fn check_unregistered(trial: Trial<'_>, list: &Exchange) {
    let holds = list.is_unsupported() || (list.status != 403 && list.status < 500);
    let problem = format!("the list was answered {}, where 404 or an empty list is due", list.status);
    trial.expect(Rule::ListUnregistered, holds, list, &problem);
}

impl Listing {
    /// Follows `nextLink` from a first page. `rule` is the one that a wrong first page breaks.
    pub async fn read(probe: &Probe<'_>, rule: Rule, first: Exchange) -> Step<Self> {
        let (mut pages, mut followed, mut page, mut bytes) = (Vec::new(), HashSet::new(), first, 0);
        loop {
            let fault = match page.status {
                200 if page.json["value"].is_array() => None,
                200 => Some("the body has no array under value".to_owned()),
                status => Some(format!("the list was answered {status}, not 200")),
            };
            proceed_if(probe.expect_none(if pages.is_empty() { rule } else { Rule::PagingEnds }, fault, &page))?;
            let next = &page.json["nextLink"];
            let Some(link) = text(next) else {
                probe.expect(Rule::PagingLast, next.is_null(), &page, &format!("nextLink is {next}"));
                pages.push(page);
                return Ok(Self { pages });
            };
            let target = probe.read_link(&page, link).ok_or(Stopped)?;
            bytes += page.body.len();
            let fault = if !followed.insert(target.clone()) {
                Some("nextLink leads to a page that was already read".to_owned())
            } else {
                let is_endless = pages.len() > probe.run.options.list_size + SPARE_PAGES || bytes > MAX_BYTES;
                is_endless.then(|| format!("there is still a nextLink after {} pages", pages.len()))
            };
            proceed_if(probe.expect_none(Rule::PagingEnds, fault, &page))?;
            pages.push(std::mem::replace(&mut page, probe.send(Request::new(Method::GET, target)).await?));
        }
    }

    pub fn items(&self) -> impl Iterator<Item = (&Exchange, &Value)> {
        self.pages.iter().flat_map(|page| items_of(page).iter().map(move |item| (page, item)))
    }

    fn expect_within(&self, trial: Trial<'_>, scope: &str) -> Step {
        let prefix = format!("{scope}/").to_lowercase();
        for (page, item) in self.items() {
            let Some(id) = text(&item["id"]) else { continue };
            let problem = format!("{id} does not belong in this list");
            proceed_if(trial.expect(Rule::ListScope, id.to_lowercase().starts_with(&prefix), page, &problem))?;
        }
        Ok(())
    }

    /// Where the front door itself reads the list of a tracked type, it takes only the query from a link.
    fn expect_one_path(&self, trial: Trial<'_>, resources: &[Resource]) {
        if !resources.iter().all(|resource| resource.is_tracked) {
            return;
        }
        let key = |page: &Exchange| split_target(&page.sent.request.target).map(|(path, _)| path.key().to_owned());
        for (page, next) in self.pages.iter().zip(self.pages.iter().skip(1)) {
            let problem = format!("nextLink leads to another path, {}", next.sent.request.path());
            trial.expect(Rule::PagingPath, key(page) == key(next), page, &problem);
        }
    }

    /// `rule` is the one that is broken if a resource is not there exactly once.
    fn expect_each_once(&self, trial: Trial<'_>, rule: Rule, resources: &[Resource]) -> bool {
        let fault = resources.iter().find_map(|resource| {
            let count = self.items().filter(|(_, item)| spells(&item["id"], &resource.id)).count();
            (count != 1).then(|| format!("{} is listed {count} times on {} page(s)", resource.id, self.pages.len()))
        });
        self.pages.last().is_some_and(|last| trial.expect_none(rule, fault, last))
    }
}

async fn check(trial: Trial<'_>, rule: Rule, request: Request, resources: &[Resource]) -> Step<Listing> {
    let first = trial.send(request).await?;
    if first.is_unsupported() {
        trial.skip(rule, &format!("the list was answered {}, and only top-level tracked types need one", first.status));
        return Err(Stopped);
    }
    let scope = if rule == Rule::ListGroup { first.sent.request.path() } else { &trial.subscription }.to_owned();
    let listing = Listing::read(&trial, rule, first).await?;
    listing.expect_one_path(trial, resources);
    listing.expect_within(trial, &scope)?;
    let rule = if listing.pages.len() > 1 { Rule::PagingComplete } else { rule };
    proceed_if(listing.expect_each_once(trial, rule, resources)).map(|()| listing)
}

/// `$top` also makes a provider with large pages show its paging.
async fn top(trial: Trial<'_>, list: Request, resources: &[Resource], is_known_to_page: bool) -> Step {
    let first = trial.send(Request { target: format!("{}&$top=1", list.target), ..list }.optional(true)).await?;
    proceed_if(is_known_to_page || text(&first.json["nextLink"]).is_some())?;
    let holds = first.status == 200 && items_of(&first).len() <= 1;
    proceed_if(trial.expect(Rule::PagingTop, holds, &first, "$top=1 was refused or ignored"))?;
    let listing = Listing::read(&trial, Rule::PagingTop, first).await?;
    listing.expect_one_path(trial, resources);
    // `$top` may also be read as a limit on the whole list.
    if listing.pages.len() > 1 && listing.items().count() > 1 {
        listing.expect_each_once(trial, Rule::PagingComplete, resources);
    }
    Ok(())
}

fn items_of(page: &Exchange) -> &[Value] {
    page.json["value"].as_array().map_or(&[], Vec::as_slice)
}
