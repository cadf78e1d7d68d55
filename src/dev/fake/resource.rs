//! Reading, writing, deleting and restarting one resource.

use http::{Method, StatusCode};
use serde_json::{Value, json};

use super::call::Call;
use super::functions::Context;
use super::operation::{self, Operation, Work};
use super::reply::{self, Answer, Fault};
use super::store::Data;
use super::{Fake, document, precondition};
use crate::arm::ArmPath;
use crate::arm::name::check_resource_name;
use crate::arm::path::GROUP_DEPTH;
use crate::config::fake::{AsyncPattern, FakeType};
use crate::config::registry::{Kind, ResourceType};

/// The resource that a path names, whether or not it exists.
pub struct Target<'a> {
    fake: &'a Fake,
    data: &'a Data<'a>,
    path: &'a ArmPath,
    declared: Option<&'a ResourceType>,
    current: Option<Value>,
}

/// The type that a path spells. A provider that declares none takes any, and all take any beneath a declared one.
pub fn declared_type<'a>(fake: &'a Fake, path: &ArmPath) -> Result<Option<&'a ResourceType>, Fault> {
    let declared = fake.provider.type_of(path);
    if fake.provider.nearest_type(path).is_none() && !fake.provider.types.is_empty() {
        let message = format!("This provider has no type '{}'.", path.resource_type());
        return Err(Fault::new(StatusCode::NOT_FOUND, "InvalidResourceType", message));
    }
    Ok(declared)
}

/// Refuses a nested resource or collection whose parent is absent.
pub fn require_parent(data: &Data<'_>, path: &ArmPath) -> Result<(), Fault> {
    let Some(section) = path.section().filter(|section| section.levels() > 1) else { return Ok(()) };
    let depth = section.first_type() + 2 * (section.levels() - 1);
    let is_region = section.levels() == 2 && path.folded(section.first_type()) == "locations";
    if !is_region && data.resource(path.key_to(depth))?.is_none() {
        let message = format!("The parent resource '{}' does not exist.", path.id_to(depth));
        return Err(Fault::new(StatusCode::NOT_FOUND, "ParentResourceNotFound", message));
    }
    Ok(())
}

impl<'a> Target<'a> {
    pub fn at(fake: &'a Fake, data: &'a Data<'a>, path: &'a ArmPath) -> Result<Self, Fault> {
        Ok(Self { fake, data, path, declared: declared_type(fake, path)?, current: data.resource(path.key())? })
    }

    pub fn existing(&self) -> Result<&Value, Fault> {
        self.current.as_ref().ok_or_else(|| Fault::not_found(self.path))
    }

    pub fn get(&self, call: &Call) -> Answer {
        let document = &self.context(call).show(self.existing()?.clone())?;
        // SDKs take only 204 as "it exists".
        if call.method() == Method::HEAD { Ok(reply::empty(StatusCode::NO_CONTENT)) } else { reply::ok(document) }
    }

    pub fn put(&self, call: &Call) -> Answer {
        check_resource_name(self.path.name())?;
        let in_group = self.path.group().is_some() && self.path.section().is_some_and(|last| last.start == GROUP_DEPTH);
        if self.kind() == Some(Kind::Tracked) && !in_group {
            return Err(Fault::bad_request("InvalidScope", "A tracked resource lies directly in a resource group."));
        }
        require_parent(self.data, self.path)?;
        precondition::check(call, self.current.as_ref())?;
        self.write(call, document::replaced(call, &self.fake.type_name(self.path), self.kind(), self.current.as_ref())?)
    }

    pub fn patch(&self, call: &Call) -> Answer {
        let existing = self.existing()?;
        precondition::check(call, Some(existing))?;
        self.write(call, document::patched(call, self.kind(), existing)?)
    }

    pub fn delete(&self, call: &Call) -> Answer {
        let Some(existing) = &self.current else {
            // It may be on its way, unseen.
            operation::remove_family(self.data, self.path.key())?;
            return Ok(reply::empty(StatusCode::NO_CONTENT));
        };
        precondition::check(call, Some(existing))?;
        let Some(knobs) = self.asynchronous() else {
            operation::remove_family(self.data, self.path.key())?;
            return Ok(reply::empty(StatusCode::OK));
        };
        // A repeated DELETE joins the first, so that retries cannot put the end off.
        let deletion = match self.running(Work::Delete)? {
            Some(deletion) => deletion,
            None => {
                self.cancel_write()?;
                self.data.save_resource(self.path, &document::in_state(existing.clone(), "Deleting"))?;
                Operation::start(self.data, self.path, knobs, Work::Delete, Value::Null)?
            }
        };
        Ok(deletion.accepted(self.fake, call))
    }

    pub fn restart(&self, call: &Call) -> Answer {
        let result = json!({ "id": self.existing()?["id"], "restarted": true });
        match self.asynchronous() {
            Some(knobs) => {
                Ok(Operation::start(self.data, self.path, knobs, Work::Act, result)?.accepted(self.fake, call))
            }
            None => reply::ok(&result),
        }
    }

    fn write(&self, call: &Call, finished: Value) -> Answer {
        if self.running(Work::Delete)?.is_some() {
            return Err(Fault::busy(self.path));
        }
        self.cancel_write()?;
        let context = self.context(call);
        let (finished, created) =
            (context.complete(self.path, finished)?, self.declared.and_then(|own| own.fake.create_status));
        // Also for a 202, so that nothing is stored that could not be shown.
        let shown = context.show(finished.clone())?;
        context.note_principal(self.path, &shown)?;
        let (status, interim_state) = match self.current {
            Some(_) => (StatusCode::OK, "Updating"),
            None => (created.map_or(StatusCode::CREATED, |status| status.0), "Accepted"),
        };
        let Some(knobs) = self.asynchronous() else {
            self.data.save_resource(self.path, &finished)?;
            return Ok(reply::json(status, &shown));
        };
        let interim = document::in_state(finished.clone(), interim_state);
        let operation = Operation::start(self.data, self.path, knobs, Work::Write, finished)?;
        if knobs.asynchronous == Some(AsyncPattern::Status) {
            self.data.save_resource(self.path, &interim)?;
            return Ok(operation.announce(
                self.fake,
                call,
                reply::json(status, &document::in_state(shown, interim_state)),
            ));
        }
        // What a 202 creates stays unseen until it is complete.
        if self.current.is_some() {
            self.data.save_resource(self.path, &interim)?;
        }
        Ok(operation.accepted(self.fake, call))
    }

    /// The later of two changes wins.
    fn cancel_write(&self) -> Result<(), Fault> {
        self.running(Work::Write)?.map_or(Ok(()), |write| write.cancel(self.data))
    }

    fn running(&self, work: Work) -> Result<Option<Operation>, Fault> {
        let mut running = self.data.running_within(self.path.key())?.into_iter();
        Ok(running.find(|operation| operation.work == work && operation.target.key() == self.path.key()))
    }

    fn context(&self, call: &'a Call) -> Context<'a> {
        Context { fake: self.fake, data: self.data, call }
    }

    fn kind(&self) -> Option<Kind> {
        self.declared.map(|declared| declared.kind)
    }

    fn asynchronous(&self) -> Option<&FakeType> {
        self.declared.map(|declared| &declared.fake).filter(|knobs| knobs.asynchronous.is_some())
    }
}
