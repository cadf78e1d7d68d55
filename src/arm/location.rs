//! Region names, in which "West US" equals "westus".

use std::fmt;
use std::sync::Arc;

use http::StatusCode;
use serde::{Deserialize, Serialize};

use super::{ArmError, Code};

const MAX_LENGTH: usize = 64;

/// A region name in lower case, without spaces and parentheses.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct Location(Arc<str>);

/// The form in which locations are compared, for text that need not be a valid one.
pub fn location_key(text: &str) -> String {
    if text.bytes().all(|byte| byte.is_ascii_alphanumeric()) {
        return text.to_ascii_lowercase();
    }
    text.chars().filter(|&c| !c.is_whitespace() && !"()".contains(c)).map(|c| c.to_ascii_lowercase()).collect()
}

impl Location {
    pub fn parse(text: &str) -> Result<Self, ArmError> {
        let name = location_key(text);
        if name.is_empty() {
            return Err(Self::missing());
        }
        if name.len() > MAX_LENGTH || !name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte)) {
            let message = format!(
                "The location '{text:.80}' is not valid: use up to {MAX_LENGTH} letters, digits, spaces, parentheses, '-' and '_'."
            );
            return Err(Code::InvalidResourceLocation.because(message).with_status(StatusCode::BAD_REQUEST));
        }
        Ok(Self(name.into()))
    }

    pub fn missing() -> ArmError {
        Code::LocationRequired.because("The location property is required.")
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub fn is_global(&self) -> bool {
        self.as_str() == "global"
    }
}

impl TryFrom<String> for Location {
    type Error = ArmError;

    fn try_from(text: String) -> Result<Self, ArmError> {
        Self::parse(&text)
    }
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}
