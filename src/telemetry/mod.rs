//! What the gateway tells its operator.

pub mod connections;
pub mod counters;
pub mod line;
pub mod log_sink;
pub mod messages;
pub mod trace;

use std::io::IsTerminal;

use tracing_subscriber::EnvFilter;

use crate::config::telemetry::Format;

/// Sends the process's own messages to stderr. `ARMGATE_LOG` filters them.
pub fn init_diagnostics(format: Format) -> std::io::Result<()> {
    messages::start()?;
    let filter = EnvFilter::try_from_env("ARMGATE_LOG").unwrap_or_else(|_| EnvFilter::new("info"));
    let subscriber = tracing_subscriber::fmt()
        .with_env_filter(filter)
        .with_writer(|| messages::Messages)
        .with_ansi(std::io::stderr().is_terminal())
        .with_target(false)
        .log_internal_errors(false);
    let _ =
        if format == Format::Json { subscriber.json().flatten_event(true).try_init() } else { subscriber.try_init() };
    Ok(())
}
