//! Policy, management groups and the activity log, in a few words.

use super::*;

pub const ALLOWED_LOCATIONS: &str =
    "/providers/Microsoft.Authorization/policyDefinitions/e56962a6-4747-49cd-b67b-bf8b01975c4c";
pub const REQUIRE_TAG: &str =
    "/providers/Microsoft.Authorization/policyDefinitions/871b6d14-10aa-478d-b590-94f262ecfa99";
pub const MANAGEMENT_GROUPS: &str = "/providers/Microsoft.Management/managementGroups";
pub const ACTIVITY_LOG: &str = "/providers/Microsoft.Insights/eventtypes/management/values";

pub fn management_group(name: &str) -> String {
    format!("{MANAGEMENT_GROUPS}/{name}")
}

pub fn properties(properties: Value) -> Value {
    json!({ "properties": properties })
}

/// `values` are by name.
pub fn assignment_body(definition: &str, values: Value) -> Value {
    let given = values.as_object().unwrap().iter().map(|(name, value)| (name.clone(), json!({ "value": value })));
    properties(json!({ "policyDefinitionId": definition, "parameters": Value::from_iter(given) }))
}

pub fn rule(condition: Value, then: Value) -> Value {
    properties(json!({ "mode": "All", "policyRule": { "if": condition, "then": then } }))
}

impl Client {
    /// Under a new name. Returns its id.
    pub async fn define_policy(&self, scope: &str, body: Value) -> String {
        self.put(format!("{scope}{AUTHORIZATION}/policyDefinitions/{}", new_guid()), body).await.assert_status(201).id()
    }

    pub fn assign_policy(&self, scope: &str, definition: &str, values: Value) -> Call {
        self.put(
            format!("{scope}{AUTHORIZATION}/policyAssignments/{}", new_guid()),
            assignment_body(definition, values),
        )
    }

    /// Defines a rule in [`SUBSCRIPTION`] and assigns it there. Returns the assignment's id.
    pub async fn enforce(&self, condition: Value, then: Value) -> String {
        let definition = self.define_policy(SUBSCRIPTION, rule(condition, then)).await;
        self.assign_policy(SUBSCRIPTION, &definition, json!({})).await.assert_status(201).id()
    }

    pub async fn allow_only(&self, location: &str, scope: &str) -> String {
        let values = json!({ "listOfAllowedLocations": [location] });
        self.assign_policy(scope, ALLOWED_LOCATIONS, values).await.assert_status(201).id()
    }

    pub fn put_management_group(&self, name: &str, parent: &str) -> Call {
        self.put(
            management_group(name),
            properties(json!({ "details": { "parent": { "id": management_group(parent) } } })),
        )
    }

    pub fn move_subscription(&self, subscription: &str, group: &str) -> Call {
        self.call("PUT", management_group(group) + subscription)
    }

    /// From all pages, newest first.
    pub async fn events(&self, scope: &str, filter: &str) -> Vec<Value> {
        let filter = form_urlencoded::Serializer::new(String::new()).append_pair("$filter", filter).finish();
        let pages = self.pages(format!("{scope}{ACTIVITY_LOG}?api-version=2015-04-01&{filter}")).await;
        pages.iter().flat_map(|page| page.json()["value"].as_array().unwrap().clone()).collect()
    }
}

impl Reply {
    #[track_caller]
    pub fn assert_denied(self) -> Self {
        self.assert_error(403, "RequestDisallowedByPolicy")
    }
}
