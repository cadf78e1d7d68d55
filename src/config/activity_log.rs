//! `[activity_log]`.

use std::time::Duration;

use serde::Deserialize;

use super::value::long_duration;

#[derive(Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct ActivityLog {
    #[serde(deserialize_with = "long_duration")]
    pub retention: Duration,
}

impl Default for ActivityLog {
    fn default() -> Self {
        Self { retention: Duration::from_secs(90 * 24 * 3600) }
    }
}
