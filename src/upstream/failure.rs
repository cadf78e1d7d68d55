//! Why a call to an upstream brought no reply.

use std::time::Duration;

use super::body::BodyError;
use crate::arm::{ArmError, Code};

#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error("cannot connect: {0}")]
    Unreachable(String),
    #[error("no complete reply within {}", humantime::format_duration(*.after))]
    TimedOut { after: Duration, sent: bool },
    #[error("no reply: {0}")]
    Unanswered(String),
    #[error("{error}")]
    Body { error: BodyError, max_size: usize },
    #[error("it has too many calls open")]
    Saturated,
    #[error("its circuit is open")]
    CircuitOpen { wait: Duration, was_unreachable: bool },
    #[error("no token: {0}")]
    NoCredential(String),
}

impl Failure {
    /// For a call that is not sent, since another replica may have taken its work over.
    pub fn stalled() -> Self {
        Self::Unreachable("the gateway stalled for so long that the call was given up".to_owned())
    }

    /// Whether the upstream might have acted on the request.
    pub fn was_sent(&self) -> bool {
        matches!(self, Self::TimedOut { sent: true, .. } | Self::Unanswered(_) | Self::Body { .. })
    }

    /// What a caller is told. `provider` says which, without its address.
    pub fn explain(&self, provider: &str) -> ArmError {
        let error = match self {
            Self::Unreachable(_) => Code::BadGateway.because(format!("The provider {provider} could not be reached.")),
            Self::TimedOut { after, .. } => Code::GatewayTimeout.because(format!(
                "The provider {provider} did not answer within {}.",
                humantime::format_duration(*after)
            )),
            Self::Unanswered(_) | Self::Body { error: BodyError::Broken(_), .. } => {
                Code::BadGateway.because(format!("The reply of the provider {provider} was cut off or malformed."))
            }
            Self::Body { error: BodyError::TooLarge, max_size } => Code::ResponseSizeTooLarge
                .because(format!("The reply of the provider {provider} is over the limit of {max_size} bytes.")),
            Self::Body { error: BodyError::OverBudget, .. } => ArmError::overloaded("is holding too many large bodies"),
            Self::Saturated => ArmError::overloaded(&format!("has too many calls open to the provider {provider}")),
            Self::CircuitOpen { wait, was_unreachable } => {
                let code = if *was_unreachable { Code::BadGateway } else { Code::ServiceUnavailable };
                code.because(format!("The provider {provider} has stopped answering. Try again shortly."))
                    .retry_after(*wait)
            }
            Self::NoCredential(_) => Code::BadGateway
                .because(format!("The gateway could not get its own token for the provider {provider}.")),
        };
        error.with_cause(self)
    }
}

/// An error with all its causes, which hyper's messages leave out.
pub fn with_causes(error: &(dyn std::error::Error + 'static)) -> String {
    let causes: Vec<_> = std::iter::successors(Some(error), |error| error.source()).map(ToString::to_string).collect();
    causes.join(": ")
}
