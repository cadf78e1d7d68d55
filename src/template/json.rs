//! JSON as people write templates and as az sends them: with comments, trailing commas and unquoted keys.

use jsonc_parser::{CollectOptions, ParseOptions, ast, common::Ranged};

use super::budget::MAX_NESTING;
use super::error::Step;
use super::value::{Value, same_name};

const LOOSE: ParseOptions = ParseOptions {
    allow_comments: true,
    allow_loose_object_property_names: true,
    allow_trailing_commas: true,
    allow_missing_commas: false,
    allow_single_quoted_strings: true,
    allow_hexadecimal_numbers: true,
    allow_unary_plus_numbers: false,
    allow_bare_decimal_point_numbers: true,
    allow_non_finite_numbers: false,
    allow_extended_string_escapes: false,
};

/// The error says what is wrong and where, and quotes none of the text.
pub fn parse(text: &str) -> Result<Value, String> {
    let text = text.trim_start_matches('\u{feff}');
    let value: Value = jsonc_parser::parse_to_serde_value(text, &LOOSE).map_err(|error| error.to_string())?;
    if value.depth() > MAX_NESTING {
        return Err(format!("It is nested more than {MAX_NESTING} levels deep"));
    }
    Ok(value)
}

/// The line of `text` on which the value at `path` within the one at `origin` starts, or the nearest around it.
/// Line 1 is that of the origin's key, behind which az pastes a file. `None` if it is all on one line.
pub fn line_of(text: &str, origin: &[&str], path: &[Step]) -> Option<usize> {
    let parsed = jsonc_parser::parse_to_ast(text, &CollectOptions::default(), &LOOSE).ok()?;
    let (mut value, mut first) = (parsed.value.as_ref()?, 0);
    for name in origin {
        let member = member(value, name)?;
        (value, first) = (&member.value, member.start());
    }
    if !text.get(first..value.end())?.contains('\n') {
        return None;
    }
    for step in path {
        let next = match step {
            Step::Member(name) => member(value, name).map(|member| &member.value),
            Step::Index(index) => value.as_array().and_then(|array| array.elements.get(*index)),
        };
        let Some(next) = next else { break };
        value = next;
    }
    Some(text.get(first..value.start())?.matches('\n').count() + 1)
}

fn member<'a, 'text>(value: &'a ast::Value<'text>, name: &str) -> Option<&'a ast::ObjectProp<'text>> {
    value.as_object()?.properties.iter().rev().find(|member| same_name(member.name.as_str(), name))
}
