//! Selectors, which narrow an assignment, an override or an exemption to some resources or some definitions.

use std::sync::Arc;

use super::fault;
use crate::arm::location::location_key;
use crate::arm::name::{fold, keyword_enum};
use crate::template::keys::{self, Keys};
use crate::template::{Error, Value};

const MAX_LISTS: usize = 10;
const MAX_VALUES: usize = 1_000;

keyword_enum! {
    pub enum Kind {
        Location = "resourceLocation",
        Type = "resourceType",
        WithoutLocation = "resourceWithoutLocation",
        Reference = "policyDefinitionReferenceId",
    }
}

/// What selectors are asked about. Each is folded, and a location has no spaces.
#[derive(Clone, Copy)]
pub struct Selected<'a> {
    pub location: &'a str,
    pub resource_type: &'a str,
    pub reference: &'a str,
}

/// All must hold.
#[derive(Clone, Default)]
pub struct Selectors(Arc<[Selector]>);

struct Selector {
    kind: Kind,
    values: Vec<String>,
    is_in: bool,
}

impl Selectors {
    pub fn read(written: &Value) -> Result<Self, Error> {
        let read = |entry| {
            let keys = Keys::of(entry, "A selector", &["kind", "in", "notIn"])?;
            let kind = keys.required("kind", keys::keyword)?;
            let plain = |value| {
                keys::text(value).map(|text| if kind == Kind::Location { location_key(text) } else { fold(text) })
            };
            let list = |name| keys.optional(name, |all| few(all, MAX_VALUES).and_then(|all| keys::each(all, plain)));
            match (list("in")?, list("notIn")?) {
                (Some(values), None) => Ok(Selector { kind, values, is_in: true }),
                (None, Some(values)) => Ok(Selector { kind, values, is_in: false }),
                _ => Err(fault("A selector has either 'in' or 'notIn'")),
            }
        };
        keys::each(few(written, MAX_LISTS)?, read).map(|all| Self(all.into()))
    }

    /// Reads `resourceSelectors`, of which one must hold if there are any.
    pub fn read_named(written: &Value) -> Result<Vec<Self>, Error> {
        let read =
            |entry| Keys::of(entry, "A resource selector", &["name", "selectors"])?.required("selectors", Self::read);
        keys::each(few(written, MAX_LISTS)?, read)
    }

    pub fn any_holds(all: &[Self], selected: Selected<'_>) -> bool {
        all.is_empty() || all.iter().any(|own| own.hold(selected))
    }

    pub fn hold(&self, selected: Selected<'_>) -> bool {
        self.0.iter().all(|selector| selector.holds(selected))
    }

    /// The references that they name, folded.
    pub fn references(&self) -> impl Iterator<Item = &String> {
        self.0.iter().filter(|own| own.kind == Kind::Reference).flat_map(|own| &own.values)
    }

    /// Whether they hold for a definition of a set with this reference, if that does not depend on the resource.
    pub fn hold_for(&self, reference: &str) -> Option<bool> {
        let selected = Selected { location: "", resource_type: "", reference };
        let is_ruled_out = self.0.iter().any(|own| own.kind == Kind::Reference && !own.holds(selected));
        (is_ruled_out || self.0.iter().all(|own| own.kind == Kind::Reference)).then_some(!is_ruled_out)
    }
}

impl Selector {
    fn holds(&self, selected: Selected<'_>) -> bool {
        let value = match self.kind {
            Kind::Location => selected.location,
            Kind::Type => selected.resource_type,
            Kind::WithoutLocation if selected.location.is_empty() => "subscriptionlevelresources",
            Kind::WithoutLocation => "",
            Kind::Reference => selected.reference,
        };
        self.values.iter().any(|own| own == value) == self.is_in
    }
}

pub fn few(array: &Value, most: usize) -> Result<&Value, Error> {
    if keys::elements(array)?.len() <= most { Ok(array) } else { Err(fault(format!("There can be at most {most}"))) }
}
