//! Reads the body, has policy judge it, and hands the call to whoever answers it.

use super::admit::Admitted;
use super::authorise::{Answerer, Authorised};
use crate::arm::ArmError;
use crate::arm::action::Verb;
use crate::upstream::Reply;
use crate::{enforcement, proxy};

pub async fn dispatch(Admitted(request): Admitted) -> Result<Reply, ArmError> {
    let Authorised { mut call, body, answerer, .. } = request;
    // A read's body is never passed on: a provider that ignored it could take it for a second request.
    if let Some(body) = body.filter(|_| call.verb != Verb::Read) {
        call.body = Box::pin(call.gateway.read_request_body(call.party(), body)).await?;
    }
    call.explain(|insight| insight.body = call.body.clone());
    if call.verb != Verb::Read && call.subscription.as_ref().is_some_and(|view| !view.policy_owners.is_empty()) {
        Box::pin(enforcement::judge(&mut call)).await?;
    }
    match answerer {
        Answerer::Provider => proxy::handle(&call).await,
        Answerer::Poll(ticket) => Box::pin(proxy::poll(&call, &ticket)).await,
        Answerer::Gateway(found) => {
            call.explain(|insight| insight.routing = "The gateway answers this route itself.");
            Box::pin(found.answer(&call)).await
        }
    }
}
