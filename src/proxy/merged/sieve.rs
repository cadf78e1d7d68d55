//! Which items of a provider's page a caller is shown.

use crate::arm::action::Verb;
use crate::arm::name::fold;
use crate::arm::{ArmError, ArmPath, Location};
use crate::gateway::call::Call;
use crate::gateway::providers::Hosted;
use crate::proxy::listing::{Item, Listing, Mark, mark};

pub struct Entry<'a> {
    pub text: &'a str,
    pub mark: Mark,
    pub is_indexed: bool,
    pub is_visible: bool,
}

/// `query` is the one that gave these items.
pub async fn sift<'a>(
    call: &Call,
    provider: &Hosted,
    listing: Listing<'_>,
    query: &str,
    items: &[Item<'a>],
) -> Result<Vec<Entry<'a>>, ArmError> {
    let parse = |item: &Item<'_>| ArmPath::from_id(item.id.as_deref()?).ok().filter(|id| id.subscription().is_some());
    let ids: Vec<_> = items.iter().map(parse).collect();
    let keys: Vec<_> = ids.iter().flatten().map(ArmPath::key).collect();
    let mut known = call.gateway.store.listed_in(&keys).await?.into_iter();

    let (rights, action) = (call.rights(), Verb::Read.action_on(&call.path));
    let reads_all = rights.allow(&action, &call.path);
    let may_read = |id: Option<&ArmPath>| match id {
        Some(id) if listing.includes(id) => reads_all || rights.allow(&action, id),
        Some(id) => reads_all && id.subscription() == call.path.subscription() && rights.may(Verb::Read, id),
        None => reads_all,
    };
    let entry = |(place, (item, id)): (usize, (&Item<'a>, &Option<ArmPath>))| {
        let indexed = id.as_ref().and_then(|_| known.next()).flatten();
        let is_here =
            |home: &Location| provider.site(home).is_some_and(|home| home.endpoint_id == listing.site.endpoint_id);
        // What the index does not know is the provider's word alone, and is shown.
        let belongs_here = indexed.as_ref().is_none_or(|listed_in| listed_in.as_ref().is_some_and(is_here));
        Entry {
            text: item.text,
            mark: match (id, item.id.as_deref().filter(|id| !id.is_empty())) {
                (Some(id), _) => mark(&[id.key()]),
                (None, Some(id)) => mark(&[&fold(id)]),
                (None, None) => mark(&[listing.site.location.as_str(), query, &place.to_string()]),
            },
            is_indexed: indexed.is_some(),
            is_visible: belongs_here && may_read(id.as_ref()),
        }
    };
    Ok(items.iter().zip(&ids).enumerate().map(entry).collect())
}
