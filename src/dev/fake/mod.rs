//! Fake resource providers: real HTTP servers that keep the provider's side of the contract.

mod action;
mod call;
mod catalog;
mod children;
mod document;
mod functions;
mod knobs;
mod list;
mod move_resources;
mod notice;
mod operation;
mod precondition;
mod principals;
mod reply;
mod resource;
mod route;
mod server;
mod shown;
mod store;

use std::collections::HashMap;
use std::net::Ipv4Addr;
use std::path::Path;
use std::sync::Arc;
use std::thread::JoinHandle;

use arc_swap::ArcSwap;
use tokio::runtime::Handle;
use tokio_util::sync::{CancellationToken, DropGuard};
use uuid::Uuid;

use super::DevError;
use super::folder::Folder;
use crate::arm::{ArmPath, Location};
use crate::config::endpoints::Endpoint;
use crate::config::fake::FakeEndpoint;
use crate::config::host_suffixes::HostSuffixes;
use crate::config::registry::{Provider, Registry};
use crate::config::value::HttpUrl;
pub use principals::{Principal, Principals};
use store::Store;

/// Every fake, served by one thread.
pub struct Fleet {
    /// By folded namespace and location.
    running: HashMap<(String, Location), Running>,
    runtime: Handle,
    stop: CancellationToken,
    thread: Option<JoinHandle<()>>,
}

/// What every fake knows of the cloud around it.
#[derive(Clone, Default)]
pub struct Cloud {
    pub suffixes: HostSuffixes,
    /// For a call that names none.
    pub tenant: Uuid,
}

/// One provider in one region, or in all that `*` stands for, as currently configured.
struct Fake {
    provider: Provider,
    cloud: Cloud,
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
        fleet.apply(registry, &Cloud::default(), &Folder::at(folder)?).map(|()| fleet)
    }

    /// Runs exactly the fakes that `registry` declares, and gives each endpoint its URL.
    pub fn apply(&mut self, registry: &mut Registry, cloud: &Cloud, folder: &Folder) -> Result<(), DevError> {
        for provider in registry.providers_mut() {
            for fake in self.configure(provider, cloud, folder)? {
                let (location, url) = (fake.location.clone(), self.run(fake)?);
                let endpoints =
                    provider.endpoints.iter_mut().filter(|endpoint| fake_of(endpoint).as_ref() == Some(&location));
                endpoints.for_each(|endpoint| endpoint.urls = vec![url.clone()]);
            }
        }
        self.running.retain(|(namespace, location), _| {
            let mut endpoints = registry.provider(namespace).into_iter().flat_map(|provider| &provider.endpoints);
            endpoints.any(|endpoint| fake_of(endpoint).as_ref() == Some(location))
        });
        Ok(())
    }

    pub fn principals(&self) -> Principals {
        Principals(self.running.values().map(|running| running.fake.load().store.clone()).collect())
    }

    fn configure(&self, provider: &Provider, cloud: &Cloud, folder: &Folder) -> Result<Vec<Fake>, DevError> {
        let mut fakes: Vec<Fake> = Vec::new();
        for endpoint in &provider.endpoints {
            let is_new = |location: &Location| fakes.iter().all(|other| other.location != *location);
            let Some((knobs, location)) = endpoint.fake.clone().zip(fake_of(endpoint).filter(is_new)) else { continue };
            let store = match self.running.get(&(provider.key.clone(), location.clone())) {
                Some(running) => running.fake.load().store.clone(),
                None => {
                    let path = folder.path(&format!("{}.{location}.db", provider.key));
                    Arc::new(Store::open(&path).map_err(|cause| DevError::damaged(path, cause))?)
                }
            };
            let other_regions = fakes.iter().map(|other| other.store.clone()).collect();
            fakes.iter_mut().for_each(|other| other.other_regions.push(store.clone()));
            fakes.push(Fake {
                provider: provider.clone(),
                cloud: cloud.clone(),
                location,
                knobs,
                store,
                other_regions,
            });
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

/// The location that names an endpoint's fake, its file and its links.
fn fake_of(endpoint: &Endpoint) -> Option<Location> {
    endpoint.fake.as_ref()?;
    if endpoint.is_shared { Location::parse("any").ok() } else { Some(endpoint.location.clone()) }
}

impl Fake {
    /// As the registry spells it, if it is declared.
    fn type_name(&self, path: &ArmPath) -> String {
        let declared = self.provider.type_of(path).map(|own| format!("{}/{}", self.provider.namespace, own.name));
        declared.unwrap_or_else(|| path.resource_type())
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
