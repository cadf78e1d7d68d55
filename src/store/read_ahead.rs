//! Reads that a write is known to make. On PostgreSQL they go out with its locks, and so cost no round trip.

use uuid::Uuid;

use super::authorization::select_locks_around;
use super::groups::SELECT_GROUP;
use super::jobs::{Lease, SELECT_LEASE};
use super::resources::SELECT_RESOURCE;
use super::sql::{Statement, params};
use super::subscriptions::SELECT_SUBSCRIPTION;
use crate::arm::ArmPath;

/// Each stands for the method of `Tx` that makes this read.
pub enum ReadAhead<'a> {
    Subscription(Uuid),
    Group(&'a str),
    Resource(&'a str),
    LocksAround(&'a ArmPath),
    Holds(&'a Lease),
}

impl ReadAhead<'_> {
    pub(super) fn statement(&self) -> Statement {
        match *self {
            Self::Subscription(id) => Statement::new(SELECT_SUBSCRIPTION, params![id]),
            Self::Group(key) => Statement::new(SELECT_GROUP, params![key]),
            Self::Resource(key) => Statement::new(SELECT_RESOURCE, params![key]),
            Self::LocksAround(id) => select_locks_around(id),
            Self::Holds(lease) => Statement::new(SELECT_LEASE, params![lease.id.as_str(), lease.fence]),
        }
    }
}
