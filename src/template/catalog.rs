//! The functions that ask about registered providers and about roles.

use super::functions::{Arguments, Given};
use super::value::{Value, same_name};
use crate::arm::location::location_key;
use crate::arm::role;

pub trait Catalog: Send + Sync {
    /// `{namespace, resourceTypes: [{resourceType, locations, apiVersions}]}`, with the newest version first.
    fn provider(&self, namespace: &str) -> Option<Value>;

    /// The GUID of the role with this name.
    fn role(&self, name: &str) -> Option<String>;
}

/// The entry of `resourceTypes` for a type, which is named without its namespace.
pub fn resource_type(catalog: &dyn Catalog, namespace: &str, name: &str) -> Option<Value> {
    let is_named =
        |entry: &&Value| entry.get("resourceType").and_then(Value::as_text).is_some_and(|own| same_name(own, name));
    let declared = || catalog.provider(namespace)?.get("resourceTypes")?.parts().find(is_named).cloned();
    // What lies beneath a declared type is served as that is.
    declared().or_else(|| {
        Some(resource_type(catalog, namespace, name.split_once('/')?.0)?.with("resourceType", Some(name.into())))
    })
}

pub fn providers(catalog: &dyn Catalog, arguments: &Arguments<'_>) -> Given {
    arguments.budget.spend(1_000)?;
    let namespace = arguments.text(0)?;
    match arguments.optional(1, Arguments::text)? {
        Some(name) => resource_type(catalog, namespace, name).ok_or_else(|| arguments.wrong(1, "a registered type")),
        None => catalog.provider(namespace).ok_or_else(|| arguments.wrong(0, "a registered namespace")),
    }
}

/// The registry declares no zones, and for a location without any the result is empty.
pub fn pick_zones(arguments: &Arguments<'_>) -> Given {
    (0..3).try_for_each(|index| arguments.text(index).map(drop))?;
    (3..5).try_for_each(|index| arguments.optional(index, Arguments::int).map(drop))?;
    Ok(Vec::<Value>::new().into())
}

/// Every subscription has the same zones: in `westus`, the logical zone `1` is the physical zone `westus-az1`.
pub fn convert_zones(arguments: &Arguments<'_>, to_physical: bool, are_many: bool) -> Given {
    arguments.text(0)?;
    let prefix = format!("{}-az", location_key(arguments.text(1)?));
    let convert = |zone: &Value| {
        let zone = zone.as_text().ok_or_else(|| arguments.wrong(2, "the name of a zone"))?;
        arguments.budget.read(prefix.len() + zone.len())?;
        let converted = if to_physical {
            format!("{prefix}{zone}")
        } else {
            zone.strip_prefix(&prefix).unwrap_or_default().to_owned()
        };
        arguments.budget.admit(converted.into())
    };
    if are_many { arguments.array(2)?.iter().map(convert).collect() } else { convert(arguments.value(2)) }
}

pub fn role_definition(catalog: &dyn Catalog, subscription: &str, arguments: &Arguments<'_>) -> Given {
    arguments.budget.spend(200)?;
    let guid = catalog.role(arguments.text(0)?).ok_or_else(|| arguments.wrong(0, "the name of a role"))?;
    let id = role::definition_id(subscription, &guid);
    Ok(Value::object([("id", id.into()), ("roleDefinitionId", guid.into())]))
}
