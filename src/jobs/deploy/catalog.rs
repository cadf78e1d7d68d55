//! What templates can ask about the registry and about roles.

use std::sync::Arc;

use serde_json::json;

use crate::arm::name::fold;
use crate::arm::role::Role;
use crate::gateway::Gateway;
use crate::template::{Catalog, Value};

pub struct Registered(Arc<Gateway>);

impl Registered {
    pub fn of(gateway: &Arc<Gateway>) -> Arc<dyn Catalog> {
        Arc::new(Self(Arc::clone(gateway)))
    }
}

impl Catalog for Registered {
    fn provider(&self, namespace: &str) -> Option<Value> {
        let describe = |name: &str, locations: &[&str], versions: &[&str]| json!({ "resourceType": name, "locations": locations, "apiVersions": versions });
        let (namespace, types): (&str, Vec<_>) = match self.0.providers.find_built_in(&fold(namespace)) {
            Some(own) => {
                (own.namespace, own.types.iter().map(|(name, versions)| describe(name, &[], versions)).collect())
            }
            None => {
                let provider = self.0.config.registry.provider(&fold(namespace))?;
                let types = provider.types.iter();
                (
                    &provider.namespace,
                    types.map(|own| describe(&own.name, &provider.display_names(own), &own.versions.shown())).collect(),
                )
            }
        };
        Some(json!({ "namespace": namespace, "resourceTypes": types }).into())
    }

    fn role(&self, name: &str) -> Option<String> {
        Role::built_in(name).map(|role| role.id.to_string())
    }
}
