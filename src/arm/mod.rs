//! The vocabulary of ARM, with no I/O.

pub mod action;
pub mod built_in;
pub mod clock;
pub mod envelope;
pub mod error;
pub mod filter;
pub mod grants;
pub mod header;
pub mod hierarchy;
pub mod jwks;
pub mod location;
pub mod lock;
pub mod name;
pub mod not_found;
pub mod operation;
pub mod path;
pub mod query;
pub mod reply;
pub mod role;
pub mod seal;
pub mod subscription;
pub mod tags;
pub mod unambiguous;
pub mod version;

pub use error::{ArmError, Code};
pub use location::Location;
pub use path::ArmPath;
