//! Fake resource providers: real HTTP servers that keep the provider's side of the contract.

mod call;
mod catalog;
mod document;
mod knobs;
mod list;
mod move_resources;
mod notice;
mod operation;
mod precondition;
mod reply;
mod resource;
mod route;
mod server;
mod store;

use std::collections::HashMap;
use std::net::Ipv4Addr;
use std::path::Path;
use std::sync::Arc;
use std::thread::JoinHandle;

use arc_swap::ArcSwap;
use tokio::runtime::Handle;
use tokio_util::sync::{CancellationToken, DropGuard};

use super::DevError;
use super::folder::Folder;
use crate::arm::Location;
use crate::config::fake::FakeEndpoint;
use crate::config::registry::{Provider, Registry};
use crate::config::value::HttpUrl;
use store::Store;

/// Every fake, served by one thread.
pub struct Fleet {
    /// By folded namespace and location.
    running: HashMap<(String, Location), Running>,
    runtime: Handle,
    stop: CancellationToken,
    thread: Option<JoinHandle<()>>,
}

/// One provider in one region, as currently configured.
struct Fake {
    provider: Provider,
    location: Location,
    knobs: FakeEndpoint,
    store: Arc<Store>,
    /// Read only to check that a name is unique in the world.
    other_regions: Vec<Arc<Store>>,
}

struct Running {
    url: HttpUrl,
    fake: Arc<ArcSwap<Fake>>,
    _stop: DropGuard,
}

impl Fleet {
    pub fn start() -> Result<Self, DevError> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
        let runtime = runtime.map_err(DevError::failed("start the fake providers"))?;
        let (handle, stop) = (runtime.handle().clone(), CancellationToken::new());
        let stopped = stop.clone().cancelled_owned();
        let thread = std::thread::Builder::new().name("fakes".to_owned()).spawn(move || runtime.block_on(stopped));
        let thread = thread.map_err(DevError::failed("start the fake providers"))?;
        Ok(Self { running: HashMap::new(), runtime: handle, stop, thread: Some(thread) })
    }

    /// Runs the fakes of `registry` with no `armgate dev` around them, keeping their data in `folder`.
    pub fn start_in(folder: &Path, registry: &mut Registry) -> Result<Self, DevError> {
        let mut fleet = Self::start()?;
        fleet.apply(registry, &Folder::at(folder)?).map(|()| fleet)
    }

    /// Runs exactly the fakes that `registry` declares, and gives each endpoint its URL.
    pub fn apply(&mut self, registry: &mut Registry, folder: &Folder) -> Result<(), DevError> {
        for provider in registry.providers_mut() {
            for fake in self.configure(provider, folder)? {
                let endpoint = provider.endpoints.iter_mut().find(|endpoint| endpoint.location == fake.location);
                let url = self.run(fake)?;
                endpoint.into_iter().for_each(|endpoint| endpoint.urls = vec![url.clone()]);
            }
        }
        self.running.retain(|(namespace, location), _| {
            let endpoint = registry.provider(namespace).and_then(|provider| provider.endpoint(location));
            endpoint.is_some_and(|endpoint| endpoint.fake.is_some())
        });
        Ok(())
    }

    fn configure(&self, provider: &Provider, folder: &Folder) -> Result<Vec<Fake>, DevError> {
        let mut fakes: Vec<Fake> = Vec::new();
        for endpoint in &provider.endpoints {
            let Some(knobs) = endpoint.fake.clone() else { continue };
            let location = endpoint.location.clone();
            let store = match self.running.get(&(provider.key.clone(), location.clone())) {
                Some(running) => running.fake.load().store.clone(),
                None => {
                    let path = folder.path(&format!("{}.{location}.db", provider.key));
                    Arc::new(Store::open(&path).map_err(|cause| DevError::damaged(path, cause))?)
                }
            };
            let other_regions = fakes.iter().map(|other| other.store.clone()).collect();
            fakes.iter_mut().for_each(|other| other.other_regions.push(store.clone()));
            fakes.push(Fake { provider: provider.clone(), location, knobs, store, other_regions });
        }
        Ok(fakes)
    }

    fn run(&mut self, fake: Fake) -> Result<HttpUrl, DevError> {
        let name = (fake.provider.key.clone(), fake.location.clone());
        if let Some(running) = self.running.get(&name) {
            running.fake.store(Arc::new(fake));
            return Ok(running.url.clone());
        }
        let (listener, url) = self.listen().map_err(DevError::failed("listen on 127.0.0.1 for a fake provider"))?;
        let (fake, stop) = (Arc::new(ArcSwap::from_pointee(fake)), self.stop.child_token());
        self.runtime.spawn(server::accept(listener, fake.clone(), stop.clone()));
        self.running.insert(name, Running { url: url.clone(), fake, _stop: stop.drop_guard() });
        Ok(url)
    }

    fn listen(&self) -> std::io::Result<(tokio::net::TcpListener, HttpUrl)> {
        let _in_runtime = self.runtime.enter();
        let socket = tokio::net::TcpSocket::new_v4()?;
        socket.bind((Ipv4Addr::LOCALHOST, 0).into())?;
        let url = HttpUrl::try_from(format!("http://{}", socket.local_addr()?)).map_err(std::io::Error::other)?;
        Ok((socket.listen(server::BACKLOG)?, url))
    }
}

impl Drop for Fleet {
    fn drop(&mut self) {
        self.stop.cancel();
        if let Some(thread) = self.thread.take() {
            thread.join().ok();
        }
    }
}

#[cfg(test)]
mod tests;
