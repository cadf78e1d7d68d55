//! A caller who creates, updates, deletes, moves, locks, grants, assigns policy and deploys at random.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use fastrand::Rng;

use super::history::*;
use crate::support::*;

const ACTS: usize = 18;

/// The current address of each replica.
pub type Replicas = Arc<Mutex<Vec<Client>>>;

pub struct Caller {
    history: History,
    random: Rng,
    replicas: Replicas,
    connection: Option<Client>,
    api_version: &'static str,
}

impl Caller {
    pub fn new(history: &History, number: u64, replicas: &Replicas) -> Self {
        let random = Rng::with_seed(history.seed << 8 | number);
        Self {
            history: history.clone(),
            random,
            replicas: replicas.clone(),
            connection: None,
            api_version: OLD_VERSION,
        }
    }

    pub async fn run(mut self) {
        for group in GROUPS {
            tokio::time::sleep(Duration::from_millis(self.random.u64(..400))).await;
            self.send("PUT", group.to_owned(), Some(located("westus"))).await;
        }
        for turn in 0..ACTS {
            let longest_pause = if self.random.bool() { 100 } else { 1600 };
            tokio::time::sleep(Duration::from_millis(self.random.u64(..longest_pause))).await;
            // There must be something to work on.
            let roll = if turn < 3 { 0 } else { self.random.u8(..115) };
            self.act(roll).await;
        }
    }

    async fn act(&mut self, roll: u8) {
        let (group, region) = (self.random.choice(GROUPS).unwrap(), self.random.choice(REGIONS).unwrap());
        let any_widget = format!("{group}/widgets/w{}", self.random.u8(..2));
        let known = self.made_earlier(|id| id.contains("/widgets/") && !id.contains('@')).unwrap_or(any_widget.clone());
        let widget = known.trim_end_matches("/parts/p").to_owned();
        let scope = if self.random.u8(..6) == 0 { group.to_owned() } else { known.clone() };
        match roll {
            0..12 => self.send("PUT", any_widget, Some(located(region))).await,
            12..22 => self.send("PUT", format!("{widget}/parts/p"), Some(located(region))).await,
            22..36 => {
                let held_in = self.history.record().estate.lives.iter().rfind(|it| it.id == known).map(|it| it.region);
                self.send("PUT", known, Some(located(held_in.unwrap_or(region)))).await;
            }
            36..40 => self.send("PATCH", known, Some(json!({}))).await,
            40..54 => self.send("DELETE", known, None).await,
            54..65 => {
                let source = &widget[..1];
                let target = self.random.choice(Vec::from_iter(GROUPS.into_iter().filter(|it| *it != source))).unwrap();
                let mut ids = vec![self.history.path(&widget)];
                ids.extend((self.random.u8(..4) == 0).then(|| self.history.path(&format!("{source}/widgets/w0"))));
                let body = json!({ "targetResourceGroup": self.history.path(target), "resources": ids });
                self.send("POST", format!("{source}/moveresources"), Some(body)).await;
            }
            65..69 => self.send("DELETE", group.to_owned(), None).await,
            69..73 => self.send("PUT", group.to_owned(), Some(located("westus"))).await,
            73..79 => {
                let level = if self.random.u8(..5) == 0 { "ReadOnly" } else { "CanNotDelete" };
                let id = format!("{scope}/@locks/l{}", self.random.u32(..));
                self.send("PUT", id, Some(json!({ "properties": { "level": level } }))).await;
            }
            79..90 => {
                let name = uuid::Uuid::from_u128(self.random.u128(..)).to_string();
                self.send("PUT", format!("{scope}/@roleassignments/{name}"), Some(grant_body(&name, READER_ROLE)))
                    .await;
            }
            90..95 => {
                let kind = if self.random.u8(..4) == 0 {
                    "@role"
                } else {
                    self.random.choice(["@lock", "@lock", "@policy"]).unwrap()
                };
                let Some(attached) = self.made_earlier(|id| id.contains(kind)) else { return };
                self.send("DELETE", attached, None).await;
            }
            95..100 => self.send("GET", known, None).await,
            110..115 => {
                let body = assignment_body(ALLOWED_LOCATIONS, json!({ "listOfAllowedLocations": [ALLOWED_REGION] }));
                let id = format!("{group}/@policyassignments/p{}", self.random.u32(..));
                self.send("PUT", id, Some(body)).await;
            }
            100..108 => self.deploy(group, region).await,
            _ => {
                let Some(deployment) = self.made_earlier(|id| id.contains("/deployments/")) else { return };
                self.send("POST", format!("{deployment}/cancel"), None).await;
            }
        }
    }

    /// A chain of up to three resources, at times within a module.
    async fn deploy(&mut self, group: &str, region: &str) {
        let first = self.random.u8(..2);
        let names = [format!("w{first}"), format!("w{first}/parts/p"), format!("w{}", 1 - first)];
        let resources: Vec<_> =
            names.iter().take(self.random.usize(1..=3)).map(|name| format!("{group}/widgets/{name}")).collect();
        let declare = |(place, id): (usize, &String)| {
            let held_in = self.history.record().estate.lives.iter().rfind(|it| it.id == *id).map(|it| it.region);
            let earlier = place.checked_sub(1).map(|earlier| self.history.path(&resources[earlier]));
            json!({
                "type": if id.ends_with("/p") { "Contoso.Widgets/widgets/parts" } else { "Contoso.Widgets/widgets" },
                "name": names[place].replace("/parts", ""),
                "apiVersion": self.api_version,
                "location": held_in.unwrap_or(region),
                "dependsOn": Vec::from_iter(earlier),
            })
        };
        let (mut content, name) = (template(resources.iter().enumerate().map(declare).collect()), self.random.u32(..));
        if self.random.u8(..3) == 0 {
            content = template(json!([module(&format!("m{name}"), content, json!({}))]));
        }
        let is_complete = self.random.u8(..3) == 0;
        let body = request_with(content, json!({ "mode": if is_complete { "Complete" } else { "Incremental" } }));
        self.send_with(
            "PUT",
            format!("{group}/deployments/d{name}"),
            Some(body),
            Some(Template { resources, is_complete }),
        )
        .await;
    }

    /// One of the ids that a PUT was acknowledged for, or that a move has filled.
    fn made_earlier(&mut self, is_wanted: impl Fn(&str) -> bool) -> Option<String> {
        let record = self.history.record();
        let put = record.acts.iter().filter(|act| act.method == "PUT" && act.acknowledged().is_some());
        let ids = put.map(|act| &act.id).chain(record.estate.held_at(self.history.now()).map(|life| &life.id));
        self.random.choice(ids.filter(|id| is_wanted(id)).collect::<Vec<_>>()).cloned()
    }

    async fn send(&mut self, method: &'static str, id: String, body: Option<Value>) {
        self.send_with(method, id, body, None).await;
    }

    async fn send_with(&mut self, method: &'static str, id: String, body: Option<Value>, template: Option<Template>) {
        let Some(client) = self.connect().await else { return };
        let call = client.call(method, format!("{}?api-version={}", self.history.path(&id), self.api_version));
        let number = {
            let (mut record, sent) = (self.history.record(), self.history.now());
            let shown = body.as_ref().map(|body| body.to_string().replace(&self.history.path(""), ""));
            let shown =
                template.as_ref().map(|it| format!("{:?}, complete: {}", it.resources, it.is_complete)).or(shown);
            let line = format!("#{} {method} {id} {:.150}", record.acts.len(), shown.unwrap_or_default());
            record.lines.push((sent, line));
            record.acts.push(Act { method, id, sent, answered: None, template });
            record.acts.len() - 1
        };
        let call = body.into_iter().fold(call, Call::json).header("x-ms-correlation-request-id", number.to_string());
        let Ok(reply) = call.try_send().await else {
            self.connection = None;
            return self.history.record().lines.push((self.history.now(), format!("#{number} got no reply")));
        };
        if let Some(link) = self.note(number, &reply).filter(|_| self.random.bool()) {
            tokio::time::sleep(Duration::from_millis(self.random.u64(..1200))).await;
            let _ = client.get(link).header("x-ms-correlation-request-id", number.to_string()).try_send().await;
        }
    }

    /// Returns the reply's polling link.
    fn note(&mut self, number: usize, reply: &Reply) -> Option<String> {
        let body: Value = serde_json::from_slice(&reply.body).unwrap_or_default();
        let code = body["error"]["code"].as_str().unwrap_or_default();
        if ["NoRegisteredProviderFound", "InvalidResourceType", "InvalidApiVersionParameter"].contains(&code) {
            self.api_version = NEW_VERSION;
        }
        let links = [reply.all("azure-asyncoperation"), reply.all("location")].concat();
        let link = links.first().map(|link| Server::local(link).to_owned());
        let (mut record, at, status) = (self.history.record(), self.history.now(), reply.status);
        record.lines.push((at, format!("#{number} got {status} {code}")));
        let is_gateways_error = reply.has("x-ms-failure-cause");
        record.acts[number].answered = Some(Answered { at, status, is_gateways_error, link: link.clone() });
        link
    }

    /// Keeps to one replica for a while, as a connection through a balancer would.
    async fn connect(&mut self) -> Option<Client> {
        let (is_moving_on, pick) = (self.random.u8(..6) == 0, self.random.usize(..6));
        if self.connection.is_none() || is_moving_on {
            let replicas = self.replicas.lock().unwrap().clone();
            let connecting = replicas[pick % replicas.len()].try_connected();
            self.connection = tokio::time::timeout(Duration::from_secs(3), connecting).await.ok().and_then(Result::ok);
        }
        self.connection.clone()
    }
}
