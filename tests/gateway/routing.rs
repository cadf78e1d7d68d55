//! Which endpoint each shape of URL reaches.

use crate::support::*;

#[tokio::test]
async fn a_tracked_resource_and_all_beneath_it_follow_its_location() {
    let gate = Gate::start().await;
    gate.create(widget("w"), "East US").await;
    let calls = [
        ("GET", "w"),
        ("HEAD", "w"),
        ("PATCH", "w"),
        ("POST", "w/restart"),
        ("GET", "w/skus"),
        ("PUT", "w/gears/g"),
        ("GET", "w/gears"),
        ("POST", "w/gears/g/spin"),
        ("DELETE", "w/gears/g"),
        ("DELETE", "w"),
    ];
    for (method, name) in calls {
        assert_routed(&gate, method, &widget(name), &gate.east).await;
    }
}

#[tokio::test]
async fn one_name_in_two_groups_is_two_resources() {
    let gate = Gate::start().await;
    let groups = [group("other"), format!("{SECOND_SUBSCRIPTION}/resourceGroups/rg")];
    gate.create(widget("w"), "eastus").await;
    for (group, (location, mock)) in groups.iter().zip([("westus", &gate.west), ("Global", &gate.global)]) {
        let path = format!("{group}{WIDGETS}/widgets/w");
        gate.create(group, "eastus").await;
        gate.create(&path, location).await;
        assert_routed(&gate, "GET", &path, mock).await;
    }
    assert_routed(&gate, "GET", &widget("w"), &gate.east).await;
}

#[tokio::test]
async fn a_location_never_changes_but_its_spelling_may() {
    let gate = Gate::start().await;
    gate.create(widget("w"), "West US").await;
    for spelling in ["westus", "WEST us"] {
        gate.put(widget("w"), located(spelling)).await.assert_status(200);
    }
    gate.put(widget("W"), located("eastus")).await.assert_error(409, "InvalidResourceLocation");
    gate.patch(widget("w"), located("eastus")).await.assert_error(409, "InvalidResourceLocation");
    assert_eq!((gate.west.requests().len(), gate.forwarded()), (3, 3));
}

#[tokio::test]
async fn a_deleted_name_may_be_used_in_another_region() {
    let gate = Gate::start().await;
    gate.create(widget("w"), "westus").await;
    gate.get(widget("w")).await.assert_status(200);
    gate.delete(widget("w")).await.assert_status(200);
    gate.get(widget("w")).await.assert_error(404, "ResourceNotFound");
    gate.create(widget("w"), "eastus").await;
    assert_routed(&gate, "GET", &widget("w"), &gate.east).await;
}

#[tokio::test]
async fn what_is_not_in_the_index_is_answered_without_the_provider() {
    let gate = Gate::start().await;
    gate.get(widget("w")).await.assert_error(404, "ResourceNotFound");
    gate.patch(widget("w"), json!({})).await.assert_error(404, "ResourceNotFound");
    gate.post(widget("w/restart")).await.assert_status(404);
    gate.delete(widget("w")).await.assert_status(204);
    gate.put(widget("w/gears/g"), json!({})).await.assert_error(404, "ParentResourceNotFound");
    gate.put(widget("w/parts/p"), located("westus")).await.assert_error(404, "ParentResourceNotFound");
    assert_eq!(gate.forwarded(), 0);
}

#[tokio::test]
async fn an_unknown_subscription_group_namespace_or_type_is_a_404_from_the_gateway() {
    let gate = Gate::start().await;
    let cases = [
        (format!("{UNKNOWN_SUBSCRIPTION}/resourceGroups/rg{WIDGETS}/widgets/w"), "SubscriptionNotFound"),
        (format!("{}{WIDGETS}/widgets/w", group("absent")), "ResourceGroupNotFound"),
        (format!("{}{GADGETS}/gadgets/g", group("absent")), "ResourceGroupNotFound"),
        (format!("{GROUP}/providers/Nobody.Home/things/t"), "InvalidResourceNamespace"),
        (format!("{GROUP}{WIDGETS}/sprockets/s"), "InvalidResourceType"),
    ];
    for (path, code) in cases {
        gate.get(&path).await.assert_error(404, code);
        gate.put(&path, located("westus")).await.assert_error(404, code);
    }
    assert_eq!(gate.forwarded(), 0);
}

#[tokio::test]
async fn a_path_with_neither_a_subscription_nor_a_tenant_level_provider_lacks_its_subscription() {
    let gate = Gate::start().await;
    for rest in [String::new(), format!("{GADGETS}/gadgets/g"), format!("{WIDGETS}/widgets/w")] {
        gate.get(format!("/resourceGroups/rg{rest}")).await.assert_error(404, "MissingSubscription");
    }
    assert_eq!(gate.forwarded(), 0);
}

#[tokio::test]
async fn a_nested_tracked_resource_is_indexed_by_itself() {
    let gate = Gate::start().await;
    gate.create(widget("w"), "eastus").await;
    gate.get(widget("w/parts/p")).await.assert_error(404, "ResourceNotFound");
    gate.create(widget("w/parts/p"), "eastus").await;
    assert_routed(&gate, "GET", &widget("w/parts/p"), &gate.east).await;
    assert_routed(&gate, "DELETE", &widget("w/parts/p"), &gate.east).await;
    gate.get(widget("w/parts/p")).await.assert_error(404, "ResourceNotFound");
    gate.get(widget("w")).await.assert_status(200);
}

#[tokio::test]
async fn a_proxy_only_resource_goes_to_the_global_endpoint_and_is_not_indexed() {
    let gate = Gate::start().await;
    let setting = format!("{GROUP}{WIDGETS}/settings/s");
    for method in ["GET", "DELETE", "PUT", "PATCH"] {
        assert_routed(&gate, method, &setting, &gate.global).await;
    }
    assert_routed(&gate, "GET", &format!("{GROUP}{WIDGETS}/settings"), &gate.global).await;
}

#[tokio::test]
async fn an_extension_goes_to_the_last_namespace_in_its_targets_region() {
    let gate = Gate::start().await;
    gate.create(widget("w"), "eastus").await;
    let cases = [
        (widget(&format!("w{WIDGETS}/labels/l")), &gate.east),
        (widget(&format!("w/gears/g{WIDGETS}/labels/l")), &gate.east),
        (widget(&format!("w{GADGETS}/notes/n")), &gate.gadgets),
        (gadget(&format!("g{WIDGETS}/labels/l")), &gate.global),
        (format!("{SUBSCRIPTION}{WIDGETS}/labels/l"), &gate.global),
        (format!("{GROUP}{WIDGETS}/labels/l"), &gate.global),
    ];
    for (path, mock) in cases {
        assert_routed(&gate, "PUT", &path, mock).await;
        assert_routed(&gate, "GET", &path, mock).await;
    }
    gate.put(widget(&format!("absent{WIDGETS}/labels/l")), json!({})).await.assert_status(404);
}

#[tokio::test]
async fn a_location_in_the_path_picks_the_endpoint() {
    let gate = Gate::start().await;
    let locations = format!("{SUBSCRIPTION}{WIDGETS}/locations");
    assert_routed(&gate, "POST", &format!("{locations}/eastus/checkNameAvailability"), &gate.east).await;
    assert_routed(&gate, "GET", &format!("{locations}/West%20US/usages"), &gate.west).await;
    assert_routed(&gate, "GET", &format!("{locations}/EASTUS/operationResults/1"), &gate.east).await;
    assert_routed(&gate, "GET", &format!("{WIDGETS}/locations/westus/offers"), &gate.west).await;
    assert_routed(&gate, "GET", &format!("{SUBSCRIPTION}{GADGETS}/locations/eastus/usages"), &gate.gadgets).await;
}

#[tokio::test]
async fn subscription_wide_and_tenant_wide_calls_go_to_the_global_endpoint() {
    let gate = Gate::start().await;
    assert_routed(&gate, "POST", &format!("{SUBSCRIPTION}{WIDGETS}/checkNameAvailability"), &gate.global).await;
    assert_routed(&gate, "GET", &format!("{SUBSCRIPTION}{WIDGETS}/quotas"), &gate.global).await;
    assert_routed(&gate, "GET", &format!("{WIDGETS}/operations"), &gate.global).await;
    assert_routed(&gate, "POST", &format!("{WIDGETS}/checkNameAvailability"), &gate.global).await;
}

#[tokio::test]
async fn the_shortest_provider_gets_every_well_formed_call_at_its_only_endpoint() {
    let gate = Gate::with(|config| config.set("providers.1.endpoints.0.location", "West US")).await;
    for (method, path) in [("PUT", gadget("g")), ("GET", gadget("g/a/b/c")), ("GET", format!("{GADGETS}/operations"))] {
        assert_routed(&gate, method, &path, &gate.gadgets).await;
    }
    gate.get(format!("{}?api-version=1999-12-31-beta", gadget("g"))).await.assert_status(200);
}

#[tokio::test]
async fn a_resource_may_be_named_like_a_keyword() {
    let gate = Gate::start().await;
    for name in ["providers", "locations", "operations"] {
        gate.create(widget(name), "eastus").await;
        assert_routed(&gate, "GET", &widget(&format!("{name}/gears/westus")), &gate.east).await;
    }
}

#[tokio::test]
async fn a_subscription_must_be_registered_with_the_provider() {
    let gate = Gate::with(|config| config.set("subscriptions.0.registered", json!(["Fabrikam.Gadgets"]))).await;
    gate.put(widget("w"), located("westus")).await.assert_error(409, "MissingSubscriptionRegistration");
    assert_eq!(gate.forwarded(), 0);
}

#[tokio::test]
async fn a_caller_cannot_send_a_provider_the_gateways_own_notice() {
    let gate = Gate::start().await;
    let reply = gate.put(format!("{SUBSCRIPTION}?api-version=2.0"), json!({ "state": "Deleted" })).await;
    assert!((400..500).contains(&reply.status), "{reply:?}");
    assert!(gate.global.notices().iter().all(|notice| notice.json()["state"] != "Deleted"));
}

/// Expects the call to reach this mock as it was made, and no other.
async fn assert_routed(gate: &Gate, method: &str, path: &str, mock: &Mock) {
    let before = (mock.requests().len(), gate.forwarded());
    let call = gate.call(method, path);
    let reply = if ["PUT", "PATCH", "POST"].contains(&method) { call.json(json!({})) } else { call }.await;
    assert_eq!((mock.requests().len(), gate.forwarded()), (before.0 + 1, before.1 + 1), "{reply:?}");
    assert_eq!((mock.last().method.as_str(), mock.last().path.as_str()), (method, path));
    assert!(!reply.all("x-ms-failure-cause").contains(&"gateway"), "{reply:?}");
}

#[tokio::test]
async fn whatever_lies_beneath_a_declared_type_goes_where_that_resource_is() {
    let gate = Gate::start().await;
    gate.create(widget("w"), "eastus").await;
    gate.east.script(|seen| (!seen.path.ends_with("/w")).then(|| Answer::status(200)));
    for below in ["w/eggs/e", "w/eggs/e/yolks/y", "w/sharedkey", "w/gears", "w/gears/g/teeth/t"] {
        for method in ["PUT", "PATCH", "DELETE"] {
            gate.call(method, widget(below)).json(json!({})).await.assert_status(200);
        }
    }
    assert_eq!(gate.get(format!("{GROUP}/resources")).await.names(), ["w"]);
    gate.put(widget("absent/eggs/e"), json!({})).await.assert_error(404, "ParentResourceNotFound");
    gate.delete(widget("w/parts")).await.assert_error(405, "MethodNotAllowed");
    for unknown in [
        widget("w/providers"),
        widget("w/resourceGroups/other/widgets/x"),
        widget("w/parts./p"),
        format!("{GROUP}{WIDGETS}/eggs/e"),
        format!("{SUBSCRIPTION}{WIDGETS}/locations/x/eggs/e"),
    ] {
        gate.put(unknown, json!({})).await.assert_error(404, "InvalidResourceType");
    }
    let role = gate.grant(ALICE, READER_ROLE, &widget("w/eggs/e")).await.id();
    gate.delete(widget("w/eggs")).await.assert_status(200);
    gate.get(role).await.assert_status(200);
    gate.lock(&widget("w/eggs/e"), "ReadOnly").await;
    gate.put(widget("w/eggs"), json!({})).await.assert_error(409, "ScopeLocked");
    gate.lock(&widget("w"), "ReadOnly").await;
    gate.put(widget("w/sharedkey"), json!({})).await.assert_error(409, "ScopeLocked");
}

#[tokio::test]
async fn a_location_in_a_path_that_has_no_endpoint_is_only_a_name() {
    let gate = Gate::with(|config| config.set("providers.0.endpoints.1.location", "East US 2 (Stage)")).await;
    gate.create(widget("w"), "eastus2stage").await;
    assert!(gate.east.holds(&widget("w")));
    for name in ["useast", "no%20such!"] {
        gate.get(format!("{SUBSCRIPTION}{WIDGETS}/locations/{name}/models")).await;
    }
    assert_eq!(gate.global.matching("GET /models").len(), 2);
}

#[tokio::test]
async fn a_name_can_be_checked_for_the_tenant_without_a_role_at_the_root() {
    let gate = Gate::start().await;
    gate.global.on("POST", Answer::ok(json!({ "nameAvailable": true })));
    let alice = gate.with_token(Token::of(ALICE));
    for (action, status) in [("checkNameAvailability", 200), ("checkTrafficNameAvailability", 200), ("purge", 403)] {
        alice.post(format!("{WIDGETS}/{action}")).await.assert_status(status);
    }
    alice.post(format!("{WIDGETS}/settings/s/checkNameAvailability")).await.assert_status(403);
}
