//! Resource ids, from a type and names.

use super::functions::{Arguments, Given};
use super::value::same_name;
use crate::arm::ArmPath;
use crate::arm::hierarchy::MANAGEMENT_GROUPS;
use crate::arm::name::parse_guid;
use crate::arm::path::SUBSCRIPTION_DEPTH;

pub const GROUPS: &str = "Microsoft.Resources/resourceGroups";

pub fn segments(text: &str) -> impl Iterator<Item = &str> + Clone {
    text.split('/').filter(|segment| !segment.is_empty())
}

/// `A.B/x/a/y/b` for the type `A.B/x/y` and the names `a` and `b`. `None` unless there is one name for each level.
pub fn relative_id<'a>(resource_type: &str, names: impl Iterator<Item = &'a str> + Clone) -> Option<String> {
    let mut types = segments(resource_type);
    let mut id = types.next()?.to_owned();
    let levels = types.clone().count();
    (levels > 0 && levels == names.clone().count()).then(|| {
        id.extend(types.zip(names).flat_map(|(level, name)| ["/", level, "/", name]));
        id
    })
}

/// The whole id of `relative` in `scope`. A subscription's groups have an id of their own kind.
pub fn id_in(scope: &str, relative: &str) -> String {
    let scope = scope.trim_end_matches('/');
    match relative.rsplit_once('/') {
        Some((kind, name)) if same_name(kind, GROUPS) && segments(scope).count() == SUBSCRIPTION_DEPTH => {
            format!("{scope}/resourceGroups/{name}")
        }
        _ => format!("{scope}/providers/{relative}"),
    }
}

/// The id of the subscription or the management group that a deployment's scope is or lies in.
pub fn owner_of(scope: &ArmPath) -> &str {
    if scope.is_management_group() { scope.id() } else { scope.id_to(SUBSCRIPTION_DEPTH) }
}

/// `resourceId()` and its relatives, by the function's name in lower case. `here` is the deployment's scope.
pub fn call(key: &str, here: &ArmPath, arguments: &Arguments<'_>) -> Given {
    let texts = arguments.all(Arguments::text)?;
    let position = match key {
        "extensionresourceid" => Some(1),
        _ => texts.iter().position(|text| text.contains('/')),
    };
    let Some((before, [resource_type, names @ ..])) = position.and_then(|position| texts.split_at_checked(position))
    else {
        return Err(arguments.failed("no argument is a resource type, such as 'Contoso.Widgets/widgets'"));
    };
    let subscription = |id: &str| match parse_guid(id) {
        Some(_) => Ok(format!("/subscriptions/{id}")),
        None => Err(arguments.wrong(0, "the GUID of a subscription")),
    };
    let (own_subscription, is_in_management_group) = (owner_of(here), here.is_management_group());
    let scope = match (key, before) {
        ("resourceid", []) if is_in_management_group => String::new(),
        ("managementgroupresourceid", []) if is_in_management_group => here.id().to_owned(),
        ("resourceid", [group]) if is_in_management_group && parse_guid(group).is_none() => {
            return Err(arguments.failed("in a management group it needs the GUID of a subscription"));
        }
        ("subscriptionresourceid", []) if is_in_management_group => {
            return Err(arguments.failed("in a management group it needs the GUID of a subscription"));
        }
        ("resourceid", []) => here.id().to_owned(),
        // Without a group of its own, a template may name only the subscription.
        ("resourceid", [id]) if here.group().is_none() && parse_guid(id).is_some() => subscription(id)?,
        ("resourceid", [group]) => format!("{own_subscription}/resourceGroups/{group}"),
        ("resourceid", [id, group]) => format!("{}/resourceGroups/{group}", subscription(id)?),
        ("subscriptionresourceid", []) => own_subscription.to_owned(),
        ("subscriptionresourceid", [id]) => subscription(id)?,
        ("tenantresourceid", []) => String::new(),
        ("managementgroupresourceid", [name]) => format!("{MANAGEMENT_GROUPS}/{name}"),
        ("managementgroupresourceid", []) => return Err(arguments.failed("it needs the name of a management group")),
        ("extensionresourceid", [target]) => (*target).to_owned(),
        _ => return Err(arguments.failed("too many arguments come before the type")),
    };
    let relative = relative_id(resource_type, names.iter().copied()).ok_or_else(|| {
        let levels = segments(resource_type).count().saturating_sub(1);
        arguments
            .failed(&format!("it takes one name for each level of the type. That is {levels}, not {}", names.len()))
    })?;
    Ok(id_in(&scope, &relative).into())
}
