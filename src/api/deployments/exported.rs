//! A group's resources as a template would declare them, and their JSON form.

use std::collections::HashMap;

use indexmap::IndexMap;

use crate::arm::ArmPath;
use crate::arm::name::fold;
use crate::arm::path::GROUP_DEPTH;
use crate::template::value::Members;
use crate::template::{ENVELOPE, Value, escaped, escaped_name, reached_from};

const SCHEMA: &str = "https://schema.management.azure.com/schemas/2019-04-01/deploymentTemplate.json#";

#[derive(Clone, Copy, Default)]
pub struct Options {
    pub has_default_values: bool,
    pub has_comments: bool,
    pub has_plain_names: bool,
}

pub struct Exported {
    pub id: ArmPath,
    pub api_version: String,
    pub body: Value,
    /// The parameter that stands for the first segment of its name.
    pub parameter: Option<String>,
    pub depends_on: Vec<usize>,
}

pub struct Export {
    pub options: Options,
    pub resources: Vec<Exported>,
    /// Each with the name that it stands for.
    pub parameters: IndexMap<String, String>,
    by_key: HashMap<String, usize>,
}

impl Export {
    /// From each resource's id, API version and body, in the order of their ids.
    pub fn of(read: Vec<(ArmPath, String, Value)>, options: Options) -> Self {
        let by_key = read.iter().enumerate().map(|(position, (id, ..))| (id.key().to_owned(), position)).collect();
        let mut export = Self { options, resources: Vec::new(), parameters: IndexMap::new(), by_key };
        let mut parameter_of = HashMap::new();
        for (id, api_version, body) in read {
            let parameter = (!options.has_plain_names).then(|| {
                parameter_of
                    .entry(id.key_to(GROUP_DEPTH + 4).to_owned())
                    .or_insert_with(|| export.add_parameter(&id))
                    .clone()
            });
            let parent = (GROUP_DEPTH..id.depth()).rev().find_map(|depth| export.by_key.get(id.key_to(depth)).copied());
            export.resources.push(Exported {
                body: writable(&body),
                depends_on: Vec::from_iter(parent),
                id,
                api_version,
                parameter,
            });
        }
        export.add_dependencies();
        export
    }

    /// A resource waits for those whose ids it has, unless one of the two waits for the other already.
    fn add_dependencies(&mut self) {
        let mut graph: Vec<_> = self.resources.iter().map(|resource| resource.depends_on.clone()).collect();
        for (position, resource) in self.resources.iter().enumerate() {
            let mut pending = vec![&resource.body];
            while let Some(value) = pending.pop() {
                pending.extend(value.parts());
                let reaches = |start, wanted| reached_from(&graph, start).any(|own| own == wanted);
                let named =
                    self.named_by(value).filter(|&other| !reaches(other, position) && !reaches(position, other));
                graph[position].extend(named);
            }
        }
        self.resources.iter_mut().zip(graph).for_each(|(resource, awaited)| resource.depends_on = awaited);
    }

    fn add_parameter(&mut self, id: &ArmPath) -> String {
        let name = id.segment(GROUP_DEPTH + 3);
        let stem = identifier(&format!("{}_{name}", id.segment(GROUP_DEPTH + 2)));
        let mut candidates =
            (1..).map(|count| if count == 1 { format!("{stem}_name") } else { format!("{stem}_{count}_name") });
        let is_free = |candidate: &String| !self.parameters.keys().any(|taken| taken.eq_ignore_ascii_case(candidate));
        let parameter = candidates.find(is_free).unwrap_or_default();
        self.parameters.insert(parameter.clone(), name.to_owned());
        parameter
    }

    /// The exported resource whose id a value is. In another group, the value must name that resource's copy.
    pub fn named_by(&self, value: &Value) -> Option<usize> {
        self.by_key.get(&fold(value.as_text().filter(|text| text.starts_with('/'))?)).copied()
    }

    pub fn to_template(&self) -> Value {
        let parameter = |(parameter, name): (&String, &String)| {
            let default = self.options.has_default_values.then(|| escaped(&name.as_str().into()));
            (parameter.as_str().into(), Value::object([("type", "String".into())]).with("defaultValue", default))
        };
        Value::object([
            ("$schema", SCHEMA.into()),
            ("contentVersion", "1.0.0.0".into()),
            ("parameters", self.parameters.iter().map(parameter).collect::<Members>().into()),
            ("variables", Value::object([])),
            ("resources", self.resources.iter().map(|resource| self.declare(resource)).collect()),
        ])
    }

    fn declare(&self, resource: &Exported) -> Value {
        let name = match (&resource.parameter, resource.id.qualified_name().split_once('/')) {
            (Some(parameter), Some((_, rest))) => {
                format!("[concat(parameters('{parameter}'), {})]", quoted(&format!("/{rest}"))).into()
            }
            (Some(parameter), None) => format!("[parameters('{parameter}')]").into(),
            (None, _) => escaped(&resource.id.qualified_name().into()),
        };
        let awaited: Value = resource.depends_on.iter().map(|&other| self.id_expression(other)).collect();
        let mut declared = Value::object([
            ("type", resource.id.resource_type().into()),
            ("apiVersion", resource.api_version.as_str().into()),
            ("name", name),
        ]);
        declared = declared
            .with("comments", self.options.has_comments.then(|| format!("Exported from {}.", resource.id).into()));
        declared = declared.with("dependsOn", (!resource.depends_on.is_empty()).then_some(awaited));
        let body = resource.body.as_object().into_iter().flatten();
        body.fold(declared, |declared, (name, value)| declared.with(name, Some(self.written(value))))
    }

    fn id_expression(&self, position: usize) -> Value {
        let resource = &self.resources[position];
        format!("[resourceId({})]", resource.id_arguments(quoted, |parameter| format!("parameters('{parameter}')")))
            .into()
    }

    /// How a value must be written to deploy as it is.
    fn written(&self, value: &Value) -> Value {
        match (self.named_by(value), value.as_object()) {
            (Some(position), _) => self.id_expression(position),
            (None, Some(members)) => members
                .iter()
                .map(|(name, own)| (escaped_name(name, own), self.written(own)))
                .collect::<Members>()
                .into(),
            (None, None) if value.depth() > 0 => value.map_parts(|part| self.written(part)),
            (None, None) => escaped(value),
        }
    }
}

impl Exported {
    /// The arguments of `resourceId()`, given how a language writes a string and a parameter.
    pub fn id_arguments(&self, string: fn(&str) -> String, parameter: fn(&str) -> String) -> String {
        let names = (GROUP_DEPTH + 3..self.id.depth()).step_by(2).map(|position| match &self.parameter {
            Some(name) if position == GROUP_DEPTH + 3 => parameter(name),
            _ => string(self.id.segment(position)),
        });
        [string(&self.id.resource_type())].into_iter().chain(names).collect::<Vec<_>>().join(", ")
    }
}

/// A name that is valid in both languages.
pub fn identifier(text: &str) -> String {
    let plain: String = text.chars().take(200).map(|c| if c.is_ascii_alphanumeric() { c } else { '_' }).collect();
    if plain.starts_with(|c: char| c.is_ascii_alphabetic()) { plain } else { format!("_{plain}") }
}

fn quoted(text: &str) -> String {
    format!("'{}'", text.replace('\'', "''"))
}

fn writable(resource: &Value) -> Value {
    let member = |name: &str| {
        let value = resource.given(name)?;
        let value = match name {
            "properties" if value.as_object().is_some() => value.with("provisioningState", None),
            "identity" if value.as_object().is_some() => value.with("principalId", None).with("tenantId", None),
            _ => value.clone(),
        };
        Some((name.into(), value))
    };
    ENVELOPE.into_iter().chain(["properties"]).filter_map(member).collect::<Members>().into()
}
