//! The grammar of expressions: calls, strings, integers, `.name` and `[index]`.

use std::sync::Arc;

use super::error::{Cause, Error};
use super::value::Value;

const MAX_LENGTH: usize = 81_920;
const MAX_DEPTH: usize = 500;

/// A parsed `[...]`.
pub struct Expression {
    pub text: Arc<str>,
    pub root: Term,
}

pub enum Term {
    Literal(Value),
    Call(Call),
}

pub struct Call {
    /// In lower case.
    pub key: Box<str>,
    pub name: Box<str>,
    pub arguments: Vec<Term>,
    /// What is taken from the result, in order. `.name` is the same as `['name']`.
    pub accesses: Vec<Access>,
    pub position: usize,
}

pub struct Access {
    pub index: Term,
    pub position: usize,
}

pub fn is_expression(text: &str) -> bool {
    is_bracketed(text) && !text.starts_with("[[")
}

fn is_bracketed(text: &str) -> bool {
    text.starts_with('[') && text.ends_with(']')
}

/// What text stands for that is no expression.
pub fn unescape(text: &str) -> &str {
    if is_bracketed(text) { &text[1..] } else { text }
}

/// How `text` must be written in a template to stay as it is. `None` if it needs no change.
pub fn escape(text: &str) -> Option<String> {
    is_bracketed(text).then(|| format!("[{text}"))
}

impl Expression {
    /// `text` is one for which [`is_expression`] holds.
    pub fn parse(text: &Arc<str>) -> Result<Self, Error> {
        if text.len() > MAX_LENGTH && text.chars().count() > MAX_LENGTH {
            return Err(Cause::Limit.because(format!("The expression is longer than {MAX_LENGTH} characters")));
        }
        let mut parser = Parser { text: text.strip_suffix(']').unwrap_or(text), position: 1 };
        let root = parser.term(0).and_then(|root| match parser.peek() {
            None => Ok(root),
            Some(_) => Err(parser.expected("the end of the expression")),
        });
        Ok(Self { root: root.map_err(|error| error.in_expression(text))?, text: text.clone() })
    }
}

struct Parser<'a> {
    text: &'a str,
    position: usize,
}

impl<'a> Parser<'a> {
    fn rest(&self) -> &'a str {
        self.text.get(self.position..).unwrap_or_default()
    }

    fn take_while(&mut self, wanted: impl Fn(char) -> bool) -> &'a str {
        let rest = self.rest();
        let taken = &rest[..rest.len() - rest.trim_start_matches(wanted).len()];
        self.position += taken.len();
        taken
    }

    /// The next character that is not white space.
    fn peek(&mut self) -> Option<char> {
        self.take_while(char::is_whitespace);
        self.rest().chars().next()
    }

    fn eat(&mut self, symbol: char) -> bool {
        let is_there = self.peek() == Some(symbol);
        self.position += usize::from(is_there);
        is_there
    }

    fn expected(&mut self, what: &str) -> Error {
        let found = match self.peek() {
            None => "its end".to_owned(),
            Some('"') => "a double quote; strings take single quotes".to_owned(),
            Some(symbol) => format!("'{symbol}'"),
        };
        Cause::Template.because(format!("The expression needs {what}, but has {found}")).at(self.position)
    }

    fn word(&mut self, what: &str) -> Result<&'a str, Error> {
        self.peek();
        let word = self.take_while(|symbol| symbol.is_alphanumeric() || matches!(symbol, '_' | '$'));
        if word.is_empty() { Err(self.expected(what)) } else { Ok(word) }
    }

    fn term(&mut self, depth: usize) -> Result<Term, Error> {
        if depth > MAX_DEPTH {
            let message = format!("The expression is nested more than {MAX_DEPTH} levels deep");
            return Err(Cause::Limit.because(message).at(self.position));
        }
        match self.peek() {
            Some('\'') => self.string(),
            Some('-' | '+' | '0'..='9') => self.integer(),
            _ => super::with_stack(|| self.call(depth)).map(Term::Call),
        }
    }

    fn string(&mut self) -> Result<Term, Error> {
        let (start, mut text) = (self.position, String::new());
        loop {
            self.position += 1;
            text.push_str(self.take_while(|symbol| symbol != '\''));
            if self.rest().is_empty() {
                return Err(Cause::Template.because("The string has no closing quote").at(start));
            }
            self.position += 1;
            if !self.rest().starts_with('\'') {
                return Ok(Term::Literal(text.into()));
            }
            text.push('\'');
        }
    }

    fn integer(&mut self) -> Result<Term, Error> {
        let start = self.position;
        self.position += 1;
        self.take_while(|symbol| symbol.is_ascii_digit());
        let message = match self.text[start..self.position].parse::<i64>() {
            Ok(_) if self.rest().starts_with('.') => "Expressions have no decimal numbers. Write json('0.5')",
            Ok(number) => return Ok(Term::Literal(number.into())),
            Err(_) => "This is not an integer that fits in 64 bits",
        };
        Err(Cause::Template.because(message).at(start))
    }

    fn call(&mut self, depth: usize) -> Result<Call, Error> {
        let position = self.position;
        let mut name = self.word("a function, a string or an integer")?.to_owned();
        while self.eat('.') {
            name.extend([".", self.word("the name of a function")?]);
        }
        if !self.eat('(') {
            return Err(self.expected(&format!("'(' after '{name}'")));
        }
        let mut arguments = Vec::new();
        while !self.eat(')') {
            if !arguments.is_empty() && !self.eat(',') {
                return Err(self.expected("',' or ')'"));
            }
            arguments.push(self.term(depth + 1)?);
        }
        let accesses = self.accesses(depth)?;
        Ok(Call { key: name.to_lowercase().into(), name: name.into(), arguments, accesses, position })
    }

    fn accesses(&mut self, depth: usize) -> Result<Vec<Access>, Error> {
        let mut accesses = Vec::new();
        loop {
            self.peek();
            let position = self.position;
            let index = if self.eat('.') {
                Term::Literal(self.word("the name of a member")?.into())
            } else if self.eat('[') {
                let index = self.term(depth + 1)?;
                if !self.eat(']') {
                    return Err(self.expected("']'"));
                }
                index
            } else {
                return Ok(accesses);
            };
            accesses.push(Access { index, position });
        }
    }
}
