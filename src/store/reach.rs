//! What a write may change, or rely on not to change, and the locks that this takes on PostgreSQL.
//!
//! A write has one scope to itself, and shares the lock on each scope above that: the store, then a subscription, a
//! resource group, and a top-level resource with all beneath it.

use std::collections::BTreeMap;

use uuid::Uuid;

use super::keys::{stable_hash, tenant_key};
use crate::arm::ArmPath;
use crate::arm::path::{
    AUTHORIZATION, GROUP_DEPTH, MANAGEMENT_GROUP_DEPTH, RESOURCES, SUBSCRIPTION_DEPTH, subscription_in,
};

/// The two keys of an advisory lock. Every replica must work out the same ones.
pub type LockId = (i32, i32);

/// Their first keys spell "armg", "arms", "armt" and "armn".
const STORE: LockId = (1_634_889_063, 0);
const SUBSCRIPTION: i32 = 1_634_889_075;
const TENANT: i32 = 1_634_889_076;
const NAMED: i32 = 1_634_889_070;

/// Enough for a nested deployment, which writes beside its parent and its outermost deployment too.
const MAX_LOCKS: usize = 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Reach {
    /// Each with whether it is exclusive.
    locks: [(LockId, bool); MAX_LOCKS],
    count: usize,
    skips_locked_rows: bool,
}

/// Each with whether it is exclusive.
#[derive(Default)]
pub struct Locks(BTreeMap<LockId, bool>);

impl Reach {
    pub const EVERYTHING: Self = Self { locks: [(STORE, true); MAX_LOCKS], ..Self::NEW_ROWS };
    /// Only rows that nobody else writes.
    pub const NEW_ROWS: Self = Self { locks: [(STORE, false); MAX_LOCKS], count: 1, skips_locked_rows: false };
    /// Rows anywhere, which it locks one by one with `SKIP LOCKED`.
    pub const UNLOCKED_ROWS: Self = Self { skips_locked_rows: true, ..Self::NEW_ROWS };

    /// For a path in a subscription.
    pub fn of(path: &ArmPath) -> Self {
        Self::of_key(path.key())
    }

    /// For any path.
    pub fn in_tenant(tenant: Uuid, path: &ArmPath) -> Self {
        if path.subscription().is_some() { Self::of(path) } else { Self::of_key(&tenant_key(tenant, path.key())) }
    }

    pub fn subscription(id: Uuid) -> Self {
        Self::NEW_ROWS.with((SUBSCRIPTION, number_of(id)), true)
    }

    /// A tenant's management groups, custom roles and policy definitions, and so all assignments, which depend on them.
    pub fn definitions(tenant: Uuid) -> Self {
        Self::NEW_ROWS.with((TENANT, number_of(tenant)), true)
    }

    /// Of a role or a policy.
    pub fn assignment(tenant: Uuid, id: &ArmPath) -> Self {
        Self::in_tenant(tenant, id).with((TENANT, number_of(tenant)), false)
    }

    /// For rows that lie in no scope.
    pub fn named(name: &str) -> Self {
        Self::NEW_ROWS.with((NAMED, hash(name)), true)
    }

    /// For a key as it is stored.
    pub fn of_key(key: &str) -> Self {
        // No scope that has a lock lies deeper.
        let mut ends = [key.len(); SUBSCRIPTION_DEPTH + MANAGEMENT_GROUP_DEPTH + 5];
        ends.iter_mut().zip(memchr::memchr_iter(b'/', key.as_bytes())).for_each(|(end, slash)| *end = slash);
        let first = |depth: usize| &key[..ends[depth]];
        let segment = |position: usize| key.get(ends[position] + 1..ends[position + 1]).unwrap_or_default();
        let (owner, mut reach, mut depth) = match (subscription_in(key), segment(0), segment(1).parse()) {
            (Some(id), ..) => {
                (id, Self::NEW_ROWS.with((SUBSCRIPTION, number_of(id)), segment(2).is_empty()), SUBSCRIPTION_DEPTH)
            }
            (None, "tenants", Ok(id)) => (id, Self::NEW_ROWS.with((TENANT, number_of(id)), false), SUBSCRIPTION_DEPTH),
            _ => return Self::named(key),
        };
        // The first key is the owner's, so that a collision cannot hold up anyone else.
        let lock = |depth| (number_of(owner), hash(first(depth)));
        if segment(2) == "resourcegroups" {
            depth = GROUP_DEPTH;
            reach = reach.with(lock(depth), segment(depth).is_empty());
        } else if segment(0) == "tenants" && segment(4) == "managementgroups" {
            depth += MANAGEMENT_GROUP_DEPTH;
        }
        match (segment(depth), segment(depth + 1)) {
            ("", _) if segment(0) != "tenants" => reach,
            // A scope's deployments are counted and pruned together, and its assignments are compared.
            ("providers", RESOURCES | AUTHORIZATION) => reach.with(lock(depth + 2), true),
            ("providers", _) => reach.with(lock(depth + 4), true),
            _ => reach.with(lock(depth + 1), true),
        }
    }

    pub fn and(self, other: Self) -> Self {
        other.each().fold(self, |reach, (id, is_exclusive)| reach.with(id, is_exclusive))
    }

    pub(super) fn with(mut self, id: LockId, is_exclusive: bool) -> Self {
        let place = self.each().position(|(own, _)| own == id).unwrap_or(self.count);
        let Some(lock) = self.locks.get_mut(place) else { return Self::EVERYTHING };
        *lock = (id, is_exclusive || (place < self.count && lock.1));
        self.count = self.count.max(place + 1);
        self
    }

    pub(super) fn includes(&self, id: LockId) -> bool {
        self.each().any(|(own, _)| own == id)
    }

    fn each(&self) -> impl Iterator<Item = (LockId, bool)> {
        self.locks[..self.count].iter().copied()
    }

    /// Such a write holds rows that others may wait for, so it must not share a transaction with one that may wait.
    pub(super) fn skips_locked_rows(&self) -> bool {
        self.skips_locked_rows
    }

    pub(super) fn locks(&self) -> Locks {
        let mut locks = Locks::default();
        locks.add(self);
        locks
    }
}

impl Locks {
    pub fn add(&mut self, reach: &Reach) {
        reach.each().for_each(|(id, is_exclusive)| *self.0.entry(id).or_default() |= is_exclusive);
    }

    pub fn count(&self) -> usize {
        self.0.len()
    }

    /// The store's comes first, so that nobody holds another while they wait for that.
    pub fn in_order(&self) -> impl Iterator<Item = (&LockId, &bool)> {
        self.0.get_key_value(&STORE).into_iter().chain(self.0.iter().filter(|(id, _)| **id != STORE))
    }

    pub fn would_hold_up(&self, reach: &Reach) -> bool {
        reach.each().any(|(id, is_exclusive)| self.0.get(&id).is_some_and(|&held| held || is_exclusive))
    }
}

fn number_of(id: Uuid) -> i32 {
    const PRIME: u128 = (1 << 31) - 1;
    (id.as_u128() % PRIME) as i32
}

fn hash(text: &str) -> i32 {
    let wide = stable_hash(&[text]);
    (wide ^ (wide >> 32)) as i32
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_write_holds_up_those_above_it_and_beneath_it_and_no_others() {
        let reach = |rest: &str| {
            Reach::of_key(&format!("/subscriptions/{}{rest}", Uuid::max()).replace('@', "/resourcegroups/g"))
        };
        let resource = "@/providers/a.b/things/t";
        for (other, waits) in [
            ("", true),
            ("@", true),
            (resource, true),
            ("@/providers/a.b/things/t/parts/p", true),
            ("@/providers/a.b/things/t/providers/microsoft.authorization/roleassignments/r", true),
            ("@/providers/a.b/things/u", false),
            ("@2", false),
            ("@/providers/microsoft.authorization/roleassignments/r", false),
            ("@/providers/microsoft.resources/deployments/d", false),
            ("/tagnames/n", false),
        ] {
            assert_eq!(reach(resource).locks().would_hold_up(&reach(other)), waits, "{other}");
            assert_eq!(reach(other).locks().would_hold_up(&reach(resource)), waits, "{other}");
        }
        let others = [
            Reach::subscription(Uuid::nil()),
            Reach::definitions(Uuid::max()),
            Reach::UNLOCKED_ROWS,
            Reach::named("n"),
        ];
        assert!(others.iter().all(|other| !other.locks().would_hold_up(&reach(resource))));
        assert!(others.iter().all(|other| Reach::EVERYTHING.locks().would_hold_up(other)));
    }
}
