//! Makes resources of declarations: runs their loops, and works out conditions, ids and envelopes.

use std::ops::Range;
use std::sync::Arc;

use crate::arm::ArmPath;
use crate::arm::hierarchy::MANAGEMENT_GROUP_TYPE;
use crate::arm::name::{is_namespace, keyword_enum, parse_guid};
use crate::template::budget::Budget;
use crate::template::catalog;
use crate::template::declaration::{Copies, DEPLOYMENTS, Declaration};
use crate::template::error::{Cause, Error, Outcome, listed};
use crate::template::evaluate::Evaluator;
use crate::template::functions::plain_text;
use crate::template::ids::{GROUPS, id_in, owner_of, relative_id, segments};
use crate::template::keys;
use crate::template::lookups::check_api_version;
use crate::template::node::Node;
use crate::template::scope::{Bindings, Place};
use crate::template::secrets::Secrets;
use crate::template::targets::{Action, Resource, Targets, is_whole_id};
use crate::template::value::{Members, Value, same_name};

const MAX_RESOURCES: usize = 800;
/// What a resource costs beyond its expressions. It bounds how many all the nested templates of one request have.
const WORK_PER_RESOURCE: usize = 150;
const MAX_ID: usize = 2_048;

keyword_enum! {
    pub enum LoopMode {
        Serial = "serial",
        Parallel = "parallel",
    }
}

/// For each copy in a serial loop: its position, and those of the batch before its own.
pub type Batches = Vec<(usize, Vec<usize>)>;

pub fn expand(bindings: &Bindings, secure_strings: &Secrets, budget: &Budget) -> Result<(Targets, Batches), Error> {
    let scope = bindings.scope(Place::Plan);
    let mut expansion =
        Expansion { bindings, secure_strings, evaluator: Evaluator::new(&scope, budget), targets: Targets::default() };
    let mut batches = Batches::new();
    for declaration in &bindings.document.resources {
        let Some(copies) = &declaration.copy else {
            expansion.add(declaration, None, None)?;
            continue;
        };
        let (name, indices, batch_size) =
            read_loop(copies, expansion.evaluator).map_err(|error| error.within("copy").placed(&declaration.path))?;
        expansion.targets.add_loop(name.as_text().unwrap_or_default(), declaration.symbol.as_deref());
        let positions = indices.map(|index| expansion.add(declaration, Some((name.clone(), index)), None));
        let positions = positions.collect::<Result<Vec<_>, _>>()?;
        if let Some(size) = batch_size {
            for (before, batch) in positions.chunks(size).zip(positions.chunks(size).skip(1)) {
                batches.extend(batch.iter().map(|&position| (position, before.to_vec())));
            }
        }
    }
    Ok((expansion.targets, batches))
}

/// Its name, its indices and, if it is serial, the size of a batch.
fn read_loop(copies: &Copies, evaluator: Evaluator<'_>) -> Result<(Value, Range<usize>, Option<usize>), Error> {
    let name = under("name", copies.name.text(evaluator))?;
    let count = under("count", copies.count.count(evaluator, 0))?;
    let mode = |mode: &Node| Ok(keys::keyword(&mode.text(evaluator)?).map_err(|error| error.with_cause(Cause::Value))?);
    let batch_size = match under("mode", copies.mode.as_ref().map(mode).transpose())? {
        Some(LoopMode::Serial) => {
            Some(under("batchSize", copies.batch_size.as_ref().map_or(Ok(1), |size| size.count(evaluator, 1)))?)
        }
        _ => None,
    };
    Ok((name, 0..count, batch_size))
}

fn under<T>(key: &str, outcome: Outcome<T>) -> Result<T, Error> {
    outcome.map_err(|stop| stop.into_error().within(key))
}

struct Expansion<'a> {
    bindings: &'a Bindings,
    secure_strings: &'a Secrets,
    evaluator: Evaluator<'a>,
    targets: Targets,
}

impl Expansion<'_> {
    /// Adds one resource and its children.
    fn add(
        &mut self,
        declaration: &Arc<Declaration>,
        copy: Option<(Value, usize)>,
        parent: Option<usize>,
    ) -> Result<usize, Error> {
        let mut resource = Resource {
            declaration: Arc::clone(declaration),
            action: Action::Deploy,
            resource_type: String::new(),
            name: String::new(),
            api_version: String::new(),
            path: None,
            envelope: Value::object([]),
            depends_on: Vec::new(),
            copy: copy.clone(),
            parent,
        };
        if self.targets.resources.len() == MAX_RESOURCES {
            let message = format!("A template can have at most {MAX_RESOURCES} resources, copies included");
            return Err(resource.place(Cause::Limit.because(message)));
        }
        let outcome = match &copy {
            Some((name, index)) => self
                .evaluator
                .in_loop(name.as_text(), true, Some(*index), |evaluator| self.fill(&mut resource, evaluator)),
            None => self.fill(&mut resource, self.evaluator),
        };
        let has_symbols = self.bindings.document.has_symbols;
        match outcome {
            // Bicep counts on it that the name of a resource that is skipped is not evaluated.
            Err(error) if has_symbols && resource.action == Action::Skip && error.cause() == Cause::Value => {}
            outcome => outcome.map_err(|error| resource.place(error))?,
        }
        let position = self.targets.add(resource, has_symbols)?;
        for child in &declaration.children {
            self.add(child, copy.clone(), Some(position))?;
        }
        Ok(position)
    }

    fn fill(&self, resource: &mut Resource, evaluator: Evaluator<'_>) -> Result<(), Error> {
        let declaration = Arc::clone(&resource.declaration);
        evaluator.budget.spend(WORK_PER_RESOURCE)?;
        resource.action = match under(
            "condition",
            declaration.condition.as_ref().map_or(Ok(true), |own| own.condition(evaluator)),
        )? {
            false => Action::Skip,
            true if declaration.is_existing => Action::Read,
            true => Action::Deploy,
        };
        let (resource_type, name) = (
            self.text(evaluator, "type", &declaration.resource_type)?,
            self.text(evaluator, "name", &declaration.name)?,
        );
        let is_short = !segments(&resource_type).next().is_some_and(|first| first.contains('.'));
        let parent = resource.parent.map(|parent| &self.targets.resources[parent]).filter(|_| is_short);
        (resource.resource_type, resource.name) = match parent {
            Some(parent) => (format!("{}/{resource_type}", parent.resource_type), format!("{}/{name}", parent.name)),
            None => (resource_type, name),
        };
        resource.envelope = envelope(&declaration, resource.action, evaluator)?;
        let inherited = parent.and_then(|parent| parent.path.as_ref()).map(|path| path.scope_id());
        let scope = match inherited
            .filter(|_| declaration.scope.is_none() && !resource.resource_type.contains("/providers/"))
        {
            Some(scope) => scope.to_owned(),
            None => self.scope_of(resource, evaluator)?,
        };
        let located = path_of(resource, &scope).and_then(|path| Ok((path, self.api_version(resource, evaluator)?)));
        match located {
            Ok((path, version)) => (resource.path, resource.api_version) = (Some(path), version),
            Err(error) if resource.action != Action::Skip || error.cause() == Cause::Limit => return Err(error),
            Err(_) => {}
        }
        Ok(())
    }

    /// A part of an id.
    fn text(&self, evaluator: Evaluator<'_>, key: &str, node: &Node) -> Result<String, Error> {
        let read = || {
            let value = node.evaluate(evaluator)?;
            match value.as_text() {
                Some(text) if text.len() > MAX_ID => {
                    Err(Cause::Value.because(format!("An id has at most {MAX_ID} bytes")).into())
                }
                Some(text) => Ok(self.secure_strings.keep_out_of_id(&value).map(|()| text.to_owned())?),
                None if value.is_null() || value.as_int().is_some() => Ok(plain_text(&value).into_owned()),
                None => {
                    Err(Cause::Value.because(format!("The value must be a string, but is {}", value.shown())).into())
                }
            }
        };
        under(key, read())
    }

    /// The id of what the resource lies in, or extends.
    fn scope_of(&self, resource: &Resource, evaluator: Evaluator<'_>) -> Result<String, Error> {
        let (declaration, here) = (&resource.declaration, &self.bindings.input.scope);
        let given = |key, node: &Option<Node>| {
            let text = node.as_ref().map(|node| self.text(evaluator, key, node)).transpose()?;
            Ok::<_, Error>(text.filter(|text| !text.is_empty()))
        };
        let (group, subscription) =
            (given("resourceGroup", &declaration.group)?, given("subscriptionId", &declaration.subscription)?);
        if resource.action != Action::Skip {
            if subscription.as_deref().is_some_and(|id| parse_guid(id).is_none()) {
                return Err(Cause::Value
                    .because("The value must be the GUID of a subscription")
                    .within("subscriptionId"));
            }
            if group.as_deref().is_some_and(|name| name.contains('/')) {
                return Err(Cause::Value.because("A group's name cannot have a '/'").within("resourceGroup"));
            }
        }
        let leaves_group = same_name(&resource.resource_type, GROUPS)
            || (subscription.is_some() && (declaration.is_existing || resource.envelope.given("location").is_some()));
        let group = group.as_deref().or(here.group().filter(|_| !leaves_group));
        let mut container = subscription.map_or_else(|| owner_of(here).to_owned(), |id| format!("/subscriptions/{id}"));
        container.extend(group.into_iter().flat_map(|group| ["/resourceGroups/", group]));
        let Some(scope) = given("scope", &declaration.scope)? else { return Ok(container) };
        Ok(match scope.trim_matches('/') {
            "" => String::new(),
            whole if is_whole_id(whole) => format!("/{whole}"),
            relative if relative.rsplit_once('/').is_some_and(|(kind, _)| same_name(kind, MANAGEMENT_GROUP_TYPE)) => {
                id_in("", relative)
            }
            relative => id_in(&container, relative),
        })
    }

    fn api_version(&self, resource: &Resource, evaluator: Evaluator<'_>) -> Result<String, Error> {
        let version = match &resource.declaration.api_version {
            Some(node) => self.text(evaluator, "apiVersion", node)?,
            // There are no profiles here, so `apiProfile` stands for the newest version of each type.
            None => {
                let (namespace, name) = resource.resource_type.split_once('/').unwrap_or_default();
                let entry = catalog::resource_type(&*self.bindings.catalog, namespace, name);
                let newest = entry.as_ref().and_then(|entry| entry.get("apiVersions")?.parts().next()?.as_text());
                newest.ok_or_else(|| Cause::Template.because("The resource needs an apiVersion"))?.to_owned()
            }
        };
        check_api_version(&version).map_err(|error| error.within("apiVersion"))?;
        Ok(version)
    }
}

fn path_of(resource: &Resource, scope: &str) -> Result<ArmPath, Error> {
    let (resource_type, name) = (&resource.resource_type, &resource.name);
    let levels = segments(resource_type).count().saturating_sub(1);
    if levels == 0 || !segments(resource_type).next().is_some_and(is_namespace) {
        let message = format!("A type looks like 'Contoso.Widgets/widgets', and this is {}", listed([resource_type]));
        return Err(Cause::Value.because(message).within("type"));
    }
    let relative = relative_id(resource_type, segments(name)).ok_or_else(|| {
        let found = segments(name).count();
        let message = format!(
            "A name has one segment for each level of its type, with '/' between. That is {levels}, not {found}"
        );
        Cause::Value.because(message).within("name")
    })?;
    let id = id_in(scope, &relative);
    let path = ArmPath::from_id(&id).and_then(|path| path.check_kinds().map(|()| path));
    let path = path.map_err(|error| Cause::Value.because(error.message.trim_end_matches('.')).within("name"))?;
    if !path.ends_in_name() || id.len() > MAX_ID {
        return Err(Cause::Value
            .because(format!("The scope and the name give no valid id: {}", listed([id])))
            .within("scope"));
    }
    // Otherwise its template would be evaluated twice, and its place among nested deployments would be unknown.
    if same_name(&path.resource_type(), DEPLOYMENTS) && !resource.declaration.is_deployment {
        return Err(Cause::Template
            .because(format!("A nested deployment's type must be written as '{DEPLOYMENTS}'"))
            .within("type"));
    }
    Ok(path)
}

fn envelope(declaration: &Declaration, action: Action, evaluator: Evaluator<'_>) -> Result<Value, Error> {
    let mut members = Members::default();
    for (key, node) in &declaration.envelope {
        if action == Action::Skip && !matches!(*key, "location" | "tags") {
            continue;
        }
        let value = under(key, node.evaluate(evaluator))?;
        let value = match *key {
            _ if value.is_null() || action == Action::Skip => continue,
            "tags" if value.as_object().is_some() => {
                evaluator.budget.spend(value.size() / 8)?;
                value.map_parts(|tag| Value::from(&*plain_text(tag)).marked_if(tag.holds_secure()))
            }
            "tags" => {
                return Err(Cause::Value
                    .because(format!("Tags must be an object, but are {}", value.shown()))
                    .within(*key));
            }
            "location" if value.as_text().is_none() => {
                return Err(Cause::Value
                    .because(format!("A location must be a string, but is {}", value.shown()))
                    .within(*key));
            }
            _ => value,
        };
        members.insert((*key).into(), value);
    }
    Ok(members.into())
}
