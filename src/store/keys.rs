//! How things are named in the store. None of this can change without a migration.

use std::hash::Hasher;

use fnv::FnvHasher;
use uuid::Uuid;

use crate::arm::path::subscription_in;

/// Each tenant has a root and management groups of its own.
pub(super) fn tenant_key(tenant: Uuid, key: &str) -> String {
    format!("/tenants/{tenant}{key}")
}

/// What stands for a key in the store.
pub fn stored_key(tenant: Uuid, key: &str) -> String {
    if subscription_in(key).is_some() { key.to_owned() } else { tenant_key(tenant, key) }
}

/// The same in every replica and every version. It is no defence against someone who wants two to be equal.
pub(super) fn stable_hash(parts: &[&str]) -> i64 {
    let mut hasher = FnvHasher::default();
    for part in parts {
        hasher.write(part.as_bytes());
        hasher.write(&[0]);
    }
    hasher.finish().cast_signed()
}
