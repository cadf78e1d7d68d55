//! `skus = [...]` of a resource type: what a new resource can be, and who may choose it.

use serde::{Deserialize, Serialize};
use toml::Spanned;

use super::endpoints::{Endpoint, choose_endpoints};
use super::names::{check_feature, check_versions};
use super::{Checked, Problem};
use crate::arm::Location;
use crate::arm::name::keyword_enum;
use crate::arm::subscription::Terms;

#[derive(Clone, Debug, PartialEq)]
pub struct Sku {
    pub facts: Facts,
    /// Never empty.
    pub locations: Vec<Location>,
    /// Any one of these, if there are any.
    api_versions: Vec<String>,
    /// Likewise.
    offers: Vec<String>,
    /// All of these.
    pub features: Vec<String>,
}

/// What callers are shown.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Facts {
    pub name: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    tier: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    size: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    family: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    kind: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    capacity: Option<Capacity>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, rename_all(serialize = "camelCase"), expecting = "a table with minimum and maximum")]
struct Capacity {
    minimum: u32,
    maximum: u32,
    /// These two are filled in by the check.
    default: Option<u32>,
    scale_type: Option<ScaleType>,
}

keyword_enum! {
    pub enum ScaleType {
        None = "None",
        Manual = "Manual",
        Automatic = "Automatic",
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct SkuEntry {
    name: Spanned<String>,
    tier: Option<String>,
    size: Option<String>,
    family: Option<String>,
    kind: Option<String>,
    capacity: Option<Capacity>,
    #[serde(default)]
    locations: Vec<Spanned<String>>,
    #[serde(default)]
    api_versions: Vec<Spanned<String>>,
    #[serde(default)]
    offers: Vec<Spanned<String>>,
    #[serde(default)]
    features: Vec<Spanned<String>>,
}

/// What a type has, which its SKUs can only narrow.
#[derive(Clone, Copy)]
pub(super) struct Reach<'a> {
    pub endpoints: &'a [Endpoint],
    pub api_versions: &'a [String],
}

impl Sku {
    pub fn is_offered(&self, api_version: &str, terms: &Terms) -> bool {
        let has = |list: &[String], wanted: &str| list.iter().any(|entry| entry.eq_ignore_ascii_case(wanted));
        (self.api_versions.is_empty() || has(&self.api_versions, api_version))
            && (self.offers.is_empty() || terms.offer_id.as_ref().is_some_and(|offer| has(&self.offers, offer)))
            && self.features.iter().all(|feature| has(&terms.features, feature))
    }
}

pub(super) fn check(entries: &[SkuEntry], reach: Reach<'_>) -> Checked<Vec<Sku>> {
    let mut skus = Vec::new();
    for entry in entries {
        let sku = entry.check(reach)?;
        if skus.contains(&sku) {
            return Err(entry.problem("is a duplicate", "remove it, or say how it differs"));
        }
        skus.push(sku);
    }
    Ok(skus)
}

impl SkuEntry {
    fn check(&self, reach: Reach<'_>) -> Checked<Sku> {
        let name = self.name.get_ref().trim().to_owned();
        if name.is_empty() {
            return Err(self.problem("has an empty name", "give it one, such as \"S1\""));
        }
        let offer = |written: &Spanned<String>| match written.get_ref().trim() {
            "" => Err(Problem::at(written, "the offer is empty", "give the offer_id of a subscription")),
            offer => Ok(offer.to_owned()),
        };
        Ok(Sku {
            facts: Facts {
                name,
                tier: self.tier.clone(),
                size: self.size.clone(),
                family: self.family.clone(),
                kind: self.kind.clone(),
                capacity: self.capacity.map(|capacity| self.check_capacity(capacity)).transpose()?,
            },
            locations: choose_endpoints(&self.locations, reach.endpoints)?
                .into_iter()
                .map(|own| own.location)
                .collect(),
            api_versions: self.check_api_versions(reach.api_versions)?,
            offers: self.offers.iter().map(offer).collect::<Checked<_>>()?,
            features: self.features.iter().map(check_feature).collect::<Checked<_>>()?,
        })
    }

    fn check_capacity(&self, capacity: Capacity) -> Checked<Capacity> {
        let Capacity { minimum, maximum, .. } = capacity;
        let default = capacity.default.unwrap_or(minimum);
        if !(minimum..=maximum).contains(&default) {
            return Err(self.problem("has a capacity that is out of order", "keep minimum <= default <= maximum"));
        }
        let scale_type = if minimum == maximum { ScaleType::None } else { ScaleType::Manual };
        Ok(Capacity { default: Some(default), scale_type: capacity.scale_type.or(Some(scale_type)), ..capacity })
    }

    fn check_api_versions(&self, offered: &[String]) -> Checked<Vec<String>> {
        let versions = check_versions(&self.api_versions)?;
        let is_unknown = |written: &&Spanned<String>| {
            !offered.is_empty() && !offered.contains(&written.get_ref().trim().to_ascii_lowercase())
        };
        self.api_versions.iter().find(is_unknown).map_or(Ok(versions), |written| {
            let cause = format!("the provider does not offer the api-version '{}'", written.get_ref());
            Err(Problem::at(written, cause, format!("use one of: {}", offered.join(", "))))
        })
    }

    fn problem(&self, fault: &str, remedy: &str) -> Problem {
        Problem::at(&self.name, format!("the SKU '{}' {fault}", self.name.get_ref()), remedy)
    }
}
