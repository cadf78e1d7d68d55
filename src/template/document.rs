//! A template whose structure and syntax have been checked.

use std::sync::Arc;

use indexmap::IndexMap;

use super::budget::{Budget, MAX_SIZE};
use super::declaration::{Declaration, Dialect};
use super::error::{Cause, Error, listed};
use super::keys::{self, Keys};
use super::node::{Member, Node, Reading};
use super::types::{Base, Types};
use super::value::Value;
use super::written_secrets;
use crate::arm::name::{digest, fold};

const KEYS: [&str; 12] = [
    "$schema",
    "contentVersion",
    "languageVersion",
    "definitions",
    "parameters",
    "variables",
    "functions",
    "resources",
    "outputs",
    "metadata",
    "apiProfile",
    "extensions",
];
/// Each of them has symbolic names.
const LANGUAGE_VERSIONS: [&str; 5] =
    ["2.0", "1.9-experimental", "1.10-experimental", "2.1-experimental", "2.2-experimental"];
const MAX_PARAMETERS: usize = 256;
const MAX_VARIABLES: usize = 512;
const MAX_OUTPUTS: usize = 64;

/// By folded name.
pub type Named<T> = IndexMap<String, T, foldhash::fast::RandomState>;

pub struct Document {
    source: Value,
    /// The template as anyone who may read the deployment can see it.
    pub shown: Value,
    pub(super) may_involve_secrets: bool,
    pub(super) has_symbols: bool,
    definitions: Value,
    pub(super) parameters: Named<Parameter>,
    pub(super) variables: Named<Member>,
    pub(super) functions: Named<UserFunction>,
    pub(super) resources: Vec<Arc<Declaration>>,
    pub(super) outputs: Named<Output>,
}

pub struct Parameter {
    pub name: Arc<str>,
    pub declared: Value,
    pub base: Base,
    pub default: Option<Node>,
}

pub struct Output {
    pub name: Arc<str>,
    pub declared: Value,
    pub base: Base,
    pub condition: Option<Node>,
    pub value: Node,
    /// Present for a loop, of which `value` is the `input`.
    pub count: Option<Node>,
}

pub struct UserFunction {
    /// Its place in `functions`.
    pub index: usize,
    pub name: Arc<str>,
    /// Each has a `name` and is a type.
    pub parameters: Vec<Value>,
    pub output: Value,
    pub body: Node,
}

impl Document {
    pub fn parse(source: &Value, budget: &Budget) -> Result<Self, Error> {
        if source.size() > MAX_SIZE {
            return Err(Cause::Limit.because("The template is larger than 4 MB"));
        }
        budget.spend(source.size() / 32)?;
        keys::refuse_unsupported(source, &[("imports", "Extensions"), ("extensions", "Extensions")])?;
        let keys = Keys::of(source, "A template", &KEYS)?;
        keys.required("$schema", keys::text)?;
        keys.required("contentVersion", keys::text)?;
        let dialect = Dialect {
            has_symbols: keys.optional("languageVersion", has_symbols)?.unwrap_or(false),
            has_api_profile: keys.optional("apiProfile", keys::text)?.is_some(),
        };
        let definitions = source.given("definitions").cloned().unwrap_or_default();
        let types = Types(&definitions);
        keys.optional("definitions", |all| named(all, usize::MAX, |_, own| types.read(own, "A type", &[]).map(drop)))?;
        let parameters =
            keys.optional("parameters", |all| named(all, MAX_PARAMETERS, |name, own| parameter(name, own, types)))?;
        let outputs = keys.optional("outputs", |all| named(all, MAX_OUTPUTS, |name, own| output(name, own, types)))?;
        Ok(Self {
            parameters: parameters.unwrap_or_default(),
            variables: keys.optional("variables", variables)?.unwrap_or_default(),
            functions: keys.optional("functions", |all| functions(all, types))?.unwrap_or_default(),
            resources: keys.required("resources", |all| Declaration::all_of(all, &["resources".into()], dialect))?,
            outputs: outputs.unwrap_or_default(),
            has_symbols: dialect.has_symbols,
            shown: written_secrets::template_without(source),
            may_involve_secrets: written_secrets::may_involve_secrets(source),
            source: source.clone(),
            definitions,
        })
    }

    pub fn source(&self) -> &Value {
        &self.source
    }

    /// A decimal number. Secure values have no part in it, so it is no help in guessing one.
    pub fn hash(&self) -> String {
        digest(&[&self.shown.to_json()]).as_u64_pair().0.to_string()
    }

    pub(super) fn types(&self) -> Types<'_> {
        Types(&self.definitions)
    }
}

fn has_symbols(version: &Value) -> Result<bool, Error> {
    match keys::text(version)? {
        "1.0" => Ok(false),
        known if LANGUAGE_VERSIONS.contains(&known) => Ok(true),
        _ => Err(Cause::Template.because(format!("The language version must be '2.0', but is {}", version.shown()))),
    }
}

fn check_count(count: usize, most: usize) -> Result<(), Error> {
    if count <= most { Ok(()) } else { Err(Cause::Limit.because(format!("There can be at most {most}, not {count}"))) }
}

fn named<'a, T>(
    all: &'a Value,
    most: usize,
    read: impl Fn(&Arc<str>, &'a Value) -> Result<T, Error>,
) -> Result<Named<T>, Error> {
    let members = keys::members(all)?;
    check_count(members.len(), most)?;
    let entries =
        members.iter().map(|(name, own)| Ok((fold(name), read(name, own).map_err(|error| error.within(&**name))?)));
    entries.collect()
}

fn base_of<'a>(declared: &'a Value, types: Types<'a>) -> Result<Base, Error> {
    types.base(declared).ok_or_else(|| Cause::Shape.because("It needs the key 'type'"))
}

fn parameter<'a>(name: &Arc<str>, declared: &'a Value, types: Types<'a>) -> Result<Parameter, Error> {
    types.read(declared, "A parameter", &["defaultValue"])?;
    let default = declared.get("defaultValue").map(Node::parse).transpose().map_err(|error| {
        let error = if types.may_hold_secure(declared) { error.unquoted() } else { error };
        error.within("defaultValue")
    })?;
    Ok(Parameter { name: name.clone(), declared: declared.clone(), base: base_of(declared, types)?, default })
}

fn output<'a>(name: &Arc<str>, declared: &'a Value, types: Types<'a>) -> Result<Output, Error> {
    let keys = types.read(declared, "An output", &["value", "copy", "condition"])?;
    let copy = keys.optional("copy", |copy| {
        let keys = Keys::of(copy, "An output's loop", &["count", "input", "name"])?;
        Ok((
            keys.required("input", |input| Node::read(input, Reading::Loops))?,
            Some(keys.required("count", Node::parse)?),
        ))
    })?;
    let (value, count) = match (copy, declared.get("value")) {
        (Some(copy), None) => copy,
        (None, Some(value)) => (Node::read(value, Reading::Loops).map_err(|error| error.within("value"))?, None),
        _ => return Err(Cause::Template.because("An output needs either 'value' or 'copy'")),
    };
    let condition = keys.optional("condition", Node::parse)?;
    Ok(Output {
        name: name.clone(),
        declared: declared.clone(),
        base: base_of(declared, types)?,
        condition,
        value,
        count,
    })
}

fn variables(all: &Value) -> Result<Named<Member>, Error> {
    let members = Member::all_of(all, Reading::Loops, |_, value| Node::read(value, Reading::Loops))?;
    check_count(members.len(), MAX_VARIABLES)?;
    let entries = members.into_iter().map(|member| match member.name.literal().and_then(Value::as_text) {
        Some(name) => Ok((fold(name), member)),
        None => Err(member
            .path
            .into_iter()
            .rev()
            .fold(Cause::Template.because("A variable's name must be plain text"), Error::within)),
    });
    entries.collect()
}

fn functions<'a>(all: &'a Value, types: Types<'a>) -> Result<Named<UserFunction>, Error> {
    let namespaces = keys::each(all, |entry| {
        let keys = Keys::of(entry, "A namespace of functions", &["namespace", "members"])?;
        let members = keys.required("members", |all| named(all, usize::MAX, |name, own| function(name, own, types)))?;
        Ok((fold(keys.required("namespace", keys::text)?), members))
    })?;
    let mut functions = Named::default();
    for (index, (namespace, members)) in namespaces.into_iter().enumerate() {
        for (name, function) in members {
            if let Some(twin) = functions.insert(format!("{namespace}.{name}"), UserFunction { index, ..function }) {
                let message = format!("The function {} is declared twice", listed([twin.name]));
                return Err(Cause::Template.because(message).within(index));
            }
        }
    }
    Ok(functions)
}

fn function<'a>(name: &Arc<str>, entry: &'a Value, types: Types<'a>) -> Result<UserFunction, Error> {
    let keys = Keys::of(entry, "A function", &["parameters", "output", "metadata"])?;
    let parameter = |declared: &'a Value| {
        types.read(declared, "A function's parameter", &["name"])?.required("name", keys::text)?;
        Ok(declared.clone())
    };
    let (output, body) = keys.required("output", |declared| {
        let keys = types.read(declared, "A function's output", &["value"])?;
        Ok((declared.clone(), keys.optional("value", Node::parse)?.unwrap_or(Node::Literal(Value::NULL))))
    })?;
    let parameters = keys.optional("parameters", |all| keys::each(all, parameter))?.unwrap_or_default();
    Ok(UserFunction { index: 0, name: name.clone(), parameters, output, body })
}
