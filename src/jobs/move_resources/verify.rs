//! Finding out where resources are. A provider that reports a failure may still have moved some, or all of them.

use std::time::Duration;

use futures_util::{StreamExt, stream};

use super::batch::{Batch, Phase, Then};
use crate::arm::ArmPath;
use crate::arm::clock::Timestamp;
use crate::jobs::absence::{self, Seen, Verdict};
use crate::jobs::ask::Ask;
use crate::jobs::{backoff, unhurried};
use crate::store::doubts::Doubt;

const MAX_ATTEMPTS: usize = 3;
const CONCURRENT_LOOKS: usize = 16;

enum Place {
    Source,
    Target,
    /// It is seen in the target, and not yet proven to have left the source.
    Arriving(Doubt),
    /// It is seen in both, or in neither.
    Unknown,
}

/// Returns those that have moved, and sets what the batch does next.
pub async fn verify(ask: Ask<'_>, batch: &mut Batch, target: &ArmPath, began: Timestamp, then: Then) -> Vec<ArmPath> {
    let (limits, asked) = (&ask.gateway.config.limits, Timestamp::now());
    if std::mem::take(&mut batch.is_sending) {
        (batch.doubt_until, batch.unclear_at) = (batch.doubt_until.max(asked + limits.doubt()), Some(asked));
    }
    let looks: Vec<_> = batch.unmoved.iter().map(|id| place_of(ask, batch, id, target)).collect();
    // Stops at the first that fails: a dead provider would make each wait out its timeout.
    let looks = stream::iter(looks).buffered(CONCURRENT_LOOKS).take_while(|place| std::future::ready(place.is_some()));
    let places: Vec<_> = looks.collect().await;
    let is_answered = places.len() == batch.unmoved.len();

    let (mut moved, earlier) = (Vec::new(), std::mem::take(&mut batch.doubts));
    batch.is_unverified = !is_answered;
    for (id, place) in batch.unmoved.iter().zip(places.into_iter().flatten()) {
        match place {
            Place::Source => {}
            Place::Target => moved.push(id.clone()),
            Place::Arriving(doubt) => drop(batch.doubts.insert(id.key().to_owned(), doubt)),
            Place::Unknown => batch.is_unverified = true,
        }
    }
    batch.is_unverified |= !batch.doubts.is_empty();

    let is_new_arrival = batch.doubts.keys().any(|key| !earlier.contains_key(key));
    let lag_left = batch.unclear_at.map_or(Duration::ZERO, |unclear| (unclear + limits.read_lag()).since(asked));
    match then {
        _ if is_new_arrival && !super::is_overdue(began) => batch.next(Phase::Verify(then), limits.read_lag()),
        Then::Retry if batch.attempts < MAX_ATTEMPTS => batch.next(Phase::Send, backoff(batch.attempts)),
        Then::Wait if Timestamp::now() < batch.doubt_until => batch.next(Phase::Verify(then), unhurried(began)),
        _ if is_answered && !lag_left.is_zero() => batch.next(Phase::Verify(then), lag_left),
        _ => batch.phase = Phase::Done,
    }
    moved
}

/// Nothing if the provider has given no clear answer.
async fn place_of(ask: Ask<'_>, batch: &Batch, id: &ArmPath, target: &ArmPath) -> Option<Place> {
    let look = async |id| Some(absence::look(ask, id, &batch.api_version).await).filter(|it| it.error().is_none());
    let new_id = id.moved_to(target).ok()?;
    let (is_in_target, source) = (matches!(look(&new_id).await?.seen, Seen::Present(_)), look(id).await?);
    let wait = Some(ask.gateway.config.limits.read_lag());
    Some(match (absence::judge(batch.doubts.get(id.key()).copied(), &source, wait), is_in_target) {
        (Verdict::Present, false) => Place::Source,
        (Verdict::Gone, true) => Place::Target,
        (Verdict::InDoubt(doubt), true) => Place::Arriving(doubt),
        _ => Place::Unknown,
    })
}
