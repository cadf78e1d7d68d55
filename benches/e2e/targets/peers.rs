//! The proxies that the gateway is compared with, on one thread each. Their files are in `peers/`.

use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::sync::Arc;

use tempfile::TempDir;

use super::{CONNECTIONS, Contender};
use crate::Fallible;
use crate::rig::client::{Call, Protocol, Target};
use crate::rig::credentials::{AUDIENCE, CALLERS, Credentials, ISSUER, principal};
use crate::rig::driver::Plan;
use crate::rig::estate::Estate;
use crate::rig::gateway::program;
use crate::rig::process::{Process, free_addresses};
use crate::rig::{Rig, scenario};

#[derive(clap::Args)]
#[command(next_help_heading = "The peers")]
pub struct Programs {
    #[arg(long, value_name = "FILE", default_value = "nginx")]
    nginx: PathBuf,
    #[arg(long, value_name = "FILE", default_value = "haproxy")]
    haproxy: PathBuf,
    #[arg(long, value_name = "FILE", default_value = "envoy")]
    envoy: PathBuf,
}

#[derive(Clone, Copy)]
pub enum Kind {
    Nginx,
    Haproxy,
    HaproxyJwt,
    EnvoyJwt,
}

pub struct Peer {
    kind: Kind,
    target: Target,
    process: Process,
    _folder: TempDir,
}

impl Peer {
    pub async fn start(rig: &Rig, programs: &Programs, kind: Kind, estate: &Arc<Estate>) -> Fallible<Self> {
        let (folder, [address, _]) = (rig.folder()?, free_addresses()?);
        let (file, template) = kind.config();
        let config = template
            .replace("@PORT@", &address.port().to_string())
            .replace("@PROVIDER_PORT@", &rig.provider.addresses[0].port().to_string())
            .replace("@ISSUER@", ISSUER)
            .replace("@AUDIENCE@", AUDIENCE);
        std::fs::write(folder.path().join(file), config)?;
        // Where HAProxy looks for a certificate's key.
        std::fs::copy(folder.path().join("server.key"), folder.path().join("server.pem.key"))?;

        let (path, arguments) = match kind {
            Kind::Nginx => (&programs.nginx, "-e stderr -p . -c"),
            Kind::Haproxy | Kind::HaproxyJwt => (&programs.haproxy, "-db -f"),
            Kind::EnvoyJwt => (&programs.envoy, "--concurrency 1 --disable-hot-restart --log-level error -c"),
        };
        let mut command = Command::new(program(path)?);
        command.args(arguments.split(' ')).arg(file).stdout(Stdio::null());
        let process = Process::start(&mut command, folder.path(), &rig.cores);
        let mut process = process.map_err(|error| format!("{error}; docs/benchmarks.md says how to install it"))?;
        let target = Target::new(&format!("https://{address}"), Some(rig.credentials.certificate.as_bytes())).await?;
        let what = format!("{} listened", kind.name());
        process.wait_until(&what, async || target.connect(Protocol::Http1).await.is_ok()).await?;

        let reads = scenario::reads(estate).limited_to(rig.options.resources.get().max(CALLERS));
        Plan::open_ended(format!("warming up {}", kind.name()), CONNECTIONS).run(&target, &reads, None).await?;
        if matches!(kind, Kind::HaproxyJwt | Kind::EnvoyJwt) {
            check_jwt_handling(&target, estate).await.map_err(|error| format!("{}: {error}", kind.name()))?;
        }
        Ok(Self { kind, target, process, _folder: folder })
    }

    pub(super) fn contender(&self) -> Contender<'_> {
        Contender { name: self.kind.name(), target: &self.target, process: &self.process }
    }
}

/// A peer that skipped part of the job would look cheaper than it is.
async fn check_jwt_handling(target: &Target, estate: &Estate) -> Fallible {
    let from_another_key = Credentials::generate()?.tokens(1)?.pop();
    target.fetch(&Call { token: from_another_key, statuses: &[401], ..estate.read(0) }).await?;
    let reply = target.fetch(&estate.read_with("echo=1", 0)?).await?;
    let headers = String::from_utf8_lossy(reply.body());
    if !headers.contains(&principal(0).to_string()) || headers.contains("Bearer") {
        return Err("the provider must get the caller's object id, and not the token".into());
    }
    Ok(())
}

impl Kind {
    fn name(self) -> &'static str {
        match self {
            Self::Nginx => "nginx bare",
            Self::Haproxy => "HAProxy bare",
            Self::HaproxyJwt => "HAProxy JWT",
            Self::EnvoyJwt => "Envoy JWT",
        }
    }

    fn config(self) -> (&'static str, &'static str) {
        match self {
            Self::Nginx => ("nginx.conf", include_str!("peers/nginx.conf")),
            Self::Haproxy => ("haproxy.cfg", include_str!("peers/haproxy.cfg")),
            Self::HaproxyJwt => {
                ("haproxy.cfg", concat!(include_str!("peers/haproxy.cfg"), include_str!("peers/haproxy-jwt.cfg")))
            }
            Self::EnvoyJwt => ("envoy.yaml", include_str!("peers/envoy.yaml")),
        }
    }
}
