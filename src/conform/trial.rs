//! A scenario about one type: making its resources, with whatever parents they need.

use http::Method;
use serde_json::{Value, json};

use super::exchange::{Exchange, Request, text};
use super::operation::Outcome;
use super::probe::{Probe, Step, Stopped, proceed_if};
use super::rules::Rule;
use super::subject::Subject;
use crate::config::registry::Kind;

/// What an extension is attached to. A provider knows nothing of another's resources, so it need not exist.
const EXTENDED: &str = "/providers/Armgate.Conform/targets/target";

#[derive(Clone, Copy)]
pub struct Trial<'a> {
    pub probe: &'a Probe<'a>,
    pub subject: &'a Subject,
}

pub struct Resource {
    pub id: String,
    /// The body that created it, less what a discovered type turns out not to have.
    pub body: Value,
    pub creation: Outcome,
    /// The GET that followed.
    pub view: Exchange,
    pub is_tracked: bool,
}

impl Trial<'_> {
    pub fn group(&self, name: &str) -> String {
        format!("{}/resourceGroups/{name}", self.subscription)
    }

    pub fn type_name(&self) -> String {
        format!("{}/{}", self.run.provider.namespace, self.subject.name)
    }

    /// The path of a collection that is ready for resources of the type.
    pub async fn collection(&self, group: &str) -> Step<String> {
        self.register().await?;
        let target = if self.subject.root().kind == Some(Kind::Extension) { EXTENDED } else { "" };
        let mut path = format!("{}{target}/providers/{}", self.group(group), self.run.provider.namespace);
        for subject in self.subject.lineage() {
            path = format!("{path}/{}", last_segment(&subject.name));
            if subject.name != self.subject.name {
                path = Self { subject, ..*self }.create_in(&path).await?.id;
            }
        }
        Ok(path)
    }

    pub fn body(&self) -> Value {
        let mut body = self.subject.sample.clone().unwrap_or_default();
        if self.subject.may_be_tracked() {
            let location = self
                .subject
                .root()
                .pinned_location()
                .or(self.subject.location_at(self.endpoint))
                .unwrap_or(&self.endpoint.display_name);
            body.insert("location".to_owned(), location.into());
        } else if body.is_empty() {
            body.insert("properties".to_owned(), json!({}));
        }
        body.into()
    }

    pub fn put(&self, id: &str, body: Value) -> Request {
        self.request(Method::PUT, id).with(body)
    }

    /// The PUT of a new resource. A type that is not tracked, and has no sample, may be read-only.
    pub fn put_new(&self, id: &str, body: Value) -> Request {
        let is_optional = self.subject.kind != Some(Kind::Tracked) && self.subject.sample.is_none();
        Request { is_creation: true, ..self.put(id, body).optional(is_optional) }
    }

    /// A PATCH that any resource like this one should take. Only a tracked one has to.
    pub fn touch(&self, resource: &Resource, id: &str) -> Request {
        let body = match (resource.is_tracked, &resource.body["properties"]) {
            (true, _) => json!({ "tags": { "touched": "yes" } }),
            (false, Value::Null) => json!({ "properties": {} }),
            (false, properties) => json!({ "properties": properties }),
        };
        self.request(Method::PATCH, id).with(body).optional(!resource.is_tracked)
    }

    pub fn delete(&self, id: &str) -> Request {
        self.request(Method::DELETE, id)
    }

    pub async fn create(&self) -> Step<Resource> {
        self.create_in(&self.collection("conform").await?).await
    }

    pub async fn create_in(&self, collection: &str) -> Step<Resource> {
        self.create_at(&format!("{collection}/{}", self.name()), self.body()).await
    }

    pub async fn create_at(&self, id: &str, body: Value) -> Step<Resource> {
        let creation = self.change(self.put_new(id, body.clone())).await?;
        self.confirm(id, body, creation).await
    }

    /// Reads back what a PUT should have created.
    pub async fn confirm(&self, id: &str, mut body: Value, creation: Outcome) -> Step<Resource> {
        let (answer, subject) = (&creation.answer, self.subject);
        let is_guess = subject.kind.is_none() && answer.is_refusal();
        if !creation.was_accepted && (is_guess || (answer.is_unsupported() && answer.status != 400)) {
            let advice = if subject.kind.is_none() { "declare it in types, with a sample" } else { "give it a sample" };
            let reason = format!("a PUT was answered {}; if the type can be written, {advice}", answer.status);
            self.skip(Rule::PutCreate, &reason);
            return Err(Stopped);
        }
        let what = match (answer.status, &subject.sample) {
            (400 | 422, None) => "a PUT without a sample (give the type one, or a sample_name if it has naming rules)",
            (400 | 422, Some(_)) => "a PUT of the sample (if the type has naming rules, give it a sample_name)",
            _ => "the PUT of a new resource",
        };
        proceed_if(self.expect_success(Rule::PutCreate, &creation, what))?;
        self.expect(
            Rule::PutCreate,
            answer.status <= 202 || creation.was_accepted,
            answer,
            "the PUT has no proper status",
        );
        let view = self.get(id).await?;
        proceed_if(self.expect_status(Rule::GetFound, &view, 200, "the GET of a resource that was just created"))?;
        let is_tracked = subject.kind.map_or(text(&view.json["location"]).is_some(), |kind| kind == Kind::Tracked);
        if let Some(members) = body.as_object_mut().filter(|_| !is_tracked && subject.kind.is_none()) {
            members.retain(|name, _| name == "properties");
            members.entry("properties").or_insert_with(|| json!({}));
        }
        Ok(Resource { id: id.to_owned(), body, creation, view, is_tracked })
    }
}

impl<'a> std::ops::Deref for Trial<'a> {
    type Target = Probe<'a>;

    fn deref(&self) -> &Probe<'a> {
        self.probe
    }
}

impl Resource {
    pub fn name(&self) -> &str {
        last_segment(&self.id)
    }

    pub fn collection(&self) -> &str {
        without_last_segment(&self.id)
    }

    /// Its body, with one member replaced.
    pub fn body_with(&self, name: &str, value: Value) -> Value {
        let mut body = self.body.clone();
        body[name] = value;
        body
    }
}

pub fn last_segment(path: &str) -> &str {
    path.rsplit('/').next().unwrap_or_default()
}

pub fn without_last_segment(path: &str) -> &str {
    path.rsplit_once('/').map_or("", |(rest, _)| rest)
}
