//! The rules that bind a resource, found without looking at those for other types.

use std::sync::Arc;

use foldhash::HashMap;

use super::effect::Effect;
use super::exemption::Exemption;
use super::rule::Rule;
use super::selector::Selected;
use crate::arm::ArmPath;
use crate::arm::hierarchy::Ancestors;
use crate::arm::location::location_key;

/// Those of one subscription with all in it, or of one management group.
#[derive(Default)]
pub struct Policies {
    /// By folded type.
    rules: HashMap<String, Vec<Arc<Rule>>>,
    for_any_type: Vec<Arc<Rule>>,
    /// By the key of their assignment.
    exemptions: HashMap<String, Vec<Exemption>>,
    has_selective_exemptions: bool,
}

/// For one subscription.
pub struct InForce<'a> {
    pub policies: &'a [Arc<Policies>],
    pub ancestors: &'a Ancestors,
}

impl Policies {
    pub fn add(&mut self, rule: Rule) {
        if rule.effect() == Effect::Disabled {
            return;
        }
        let (types, rule) = (rule.compiled.condition.types(), Arc::new(rule));
        let Some(mut types) = types else { return self.for_any_type.push(rule) };
        types.sort_unstable();
        types.dedup();
        types.into_iter().for_each(|own| self.rules.entry(own).or_default().push(Arc::clone(&rule)));
    }

    pub fn exempt(&mut self, exemption: Exemption) {
        self.has_selective_exemptions |= exemption.has_selectors();
        self.exemptions.entry(exemption.assignment.key().to_owned()).or_default().push(exemption);
    }
}

impl InForce<'_> {
    /// `resource_type` is folded. With no `location` yet, the result has all that any location could meet.
    pub fn rules_for(
        &self,
        id: &ArmPath,
        resource_type: &str,
        is_indexed: bool,
        location: Option<&str>,
    ) -> Vec<Arc<Rule>> {
        let binds = |rule: &&Arc<Rule>| {
            let holds = |test: &dyn Fn(Selected<'_>) -> bool| {
                location.map(|own| {
                    test(Selected { location: &location_key(own), resource_type, reference: &rule.reference })
                })
            };
            let exempts = |exemption: &Exemption| {
                exemption.covers(rule, id, self.ancestors)
                    && (!exemption.has_selectors() || holds(&|selected| exemption.selects(selected)) == Some(true))
            };
            let mut exemptions =
                self.policies.iter().filter_map(|own| own.exemptions.get(rule.assignment.id.key())).flatten();
            (is_indexed || !rule.is_indexed())
                && rule.covers(id, self.ancestors)
                && (!rule.has_selectors() || holds(&|selected| rule.selects(selected)) != Some(false))
                && !exemptions.any(exempts)
        };
        let of_type = self
            .policies
            .iter()
            .flat_map(|own| own.rules.get(resource_type).into_iter().flatten().chain(&own.for_any_type));
        of_type.filter(binds).cloned().collect()
    }

    /// Whether [`Self::rules_for`] could give fewer of these once the location is known.
    pub fn depends_on_location(&self, rules: &[Arc<Rule>]) -> bool {
        rules.iter().any(|rule| rule.has_selectors()) || self.policies.iter().any(|own| own.has_selective_exemptions)
    }

    pub fn has_effect(&self, effect: Effect) -> bool {
        let mut all = self.policies.iter().flat_map(|own| own.rules.values().flatten().chain(&own.for_any_type));
        all.any(|rule| rule.effect() == effect)
    }
}
