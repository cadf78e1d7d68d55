//! What is wrong with a template, and where.

use std::fmt;
use std::sync::Arc;

use super::value::shortened;
use crate::arm::{ArmError, Code};

/// Characters of an expression that are quoted before and after the place of a fault.
const EXCERPT: (usize, usize) = (40, 80);

#[derive(Clone, Debug)]
pub struct Error(Box<Detail>);

#[derive(Clone, Debug)]
struct Detail {
    cause: Cause,
    /// A sentence without its full stop.
    message: String,
    /// Innermost first.
    path: Vec<Step>,
    /// The path reaches the top of the template. Whoever used the faulty variable or function adds nothing.
    is_placed: bool,
    resource: Option<String>,
    /// A byte offset into the expression.
    position: Option<usize>,
    expression: Option<Arc<str>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    /// A key is unknown or missing, or JSON of the wrong kind stands in the template's structure.
    Shape,
    /// The template is wrong whatever providers will answer.
    Template,
    /// A function was given a value that it cannot take.
    Value,
    Limit,
    Unsupported,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Step {
    Member(Arc<str>),
    Index(usize),
}

impl From<&str> for Step {
    fn from(name: &str) -> Self {
        Self::Member(name.into())
    }
}

impl From<usize> for Step {
    fn from(index: usize) -> Self {
        Self::Index(index)
    }
}

/// Why an evaluation gave no value.
#[derive(Debug)]
pub enum Stop {
    Failed(Error),
    /// It needs something that only a provider can tell.
    Unknown,
}

pub type Outcome<T> = Result<T, Stop>;

impl From<Error> for Stop {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

impl Stop {
    pub fn map(self, change: impl FnOnce(Error) -> Error) -> Self {
        match self {
            Self::Failed(error) => Self::Failed(change(error)),
            Self::Unknown => Self::Unknown,
        }
    }

    /// For places where nothing may be asked of a provider.
    pub fn into_error(self) -> Error {
        match self {
            Self::Failed(error) => error,
            Self::Unknown => Cause::Template.because("This value must be known before the deployment starts"),
        }
    }
}

/// Goes on past unknown values, so that everything that must be asked of providers is found in one pass.
pub fn gather<T>(outcomes: impl IntoIterator<Item = Outcome<T>>) -> Outcome<Vec<T>> {
    let outcomes = outcomes.into_iter();
    let (mut values, mut is_known) = (Vec::with_capacity(outcomes.size_hint().0), true);
    for outcome in outcomes {
        match outcome {
            Ok(value) => values.push(value),
            Err(Stop::Unknown) => is_known = false,
            Err(failed) => return Err(failed),
        }
    }
    if is_known { Ok(values) } else { Err(Stop::Unknown) }
}

impl Cause {
    pub fn because(self, message: impl Into<String>) -> Error {
        Error(Box::new(Detail {
            cause: self,
            message: message.into(),
            path: Vec::new(),
            is_placed: false,
            resource: None,
            position: None,
            expression: None,
        }))
    }
}

impl Error {
    pub fn cause(&self) -> Cause {
        self.0.cause
    }

    /// Without its place.
    pub fn message(&self) -> &str {
        &self.0.message
    }

    pub fn with_cause(mut self, cause: Cause) -> Self {
        if self.0.cause != Cause::Limit {
            self.0.cause = cause;
        }
        self
    }

    /// From the top of the template.
    pub fn path(&self) -> Vec<Step> {
        self.0.path.iter().rev().cloned().collect()
    }

    /// The place so far lies within `step`.
    pub fn within(mut self, step: impl Into<Step>) -> Self {
        if !self.0.is_placed {
            self.0.path.push(step.into());
        }
        self
    }

    /// The place so far lies within `path`, which starts at the top of the template.
    pub fn placed(mut self, path: &[Step]) -> Self {
        if !std::mem::replace(&mut self.0.is_placed, true) {
            self.0.path.extend(path.iter().rev().cloned());
        }
        self
    }

    /// The template of this error is itself at `path` in another.
    pub fn nested_at(mut self, path: &[Step]) -> Self {
        self.0.is_placed = false;
        self.placed(path)
    }

    /// For an expression whose text may itself be a secret.
    pub(super) fn unquoted(mut self) -> Self {
        if !self.0.is_placed && self.0.expression.take().is_some() {
            self.0.message = "The secure value is read as an expression, which fails. It is not shown".to_owned();
        }
        self
    }

    pub fn in_resource(mut self, describe: impl FnOnce() -> String) -> Self {
        self.0.resource.get_or_insert_with(describe);
        self
    }

    pub(super) fn at(mut self, position: usize) -> Self {
        if self.0.expression.is_none() && !self.0.is_placed {
            self.0.position.get_or_insert(position);
        }
        self
    }

    pub(super) fn in_expression(mut self, text: &Arc<str>) -> Self {
        if !self.0.is_placed {
            self.0.expression.get_or_insert_with(|| text.clone());
        }
        self
    }

    /// As a caller is told.
    pub fn refusal(&self, line: Option<usize>) -> ArmError {
        let (code, preamble) = match self.0.cause {
            Cause::Shape => (Code::InvalidRequestContent, "The request content is not valid"),
            Cause::Unsupported => (Code::DeploymentsNotSupported, "The deployment cannot be made here"),
            Cause::Template | Cause::Value | Cause::Limit => (Code::InvalidTemplate, "The template is not valid"),
        };
        code.because(format!("{preamble}. {}", self.describe(line)))
    }

    /// The whole message. `line` is that of the path in the template's file, if it is known.
    pub fn describe(&self, line: Option<usize>) -> String {
        let mut places = Vec::new();
        if !self.0.path.is_empty() {
            let line = line.map(|line| format!(" (line {line})")).unwrap_or_default();
            places.push(format!("at {}{line}", dotted(&self.path())));
        }
        places.extend(self.0.resource.iter().map(|resource| format!("in {resource}")));
        if let Some(text) = &self.0.expression {
            let (before, after) = text.split_at_checked(self.0.position.unwrap_or(0)).unwrap_or(("", text));
            let passed = before.chars().count();
            let start: String = before.chars().skip(passed.saturating_sub(EXCERPT.0)).collect();
            let cut = if passed > EXCERPT.0 { "..." } else { "" };
            places.push(format!("at character {} of \"{cut}{start}{}\"", passed + 1, shortened(after, EXCERPT.1)));
        }
        if places.is_empty() {
            return format!("{}.", self.0.message);
        }
        format!("{}. This is {}.", self.0.message, places.join(", "))
    }
}

/// `resources[2].properties.size`.
pub fn dotted(path: &[Step]) -> String {
    let steps = path.iter().map(|step| match step {
        Step::Member(name) => format!(".{}", shortened(name, 80)),
        Step::Index(index) => format!("[{index}]"),
    });
    steps.collect::<String>().trim_start_matches('.').to_owned()
}

/// "'a', 'b' and 3 more", for saying what would have been right.
pub fn listed<T: AsRef<str>>(names: impl IntoIterator<Item = T>) -> String {
    const SHOWN: usize = 12;
    let mut names = names.into_iter();
    let shown: Vec<_> = names.by_ref().take(SHOWN).map(|name| format!("'{}'", shortened(name.as_ref(), 80))).collect();
    match names.count() {
        0 if shown.is_empty() => "none".to_owned(),
        0 => shown.join(", "),
        more => format!("{} and {more} more", shown.join(", ")),
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.describe(None))
    }
}

impl std::error::Error for Error {}
