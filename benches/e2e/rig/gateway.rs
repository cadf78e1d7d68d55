//! One `armgate serve`, with a generated configuration and resources to work on.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::time::{Duration, Instant};

use http::Method;
use http::uri::PathAndQuery;
use rustix::process::Signal;
use serde_json::{Value, json};
use tempfile::TempDir;
use toml::Table;
use uuid::Uuid;

use super::client::{Call, Target};
use super::credentials::{AUDIENCE, CALLERS, ISSUER, TENANT, principal};
use super::driver::{Plan, Tally, Workload};
use super::estate::{Estate, Kind};
use super::process::{Process, free_addresses};
use super::provider::LOCATIONS;
use super::{Rig, scenario};
use crate::Fallible;

/// All callers work in the first. Only the first caller has a role in the others.
pub const SUBSCRIPTIONS: usize = 8;
/// A provider that declares no types, so any path reaches it.
pub const OPEN_NAMESPACE: &str = "Fabrikam.Gadgets";

const CONFIG_FILE: &str = "armgate.toml";

pub struct Gateway {
    pub process: Process,
    pub target: Target,
    pub admin: Target,
    pub estate: Arc<Estate>,
    config: Table,
    pub folder: TempDir,
}

impl Gateway {
    /// `settings` is TOML, which is merged in last. Stdout is discarded.
    pub async fn start(rig: &Rig, settings: &str) -> Fallible<Self> {
        Self::start_with(rig, settings, Stdio::null()).await
    }

    pub async fn start_logging_to(rig: &Rig, settings: &str, log: File) -> Fallible<Self> {
        Self::start_with(rig, settings, log.into()).await
    }

    async fn start_with(rig: &Rig, settings: &str, stdout: Stdio) -> Fallible<Self> {
        let (folder, [public, admin]) = (rig.folder()?, free_addresses()?);
        let mut config = Table::try_from(base_config(rig, &public.to_string(), &admin.to_string()))?;
        rig.options.settings.iter().cloned().chain([settings.parse()?]).for_each(|more| merge(&mut config, more));
        std::fs::write(folder.path().join(CONFIG_FILE), config.to_string())?;

        let (tokens, resources) = (rig.credentials.tokens(CALLERS)?, rig.options.resources.get());
        let mut gateway = Self {
            process: spawn(rig, &[], folder.path(), stdout)?,
            target: Target::new(&format!("https://{public}"), Some(rig.credentials.certificate.as_bytes())).await?,
            admin: Target::new(&format!("http://{admin}"), None).await?,
            estate: Estate::plan(&subscription(0).to_string(), Kind::widgets(), resources, tokens)?,
            config,
            folder,
        };
        gateway.await_readiness(&[200]).await?;
        gateway.estate.create(&gateway.target).await?;
        gateway.warm_up(rig).await?;
        Ok(gateway)
    }

    /// Has every token and every resource seen once.
    pub async fn warm_up(&self, rig: &Rig) -> Fallible {
        let reads = scenario::reads(&self.estate).limited_to(rig.options.resources.get().max(CALLERS));
        self.drive(&Plan::open_ended("warming up", 16), &reads).await.map(drop)
    }

    pub async fn drive(&self, plan: &Plan, workload: &Workload) -> Fallible<Tally> {
        plan.run(&self.target, workload, Some(&self.process)).await
    }

    /// Changes the file, without telling the process.
    pub fn edit(&mut self, settings: &str) -> Fallible {
        merge(&mut self.config, settings.parse()?);
        Ok(std::fs::write(self.folder.path().join(CONFIG_FILE), self.config.to_string())?)
    }

    /// Gives the first subscription a quota, as [`Self::edit`] would.
    pub fn limit_resources(&mut self, quota: usize) -> Fallible {
        let first = self.config.get_mut("subscriptions").and_then(|all| all.get_mut(0)?.as_table_mut());
        first.ok_or("no subscription")?.insert("max_resources".to_owned(), i64::try_from(quota)?.into());
        self.edit("")
    }

    pub async fn reload(&self) -> Fallible {
        self.admin.fetch(&Call::new(Method::POST, PathAndQuery::from_static("/admin/reload"), None)).await.map(drop)
    }

    pub async fn await_readiness(&mut self, statuses: &'static [u16]) -> Fallible {
        let probe = Call { statuses, ..Call::new(Method::GET, PathAndQuery::from_static("/readyz"), None) };
        let what = format!("/readyz gave {statuses:?}");
        self.process.wait_until(&what, async || self.admin.fetch(&probe).await.is_ok()).await
    }

    pub async fn stop(&mut self) -> Fallible {
        self.process.signal(Signal::TERM)?;
        let status = self.process.exit().await?;
        if status.success() { Ok(()) } else { Err(format!("the gateway ended with {status}").into()) }
    }

    /// Starts it again after [`Self::stop`], and gives the time until it was ready and had served a read.
    pub async fn resume(&mut self, rig: &Rig) -> Fallible<Duration> {
        self.resume_under(rig, &[]).await
    }

    /// `tool` is a command that takes the gateway's as its last arguments.
    pub async fn resume_under(&mut self, rig: &Rig, tool: &[&str]) -> Fallible<Duration> {
        let started = Instant::now();
        self.process = spawn(rig, tool, self.folder.path(), Stdio::null())?;
        self.await_readiness(&[200]).await?;
        self.target.fetch(&self.estate.read(0)).await?;
        Ok(started.elapsed())
    }
}

pub fn subscription(number: usize) -> Uuid {
    Uuid::from_u64_pair(0x5ab5, number as u64)
}

fn spawn(rig: &Rig, tool: &[&str], folder: &Path, stdout: Stdio) -> Fallible<Process> {
    let words: Vec<_> = tool.iter().map(PathBuf::from).chain([program(&rig.options.armgate)?]).collect();
    let mut command = Command::new(&words[0]);
    command.args(&words[1..]);
    Process::start(command.args(["serve", "--config", CONFIG_FILE]).stdout(stdout), folder, &rig.cores)
}

/// A server starts in a folder of its own, where a relative path would mean something else.
pub fn program(path: &Path) -> Fallible<PathBuf> {
    Ok(if path.components().count() > 1 { std::path::absolute(path)? } else { path.to_owned() })
}

/// The defaults, but for throttles that count every call and refuse none.
fn base_config(rig: &Rig, public: &str, admin: &str) -> Value {
    let Kind { name, api_version, .. } = Kind::widgets();
    let (namespace, kind) = name.split_once('/').unwrap_or_default();
    let endpoint = |(location, address)| json!({ "location": location, "url": format!("http://{address}") });
    let endpoints: Vec<_> = LOCATIONS.into_iter().zip(&rig.provider.addresses).map(endpoint).collect();
    let declare =
        |number| json!({ "id": subscription(number), "tenant": TENANT, "registered": [namespace, OPEN_NAMESPACE] });
    let assign = |(caller, number)| {
        let scope = format!("/subscriptions/{}", subscription(number));
        json!({ "principal": principal(caller), "role": "Contributor", "scope": scope })
    };
    let roles = (0..CALLERS).map(|caller| (caller, 0)).chain((1..SUBSCRIPTIONS).map(|number| (0, number)));
    let ample = json!({ "burst": 100_000_000, "per_second": 100_000_000 });
    json!({
        "server": {
            "listen": public, "public_url": format!("https://{public}"), "workers": rig.options.workers,
            "tls": { "cert": "server.pem", "key": "server.key" },
        },
        "admin": { "listen": admin },
        "store": { "url": rig.options.store.as_deref().unwrap_or("sqlite:armgate.db") },
        "auth": { "audiences": [AUDIENCE], "issuers": [{ "issuer": ISSUER, "jwks_file": "jwks.json" }] },
        "throttle": { "reads": ample, "writes": ample, "deletes": ample },
        "subscriptions": (0..SUBSCRIPTIONS).map(declare).collect::<Vec<_>>(),
        "role_assignments": roles.map(assign).collect::<Vec<_>>(),
        "providers": [
            {
                "namespace": namespace, "first_party": true, "api_versions": [api_version],
                "endpoints": endpoints, "types": [{ "name": kind, "kind": "tracked" }],
            },
            { "namespace": OPEN_NAMESPACE, "endpoints": [endpoint(("global", &rig.provider.addresses[0]))] },
        ],
    })
}

/// Tables merge and arrays of tables grow. Anything else is replaced.
fn merge(base: &mut Table, more: Table) {
    use toml::Value::{Array, Table};
    for (key, value) in more {
        match (base.get_mut(&key), value) {
            (Some(Table(old)), Table(new)) => merge(old, new),
            (Some(Array(old)), Array(new)) if new.iter().all(toml::Value::is_table) => old.extend(new),
            (_, value) => drop(base.insert(key, value)),
        }
    }
}
