//! Lists of policy objects, with what their scope inherits.

use serde_json::Value;

use super::{kind_of, render};
use crate::api::authorization::{attachments_in_force, existing_scope, is_inherited, is_listed};
use crate::api::{Answer, paging};
use crate::arm::action::Verb;
use crate::arm::clock::Timestamp;
use crate::arm::filter::{self, Filter, Term};
use crate::arm::name::fold;
use crate::arm::path::is_within;
use crate::arm::{ArmError, ArmPath};
use crate::gateway::call::Call;
use crate::policy::{BUILT_IN, Kind};
use crate::store::Tx;
use crate::store::attachment::{Attachment, PolicyObject};
use crate::template::parse_time;

enum Test {
    AtScope,
    AtExactScope,
    AtScopeAndBelow,
    Unexpired,
    /// A place in the item, and its folded text.
    Equals(&'static str, String),
}

pub async fn list(call: &Call) -> Answer {
    let (kind, scope) = (kind_of(call)?, existing_scope(call).await?);
    let (filter, action) = (Filter::of(call.query())?.bind(&read_test)?, Verb::Read.action_on(&call.path));
    let passes = |id: Option<&ArmPath>, item: &Value| {
        filter.holds(&|test| match test {
            Test::AtScope => id.is_none_or(|id| is_inherited(&scope, id)),
            Test::AtExactScope => id.map_or("", ArmPath::scope_key) == scope.key(),
            Test::AtScopeAndBelow => is_within(id.map_or("", ArmPath::scope_key), scope.key()),
            Test::Unexpired => {
                let expires = item["properties"]["expiresOn"].as_str().and_then(parse_time);
                expires.is_none_or(|time| time.unix_timestamp() > Timestamp::now().seconds())
            }
            Test::Equals(place, text) => {
                item.pointer(place).and_then(Value::as_str).is_some_and(|own| fold(own) == *text)
            }
        })
    };
    let mut items = Vec::new();
    for (name, properties) in BUILT_IN.as_object().into_iter().flatten().filter(|_| kind == Kind::Definition) {
        items.extend(
            Some((name.to_string(), render::built_in(name, properties))).filter(|(_, item)| passes(None, item)),
        );
    }
    for object in objects(call, kind).await? {
        if Kind::of(&object.id) == Some(kind) && is_listed(call, &action, &scope, &object.id) {
            let item = render::stored(kind, &object);
            items.extend(passes(Some(&object.id), &item).then(|| (object.id.key().to_owned(), item)));
        }
    }
    paging::page_of(call, items).await
}

async fn objects(call: &Call, kind: Kind) -> Result<Vec<PolicyObject>, ArmError> {
    if kind.is_attached() {
        return Ok(attachments_in_force(call).await?.into_iter().filter_map(Attachment::into_policy).collect());
    }
    let (tenant, mut owners) = (call.caller.tenant, call.ancestors().0);
    owners.extend(Some(call.path.owner_key().to_owned()).filter(|key| !key.is_empty()));
    let read = move |tx: &mut Tx<'_>| {
        let of_each = owners.iter().map(|owner| tx.policy_definitions(tenant, owner));
        Ok(of_each.collect::<Result<Vec<_>, _>>()?.concat())
    };
    call.gateway.store.read(read).await
}

fn read_test(term: &Term) -> Result<Test, ArmError> {
    let test = match term {
        Term::Call { function, arguments } if arguments.is_empty() => match fold(function).as_str() {
            "atscope" => Some(Test::AtScope),
            "atexactscope" => Some(Test::AtExactScope),
            "atscopeandbelow" => Some(Test::AtScopeAndBelow),
            "excludeexpired" => Some(Test::Unexpired),
            _ => None,
        },
        Term::Call { .. } => None,
        Term::Equals { property, text } => {
            let places = [
                "/properties/policyDefinitionId",
                "/properties/policyAssignmentId",
                "/properties/policyType",
                "/properties/metadata/category",
            ];
            let is_meant =
                |place: &&str| place.rsplit('/').next().is_some_and(|last| last.eq_ignore_ascii_case(property));
            places.into_iter().find(is_meant).map(|place| Test::Equals(place, fold(text)))
        }
    };
    test.ok_or_else(|| {
        filter::invalid(
            "this list knows atScope(), atExactScope(), atScopeAndBelow() and excludeExpired(), and eq for \
             policyDefinitionId, policyAssignmentId, policyType and category",
        )
    })
}
