//! The audit record: one line for every write, action and denial, whatever `log.access` says.

pub mod records;

use http::StatusCode;

use crate::arm::ArmPath;
use crate::arm::action::Verb;
use crate::arm::clock::Timestamp;
use crate::config::telemetry::Format;
use crate::telemetry::line::Line;
use crate::telemetry::log_sink::LogSink;

/// The detail of what the gateway has done in a caller's name.
pub const BY_THE_GATEWAY: &str = "carried out by the gateway";

#[derive(Default)]
pub struct Record<'a> {
    /// The object id. It is empty if the caller is unknown.
    pub principal: &'a str,
    pub principal_name: &'a str,
    pub tenant: &'a str,
    pub client_ip: &'a str,
    pub action: &'a str,
    pub scope: &'a str,
    pub status: StatusCode,
    /// Whether the work goes on, although the status is not 202.
    pub is_unfinished: bool,
    /// The gateway's own error code.
    pub error: &'a str,
    /// What the path does not tell, such as who was given which role.
    pub detail: &'a str,
    pub correlation_id: &'a str,
}

pub fn is_denial(status: StatusCode) -> bool {
    matches!(status, StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN)
}

/// An action's name is no part of its scope.
pub fn scope_of(verb: Verb, path: &ArmPath) -> &str {
    if verb == Verb::Post && !path.ends_in_name() && path.depth() > 1 {
        path.id_to(path.depth() - 1)
    } else {
        path.id()
    }
}

impl Record<'_> {
    pub fn write(&self, log: &LogSink, format: Format) {
        let outcome = match self.status.as_u16() {
            202 => "accepted",
            ..400 if self.is_unfinished => "accepted",
            ..400 => "succeeded",
            _ if is_denial(self.status) || self.error == "ScopeLocked" => "denied",
            _ => "failed",
        };
        // Anyone can cause a refusal, so a flood of them must not crowd out what was really done.
        let is_expendable =
            outcome == "denied" || self.status == StatusCode::TOO_MANY_REQUESTS || self.principal.is_empty();
        let write = |buffer: &mut Vec<u8>| {
            let mut line = Line::start(buffer, format, Timestamp::now());
            line.text("log", "audit");
            line.text("principal", self.principal);
            line.text("principal_name", self.principal_name);
            line.text("tenant", self.tenant);
            line.text("client_ip", self.client_ip);
            line.text("action", self.action);
            line.text("scope", self.scope);
            line.text("outcome", outcome);
            line.number("status", self.status.as_u16().into());
            line.text("error", self.error);
            line.text("detail", self.detail);
            line.text("correlation_id", self.correlation_id);
            line.finish();
        };
        if is_expendable { log.append(write) } else { log.append_vital(write) }
    }
}
