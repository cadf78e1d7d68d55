//! How a resource as a template wants it differs from the resource as it is.

use std::collections::HashMap;

use indexmap::IndexMap;

use crate::arm::location::location_key;
use crate::arm::name::fold;
use crate::template::value::{Members, same_name};
use crate::template::{Value, is_expression};

/// Providers keep these themselves, at any depth.
const NEVER_A_CHANGE: [&str; 3] = ["provisioningState", "etag", "systemData"];
const NAMING: [&str; 4] = ["id", "name", "type", "apiVersion"];

/// `before` with a mark wherever `after` is secure, since an old password is a secret too. With `hides_unknown`, also
/// wherever `after` is an expression that is not evaluated yet.
pub fn marked_like(before: &Value, after: &Value, hides_unknown: bool) -> Value {
    let mut marks = Marks::default();
    marks.add(after, hides_unknown);
    marks.apply(before)
}

/// Where a value is secure. An array's elements count as one, since they may change places.
#[derive(Default)]
struct Marks {
    is_secure: bool,
    /// By folded name.
    members: HashMap<String, Self>,
    elements: Option<Box<Self>>,
}

impl Marks {
    /// Returns whether anything in `value` is secure.
    fn add(&mut self, value: &Value, hides_unknown: bool) -> bool {
        let is_secure = value.is_secure() || (hides_unknown && value.as_text().is_some_and(is_expression));
        self.is_secure |= is_secure;
        for (name, member) in value.as_object().into_iter().flatten() {
            let mut marks = self.members.remove(&fold(name)).unwrap_or_default();
            self.members.extend(marks.add(member, hides_unknown).then(|| (fold(name), marks)));
        }
        for element in value.as_array().into_iter().flatten() {
            let mut marks = self.elements.take().unwrap_or_default();
            self.elements = marks.add(element, hides_unknown).then_some(marks);
        }
        self.has_any()
    }

    fn has_any(&self) -> bool {
        self.is_secure || !self.members.is_empty() || self.elements.is_some()
    }

    fn apply(&self, value: &Value) -> Value {
        match (value.as_object(), &self.elements) {
            _ if !self.has_any() => value.clone(),
            _ if self.is_secure => value.secured(),
            (Some(members), _) if !self.members.is_empty() => {
                let mark = |name: &str, own: &Value| {
                    self.members.get(&fold(name)).map_or_else(|| own.clone(), |marks| marks.apply(own))
                };
                members.iter().map(|(name, own)| (name.clone(), mark(name, own))).collect::<Members>().into()
            }
            (_, Some(marks)) if value.as_array().is_some() => value.map_parts(|own| marks.apply(own)),
            _ => value.secured(),
        }
    }
}

/// The entries of a change's `delta`, whose values have been through `scrub`.
pub fn between(before: &Value, after: &Value, scrub: &dyn Fn(&Value) -> Value) -> Vec<Value> {
    let comparable = |resource: &Value| {
        let location = resource.get("location").and_then(Value::as_text).map(|own| location_key(own).into());
        let is_secure = resource.get("location").is_some_and(Value::is_secure);
        let resource = resource.with("location", location.map(|own: Value| own.marked_if(is_secure)));
        NAMING.iter().fold(resource, |resource, name| resource.with(name, None))
    };
    let mut entries = Vec::new();
    Comparison { scrub }.members("", &comparable(before), &comparable(after), &mut entries);
    entries
}

struct Comparison<'a> {
    scrub: &'a dyn Fn(&Value) -> Value,
}

impl Comparison<'_> {
    fn members(&self, prefix: &str, before: &Value, after: &Value, entries: &mut Vec<Value>) {
        let mut sides = IndexMap::<String, (&str, [Option<&Value>; 2])>::new();
        for (side, object) in [(1, after), (0, before)] {
            for (name, value) in object.as_object().into_iter().flatten() {
                sides.entry(fold(name)).or_insert((name, [None; 2])).1[side] = Some(value).filter(|it| !it.is_null());
            }
        }
        for (name, [old, new]) in sides.into_values() {
            if !NEVER_A_CHANGE.iter().any(|own| same_name(own, name)) {
                self.values(&format!("{prefix}{name}"), old, new, entries);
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
        let show = |side: Option<&Value>| side.map(self.scrub);
        entry(path, kind)
            .with("path", Some((self.scrub)(&path.into())))
            .with("before", show(before))
            .with("after", show(after))
    }
}

fn entry(path: &str, kind: &str) -> Value {
    Value::object([("path", path.into()), ("propertyChangeType", kind.into())])
}
