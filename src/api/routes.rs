//! Every route that the gateway answers itself.

use super::{Route, Who, groups, lists, moves, providers, skus, subscriptions, tags};
use crate::arm::action::Verb;

macro_rules! routes {
    ($($pattern:literal { $($verb:ident for $who:ident => $handler:path,)+ })+) => {
        pub static ALL: &[Route] = &[$($(
            Route { verb: Verb::$verb, pattern: $pattern, who: Who::$who, handler: |call| Box::pin($handler(call)) },
        )+)+];
    };
}

routes! {
    "/tenants" {
        Read for Tenant => subscriptions::tenants,
    }
    "/providers" {
        Read for Tenant => providers::list,
    }
    "/providers/{namespace}" {
        Read for Tenant => providers::get,
    }
    "/subscriptions" {
        Read for Tenant => subscriptions::list,
    }
    "/subscriptions/{subscription}" {
        Read for Member => subscriptions::get,
    }
    "/subscriptions/{subscription}/locations" {
        Read for Member => subscriptions::locations,
    }
    "/subscriptions/{subscription}/providers" {
        Read for Member => providers::list,
    }
    "/subscriptions/{subscription}/providers/{namespace}" {
        Read for Member => providers::get,
    }
    "/subscriptions/{subscription}/providers/{namespace}/register" {
        Post for Granted => providers::register,
    }
    "/subscriptions/{subscription}/providers/{namespace}/unregister" {
        Post for Granted => providers::unregister,
    }
    "/subscriptions/{subscription}/providers/{namespace}/skus" {
        Read for Member => skus::list,
    }
    "/subscriptions/{subscription}/resources" {
        Read for Lister => lists::resources,
    }
    "/subscriptions/{subscription}/resourceGroups/{group}/resources" {
        Read for Lister => lists::resources,
    }
    "/subscriptions/{subscription}/tagNames" {
        Read for Lister => tags::names::list,
    }
    "/subscriptions/{subscription}/tagNames/{name}" {
        Put for Granted => tags::names::put,
        Delete for Granted => tags::names::delete,
    }
    "/subscriptions/{subscription}/tagNames/{name}/tagValues/{value}" {
        Put for Granted => tags::names::put,
        Delete for Granted => tags::names::delete,
    }
    "{scope}/providers/Microsoft.Resources/tags/default" {
        Read for Granted => tags::get,
        Put for Granted => tags::write,
        Patch for Granted => tags::write,
        Delete for Granted => tags::write,
    }
    "/subscriptions/{subscription}/resourceGroups" {
        Read for Lister => lists::groups,
    }
    "/subscriptions/{subscription}/resourceGroups/{group}" {
        Read for Granted => groups::get,
        Put for Granted => groups::put,
        Patch for Granted => groups::patch,
        Delete for Granted => groups::delete,
    }
    "/subscriptions/{subscription}/resourceGroups/{group}/moveResources" {
        Post for Granted => moves::start,
    }
    "/subscriptions/{subscription}/resourceGroups/{group}/validateMoveResources" {
        Post for Granted => moves::validate,
    }
    "/subscriptions/{subscription}/operationResults/{operation}" {
        Read for Initiator => tags::resource::conclude_and_poll,
    }
}
