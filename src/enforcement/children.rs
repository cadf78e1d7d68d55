//! The children of a tracked resource that are not in the index, as their provider lists them.

use http::StatusCode;

use super::existing::{as_quotable, read_failed};
use crate::arm::{ArmError, ArmPath, version};
use crate::config::registry::{Kind, ResourceType};
use crate::gateway::call::Call;
use crate::jobs::ask::Ask;
use crate::proxy::listing::{Item, Listing};
use crate::store::resources::Resource;
use crate::template::Value;

/// For one tracked resource.
const MAX_PAGES: usize = 1_000;

pub struct Children<'a> {
    call: &'a Call,
    row: &'a Resource,
    /// The declared types that are wanted.
    wanted: Vec<&'a ResourceType>,
    declared: &'a [ResourceType],
    unread: Vec<List<'a>>,
    pages: usize,
}

pub struct Child<'a> {
    pub id: ArmPath,
    pub body: Value,
    pub api_version: &'a str,
}

struct List<'a> {
    path: ArmPath,
    of: &'a ResourceType,
    /// The query of its next page, after the first.
    next: Option<String>,
}

impl<'a> Children<'a> {
    /// `is_wanted` is asked once for each type, with an id that a child of that type could have.
    pub fn of(
        call: &'a Call,
        row: &'a Resource,
        is_wanted: impl Fn(&ArmPath) -> Result<bool, ArmError>,
    ) -> Result<Self, ArmError> {
        let mut children = Self { call, row, wanted: Vec::new(), declared: &[], unread: Vec::new(), pages: 0 };
        let Some(provider) = row.id.namespace_key().and_then(|key| call.gateway.providers.get(key)) else {
            return Ok(children);
        };
        let Some(own) = provider.type_of(&row.id) else { return Ok(children) };
        children.declared = &provider.types;
        for declared in provider.types.iter().filter(|declared| declared.kind != Kind::Tracked) {
            let Some(beneath) = declared.parts.strip_prefix(&own.parts[..]) else { continue };
            let rest: String = beneath.iter().flat_map(|part| ["/", part.as_str(), "/_"]).collect();
            if is_wanted(&ArmPath::from_id(&format!("{}{rest}", row.id))?)? {
                children.wanted.push(declared);
            }
        }
        children.add_lists_of(&row.id, own).map(|()| children)
    }

    /// Those of one page. It includes the children that only lead to a wanted type.
    pub async fn next(&mut self) -> Result<Option<Vec<Child<'a>>>, ArmError> {
        let Some(list) = self.unread.pop() else { return Ok(None) };
        self.pages += 1;
        if self.pages > MAX_PAGES {
            return Err(read_failed(&self.row.id, &format!("Its children fill more than {MAX_PAGES} pages.")));
        }
        let (children, next) = self.read(&list).await.map_err(|error| read_failed(&list.path, &error.message))?;
        children.iter().try_for_each(|child| self.add_lists_of(&child.id, list.of))?;
        self.unread.extend(next.map(|next| List { next: Some(next), ..list }));
        Ok(Some(children))
    }

    fn add_lists_of(&mut self, parent: &ArmPath, of_parent: &ResourceType) -> Result<(), ArmError> {
        for of in self.declared.iter().filter(|declared| declared.kind != Kind::Tracked) {
            let is_child = of.parts.split_last().is_some_and(|(_, above)| *above == of_parent.parts[..]);
            if is_child && self.wanted.iter().any(|wanted| wanted.parts.starts_with(&of.parts)) {
                let name = of.name.rsplit('/').next().unwrap_or_default();
                self.unread.push(List { path: ArmPath::from_id(&format!("{parent}/{name}"))?, of, next: None });
            }
        }
        Ok(())
    }

    async fn read(&self, list: &List<'a>) -> Result<(Vec<Child<'a>>, Option<String>), ArmError> {
        let (call, row, of) = (self.call, self.row, list.of);
        let site = call.gateway.providers.site_of(&row.id, &row.location)?;
        let api_version = of.versions.to_try(&row.api_version).next().unwrap_or(&row.api_version);
        let query = list.next.clone().unwrap_or_else(|| version::query(api_version));
        let ask = Ask { gateway: &call.gateway, site, on_behalf: &call.on_behalf() };
        let reply = ask.get(&format!("{}?{query}", list.path.escaped())).await?;

        let listing = Listing { gateway: &call.gateway, site, path: &list.path, api_version };
        // A type that its provider does not list must not keep the parent from ever moving.
        let has_no_list = listing.is_unknown_to_provider(&reply)
            || matches!(reply.status(), StatusCode::METHOD_NOT_ALLOWED | StatusCode::NOT_IMPLEMENTED);
        let body = if has_no_list && list.next.is_none() { None } else { listing.body(&reply, false)? };
        let page = listing.page(body.as_deref(), true)?;
        let child = |item: &Item<'_>| {
            let body: Value = serde_json::from_str(item.text).ok()?;
            let name = item.id.as_deref().or_else(|| body.get("name")?.as_text())?.rsplit('/').next()?;
            let id = ArmPath::from_id(&format!("{}/{name}", list.path)).ok().filter(ArmPath::ends_in_name)?;
            Some(Child { body: as_quotable(call, &id, body), id, api_version })
        };
        let children: Option<_> = page.items.iter().map(child).collect();
        Ok((children.ok_or_else(|| listing.fault("an item that cannot be read"))?, page.next))
    }
}
