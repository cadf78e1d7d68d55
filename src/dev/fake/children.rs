//! Children that a parent's write makes: those that exist with it, and those that it lists in an array.

use std::collections::HashSet;

use serde_json::{Value, json};

use super::document::{self, member};
use super::functions::Context;
use super::operation;
use super::reply::Fault;
use crate::arm::ArmPath;
use crate::arm::name::check_resource_name;

impl<'a> Context<'a> {
    /// For each type that is listed in the resource at `path`: the name of the array, and the id of the collection.
    pub fn listed_types(self, path: &ArmPath) -> Vec<(&'a str, String)> {
        let Some(parent) = self.fake.provider.type_of(path) else { return Vec::new() };
        let nested = self
            .fake
            .provider
            .types
            .iter()
            .filter(|own| own.parts.split_last().is_some_and(|(_, above)| above == parent.parts));
        let listed = nested.filter_map(|own| own.fake.listed_in.as_deref().zip(own.name.rsplit('/').next()));
        listed.map(|(array, collection)| (array, format!("{path}/{collection}"))).collect()
    }

    /// Gives a document that is about to be stored its defaults, and stores its children.
    pub fn complete(self, path: &ArmPath, mut document: Value) -> Result<Value, Fault> {
        let Some(knobs) = self.fake.provider.type_of(path).map(|declared| &declared.fake) else { return Ok(document) };
        let earlier = self.data.resource(path.key())?;
        if let Some(defaults) = &knobs.defaults {
            let mut defaults = self.evaluate(&defaults.0, path, &document)?;
            for (array, _) in self.listed_types(path).into_iter().filter(|_| earlier.is_some()) {
                document::take_property(&mut defaults, array);
            }
            document::fill(&mut document, defaults);
        }
        for (array, collection) in self.listed_types(path) {
            // An array that is left out leaves the children as they are.
            if let Some(entries) = document::take_property(&mut document, array) {
                self.replace_children(&ArmPath::from_id(&collection)?, array, &entries)?;
            }
        }
        for (below, body) in &knobs.children {
            let child = ArmPath::from_id(&format!("{path}/{}", below.0))?;
            let (wanted, stored) = (self.evaluate(&body.0, path, &document)?, self.data.resource(child.key())?);
            // What a caller has written to the child stays, except where the parent now says something else.
            let before = earlier.as_ref().and_then(|earlier| self.evaluate(&body.0, path, earlier).ok());
            if stored.is_none() || before.as_ref() != Some(&wanted) {
                let mut stored = stored.unwrap_or_default();
                document::merge(&mut stored, wanted);
                self.save_child(&child, stored)?;
            }
        }
        Ok(document)
    }

    fn replace_children(self, collection: &ArmPath, array: &str, entries: &Value) -> Result<(), Fault> {
        let invalid = || {
            Fault::bad_request(
                "InvalidRequestContent",
                format!("'{array}' must be an array of objects, each with a name of its own."),
            )
        };
        let mut kept = HashSet::new();
        for entry in entries.as_array().ok_or_else(invalid)? {
            let of_id = || member(entry, "id")?.as_str()?.rsplit('/').next();
            let name = member(entry, "name").and_then(Value::as_str).or_else(of_id).ok_or_else(invalid)?;
            check_resource_name(name)?;
            let child = ArmPath::from_id(&format!("{collection}/{name}"))?;
            if child.name() != name || !kept.insert(child.key().to_owned()) {
                return Err(invalid());
            }
            self.save_child(&child, entry.clone())?;
            self.data.put_last(&child)?;
        }
        for stored in self.data.collection(collection.key())? {
            let child = ArmPath::from_id(stored["id"].as_str().unwrap_or_default())?;
            if !kept.contains(child.key()) {
                operation::remove_family(self.data, child.key())?;
            }
        }
        Ok(())
    }

    fn save_child(self, path: &ArmPath, mut body: Value) -> Result<(), Fault> {
        document::merge(&mut body, json!({ "id": null, "name": null, "type": null, "etag": null, "systemData": null }));
        let mut child = json!({ "id": null, "name": null, "type": self.fake.type_name(path) });
        document::merge(&mut child, body);
        let child = document::in_state(document::revised(child, path, self.call), "Succeeded");
        self.data.save_resource(path, &self.complete(path, child)?)
    }
}
