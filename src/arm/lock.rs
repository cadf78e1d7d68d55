//! Management locks, which bind every caller whatever their roles.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::action::Verb;
use super::name::keyword_enum;
use super::path::is_within;
use super::{ArmError, ArmPath, Code};

keyword_enum! {
    pub enum Level {
        CanNotDelete = "CanNotDelete",
        ReadOnly = "ReadOnly",
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Lock {
    pub id: ArmPath,
    pub level: Level,
    pub notes: Option<String>,
    pub owners: Vec<Owner>,
    /// Whether its resource is gone, so that it stays only for the children, even if the name is used again.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_left_behind: bool,
}

/// Descriptive only: it gives no rights.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Owner {
    pub application_id: Option<String>,
}

/// One subscription's locks, by the key of their scope.
#[derive(Debug, Default)]
pub struct Locks(BTreeMap<String, Vec<Lock>>);

impl Lock {
    pub fn scope_key(&self) -> &str {
        self.id.scope_key()
    }

    fn refusal(&self, path: &ArmPath, operation: &str) -> ArmError {
        Code::ScopeLocked.because(format!(
            "The scope '{path}' cannot perform {operation} operation because '{}' has the {} lock '{}'. Remove the lock and try again.",
            self.id.scope_id(),
            self.level,
            self.id.name()
        ))
    }
}

impl Locks {
    pub fn add(&mut self, lock: Lock) {
        self.0.entry(lock.scope_key().to_owned()).or_default().push(lock);
    }

    pub fn all(&self) -> impl Iterator<Item = &Lock> {
        self.0.values().flatten()
    }

    /// Those at the path, and those that it inherits.
    pub fn covering<'a>(&'a self, path: &'a ArmPath) -> impl Iterator<Item = &'a Lock> {
        (0..=path.depth()).step_by(2).filter_map(|depth| self.0.get(path.key_to(depth))).flatten()
    }

    pub fn beneath(&self, path: &ArmPath) -> impl Iterator<Item = &Lock> {
        self.0.range(format!("{}/", path.key())..format!("{}0", path.key())).flat_map(|(_, locks)| locks)
    }

    /// A DELETE takes everything beneath its path along, so locks there count too.
    pub fn permit(&self, verb: Verb, path: &ArmPath) -> Result<(), ArmError> {
        let (obstacle, operation) = match verb {
            Verb::Read => return Ok(()),
            Verb::Delete => (self.covering(path).chain(self.beneath(path)).next(), "a delete"),
            // A provider may take a write to a collection for one to all its members.
            Verb::Put | Verb::Patch if !path.ends_in_name() => {
                (self.covering(path).chain(self.beneath(path)).find(|lock| lock.level == Level::ReadOnly), "a write")
            }
            _ => (self.covering(path).find(|lock| lock.level == Level::ReadOnly), "a write"),
        };
        obstacle.map_or(Ok(()), |lock| Err(lock.refusal(path, operation)))
    }

    /// A resource leaves its locks behind. That must not free it for someone who could not have removed them.
    pub fn permit_move(
        &self,
        resources: &[ArmPath],
        target: &ArmPath,
        is_removable: impl Fn(&str) -> bool,
    ) -> Result<(), ArmError> {
        let is_obstacle = |lock: &&Lock| {
            let is_shed = !is_within(target.key(), lock.scope_key());
            lock.level == Level::ReadOnly || (is_shed && !is_removable(lock.id.key()))
        };
        resources.iter().try_for_each(|id| {
            let obstacle = self.covering(id).chain(self.beneath(id)).find(is_obstacle);
            obstacle.map_or(Ok(()), |lock| Err(lock.refusal(id, "a move")))
        })
    }
}
