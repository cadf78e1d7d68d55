//! What the gateway tells its operator.

pub mod json_line;
pub mod log_sink;

use std::io::IsTerminal;

use tracing_subscriber::EnvFilter;

/// Sends the process's own messages to stderr. `ARMGATE_LOG` filters them.
pub fn init_diagnostics() {
    let filter = EnvFilter::try_from_env("ARMGATE_LOG").unwrap_or_else(|_| EnvFilter::new("info"));
    let _ = tracing_subscriber::fmt()
        .with_env_filter(filter)
        .with_writer(std::io::stderr)
        .with_ansi(std::io::stderr().is_terminal())
        .with_target(false)
        .log_internal_errors(false)
        .try_init();
}
