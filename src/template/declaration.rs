//! A resource as a template declares it, before loops and expressions have made resources of it.

use std::sync::Arc;

use super::error::{Cause, Error, Step};
use super::keys::{self, Keys};
use super::node::{Member, Node, Reading};
use super::value::{Value, same_name};
use crate::arm::name::keyword_enum;

pub const DEPLOYMENTS: &str = "Microsoft.Resources/deployments";

/// The members of a request's body, `properties` aside.
pub const ENVELOPE: [&str; 12] = [
    "location",
    "tags",
    "sku",
    "kind",
    "plan",
    "identity",
    "zones",
    "extendedLocation",
    "managedBy",
    "managedByExtended",
    "scale",
    "placement",
];
const OTHER_KEYS: [&str; 15] = [
    "type",
    "apiVersion",
    "name",
    "properties",
    "condition",
    "copy",
    "dependsOn",
    "scope",
    "resources",
    "existing",
    "resourceGroup",
    "subscriptionId",
    "comments",
    "metadata",
    "id",
];

keyword_enum! {
    pub enum EvaluationScope {
        Inner = "inner",
        Outer = "outer",
        NotSpecified = "NotSpecified",
    }
}

pub struct Declaration {
    /// From the top of the template.
    pub path: Vec<Step>,
    pub symbol: Option<Arc<str>>,
    pub resource_type: Node,
    pub name: Node,
    pub api_version: Option<Node>,
    pub condition: Option<Node>,
    pub copy: Option<Copies>,
    pub scope: Option<Node>,
    pub group: Option<Node>,
    pub subscription: Option<Node>,
    pub is_existing: bool,
    pub is_deployment: bool,
    pub depends_on: Vec<Node>,
    pub envelope: Vec<(&'static str, Node)>,
    pub properties: Option<Node>,
    pub children: Vec<Arc<Declaration>>,
}

pub struct Copies {
    pub name: Node,
    pub count: Node,
    pub mode: Option<Node>,
    pub batch_size: Option<Node>,
}

/// What a template's top says about how its resources are written.
#[derive(Clone, Copy)]
pub struct Dialect {
    pub has_symbols: bool,
    pub has_api_profile: bool,
}

impl Declaration {
    /// Reads the value of a `resources` key that stands at `path`.
    pub fn all_of(resources: &Value, path: &[Step], dialect: Dialect) -> Result<Vec<Arc<Self>>, Error> {
        let has_symbols = dialect.has_symbols && (path.len() == 1 || resources.as_object().is_some());
        let entries: Vec<(Step, &Value)> = if has_symbols && resources.as_array() != Some(&[]) {
            keys::members(resources)?.iter().map(|(symbol, entry)| (Step::Member(symbol.clone()), entry)).collect()
        } else {
            keys::elements(resources)?.iter().enumerate().map(|(index, entry)| (index.into(), entry)).collect()
        };
        let read = |(step, entry): (Step, &Value)| {
            let path = [path, &[step]].concat();
            super::with_stack(|| Self::read(entry, &path, dialect)).map(Arc::new).map_err(|error| error.placed(&path))
        };
        entries.into_iter().map(read).collect()
    }

    fn read(entry: &Value, path: &[Step], dialect: Dialect) -> Result<Self, Error> {
        keys::refuse_unsupported(entry, &[("import", "Extensions"), ("extension", "Extensions")])?;
        let keys = Keys::of(entry, "A resource", &[&OTHER_KEYS[..], &ENVELOPE].concat())?;
        let text = |value: &Value| keys::text(value).and_then(|_| Node::parse(value));
        let is_deployment = same_name(keys.required("type", keys::text)?, DEPLOYMENTS);
        let is_existing = keys.optional("existing", keys::boolean)?.unwrap_or(false);
        let elsewhere = |value: &Value| match is_deployment || is_existing {
            true => text(value),
            false => Err(Cause::Template.because("Only a nested deployment or an existing resource can have this key")),
        };
        let copy = keys.optional("copy", |copy| match path.len() {
            2 => Copies::read(copy),
            _ => Err(Cause::Template.because("A resource within another cannot have a loop. Declare it at the top")),
        })?;
        let mut envelope = Vec::new();
        for key in ENVELOPE {
            envelope.extend(keys.optional(key, |value| Node::read(value, Reading::Loops))?.map(|node| (key, node)));
        }
        let properties = keys.optional("properties", |properties| match properties.as_object() {
            Some(_) if is_deployment => read_nested(properties, dialect),
            _ => Node::read(properties, Reading::Loops),
        })?;
        let below = [path, &["resources".into()]].concat();
        Ok(Self {
            path: path.to_vec(),
            symbol: if let Some(Step::Member(symbol)) = path.last() { Some(symbol.clone()) } else { None },
            resource_type: keys.required("type", text)?,
            name: keys.required("name", text)?,
            api_version: match dialect.has_api_profile {
                true => keys.optional("apiVersion", text)?,
                false => Some(keys.required("apiVersion", text)?),
            },
            condition: keys.optional("condition", Node::parse)?,
            scope: keys.optional("scope", text)?,
            group: keys.optional("resourceGroup", elsewhere)?,
            subscription: keys.optional("subscriptionId", elsewhere)?,
            depends_on: keys.optional("dependsOn", |names| keys::each(names, text))?.unwrap_or_default(),
            children: keys
                .optional("resources", |children| Self::all_of(children, &below, dialect))?
                .unwrap_or_default(),
            copy,
            is_existing,
            is_deployment,
            envelope,
            properties,
        })
    }
}

impl Copies {
    fn read(copy: &Value) -> Result<Self, Error> {
        let keys = Keys::of(copy, "A resource's loop", &["name", "count", "mode", "batchSize"])?;
        Ok(Self {
            name: keys.required("name", Node::parse)?,
            count: keys.required("count", Node::parse)?,
            mode: keys.optional("mode", Node::parse)?,
            batch_size: keys.optional("batchSize", Node::parse)?,
        })
    }
}

/// The `properties` of a nested deployment. Its scope says who evaluates its template.
fn read_nested(properties: &Value, dialect: Dialect) -> Result<Node, Error> {
    let read_scope = |options: &Value| {
        let keys = Keys::of(options, "expressionEvaluationOptions", &["scope"])?;
        match keys.optional("scope", keys::keyword)? {
            Some(EvaluationScope::Outer) if dialect.has_symbols => {
                Err(Cause::Template.because("With languageVersion 2.0, a nested template cannot have outer scope"))
            }
            scope => Ok(scope == Some(EvaluationScope::Inner)),
        }
    };
    const OPTIONS: &str = "expressionEvaluationOptions";
    let is_inner = properties.given(OPTIONS).map_or(Ok(false), read_scope).map_err(|error| error.within(OPTIONS))?;
    let read = |name: &str, value: &Value| match same_name(name, "template") {
        true if !is_inner && !dialect.has_symbols && value.as_object().is_some() => {
            Node::read(value, Reading::OuterScope)
        }
        true if value.as_object().is_some() => Ok(Node::Literal(value.clone())),
        _ => Node::read(value, Reading::Loops),
    };
    Member::all_of(properties, Reading::Loops, read).map(Node::Object)
}
