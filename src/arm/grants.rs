//! Role assignments, in the form that requests are checked against.

use std::collections::BTreeMap;
use std::sync::Arc;

use foldhash::HashMap;
use serde::{Deserialize, Serialize};

use super::ArmPath;
use super::name::fold;
use super::role::Role;

/// One of the names under which a caller may hold roles.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Principal {
    pub key: String,
    /// Present if its letter case counts, as that of a `sub` does.
    spelling: Option<String>,
    /// Whether another tenant may have someone else of this name.
    is_tenant_local: bool,
}

/// By folded principal, and then by scope key.
#[derive(Debug, Default)]
pub struct Grants {
    roles: HashMap<String, BTreeMap<String, Vec<Grant>>>,
    /// Whether its root is that of every tenant.
    spans_tenants: bool,
}

#[derive(Debug)]
pub struct Grant {
    /// As it was written. Absent if it is known to be a group, which no `sub` can name.
    pub subject: Option<Box<str>>,
    pub role: Arc<Role>,
    /// The key of a management group, whose grant stands at a subscription so that depth costs a request nothing.
    pub inherited_from: Option<Box<str>>,
}

impl Principal {
    /// An object id or a group.
    pub fn in_any_case(name: &str) -> Self {
        Self { key: fold(name), spelling: None, is_tenant_local: false }
    }

    pub fn exactly(name: &str, is_tenant_local: bool) -> Self {
        Self { key: fold(name), spelling: Some(name.to_owned()), is_tenant_local }
    }

    pub fn is_named(&self, name: &str) -> bool {
        self.spelling.as_ref().map_or_else(|| self.key == fold(name), |spelling| spelling == name)
    }

    fn holds(&self, grant: &Grant) -> bool {
        self.spelling.is_none() || self.spelling.as_deref() == grant.subject.as_deref()
    }

    fn roles_in<'a>(&'a self, grants: &'a [Grant]) -> impl Iterator<Item = &'a Arc<Role>> {
        grants.iter().filter(|grant| self.holds(grant)).map(|grant| &grant.role)
    }
}

impl Grants {
    pub fn spanning_tenants() -> Self {
        Self { spans_tenants: true, ..Self::default() }
    }

    pub fn add(&mut self, principal: &str, scope_key: &str, role: Arc<Role>) {
        self.insert(principal, scope_key, Grant { subject: Some(principal.into()), role, inherited_from: None });
    }

    pub fn insert(&mut self, principal: &str, scope_key: &str, grant: Grant) {
        self.roles.entry(fold(principal)).or_default().entry(scope_key.to_owned()).or_default().push(grant);
    }

    /// The principal's roles at the first `depth` segments of `path`, inherited ones included.
    pub fn at<'a>(
        &'a self,
        principal: &'a Principal,
        path: &'a ArmPath,
        depth: usize,
    ) -> impl Iterator<Item = &'a Arc<Role>> {
        let widest = if self.reaches_root(principal) { 0 } else { 2 };
        let scopes = self.roles.get(&principal.key).into_iter();
        scopes
            .flat_map(move |scopes| (widest..=depth).step_by(2).filter_map(|depth| scopes.get(path.key_to(depth))))
            .flat_map(|grants| principal.roles_in(grants))
    }

    /// The principal's roles strictly beneath a scope, each with its own scope's key.
    pub fn beneath<'a>(
        &'a self,
        principal: &'a Principal,
        scope: &str,
    ) -> impl Iterator<Item = (&'a str, &'a Arc<Role>)> + use<'a> {
        let scopes =
            self.roles.get(&principal.key).map(|scopes| scopes.range(format!("{scope}/")..format!("{scope}0")));
        let scopes = scopes.into_iter().flatten();
        scopes.flat_map(|(scope, grants)| principal.roles_in(grants).map(|role| (scope.as_str(), role)))
    }

    /// The principal's roles at exactly this scope.
    pub fn exactly_at<'a>(
        &'a self,
        principal: &'a Principal,
        scope: &str,
    ) -> impl Iterator<Item = &'a Arc<Role>> + use<'a> {
        let grants = self.roles.get(&principal.key).and_then(|scopes| scopes.get(scope));
        principal.roles_in(grants.map_or(&[], Vec::as_slice))
    }

    /// All of the principal's grants, each with its scope's key.
    pub fn of<'a>(&'a self, principal: &'a Principal) -> impl Iterator<Item = (&'a str, &'a Grant)> {
        let scopes = self.roles.get(&principal.key).into_iter().flatten();
        let all = scopes.flat_map(|(scope, grants)| grants.iter().map(move |grant| (scope.as_str(), grant)));
        all.filter(|(scope, grant)| principal.holds(grant) && (!scope.is_empty() || self.reaches_root(principal)))
    }

    /// Whether anyone has a role at or beneath a scope.
    pub fn any_within(&self, scope: &str) -> bool {
        let beneath = format!("{scope}/")..format!("{scope}0");
        self.roles.values().any(|scopes| scopes.contains_key(scope) || scopes.range(beneath.clone()).next().is_some())
    }

    fn reaches_root(&self, principal: &Principal) -> bool {
        !(self.spans_tenants && principal.is_tenant_local)
    }
}
