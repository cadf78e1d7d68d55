//! Every route that the gateway answers itself.

use super::{Route, Who, groups, lists, moves, operations};
use crate::arm::action::Verb;

macro_rules! routes {
    ($($pattern:literal { $($verb:ident for $who:ident => $handler:path,)+ })+) => {
        pub static ALL: &[Route] = &[$($(
            Route { verb: Verb::$verb, pattern: $pattern, who: Who::$who, handler: |call| Box::pin($handler(call)) },
        )+)+];
    };
}

routes! {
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
        Read for Initiator => operations::poll,
    }
}
