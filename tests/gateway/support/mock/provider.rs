//! What a mock does when no script applies: it keeps resources in memory.

use std::collections::BTreeMap;

use percent_encoding::percent_decode_str;
use serde_json::{Value, json};

use super::{Answer, is_notice};
use crate::support::{Seen, name_of};

/// Resources by their ids in lower case.
#[derive(Default)]
pub(super) struct Provider(BTreeMap<String, Value>);

impl Provider {
    pub fn answer(&mut self, seen: &Seen) -> Answer {
        let id = percent_decode_str(&seen.path).decode_utf8_lossy();
        let key = id.to_lowercase();
        let body = serde_json::from_slice(&seen.body).ok().filter(Value::is_object).unwrap_or(json!({}));
        let is_collection = key.matches('/').count() % 2 == 1;
        match (seen.method.as_str(), self.0.get_mut(&key)) {
            _ if is_notice(seen) => Answer::ok(body),
            ("POST", _) if key.ends_with("/moveresources") => self.move_resources(&body),
            ("POST", _) => Answer::ok(json!({})),
            ("GET", _) if is_collection => self.list(&key),
            ("GET" | "HEAD", Some(resource)) => Answer::ok(resource.clone()),
            ("PUT", existing) => {
                Answer::status(if existing.is_some() { 200 } else { 201 }).json(self.insert(&id, body))
            }
            ("PATCH", Some(resource)) => {
                resource.as_object_mut().unwrap().extend(body.as_object().unwrap().clone());
                Answer::ok(resource.clone())
            }
            ("DELETE", _) => Answer::status(if self.take_tree(&key).is_empty() { 204 } else { 200 }),
            _ => Answer::error(404, "NotAtProvider"),
        }
    }

    pub fn holds(&self, id: &str) -> bool {
        self.0.contains_key(&id.to_lowercase())
    }

    pub fn resources(&self) -> Vec<Value> {
        self.0.values().cloned().collect()
    }

    pub fn insert(&mut self, id: &str, mut resource: Value) -> Value {
        let section = id.to_ascii_lowercase().rfind("/providers/").map_or("", |at| &id[at + "/providers/".len()..]);
        let kinds = section.split('/').enumerate().filter(|(at, _)| *at == 0 || at % 2 == 1);
        resource["id"] = id.into();
        resource["name"] = name_of(id).into();
        resource["type"] = kinds.map(|(_, kind)| kind).collect::<Vec<_>>().join("/").into();
        self.0.insert(id.to_lowercase(), resource.clone());
        resource
    }

    fn list(&self, collection: &str) -> Answer {
        let is_listed = |key: &str| {
            let parent = key.rsplit_once('/').unwrap().0;
            let mut across_groups: Vec<_> = parent.split('/').collect();
            if across_groups.get(3) == Some(&"resourcegroups") && across_groups.len() > 5 {
                across_groups.drain(3..5);
            }
            parent == collection || across_groups.join("/") == collection
        };
        let items: Vec<_> = self.0.iter().filter(|(key, _)| is_listed(key)).map(|(_, resource)| resource).collect();
        Answer::ok(json!({ "value": items }))
    }

    fn move_resources(&mut self, request: &Value) -> Answer {
        let target = request["targetResourceGroup"].as_str().unwrap();
        for id in request["resources"].as_array().unwrap() {
            for resource in self.take_tree(&id.as_str().unwrap().to_lowercase()) {
                let within_group = resource["id"].as_str().unwrap().splitn(6, '/').last().unwrap();
                self.insert(&format!("{target}/{within_group}"), resource.clone());
            }
        }
        Answer::status(204)
    }

    /// Removes a resource and all beneath it.
    fn take_tree(&mut self, root: &str) -> Vec<Value> {
        let beneath = format!("{root}/");
        self.0.extract_if(.., |key, _| key == root || key.starts_with(&beneath)).map(|(_, value)| value).collect()
    }
}
