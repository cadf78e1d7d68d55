//! Calls to fakes over real sockets, made as the front door makes them.

mod asynchronous;
mod provider;
mod resources;

use std::collections::HashMap;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use serde_json::{Value, json};
use tempfile::TempDir;

use super::Fleet;
use crate::arm::Location;
use crate::config::Config;
use crate::dev::folder::Folder;
use crate::dev::tests::config_with;

const ORIGIN: &str = "https://front.test:8443";
const SUBSCRIPTION: &str = "/subscriptions/11111111-1111-1111-1111-111111111111";
const OTHER_SUBSCRIPTION: &str = "/subscriptions/99999999-9999-9999-9999-999999999999";

const TYPES: &str = r#"
    { name = "widgets", kind = "tracked", movable = true },
    { name = "widgets/gears", kind = "proxy" },
    { name = "anvils", kind = "tracked" },
    { name = "labels", kind = "extension" },
    { name = "watched", kind = "tracked", fake = { asynchronous = "status", duration = "1ms", retry_after = "1ms" } },
    { name = "polled", kind = "tracked", fake = { asynchronous = "location", duration = "1ms" } },
    { name = "watchedLong", kind = "tracked", movable = true, fake = { asynchronous = "status", duration = "1h" } },
    { name = "polledLong", kind = "tracked", fake = { asynchronous = "location", duration = "1h" } },
"#;

struct Rig {
    fleet: Fleet,
    config: Config,
    folder: TempDir,
}

struct Received {
    status: u16,
    headers: HashMap<String, String>,
    size: usize,
    body: Value,
}

impl Rig {
    fn new() -> Self {
        Self::start(TempDir::new().unwrap())
    }

    fn start(folder: TempDir) -> Self {
        let mut rig = Self { fleet: Fleet::start().unwrap(), config: config_with(""), folder };
        rig.reload("true", TYPES);
        rig
    }

    fn restart(self) -> Self {
        drop(self.fleet);
        Self::start(self.folder)
    }

    fn reload(&mut self, knobs: &str, types: &str) {
        self.config = config_with(&format!(
            r#"[[providers]]
            namespace = "Contoso.Widgets"
            endpoints = [{{ location = "West US", fake = {knobs} }}, {{ location = "global", fake = true }}]
            types = [{types}]"#
        ));
        self.fleet
            .apply(&mut self.config.registry, &Default::default(), &Folder::at(self.folder.path()).unwrap())
            .unwrap();
    }

    fn address(&self, location: &str) -> String {
        let provider = self.config.registry.provider("contoso.widgets").unwrap();
        provider.endpoint(&Location::parse(location).unwrap()).unwrap().urls[0].authority().to_owned()
    }

    /// `target` is a path, or a link that a fake gave out.
    fn send(&self, location: &str, method: &str, target: &str, headers: &[(&str, &str)], body: &Value) -> Received {
        let target = target.strip_prefix(ORIGIN).unwrap_or(target);
        let version = if target.contains('?') { "" } else { "?api-version=2024-01-01" };
        let body = if body.is_null() { String::new() } else { body.to_string() };
        let headers: String = headers.iter().map(|(name, value)| format!("{name}: {value}\r\n")).collect();
        let request = format!(
            "{method} {target}{version} HTTP/1.1\r\nhost: fake\r\nconnection: close\r\n\
             referer: {ORIGIN}{target}{version}\r\ncontent-length: {}\r\n{headers}\r\n{body}",
            body.len()
        );
        let mut stream = TcpStream::connect(self.address(location)).unwrap();
        stream.set_read_timeout(Some(Duration::from_secs(20))).unwrap();
        stream.write_all(request.as_bytes()).unwrap();
        let mut text = String::new();
        stream.read_to_string(&mut text).unwrap();
        let (head, body) = text.split_once("\r\n\r\n").unwrap();
        let headers = head.lines().filter_map(|line| line.split_once(": "));
        Received {
            status: head[9..12].parse().unwrap(),
            headers: headers.map(|(name, value)| (name.to_owned(), value.to_owned())).collect(),
            size: body.len(),
            body: if body.is_empty() { Value::Null } else { serde_json::from_str(body).unwrap() },
        }
    }

    fn call(&self, method: &str, target: &str, body: Value) -> Received {
        self.send("westus", method, target, &[], &body)
    }

    fn get(&self, target: &str) -> Received {
        self.call("GET", target, Value::Null)
    }

    fn create(&self, id: &str) -> Received {
        self.call("PUT", id, json!({ "location": "West US" }))
    }

    fn delete(&self, id: &str) -> Received {
        self.call("DELETE", id, Value::Null)
    }
}

impl Received {
    fn refusal(&self) -> (u16, &str) {
        assert!(self.body["error"]["message"].is_string(), "{} {}", self.status, self.body);
        (self.status, self.body["error"]["code"].as_str().unwrap())
    }

    fn state(&self) -> &str {
        self.body["properties"]["provisioningState"].as_str().unwrap()
    }

    fn names(&self) -> Vec<&str> {
        self.body["value"].as_array().unwrap().iter().map(|item| item["name"].as_str().unwrap()).collect()
    }
}

/// A path in the group `g`.
fn id(rest: &str) -> String {
    format!("{SUBSCRIPTION}/resourceGroups/g/providers/Contoso.Widgets/{rest}")
}

/// A path of the provider at the level of the subscription.
fn wide(rest: &str) -> String {
    format!("{SUBSCRIPTION}/providers/Contoso.Widgets/{rest}")
}
