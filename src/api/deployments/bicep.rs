//! An export as a Bicep file.

use super::exported::{Export, identifier};
use crate::template::Value;
use crate::template::value::Kind;

pub fn write(export: &Export) -> String {
    let mut blocks = Vec::new();
    let declare = |(parameter, name): (&String, &String)| match export.options.has_default_values {
        true => format!("param {parameter} string = {}\n", quoted(name)),
        false => format!("param {parameter} string\n"),
    };
    blocks.extend(Some(export.parameters.iter().map(declare).collect::<String>()).filter(|block| !block.is_empty()));
    for (position, resource) in export.resources.iter().enumerate() {
        let (id, qualified) = (&resource.id, resource.id.qualified_name());
        let name = match (&resource.parameter, qualified.split_once('/')) {
            (Some(parameter), Some((_, rest))) => format!("'${{{parameter}}}/{}", &quoted(rest)[1..]),
            (Some(parameter), None) => parameter.clone(),
            (None, _) => quoted(&qualified),
        };
        let mut block = if export.options.has_comments { format!("// Exported from {id}.\n") } else { String::new() };
        block += &format!(
            "resource {} '{}@{}' = {{\n  name: {name}\n",
            symbol(export, position),
            id.resource_type(),
            resource.api_version
        );
        block += &members(export, &resource.body, "  ");
        if !resource.depends_on.is_empty() {
            let awaited: String =
                resource.depends_on.iter().map(|&other| format!("    {}\n", symbol(export, other))).collect();
            block += &format!("  dependsOn: [\n{awaited}  ]\n");
        }
        blocks.push(block + "}\n");
    }
    blocks.join("\n")
}

/// The number keeps it apart from parameters, from functions and from other symbols.
fn symbol(export: &Export, position: usize) -> String {
    format!("{}_{}", identifier(&export.resources[position].id.qualified_name()), position + 1)
}

fn members(export: &Export, object: &Value, indent: &str) -> String {
    let line = |(name, value): (&std::sync::Arc<str>, &Value)| {
        let key = if identifier(name) == **name { name.to_string() } else { quoted(name) };
        format!("{indent}{key}: {}\n", literal(export, value, indent))
    };
    object.as_object().into_iter().flatten().map(line).collect()
}

fn literal(export: &Export, value: &Value, indent: &str) -> String {
    if let Some(position) = export.named_by(value) {
        return format!("resourceId({})", export.resources[position].id_arguments(quoted, str::to_owned));
    }
    let inner = format!("{indent}  ");
    match value.kind() {
        Kind::Text(text) => quoted(text),
        Kind::Float(_) => format!("json('{}')", value.to_json()),
        _ if value.parts().next().is_none() => value.to_json(),
        Kind::Object(_) => format!("{{\n{}{indent}}}", members(export, value, &inner)),
        _ => format!(
            "[\n{}{indent}]",
            value.parts().map(|item| format!("{inner}{}\n", literal(export, item, &inner))).collect::<String>()
        ),
    }
}

fn quoted(text: &str) -> String {
    let escape = |c: char| match c {
        '\\' | '\'' | '$' => format!("\\{c}"),
        _ if c.is_control() => c.escape_unicode().to_string(),
        _ => c.to_string(),
    };
    format!("'{}'", text.chars().map(escape).collect::<String>())
}
