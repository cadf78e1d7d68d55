//! The pipeline's inner entry. It takes the same steps as a caller's request, from authorisation on.

use std::sync::Arc;

use futures_util::future::BoxFuture;

use super::admit::{Admitted, admit};
use super::authenticate::Authenticated;
use super::authorise::authorise;
use super::charge_caller::Metered;
use super::charge_everyone::charge_everyone;
use super::dispatch::dispatch;
use super::{activity, record};
use crate::arm::ArmError;
use crate::arm::action::Verb;
use crate::gateway::Gateway;
use crate::gateway::call::{Call, refuse_body};
use crate::gateway::door::{Acting, Answered, Delivery, Door, OwnCall, Question, Work};
use crate::gateway::exchange::Exchange;
use crate::gateway::on_behalf::OnBehalf;
use crate::gateway::providers::Site;
use crate::proxy;
use crate::store::Currency;
use crate::upstream::body::BodyError;
use crate::upstream::{Failure, Reply};

pub struct InnerEntry;

impl Door for InnerEntry {
    fn call(&self, gateway: Arc<Gateway>, call: OwnCall) -> BoxFuture<'static, Answered> {
        Box::pin(async move {
            let unsent =
                |error| Answered { outcome: Err(error), delivery: Delivery::NotSent, intent: None, site: None };
            enter(&gateway, &call).await.unwrap_or_else(unsent)
        })
    }

    fn ask<'a>(
        &self,
        gateway: &'a Arc<Gateway>,
        site: &'a Site,
        on_behalf: &'a OnBehalf,
        question: Question<'a>,
    ) -> BoxFuture<'a, Result<Reply, Failure>> {
        Box::pin(proxy::ask(gateway, site, on_behalf, question))
    }
}

async fn enter(gateway: &Arc<Gateway>, own: &OwnCall) -> Result<Answered, ArmError> {
    let target = format!("{}?{}", own.path.escaped(), own.query).parse::<http::Uri>().map_err(ArmError::internal)?;
    loop {
        let exchange = Arc::new(Exchange::own(Arc::clone(gateway), &own.on_behalf, own.method.clone(), target.clone()));
        match judge(&exchange, own).await {
            // After the wait it is judged afresh.
            Err(error) if error.is_throttled() => {
                if let Acting::AsCaller(..) = own.acting {
                    return Err(error);
                }
                tokio::time::sleep(error.retry_after.unwrap_or_default().mul_f32(1.0 + fastrand::f32())).await;
            }
            // As with a caller who hangs up, a job that is dropped cancels no write.
            judged => return gateway.tasks.spawn(answer(exchange, judged)).await.map_err(ArmError::internal),
        }
    }
}

async fn judge(exchange: &Arc<Exchange>, own: &OwnCall) -> Result<Admitted, ArmError> {
    let (caller, work, nested) = match &own.acting {
        Acting::ToFinish(work) => (Arc::new(own.on_behalf.caller()), Some(Box::new(work.clone())), None),
        Acting::AsCaller(caller, nested) => (Arc::clone(caller), None, nested.clone()),
    };
    let (store, max_size) = (&exchange.gateway.store, exchange.gateway.config.limits.max_request);
    exchange.notes().caller = Some(Arc::clone(&caller));
    exchange.notes().is_as_caller = work.is_none();
    if work.is_none() && own.body.len() > max_size {
        return Err(refuse_body(BodyError::TooLarge, max_size));
    }
    store.refresh(Currency::Latest, exchange.started).await?;
    let (subscription, tenant) = match own.path.subscription() {
        Some(id) => (store.subscription(id).await?, None),
        None => (None, store.tenant(caller.tenant).await?),
    };
    let call = Call {
        exchange: Arc::clone(exchange),
        path: own.path.clone(),
        verb: Verb::of(&own.method)?,
        body: own.body.clone(),
        is_body_replaced: false,
        work,
        nested,
        caller,
        subscription,
        tenant,
    };
    let request = Metered::free_of_charge(Authenticated { call: Box::new(call), body: None });
    let request = authorise(request).await?;
    // The caller's own request has just paid for this one.
    let is_paid_for = matches!(own.acting, Acting::ToFinish(Work::Tags { .. }));
    admit(if is_paid_for { request } else { charge_everyone(request).await? }).await
}

async fn answer(exchange: Arc<Exchange>, judged: Result<Admitted, ArmError>) -> Answered {
    let outcome = async { dispatch(judged?).await }.await;
    activity::commit_the_rest(&exchange, &outcome).await;
    record::own_outcome(&exchange, &outcome);
    let mut notes = exchange.notes();
    Answered { outcome, delivery: notes.delivery, intent: notes.intent.take(), site: notes.site.take() }
}
