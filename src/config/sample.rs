//! A type's `sample`: the body that `armgate conform` creates its resources with.

use serde_json::{Map, Value};
use toml::Spanned;

use super::registry::{Endpoint, Kind};
use super::{Checked, Problem};
use crate::arm::Location;

pub type Sample = Map<String, Value>;

pub(super) fn check(written: &Spanned<toml::Value>, kind: Kind, endpoints: &[Endpoint]) -> Checked<Sample> {
    let remedy = "write a table such as { properties = { size = 1 } }, or a JSON object in a string";
    let json = match written.get_ref() {
        toml::Value::String(text) => serde_json::from_str(text)
            .map_err(|error| Problem::at(written, format!("the sample is not JSON: {error}"), remedy))?,
        other => to_json(other),
    };
    let Value::Object(sample) = json else { return Err(Problem::at(written, "the sample is not an object", remedy)) };
    let Some(location) = sample.get("location") else { return Ok(sample) };
    if kind != Kind::Tracked {
        return Err(Problem::at(written, "the sample has a location, but the type is not tracked", "remove it"));
    }
    let parsed = location.as_str().and_then(|name| Location::parse(name).ok());
    if !endpoints.iter().any(|endpoint| Some(&endpoint.location) == parsed.as_ref()) {
        let cause = format!("the sample's location {location} has no endpoint");
        return Err(Problem::at(written, cause, "name one that has, or leave it out to check every region"));
    }
    Ok(sample)
}

/// Serde's own conversion would turn a date into an object.
fn to_json(value: &toml::Value) -> Value {
    match value {
        toml::Value::Datetime(date) => date.to_string().into(),
        toml::Value::Array(items) => items.iter().map(to_json).collect(),
        toml::Value::Table(table) => table.iter().map(|(name, member)| (name.clone(), to_json(member))).collect(),
        scalar => serde_json::to_value(scalar).unwrap_or_default(),
    }
}
