//! The text of a configuration file, and errors that point into it.

use std::fmt;
use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;
use toml::Spanned;
use toml::de::{DeTable, Deserializer};

use super::text::decode;
use super::variables::{conceal, expand_all};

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

impl ConfigError {
    pub(super) fn of_file(path: &Path, cause: String, remedy: &str) -> Self {
        Self { place: path.display().to_string(), cause, remedy: remedy.to_owned() }
    }
}

impl Problem {
    pub fn new(offset: usize, cause: impl fmt::Display, remedy: impl fmt::Display) -> Self {
        Self { offset, cause: cause.to_string(), remedy: remedy.to_string() }
    }

    pub fn at<T>(value: &Spanned<T>, cause: impl fmt::Display, remedy: impl fmt::Display) -> Self {
        Self::new(value.span().start, cause, remedy)
    }

    fn from_toml(error: &toml::de::Error, file: &str, default_remedy: &str) -> Self {
        let offset = error.span().map_or(0, |span| span.start);
        // Before it is split, which could cut a value in two.
        let message = conceal(&without_quoted_string(error.message().trim()), file).replace("field `", "key `");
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
    pub fn new(path: &Path, bytes: &[u8]) -> Result<Self, ConfigError> {
        let text = decode(bytes).map_err(|cause| ConfigError::of_file(path, cause, "save the file as UTF-8"))?;
        Ok(Self { path: path.to_owned(), text })
    }

    pub fn folder(&self) -> &Path {
        self.path.parent().unwrap_or(Path::new(""))
    }

    pub fn parse<T: DeserializeOwned>(&self) -> Checked<T> {
        self.parse_part(|_| {})
    }

    /// What `prune` removes is not checked, and its variables need not be set.
    pub fn parse_part<T: DeserializeOwned>(&self, prune: fn(&mut DeTable<'_>)) -> Checked<T> {
        let mut table = DeTable::parse(&self.text).map_err(|error| self.syntax_problem(&error))?;
        if table.get_ref().is_empty() {
            return Err(Problem::new(0, "the file has no settings", "start from config/production.toml or local.toml"));
        }
        prune(table.get_mut());
        table.get_mut().iter_mut().try_for_each(|(_, value)| expand_all(value))?;
        T::deserialize(Deserializer::from(table))
            .map_err(|error| Problem::from_toml(&error, &self.text, "change the value to what is expected"))
    }

    pub fn locate(&self, problem: Problem) -> ConfigError {
        let place = format!("{}:{}", self.path.display(), 1 + self.lines_before(problem.offset));
        ConfigError { place, cause: conceal(&problem.cause, &self.text), remedy: problem.remedy }
    }

    fn lines_before(&self, offset: usize) -> usize {
        self.text.bytes().take(offset).filter(|&byte| byte == b'\n').count()
    }

    /// Text from a web page or a word processor has characters that look right and are not.
    fn syntax_problem(&self, error: &toml::de::Error) -> Problem {
        let mut problem = Problem::from_toml(error, &self.text, "correct the TOML syntax here");
        let line = self.text.lines().nth(self.lines_before(problem.offset)).unwrap_or_default();
        let lookalike = line.chars().take_while(|&letter| letter != '#').find_map(|letter| match letter {
            '\u{a0}' | '\u{202f}' => Some("a no-break space"),
            '\u{200b}' | '\u{feff}' => Some("a zero-width space"),
            '‘' | '’' | '“' | '”' => Some("a curly quote"),
            _ => None,
        });
        if let Some(lookalike) = lookalike {
            problem.remedy = format!("the line has {lookalike}: retype it with plain spaces and quotes");
        }
        problem
    }
}

/// Serde quotes a string that stands where something else belongs, such as a URL with its password.
fn without_quoted_string(message: &str) -> String {
    let expected = message.strip_prefix("invalid type: string ").and_then(|rest| rest.rsplit_once(", expected "));
    expected.map_or_else(|| message.to_owned(), |(_, expected)| format!("invalid type: string, expected {expected}"))
}
