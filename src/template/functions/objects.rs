//! Objects, and the functions that merge objects or arrays.

use std::sync::Arc;

use foldhash::HashSet;
use indexmap::IndexMap;

use super::arguments::Body::{Passes, Rearranges};
use super::arguments::{Arguments, Function, Given, MANY};
use super::arrays::distinct;
use super::strings::upper;
use crate::template::budget::Budget;
use crate::template::error::Error;
use crate::template::evaluate::find_part;
use crate::template::value::{Members, Value};

pub static ALL: &[Function] = &[
    Function("createObject", 0..=MANY, Passes(create_object)),
    Function("items", 1..=1, Rearranges(items)),
    Function("objectKeys", 1..=1, Rearranges(|arguments| Ok(sorted(arguments)?.map(|(name, _)| name).collect()))),
    Function("union", 2..=MANY, Rearranges(union)),
    Function("intersection", 2..=MANY, Rearranges(intersection)),
    Function("shallowMerge", 1..=1, Rearranges(shallow_merge)),
];

/// An object in the making, in which names that differ only in case are one name.
pub struct Caseless<'a, T> {
    members: IndexMap<String, (Arc<str>, Option<T>), foldhash::fast::RandomState>,
    has_secure_name: bool,
    budget: &'a Budget,
}

impl<'a, T: Into<Value>> Caseless<'a, T> {
    pub fn new(budget: &'a Budget) -> Self {
        Self { members: IndexMap::default(), has_secure_name: false, budget }
    }

    /// The spelling and the value so far of the member `name`.
    pub fn slot(&mut self, name: &str, is_secure: bool) -> Result<&mut (Arc<str>, Option<T>), Error> {
        self.budget.spend(2 + name.len() / 16)?;
        self.has_secure_name |= is_secure;
        Ok(self.members.entry(upper(name)).or_insert_with(|| (name.into(), None)))
    }

    pub fn finish(self) -> Value {
        let members = self.members.into_values().filter_map(|(name, value)| Some((name, value?.into())));
        Value::from(members.collect::<Members>()).marked_if(self.has_secure_name)
    }
}

fn create_object(arguments: &Arguments<'_>) -> Given {
    if !arguments.values.len().is_multiple_of(2) {
        return Err(arguments.failed("it takes names and values in pairs"));
    }
    let mut members = Members::default();
    for index in (0..arguments.values.len()).step_by(2) {
        let name = arguments.text(index)?;
        arguments.budget.spend(2 + name.len() / 16)?;
        if members.insert(name.into(), arguments.value(index + 1).clone()).is_some() {
            return Err(arguments.wrong(index, "a name that the object does not have yet"));
        }
    }
    Ok(Value::from(members).marked_if(arguments.values.iter().step_by(2).any(Value::is_secure)))
}

fn sorted<'a>(arguments: &Arguments<'a>) -> Result<impl Iterator<Item = (Value, &'a Value)>, Error> {
    let members = arguments.object(0)?;
    let comparisons = members.len().checked_ilog2().unwrap_or(0) as usize + 1;
    arguments.budget.spend(members.keys().map(|name| (1 + name.len() / 16) * comparisons).sum())?;
    let mut members: Vec<_> = members.iter().collect();
    members.sort_by_cached_key(|(name, _)| upper(name));
    let is_secure = arguments.value(0).is_secure();
    Ok(members.into_iter().map(move |(name, value)| (Value::from(name.clone()).marked_if(is_secure), value)))
}

fn items(arguments: &Arguments<'_>) -> Given {
    let item = |(name, value): (Value, &Value)| Value::object([("key", name), ("value", value.clone())]);
    sorted(arguments)?.map(|member| arguments.budget.admit(item(member))).collect()
}

/// Null stands for nothing to merge, as Bicep's optional values often are.
fn present<'a>(arguments: &Arguments<'a>) -> impl Iterator<Item = usize> + Clone + 'a {
    arguments.values.iter().enumerate().filter(|(_, value)| !value.is_null()).map(|(index, _)| index)
}

fn union(arguments: &Arguments<'_>) -> Given {
    if arguments.values.iter().any(|value| value.as_array().is_some()) {
        let arrays: Vec<_> = present(arguments).map(|index| arguments.array(index)).collect::<Result<_, _>>()?;
        return distinct(arguments, arrays.into_iter().flatten());
    }
    present(arguments).try_for_each(|index| arguments.object(index).map(drop))?;
    merge(arguments.values, true, arguments.budget)
}

fn merge(objects: &[Value], is_deep: bool, budget: &Budget) -> Given {
    let mut merged = Caseless::<Value>::new(budget);
    for object in objects {
        for (name, new) in object.as_object().into_iter().flatten() {
            let slot = merged.slot(name, object.is_secure())?;
            let value = match slot.1.take() {
                Some(old) if is_deep && new.is_null() => old,
                Some(old) if is_deep && old.as_object().is_some() && new.as_object().is_some() => {
                    budget.admit(budget.descend(|| merge(&[old, new.clone()], true, budget))?)?
                }
                _ => new.clone(),
            };
            *slot = (name.clone(), Some(value));
        }
    }
    Ok(merged.finish())
}

fn shallow_merge(arguments: &Arguments<'_>) -> Given {
    let objects = arguments.array(0)?;
    arguments.budget.spend(objects.len() / 4)?;
    if !objects.iter().all(|object| object.as_object().is_some() || object.is_null()) {
        return Err(arguments.failed("every element must be an object"));
    }
    merge(objects, false, arguments.budget)
}

fn intersection(arguments: &Arguments<'_>) -> Given {
    // What is left of the first argument tells what the others hold.
    let hides = arguments.values.iter().skip(1).any(Value::holds_secure);
    arguments.budget.spend(arguments.values.iter().map(|value| value.size() / 8).sum())?;
    let common = if let Some(first) = arguments.value(0).as_array() {
        let sets: Vec<HashSet<_>> = arguments.all(Arguments::array)?.into_iter().map(HashSet::from_iter).collect();
        distinct(arguments, first.iter().filter(|item| sets.iter().all(|set| set.contains(item))))?
    } else {
        arguments.all(Arguments::object)?;
        let mut members = Members::default();
        'members: for (name, value) in arguments.object(0)? {
            for other in arguments.values {
                if find_part(other, &name.clone().into(), arguments.budget)? != Some(value) {
                    continue 'members;
                }
            }
            members.insert(name.clone(), value.clone());
        }
        members.into()
    };
    if hides { arguments.budget.secure(&common) } else { Ok(common) }
}
