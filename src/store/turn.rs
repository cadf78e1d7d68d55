//! Taking turns at something, with every replica.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use futures_util::future::OptionFuture;
use tokio::sync::{OwnedMutexGuard, watch};
use tokio::task::JoinHandle;
use tokio::time::Instant;
use uuid::Uuid;

use super::jobs::LEASE;
use super::sql::params;
use super::{Reach, Store, Tx};
use crate::arm::ArmError;
use crate::arm::clock::Timestamp;
use crate::arm::name::digest;
use crate::mutex::lock;

const ASK_AGAIN: Duration = Duration::from_millis(50);

/// The turn ends when this is dropped, or a lease after its replica dies or stalls.
pub struct Turn {
    /// When the claim that other replicas respect was last renewed.
    claimed: Option<watch::Receiver<Option<Instant>>>,
    keeper: Option<JoinHandle<Result<(), ArmError>>>,
    _in_this_process: OwnedMutexGuard<()>,
}

#[derive(Clone, Copy)]
struct Claim {
    name: Uuid,
    holder: Uuid,
}

/// A lock for each name, which takes memory only while it is wanted.
#[derive(Default)]
pub struct Turns(Mutex<HashMap<String, Weak<tokio::sync::Mutex<()>>>>);

impl Turns {
    async fn take(&self, name: &str) -> OwnedMutexGuard<()> {
        let turn = {
            let mut turns = lock(&self.0);
            turns.retain(|_, turn| turn.strong_count() > 0);
            let turn = turns.get(name).and_then(Weak::upgrade).unwrap_or_default();
            turns.insert(name.to_owned(), Arc::downgrade(&turn));
            turn
        };
        turn.lock_owned().await
    }
}

impl Store {
    pub async fn turn(&self, name: &str) -> Result<Turn, ArmError> {
        let mut turn = Turn { _in_this_process: self.turns.take(name).await, claimed: None, keeper: None };
        if self.is_shared() {
            let (renewals, mut claimed) = watch::channel(None);
            // A task of its own, so that a caller who leaves at any point still gives the claim back.
            let keeper =
                tokio::spawn(Claim { name: digest(&[name]), holder: Uuid::new_v4() }.keep(self.clone(), renewals));
            if claimed.changed().await.is_err() {
                return Err(keeper
                    .await
                    .map_err(ArmError::internal)?
                    .err()
                    .unwrap_or_else(|| ArmError::internal("no turn was granted")));
            }
            (turn.claimed, turn.keeper) = (Some(claimed), Some(keeper));
        }
        Ok(turn)
    }
}

impl Turn {
    /// Unlike dropping it, waits until other replicas can have it.
    pub async fn end(mut self) {
        self.claimed = None;
        OptionFuture::from(self.keeper).await;
    }

    /// Unless it is renewed. Never, where there are no other replicas.
    pub fn lapses_at(&self) -> Option<Instant> {
        self.claimed.as_ref().map(|claimed| claimed.borrow().map_or_else(Instant::now, |renewed| renewed + LEASE))
    }

    pub fn has_lapsed(&self) -> bool {
        self.lapses_at().is_some_and(|time| Instant::now() >= time)
    }
}

impl Claim {
    /// Fails only if the claim was never granted.
    async fn keep(self, store: Store, renewals: watch::Sender<Option<Instant>>) -> Result<(), ArmError> {
        let reach = Reach::named(&self.key());
        while !renewals.is_closed() {
            let (asked, renewed) = (Instant::now(), *renewals.borrow());
            let pause = match (store.write(reach, move |tx| self.take(tx)).await, renewed) {
                // Another may have had a whole turn since.
                (_, Some(renewed)) if renewed.elapsed() >= LEASE => break,
                (Ok(true), _) => renewals.send(Some(asked)).map_or(Duration::ZERO, |()| LEASE / 3),
                (Err(error), None) => return Err(error),
                _ => ASK_AGAIN,
            };
            let _ = tokio::time::timeout(pause, renewals.closed()).await;
        }
        let delete = "DELETE FROM expiring WHERE key = ?1 AND doc = ?2";
        let _ = store.write(reach, move |tx| Ok(tx.execute(delete, params![self.key(), self.holder])?)).await;
        Ok(())
    }

    /// Also renews it.
    fn take(self, tx: &mut Tx<'_>) -> Result<bool, ArmError> {
        let take = "INSERT INTO expiring (key, expires_at, doc) VALUES (?1, ?2, ?3)
                    ON CONFLICT (key) DO UPDATE SET expires_at = ?2, doc = ?3
                    WHERE expiring.doc = ?3 OR expiring.expires_at <= ?4 RETURNING key";
        let now = Timestamp::now();
        Ok(tx.exists(take, params![self.key(), now + LEASE, self.holder, now])?)
    }

    fn key(self) -> String {
        format!("turn/{}", self.name)
    }
}
