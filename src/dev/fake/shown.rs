//! A resource as callers see it: what is stored, with all that the fake works out laid over it.

use serde_json::{Value, json};

use super::document::{member, merge};
use super::functions::{Context, guid_of_id};
use super::reply::Fault;
use crate::arm::ArmPath;

impl Context<'_> {
    pub fn show(self, mut document: Value) -> Result<Value, Fault> {
        let path = ArmPath::from_id(document["id"].as_str().unwrap_or_default())?;
        self.add_identity_ids(&path, &mut document)?;
        for (array, collection) in self.listed_types(&path) {
            let children = self.data.collection(ArmPath::from_id(&collection)?.key())?;
            let children = children.into_iter().map(|child| self.show(child)).collect::<Result<Vec<_>, _>>()?;
            // One that was stored before the type had `listed_in` stays until the next write.
            if !children.is_empty() || document["properties"][array].is_null() {
                merge(&mut document, json!({ "properties": { array: children } }));
            }
        }
        if let Some(computed) = self.fake.provider.type_of(&path).and_then(|declared| declared.fake.computed.as_ref()) {
            let computed = self.evaluate(&computed.0, &path, &document)?;
            let computed = spelt_like(&document, computed);
            merge(&mut document, computed);
        }
        Ok(document)
    }

    /// One resource that cannot be shown must not spoil a list.
    pub fn show_in_list(self, document: Value) -> Value {
        let bare = ["id", "name", "type", "location", "tags"].into_iter();
        let bare: Value = bare.filter_map(|name| Some((name, document.get(name)?.clone()))).collect();
        self.show(document).unwrap_or(bare)
    }

    fn add_identity_ids(self, path: &ArmPath, document: &mut Value) -> Result<(), Fault> {
        let Some(identity) = document.get_mut("identity").filter(|identity| identity.is_object()) else {
            return Ok(());
        };
        let kind = member(identity, "type").and_then(Value::as_str).unwrap_or_default().to_ascii_lowercase();
        let ids = match kind.contains("systemassigned") {
            true => json!({ "principalId": self.stable_guid(path, "identity")?, "tenantId": self.tenant() }),
            false => json!({ "principalId": null, "tenantId": null }),
        };
        merge(identity, ids);
        if kind == "none" || kind == "systemassigned" {
            merge(identity, json!({ "userAssignedIdentities": null }));
        }
        for (id, ids) in identity.get_mut("userAssignedIdentities").and_then(Value::as_object_mut).into_iter().flatten()
        {
            *ids = json!({ "principalId": guid_of_id(id, "principalId"), "clientId": guid_of_id(id, "clientId") });
        }
        Ok(())
    }
}

/// So that a computed member replaces, or hides, one that a caller has spelt in another case.
fn spelt_like(document: &Value, computed: Value) -> Value {
    let (Some(stored), Value::Object(members)) = (document.as_object(), &computed) else { return computed };
    let respell = |(name, value): (&String, &Value)| match stored.iter().find(|(own, _)| own.eq_ignore_ascii_case(name))
    {
        Some((own, part)) => (own.clone(), spelt_like(part, value.clone())),
        None => (name.clone(), value.clone()),
    };
    members.iter().map(respell).collect()
}
