//! A template is planned or refused within its budget, its plan can be carried out in some order, and nothing that is
//! shown of it has its secure parameter in it.

use std::sync::Arc;

use serde_json::json;

use crate::arm::ArmPath;
use crate::arm::clock::Timestamp;
use crate::template::secrets::redacted;
use crate::template::{Answers, Budget, Catalog, Document, Error, Evaluated, Input, Mode, Part, Plan, Value, json};

pub const GROUP: &str = "/subscriptions/11111111-1111-1111-1111-111111111111/resourceGroups/rg";
/// The value of a parameter `secret`.
pub const SECRET: &str = "k9-hunter2-Qz";

struct OneProvider;

impl Catalog for OneProvider {
    fn provider(&self, namespace: &str) -> Option<Value> {
        let widgets = json!({ "resourceType": "widgets", "locations": ["West US"], "apiVersions": ["2024-01-01"] });
        (namespace == "A.B").then(|| json!({ "namespace": "A.B", "resourceTypes": [widgets] }).into())
    }

    fn role(&self, _: &str) -> Option<String> {
        None
    }
}

pub fn plan(template: &Value, parameters: Value, scope: &str, budget: &Budget) -> Result<Plan, Error> {
    let scope = ArmPath::from_id(scope).unwrap();
    let group = scope.group().map(|name| json!({ "id": GROUP, "name": name, "location": "westus" }));
    let input = Input {
        secure_strings: Default::default(),
        facts: json!({ "resourceGroup": group, "subscription": { "subscriptionId": scope.subscription() } }).into(),
        name: "main".to_owned(),
        location: None,
        mode: Mode::Incremental,
        template: template.clone(),
        template_uri: None,
        seed: uuid::Uuid::nil(),
        started: Timestamp(1_700_000_000_000),
        scope,
        parameters,
    };
    Plan::new(Document::parse(template, budget)?.into(), input, Arc::new(OneProvider), budget)
}

/// A template with the secure parameter, in which `text` is a resource's property.
pub fn around(text: &str) -> Value {
    let resource = json!({ "type": "A.B/c", "apiVersion": "1", "name": "n", "properties": { "result": text } });
    let parameters = json!({ "secret": { "type": "securestring" } });
    json!({ "$schema": "", "contentVersion": "", "parameters": parameters, "resources": [resource] }).into()
}

/// The input is a template, or else one expression.
pub fn check(input: &[u8]) -> bool {
    let text = String::from_utf8_lossy(input);
    let template = if text.starts_with('[') { Ok(around(text.trim_end())) } else { json::parse(&text) };
    let Ok(template) = template else { return false };
    assert_eq!(json::parse(&template.to_json()).unwrap(), template);

    let has_secret = template.get("parameters").is_some_and(|declared| declared.get("secret").is_some());
    let parameters = Value::object([]).with("secret", has_secret.then(|| Value::from(SECRET).secured()));
    let assert_safe = |shown: String| assert!(!shown.contains(SECRET) || text.contains(&SECRET[..5]), "{shown}");
    let budget = Budget::of(100_000);
    let plan = match plan(&template, parameters, GROUP, &budget) {
        Ok(plan) => plan,
        Err(error) => {
            assert_safe(error.describe(json::line_of(&text, &[], &error.path())));
            return false;
        }
    };
    assert_safe(plan.shown_parameters().to_json() + &plan.document().shown.to_json());
    let mut has_ended = vec![false; plan.resources().len()];
    while let Some(first) = has_ended.iter().position(|has_ended| !has_ended) {
        let can_start =
            |&next: &usize| !has_ended[next] && plan.resources()[next].depends_on.iter().all(|&it| has_ended[it]);
        let next = (first..has_ended.len()).find(can_start).expect("the dependencies have no cycle");
        has_ended[next] = true;
        assert_safe(plan.resources()[next].path.as_ref().map(ArmPath::to_string).unwrap_or_default());
        match plan.evaluate(Part::Resource(next), &Answers::default(), &budget) {
            Ok(Evaluated::Known(body)) => assert_safe(redacted(&body).to_json()),
            Ok(Evaluated::Waits(needs)) => needs.into_iter().for_each(|need| assert_safe(need.id + &need.api_version)),
            Err(error) => {
                assert_safe(error.to_string());
                return false;
            }
        }
    }
    true
}
