//! The states of an asynchronous operation.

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
