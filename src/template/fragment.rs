//! JSON with expressions that stands outside any template, such as a value in a policy's rule.

use std::fmt;
use std::ops::RangeInclusive;
use std::sync::Arc;

use super::budget::Budget;
use super::error::{Cause, Error, Outcome, Stop, listed};
use super::evaluate::{Evaluator, Host, check_arity};
use super::functions::{self, Arguments};
use super::node::{Node, Reading};
use super::syntax::{Call, Term};
use super::value::{Value, same_name};

/// The functions that a fragment has beside the general ones, each with how many arguments it takes.
pub type Signatures = &'static [(&'static str, RangeInclusive<usize>)];

/// Gives the result of one of those, whose name is spelt as in its signature.
pub type Functions<'a> = &'a dyn Fn(&Arguments<'_>) -> Result<Value, Error>;

#[derive(Clone)]
pub struct Fragment {
    node: Arc<Node>,
    signatures: Signatures,
    /// Each call of one of its own functions, with the first argument if that is written out.
    calls: Vec<(&'static str, Option<Value>)>,
}

impl Fragment {
    pub fn parse(value: &Value, signatures: Signatures) -> Result<Self, Error> {
        let node = Arc::new(Node::read(value, Reading::Expressions)?);
        let mut fragment = Self { node: Arc::clone(&node), signatures, calls: Vec::new() };
        fragment.check_node(&node).map(|()| fragment)
    }

    pub fn calls(&self) -> &[(&'static str, Option<Value>)] {
        &self.calls
    }

    pub fn evaluate(&self, functions: Functions<'_>, budget: &Budget) -> Result<Value, Error> {
        self.node.evaluate(Evaluator::new(&(self, functions), budget)).map_err(Stop::into_error)
    }

    fn check_node(&mut self, node: &Node) -> Result<(), Error> {
        match node {
            Node::Literal(_) => Ok(()),
            Node::Expression(expression) | Node::Escaped(expression) => self.check_term(&expression.root),
            Node::Array(items) => items.iter().try_for_each(|item| self.check_node(item)),
            Node::Object(members) => members.iter().try_for_each(|own| {
                let checked = self.check_node(&own.name).and_then(|()| self.check_node(&own.value));
                checked.map_err(|error| own.path.iter().cloned().fold(error, Error::within))
            }),
        }
    }

    fn check_term(&mut self, term: &Term) -> Result<(), Error> {
        let Term::Call(call) = term else { return Ok(()) };
        match functions::arity(call) {
            Some(arity) => check_arity(call, arity)?,
            None => {
                let first =
                    if let Some(Term::Literal(first)) = call.arguments.first() { Some(first.clone()) } else { None };
                self.calls.push((self.name_of(call)?, first));
            }
        }
        let mut parts = call.arguments.iter().chain(call.accesses.iter().map(|access| &access.index));
        parts.try_for_each(|part| super::with_stack(|| self.check_term(part)))
    }

    fn name_of(&self, call: &Call) -> Result<&'static str, Error> {
        let (name, arity) = self.signatures.iter().find(|(name, _)| same_name(name, &call.key)).ok_or_else(|| {
            let (name, own) = (listed([&call.name]), listed(self.signatures.iter().map(|(name, _)| name)));
            Cause::Template
                .because(format!("There is no function {name} here. Beside the general ones there are {own}"))
        })?;
        check_arity(call, arity).map(|()| *name)
    }
}

impl Host for (&Fragment, Functions<'_>) {
    fn call(&self, evaluator: Evaluator<'_>, call: &Call) -> Outcome<Value> {
        functions::call(evaluator, call).unwrap_or_else(|| {
            let (function, values) = (self.0.name_of(call)?, evaluator.terms(&call.arguments)?);
            Ok(self.1(&Arguments { function, values: &values, budget: evaluator.budget })?)
        })
    }

    /// Rules ask whether a group or a subscription has a tag by comparing it with the empty string.
    fn stand_in(&self, call: &Call, indices: &[Value]) -> Option<Value> {
        let [member, name] = indices else { return None };
        let is_tag = same_name(member.as_text()?, "tags") && name.as_text().is_some();
        (is_tag && matches!(&*call.key, "resourcegroup" | "subscription")).then(|| "".into())
    }
}

impl fmt::Debug for Fragment {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Fragment")
    }
}
