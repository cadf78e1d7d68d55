//! The template language, with no I/O. A template and its parameters become a [`Plan`].
//!
//! What only a provider can tell, such as the result of `reference()`, comes out of an evaluation as a [`Need`].
//! Whoever runs the plan fetches it and evaluates again.

mod budget;
mod catalog;
mod declaration;
mod document;
mod error;
mod evaluate;
mod fragment;
mod functions;
mod ids;
mod input;
pub mod json;
pub mod keys;
mod lookups;
mod node;
mod plan;
pub mod request;
mod scope;
pub mod secrets;
mod syntax;
mod targets;
#[cfg(test)]
mod tests;
mod types;
pub mod value;
mod written_secrets;

pub use budget::{Budget, MAX_SIZE};
pub use catalog::Catalog;
pub use declaration::{DEPLOYMENTS, ENVELOPE};
pub use document::Document;
pub use error::{Cause, Error, listed};
pub use fragment::{Fragment, Signatures};
pub use functions::{Arguments, format_time, numeric_order, parse_time, plain_text};
pub use input::{Input, Mode};
pub use lookups::{Answers, Need};
pub use node::{escaped, escaped_name};
pub use plan::{Evaluated, Part, Plan, reached_from, shown_entry};
pub use syntax::is_expression;
pub use targets::{Action, Resource};
pub use value::Value;

/// Takes a step of a recursion whose depth a template chooses, on more stack if little is left.
fn with_stack<T>(step: impl FnOnce() -> T) -> T {
    stacker::maybe_grow(256 << 10, 2 << 20, step)
}
