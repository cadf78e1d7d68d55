//! How a resource as a template wants it differs from the resource as it is.

use crate::template::secrets::Secrets;
use crate::template::value::{Members, same_name};
use crate::template::{Value, is_expression};

/// Providers keep these themselves, at any depth.
const NEVER_A_CHANGE: [&str; 3] = ["provisioningState", "etag", "systemData"];
const NAMING: [&str; 4] = ["id", "name", "type", "apiVersion"];

/// `before` with a mark wherever `after` is secure, since an old password is a secret too. With `hides_unknown`, also
/// wherever `after` is an expression that is not evaluated yet.
pub fn marked_like(before: &Value, after: &Value, hides_unknown: bool) -> Value {
    if after.is_secure() || (hides_unknown && after.as_text().is_some_and(is_expression)) {
        return before.secured();
    }
    match (before.as_object(), before.as_array(), after.as_array()) {
        (Some(members), ..) if after.as_object().is_some() => {
            let mark = |name: &str, own: &Value| {
                after.get(name).map_or_else(|| own.clone(), |new| marked_like(own, new, hides_unknown))
            };
            members.iter().map(|(name, own)| (name.clone(), mark(name, own))).collect::<Members>().into()
        }
        // Elements may have changed places.
        (_, Some(_), Some(new)) => before
            .map_parts(|own| new.iter().take(32).fold(own.clone(), |own, new| marked_like(&own, new, hides_unknown))),
        _ if after.holds_secure() => before.secured(),
        _ => before.clone(),
    }
}

/// The entries of a change's `delta`, with no secure value in them.
pub fn between(before: &Value, after: &Value, secrets: &Secrets) -> Vec<Value> {
    let comparable = |resource: &Value| {
        let location =
            resource.get("location").and_then(Value::as_text).map(|own| own.replace(' ', "").to_lowercase().into());
        let is_secure = resource.get("location").is_some_and(Value::is_secure);
        let resource = resource.with("location", location.map(|own: Value| own.marked_if(is_secure)));
        NAMING.iter().fold(resource, |resource, name| resource.with(name, None))
    };
    let mut entries = Vec::new();
    Comparison { secrets }.members("", &comparable(before), &comparable(after), &mut entries);
    entries
}

struct Comparison<'a> {
    secrets: &'a Secrets,
}

impl Comparison<'_> {
    fn members(&self, prefix: &str, before: &Value, after: &Value, entries: &mut Vec<Value>) {
        let names =
            |object: &Value| object.as_object().into_iter().flat_map(Members::keys).cloned().collect::<Vec<_>>();
        let removed = names(before).into_iter().filter(|name| after.get(name).is_none());
        for name in names(after).into_iter().chain(removed) {
            if !NEVER_A_CHANGE.iter().any(|own| same_name(own, &name)) {
                self.values(&format!("{prefix}{name}"), before.given(&name), after.given(&name), entries);
            }
        }
    }

    fn values(&self, path: &str, before: Option<&Value>, after: Option<&Value>, entries: &mut Vec<Value>) {
        let nothing = Value::object([]);
        // A secure object is compared as a whole, since the names of its members are secure too.
        let is_object =
            |side: Option<&Value>| side.is_none_or(|value| value.as_object().is_some() && !value.is_secure());
        let is_array =
            |side: Option<&Value>| side.is_some_and(|value| value.as_array().is_some() && !value.is_secure());
        let is_empty =
            |side: Option<&Value>| side.is_none_or(|value| value.depth() > 0 && value.parts().next().is_none());
        if before == after || (is_empty(before) && is_empty(after)) {
            return;
        }
        if is_object(before) && is_object(after) {
            return self.members(&format!("{path}."), before.unwrap_or(&nothing), after.unwrap_or(&nothing), entries);
        }
        if is_array(before) && is_array(after) {
            let [old, new] = [before, after].map(|side| side.and_then(Value::as_array).unwrap_or_default());
            let children: Vec<_> = (0..old.len().max(new.len()))
                .filter_map(|index| self.element(index, old.get(index), new.get(index)))
                .collect();
            entries
                .extend((!children.is_empty()).then(|| entry(path, "Array").with("children", Some(children.into()))));
            return;
        }
        entries.push(self.leaf(path, before, after));
    }

    fn element(&self, index: usize, before: Option<&Value>, after: Option<&Value>) -> Option<Value> {
        let (path, mut children) = (index.to_string(), Vec::new());
        let is_object = |value: &Value| value.as_object().is_some() && !value.is_secure();
        match (before, after) {
            (Some(old), Some(new)) if is_object(old) && is_object(new) => {
                self.members("", old, new, &mut children);
                (!children.is_empty()).then(|| entry(&path, "Modify").with("children", Some(children.into())))
            }
            (Some(_), Some(_)) => {
                self.values(&path, before, after, &mut children);
                children.pop()
            }
            _ => Some(self.leaf(&path, before, after)),
        }
    }

    fn leaf(&self, path: &str, before: Option<&Value>, after: Option<&Value>) -> Value {
        let kind = match (before, after) {
            (None, _) => "Create",
            (_, None) => "Delete",
            _ => "Modify",
        };
        let show = |side: Option<&Value>| side.map(|value| self.secrets.scrub(value));
        entry(path, kind).with("before", show(before)).with("after", show(after))
    }
}

fn entry(path: &str, kind: &str) -> Value {
    Value::object([("path", path.into()), ("propertyChangeType", kind.into())])
}
