//! `[[locations]]`: what callers are told about a region.

use serde::Deserialize;
use toml::Spanned;

use super::{Checked, Problem};
use crate::arm::Location;
use crate::arm::name::keyword_enum;

#[derive(Clone, Debug)]
pub struct Region {
    pub location: Location,
    pub display_name: String,
    pub facts: LocationEntry,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct LocationEntry {
    name: Spanned<String>,
    pub category: Option<Category>,
    pub geography: Option<String>,
    pub physical_location: Option<String>,
    pub latitude: Option<f64>,
    pub longitude: Option<f64>,
    pub paired_region: Option<Location>,
}

keyword_enum! {
    pub enum Category {
        Recommended = "Recommended",
        Other = "Other",
    }
}

pub(super) fn check(entries: Vec<LocationEntry>) -> Checked<Vec<Region>> {
    let mut regions: Vec<Region> = Vec::new();
    for facts in entries {
        let display_name = facts.name.get_ref().trim().to_owned();
        let problem = |fault: &str, remedy: &str| {
            Problem::at(&facts.name, format!("the location '{display_name}' {fault}"), remedy)
        };
        let location =
            Location::parse(&display_name).map_err(|_| problem("is not valid", "use letters, digits and spaces"))?;
        if regions.iter().any(|other| other.location == location) {
            return Err(problem("is a duplicate (case and spaces are ignored)", "describe each location once"));
        }
        let is_within = |degrees: Option<f64>, most: f64| degrees.is_none_or(|degrees| degrees.abs() <= most);
        if !is_within(facts.latitude, 90.0) || !is_within(facts.longitude, 180.0) {
            return Err(problem("is not on the globe", "keep latitude within 90 degrees, and longitude within 180"));
        }
        regions.push(Region { location, display_name, facts });
    }
    Ok(regions)
}
