//! The ids and paths of the default configuration.

use serde_json::{Value, json};

pub const VERSION: &str = "2024-01-01";
pub const AUDIENCE: &str = "https://management.example.test/";
pub const ISSUER: &str = "https://sts.example.test/{tenantid}/";

pub const TENANT: &str = "22222222-2222-2222-2222-222222222222";
pub const FOREIGN_TENANT: &str = "ffffffff-2222-2222-2222-222222222222";
/// Has the Owner role at `/`.
pub const OWNER: &str = "33333333-3333-3333-3333-333333333333";
/// These two have no role until a test assigns one.
pub const ALICE: &str = "a11ce000-0000-0000-0000-000000000000";
pub const BOB: &str = "b0b00000-0000-0000-0000-000000000000";

pub const SUBSCRIPTION: &str = "/subscriptions/11111111-aaaa-1111-1111-111111111111";
pub const SECOND_SUBSCRIPTION: &str = "/subscriptions/22222222-aaaa-1111-1111-111111111111";
/// Belongs to [`FOREIGN_TENANT`].
pub const FOREIGN_SUBSCRIPTION: &str = "/subscriptions/ffffffff-aaaa-1111-1111-111111111111";
pub const UNKNOWN_SUBSCRIPTION: &str = "/subscriptions/00000000-aaaa-1111-1111-111111111111";
pub const GROUP: &str = "/subscriptions/11111111-aaaa-1111-1111-111111111111/resourceGroups/rg";

/// First party, with three endpoints and declared types.
pub const WIDGETS: &str = "/providers/Contoso.Widgets";
/// Third party, with one endpoint and no declared types or versions.
pub const GADGETS: &str = "/providers/Fabrikam.Gadgets";

pub fn group(name: &str) -> String {
    format!("{SUBSCRIPTION}/resourceGroups/{name}")
}

pub fn widget(name: &str) -> String {
    format!("{GROUP}{WIDGETS}/widgets/{name}")
}

pub fn gadget(name: &str) -> String {
    format!("{GROUP}{GADGETS}/gadgets/{name}")
}

/// The least body that creates a group or a tracked resource.
pub fn located(location: &str) -> Value {
    json!({ "location": location })
}

/// The last segment of an id.
pub fn name_of(id: &str) -> &str {
    id.rsplit('/').next().unwrap()
}

pub fn is_guid(text: &str) -> bool {
    text.len() == 36 && uuid::Uuid::try_parse(text).is_ok()
}
