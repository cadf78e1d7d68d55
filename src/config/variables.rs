//! `${NAME}` in strings. What a variable holds may be a secret, so errors show its name instead.

use std::cmp::Reverse;

use toml::Spanned;
use toml::de::DeValue;

use super::{Checked, Problem};

/// A shorter value is no secret, and would be found inside a message's own words.
const MIN_CONCEALED: usize = 4;

/// Expands parsed strings, so that a variable's value can never be read as TOML.
pub fn expand_all(value: &mut Spanned<DeValue<'_>>) -> Checked<()> {
    let offset = value.span().start;
    match value.get_mut() {
        DeValue::String(text) if text.contains("${") => *text = expand(text, offset)?.into(),
        DeValue::Array(items) => items.iter_mut().try_for_each(expand_all)?,
        DeValue::Table(table) => table.iter_mut().try_for_each(|(_, value)| expand_all(value))?,
        _ => {}
    }
    Ok(())
}

/// Takes out of a message what may be a secret that was put in the wrong key.
pub fn conceal(message: &str, file: &str) -> String {
    let (message, file) = (without_password(name_variables(message, file)), file.to_lowercase());
    let words = message.split(|letter: char| letter.is_whitespace() || "'\"`".contains(letter));
    let secrets = words.filter(|word| looks_secret(word) && file.contains(&word.to_lowercase()));
    secrets.fold(message.clone(), |message, secret| message.replace(secret, "..."))
}

/// In a connection string it may hold spaces and quotes, so all goes up to the message's last quote.
fn without_password(mut message: String) -> String {
    let lower = message.to_ascii_lowercase();
    let mut ends = lower.match_indices("password").map(|(start, word)| start + word.len());
    if let Some(start) = ends.find(|&end| lower[end..].trim_start().starts_with('=')) {
        let end = lower.rfind(['\'', '`']).filter(|&end| end > start).unwrap_or(lower.len());
        message.replace_range(start..end, "=...");
    }
    message
}

/// A credential in a URL or a connection string, or a long run that is neither a word, a date nor a GUID.
fn looks_secret(word: &str) -> bool {
    let is_random = |run: &str| {
        let count = |test: fn(&char) -> bool| run.chars().filter(test).count();
        let (digits, capitals, small) =
            (count(char::is_ascii_digit), count(char::is_ascii_uppercase), count(char::is_ascii_lowercase));
        let is_date = run.split('-').take(2).all(|part| part.parse::<u16>().is_ok());
        let is_guid = run.matches('-').count() >= 3 && count(char::is_ascii_hexdigit) + 6 >= run.len();
        let is_mixed = (digits >= 2 && capitals + small >= 4) || (capitals >= 5 && small >= 5);
        run.len() >= 10 && is_mixed && !is_date && !is_guid
    };
    let has_credential = (word.contains(':') && word.contains(['@', '='])) || word.trim_matches('=').contains('=');
    has_credential || word.split(['/', ':', '.', '{', '}']).any(is_random)
}

/// Puts `${NAME}` back wherever a message quotes a variable that the file names.
fn name_variables(message: &str, file: &str) -> String {
    let names = file.split("${").skip(1).filter_map(|rest| Some(rest.split_once('}')?.0));
    let mut quotes = Vec::new();
    for (name, value) in names.filter_map(|name| Some((name, std::env::var(name).ok()?))) {
        let core = value.trim();
        let forms = [core.to_owned(), core.to_lowercase(), core.escape_debug().to_string(), value];
        quotes.extend(forms.map(|form| (form, name)));
    }
    quotes.retain(|(form, _)| form.len() >= MIN_CONCEALED);
    // One value may be a part of another.
    quotes.sort_by_key(|(form, _)| Reverse(form.len()));
    quotes.iter().fold(message.to_owned(), |message, (form, name)| message.replace(form, &format!("${{{name}}}")))
}

fn expand(mut text: &str, offset: usize) -> Checked<String> {
    let mut expanded = String::new();
    while let Some((before, rest)) = text.split_once("${") {
        let (name, after) = rest
            .split_once('}')
            .ok_or_else(|| Problem::new(offset, "a \"${\" is never closed", "write it as ${NAME}"))?;
        let value = std::env::var(name).map_err(|_| {
            Problem::new(
                offset,
                format!("the environment variable {name} is not set"),
                "set it, or write the value here",
            )
        })?;
        expanded.extend([before, &value]);
        text = after;
    }
    Ok(expanded + text)
}
