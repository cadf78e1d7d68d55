//! The states of an asynchronous operation.

use std::time::Duration;

use http::header::{LOCATION, RETRY_AFTER};
use http::{HeaderMap, HeaderName, StatusCode};
use serde::{Deserialize, Serialize};

use super::envelope::Envelope;
use super::header::ASYNC_OPERATION;
use super::not_found::{error_code, is_not_found, refuses_version};

/// The two ways to follow one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Poll {
    /// `Azure-AsyncOperation`: always 200, with a `status`.
    Status,
    /// `Location`: 202 until the end, then the operation's own answer.
    Result,
}

/// What a `provisioningState` or an operation's `status` says.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Progress {
    Running,
    Succeeded,
    Failed,
}

impl Progress {
    pub fn of(state: &str) -> Self {
        let is = |word: &str| state.eq_ignore_ascii_case(word);
        if is("Succeeded") {
            Self::Succeeded
        } else if is("Failed") || is("Canceled") || is("Cancelled") {
            Self::Failed
        } else {
            Self::Running
        }
    }
}

impl Poll {
    pub fn header(self) -> HeaderName {
        match self {
            Self::Status => ASYNC_OPERATION,
            Self::Result => LOCATION,
        }
    }

    /// Whether an answer that [`Self::read`] cannot judge is also how a failed operation answers. A 404 is, if it
    /// names something other than the link itself.
    pub fn may_mean_failure(self, status: StatusCode, body: &[u8]) -> bool {
        let is_about_link = |code: String| {
            ["notfound", "resourcenotfound"].contains(&code.as_str())
                || ["operation", "result", "status", "expired", "route"].iter().any(|word| code.contains(word))
        };
        let names_cause = || !refuses_version(status, body) && !error_code(body).is_none_or(is_about_link);
        self == Self::Result
            && (matches!(status, StatusCode::FORBIDDEN | StatusCode::INTERNAL_SERVER_ERROR)
                || (is_not_found(status) && names_cause()))
    }

    /// What the answer to a poll says of the operation; nothing if the poll itself may have failed.
    pub fn read(self, status: StatusCode, body: &[u8]) -> Option<Progress> {
        match (self, status.as_u16()) {
            (Self::Status, 200..300) => Some(Progress::of(&Envelope::parse(body).ok()?.get::<String>("status").ok()??)),
            (Self::Result, 202) => Some(Progress::Running),
            (Self::Result, 200..300) => Some(Progress::Succeeded),
            // The provider may be refusing the gateway's own credential.
            (Self::Result, 401 | 403) => None,
            (Self::Result, _) if is_not_found(status) || refuses_version(status, body) => None,
            (Self::Result, 400..500) if !is_transient(status) => Some(Progress::Failed),
            _ => None,
        }
    }
}

/// Whether the same request might well succeed later.
pub fn is_transient(status: StatusCode) -> bool {
    status.is_server_error() || matches!(status, StatusCode::REQUEST_TIMEOUT | StatusCode::TOO_MANY_REQUESTS)
}

/// A reply's `Retry-After`, kept within the contract's ten minutes.
pub fn retry_after(headers: &HeaderMap) -> Option<Duration> {
    let seconds: u64 = headers.get(RETRY_AFTER)?.to_str().ok()?.trim().parse().ok()?;
    Some(Duration::from_secs(seconds.clamp(1, 600)))
}
