//! Reading the tree. Whoever may read a group may read all beneath it.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use super::{
    READ, TYPE, check_name, group_of, invalid, parent_of, render, render_briefly, render_subscription,
    subscription_in_path, tenant_of,
};
use crate::api::{Answer, paging};
use crate::arm::envelope::Envelope;
use crate::arm::hierarchy::{Hierarchy, MANAGEMENT_GROUPS, ManagementGroup};
use crate::arm::name::fold;
use crate::arm::path::{subscription_in, subscription_key};
use crate::arm::subscription::Subscription;
use crate::arm::{ArmError, ArmPath, reply};
use crate::gateway::call::Call;
use crate::store::subscriptions;

/// A group or a subscription.
struct Child {
    key: String,
    id: String,
    kind: &'static str,
    name: String,
    display_name: String,
}

pub async fn list(call: &Call) -> Answer {
    let readable = tenant_of(call)?.hierarchy.groups.iter().filter(|(_, group)| may_read(call, group));
    paging::page_of(
        call,
        readable.map(|(key, group)| (key.clone(), render_briefly(call.caller.tenant, group))).collect(),
    )
    .await
}

/// They are fixed, and only the root has any.
pub async fn settings(call: &Call) -> Answer {
    let root = ManagementGroup::root(call.caller.tenant);
    if call.path.owner_key() != root.key() {
        return Err(invalid("Only the root management group has hierarchy settings."));
    }
    let properties = json!({
        "tenantId": call.caller.tenant,
        "requireAuthorizationForGroupCreation": true,
        "defaultManagementGroup": root.id(),
    });
    let (id, kind) = (root.id() + "/settings/default", format!("{TYPE}/settings"));
    Ok(reply::ok(&json!({ "id": id, "type": kind, "name": "default", "properties": properties })))
}

pub async fn get(call: &Call) -> Answer {
    let (tree, key) = (&tenant_of(call)?.hierarchy, call.path.key());
    let mut body = render(call.caller.tenant, group_of(tree, &call.path)?, parent_of(tree, key));
    let word = |name| call.query().single(name).map(|text| fold(&text.unwrap_or_default()));
    let chain = || {
        tree.above(key)
            .filter_map(|own| tree.groups.get(own))
            .map(|own| json!({ "name": own.name, "displayName": own.display_name }))
    };
    match word("$expand")?.as_str() {
        "children" => {
            let mut by_parent = BTreeMap::<_, Vec<_>>::new();
            let hides_subscriptions =
                word("$filter")?.split_whitespace().eq(["children.childtype", "ne", "subscription"]);
            for child in descendants_of(call, tree, key).await? {
                if child.kind == TYPE || !hides_subscriptions {
                    by_parent.entry(tree.parent(&child.key).unwrap_or_default()).or_default().push(child);
                }
            }
            body["properties"]["children"] = children(&by_parent, key, word("$recurse")? == "true");
        }
        "ancestors" => body["properties"]["details"]["managementGroupAncestorsChain"] = chain().collect(),
        "path" => body["properties"]["details"]["path"] = chain().collect::<Vec<_>>().into_iter().rev().collect(),
        _ => {}
    }
    Ok(reply::ok(&body))
}

fn children(by_parent: &BTreeMap<&str, Vec<Child>>, parent: &str, recurses: bool) -> Value {
    let show = |child: &Child| {
        let mut item =
            json!({ "id": child.id, "type": child.kind, "name": child.name, "displayName": child.display_name });
        if recurses && child.kind == TYPE {
            item["children"] = children(by_parent, &child.key, true);
        }
        item
    };
    by_parent.get(parent).map_or(Value::Null, |all| all.iter().map(show).collect())
}

pub async fn descendants(call: &Call) -> Answer {
    let tree = &tenant_of(call)?.hierarchy;
    let all = descendants_of(call, tree, &group_of(tree, &call.path)?.key()).await?;
    paging::page_of(call, all.into_iter().map(|child| (child.key.clone(), child.render(tree))).collect()).await
}

/// All the groups that the caller may read, with their subscriptions.
pub async fn entities(call: &Call) -> Answer {
    let tree = &tenant_of(call)?.hierarchy;
    let is_readable = |key: &str| tree.groups.get(key).is_some_and(|group| may_read(call, group));
    let mut all = descendants_of(call, tree, &tree.root).await?;
    all.extend(tree.groups.get(&tree.root).map(Child::of_group));
    all.retain(|child| is_readable(&child.key) || tree.parent(&child.key).is_some_and(is_readable));
    let show = |child: Child| {
        let (mut item, mut chain) =
            (child.render(tree), Vec::from_iter(tree.above(&child.key).filter_map(|key| tree.groups.get(key))));
        chain.reverse();
        item["properties"]["tenantId"] = json!(call.caller.tenant);
        item["properties"]["parentNameChain"] = chain.iter().map(|own| own.name.as_str()).collect();
        item["properties"]["parentDisplayNameChain"] = chain.iter().map(|own| own.display_name.as_str()).collect();
        (child.key, item)
    };
    paging::page_of(call, all.into_iter().map(show).collect()).await
}

pub async fn subscriptions(call: &Call) -> Answer {
    let tree = &tenant_of(call)?.hierarchy;
    let (group, key) = (group_of(tree, &call.path)?, call.path.owner_key());
    let own = subscriptions_beneath(call, tree, key)
        .await?
        .into_iter()
        .filter(|own| tree.parent(&subscription_key(own.id)) == Some(key));
    paging::page_of(call, own.map(|own| (own.id.to_string(), render_subscription(&own, group))).collect()).await
}

pub async fn subscription(call: &Call) -> Answer {
    let (tree, id) = (&tenant_of(call)?.hierarchy, subscription_in_path(call)?);
    let (group, view) = (group_of(tree, &call.path)?, call.gateway.store.subscription(id).await?);
    let is_child = tree.parent(&subscription_key(id)) == Some(call.path.owner_key());
    let found =
        view.as_ref().map(|view| &view.record.subscription).filter(|own| is_child && own.tenant == call.caller.tenant);
    Ok(reply::ok(&render_subscription(found.ok_or_else(|| subscriptions::not_found(id))?, group)))
}

pub async fn check_name_availability(call: &Call) -> Answer {
    let name: String = Envelope::parse(&call.readable_body()?)?.required("name")?;
    let is_taken = tenant_of(call)?.hierarchy.groups.contains_key(&fold(&format!("{MANAGEMENT_GROUPS}/{name}")));
    Ok(reply::ok(&match check_name(&name) {
        Err(error) => json!({ "nameAvailable": false, "reason": "Invalid", "message": error.message }),
        Ok(()) if is_taken => {
            json!({ "nameAvailable": false, "reason": "AlreadyExists", "message": "A management group has this name." })
        }
        Ok(()) => json!({ "nameAvailable": true }),
    }))
}

fn may_read(call: &Call, group: &ManagementGroup) -> bool {
    ArmPath::from_id(&group.id()).is_ok_and(|id| call.rights().allow(READ, &id))
}

/// In the order of their keys.
async fn descendants_of(call: &Call, tree: &Hierarchy, group: &str) -> Result<Vec<Child>, ArmError> {
    let mut all: Vec<_> = tree.beneath(group).filter_map(|key| tree.groups.get(key)).map(Child::of_group).collect();
    all.extend(subscriptions_beneath(call, tree, group).await?.into_iter().map(|own| {
        let key = subscription_key(own.id);
        Child { id: key.clone(), key, kind: "/subscriptions", name: own.id.to_string(), display_name: own.name }
    }));
    all.sort_by(|one, other| one.key.cmp(&other.key));
    Ok(all)
}

async fn subscriptions_beneath(call: &Call, tree: &Hierarchy, group: &str) -> Result<Vec<Subscription>, ArmError> {
    let ids = || tree.beneath(group).filter_map(subscription_in).map(|id| id.to_string()).collect::<Vec<_>>();
    let (tenant, ids) = (call.caller.tenant, (group != tree.root).then(ids));
    call.gateway.store.read(move |tx| Ok(tx.live_subscriptions(tenant, ids.as_deref())?)).await
}

impl Child {
    fn of_group(group: &ManagementGroup) -> Self {
        Self {
            key: group.key(),
            id: group.id(),
            kind: TYPE,
            name: group.name.clone(),
            display_name: group.display_name.clone(),
        }
    }

    fn render(&self, tree: &Hierarchy) -> Value {
        let parent = parent_of(tree, &self.key).map(|own| json!({ "id": own.id() }));
        let properties = json!({ "displayName": self.display_name, "parent": parent });
        json!({ "id": self.id, "type": self.kind, "name": self.name, "properties": properties })
    }
}
