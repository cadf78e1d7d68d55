//! The command line.

mod check;
mod conform;
mod dev;
mod env;
mod interruption;
mod serve;
mod store;
mod sync;
mod token;

use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Args, Parser};

use crate::app::Fallible;
use crate::telemetry::messages;

/// A front door for ARM-style clouds.
#[derive(Parser)]
#[command(name = "armgate", version)]
enum Command {
    Dev(dev::Dev),
    Token(token::Token),
    Env(env::Env),
    Serve(serve::Serve),
    Check(check::Check),
    Sync(sync::Sync),
    Conform(conform::Conform),
    #[command(subcommand)]
    Store(store::Store),
}

#[derive(Args)]
struct ConfigFile {
    /// The configuration file
    #[arg(long, value_name = "FILE")]
    config: PathBuf,
}

#[derive(Args)]
struct StateDir {
    /// Where `dev` keeps its CA, its signing key and all data
    #[arg(long, value_name = "DIR", default_value = ".armgate")]
    state_dir: PathBuf,
}

/// Runs the command that the process's arguments name.
pub fn main() -> ExitCode {
    let outcome = match Command::parse() {
        Command::Dev(command) => command.run(),
        Command::Token(command) => command.run(),
        Command::Env(command) => command.run(),
        Command::Serve(command) => command.run(),
        Command::Check(command) => command.run(),
        Command::Sync(command) => command.run(),
        Command::Conform(command) => command.run(),
        Command::Store(command) => command.run(),
    };
    messages::finish(&outcome.as_ref().err().map(|error| format!("error: {error}\n")).unwrap_or_default());
    if outcome.is_ok() { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

/// Unlike `println!`, does not panic when the reader has gone.
fn print(text: &str) -> Fallible {
    match writeln!(std::io::stdout(), "{}", text.trim_end()) {
        Err(error) if error.kind() != std::io::ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}
