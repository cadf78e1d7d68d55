//! Writing, reading and deleting definitions, sets, assignments and exemptions.

use super::*;

fn object(scope: &str, kind: &str, name: &str) -> String {
    format!("{scope}{AUTHORIZATION}/policy{kind}/{name}")
}

fn with_limit(effect: &str) -> Value {
    let mut body = rule(json!({ "field": SIZE, "greater": "[parameters('limit')]" }), json!({ "effect": effect }));
    body["properties"]["parameters"] = json!({ "limit": { "type": "Integer" } });
    body
}

#[tokio::test]
async fn a_definition_is_made_changed_listed_and_deleted_once_nothing_uses_it() {
    let (gate, id) = (Gate::start().await, object(SUBSCRIPTION, "Definitions", "Limit"));
    gate.get(object("", "Definitions", "Limit"))
        .token(Token::of(ALICE))
        .await
        .assert_error(404, "PolicyDefinitionNotFound");
    let made = gate.put(&id, with_limit("audit")).await.assert_status(201).json();
    assert_eq!(
        (&made["properties"]["policyType"], &made["properties"]["metadata"]["createdBy"]),
        (&json!("Custom"), &json!(OWNER))
    );
    let assignment = gate.assign_policy(GROUP, &id.to_uppercase(), json!({ "limit": 5 })).await.assert_status(201).id();
    gate.put(widget("w"), sized(6)).await.assert_status(201);

    let mut changed = gate.get(&id).await.json();
    changed["properties"]["policyRule"]["then"] = deny();
    gate.put(&id, changed).await.assert_status(201);
    gate.put(widget("w"), sized(6)).await.assert_denied();
    let unfit = gate.put(&id, rule(too_large(), deny())).await.assert_error(400, "InvalidPolicyParameterUpdate");
    assert!(unfit.error_message().contains(&assignment));
    gate.put(&id, with_limit("deployIfNotExists")).await.assert_error(400, "PolicyEffectNotSupported");
    assert_eq!(gate.get(object(SUBSCRIPTION, "Definitions", "")).await.names().len(), 9);

    gate.delete(&id).await.assert_error(400, "InvalidDeletePolicyDefinitionRequest");
    for target in [&assignment, &id] {
        assert_eq!(&gate.delete(target).await.assert_status(200).id(), target);
        gate.delete(target).await.assert_status(204);
    }
    gate.put(widget("w"), sized(6)).await.assert_status(200);
}

#[tokio::test]
async fn a_bad_rule_is_refused_with_its_place() {
    let gate = Gate::start().await;
    for (condition, then, code, place) in [
        (
            json!({ "allOf": [too_large(), { "field": "name", "equal": "x" }] }),
            deny(),
            "InvalidPolicyRule",
            "if.allOf[1].equal",
        ),
        (json!({ "not": { "field": "colour", "equals": "x" } }), deny(), "InvalidPolicyRule", "if.not.field"),
        (json!({ "field": "name", "in": "[parameters('none')]" }), deny(), "InvalidPolicyRule", "if.in"),
        (json!({ "value": "[newGuid()]", "equals": "x" }), deny(), "InvalidPolicyRule", "newGuid"),
        (json!({ "field": "name", "like": "*a*" }), deny(), "InvalidPolicyRule", "if.like"),
        (json!({ "field": "Contoso.Widgets/wodgets/size", "equals": 1 }), deny(), "InvalidPolicyAlias", "wodgets"),
        (too_large(), json!({ "effect": "forbid" }), "InvalidPolicyRule", "then.effect"),
        (too_large(), json!({ "effect": "modify", "details": {} }), "InvalidPolicyRule", "then.details"),
        (too_large(), json!({ "effect": "deny", "EFFECT": "audit" }), "InvalidRequestContent", "twice"),
    ] {
        let reply =
            gate.put(object(SUBSCRIPTION, "Definitions", "d"), rule(condition, then)).await.assert_error(400, code);
        assert!(reply.error_message().contains(place), "{reply:?}");
    }
    gate.put(object(GROUP, "Definitions", "d"), rule(too_large(), deny())).await.assert_error(400, "InvalidScope");
    gate.delete(ALLOWED_LOCATIONS).await.assert_error(400, "InvalidScope");
}

#[tokio::test]
async fn an_assignment_that_could_not_be_enforced_is_refused() {
    let gate = Gate::start().await;
    for effect in ["deployIfNotExists", "auditIfNotExists"] {
        let definition = gate.define_policy(SUBSCRIPTION, with_limit(effect)).await;
        let refused = gate.assign_policy(GROUP, &definition, json!({ "limit": 1 })).await;
        assert!(refused.assert_error(400, "PolicyEffectNotSupported").error_message().contains(effect));
    }
    let definition = gate.define_policy(SUBSCRIPTION, with_limit("deny")).await;
    for values in [json!({}), json!({ "limit": "five" }), json!({ "limit": 1, "other": 2 })] {
        gate.assign_policy(GROUP, &definition, values).await.assert_error(400, "InvalidPolicyParameters");
    }
    let limit = || json!({ "limit": 1 });
    gate.assign_policy(SECOND_SUBSCRIPTION, &definition, limit()).await.assert_error(400, "PolicyDefinitionNotFound");
    gate.assign_policy(&group("none"), &definition, limit()).await.assert_error(404, "ResourceGroupNotFound");
    let misspelt = properties(json!({ "policyDefinitionId": definition, "notScope": [GROUP] }));
    gate.put(object(GROUP, "Assignments", "a"), misspelt).await.assert_error(400, "InvalidRequestContent");
    gate.grant(ALICE, CONTRIBUTOR_ROLE, SUBSCRIPTION).await.assert_status(201);
    gate.assign_policy(GROUP, &definition, limit()).token(Token::of(ALICE)).await.assert_status(403);
}

#[tokio::test]
async fn a_set_hands_its_parameters_on_and_an_exemption_lifts_one_member() {
    let (gate, set) = (Gate::start().await, object(SUBSCRIPTION, "SetDefinitions", "s"));
    let definition = gate.define_policy(SUBSCRIPTION, with_limit("deny")).await;
    let members = json!([
        { "policyDefinitionId": definition, "policyDefinitionReferenceId": "size", "parameters": { "limit": { "value": "[parameters('most')]" } } },
        { "policyDefinitionId": REQUIRE_TAG, "parameters": { "tagName": { "value": "owner" } } },
    ]);
    let body = properties(json!({ "parameters": { "most": { "type": "Integer" } }, "policyDefinitions": members }));
    gate.put(&set, body).await.assert_status(201);
    gate.delete(&definition).await.assert_error(400, "InvalidDeletePolicyDefinitionRequest");
    let assignment = gate.assign_policy(SUBSCRIPTION, &set, json!({ "most": 5 })).await.assert_status(201).id();
    gate.delete(&set).await.assert_error(400, "InvalidDeletePolicySetDefinitionRequest");
    let broken =
        async || gate.put(widget("w"), sized(6)).await.assert_denied().json()["error"]["additionalInfo"].take();
    assert_eq!(
        (broken().await.as_array().unwrap().len(), &broken().await[0]["info"]["policySetDefinitionId"]),
        (2, &json!(set))
    );

    let exemption =
        |more| properties(with(json!({ "policyAssignmentId": assignment, "exemptionCategory": "Waiver" }), more));
    let id = object(GROUP, "Exemptions", "e");
    gate.grant(ALICE, OWNER_ROLE, GROUP).await.assert_status(201);
    gate.put(&id, exemption(json!({}))).token(Token::of(ALICE)).await.assert_error(403, "LinkedAuthorizationFailed");
    let elsewhere = object(SECOND_SUBSCRIPTION, "Exemptions", "e");
    gate.put(elsewhere, exemption(json!({}))).await.assert_error(400, "PolicyAssignmentNotFound");
    gate.put(&id, exemption(json!({ "policyDefinitionReferenceIds": ["SIZE"] }))).await.assert_status(201);
    assert_eq!(broken().await[0]["info"]["policyDefinitionId"], REQUIRE_TAG);
    gate.put(&id, exemption(json!({ "expiresOn": "2020-01-01T00:00:00Z" }))).await.assert_status(200);
    assert_eq!(broken().await.as_array().unwrap().len(), 2);
    gate.put(&id, exemption(json!({}))).await.assert_status(200);
    gate.put(widget("w"), sized(6)).await.assert_status(201);

    gate.delete_group(GROUP).await.assert_status(200);
    gate.create(GROUP, "westus").await;
    gate.put(widget("w"), sized(6)).await.assert_denied();
}

#[tokio::test]
async fn an_override_must_name_a_member_of_its_set() {
    let (gate, set) = (Gate::start().await, object(SUBSCRIPTION, "SetDefinitions", "s"));
    let definition = gate.define_policy(SUBSCRIPTION, with_limit("audit")).await;
    let limit = json!({ "limit": { "value": 5 } });
    let member =
        json!({ "policyDefinitionId": definition, "policyDefinitionReferenceId": "size", "parameters": limit });
    gate.put(&set, properties(json!({ "policyDefinitions": [member] }))).await.assert_status(201);
    let assign = |reference: &str| {
        let selector = json!({ "kind": "policyDefinitionReferenceId", "in": [reference] });
        let overrides = json!([{ "kind": "policyEffect", "value": "deny", "selectors": [selector] }]);
        let body = properties(json!({ "policyDefinitionId": set, "overrides": overrides }));
        gate.put(object(SUBSCRIPTION, "Assignments", "a"), body)
    };
    assert!(assign("sise").await.assert_error(400, "InvalidRequestContent").text().contains("sise"));
    assign("Size").await.assert_status(201);
    gate.put(widget("w"), sized(6)).await.assert_denied();
}

#[tokio::test]
async fn a_list_shows_what_is_above_at_or_beneath_its_scope() {
    let gate = Gate::start().await;
    gate.create(widget("w"), "westus").await;
    gate.create(group("other"), "westus").await;
    let body = assignment_body(ALLOWED_LOCATIONS, json!({ "listOfAllowedLocations": ["westus"] }));
    let scopes = [management_group(TENANT), SUBSCRIPTION.into(), GROUP.into(), widget("w"), group("other")];
    for (scope, name) in scopes.iter().zip(["a", "b", "c", "d", "e"]) {
        gate.put(object(scope, "Assignments", name), body.clone()).await.assert_status(201);
    }
    let by_definition = format!("policyDefinitionId%20eq%20'{REQUIRE_TAG}'");
    for (filter, expected) in
        [("", "abcd"), ("atScope()", "abc"), ("atExactScope()", "c"), ("atScopeAndBelow()", "cd"), (&by_definition, "")]
    {
        let mut names = gate
            .get(format!("{}?api-version={VERSION}&$filter={filter}", object(GROUP, "Assignments", "")))
            .await
            .names();
        names.sort();
        assert_eq!(names.concat(), expected, "{filter}");
    }
}

#[tokio::test]
async fn an_assignment_goes_with_its_resource() {
    let gate = Gate::start().await;
    for id in [widget("w"), gadget("g")] {
        gate.create(&id, "westus").await;
        let assignment = gate.allow_only("westus", &id).await;
        gate.delete(&id).await.assert_status(200);
        gate.get(assignment).await.assert_error(404, "PolicyAssignmentNotFound");
    }
}

#[tokio::test]
async fn the_rules_of_one_subscription_are_bounded_together() {
    let gate = Gate::start().await;
    let names: Vec<_> = (0..15_000).map(|number| format!("name-{number}")).collect();
    let definition = gate.define_policy(SUBSCRIPTION, rule(json!({ "field": "name", "in": names }), deny())).await;
    let member =
        |number| json!({ "policyDefinitionId": definition, "policyDefinitionReferenceId": format!("m{number}") });
    let members = json!({ "properties": { "policyDefinitions": (0..6).map(member).collect::<Vec<_>>() } });
    let set = gate.put(format!("{SUBSCRIPTION}{AUTHORIZATION}/policySetDefinitions/large"), members).await;
    let set = set.assert_status(201).id();
    for _ in 0..100 {
        let reply = gate.assign_policy(GROUP, &set, json!({})).await;
        if reply.status != 201 {
            assert!(
                reply.text().contains("PolicyLimitExceeded") && reply.text().contains("together"),
                "{}",
                reply.text()
            );
            return;
        }
    }
    panic!("there is no bound");
}

#[tokio::test]
async fn a_reply_spells_each_member_in_the_usual_case() {
    let gate = Gate::start().await;
    let written = json!({
        "POLICYDEFINITIONID": REQUIRE_TAG, "Parameters": { "tagName": { "value": "owner" } }, "definitionversion": "1.*.*",
    });
    let reply = gate.put(object(GROUP, "Assignments", "a"), properties(written)).await.assert_status(201).json();
    let mut names: Vec<_> = reply["properties"].as_object().unwrap().keys().collect();
    names.sort();
    assert_eq!(
        names,
        ["definitionVersion", "enforcementMode", "metadata", "parameters", "policyDefinitionId", "scope"]
    );
}
