//! The text of a configuration file, and errors that point into it.

use std::fmt;
use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;
use toml::Spanned;
use toml::de::{DeTable, DeValue, Deserializer};

pub struct Source {
    path: PathBuf,
    text: String,
}

/// A fault at a byte offset, before it is given a file and a line.
#[derive(Debug)]
pub struct Problem {
    offset: usize,
    cause: String,
    remedy: String,
}

pub type Checked<T> = Result<T, Problem>;

/// It never quotes the line, which may hold a secret.
#[derive(Debug, thiserror::Error)]
#[error("{place}: {cause}\n  remedy: {remedy}")]
pub struct ConfigError {
    place: String,
    cause: String,
    remedy: String,
}

impl Problem {
    pub fn new(offset: usize, cause: impl fmt::Display, remedy: impl fmt::Display) -> Self {
        Self { offset, cause: cause.to_string(), remedy: remedy.to_string() }
    }

    pub fn at<T>(value: &Spanned<T>, cause: impl fmt::Display, remedy: impl fmt::Display) -> Self {
        Self::new(value.span().start, cause, remedy)
    }

    fn from_toml(error: &toml::de::Error, default_remedy: &str) -> Self {
        let offset = error.span().map_or(0, |span| span.start);
        let message = error.message().trim().replace("field `", "key `");
        if let Some((cause, remedy)) = message.split_once("; ") {
            Self::new(offset, cause, remedy)
        } else if let Some((cause, known)) =
            message.split_once(", expected ").filter(|_| message.starts_with("unknown key"))
        {
            Self::new(offset, cause, format!("remove it, or use {known}"))
        } else if message.starts_with("missing key") {
            Self::new(offset, message, "add it to this table")
        } else {
            Self::new(offset, message, default_remedy)
        }
    }
}

impl Source {
    pub fn new(path: &Path, text: String) -> Self {
        Self { path: path.to_owned(), text }
    }

    pub fn read(path: &Path) -> Result<Self, ConfigError> {
        let text = read_text(path).map_err(|cause| ConfigError {
            place: path.display().to_string(),
            cause,
            remedy: "give the path of a readable TOML file, saved as UTF-8".to_owned(),
        })?;
        Ok(Self::new(path, text))
    }

    pub fn folder(&self) -> &Path {
        self.path.parent().unwrap_or(Path::new(""))
    }

    pub fn parse<T: DeserializeOwned>(&self) -> Checked<T> {
        let mut table =
            DeTable::parse(&self.text).map_err(|error| Problem::from_toml(&error, "correct the TOML syntax here"))?;
        table.get_mut().iter_mut().try_for_each(|(_, value)| expand_variables(value))?;
        T::deserialize(Deserializer::from(table))
            .map_err(|error| Problem::from_toml(&error, "change the value to what is expected"))
    }

    pub fn locate(&self, problem: Problem) -> ConfigError {
        let line = 1 + self.text.bytes().take(problem.offset).filter(|&byte| byte == b'\n').count();
        ConfigError { place: format!("{}:{line}", self.path.display()), cause: problem.cause, remedy: problem.remedy }
    }
}

/// Reads text as editors save it: UTF-8 or UTF-16, with or without a byte-order mark.
pub fn read_text(path: &Path) -> Result<String, String> {
    let bytes = std::fs::read(path).map_err(|error| format!("cannot read {}: {error}", path.display()))?;
    let from_utf16 = |unit: fn([u8; 2]) -> u16| {
        let (pairs, rest) = bytes.as_chunks();
        let units: Vec<_> = pairs.iter().copied().map(unit).collect();
        String::from_utf16(&units).ok().filter(|_| rest.is_empty()).ok_or("it is not valid UTF-16".to_owned())
    };
    let text = match bytes.as_slice() {
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => from_utf16(u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => from_utf16(u16::from_be_bytes),
        _ => str::from_utf8(&bytes).map(str::to_owned).map_err(|error| {
            let line = 1 + bytes[..error.valid_up_to()].iter().filter(|&&byte| byte == b'\n').count();
            format!("line {line} is not valid UTF-8")
        }),
    };
    let text = text.map_err(|cause| format!("cannot decode {}: {cause}", path.display()))?;
    Ok(text.trim_start_matches('\u{feff}').to_owned())
}

/// Expands parsed strings, so that a variable's value can never be read as TOML.
fn expand_variables(value: &mut Spanned<DeValue<'_>>) -> Checked<()> {
    let offset = value.span().start;
    match value.get_mut() {
        DeValue::String(text) if text.contains("${") => *text = expand(text, offset)?.into(),
        DeValue::Array(items) => items.iter_mut().try_for_each(expand_variables)?,
        DeValue::Table(table) => table.iter_mut().try_for_each(|(_, value)| expand_variables(value))?,
        _ => {}
    }
    Ok(())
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
