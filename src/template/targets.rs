//! The resources that a template's declarations come to, and the ways in which a template names them.

use std::sync::Arc;

use foldhash::HashMap;

use super::declaration::Declaration;
use super::error::{Cause, Error, listed};
use super::evaluate::Evaluator;
use super::ids::{relative_id, segments};
use super::value::Value;
use crate::arm::ArmPath;
use crate::arm::name::fold;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    Deploy,
    /// It is `existing`.
    Read,
    /// Its condition is false. Those that depend on it still wait for what it depends on.
    Skip,
}

pub struct Resource {
    pub(super) declaration: Arc<Declaration>,
    /// The name of its loop or its parent's, and its index in that.
    pub(super) copy: Option<(Value, usize)>,
    pub(super) parent: Option<usize>,
    pub action: Action,
    pub resource_type: String,
    pub name: String,
    pub api_version: String,
    /// A resource that is skipped need not have one.
    pub path: Option<ArmPath>,
    /// The request's body without its `properties`.
    pub envelope: Value,
    /// The resources that must have ended before it starts.
    pub depends_on: Vec<usize>,
}

impl Resource {
    pub fn is_deployment(&self) -> bool {
        self.declaration.is_deployment && self.action == Action::Deploy
    }

    /// Evaluates something that stands in its declaration.
    pub(super) fn enter<T>(&self, evaluator: Evaluator<'_>, evaluate: impl FnOnce(Evaluator<'_>) -> T) -> T {
        match &self.copy {
            Some((name, index)) => evaluator.in_loop(name.as_text(), true, Some(*index), evaluate),
            None => evaluate(evaluator),
        }
    }

    /// Says of an error that it arose in this resource's declaration.
    pub fn place(&self, error: Error) -> Error {
        error.placed(&self.declaration.path).in_resource(|| self.describe())
    }

    /// Says of an error that it arose in the template of this nested deployment.
    pub fn place_nested(&self, error: Error) -> Error {
        error.nested_at(&[&self.declaration.path[..], &["properties".into(), "template".into()]].concat())
    }

    pub fn describe(&self) -> String {
        let copy = self.copy.as_ref().map(|(_, index)| format!(" (copy {index})")).unwrap_or_default();
        match self.name.is_empty() {
            true => format!("a resource{copy}"),
            false => format!("the resource {} of type {}{copy}", listed([&self.name]), listed([&self.resource_type])),
        }
    }
}

/// Each map leads to positions in `resources`. All keys but symbols are folded.
#[derive(Default)]
pub struct Targets {
    pub resources: Vec<Resource>,
    by_id: HashMap<String, Vec<usize>>,
    /// By `A.B/x/a/y/b`.
    by_relative_id: HashMap<String, Vec<usize>>,
    /// By `a/b`, and by `b`.
    by_name: HashMap<String, Vec<usize>>,
    by_loop: HashMap<String, Vec<usize>>,
    /// By `s`, and by `s[2]`.
    by_symbol: HashMap<String, Vec<usize>>,
}

impl Targets {
    /// A loop can be named even if it has no copies.
    pub fn add_loop(&mut self, name: &str, symbol: Option<&str>) {
        self.by_loop.entry(fold(name)).or_default();
        self.by_symbol.extend(symbol.map(|symbol| (symbol.to_owned(), Vec::new())));
    }

    pub fn add(&mut self, resource: Resource, has_symbols: bool) -> Result<usize, Error> {
        let position = self.resources.len();
        let enter = |map: &mut HashMap<String, Vec<usize>>, key: String| {
            let named = map.entry(key).or_default();
            if named.last() != Some(&position) {
                named.push(position);
            }
        };
        if let Some(path) = &resource.path {
            let is_deployed = |other: &&usize| self.resources[**other].action == Action::Deploy;
            let twin = self.with_id(path.key()).iter().find(is_deployed).filter(|_| resource.action == Action::Deploy);
            if let Some(&twin) = twin {
                let place = super::error::dotted(&self.resources[twin].declaration.path);
                return Err(resource
                    .place(Cause::Template.because(format!("The resource is declared twice, first at {place}"))));
            }
            enter(&mut self.by_id, path.key().to_owned());
            let below = path.key()[path.key_to(path.container_depth()).len()..].strip_prefix("/providers/");
            below.into_iter().for_each(|below| enter(&mut self.by_relative_id, below.to_owned()));
        }
        if let Some(relative) = relative_id(&resource.resource_type, segments(&resource.name)) {
            enter(&mut self.by_relative_id, fold(&relative));
        }
        if !has_symbols {
            enter(&mut self.by_name, fold(&resource.name));
            enter(&mut self.by_name, fold(resource.name.rsplit('/').next().unwrap_or_default()));
        }
        let copy = resource.copy.as_ref().filter(|_| resource.parent.is_none());
        if let Some((name, _)) = copy {
            enter(&mut self.by_loop, fold(name.as_text().unwrap_or_default()));
        }
        if let Some(symbol) = &resource.declaration.symbol {
            enter(&mut self.by_symbol, symbol.to_string());
            copy.into_iter().for_each(|(_, index)| enter(&mut self.by_symbol, format!("{symbol}[{index}]")));
        }
        self.resources.push(resource);
        Ok(position)
    }

    pub fn with_id(&self, key: &str) -> &[usize] {
        self.by_id.get(key).map_or(&[], Vec::as_slice)
    }

    pub fn with_symbol(&self, symbol: &str) -> Option<&[usize]> {
        self.by_symbol.get(symbol).map(Vec::as_slice)
    }

    pub fn with_name(&self, name: &str) -> Option<&[usize]> {
        self.by_name.get(&fold(name)).map(Vec::as_slice)
    }

    pub fn in_loop(&self, name: &str) -> Option<&[usize]> {
        self.by_loop.get(&fold(name)).map(Vec::as_slice)
    }

    pub fn with_relative_id(&self, id: &str) -> Option<&[usize]> {
        self.by_relative_id.get(&fold(id.trim_matches('/'))).map(Vec::as_slice)
    }

    /// What a template could have named, for an error's message.
    pub fn names(&self) -> String {
        listed(self.resources.iter().map(|resource| match (&resource.declaration.symbol, &resource.copy) {
            (Some(symbol), Some((_, index))) => format!("{symbol}[{index}]"),
            (Some(symbol), None) => symbol.to_string(),
            (None, _) => relative_id(&resource.resource_type, segments(&resource.name)).unwrap_or_default(),
        }))
    }
}

/// Whether `text` is a whole id, with or without its first slash.
pub fn is_whole_id(text: &str) -> bool {
    let mut segments = segments(text);
    let is_root = |first: &str| ["subscriptions", "providers"].iter().any(|root| root.eq_ignore_ascii_case(first));
    segments.next().is_some_and(is_root) && segments.next().is_some()
}
