//! Removing what has expired, in steps that are too short to hold up a write.

use std::time::Duration;

use crate::arm::clock::Timestamp;
use crate::gateway::Current;
use crate::store::{Reach, Tx};

const INTERVAL: Duration = Duration::from_secs(60);
const BETWEEN_STEPS: Duration = Duration::from_millis(5);

pub async fn forever(current: &Current) {
    loop {
        let (store, retention) = (current.load().store.clone(), current.load().config.activity_log.retention);
        let kept_from = Timestamp::now().earlier_by(retention);
        let step = move |tx: &mut Tx<'_>| Ok(tx.remove_some_expired()? | tx.remove_some_activities(kept_from)?);
        let has_more = store.write(Reach::UNLOCKED_ROWS, step).await.unwrap_or(false);
        tokio::time::sleep(if has_more { BETWEEN_STEPS } else { retention.clamp(Duration::from_secs(1), INTERVAL) })
            .await;
    }
}
