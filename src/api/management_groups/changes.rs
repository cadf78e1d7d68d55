//! Changing the tree. A change concerns a child and its parents, so rights are judged here, at each of them.

use std::sync::Arc;

use http::StatusCode;
use uuid::Uuid;

use super::{check_name, group_of, invalid, parent_of, render, render_subscription, subscription_in_path, tenant_of};
use crate::api::Answer;
use crate::api::authorization::{definitions, policy};
use crate::arm::action::Verb;
use crate::arm::clock::Timestamp;
use crate::arm::envelope::{Envelope, invalid_content};
use crate::arm::hierarchy::{Hierarchy, MANAGEMENT_GROUPS, MAX_LEVELS, ManagementGroup};
use crate::arm::path::{subscription_in, subscription_key};
use crate::arm::subscription::State;
use crate::arm::{ArmError, ArmPath, Code, reply};
use crate::gateway::call::Call;
use crate::store::hierarchy::TenantView;
use crate::store::{Reach, Tx, subscriptions};

const WRITE: &str = "Microsoft.Management/managementGroups/write";
const ASSIGN_ROLES: &str = "Microsoft.Authorization/roleAssignments/write";
const MAX_GROUPS: usize = 10_000;
const MAX_DISPLAY_NAME: usize = 256;

/// Putting a group or a subscription under a parent.
struct Placing {
    tenant: Uuid,
    child: ArmPath,
    /// Absent for the root group.
    parent: Option<ArmPath>,
    /// The tree by which the caller's rights were judged.
    judged_by: Arc<TenantView>,
}

/// PUT and PATCH. A group stays where it is unless a parent is named.
pub async fn write(call: &Call) -> Answer {
    let (view, id) = (tenant_of(call)?, &call.path);
    let (tree, (display_name, parent)) = (&view.hierarchy, read_body(call)?);
    let (earlier, old_parent) = (tree.groups.get(id.key()), tree.parent(id.key()).map(ArmPath::from_id).transpose()?);
    let placing = Placing {
        tenant: call.caller.tenant,
        child: id.clone(),
        parent: parent.or(old_parent),
        judged_by: Arc::clone(view),
    };
    match placing.parent.as_ref().filter(|_| earlier.is_none() && call.verb == Verb::Put) {
        Some(parent) => require(call, WRITE, parent).await.and_then(|()| check_name(id.name()))?,
        None => require(call, WRITE, id).await.and_then(|()| group_of(tree, id).map(drop))?,
    }
    if earlier.is_some() && placing.is_move() {
        placing.require_rights_to_move(call).await?;
    }
    let name = earlier.map_or(id.name(), |own| &own.name).to_owned();
    let kept_name = earlier.filter(|_| call.verb == Verb::Patch).map(|own| own.display_name.clone());
    let group = ManagementGroup {
        display_name: display_name.or(kept_name).unwrap_or_else(|| name.clone()),
        version: earlier.map_or(1, |own| own.version + 1),
        created: earlier.map_or(call.arrived, |own| own.created),
        updated: Timestamp::now(),
        updated_by: Some(call.caller.object_id.clone()),
        name,
    };
    let write = move |tx: &mut Tx<'_>| {
        let tree = placing.apply(tx, Some(&group))?;
        Ok(reply::ok(&render(placing.tenant, &group, parent_of(&tree, placing.child.key()))))
    };
    call.commit(Reach::definitions(call.caller.tenant), write).await
}

pub async fn delete(call: &Call) -> Answer {
    let (tenant, id) = (call.caller.tenant, call.path.clone());
    let delete = move |tx: &mut Tx<'_>| {
        let tree = tx.hierarchy(tenant)?;
        if id.key() == tree.root {
            return Err(invalid("The root management group cannot be deleted."));
        }
        let children: Vec<_> = tree.beneath(id.key()).collect();
        let subscriptions: Vec<_> = children.iter().filter_map(|key| Some(subscription_in(key)?.to_string())).collect();
        if subscriptions.len() < children.len() || !tx.live_subscriptions(tenant, Some(&subscriptions))?.is_empty() {
            return Err(invalid(format!(
                "The management group '{}' still has children. Move or delete them first.",
                id.name()
            )));
        }
        // These have left the tenant or the file.
        children.into_iter().try_for_each(|key| tx.put_in_hierarchy(tenant, key, &tree.root, None))?;
        if tree.groups.contains_key(id.key()) {
            policy::require_users_within(tx, tenant, &id)?;
            tx.remove_management_group(tenant, id.key())?;
        }
        Ok(reply::empty(StatusCode::NO_CONTENT))
    };
    call.commit(Reach::definitions(call.caller.tenant), delete).await
}

/// A PUT moves it into the group, and a DELETE from there into the root.
pub async fn move_subscription(call: &Call) -> Answer {
    let (view, id) = (tenant_of(call)?, subscription_in_path(call)?);
    let (tree, child, is_removal) =
        (&view.hierarchy, ArmPath::from_id(&subscription_key(id))?, call.verb == Verb::Delete);
    require(call, WRITE, &child).await?;
    if is_removal && tree.parent(child.key()) != Some(call.path.owner_key()) {
        return Ok(reply::empty(StatusCode::NO_CONTENT));
    }
    let parent = Some(ArmPath::from_id(if is_removal { &tree.root } else { call.path.id_to(call.path.depth() - 2) })?);
    let placing = Placing { tenant: call.caller.tenant, child, parent, judged_by: Arc::clone(view) };
    if placing.is_move() {
        placing.require_rights_to_move(call).await?;
        call.record_also_at(&placing.child);
    }
    let place = move |tx: &mut Tx<'_>| {
        let subscription = tx.live_subscription(id)?.subscription;
        if subscription.tenant != placing.tenant || subscription.state == State::Deleted {
            return Err(subscriptions::not_found(id));
        }
        let tree = placing.apply(tx, None)?;
        let parent = parent_of(&tree, placing.child.key()).filter(|_| !is_removal);
        Ok(parent.map_or_else(
            || reply::empty(StatusCode::OK),
            |parent| reply::ok(&render_subscription(&subscription, parent)),
        ))
    };
    call.commit(Reach::definitions(call.caller.tenant).and(Reach::subscription(id)), place).await
}

impl Placing {
    fn is_move(&self) -> bool {
        self.judged_by.hierarchy.parent(self.child.key()) != self.parent.as_ref().map(ArmPath::key)
    }

    /// Whoever may assign roles on the child already has all that a new parent could give them over it.
    async fn require_rights_to_move(&self, call: &Call) -> Result<(), ArmError> {
        let tree = &self.judged_by.hierarchy;
        require(call, ASSIGN_ROLES, &self.child).await?;
        let old_parent = parent_of(tree, self.child.key()).map(|own| ArmPath::from_id(&own.id())).transpose()?;
        for parent in old_parent.iter().chain(&self.parent).filter(|parent| parent.key() != tree.root) {
            require(call, WRITE, parent).await?;
        }
        Ok(())
    }

    /// Returns the tree as it then is.
    fn apply(&self, tx: &mut Tx<'_>, group: Option<&ManagementGroup>) -> Result<Hierarchy, ArmError> {
        let (mut tree, key) = (tx.hierarchy(self.tenant)?, self.child.key());
        let place_in = |tree: &Hierarchy, key: &str| (tree.groups.contains_key(key), tree.ancestors(key));
        let mut judged = self.parent.iter().chain([&self.child]).map(ArmPath::key);
        if judged.any(|key| place_in(&tree, key) != place_in(&self.judged_by.hierarchy, key)) {
            return Err(
                Code::Conflict.because("The management groups were changed by another request meanwhile. Try again.")
            );
        }
        let old_ancestors = tree.ancestors(key);
        if let Some(parent) = &self.parent {
            group_of(&tree, parent)?;
            check_place(&tree, key, parent.key(), group.is_some())?;
            tree.parents.insert(key.to_owned(), parent.key().to_owned());
        }
        tx.put_in_hierarchy(self.tenant, key, self.parent.as_ref().map_or("", ArmPath::key), group)?;
        let left: Vec<_> = old_ancestors.0.iter().filter(|old| !tree.above(key).any(|new| new == *old)).collect();
        if !left.is_empty() {
            self.require_nothing_parted(tx, &left)?;
        }
        Ok(tree)
    }

    /// `left` are the keys of the groups that the child no longer lies in.
    fn require_nothing_parted(&self, tx: &mut Tx<'_>, left: &[&String]) -> Result<(), ArmError> {
        for custom in tx.custom_roles(self.tenant)? {
            if custom.assignable_scopes.iter().any(|scope| left.iter().any(|key| *key == scope.key())) {
                let parted = |error: ArmError| match error.code {
                    Code::RoleDefinitionHasAssignments => invalid(format!(
                        "The move would part the custom role '{}' from an assignment. {}",
                        custom.role.name, error.message
                    )),
                    _ => error,
                };
                definitions::require_assignments_within(tx, self.tenant, custom.role.id, &custom.assignable_scopes)
                    .map_err(parted)?;
            }
        }
        left.iter().try_for_each(|key| policy::require_users_within(tx, self.tenant, &ArmPath::from_id(key)?))
    }
}

fn check_place(tree: &Hierarchy, key: &str, parent: &str, is_group: bool) -> Result<(), ArmError> {
    if !is_group {
        return Ok(());
    }
    let level = |key: &str| tree.above(key).count();
    let height =
        tree.beneath(key).filter(|own| tree.groups.contains_key(*own)).map(|own| level(own) - level(key)).max();
    Err(invalid(match () {
        () if key == tree.root => "The root management group cannot be moved.".to_owned(),
        () if parent == key || tree.above(parent).any(|own| own == key) => {
            "A management group cannot lie in itself.".to_owned()
        }
        () if level(parent) + 1 + height.unwrap_or(0) > MAX_LEVELS => {
            format!("Management groups can lie at most {MAX_LEVELS} levels beneath the root.")
        }
        () if !tree.groups.contains_key(key) && tree.groups.len() > MAX_GROUPS => {
            format!("A tenant has at most {MAX_GROUPS} management groups.")
        }
        () => return Ok(()),
    }))
}

async fn require(call: &Call, action: &str, at: &ArmPath) -> Result<(), ArmError> {
    call.denial_at(action, at).await?.map_or(Ok(()), Err)
}

/// The display name and the parent, where they are given.
fn read_body(call: &Call) -> Result<(Option<String>, Option<ArmPath>), ArmError> {
    let text = call.readable_body()?;
    let body = Envelope::parse(if text.is_empty() { b"{}" } else { &text })?;
    let (display_name, parent): (Option<String>, Option<String>) = match call.verb {
        Verb::Patch => (body.get("displayName")?, body.get("parentGroupId")?),
        _ => {
            let properties = body.object("properties")?;
            (properties.get("displayName")?, properties.object("details")?.object("parent")?.get("id")?)
        }
    };
    if display_name.as_ref().is_some_and(|name| name.chars().count() > MAX_DISPLAY_NAME) {
        return Err(invalid_content(format!("'displayName' is longer than {MAX_DISPLAY_NAME} characters")));
    }
    let read = |text: String| {
        let id = if text.contains('/') {
            ArmPath::from_id(&text)
        } else {
            ArmPath::from_id(&format!("{MANAGEMENT_GROUPS}/{text}"))
        };
        let wrong = || invalid(format!("The parent '{text:.200}' is not the id of a management group."));
        id.ok().filter(ArmPath::is_management_group).ok_or_else(wrong)
    };
    Ok((display_name.filter(|name| !name.is_empty()), parent.filter(|text| !text.is_empty()).map(read).transpose()?))
}
