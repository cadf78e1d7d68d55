//! A write that names another resource needs a right on that one too, since its provider acts with its own.

use std::collections::BTreeMap;

use serde_json::value::RawValue;

use crate::arm::envelope::{Envelope, invalid_content};
use crate::arm::name::fold;
use crate::arm::path::GROUP_DEPTH;
use crate::arm::{ArmError, ArmPath, Code};
use crate::config::links::Link;
use crate::config::registry::Provider;
use crate::gateway::call::Call;

/// Each may be in another subscription, which must then be read.
const MAX_LINKED: usize = 1_000;

/// By action and key.
type Linked<'a> = BTreeMap<(&'a str, String), ArmPath>;

pub async fn require(call: &Call, provider: &Provider) -> Result<(), ArmError> {
    let links = provider.type_of(&call.path).map_or(&[][..], |declared| &declared.links);
    if links.is_empty() || call.body.is_empty() {
        return Ok(());
    }
    let (body, mut linked) = (call.readable_body()?, Linked::new());
    let envelope = Envelope::parse(&body)?;
    links.iter().try_for_each(|link| collect(link, &link.steps, &envelope, &mut linked))?;
    for ((action, _), id) in linked {
        if call.denial_at(action, &id).await?.is_some() {
            return Err(Code::LinkedAuthorizationFailed.because(format!(
                "The client '{}' with object id '{}' may write '{}', but does not have authorization to perform action \
                 '{action}' on the linked scope '{id}'.",
                call.caller.name, call.caller.object_id, call.path
            )));
        }
    }
    Ok(())
}

/// Follows every member that a provider could take for the next step, in any case and however often it is there.
fn collect<'a>(
    link: &'a Link,
    steps: &[String],
    object: &Envelope<'_>,
    linked: &mut Linked<'a>,
) -> Result<(), ArmError> {
    let Some((step, rest)) = steps.split_first() else { return Ok(()) };
    for (name, member) in object.members().filter(|(_, member)| member.get() != "null") {
        if step == "*" {
            add(link, name, linked)?;
        } else if fold(name) == *step {
            let elements = serde_json::from_str::<Vec<&RawValue>>(member.get()).unwrap_or_else(|_| vec![member]);
            for text in elements.into_iter().map(RawValue::get).filter(|text| *text != "null") {
                match rest {
                    [] => add(link, &serde_json::from_str::<String>(text).map_err(|_| invalid(link))?, linked)?,
                    _ => collect(link, rest, &Envelope::parse(text.as_bytes()).map_err(|_| invalid(link))?, linked)?,
                }
            }
        }
    }
    Ok(())
}

fn add<'a>(link: &'a Link, text: &str, linked: &mut Linked<'a>) -> Result<(), ArmError> {
    if text.is_empty() {
        return Ok(());
    }
    // A provider that trims the id, or puts it in a URL, must come to the same resource.
    let is_plain = !text.contains(['?', '#', ';']) && text.split('/').all(|segment| segment == segment.trim());
    let is_of_tenant =
        |id: &ArmPath| id.folded(0) == "providers" && id.depth() > 2 && id.ends_in_name() && id.check_kinds().is_ok();
    let id = ArmPath::from_id(text).ok().filter(|id| is_plain && id.depth() > 0 && (id.is_scope() || is_of_tenant(id)));
    let has_second_group =
        |id: &ArmPath| (GROUP_DEPTH..id.depth()).step_by(2).any(|kind| id.folded(kind) == "resourcegroups");
    let id = id.filter(|id| !has_second_group(id)).ok_or_else(|| invalid(link))?;
    linked.insert((&link.action, id.key().to_owned()), id);
    match linked.len() > MAX_LINKED {
        true => Err(invalid_content(format_args!("it links to more than {MAX_LINKED} resources"))),
        false => Ok(()),
    }
}

/// It quotes nothing of the body, which may hold a secret.
fn invalid(link: &Link) -> ArmError {
    Code::LinkedInvalidPropertyId.because(format!(
        "The property '{}' must be the id of a resource, which starts with '/subscriptions/{{id}}' or '/providers/{{namespace}}'.",
        link.property
    ))
}
