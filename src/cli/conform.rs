use std::fs::File;
use std::io::{BufWriter, Write};
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::time::Duration;

use tokio::signal::unix::{SignalKind, signal};

use super::sync::api_version;
use super::{ConfigFile, print};
use crate::app::{self, Fallible};
use crate::arm::name::fold;
use crate::config::excerpt::Excerpt;
use crate::config::registry::{Provider, Registry};
use crate::conform::{Options, Report, Run, Verdict};
use crate::dev::Fleet;

/// Check a provider against its side of the contract
#[derive(clap::Args)]
pub struct Conform {
    #[command(flatten)]
    file: ConfigFile,
    /// The namespace of the provider to check
    #[arg(long, value_name = "NAMESPACE")]
    provider: String,
    /// Also write the report as JUnit XML
    #[arg(long, value_name = "FILE")]
    junit: Option<PathBuf>,
    /// Also write the report as JSON
    #[arg(long, value_name = "FILE")]
    json: Option<PathBuf>,
    /// The version to call with [default: the newest stable one declared, or 2024-01-01]
    #[arg(long, value_name = "VERSION", value_parser = api_version)]
    api_version: Option<String>,
    /// How long an asynchronous operation may take
    #[arg(long, value_name = "DURATION", default_value = "2m", value_parser = humantime::parse_duration)]
    operation_timeout: Duration,
    /// How many resources to put in a list. More than a page holds shows the provider's paging
    #[arg(long, value_name = "COUNT", default_value_t = 3, value_parser = clap::value_parser!(u16).range(2..=1000))]
    list_size: u16,
    /// How many scenarios may be under way at one endpoint, each with resources of its own
    #[arg(long, value_name = "COUNT", default_value = "64")]
    parallel: NonZeroUsize,
}

impl Conform {
    pub fn run(self) -> Fallible {
        let Excerpt { mut registry, limits, origin, .. } = Excerpt::load(&self.file.config)?;
        let has_fakes = self.find(&registry)?.endpoints.iter().any(|endpoint| endpoint.fake.is_some());
        // Opened first, so that a wrong path does not cost a run.
        let (junit, json) = (create(self.junit.as_deref())?, create(self.json.as_deref())?);
        let runtime = app::control_runtime()?;
        let catch = |kind| runtime.block_on(async { signal(kind) });
        let mut signals = [catch(SignalKind::interrupt())?, catch(SignalKind::terminate())?];
        let mut hangup = (!ignores_hangup()).then(|| catch(SignalKind::hangup())).transpose()?;

        let folder = has_fakes.then(|| tempfile::Builder::new().prefix("armgate-conform-").tempdir()).transpose();
        let folder = folder.map_err(|error| format!("cannot create a temporary folder for the fakes: {error}"))?;
        let _fakes = folder.as_ref().map(|folder| Fleet::start_in(folder.path(), &mut registry)).transpose()?;

        let progress = |line: &str| drop(writeln!(std::io::stderr(), "{line}"));
        let options = Options {
            api_version: self.api_version.clone(),
            operation_timeout: self.operation_timeout,
            list_size: self.list_size.into(),
            parallel: self.parallel.get(),
        };
        let run = Run::new(self.find(&registry)?, limits, origin, options, &progress)?;
        runtime.block_on(async {
            let mut signalled = async || {
                let [interrupt, terminate] = &mut signals;
                tokio::select! { _ = interrupt.recv() => {}, _ = terminate.recv() => {} }
            };
            let signalled_twice = async {
                // A hangup never counts as the second, since a terminal that closes may send two.
                let hung_up = async { hangup.as_mut()?.recv().await };
                tokio::select! { () = signalled() => {}, Some(()) = hung_up => {} }
                progress("interrupted: deleting what was created. Interrupt again to leave it");
                run.interrupt();
                signalled().await;
            };
            tokio::select! { () = run.check() => {}, () = signalled_twice => {} }
        });

        let report = run.into_report();
        // The files are written even if the terminal is gone.
        let printed = print(&report.text());
        save(junit, |file| report.write_junit(file))?;
        save(json, |file| report.write_json(file))?;
        printed?;
        conclude(&report)
    }

    fn find<'a>(&self, registry: &'a Registry) -> Fallible<&'a Provider> {
        let Some(provider) = registry.provider(&fold(self.provider.trim())) else {
            let known: Vec<_> = registry.providers().map(|provider| provider.namespace.as_str()).collect();
            let known = if known.is_empty() { "none".to_owned() } else { known.join(", ") };
            let file = self.file.config.display();
            return Err(format!("{file} has no provider '{}'; it declares: {known}", self.provider).into());
        };
        if let Some(version) = self.api_version.as_ref().filter(|version| !provider.versions.offers(version)) {
            let (namespace, offered) = (&provider.namespace, provider.versions.all.join(", "));
            return Err(format!("{namespace} does not offer the api-version {version}; it declares: {offered}").into());
        }
        Ok(provider)
    }
}

/// As under `nohup`, which catching the signal would undo. Only Linux tells.
fn ignores_hangup() -> bool {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let mask = status.lines().find_map(|line| u128::from_str_radix(line.strip_prefix("SigIgn:")?.trim(), 16).ok());
    mask.is_some_and(|mask| mask & 1 == 1)
}

type Output<'a> = Option<(&'a Path, BufWriter<File>)>;

fn create(path: Option<&Path>) -> Fallible<Output<'_>> {
    let Some(path) = path else { return Ok(None) };
    Ok(Some((path, BufWriter::new(File::create(path).map_err(unwritable(path))?))))
}

fn save(output: Output<'_>, write: impl FnOnce(&mut BufWriter<File>) -> std::io::Result<()>) -> Fallible {
    let Some((path, mut file)) = output else { return Ok(()) };
    Ok(write(&mut file).and_then(|()| writeln!(file)).and_then(|()| file.flush()).map_err(unwritable(path))?)
}

fn unwritable(path: &Path) -> impl Fn(std::io::Error) -> String {
    move |error| format!("cannot write {}: {error}", path.display())
}

fn conclude(report: &Report) -> Fallible {
    match report.count(Verdict::Fail) {
        _ if report.was_interrupted => Err("interrupted, so not every rule was checked".into()),
        0 if report.leftovers.is_empty() => Ok(()),
        0 => Err("not all that the run created could be deleted; see the lines marked 'not deleted'".into()),
        failed => Err(format!("{} breaks {failed} of the contract's rules", report.namespace).into()),
    }
}
