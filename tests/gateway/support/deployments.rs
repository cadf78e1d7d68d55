//! Templates, and deploying them.

use super::*;

pub const DEPLOYMENTS: &str = "/providers/Microsoft.Resources/deployments";

/// The id of a deployment in [`GROUP`].
pub fn deployment(name: &str) -> String {
    format!("{GROUP}{DEPLOYMENTS}/{name}")
}

pub fn template(resources: Value) -> Value {
    json!({ "$schema": "https://example.test/template.json#", "contentVersion": "1.0.0.0", "resources": resources })
}

/// A widget in `westus`, with `more` keys.
pub fn declared(name: &str, more: Value) -> Value {
    with(json!({ "type": "Contoso.Widgets/widgets", "apiVersion": VERSION, "name": name, "location": "westus" }), more)
}

/// A nested deployment with inner scope, as Bicep writes a module.
pub fn module(name: &str, inner: Value, parameters: Value) -> Value {
    let properties = json!({
        "mode": "Incremental", "expressionEvaluationOptions": { "scope": "inner" }, "template": inner, "parameters": parameters,
    });
    json!({ "type": "Microsoft.Resources/deployments", "apiVersion": "2022-09-01", "name": name, "properties": properties })
}

pub fn with(mut object: Value, more: Value) -> Value {
    object.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
    object
}

/// An incremental deployment's request.
pub fn request(template: Value) -> Value {
    request_with(template, json!({}))
}

pub fn request_with(template: Value, properties: Value) -> Value {
    json!({ "properties": with(json!({ "mode": "Incremental", "template": template }), properties) })
}

impl Client {
    /// Returns the deployment's `properties` once it has ended.
    pub async fn deploy(&self, id: &str, request: Value) -> Value {
        self.put(id, request).await.assert_status(201);
        self.ending_of(id).await
    }

    pub async fn ending_of(&self, id: &str) -> Value {
        let ended = async || {
            let properties = self.get(id).await.assert_status(200).json()["properties"].take();
            Some(properties).filter(|it| !["Accepted", "Running"].contains(&it["provisioningState"].as_str().unwrap()))
        };
        eventually_some("the deployment ends", ended).await
    }

    /// The `properties` of each.
    pub async fn operations_of(&self, id: &str) -> Vec<Value> {
        let pages = self.pages(format!("{id}/operations?api-version={VERSION}")).await;
        let items = pages.iter().flat_map(|page| page.json()["value"].as_array().unwrap().clone());
        items.map(|item| item["properties"].clone()).collect()
    }
}

#[track_caller]
pub fn assert_succeeded(properties: &Value) {
    assert_eq!(properties["provisioningState"], "Succeeded", "{properties:#}");
}

/// The codes of a failed deployment's error, from the outermost to the first of the innermost.
#[track_caller]
pub fn causes_of(properties: &Value) -> Vec<&str> {
    assert_eq!(properties["provisioningState"], "Failed", "{properties:#}");
    let errors = std::iter::successors(Some(&properties["error"]), |error| error["details"].get(0));
    errors.map(|error| error["code"].as_str().unwrap()).collect()
}

impl Mock {
    /// The last segment of the path of each request that fits.
    pub fn names(&self, pattern: &str) -> Vec<String> {
        self.matching(pattern).iter().map(|seen| name_of(&seen.path).to_owned()).collect()
    }
}
