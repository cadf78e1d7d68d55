//! The part of OData's `$filter` that ARM clients use. This is only its grammar: each list decides
//! which terms it knows, and what they mean.
//!
//! ```text
//! any  = all ("or" all)*
//! all  = one ("and" one)*
//! one  = "(" any ")" | word ("eq" | "ne") text | word "(" arguments ")" [("eq" | "ne") ("true" | "false")]
//! ```

use std::fmt;
use std::iter::Peekable;
use std::vec;

use super::query::Query;
use super::{ArmError, Code};

const MAX_LENGTH: usize = 4096;
const MAX_DEPTH: usize = 16;

/// A condition over tests of the type `T`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Filter<T = Term> {
    Test(T),
    Not(Box<Self>),
    All(Vec<Self>),
    Any(Vec<Self>),
}

/// Words keep the caller's spelling, for messages. They compare without case.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Term {
    Equals { property: String, text: String },
    Call { function: String, arguments: Vec<Argument> },
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Argument {
    Property(String),
    Text(String),
}

#[derive(Debug, PartialEq, Eq)]
enum Token {
    Word(String),
    Text(String),
    Mark(char),
}

struct Parser(Peekable<vec::IntoIter<Token>>);

impl Filter {
    /// The request's `$filter`. Without one, everything passes.
    pub fn of(query: Query<'_>) -> Result<Self, ArmError> {
        Self::parse(&query.single("$filter")?.unwrap_or_default())
    }

    pub fn parse(text: &str) -> Result<Self, ArmError> {
        if text.len() > MAX_LENGTH {
            return Err(invalid(format_args!("it is longer than {MAX_LENGTH} bytes")));
        }
        if text.contains('\0') {
            return Err(invalid("it has a NUL character"));
        }
        let mut parser = Parser(tokens(text)?.into_iter().peekable());
        if parser.0.peek().is_none() {
            return Ok(Self::All(Vec::new()));
        }
        let filter = parser.any(0)?;
        if parser.0.peek().is_some() { Err(expected("'and' or 'or'", parser.0.next())) } else { Ok(filter) }
    }
}

impl<T> Filter<T> {
    pub fn holds(&self, passes: &impl Fn(&T) -> bool) -> bool {
        match self {
            Self::Test(test) => passes(test),
            Self::Not(inner) => !inner.holds(passes),
            Self::All(parts) => parts.iter().all(|part| part.holds(passes)),
            Self::Any(parts) => parts.iter().any(|part| part.holds(passes)),
        }
    }

    /// Tests that everything which passes the filter passes too.
    pub fn required(&self) -> Vec<&T> {
        match self {
            Self::Test(test) => vec![test],
            Self::All(parts) => parts.iter().flat_map(Self::required).collect(),
            Self::Not(_) | Self::Any(_) => Vec::new(),
        }
    }

    /// Turns each test into one that a list understands, or refuses it.
    pub fn bind<U>(&self, meaning: &impl Fn(&T) -> Result<U, ArmError>) -> Result<Filter<U>, ArmError> {
        let each = |parts: &[Self]| parts.iter().map(|part| part.bind(meaning)).collect::<Result<_, _>>();
        Ok(match self {
            Self::Test(test) => Filter::Test(meaning(test)?),
            Self::Not(inner) => Filter::Not(Box::new(inner.bind(meaning)?)),
            Self::All(parts) => Filter::All(each(parts)?),
            Self::Any(parts) => Filter::Any(each(parts)?),
        })
    }
}

pub fn invalid(reason: impl fmt::Display) -> ArmError {
    Code::InvalidFilterInQueryString.because(format!("The $filter is not valid: {reason}."))
}

impl Parser {
    fn any(&mut self, depth: usize) -> Result<Filter, ArmError> {
        self.joined("or", Filter::Any, |parser| parser.joined("and", Filter::All, |parser| parser.one(depth)))
    }

    fn joined(
        &mut self,
        word: &str,
        join: fn(Vec<Filter>) -> Filter,
        part: impl Fn(&mut Self) -> Result<Filter, ArmError>,
    ) -> Result<Filter, ArmError> {
        let mut parts = vec![part(self)?];
        while self.take_word(word) {
            parts.push(part(self)?);
        }
        Ok(<[Filter; 1]>::try_from(parts).map_or_else(join, |[only]| only))
    }

    fn one(&mut self, depth: usize) -> Result<Filter, ArmError> {
        let word = match self.0.next() {
            Some(Token::Mark('(')) if depth == MAX_DEPTH => {
                return Err(invalid(format_args!("its parentheses are more than {MAX_DEPTH} deep")));
            }
            Some(Token::Mark('(')) => return self.any(depth + 1).and_then(|inner| self.close().map(|()| inner)),
            Some(Token::Word(word)) if word.eq_ignore_ascii_case("not") => {
                return Err(invalid("'not' is not supported; use 'ne', or 'eq false' after a function"));
            }
            Some(Token::Word(word)) => word,
            other => return Err(expected("a property or a function", other)),
        };
        let (term, is_affirmed) = if self.take_mark('(') { self.call(word)? } else { self.comparison(word)? };
        Ok(if is_affirmed { Filter::Test(term) } else { Filter::Not(Box::new(Filter::Test(term))) })
    }

    fn comparison(&mut self, property: String) -> Result<(Term, bool), ArmError> {
        let Some(is_equal) = self.take_either("eq", "ne") else {
            return Err(expected(&format!("'eq' or 'ne' after '{property:.80}'"), self.0.next()));
        };
        match self.0.next() {
            Some(Token::Text(text)) => Ok((Term::Equals { property, text }, is_equal)),
            other => Err(expected("a value in single quotes", other)),
        }
    }

    fn call(&mut self, function: String) -> Result<(Term, bool), ArmError> {
        let mut arguments = Vec::new();
        let mut has_more = self.0.peek() != Some(&Token::Mark(')'));
        while has_more {
            arguments.push(match self.0.next() {
                Some(Token::Word(word)) => Argument::Property(word),
                Some(Token::Text(text)) => Argument::Text(text),
                other => return Err(expected("a property or a value", other)),
            });
            has_more = self.take_mark(',');
        }
        self.close()?;
        let term = Term::Call { function, arguments };
        let Some(is_equal) = self.take_either("eq", "ne") else { return Ok((term, true)) };
        let truth = self.take_either("true", "false").ok_or_else(|| expected("true or false", self.0.next()))?;
        Ok((term, is_equal == truth))
    }

    fn close(&mut self) -> Result<(), ArmError> {
        if self.take_mark(')') { Ok(()) } else { Err(expected("')'", self.0.next())) }
    }

    fn take_either(&mut self, yes: &str, no: &str) -> Option<bool> {
        self.take_word(yes).then_some(true).or_else(|| self.take_word(no).then_some(false))
    }

    fn take_word(&mut self, wanted: &str) -> bool {
        self.0.next_if(|token| matches!(token, Token::Word(word) if word.eq_ignore_ascii_case(wanted))).is_some()
    }

    fn take_mark(&mut self, mark: char) -> bool {
        self.0.next_if_eq(&Token::Mark(mark)).is_some()
    }
}

fn tokens(text: &str) -> Result<Vec<Token>, ArmError> {
    let is_in_word = |letter: &char| !letter.is_whitespace() && !"(),'".contains(*letter);
    let (mut letters, mut tokens) = (text.chars().peekable(), Vec::new());
    while let Some(first) = letters.next() {
        match first {
            '(' | ')' | ',' => tokens.push(Token::Mark(first)),
            '\'' => {
                let mut text = String::new();
                loop {
                    match letters.next().ok_or_else(|| invalid("a quote is never closed"))? {
                        '\'' if letters.next_if_eq(&'\'').is_none() => break,
                        letter => text.push(letter),
                    }
                }
                tokens.push(Token::Text(text));
            }
            _ if first.is_whitespace() => {}
            _ => {
                let rest = std::iter::from_fn(|| letters.next_if(is_in_word));
                tokens.push(Token::Word(std::iter::once(first).chain(rest).collect()));
            }
        }
    }
    Ok(tokens)
}

fn expected(wanted: &str, found: Option<Token>) -> ArmError {
    let found = match found {
        Some(Token::Word(word)) => format!("'{word:.80}'"),
        Some(Token::Text(text)) => format!("the value '{text:.80}'"),
        Some(Token::Mark(mark)) => format!("'{mark}'"),
        None => "the end".to_owned(),
    };
    invalid(format_args!("expected {wanted}, but found {found}"))
}

#[cfg(test)]
mod tests;
