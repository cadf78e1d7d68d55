//! Opens a write's records for the activity log, and commits those that no other commit has taken along.

use std::sync::Arc;

use crate::arm::action::Verb;
use crate::arm::{ArmError, Code};
use crate::audit::records::answer_of;
use crate::gateway::call::Call;
use crate::gateway::exchange::Exchange;
use crate::store::{Reach, Tx};
use crate::upstream::Reply;

/// For a call whose subscription, if it has one, is in the caller's tenant.
pub fn begin(call: &Call, action: &str) {
    if call.verb != Verb::Read {
        call.open_records(action);
    }
}

pub fn note_grant(call: &Call) {
    if call.verb != Verb::Read
        && let Some(records) = call.notes().records.as_mut()
    {
        Arc::make_mut(records).is_granted = true;
    }
}

/// Such a call has changed nothing, and reached no provider. So its reply stands, whether or not this succeeds.
pub async fn commit_the_rest(exchange: &Exchange, outcome: &Result<Reply, ArmError>) {
    let (Some(records), Some(caller)) = ({
        let mut notes = exchange.notes();
        (notes.records.take(), notes.caller.clone())
    }) else {
        return;
    };
    let gateway = &exchange.gateway;
    let is_wanted = match outcome {
        // The gateway has turned it away unread, or the store is out of reach.
        Err(error) if error.is_throttled() || error.code == Code::ServiceUnavailable => false,
        _ if records.is_granted => true,
        Err(_) => gateway.throttler.allows_record_of_refusal(caller.tenant, caller.id, exchange.started),
        // A question that anyone in the tenant may ask.
        Ok(_) => false,
    };
    if is_wanted {
        let answer = answer_of(outcome.as_ref(), false);
        let put = move |tx: &mut Tx<'_>| Ok(records.put_whole(tx, &answer)?);
        let _ = gateway.store.write(Reach::NEW_ROWS, put).await;
    }
}
