//! Authorisation: what a caller's roles allow. Nothing is allowed without one.

use std::sync::Arc;

use crate::arm::action::Verb;
use crate::arm::grants::{Grant, Grants, Principal};
use crate::arm::hierarchy::Hierarchy;
use crate::arm::name::fold;
use crate::arm::path::is_within;
use crate::arm::role::Role;
use crate::arm::{ArmError, ArmPath, Code};
use crate::auth::Caller;

/// What a route asks of its caller.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Need {
    /// A role that grants the action at the path.
    Action,
    /// Any role at, above or beneath the first so many segments of the path. A list then shows only
    /// what the caller may read.
    AnyRole(usize),
    /// A valid token of the tenant.
    Token,
}

/// One caller's roles, in one subscription or at the root.
#[derive(Clone, Copy)]
pub struct Rights<'a> {
    pub caller: &'a Caller,
    /// The file's grants, and the store's.
    pub sources: [Option<&'a Grants>; 2],
    /// For paths in management groups, which do not show what lies above them.
    pub hierarchy: Option<&'a Hierarchy>,
}

impl<'a> Rights<'a> {
    pub fn require(self, need: Need, action: &str, path: &'a ArmPath) -> Result<(), ArmError> {
        let is_met = match need {
            Need::Action => self.allow(action, path),
            Need::AnyRole(depth) => self.touch(path, depth),
            Need::Token => true,
        };
        if is_met {
            return Ok(());
        }
        let hint = self.caller.denial_hint.as_deref().unwrap_or_default();
        Err(Code::AuthorizationFailed.because(format!(
            "The client '{}' with object id '{}' does not have authorization to perform action '{action}' over scope '{path}'.{hint}",
            self.caller.name, self.caller.object_id
        )))
    }

    /// In words: the assignment that meets the need, or what is wrong with each that the caller has.
    pub fn explain(self, need: Need, action: &str, path: &'a ArmPath) -> Vec<String> {
        const MOST_SHOWN: usize = 8;
        let covers = |scope: &str, key: &str| is_within(key, scope) || self.groups_above(path).any(|own| own == scope);
        let fault = |scope: &str, Grant { role, .. }: &Grant| match need {
            Need::AnyRole(depth) if is_within(scope, path.key_to(depth)) || covers(scope, path.key_to(depth)) => None,
            Need::Action if covers(scope, path.key()) => (!role.grants(action)).then_some("does not grant the action"),
            _ => Some("does not cover this path"),
        };
        let name = |(principal, scope, Grant { role, inherited_from, .. }): (&Principal, &str, &Grant)| {
            let scope = inherited_from.as_deref().unwrap_or(scope);
            let holder = if principal.key.ends_with(&fold(&self.caller.object_id)) {
                String::new()
            } else {
                format!(" of the group {}", principal.key)
            };
            format!("the role {}{holder} at {}", role.name, if scope.is_empty() { "/" } else { scope })
        };
        let held = || {
            self.holdings()
                .flat_map(|(grants, principal)| grants.of(principal).map(move |(scope, role)| (principal, scope, role)))
        };
        match (need, held().find(|(_, scope, role)| fault(scope, role).is_none())) {
            (Need::Token, _) => vec!["Allowed: this caller needs no role for it.".to_owned()],
            (_, Some(assignment)) => vec![format!("Allowed by {}.", name(assignment))],
            _ if held().next().is_none() => vec!["Denied: the caller has no role assignment here.".to_owned()],
            _ => held()
                .take(MOST_SHOWN)
                .map(|one| format!("Denied: {} {}.", name(one), fault(one.1, one.2).unwrap_or_default()))
                .collect(),
        }
    }

    pub fn allow(self, action: &str, path: &'a ArmPath) -> bool {
        self.roles_on_path(path, path.depth()).any(|role| role.grants(action))
            || self.roles_above(path).any(|role| role.grants(action))
    }

    pub fn may(self, verb: Verb, path: &'a ArmPath) -> bool {
        self.allow(&verb.action_on(path), path)
    }

    /// Whether the caller has any role at, above or beneath the first `depth` segments of `path`.
    pub fn touch(self, path: &'a ArmPath, depth: usize) -> bool {
        self.roles_at(path, depth).next().is_some() || self.roles_beneath(path.key_to(depth)).next().is_some()
    }

    pub fn allow_beneath(self, action: &str, path: &'a ArmPath) -> bool {
        self.roles_beneath(path.key()).any(|(_, role)| role.grants(action))
    }

    /// The keys of the scopes in which a list at `path` can find anything that the caller may read.
    pub fn scopes_within(self, path: &'a ArmPath, depth: usize) -> Vec<String> {
        match self.roles_at(path, depth).next() {
            Some(_) => vec![path.key_to(depth).to_owned()],
            None => self.roles_beneath(path.key_to(depth)).map(|(scope, _)| scope.to_owned()).collect(),
        }
    }

    /// Like [`Self::scopes_within`], for the roles that grant one action.
    pub fn scopes_granting(self, action: &str, path: &'a ArmPath, depth: usize) -> Vec<String> {
        if self.roles_at(path, depth).any(|role| role.grants(action)) {
            return vec![path.key_to(depth).to_owned()];
        }
        let granting = self.roles_beneath(path.key_to(depth)).filter(|(_, role)| role.grants(action));
        granting.map(|(scope, _)| scope.to_owned()).collect()
    }

    pub fn roles_at(self, path: &'a ArmPath, depth: usize) -> impl Iterator<Item = &'a Arc<Role>> {
        self.roles_on_path(path, depth).chain(self.roles_above(path))
    }

    fn roles_on_path(self, path: &'a ArmPath, depth: usize) -> impl Iterator<Item = &'a Arc<Role>> {
        self.holdings().flat_map(move |(grants, principal)| grants.at(principal, path, depth))
    }

    fn roles_above(self, path: &'a ArmPath) -> impl Iterator<Item = &'a Arc<Role>> {
        let at = move |group| self.holdings().flat_map(move |(grants, principal)| grants.exactly_at(principal, group));
        self.groups_above(path).flat_map(at)
    }

    fn groups_above(self, path: &'a ArmPath) -> impl Iterator<Item = &'a str> {
        self.hierarchy.into_iter().flat_map(|hierarchy| hierarchy.above(path.owner_key()))
    }

    fn roles_beneath(self, scope: &'a str) -> impl Iterator<Item = (&'a str, &'a Arc<Role>)> {
        self.holdings().flat_map(move |(grants, principal)| grants.beneath(principal, scope))
    }

    fn holdings(self) -> impl Iterator<Item = (&'a Grants, &'a Principal)> {
        let principals = self.caller.principals.iter();
        principals.flat_map(move |principal| self.sources.into_iter().flatten().map(move |grants| (grants, principal)))
    }
}
