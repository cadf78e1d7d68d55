//! The actions that the registry declares for a fake.

use http::StatusCode;
use serde_json::Value;

use super::document;
use super::functions::Context;
use super::reply::{self, Answer, Fault};
use crate::arm::ArmPath;
use crate::arm::action::Verb;
use crate::arm::path::Section;
use crate::config::fake_behaviour::{Action, ActionMethod, Actions};

impl Context<'_> {
    /// `None` if none fits. `words` are the folded segments after the namespace.
    pub fn act(self, verb: Verb, section: Section, words: &[&str]) -> Option<Answer> {
        let (provider, path) = (&self.fake.provider, &self.call.path);
        let method = match verb {
            Verb::Read => ActionMethod::Get,
            Verb::Post => ActionMethod::Post,
            Verb::Put => ActionMethod::Put,
            Verb::Patch | Verb::Delete => return None,
        };
        let find = |actions: &'_ Actions, words: &[&str]| {
            actions
                .iter()
                .find(|(own, action)| action.method == method && own.fits(words))
                .map(|(_, action)| action.clone())
        };
        for levels in (1..=words.len() / 2).rev() {
            let declared = provider.type_at(path, section, levels);
            if let Some(action) = declared.and_then(|own| find(&own.fake.actions, &words[2 * levels..])) {
                return Some(self.act_on_resource(&action, section.first_type() + 2 * levels));
            }
        }
        find(&provider.fake.actions, words).map(|action| self.reply(&action, path, &Value::Null))
    }

    fn act_on_resource(self, action: &Action, depth: usize) -> Answer {
        let path = self.call.path.ancestor(depth)?;
        let mut stored = self.data.resource(path.key())?.ok_or_else(|| Fault::not_found(&path))?;
        if let Some(name) = &action.renews {
            self.renew(&path, self.evaluate(name, &path, &stored)?.as_str().unwrap_or_default())?;
        }
        if let Some(patch) = &action.patch {
            // The end of the operation would undo it.
            if self.data.running_within(path.key())?.iter().any(|operation| operation.target.key() == path.key()) {
                return Err(Fault::busy(&path));
            }
            let patch = self.evaluate(&patch.0, &path, &stored)?;
            document::merge(&mut stored, patch);
            stored = self.complete(&path, document::revised(stored, &path, self.call))?;
            self.data.save_resource(&path, &stored)?;
        }
        self.reply(action, &path, &self.show(stored)?)
    }

    fn reply(self, action: &Action, path: &ArmPath, resource: &Value) -> Answer {
        let status = action.status.map_or(StatusCode::OK, |status| status.0);
        match action.reply.as_ref().filter(|_| status != StatusCode::NO_CONTENT) {
            Some(body) => Ok(match (self.evaluate(body, path, resource)?, &action.content_type) {
                (Value::String(text), Some(content_type)) => reply::text(status, text, content_type),
                (body, _) => reply::json(status, &body),
            }),
            None => Ok(reply::empty(status)),
        }
    }
}
