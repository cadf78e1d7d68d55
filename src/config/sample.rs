//! A type's `sample` and `sample_name`: the body and the names that `armgate conform` creates its resources with.

use serde_json::{Map, Value};
use toml::Spanned;

use super::endpoints::Endpoint;
use super::value::to_json;
use super::{Checked, Problem};
use crate::arm::Location;

pub type Sample = Map<String, Value>;

#[derive(Clone, Debug)]
pub enum SampleName {
    /// The only name that the type allows, so that a group or a parent holds at most one.
    Fixed(String),
    Prefix(String),
}

pub(super) fn check_name(written: &Spanned<String>) -> Checked<SampleName> {
    let text = written.get_ref().trim();
    let prefix = text.strip_suffix('*');
    let stem = prefix.unwrap_or(text);
    let needs_no_escape = |letter: char| letter.is_ascii_alphanumeric() || "-_.$".contains(letter);
    if !stem.chars().all(needs_no_escape) || !stem.contains(|letter: char| letter.is_ascii_alphanumeric()) {
        let remedy = "write a name such as \"default\" or a prefix such as \"db-*\", in ASCII letters, digits and -_.$";
        return Err(Problem::at(written, format!("the sample_name '{text}' is not valid"), remedy));
    }
    Ok(if prefix.is_some() { SampleName::Prefix(stem.to_owned()) } else { SampleName::Fixed(stem.to_owned()) })
}

pub(super) fn check(written: &Spanned<toml::Value>, is_tracked: bool, endpoints: &[Endpoint]) -> Checked<Sample> {
    let remedy = "write a table such as { properties = { size = 1 } }, or a JSON object in a string";
    let json = match written.get_ref() {
        toml::Value::String(text) => serde_json::from_str(text)
            .map_err(|error| Problem::at(written, format!("the sample is not JSON: {error}"), remedy))?,
        other => to_json(other),
    };
    let Value::Object(sample) = json else { return Err(Problem::at(written, "the sample is not an object", remedy)) };
    let Some(location) = sample.get("location") else { return Ok(sample) };
    if !is_tracked {
        return Err(Problem::at(written, "the sample has a location, but the type is not tracked", "remove it"));
    }
    let parsed = location.as_str().and_then(|name| Location::parse(name).ok());
    if !endpoints.iter().any(|endpoint| Some(&endpoint.location) == parsed.as_ref()) {
        let cause = format!("the sample's location {location} has no endpoint");
        return Err(Problem::at(written, cause, "name one that has, or leave it out to check every region"));
    }
    Ok(sample)
}
