//! Wires the process together, runs it, and stops it.

mod reload;
mod spans;
mod unstored;

use std::error::Error;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use arc_swap::ArcSwap;
use tokio::net::TcpListener;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::admin::Admin;
use crate::capture::Capture;
use crate::config::Config;
use crate::config::value::HttpUrl;
use crate::gateway::{Current, Gateway, Shared};
use crate::pipeline::OpenRoutes;
use crate::server::{Edge, Listener, Workers};
use crate::store::Reach;
use crate::store::{Opener, Store};
use crate::telemetry::counters::Counters;
use crate::telemetry::log_sink::LogSink;
use crate::telemetry::trace::SpanQueue;
use crate::throttle::Throttler;
use crate::upstream::body::Budget;
use crate::{jobs, pipeline, server};
pub use reload::ConfigSource;
use reload::Reloader;

pub type Fallible<T = ()> = Result<T, Box<dyn Error + Send + Sync>>;

const LAST_FLUSH_PATIENCE: Duration = Duration::from_secs(2);

/// A process that has its ports, and is not yet answering on them.
pub struct App {
    /// Runs the admin listener, accepting and jobs. Requests run on the workers.
    control: tokio::runtime::Runtime,
    public: TcpListener,
    admin: TcpListener,
    signals: Signals,
    issuer: Option<Arc<dyn OpenRoutes>>,
}

/// Caught from the start. SIGHUP would otherwise end a process that is still opening its store, and process 1 gets no
/// signal that it does not handle.
struct Signals {
    hangup: Signal,
    stop: [Signal; 2],
}

async fn stop_signal([terminate, interrupt]: &mut [Signal; 2]) {
    tokio::select! { _ = terminate.recv() => {}, _ = interrupt.recv() => {} }
}

impl App {
    /// Binds both listeners, and writes the addresses that they got back into `config`.
    pub fn bind(config: &mut Config) -> Fallible<Self> {
        let control = control_runtime()?;
        let signals = control.block_on(async {
            server::prepare_process()?;
            let stop = [signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?];
            signal(SignalKind::hangup()).map(|hangup| Signals { hangup, stop })
        })?;
        let (public, admin) =
            control.block_on(async { Fallible::Ok((listen(config.server.listen)?, listen(config.admin.listen)?)) })?;
        (config.server.listen, config.admin.listen) = (public.local_addr()?, admin.local_addr()?);
        config.server.public_url = Some(public_url(config)?);
        Ok(Self { control, public, admin, signals, issuer: None })
    }

    /// Also answers a token issuer's routes on the public listener.
    pub fn with_issuer(self, issuer: Arc<dyn OpenRoutes>) -> Self {
        Self { issuer: Some(issuer), ..self }
    }

    /// Serves until SIGTERM or SIGINT, then finishes what is in flight.
    pub fn run(self, config: Config, source: impl ConfigSource, on_ready: impl FnOnce(&Config)) -> Fallible {
        let Self { control, public, admin, mut signals, issuer } = self;
        let workers = Workers::start(config.server.workers)?;
        // Kept to the end, since it may own what the gateway fronts.
        let source = Arc::new(Mutex::new(source));
        let outcome = control.block_on(async {
            let gateway = tokio::select! {
                opened = tokio::task::spawn_blocking(|| open_gateway(config, Opener::Gateway)) => opened??,
                () = stop_signal(&mut signals.stop) => return Ok(()),
            };
            serve(gateway, [public, admin], signals, issuer, source.clone(), &workers, on_ready).await
        });
        control.shutdown_background();
        outcome
    }
}

pub fn control_runtime() -> std::io::Result<tokio::runtime::Runtime> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()
}

pub fn open_gateway(config: Config, opener: Opener) -> Fallible<Arc<Gateway>> {
    let store_url = config.store.as_ref().ok_or("the configuration names no store")?;
    let shared = Shared {
        store: Store::open(store_url, config.store_limits, opener, config.limits.cached_resources)?,
        door: Box::new(pipeline::InnerEntry),
        throttler: Throttler::new(&config.throttle)?,
        log: LogSink::start()?,
        counters: Counters::new(),
        spans: SpanQueue::default(),
        capture: Capture::new(),
        budget: Budget::default(),
        late_comers: Default::default(),
        deployments: Default::default(),
        draining: CancellationToken::new(),
        tasks: TaskTracker::new(),
    };
    let public_url = public_url(&config)?;
    Ok(Arc::new(Gateway::new(config, &public_url, Arc::new(shared), None)?))
}

async fn serve(
    gateway: Arc<Gateway>,
    [public, admin]: [TcpListener; 2],
    Signals { hangup, mut stop }: Signals,
    issuer: Option<Arc<dyn OpenRoutes>>,
    source: Arc<Mutex<dyn ConfigSource>>,
    workers: &Workers,
    on_ready: impl FnOnce(&Config),
) -> Fallible {
    if gateway.store.is_ours_alone() {
        gateway.store.write(Reach::EVERYTHING, |tx| Ok(tx.end_all_leases()?)).await?;
    }
    tokio::select! {
        applied = jobs::declared::apply_file(&gateway) => applied?,
        () = stop_signal(&mut stop) => return Ok(()),
    }
    if let Some(cluster) = &gateway.throttler.cluster {
        cluster.check_in().await;
    }

    let (config, shared) = (&gateway.config, Arc::clone(&gateway.shared));
    let current: Current = Arc::new(ArcSwap::new(Arc::clone(&gateway)));
    let (stopping, draining) = (CancellationToken::new(), shared.draining.clone());
    let (reload, reload_requests) = tokio::sync::mpsc::channel(1);
    let public = Listener {
        socket: public,
        edge: Arc::new(ArcSwap::from_pointee(Edge::new(&config.server, &config.limits)?)),
        handler: pipeline::stack(Arc::clone(&current), issuer),
        connections: Arc::clone(&shared.counters.connections),
        tasks: shared.tasks.clone(),
        draining: draining.clone(),
    };
    // It answers to the very end, so that probes can see the drain.
    let admin = Listener {
        socket: admin,
        edge: Arc::new(ArcSwap::from_pointee(Edge::admin(&config.limits))),
        handler: Admin { gateway: Arc::clone(&current), stopping: stopping.clone(), reload }.stack(),
        connections: Arc::default(),
        tasks: TaskTracker::new(),
        draining: CancellationToken::new(),
    };
    let reloader = Reloader { source, current: Arc::clone(&current), edge: Arc::clone(&public.edge) };
    tokio::spawn(async move { admin.accept(&Workers::here()).await });
    tokio::spawn(reloader.run_forever(hangup, reload_requests));
    shared.tasks.spawn(jobs::run(Arc::clone(&current)));
    tokio::spawn(spans::export_forever(Arc::clone(&current)));
    tokio::spawn(async move { shared.throttler.maintain_forever().await });

    config.warnings().for_each(|warning| tracing::warn!("{warning}"));
    tracing::info!(address = %config.server.listen, admin = %config.admin.listen, "listening");
    on_ready(config);
    drop(gateway);

    tokio::join!(public.accept(workers), async {
        stop_signal(&mut stop).await;
        tracing::info!("draining");
        stopping.cancel();
        let delay = current.load().config.server.drain_delay;
        let _ = tokio::time::timeout(delay, stop_signal(&mut stop)).await;
        draining.cancel();
    });
    drain(&current.load_full(), stop_signal(&mut stop)).await;
    Ok(())
}

async fn drain(gateway: &Gateway, impatience: impl Future<Output = ()>) {
    gateway.tasks.close();
    tokio::select! {
        () = gateway.tasks.wait() => {}
        () = impatience => {}
        () = tokio::time::sleep(gateway.config.limits.drain_timeout) => tracing::warn!(tasks = gateway.tasks.len(), "the drain timed out"),
    }
    let log = gateway.log.clone();
    let log = tokio::task::spawn_blocking(move || log.flush());
    let flushes = async { tokio::join!(log, spans::export(gateway), gateway.store.empty_log()) };
    let _ = tokio::time::timeout(LAST_FLUSH_PATIENCE, flushes).await;
}

fn listen(address: SocketAddr) -> Fallible<TcpListener> {
    server::listen(address).map_err(|error| {
        format!("cannot listen on {address}: {error}\n  remedy: free that port, or change listen").into()
    })
}

fn public_url(config: &Config) -> Fallible<HttpUrl> {
    let server = &config.server;
    let scheme = if server.plain_http { "http" } else { "https" };
    let default = || HttpUrl::try_from(format!("{scheme}://localhost:{}", server.listen.port()));
    Ok(server.public_url.clone().map_or_else(default, Ok)?)
}
