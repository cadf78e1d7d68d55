//! A configuration file as a tree, edited by dotted keys such as `providers.0.first_party`.

use std::fmt;

use serde_json::{Value, json};

/// Displays as TOML.
#[derive(Clone)]
pub struct Config(Value);

impl Config {
    pub fn new(tree: Value) -> Self {
        Self(tree)
    }

    pub fn parse(text: &str) -> Self {
        Self(toml::from_str(text).unwrap())
    }

    pub fn get(&self, key: &str) -> &Value {
        self.0.pointer(&format!("/{}", key.replace('.', "/"))).unwrap()
    }

    pub fn set(&mut self, key: &str, value: impl Into<Value>) -> &mut Self {
        *self.at(key) = value.into();
        self
    }

    /// Appends to an array, which need not exist yet.
    pub fn push(&mut self, key: &str, value: impl Into<Value>) -> &mut Self {
        match self.at(key) {
            Value::Array(items) => items.push(value.into()),
            absent => *absent = json!([value.into()]),
        }
        self
    }

    pub fn remove(&mut self, key: &str) -> &mut Self {
        let (parent, name) = match key.rsplit_once('.') {
            Some((parent, name)) => (self.at(parent), name),
            None => (&mut self.0, key),
        };
        parent.as_object_mut().unwrap().remove(name);
        self
    }

    pub fn assign(&mut self, principal: &str, role: &str, scope: &str) -> &mut Self {
        self.push("role_assignments", json!({ "principal": principal, "role": role, "scope": scope }))
    }

    fn at(&mut self, key: &str) -> &mut Value {
        key.split('.').fold(&mut self.0, |node, part| match part.parse::<usize>() {
            Ok(index) => &mut node[index],
            Err(_) => &mut node[part],
        })
    }
}

impl fmt::Display for Config {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&toml::to_string(&self.0).unwrap())
    }
}

pub fn quick_to_settle(config: &mut Config) -> &mut Config {
    config.set("limits.provider_timeout", "1500ms").set("limits.settle_window", "10ms")
}
