//! `/metrics`. Every label value comes from the registry or from a fixed set.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use http::HeaderValue;
use http::header::CONTENT_TYPE;
use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, NoLabelSet, text};
use prometheus_client::metrics::MetricType;
use prometheus_client::registry::Registry;

use crate::arm::{ArmError, ArmPath, Code};
use crate::gateway::Gateway;
use crate::gateway::providers::Site;
use crate::jobs;
use crate::store::doubts::{Doubt, Reason};
use crate::store::jobs::Backlog;
use crate::telemetry::counters::LATENCY_BOUNDS;
use crate::telemetry::messages;
use crate::upstream::Reply;

const OPEN_METRICS: HeaderValue =
    HeaderValue::from_static("application/openmetrics-text; version=1.0.0; charset=utf-8");

/// A scrape matters most when the store is in trouble, so it does not wait long for that.
const STORE_PATIENCE: Duration = Duration::from_secs(1);

type Labels = Vec<(&'static str, String)>;

struct Scrape {
    gateway: Arc<Gateway>,
    /// Absent if the store did not answer.
    open: Option<Open>,
}

struct Open {
    backlog: Vec<Backlog>,
    doubts: Vec<(ArmPath, Doubt)>,
}

struct Page<'a>(DescriptorEncoder<'a>);

pub async fn scrape(gateway: Arc<Gateway>) -> Result<Reply, ArmError> {
    let read = gateway.store.read(|tx| Ok(Open { backlog: tx.backlog()?, doubts: tx.doubts()? }));
    let open = tokio::time::timeout(STORE_PATIENCE, read).await;
    let (mut registry, mut body) = (Registry::with_prefix("armgate"), String::new());
    registry.register_collector(Box::new(Scrape { gateway, open: open.ok().and_then(Result::ok) }));
    text::encode(&mut body, &registry).map_err(ArmError::internal)?;
    let mut reply = Reply::new(body.into());
    reply.headers_mut().insert(CONTENT_TYPE, OPEN_METRICS);
    Ok(reply)
}

impl Collector for Scrape {
    fn encode(&self, encoder: DescriptorEncoder<'_>) -> fmt::Result {
        let mut page = Page(encoder);
        self.requests(&mut page)?;
        self.refusals(&mut page)?;
        self.connections(&mut page)?;
        self.endpoints(&mut page)?;
        self.jobs(&mut page)?;
        self.process(&mut page)
    }
}

impl Scrape {
    fn requests(&self, page: &mut Page<'_>) -> fmt::Result {
        let destinations = self.gateway.counters.destinations();
        let mut series = Vec::new();
        for ((provider, location), requests) in &destinations {
            let labels = |status: u16| {
                vec![("provider", provider.clone()), ("location", location.clone()), ("status", status.to_string())]
            };
            series.extend(requests.by_status().map(|(status, latencies)| (labels(status), latencies)));
        }
        page.counter(
            "requests",
            "Requests answered.",
            series.iter().map(|(labels, latencies)| (labels.clone(), latencies.count())),
        )?;

        let help = "Time from a request's head to its complete reply.";
        let mut family = page.0.encode_descriptor("request_duration_seconds", help, None, MetricType::Histogram)?;
        for (labels, latencies) in series {
            let bounds = LATENCY_BOUNDS.iter().map(|&bound| bound as f64 / 1e6).chain([f64::INFINITY]);
            let buckets: Vec<_> = bounds.zip(latencies.buckets.iter().map(|bucket| bucket.load(Relaxed))).collect();
            let (sum, count) =
                (latencies.microseconds.load(Relaxed) as f64 / 1e6, buckets.iter().map(|(_, count)| count).sum());
            family.encode_family(&labels)?.encode_histogram::<NoLabelSet>(sum, count, &buckets, None)?;
        }
        page.gauge(
            "requests_in_flight",
            "Requests being answered.",
            only(self.gateway.counters.in_flight.load(Relaxed)),
        )
    }

    fn refusals(&self, page: &mut Page<'_>) -> fmt::Result {
        let by_code = |is_wanted: fn(u16) -> bool| {
            let codes = Code::ALL.iter().filter(move |code| is_wanted(code.status().as_u16()));
            codes.map(|&code| (vec![("code", code.as_str().to_owned())], self.gateway.counters.errors(code)))
        };
        page.counter(
            "auth_failures",
            "Requests refused for their token or their rights.",
            by_code(|status| matches!(status, 401 | 403)),
        )?;
        page.counter("throttled", "Requests refused by a token bucket.", by_code(|status| status == 429))?;
        page.counter(
            "errors",
            "All errors that the gateway gave itself.",
            by_code(|_| true).filter(|(_, count)| *count > 0),
        )?;
        if let Some(cluster) = &self.gateway.throttler.cluster {
            page.gauge("throttle_redis_up", "1 while throttles are shared.", only(cluster.is_connected().into()))?;
            let calls = [(Vec::new(), cluster.round_trips.load(Relaxed))];
            page.counter("throttle_redis_calls", "Times that tokens were asked of Redis.", calls)?;
        }
        page.gauge(
            "throttle_buckets",
            "Token buckets in this process that are not full.",
            only(self.gateway.throttler.bucket_count()),
        )
    }

    fn connections(&self, page: &mut Page<'_>) -> fmt::Result {
        let connections = &self.gateway.counters.connections;
        page.gauge("connections", "Callers' connections that are open.", only(connections.open.load(Relaxed)))?;
        page.counter(
            "connections_closed",
            "Callers' connections that have ended or were refused.",
            connections.closed().map(|(reason, count)| (vec![("reason", reason.to_owned())], count)),
        )?;
        page.counter(
            "accept_failures",
            "Failures to accept a connection, as when file descriptors run out.",
            [(Vec::new(), connections.accept_failures.load(Relaxed))],
        )
    }

    fn endpoints(&self, page: &mut Page<'_>) -> fmt::Result {
        let limits = &self.gateway.config.limits;
        let by_site = |read: &dyn Fn(&Site) -> usize| {
            let labels = |site: &Site| {
                vec![("provider", site.provider.namespace.clone()), ("location", site.location.to_string())]
            };
            self.gateway.providers.sites().map(|site| (labels(site), read(site) as u64)).collect::<Vec<_>>()
        };
        page.gauge("pool_calls", "Calls that an endpoint has open.", by_site(&|site| site.upstream.open_calls()))?;
        page.gauge(
            "pool_connections",
            "Connections to an endpoint.",
            by_site(&|site| site.upstream.connections.open.load(Relaxed)),
        )?;
        page.counter(
            "pool_connects",
            "Connections made to an endpoint.",
            by_site(&|site| site.upstream.connections.made.load(Relaxed)),
        )?;
        page.gauge(
            "circuit_open",
            "1 while an endpoint's circuit is open.",
            by_site(&|site| site.upstream.is_tripped(limits).into()),
        )
    }

    fn jobs(&self, page: &mut Page<'_>) -> fmt::Result {
        page.gauge("store_up", "1 if the store answered this scrape.", only(self.open.is_some().into()))?;
        let Some(Open { backlog, doubts }) = &self.open else { return Ok(()) };
        let by_kind = |read: fn(&Backlog) -> u64| {
            jobs::KINDS.map(|kind| {
                (vec![("kind", kind.to_owned())], backlog.iter().find(|entry| entry.kind == kind).map_or(0, read))
            })
        };
        page.gauge("jobs", "Jobs that have not ended.", by_kind(|entry| entry.open))?;
        page.gauge("jobs_failing", "Jobs whose last step failed.", by_kind(|entry| entry.failing))?;
        let by_reason = Reason::ALL.map(|reason| {
            let count = doubts.iter().filter(|(_, doubt)| doubt.reason == reason).count();
            (vec![("reason", reason.to_string())], count as u64)
        });
        page.gauge("resources_in_doubt", "Resources that are neither seen nor proven to be gone.", by_reason)
    }

    fn process(&self, page: &mut Page<'_>) -> fmt::Result {
        let (gateway, counters) = (&self.gateway, &self.gateway.counters);
        page.gauge("held_body_bytes", "Bytes of large bodies held in memory.", only(gateway.budget.held()))?;
        page.counter(
            "log_lines_dropped",
            "Log lines lost because stdout or stderr fell behind.",
            [(Vec::new(), gateway.log.dropped() + messages::dropped())],
        )?;
        page.counter(
            "spans_dropped",
            "Spans that the collector did not get.",
            [(Vec::new(), gateway.spans.dropped.load(Relaxed))],
        )?;
        page.gauge(
            "reloads_pending",
            "Reloads that are in force, but whose subscriptions are not yet in the store.",
            [(Vec::new(), counters.pending_reloads.load(Relaxed))],
        )?;
        let reloads = [("applied", &counters.reloads), ("refused", &counters.failed_reloads)];
        page.counter(
            "reloads",
            "Configuration reloads.",
            reloads.map(|(result, count)| (vec![("result", result.to_owned())], count.load(Relaxed))),
        )
    }
}

impl Page<'_> {
    fn counter(&mut self, name: &str, help: &str, series: impl IntoIterator<Item = (Labels, u64)>) -> fmt::Result {
        let mut family = self.0.encode_descriptor(name, help, None, MetricType::Counter)?;
        series.into_iter().try_for_each(|(labels, value)| match labels.is_empty() {
            true => family.encode_counter::<NoLabelSet, _, u64>(&value, None),
            false => family.encode_family(&labels)?.encode_counter::<NoLabelSet, _, u64>(&value, None),
        })
    }

    fn gauge(&mut self, name: &str, help: &str, series: impl IntoIterator<Item = (Labels, u64)>) -> fmt::Result {
        let mut family = self.0.encode_descriptor(name, help, None, MetricType::Gauge)?;
        series.into_iter().try_for_each(|(labels, value)| match labels.is_empty() {
            true => family.encode_gauge(&value),
            false => family.encode_family(&labels)?.encode_gauge(&value),
        })
    }
}

fn only(value: usize) -> [(Labels, u64); 1] {
    [(Vec::new(), value as u64)]
}

impl fmt::Debug for Scrape {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Scrape")
    }
}
