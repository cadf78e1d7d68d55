//! Lists of groups and of resources, served from the store.

use super::{Answer, groups, paging};
use crate::arm::path::SUBSCRIPTION_DEPTH;
use crate::gateway::call::Call;
use crate::store::Tx;
use crate::store::groups::Group;

const READ_GROUP: &str = "Microsoft.Resources/subscriptions/resourceGroups/read";

pub async fn groups(call: &Call) -> Answer {
    let scope = call.path.key_to(SUBSCRIPTION_DEPTH).to_owned();
    let fetch = move |tx: &mut Tx<'_>, after: &str, limit| tx.groups(&scope, after, limit);
    let show = |group: &Group| call.rights().allow(READ_GROUP, &group.id).then(|| groups::render(group));
    paging::page(call, fetch, |group| group.id.key(), show).await
}
