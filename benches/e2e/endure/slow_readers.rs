//! Many callers ask for the largest reply and barely read it, while others make small calls.

use std::time::Duration;

use futures_util::future::try_join_all;
use http::header::RETRY_AFTER;
use http::{Method, StatusCode};
use http_body_util::BodyExt;
use tokio::time::{Instant, sleep_until};

use super::Options;
use crate::Fallible;
use crate::report::{Goal, MB, Scorecard};
use crate::rig::client::{Call, Protocol, Target};
use crate::rig::driver::Plan;
use crate::rig::gateway::{Gateway, OPEN_NAMESPACE, SUBSCRIPTIONS, subscription};
use crate::rig::process::require_files;
use crate::rig::provider::LARGEST_REPLY;
use crate::rig::{Rig, scenario};

const BYTES_A_SECOND: f64 = 32_000.0;
const RECEIVE_BUFFER: u32 = 64 * 1024;
const SMALL_CALLS_A_SECOND: f64 = 200.0;
/// What a reader may cost outside the budget: its connection, and TLS records waiting to be sent.
const BASE_PER_READER: f64 = 128_000.0;

#[derive(Default)]
struct Outcomes {
    served: usize,
    refused: usize,
}

pub async fn run(rig: &Rig, options: &Options, card: &mut Scorecard) -> Fallible {
    let (readers, budget) = (options.readers.get(), options.budget.get() << 20);
    require_files(2 * readers + 500)?;
    let patience = options.dawdle.as_secs() + 60;
    let settings = format!("limits = {{ body_budget = '{}MiB', send_timeout = '{patience}s' }}", options.budget);
    let gateway = Gateway::start(rig, &settings).await?;
    let base = gateway.process.memory()? + readers as f64 * BASE_PER_READER;

    let mut target = gateway.target.clone();
    target.receive_buffer = Some(RECEIVE_BUFFER);
    let until = Instant::now() + options.dawdle;
    let dawdlers = try_join_all((0..readers).map(async |reader| {
        // No one subscription can take more than half of the budget.
        let scope = format!("/subscriptions/{}/providers/{OPEN_NAMESPACE}", subscription(reader % SUBSCRIPTIONS));
        let path = format!("{scope}/reports/all?api-version=2024-01-01&size={LARGEST_REPLY}").try_into()?;
        let call =
            Call { statuses: &[200, 503], min_length: LARGEST_REPLY, ..gateway.estate.call(Method::GET, path, 0) };
        dawdle(&target, &call, until).await
    }));
    let plan = Plan { rate: Some(SMALL_CALLS_A_SECOND), ..Plan::new("small calls", 8, options.dawdle) };
    let reads = scenario::reads(&gateway.estate);
    let (outcomes, small) = tokio::try_join!(dawdlers, plan.attempt(&gateway.target, &reads, None))?;

    let total = |count: fn(&Outcomes) -> usize| outcomes.iter().map(count).sum::<usize>() as f64;
    card.note("slow readers: MB of body budget", budget as f64 / MB);
    card.note("slow readers: MB of base (at rest, and 128 KB a reader)", base / MB);
    let (peak, allowed) = (gateway.process.peak_memory()? / MB, (budget as f64 + base) / MB);
    card.judge(format!("slow readers: peak MB with {readers} readers"), peak, Goal::AtMost(allowed));
    card.judge("slow readers: replies read whole", total(|reader| reader.served), Goal::AtLeast(1.0));
    card.note("slow readers: refusals (503 with Retry-After)", total(|reader| reader.refused));
    card.judge("slow readers: small calls that failed", small.failures as f64, Goal::AtMost(0.0));
    card.note("slow readers: p50 ms of small calls", small.latency_ms(0.5));
    card.note("slow readers: p99 ms of small calls", small.latency_ms(0.99));
    small.fault().map_or(Ok(()), |fault| Err(fault.into()))
}

/// Asks again whenever it is told that it may. Once the time is up, it reads the rest at full speed.
async fn dawdle(target: &Target, call: &Call, until: Instant) -> Fallible<Outcomes> {
    let pause = |seconds| sleep_until(until.min(Instant::now() + Duration::from_secs_f64(seconds)));
    let (mut link, mut outcomes) = (target.connect(Protocol::Http1).await?, Outcomes::default());
    while Instant::now() < until || outcomes.served + outcomes.refused == 0 {
        let mut response = link.send(target, call).await?;
        if response.status() != StatusCode::OK {
            let wait = response.headers().get(RETRY_AFTER).and_then(|wait| wait.to_str().ok()?.parse::<u32>().ok());
            call.consume(response).await?;
            outcomes.refused += 1;
            pause(wait.ok_or("a 503 had no Retry-After")?.into()).await;
            continue;
        }
        let mut length = 0;
        while let Some(frame) = response.frame().await {
            let size = frame?.data_ref().map_or(0, bytes::Bytes::len);
            length += size;
            if Instant::now() < until {
                pause(size as f64 / BYTES_A_SECOND).await;
            }
        }
        call.check(response.status(), length, &[])?;
        outcomes.served += 1;
    }
    Ok(outcomes)
}
