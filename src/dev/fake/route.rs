//! Which part of a fake answers a call.

use http::StatusCode;

use super::call::Call;
use super::functions::Context;
use super::reply::{Answer, Fault};
use super::resource::Target;
use super::store::Data;
use super::{Fake, catalog, list, move_resources, notice, operation};
use crate::arm::action::Verb;
use crate::arm::path::{GROUP_DEPTH, SUBSCRIPTION_DEPTH};

/// Each call is one transaction, so a refusal changes nothing.
pub fn answer(fake: &Fake, call: &Call) -> Answer {
    let (path, verb) = (&call.path, Verb::of(call.method())?);
    fake.store.transact(|data| {
        operation::finish_due(data)?;
        if call.is_notice() {
            return notice::receive(data, call);
        }
        notice::permit(data, path, verb)?;
        if verb == Verb::Post && path.group().is_some() && path.depth() == GROUP_DEPTH + 1 {
            return match path.folded(GROUP_DEPTH) {
                "moveresources" => move_resources::carry_out(fake, data, call),
                "validatemoveresources" => move_resources::validate(fake, data, call),
                _ => Err(no_route(call)),
            };
        }
        in_namespace(fake, data, call, verb)
    })
}

fn in_namespace(fake: &Fake, data: &Data<'_>, call: &Call, verb: Verb) -> Answer {
    let path = &call.path;
    let section = path.section().filter(|_| path.namespace_key() == Some(&fake.provider.key));
    let section = section.ok_or_else(|| no_route(call))?;
    let is_wide = section.start <= SUBSCRIPTION_DEPTH;
    let words: Vec<_> = (section.first_type()..section.end).map(|position| path.folded(position)).collect();
    let owner = || path.ancestor(path.depth() - 1);
    if let Some(answer) = (Context { fake, data, call }).act(verb, section, &words) {
        return answer;
    }
    // Beneath a resource, a setting needs no name. A collection is no setting.
    let is_collection = || {
        let is_listed = fake.provider.type_of(path).is_some_and(|declared| declared.fake.listed_in.is_some());
        Ok::<_, Fault>(is_listed || !data.collection(path.key())?.is_empty())
    };
    if matches!(verb, Verb::Put | Verb::Patch | Verb::Delete)
        && !path.ends_in_name()
        && words.len() > 2
        && is_collection()?
    {
        return Err(Fault::new(StatusCode::METHOD_NOT_ALLOWED, "MethodNotAllowed", "Add a name to the path."));
    }
    let names_one =
        path.ends_in_name() || (words.len() > 2 && (verb != Verb::Read || data.resource(path.key())?.is_some()));

    match (verb, words.as_slice()) {
        (_, []) => Err(no_route(call)),
        (Verb::Read, ["operations"]) if is_wide => catalog::operations(&fake.provider),
        (Verb::Read, ["skus"]) if is_wide => catalog::offered_skus(&fake.provider),
        (Verb::Post, ["checknameavailability"]) if is_wide => {
            catalog::check_name(fake, data, call, &fake.other_regions)
        }
        (Verb::Post, ["locations", _, "checknameavailability"]) if is_wide => {
            catalog::check_name(fake, data, call, &[])
        }
        (Verb::Read, ["locations", _, "operationstatuses", id]) if is_wide => operation::status(data, call, id),
        (Verb::Read, ["locations", _, "operationresults", id]) if is_wide => operation::result(fake, data, call, id),

        (Verb::Read, _) if names_one => Target::at(fake, data, path)?.get(call),
        (Verb::Put, _) if names_one => Target::at(fake, data, path)?.put(call),
        (Verb::Patch, _) if names_one => Target::at(fake, data, path)?.patch(call),
        (Verb::Delete, _) if names_one => Target::at(fake, data, path)?.delete(call),
        (Verb::Post, [_, .., "restart"]) if !path.ends_in_name() => Target::at(fake, data, &owner()?)?.restart(call),
        (Verb::Read, [_, .., "skus"]) if fake.provider.type_of(path).is_none() => {
            catalog::resource_skus(Target::at(fake, data, &owner()?)?.existing()?)
        }
        (Verb::Read, _) => list::page(fake, data, call),
        _ => Err(no_route(call)),
    }
}

fn no_route(call: &Call) -> Fault {
    let message = format!("This provider does not answer {} '{}'.", call.method(), call.path);
    Fault::new(StatusCode::NOT_FOUND, "NotFound", message)
}
