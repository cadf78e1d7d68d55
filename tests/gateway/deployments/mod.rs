//! Template deployments. The language itself is tested beside its code.

mod complete;
mod durability;
mod export;
mod links;
mod nested;
mod records;
mod refusals;
mod rights;
mod running;
mod secrets;
mod what_if;

use crate::support::*;

/// Accepts a write, with a link of this kind to an operation of this name.
fn accepted(header: &str, name: &str) -> Answer {
    Answer::status(202).header(header, format!("{SUBSCRIPTION}{WIDGETS}/results/{name}?api-version={VERSION}"))
}

fn status(word: &str) -> Answer {
    Answer::ok(json!({ "status": word }))
}

fn after(name: &str, earlier: &str) -> Value {
    declared(name, json!({ "dependsOn": [earlier] }))
}

fn copies(prefix: &str, count: usize) -> Value {
    declared(&format!("[concat('{prefix}', copyIndex())]"), json!({ "copy": { "name": "all", "count": count } }))
}
