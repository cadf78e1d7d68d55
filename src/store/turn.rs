//! Taking turns at something, with every replica.

use std::time::Duration;

use tokio::sync::{OwnedMutexGuard, oneshot};
use uuid::Uuid;

use super::jobs::LEASE;
use super::sql::{Reach, params};
use super::{Store, Tx};
use crate::arm::ArmError;
use crate::arm::clock::Timestamp;
use crate::arm::name::digest;

const ASK_AGAIN: Duration = Duration::from_millis(50);

/// The turn ends when this is dropped, or a lease after its replica dies.
pub struct Turn {
    _among_replicas: Option<oneshot::Receiver<()>>,
    _in_this_process: OwnedMutexGuard<()>,
}

#[derive(Clone, Copy)]
struct Claim {
    name: Uuid,
    holder: Uuid,
}

impl Store {
    pub async fn turn(&self, name: &str) -> Result<Turn, ArmError> {
        let mut turn = Turn { _in_this_process: self.turns.take(name).await, _among_replicas: None };
        if self.is_shared() {
            let (claim, (keeper, kept)) = (Claim { name: digest(&[name]), holder: Uuid::new_v4() }, oneshot::channel());
            // Started first, so that a caller who leaves during the claim still gives it back.
            let (granted, grant) = oneshot::channel();
            tokio::spawn(claim.keep(self.clone(), granted, keeper));
            grant.await.map_err(ArmError::internal)??;
            turn._among_replicas = Some(kept);
        }
        Ok(turn)
    }
}

impl Claim {
    async fn keep(self, store: Store, granted: oneshot::Sender<Result<(), ArmError>>, mut keeper: oneshot::Sender<()>) {
        let reach = Reach::Subscription(self.name);
        let take = async || store.write_in(reach, move |tx| self.take(tx)).await;
        let mut taken = take().await;
        while matches!(taken, Ok(false)) && !granted.is_closed() {
            tokio::time::sleep(ASK_AGAIN).await;
            taken = take().await;
        }
        let _ = granted.send(taken.map(drop));
        while tokio::time::timeout(LEASE / 3, keeper.closed()).await.is_err() {
            let _ = take().await;
        }
        let delete = "DELETE FROM expiring WHERE key = ?1 AND doc = ?2";
        let _ = store.write_in(reach, move |tx| Ok(tx.execute(delete, params![self.key(), self.holder])?)).await;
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
