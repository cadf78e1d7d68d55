//! What a `$filter` means for lists of things that have a name, a type, a location and tags.

use std::borrow::Cow;

use crate::arm::filter::{Argument, Filter, Term, invalid};
use crate::arm::location::location_key;
use crate::arm::name::{fold, keyword_enum};
use crate::arm::query::Query;
use crate::arm::tags::Tags;
use crate::arm::{ArmError, Location};
use crate::store::search;

keyword_enum! {
    pub enum Property {
        Name = "name",
        Type = "resourceType",
        Location = "location",
        Group = "resourceGroup",
        TagName = "tagName",
        TagValue = "tagValue",
    }
}

/// Each costs a query.
pub const MAX_TERMS: usize = 32;

pub struct Criteria(Filter<Test>);

/// What is known of one item of a list.
pub struct Item<'a> {
    pub name: &'a str,
    pub resource_type: &'a str,
    pub location: &'a Location,
    pub group: &'a str,
    pub tags: &'a Tags,
}

#[derive(Clone)]
struct Test {
    property: Property,
    relation: Relation,
    /// In the property's comparable form.
    text: String,
    /// For a tag value: its tag's name must pass one of these, if there are any.
    names: Vec<Test>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Relation {
    Equals,
    StartsWith,
    Contains,
}

impl Criteria {
    pub fn read(query: Query<'_>, allowed: &[Property]) -> Result<Self, ArmError> {
        let mut filter = Filter::of(query)?.bind(&|term| Test::read(term, allowed))?;
        pair_tags(&mut filter, &[]);
        Ok(Self(filter))
    }

    pub fn admit(&self, item: &Item<'_>) -> bool {
        self.0.holds(&|test| match test.property {
            Property::Name => test.passes(item.name),
            Property::Type => test.passes(item.resource_type),
            Property::Location => test.passes(item.location.as_str()),
            Property::Group => test.passes(item.group),
            Property::TagName => item.tags.keys().any(|name| test.passes(name)),
            Property::TagValue => item.tags.iter().any(|(name, value)| {
                test.passes(value) && (test.names.is_empty() || test.names.iter().any(|test| test.passes(name)))
            }),
        })
    }

    /// All that is admitted has one of these, unless there are none.
    pub fn search_terms(&self) -> Vec<search::Term> {
        search_terms(&self.0).filter(|terms| terms.len() <= MAX_TERMS).unwrap_or_default()
    }

    /// The folded text that some tag's name starts with on all that is admitted, if there is one.
    pub fn start_of_tag_name(&self) -> Option<&str> {
        let is_start = |test: &&Test| test.property == Property::TagName && test.relation == Relation::StartsWith;
        self.0.required().into_iter().find(is_start).map(|test| test.text.as_str())
    }

    /// The folded name of the group outside which nothing is admitted, if there is one.
    pub fn sole_group(&self) -> Option<&str> {
        let names_group = |test: &&Test| test.property == Property::Group && test.relation == Relation::Equals;
        self.0.required().into_iter().find(names_group).map(|test| test.text.as_str())
    }
}

impl Test {
    fn read(term: &Term, allowed: &[Property]) -> Result<Self, ArmError> {
        use Argument::{Property as Named, Text};
        let (written, relation, text) = match term {
            Term::Equals { property, text } => (property, Relation::Equals, text),
            Term::Call { function, arguments } => match (fold(function).as_str(), arguments.as_slice()) {
                ("startswith", [Named(property), Text(text)]) => (property, Relation::StartsWith, text),
                ("substringof", [Text(text), Named(property)]) => (property, Relation::Contains, text),
                _ => {
                    return Err(invalid(format_args!(
                        "this call of '{function:.80}' is not supported; \
                         use startswith(property, 'text') or substringof('text', property)"
                    )));
                }
            },
        };
        let Some(property) = Property::try_from(written.clone()).ok().filter(|known| allowed.contains(known)) else {
            let names = allowed.iter().map(Property::to_string).collect::<Vec<_>>().join(", ");
            return Err(invalid(format_args!("this list has no property '{written:.80}'; use one of: {names}")));
        };
        Ok(Self { property, relation, text: property.comparable(text).into_owned(), names: Vec::new() })
    }

    fn passes(&self, value: &str) -> bool {
        let value = self.property.comparable(value);
        match self.relation {
            Relation::Equals => value == self.text,
            Relation::StartsWith => value.starts_with(&self.text),
            Relation::Contains => value.contains(&self.text),
        }
    }
}

impl Property {
    fn comparable(self, text: &str) -> Cow<'_, str> {
        match self {
            Self::TagValue => text.into(),
            Self::Location => location_key(text).into(),
            _ => fold(text).into(),
        }
    }
}

fn search_terms(filter: &Filter<Test>) -> Option<Vec<search::Term>> {
    let exactly = |test: &Test| (test.relation == Relation::Equals).then(|| test.text.clone());
    match filter {
        Filter::Test(test) => match (test.property, exactly(test)?) {
            (Property::Name, name) => Some(vec![search::Term::Name(name)]),
            (Property::Type, name) => Some(vec![search::Term::Type(name)]),
            (Property::Location, name) => Some(vec![search::Term::Location(name)]),
            (Property::TagName, name) => Some(vec![search::Term::TagName(name)]),
            (Property::TagValue, value) if !test.names.is_empty() => {
                test.names.iter().map(|name| Some(search::Term::Tag(exactly(name)?, value.clone()))).collect()
            }
            (Property::TagValue | Property::Group, _) => None,
        },
        Filter::All(parts) => parts.iter().filter_map(search_terms).min_by_key(|terms| terms.iter().max().cloned()),
        Filter::Any(parts) => Some(parts.iter().map(search_terms).collect::<Option<Vec<_>>>()?.concat()),
        Filter::Not(_) => None,
    }
}

/// Ties each `tagValue` to the `tagName` that `and` joins it to: the last before it, or else the first.
fn pair_tags(filter: &mut Filter<Test>, outer: &[Test]) {
    match filter {
        Filter::Test(test) if test.property == Property::TagValue => test.names = outer.to_vec(),
        Filter::Test(_) => {}
        Filter::Not(inner) => pair_tags(inner, outer),
        Filter::Any(parts) => parts.iter_mut().for_each(|part| pair_tags(part, outer)),
        Filter::All(parts) => {
            let mut names = parts.iter().find_map(tag_names).unwrap_or_else(|| outer.to_vec());
            for part in parts {
                match tag_names(part) {
                    Some(next) => names = next,
                    None => pair_tags(part, &names),
                }
            }
        }
    }
}

/// The tests of a filter that only offers a choice of tag names.
fn tag_names(filter: &Filter<Test>) -> Option<Vec<Test>> {
    match filter {
        Filter::Test(test) if test.property == Property::TagName => Some(vec![test.clone()]),
        Filter::Any(parts) => Some(parts.iter().map(tag_names).collect::<Option<Vec<_>>>()?.concat()),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_group_that_every_match_lies_in_narrows_the_scan() {
        let cases = [
            ("resourceGroup eq 'RG'", Some("rg")),
            ("name eq 'n' and (name ne 'm' and resourceGroup eq 'rg')", Some("rg")),
            ("resourceGroup eq 'rg' or name eq 'n'", None),
            ("resourceGroup ne 'rg'", None),
            ("startswith(resourceGroup, 'rg')", None),
        ];
        for (filter, group) in cases {
            let criteria = Criteria::read(Query(&format!("$filter={filter}")), &[Property::Name, Property::Group]);
            assert_eq!(criteria.unwrap().sole_group(), group, "{filter}");
        }
    }
}
