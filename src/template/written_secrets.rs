//! The secure values that are written in a template's own text.

use super::secrets::{HIDDEN, redacted};
use super::syntax::is_expression;
use super::types::Types;
use super::value::{Kind, Value, same_name};

/// The functions through which a value comes from elsewhere than the expression's own text.
const SOURCES: [&str; 6] = ["parameters", "variables", "newGuid", "reference", "references", "lambdaVariables"];

/// Whether deploying it could involve a secure value: it has a secure type, a list function or a link.
pub fn may_involve_secrets(template: &Value) -> bool {
    match template.kind() {
        Kind::Text(text) if is_expression(text) => functions_in(text).any(is_list_function),
        Kind::Text(text) => is_secure_type(text),
        _ => template.get("templateLink").is_some() || template.parts().any(may_involve_secrets),
    }
}

/// Every word before an opening parenthesis.
fn functions_in(expression: &str) -> impl Iterator<Item = &str> {
    let starts = expression.split('(').rev().skip(1);
    starts.filter_map(|before| before.trim_end().rsplit(|c: char| !c.is_alphanumeric()).next())
}

fn is_list_function(name: &str) -> bool {
    name.get(..4).is_some_and(|start| same_name(start, "list"))
}

/// A template without the secure values that are written in it: defaults, allowed values, and what it passes to the
/// secure parameters of nested templates.
pub fn template_without(template: &Value) -> Value {
    fn strip(template: &Value) -> Value {
        let mut stripped = template.clone();
        for name in secure_parameters(template) {
            stripped = change(&stripped, &["parameters", name], &|declared| {
                let default = declared.get("defaultValue").filter(|default| !holds_literal(default)).cloned();
                without_secure_choices(declared).with("allowedValues", None).with("defaultValue", default)
            });
        }
        in_resources(&change(&stripped, &["definitions"], &without_secure_choices))
    }
    fn in_resources(holder: &Value) -> Value {
        change(holder, &["resources"], &|resources| resources.map_parts(|resource| in_resources(&in_nested(resource))))
    }
    fn in_nested(resource: &Value) -> Value {
        let Some(inner) = resource.get("properties").and_then(|properties| properties.get("template")) else {
            return resource.clone();
        };
        let is_source = |name: &str| is_list_function(name) || SOURCES.iter().any(|source| same_name(source, name));
        let comes_from_elsewhere = |text: &str| is_expression(text) && functions_in(text).any(is_source);
        let hide = |value: &Value| {
            if value.as_text().is_some_and(comes_from_elsewhere) { value.clone() } else { HIDDEN.into() }
        };
        let passed = secure_parameters(inner).fold(resource.clone(), |resource, name| {
            change(&resource, &["properties", "parameters", name, "value"], &|value| match holds_literal(value) {
                true if value.depth() > 0 => value.map_parts(hide),
                true => hide(value),
                false => value.clone(),
            })
        });
        change(&passed, &["properties", "template"], &strip)
    }
    redacted(&strip(template))
}

/// Types without the `allowedValues` of those that are secure, or have a secure part.
fn without_secure_choices(types: &Value) -> Value {
    fn strip(types: &Value, has_secure: &mut bool) -> Value {
        let mut is_secure = types.as_text().is_some_and(is_secure_type);
        let stripped = types.map_parts(|part| strip(part, &mut is_secure));
        *has_secure |= is_secure;
        let has_choices = types.get("allowedValues").is_some_and(|choices| choices.as_array().is_some());
        if is_secure && has_choices { stripped.with("allowedValues", None) } else { stripped }
    }
    strip(types, &mut false)
}

fn is_secure_type(name: &str) -> bool {
    same_name(name, "securestring") || same_name(name, "secureobject")
}

fn secure_parameters(template: &Value) -> impl Iterator<Item = &str> {
    static NONE: Value = Value::NULL;
    let types = Types(template.get("definitions").unwrap_or(&NONE));
    let parameters = template.get("parameters").and_then(Value::as_object).into_iter().flatten().take(256);
    parameters.filter(move |(_, declared)| types.may_hold_secure(declared)).map(|(name, _)| &**name)
}

/// Whether a secret could be written in it. `""` and `"[newGuid()]"` hold none.
fn holds_literal(value: &Value) -> bool {
    match value.kind() {
        Kind::Text(text) if is_expression(text) => {
            text.matches('\'').count() > 2 * text.matches("parameters('").count()
        }
        Kind::Text(text) => !text.is_empty(),
        Kind::Int(_) | Kind::Float(_) => true,
        _ => value.parts().any(holds_literal),
    }
}

/// `whole` with `edit` applied to its member at `path`, if it has one.
fn change(whole: &Value, path: &[&str], edit: &dyn Fn(&Value) -> Value) -> Value {
    let Some((name, rest)) = path.split_first() else { return edit(whole) };
    whole.get(name).map_or_else(|| whole.clone(), |part| whole.with(name, Some(change(part, rest, edit))))
}
