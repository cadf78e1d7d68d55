//! Keeping the index true to what providers hold.
//!
//! An [`Intent`] is committed before a write to a tracked resource is sent. Usually the reply
//! settles it. When the reply is lost, unclear or only a promise, the intent lives on as a job that
//! asks the provider until the outcome is known.

mod admit;
mod begin;
mod children;
mod follow;
mod intent;
mod pending;
mod probe;
mod recheck;
mod reopen;
mod row;
mod watch;

pub use begin::Write;
pub(super) use follow::{MAX_BAD_POLLS, step};
pub use follow::{notice_read, notice_success, poll_now};
pub use intent::{Change, Intent, abandon_all, is_worth_waiting_for, require_not_being_deleted};
pub use probe::row_of;
pub use recheck::Recheck;
pub(super) use reopen::step as recheck_step;
pub(super) use watch::{end_watch, watch, watch_move, watched_move};
