//! JSON with expressions that stands outside any template, such as the computed properties of a fake.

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
}

impl Fragment {
    pub fn parse(value: &Value, signatures: Signatures) -> Result<Self, Error> {
        let fragment = Self { node: Node::read(value, Reading::Expressions)?.into(), signatures };
        fragment.check_node(&fragment.node).map(|()| fragment)
    }

    pub fn evaluate(&self, functions: Functions<'_>) -> Result<Value, Error> {
        self.node.evaluate(Evaluator::new(&(self, functions), &Budget::default())).map_err(Stop::into_error)
    }

    fn check_node(&self, node: &Node) -> Result<(), Error> {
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

    fn check_term(&self, term: &Term) -> Result<(), Error> {
        let Term::Call(call) = term else { return Ok(()) };
        if !functions::exists(call) {
            self.name_of(call)?;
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
}

impl fmt::Debug for Fragment {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Fragment")
    }
}
