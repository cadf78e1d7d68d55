//! Role assignments, role definitions and locks, in a few words.

use super::*;

pub const AUTHORIZATION: &str = "/providers/Microsoft.Authorization";
pub const OWNER_ROLE: &str = "8e3af657-a8ff-443c-a75c-2fe8c4bcb635";
pub const READER_ROLE: &str = "acdd72a7-3385-48ef-bd42-f606fba81ae7";
pub const CONTRIBUTOR_ROLE: &str = "b24988ac-6180-42a0-ab88-20f7382dd24c";

pub fn new_guid() -> String {
    uuid::Uuid::new_v4().to_string()
}

pub fn grant_body(principal: &str, role: &str) -> Value {
    let definition = format!("{SUBSCRIPTION}{AUTHORIZATION}/roleDefinitions/{role}");
    json!({ "properties": { "principalId": principal, "roleDefinitionId": definition } })
}

impl Client {
    /// Assigns a role under a new name. The scope of the root is "".
    pub fn grant(&self, principal: &str, role: &str, scope: &str) -> Call {
        self.put(format!("{scope}{AUTHORIZATION}/roleAssignments/{}", new_guid()), grant_body(principal, role))
    }

    /// Puts a lock that is named after its level, and returns its id.
    pub async fn lock(&self, scope: &str, level: &str) -> String {
        let put =
            self.put(format!("{scope}{AUTHORIZATION}/locks/{level}"), json!({ "properties": { "level": level } }));
        put.await.assert_status(201).id()
    }
}

impl Reply {
    pub fn id(&self) -> String {
        self.json()["id"].as_str().unwrap().to_owned()
    }
}
