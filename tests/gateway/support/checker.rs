//! Runs of `armgate conform`.

use std::process::Command;
use std::sync::{Arc, Mutex};

use tempfile::TempDir;

use super::*;

/// The checker in front of [`Things`], with its `things` declared.
pub struct Checker {
    pub mock: Mock,
    pub things: Arc<Mutex<Things>>,
    pub config: Config,
    pub folder: TempDir,
}

#[derive(Debug)]
pub struct Checked {
    pub finished: Finished,
    pub report: Value,
}

impl Checker {
    pub fn new(pace: Pace, fault: Fault) -> Self {
        let mock = Mock::http();
        let sample = json!({ "sku": { "name": "F0" }, "properties": { "size": 3 } });
        let provider = json!({
            "namespace": THINGS,
            "api_versions": ["2025-05-05", "2026-01-01-preview"],
            "endpoints": [{ "location": "West US", "url": mock.url() }],
            "types": [{ "name": "things", "kind": "tracked", "movable": true, "sample": sample }],
        });
        let (config, folder) = (Config::new(json!({ "providers": [provider] })), TempDir::new().unwrap());
        Self { things: Things::serve(&mock, pace, fault), mock, config, folder }
    }

    pub fn with_type(mut self, name: &str, kind: &str) -> Self {
        self.config.push("providers.0.types", json!({ "name": name, "kind": kind }));
        self
    }

    pub fn command(&self, flags: &[&str]) -> Command {
        std::fs::write(self.folder.path().join("armgate.toml"), self.config.to_string()).unwrap();
        let namespace = self.config.get("providers.0.namespace").as_str().unwrap();
        let mut command =
            armgate(self.folder.path(), &["conform", "--config", "armgate.toml", "--provider", namespace]);
        command.args(["--json", "report.json", "--junit", "report.xml"]).args(flags);
        command
    }

    pub async fn run(&self, flags: &[&str]) -> Checked {
        self.read(run(&mut self.command(flags)).await)
    }

    pub fn read(&self, finished: Finished) -> Checked {
        let Ok(report) = serde_json::from_str(&self.file("report.json")) else { panic!("no report: {finished:?}") };
        Checked { finished, report }
    }

    pub fn file(&self, name: &str) -> String {
        std::fs::read_to_string(self.folder.path().join(name)).unwrap_or_default()
    }

    pub fn held(&self) -> Vec<String> {
        self.things.lock().unwrap().resources.keys().cloned().collect()
    }
}

impl Checked {
    pub fn rules(&self) -> &[Value] {
        self.report["rules"].as_array().unwrap()
    }

    pub fn rule(&self, id: &str) -> &Value {
        self.rules().iter().find(|rule| rule["id"] == id).expect(id)
    }

    pub fn with_verdict(&self, verdicts: &[&str]) -> Vec<&str> {
        let rules = self.rules().iter().filter(|rule| verdicts.iter().any(|verdict| rule["verdict"] == *verdict));
        rules.map(|rule| rule["id"].as_str().unwrap()).collect()
    }

    pub fn broken(&self) -> Vec<&str> {
        self.with_verdict(&["fail", "warning"])
    }

    #[track_caller]
    pub fn assert_clean(self) -> Self {
        assert!(self.finished.code == Some(0) && self.broken().is_empty(), "{}", self.finished.stdout);
        self
    }
}
