//! Benchmarks of the real binary, over real sockets. `docs/benchmarks.md` is the manual.

mod endure;
mod load;
mod report;
mod rig;
mod targets;

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::{Parser, Subcommand};

use rig::Rig;
use rig::process::Cores;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

type Fallible<T = ()> = Result<T, Box<dyn std::error::Error + Send + Sync>>;

/// Drives armgate end to end. With no command, runs a short load test.
#[derive(Parser)]
#[command(bin_name = "cargo bench --bench e2e --")]
struct Arguments {
    #[command(subcommand)]
    command: Option<Command>,
    #[command(flatten)]
    rig: rig::Options,
    /// The folder for results [default: target/bench]
    #[arg(long, global = true, value_name = "FOLDER")]
    out: Option<PathBuf>,
    /// `cargo bench` passes this.
    #[arg(long, global = true, hide = true)]
    bench: bool,
}

#[derive(Subcommand)]
enum Command {
    /// Throughput, latency and CPU per request, by scenario
    Load(load::Options),
    /// Idle connections, slow readers, reloads, a drain and a soak, each beside its goal
    Endure(endure::Options),
    /// Every speed target beside its goal, with nginx, HAProxy and Envoy for comparison
    Targets(targets::Options),
}

fn main() -> ExitCode {
    // `cargo test --all-targets` starts this too, without the flag.
    if !std::env::args().any(|argument| argument == "--bench") {
        eprintln!("e2e runs only with --bench, which `cargo bench` passes");
        return ExitCode::SUCCESS;
    }
    match run(Arguments::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        }
    }
}

fn run(arguments: Arguments) -> Fallible {
    let out = arguments.out.unwrap_or_else(|| Path::new(env!("CARGO_TARGET_TMPDIR")).with_file_name("bench"));
    std::fs::create_dir_all(&out).map_err(|error| format!("cannot create {}: {error}", out.display()))?;
    if cfg!(debug_assertions) {
        eprintln!("warning: this is a debug build, so its figures mean little");
    }
    rig::process::raise_file_limit()?;
    let cores = Cores::divide(arguments.rig.workers.get())?;
    let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(cores.for_load()).enable_all().build()?;
    runtime.block_on(async {
        let rig = Rig::new(arguments.rig, cores).await?;
        let work = async {
            match arguments.command.unwrap_or_else(|| Command::Load(load::Options::parse_from(["load"]))) {
                Command::Load(options) => load::run(&rig, &options, &out).await,
                Command::Endure(options) => endure::run(&rig, &options, &out).await,
                Command::Targets(options) => targets::run(&rig, &options, &out).await,
            }
        };
        // Dropping the work stops its processes and removes their files.
        tokio::select! {
            outcome = work => outcome,
            _ = tokio::signal::ctrl_c() => Err("interrupted".into()),
        }
    })
}
