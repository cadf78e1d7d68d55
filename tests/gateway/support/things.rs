//! A provider that keeps the whole contract and shares no code with the fakes, for `armgate conform` to check.
//! A [`Fault`] breaks it in one way.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Mutex};

use super::{Answer, Mock, Seen, Value, json};

pub const THINGS: &str = "Acme.Things";
const PAGE_SIZE: usize = 2;

#[derive(Clone, Copy, Default, PartialEq)]
pub enum Pace {
    #[default]
    Synchronous,
    /// A PUT answers 201 with `Azure-AsyncOperation`, and other changes 202 with both links.
    ByStatus,
    /// Every change answers 202 with `Location`.
    ByLocation,
}

#[derive(Clone, Copy)]
pub enum Fault {
    None,
    /// Changes the call or the provider's data, and may answer in its place.
    Before(fn(&mut Things, &mut Asked) -> Option<Said>),
    /// Changes the reply to calls that fit the pattern.
    After(&'static str, fn(&Asked, &mut Said)),
}

#[derive(Default)]
pub struct Things {
    /// By id in lower case.
    pub resources: BTreeMap<String, Value>,
    pub states: HashMap<String, String>,
    /// What the next GET shows, while an operation seems to run.
    pub interim: HashMap<String, Option<Value>>,
    /// Whether each has been polled, and its final reply.
    operations: Vec<(bool, Said)>,
    pace: Pace,
    counter: usize,
}

pub struct Asked {
    pub method: String,
    pub path: String,
    pub query: String,
    pub headers: HashMap<String, String>,
    pub json: Value,
}

#[derive(Clone)]
pub struct Said {
    /// Zero hangs up.
    pub status: u16,
    pub headers: HashMap<&'static str, String>,
    pub json: Value,
}

impl Asked {
    /// The pattern is `*`, what the path names, or a method and that: `"PUT item"`.
    pub fn is(&self, pattern: &str) -> bool {
        let (method, what) = pattern.split_once(' ').unwrap_or((&self.method, pattern));
        method == self.method && (what == "*" || what == self.what())
    }

    pub fn key(&self) -> String {
        self.path.to_lowercase()
    }

    pub fn subscription(&self) -> String {
        self.key().split('/').take(3).collect::<Vec<_>>().join("/")
    }

    fn what(&self) -> &'static str {
        match self.key().split('/').collect::<Vec<_>>()[..] {
            [_, "subscriptions", _] => "notice",
            [.., "operations"] => "operations",
            [.., "checknameavailability"] => "check",
            [.., "moveresources"] => "move",
            [.., "statuses", _] => "status",
            [.., "results", _] => "result",
            [.., "skus"] => "skus",
            [.., "polish"] => "action",
            [.., "things" | "parts" | "notes"] => "list",
            _ => "item",
        }
    }

    fn origin(&self) -> String {
        self.headers["referer"].split('/').take(3).collect::<Vec<_>>().join("/")
    }

    fn number(&self, parameter: &str) -> Option<usize> {
        self.query.split('&').find_map(|pair| pair.strip_prefix(parameter)?.strip_prefix('=')?.parse().ok())
    }
}

impl Said {
    pub fn new(status: u16, json: Value) -> Self {
        Self {
            status,
            headers: json["etag"].as_str().map(|etag| ("etag", etag.to_owned())).into_iter().collect(),
            json,
        }
    }

    pub fn error(status: u16) -> Self {
        Self::new(status, json!({ "error": { "code": "Refused", "message": "The provider says no." } }))
    }

    /// Keeps the headers.
    pub fn swap_status(&mut self, from: u16, to: u16) {
        if self.status == from {
            (self.status, self.json) = (to, if to < 400 { self.json.take() } else { Self::error(to).json });
        }
    }
}

impl Things {
    pub fn serve(mock: &Mock, pace: Pace, fault: Fault) -> Arc<Mutex<Self>> {
        let things = Arc::new(Mutex::new(Self { pace, ..Self::default() }));
        let shared = Arc::clone(&things);
        mock.script(move |seen| Some(shared.lock().unwrap().respond(seen, fault)));
        things
    }

    fn respond(&mut self, seen: &Seen, fault: Fault) -> Answer {
        let headers = seen.headers.iter().map(|(name, value)| (name.to_string(), value.to_str().unwrap().to_owned()));
        let mut asked = Asked {
            method: seen.method.clone(),
            path: seen.path.clone(),
            query: seen.query.clone(),
            headers: headers.collect(),
            json: serde_json::from_slice(&seen.body).unwrap_or_default(),
        };
        let forced = if let Fault::Before(meddle) = fault { meddle(self, &mut asked) } else { None };
        let mut said = forced.unwrap_or_else(|| self.answer(&asked));
        self.counter += 1;
        said.headers.extend([
            ("x-ms-request-id", self.counter.to_string()),
            ("x-ms-client-request-id", asked.headers["x-ms-client-request-id"].clone()),
            ("date", httpdate::fmt_http_date(std::time::SystemTime::now())),
            ("content-type", "application/json".to_owned()),
        ]);
        if let Fault::After(pattern, meddle) = fault
            && asked.is(pattern)
        {
            meddle(&asked, &mut said);
        }
        let answer = if said.status == 0 { Answer::status(500).disconnect() } else { Answer::status(said.status) };
        let answer = said.headers.into_iter().fold(answer, |answer, (name, value)| answer.header(name, value));
        answer.body(if said.json.is_null() { String::new() } else { said.json.to_string() })
    }

    pub fn answer(&mut self, asked: &Asked) -> Said {
        let (key, state) = (asked.key(), self.states.get(&asked.subscription()).map_or("Registered", String::as_str));
        let owner = self.resources.get(key.rsplit_once('/').unwrap().0);
        let is_allowed =
            state == "Registered" || asked.is("GET *") || (asked.is("DELETE *") && state != "Unregistered");
        match (asked.method.as_str(), asked.what()) {
            ("PUT", "notice") => self.notice(asked),
            _ if !is_allowed => Said::error(409),
            ("GET", "operations") => operations(),
            ("POST", "check") => self.check_name(asked.json["name"].as_str().unwrap()),
            ("GET", "status" | "result") => self.poll(asked),
            ("GET", "list") => self.list(asked),
            (_, "skus" | "action") if owner.is_none() => Said::error(404),
            ("GET", "skus") => {
                let capacity = json!({ "scaleType": "manual", "minimum": 1, "maximum": 2, "default": 1 });
                let sku = json!({ "name": "P1", "tier": "Premium" });
                let entry = json!({ "resourceType": owner.unwrap()["type"], "sku": sku, "capacity": capacity });
                Said::new(200, json!({ "value": [entry] }))
            }
            ("GET", _) => {
                let shown = self.interim.remove(&key).unwrap_or_else(|| self.resources.get(&key).cloned());
                shown.map_or(Said::error(404), |resource| Said::new(200, resource))
            }
            _ => {
                let before = self.resources.get(&key).cloned();
                let said = self.change(asked, before.clone());
                if self.pace == Pace::Synchronous || said.status > 201 { said } else { self.defer(asked, before, said) }
            }
        }
    }

    fn notice(&mut self, asked: &Asked) -> Said {
        self.states.insert(asked.key(), asked.json["state"].as_str().unwrap().to_owned());
        if asked.json["state"] == "Deleted" {
            self.take_family(&asked.key());
        }
        Said::new(200, asked.json.clone())
    }

    fn change(&mut self, asked: &Asked, before: Option<Value>) -> Said {
        let holds = |header: &str| {
            let etag = asked.headers.get(header)?;
            Some(before.as_ref().is_some_and(|resource| etag == "*" || resource["etag"] == **etag))
        };
        match (asked.method.as_str(), &before) {
            ("POST", _) if asked.is("move") => self.move_resources(asked),
            ("POST", _) => Said::new(200, json!({ "polished": true })),
            ("PATCH", None) => Said::error(404),
            ("DELETE", None) => Said::new(204, Value::Null),
            _ if holds("if-match") == Some(false) || holds("if-none-match") == Some(true) => Said::error(412),
            ("DELETE", _) => {
                self.take_family(&asked.key());
                Said::new(200, Value::Null)
            }
            _ => self.write(asked, before),
        }
    }

    fn write(&mut self, asked: &Asked, before: Option<Value>) -> Said {
        let (body, parts) = (&asked.json, asked.path.split('/').collect::<Vec<_>>());
        let bare = |location: &Value| location.as_str().map(|name| name.to_lowercase().replace(' ', ""));
        let moves = before
            .as_ref()
            .is_some_and(|before| bare(&body["location"]).is_some_and(|to| Some(to) != bare(&before["location"])));
        if moves || body["properties"]["provisioningState"].as_str().is_some_and(|state| state != "Succeeded") {
            return Said::error(400);
        }
        let type_name = match parts[parts.len() - 2] {
            "parts" => "things/parts",
            other => other,
        };
        let mut resource = before.clone().filter(|_| asked.is("PATCH *")).unwrap_or_else(
            || json!({ "id": asked.path, "name": parts.last(), "type": format!("{THINGS}/{type_name}") }),
        );
        let writable: &[_] =
            if type_name == "things" { &["location", "tags", "sku", "properties"] } else { &["properties"] };
        writable.iter().filter(|name| !body[name].is_null()).for_each(|name| resource[name] = body[name].clone());
        resource["properties"]["provisioningState"] = "Succeeded".into();
        resource["etag"] = format!("W/\"{}\"", self.counter).into();
        self.resources.insert(asked.key(), resource.clone());
        Said::new(if before.is_some() { 200 } else { 201 }, resource)
    }

    fn move_resources(&mut self, asked: &Asked) -> Said {
        let (source, target) = (asked.path.rsplit_once('/').unwrap().0, &asked.json["targetResourceGroup"]);
        let family = self.take_family(&asked.json["resources"][0].as_str().unwrap().to_lowercase());
        for mut member in family.clone() {
            let id = member["id"].as_str().unwrap().replace(source, target.as_str().unwrap());
            member["id"] = id.clone().into();
            self.resources.insert(id.to_lowercase(), member);
        }
        if family.is_empty() { Said::error(404) } else { Said::new(200, Value::Null) }
    }

    /// The work is done already, but seems to run until it has been polled once.
    fn defer(&mut self, asked: &Asked, before: Option<Value>, done: Said) -> Said {
        let link = |kind: &str| {
            let (origin, subscription, number) = (asked.origin(), asked.subscription(), self.operations.len());
            format!("{origin}{subscription}/providers/{THINGS}/locations/westus/{kind}/{number}?{}", asked.query)
        };
        let in_state = |mut resource: Value| {
            resource["properties"]["provisioningState"] =
                if asked.is("DELETE *") { "Deleting" } else { "Accepted" }.into();
            resource
        };
        let (mut said, interim) = if self.pace == Pace::ByStatus && asked.is("PUT *") {
            (Said::new(done.status, in_state(done.json.clone())), Some(in_state(done.json.clone())))
        } else {
            let headers = [("location", link("results"))].into();
            (Said { status: 202, headers, json: Value::Null }, before.map(in_state))
        };
        said.headers.insert("retry-after", "10".to_owned());
        said.headers.extend((self.pace == Pace::ByStatus).then(|| ("azure-asyncoperation", link("statuses"))));
        self.interim.insert(asked.key(), interim);
        self.operations.push((false, done));
        said
    }

    fn poll(&mut self, asked: &Asked) -> Said {
        let (was_polled, done) = &mut self.operations[asked.path.rsplit('/').next().unwrap().parse::<usize>().unwrap()];
        match (std::mem::replace(was_polled, true), asked.is("status")) {
            (is_done, true) => Said::new(200, json!({ "status": if is_done { "Succeeded" } else { "Polishing" } })),
            (true, false) => done.clone(),
            (false, false) => {
                let link = format!("{}{}?{}", asked.origin(), asked.path, asked.query);
                Said { status: 202, headers: [("location", link)].into(), json: Value::Null }
            }
        }
    }

    fn list(&self, asked: &Asked) -> Said {
        let (key, subscription) = (asked.key(), asked.subscription());
        let is_listed = |id: &str| {
            let collection = id.rsplit_once('/').unwrap().0;
            let spans_groups = !key.contains("/resourcegroups/") && collection.ends_with("/things");
            collection == key || (spans_groups && id.starts_with(&subscription))
        };
        let all: Vec<_> = self.resources.iter().filter(|(id, _)| is_listed(id)).map(|(_, item)| item).collect();
        let (skip, size) = (asked.number("$skipToken").unwrap_or(0), asked.number("$top").unwrap_or(PAGE_SIZE));
        let first_query = asked.query.split("&$skipToken").next().unwrap();
        let link = format!("{}{}?{first_query}&$skipToken={}", asked.origin(), asked.path, skip + size);
        let page: Vec<_> = all.iter().skip(skip).take(size).collect();
        Said::new(200, json!({ "value": page, "nextLink": (skip + size < all.len()).then_some(link) }))
    }

    fn check_name(&self, name: &str) -> Said {
        let is_taken = self.resources.values().any(|resource| resource["name"] == name);
        let reason = if is_taken { Some("AlreadyExists") } else { name.contains('<').then_some("Invalid") };
        Said::new(200, json!({ "nameAvailable": reason.is_none(), "reason": reason, "message": reason }))
    }

    fn take_family(&mut self, key: &str) -> Vec<Value> {
        self.resources.extract_if(.., |id, _| id.starts_with(key)).map(|(_, resource)| resource).collect()
    }
}

fn operations() -> Said {
    let on_types = ["things", "things/parts", "notes"]
        .map(|name| ["read", "write", "delete"].map(|verb| format!("{name}/{verb}")));
    let names = ["register/action", "things/polish/action"].map(str::to_owned).into_iter().chain(on_types.concat());
    let display = json!({ "provider": "Acme", "resource": "Things", "operation": "Use", "description": "Uses it" });
    let listed: Vec<_> = names.map(|name| json!({ "name": format!("{THINGS}/{name}"), "display": display })).collect();
    Said::new(200, json!({ "value": listed }))
}
