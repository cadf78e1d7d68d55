use std::sync::Arc;

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use serde_json::{Value as Json, json};

use super::*;
use crate::arm::hierarchy::Ancestors;
use crate::template::Budget;

const SCOPE: &str = "/subscriptions/11111111-1111-1111-1111-111111111111";

fn id(rest: &str) -> ArmPath {
    ArmPath::from_id(&format!("{SCOPE}{rest}")).unwrap()
}

fn rules(rule: Json, assignment: Json) -> Result<Vec<Arc<Rule>>, Error> {
    let (definition, properties) =
        (id("/providers/Microsoft.Authorization/policyDefinitions/d"), json!({ "policyRule": rule }).into());
    Definition::read(&properties)?.check(&Budget::default())?;
    let assignment = Value::from(assignment).with("policyDefinitionId", Some(definition.id().into()));
    let assignment = Assignment::read(&id("/providers/Microsoft.Authorization/policyAssignments/a"), &assignment)?;
    let bound = assignment.bind(&[(definition.key().to_owned(), properties)].into(), &Budget::default())?;
    Ok(bound.into_iter().map(Arc::new).collect())
}

fn request() -> Request {
    let ports = json!([{ "port": 80, "from": ["10.0.0.0/24"] }, { "port": 443, "from": ["10.0.1.1", "0.0.0.0/0"] }]);
    let properties = json!({ "size": 5, "on": true, "until": "2030-01-02T00:00:00Z", "rules": ports, "none": [] });
    let body = json!({ "location": "West US", "kind": "Big", "tags": { "Env": "prod", "a.b": "c" }, "properties": properties });
    Request {
        id: id("/resourceGroups/rg/providers/A.B/things/parent/parts/Part-12"),
        resource_type: "A.B/things/parts".to_owned(),
        aliases: Aliases::default(),
        body: body.into(),
        facts: json!({ "resourceGroup": { "name": "rg" }, "requestContext": { "apiVersion": "2024-01-01" } }).into(),
    }
}

/// `@` stands for the start of an alias. `None` is an error in evaluation.
fn holds(condition: &Json) -> Option<bool> {
    let condition: Json = serde_json::from_str(&condition.to_string().replace('@', "A.B/things/parts/")).unwrap();
    let rules = rules(json!({ "if": condition, "then": { "effect": "deny" } }), json!({})).unwrap();
    match Verdict::of(&rules, request(), &Budget::default()).findings.pop().map(|finding| finding.outcome) {
        Some(Outcome::Failed(_)) => None,
        outcome => Some(outcome.is_some()),
    }
}

#[test]
fn each_operator_and_its_twin_judge_each_kind_of_field() {
    for (field, operator, target, expected) in [
        ("name", "equals", json!("PART-12"), true),
        ("fullName", "equals", json!("parent/part-12"), true),
        ("type", "like", json!("a.b/*"), true),
        ("id", "contains", json!("/RG/"), true),
        ("location", "in", json!(["eastus", "WEST us"]), true),
        ("kind", "in", json!([]), false),
        ("name", "like", json!("part"), false),
        ("name", "match", json!("????.##"), true),
        ("name", "match", json!("part-##"), false),
        ("name", "matchInsensitively", json!("part-##"), true),
        ("tags", "containsKey", json!("ENV"), true),
        ("tags['a.b']", "equals", json!("c"), true),
        ("tags[env]", "equals", json!("Prod"), true),
        ("tags.other", "equals", json!(""), false),
        ("identity.type", "in", json!(["None"]), false),
        ("@on", "equals", json!("true"), true),
        ("@SIZE", "equals", json!(5), true),
        ("X.Y/others/size", "equals", json!(5), false),
    ] {
        assert_eq!(holds(&json!({ "field": field, operator: target })), Some(expected), "{field} {operator}");
        assert_eq!(
            holds(&json!({ "field": field, format!("not{operator}"): target })),
            Some(!expected),
            "{field} not {operator}"
        );
    }
}

#[test]
fn conditions_order_count_and_compute() {
    let open = json!({ "count": { "field": "@rules[*].from[*]", "where": { "field": "@rules[*].from[*]", "equals": "0.0.0.0/0" } }, "greater": 0 });
    for (condition, expected) in [
        (json!({ "field": "@size", "lessOrEquals": 5 }), Some(true)),
        (json!({ "field": "@size", "greater": 4.5 }), Some(true)),
        (json!({ "field": "@size", "less": "6" }), None),
        (json!({ "field": "@until", "greater": "2030-01-02T01:00:00+02:00" }), Some(true)),
        (json!({ "field": "@absent", "exists": "False" }), Some(true)),
        (json!({ "field": "@rules[*].port", "in": [80, 443] }), Some(true)),
        (json!({ "field": "@rules[*].port", "equals": 80 }), Some(false)),
        (json!({ "field": "@rules[*].port", "notEquals": 80 }), Some(false)),
        (json!({ "field": "@none[*]", "equals": 1 }), Some(true)),
        (json!({ "count": { "field": "@rules[*]" }, "equals": 2 }), Some(true)),
        (json!({ "count": { "field": "@rules[*]", "where": open }, "equals": 1 }), Some(true)),
        (
            json!({ "count": { "field": "@rules[*]", "where": { "value": "[current('@rules[*].port')]", "less": 100 } }, "equals": 1 }),
            Some(true),
        ),
        (
            json!({ "count": { "value": ["x*", "part*"], "name": "p", "where": { "field": "name", "like": "[current('p')]" } }, "equals": 1 }),
            Some(true),
        ),
        (json!({ "value": "[length(field('@rules[*].port'))]", "equals": 2 }), Some(true)),
        (
            json!({ "value": "[concat(resourceGroup().name, requestContext().apiVersion)]", "equals": "rg2024-01-01" }),
            Some(true),
        ),
        (json!({ "value": "[addDays(field('@until'), -1)]", "like": "2030-01-01*" }), Some(true)),
        (json!({ "value": "[ipRangeContains('10.0.0.0/16', '10.0.1.1-10.0.1.9')]", "equals": true }), Some(true)),
        (json!({ "value": "[policy().assignmentId]", "like": "*/a" }), Some(true)),
        (json!({ "value": "[substring(field('name'), 0, 50)]", "equals": "" }), None),
        (
            json!({ "anyOf": [{ "not": { "allOf": [] } }, { "field": "[concat('tags[', 'env', ']')]", "exists": true }] }),
            Some(true),
        ),
    ] {
        assert_eq!(holds(&condition), expected, "{condition}");
    }
}

#[test]
fn when_two_rules_change_one_field_their_conflict_effects_decide() {
    let setting = |value: &str, on_conflict: &str| {
        let operations = json!([{ "operation": "addOrReplace", "field": "tags.env", "value": value }]);
        let then =
            json!({ "effect": "modify", "details": { "operations": operations, "conflictEffect": on_conflict } });
        rules(json!({ "if": { "allOf": [] }, "then": then }), json!({})).unwrap()
    };
    for (first, second, value) in
        [("deny", "audit", Some("one")), ("audit", "audit", Some("prod")), ("deny", "deny", None)]
    {
        let verdict =
            Verdict::of(&[setting("one", first), setting("two", second)].concat(), request(), &Budget::default());
        let is_denied = verdict.findings.iter().any(Finding::is_denial);
        assert_eq!(verdict.body.to_serde()["tags"]["Env"].as_str().filter(|_| !is_denied), value, "{first} {second}");
    }
}

#[test]
fn selectors_and_overrides_choose_the_effect_by_location() {
    let within = |locations: &[&str]| json!([{ "kind": "resourceLocation", "in": locations }]);
    let assignment = json!({
        "resourceSelectors": [{ "name": "s", "selectors": within(&["westus", "eastus"]) }],
        "overrides": [{ "kind": "policyEffect", "value": "Audit", "selectors": within(&["East US"]) }],
    });
    let mut policies = Policies::default();
    let bound = rules(json!({ "if": { "allOf": [] }, "then": { "effect": "deny" } }), assignment).unwrap();
    bound.into_iter().for_each(|rule| policies.add(Arc::into_inner(rule).unwrap()));
    let in_force = InForce { policies: &[Arc::new(policies)], ancestors: &Ancestors::default() };
    for (location, effects) in [("westus", vec![Effect::Deny]), ("eastus", vec![Effect::Audit]), ("global", vec![])] {
        let found = in_force.rules_for(&request().id, "a.b/things/parts", true, Some(location));
        assert_eq!(found.iter().map(|rule| rule.effect()).collect::<Vec<_>>(), effects);
    }
}

#[test]
fn a_rule_that_would_run_for_long_is_a_denial() {
    let mut condition = json!({ "field": "name", "equals": "x" });
    for _ in 0..5 {
        condition = json!({ "count": { "value": "[range(0, 100)]", "where": condition }, "greater": 0 });
    }
    let rules = rules(json!({ "if": condition, "then": { "effect": "audit" } }), json!({})).unwrap();
    assert!(Verdict::of(&rules, request(), &Budget::of(100_000)).findings[0].is_denial());
}

#[test]
fn all_eight_built_ins_are_valid() {
    let all = BUILT_IN.as_object().unwrap();
    assert_eq!(all.len(), 8);
    all.values().for_each(|properties| drop(Definition::read(properties).unwrap().check(&Budget::default()).unwrap()));
}

fn any_condition() -> impl Strategy<Value = Json> {
    let word = |words: &'static [&str]| prop::sample::select(words);
    let fields = &[
        "name",
        "tags",
        "tags[",
        "A.B/things/parts/rules[*]",
        "A.B/things/parts/rules[*].from[*]",
        "[current()]",
        "[field('kind')]",
    ];
    let operand = prop_oneof![
        word(fields).prop_map(Json::from),
        any::<i64>().prop_map(Json::from),
        Just(json!([1, "a"])),
        Just(json!({}))
    ];
    let operators = &["equals", "notIn", "contains", "containsKey", "like", "match", "less", "exists", "other"];
    let test = (word(&["field", "value"]), operand.clone(), word(operators), operand.clone());
    test.prop_map(|(kind, subject, operator, target)| json!({ kind: subject, operator: target })).prop_recursive(
        4,
        16,
        3,
        move |inner| {
            prop_oneof![
                (word(&["allOf", "anyOf"]), prop::collection::vec(inner.clone(), 0..3))
                    .prop_map(|(kind, all)| json!({ kind: all })),
                (word(&["field", "value"]), operand.clone(), inner)
                    .prop_map(|(kind, over, only)| json!({ "count": { kind: over, "where": only }, "greater": 0 })),
            ]
        },
    )
}

proptest! {
    #![proptest_config(Config { rng_seed: RngSeed::Fixed(16), cases: 1000, failure_persistence: None, ..Config::default() })]

    #[test]
    fn a_condition_is_refused_or_is_the_opposite_of_its_negation(condition in any_condition()) {
        if rules(json!({ "if": condition, "then": { "effect": "deny" } }), json!({})).is_ok() {
            prop_assert_eq!(holds(&condition), holds(&json!({ "not": condition })).map(|holds| !holds));
        }
    }
}
