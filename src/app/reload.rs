//! Putting a changed configuration into force. A request keeps the one that it started with, so none
//! is dropped.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};

use arc_swap::ArcSwap;
use tokio::signal::unix::Signal;
use tokio::sync::mpsc;
use tokio_util::task::AbortOnDropHandle;

use super::unstored::{Unstored, store_forever};
use super::{Fallible, public_url};
use crate::admin::ReloadRequest;
use crate::arm::Code;
use crate::config::Config;
use crate::gateway::{Current, Gateway};
use crate::mutex::lock;
use crate::server::Edge;

/// Where a running gateway's configuration comes from.
pub trait ConfigSource: Send + 'static {
    fn load(&mut self) -> Fallible<Config>;

    /// Adds what the file does not hold. The listeners' addresses are known by now.
    fn complete(&mut self, _config: &mut Config) -> Fallible {
        Ok(())
    }
}

pub struct Reloader {
    pub source: Arc<Mutex<dyn ConfigSource>>,
    pub current: Current,
    pub edge: Arc<ArcSwap<Edge>>,
}

impl Reloader {
    pub async fn run_forever(self, mut hangup: Signal, mut requests: mpsc::Receiver<ReloadRequest>) {
        let mut _refreshing = self.refresh_keys();
        let (backlog, unstored) = mpsc::unbounded_channel();
        tokio::spawn(store_forever(Arc::clone(&self.current), unstored));
        loop {
            let requester = tokio::select! {
                Some(()) = hangup.recv() => None,
                Some(requester) = requests.recv() => Some(requester),
                else => return,
            };
            let outcome = self.reload().await.map_err(|error| error.to_string());
            let counters = &self.current.load().counters;
            match outcome {
                Ok(warnings) => {
                    _refreshing = self.refresh_keys();
                    counters.pending_reloads.fetch_add(1, Relaxed);
                    warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
                    let _ = backlog.send(Unstored { requester, warnings });
                }
                Err(error) => {
                    counters.failed_reloads.fetch_add(1, Relaxed);
                    tracing::error!(error, "the reload failed; the old configuration stays in force");
                    if let Some(requester) = requester {
                        let _ = requester.send(Err(Code::InvalidConfiguration.because(error)));
                    }
                }
            }
        }
    }

    /// All that needs no store, so that an outage cannot keep a revoked role alive. Returns the warnings.
    async fn reload(&self) -> Fallible<Vec<String>> {
        let (source, running) = (Arc::clone(&self.source), self.current.load_full());
        // Off this thread, which also accepts connections.
        let (gateway, edge, warnings) =
            tokio::task::spawn_blocking(move || prepare(&mut *lock(&source), &running)).await??;
        if !gateway.config.admin.capture {
            gateway.capture.clear();
        }
        self.edge.store(Arc::new(edge));
        self.current.store(gateway);
        Ok(warnings)
    }

    fn refresh_keys(&self) -> AbortOnDropHandle<()> {
        let gateway = self.current.load_full();
        AbortOnDropHandle::new(tokio::spawn(async move { gateway.authenticator.refresh_keys_forever().await }))
    }
}

fn prepare(source: &mut dyn ConfigSource, running: &Gateway) -> Fallible<(Arc<Gateway>, Edge, Vec<String>)> {
    let mut config = source.load()?;
    let mut warnings = keep_fixed_settings(&mut config, &running.config)?;
    warnings.extend(config.warnings().map(str::to_owned));
    let public_url = public_url(&config)?;
    config.server.public_url = Some(public_url.clone());
    source.complete(&mut config)?;
    let edge = Edge::new(&config.server, &config.limits)?;
    let gateway = Gateway::new(config, &public_url, Arc::clone(&running.shared), Some(running))?;
    Ok((Arc::new(gateway), edge, warnings))
}

/// Puts back what only a restart can change, with a warning for each that differed.
fn keep_fixed_settings(config: &mut Config, running: &Config) -> Fallible<Vec<String>> {
    fn keep<T: PartialEq + Clone>(key: &str, new: &mut T, old: &T) -> Option<String> {
        (std::mem::replace(new, old.clone()) != *old).then(|| format!("{key} takes effect only after a restart"))
    }
    for (new, bound) in
        [(&mut config.server.listen, running.server.listen), (&mut config.admin.listen, running.admin.listen)]
    {
        if new.port() == 0 {
            new.set_port(bound.port());
        }
    }
    config.store = config.store.take().or_else(|| running.store.clone());
    let warnings = [
        keep("server.listen", &mut config.server.listen, &running.server.listen),
        keep("admin.listen", &mut config.admin.listen, &running.admin.listen),
        keep("server.workers", &mut config.server.workers, &running.server.workers),
        keep("store.url", &mut config.store, &running.store),
        keep("[store]", &mut config.store_limits, &running.store_limits),
        keep("throttle.redis_url", &mut config.throttle.redis_url, &running.throttle.redis_url),
        keep("a certificate for Redis", &mut config.throttle.redis_certificates, &running.throttle.redis_certificates),
        keep("limits.cached_resources", &mut config.limits.cached_resources, &running.limits.cached_resources),
        keep("log.format", &mut config.log.format, &running.log.format),
    ];
    // The file was checked against its own address, which is not the one in use.
    if config.admin.token.is_none() && !config.admin.listen.ip().is_loopback() {
        return Err("the admin listener is still beyond loopback, so admin.token must stay until a restart".into());
    }
    Ok(warnings.into_iter().flatten().collect())
}
