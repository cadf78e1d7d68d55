//! Every route refuses those whom it should. A new route fails this until it is listed here.

use std::collections::BTreeSet;

use crate::support::*;

/// What a valid token of the tenant, with no role at all, gets.
#[derive(Clone, Copy, PartialEq)]
enum NoRole {
    Refused,
    /// An answer that holds nothing of any subscription.
    Discovery,
}
use NoRole::{Discovery, Refused};

const OWN_ROUTES: &[(&str, &str, NoRole)] = &[
    ("/tenants", "Read", Discovery),
    ("/providers", "Read", Discovery),
    ("/providers/{namespace}", "Read", Discovery),
    ("/providers/Microsoft.Authorization/roleDefinitions", "Read", Discovery),
    ("/providers/Microsoft.Authorization/roleDefinitions/{role}", "Read", Discovery),
    ("/providers/Microsoft.Authorization/providerOperations", "Read", Discovery),
    ("/providers/Microsoft.Authorization/providerOperations/{namespace}", "Read", Discovery),
    ("/subscriptions", "Read", Discovery),
    ("/subscriptions/{subscription}", "Read", Refused),
    ("/subscriptions/{subscription}/locations", "Read", Refused),
    ("/subscriptions/{subscription}/operationResults/{operation}", "Read", Refused),
    ("/subscriptions/{subscription}/providers", "Read", Refused),
    ("/subscriptions/{subscription}/providers/{namespace}", "Read", Refused),
    ("/subscriptions/{subscription}/providers/{namespace}/register", "Post", Refused),
    ("/subscriptions/{subscription}/providers/{namespace}/unregister", "Post", Refused),
    ("/subscriptions/{subscription}/providers/{namespace}/skus", "Read", Refused),
    ("/subscriptions/{subscription}/providers/{namespace}/resourceTypes", "Read", Refused),
    ("/subscriptions/{subscription}/providers/{namespace}/providerPermissions", "Read", Refused),
    ("/subscriptions/{subscription}/providers/Microsoft.Features/features", "Read", Refused),
    ("/subscriptions/{subscription}/providers/Microsoft.Features/providers/{namespace}/features", "Read", Refused),
    (
        "/subscriptions/{subscription}/providers/Microsoft.Features/providers/{namespace}/features/{name}",
        "Read",
        Refused,
    ),
    (
        "/subscriptions/{subscription}/providers/Microsoft.Features/providers/{namespace}/features/{name}/register",
        "Post",
        Refused,
    ),
    (
        "/subscriptions/{subscription}/providers/Microsoft.Features/providers/{namespace}/features/{name}/unregister",
        "Post",
        Refused,
    ),
    ("/subscriptions/{subscription}/providers/Microsoft.Features/subscriptionFeatureRegistrations", "Read", Refused),
    (
        "/subscriptions/{subscription}/providers/Microsoft.Features/featureProviders/{namespace}/subscriptionFeatureRegistrations",
        "Read",
        Refused,
    ),
    (
        "/subscriptions/{subscription}/providers/Microsoft.Features/featureProviders/{namespace}/subscriptionFeatureRegistrations/{name}",
        "Read Put Delete",
        Refused,
    ),
    ("/subscriptions/{subscription}/resources", "Read", Refused),
    ("/subscriptions/{subscription}/tagNames", "Read", Refused),
    ("/subscriptions/{subscription}/tagNames/{name}", "Put Delete", Refused),
    ("/subscriptions/{subscription}/tagNames/{name}/tagValues/{value}", "Put Delete", Refused),
    ("/subscriptions/{subscription}/resourceGroups", "Read", Refused),
    ("/subscriptions/{subscription}/resourceGroups/{group}", "Read Put Patch Delete", Refused),
    ("/subscriptions/{subscription}/resourceGroups/{group}/resources", "Read", Refused),
    ("/subscriptions/{subscription}/resourceGroups/{group}/moveResources", "Post", Refused),
    ("/subscriptions/{subscription}/resourceGroups/{group}/validateMoveResources", "Post", Refused),
    ("/subscriptions/{subscription}/resourceGroups/{group}/exportTemplate", "Post", Refused),
    ("/providers/Microsoft.Resources/calculateTemplateHash", "Post", Discovery),
    ("{container}/providers/Microsoft.Resources/deployments", "Read", Refused),
    ("{container}/providers/Microsoft.Resources/deployments/{name}", "Read Put Delete", Refused),
    ("{container}/providers/Microsoft.Resources/deployments/{name}/cancel", "Post", Refused),
    ("{container}/providers/Microsoft.Resources/deployments/{name}/validate", "Post", Refused),
    ("{container}/providers/Microsoft.Resources/deployments/{name}/whatIf", "Post", Refused),
    ("{container}/providers/Microsoft.Resources/deployments/{name}/exportTemplate", "Post", Refused),
    ("{container}/providers/Microsoft.Resources/deployments/{name}/operationStatuses/{operation}", "Read", Refused),
    ("{container}/providers/Microsoft.Resources/deployments/{name}/operations", "Read", Refused),
    ("{container}/providers/Microsoft.Resources/deployments/{name}/operations/{operation}", "Read", Refused),
    ("/subscriptions/{subscription}/resourceGroups/{group}/deployments/{name}/operations", "Read", Refused),
    ("/subscriptions/{subscription}/resourceGroups/{group}/deployments/{name}/operations/{operation}", "Read", Refused),
    ("{scope}/providers/Microsoft.Resources/tags/default", "Read Put Patch Delete", Refused),
    ("{scope}/providers/Microsoft.Authorization/permissions", "Read", Refused),
    ("{scope}/providers/Microsoft.Authorization/roleDefinitions", "Read", Refused),
    ("{scope}/providers/Microsoft.Authorization/roleDefinitions/{role}", "Read Put Delete", Refused),
    ("{scope}/providers/Microsoft.Authorization/roleAssignments", "Read", Refused),
    ("{scope}/providers/Microsoft.Authorization/roleAssignments/{assignment}", "Read Put Delete", Refused),
    ("{scope}/providers/Microsoft.Authorization/locks", "Read", Refused),
    ("{scope}/providers/Microsoft.Authorization/locks/{lock}", "Read Put Delete", Refused),
    ("/providers/Microsoft.Management/managementGroups", "Read", Discovery),
    ("/providers/Microsoft.Management/getEntities", "Post", Discovery),
    ("/providers/Microsoft.Management/checkNameAvailability", "Post", Discovery),
    ("/providers/Microsoft.Management/managementGroups/{group}", "Read Put Patch Delete", Refused),
    ("/providers/Microsoft.Management/managementGroups/{group}/descendants", "Read", Refused),
    ("/providers/Microsoft.Management/managementGroups/{group}/settings/default", "Read", Refused),
    ("/providers/Microsoft.Management/managementGroups/{group}/subscriptions", "Read", Refused),
    (
        "/providers/Microsoft.Management/managementGroups/{group}/subscriptions/{subscription}",
        "Read Put Delete",
        Refused,
    ),
    ("/providers/Microsoft.Insights/eventtypes/management/values", "Read", Refused),
    ("/subscriptions/{subscription}/providers/Microsoft.Insights/eventtypes/management/values", "Read", Refused),
    ("/providers/Microsoft.Authorization/policyDefinitions", "Read", Discovery),
    ("/providers/Microsoft.Authorization/policyDefinitions/{name}", "Read", Discovery),
    ("/providers/Microsoft.Authorization/policySetDefinitions", "Read", Discovery),
    ("/providers/Microsoft.Authorization/policySetDefinitions/{name}", "Read", Discovery),
    ("{scope}/providers/Microsoft.Authorization/policyDefinitions", "Read", Refused),
    ("{scope}/providers/Microsoft.Authorization/policyDefinitions/{name}", "Read Put Delete", Refused),
    ("{scope}/providers/Microsoft.Authorization/policySetDefinitions", "Read", Refused),
    ("{scope}/providers/Microsoft.Authorization/policySetDefinitions/{name}", "Read Put Delete", Refused),
    ("{scope}/providers/Microsoft.Authorization/policyAssignments", "Read", Refused),
    ("{scope}/providers/Microsoft.Authorization/policyAssignments/{name}", "Read Put Delete", Refused),
    ("{scope}/providers/Microsoft.Authorization/policyExemptions", "Read", Refused),
    ("{scope}/providers/Microsoft.Authorization/policyExemptions/{name}", "Read Put Delete", Refused),
];

/// One path of each shape that goes on to a provider, or that nobody serves.
const OTHER_PATHS: &[&str] = &[
    "{scope}/providers/Contoso.Widgets/labels/{name}",
    "{scope}/providers/Fabrikam.Gadgets/gadgets/{name}",
    "{scope}/providers/Contoso.Widgets/widgets",
    "{scope}/providers/Contoso.Widgets/widgets/w",
    "{scope}/providers/Contoso.Widgets/widgets/w/restart",
    "{scope}/providers/Contoso.Widgets/widgets/w/parts",
    "{scope}/providers/Contoso.Widgets/widgets/w/gears/{name}",
    "{scope}/providers/Contoso.Widgets/widgets/w/undeclared/{name}",
    "{scope}/providers/Contoso.Widgets/locations/westus/checkQuota",
    "{container}/providers/Contoso.Widgets/locations/westus/checkNameAvailability",
    "{scope}/providers/Microsoft.Resources/deployments/{name}",
    "{scope}/providers/No.Such/things/{name}",
    "/subscriptions/{subscription}/nothing",
];

#[test]
fn every_route_of_the_gateway_is_listed_here() {
    let table = include_str!("../../src/api/routes.rs").split_once("\nroutes! {").unwrap().1;
    let (mut declared, mut pattern) = (BTreeSet::new(), "");
    for line in table.lines().map(str::trim) {
        if let Some(quoted) = line.strip_prefix('"') {
            pattern = quoted.split('"').next().unwrap();
        } else if let Some((verb, _)) = line.split_once(" for ").filter(|_| !line.starts_with("//")) {
            declared.insert((pattern, verb));
        }
    }
    assert_eq!(declared.len(), table.matches("=>").count(), "the table is no longer one route to a line");
    let listed = OWN_ROUTES.iter().flat_map(|(pattern, verbs, _)| verbs.split(' ').map(move |verb| (*pattern, verb)));
    assert_eq!(declared, listed.collect());
}

#[tokio::test]
async fn no_route_serves_a_caller_without_a_token_of_another_tenant_or_without_a_role() {
    let gate = Gate::with(|config| config.set("providers.0.types.0.skus", json!([{ "name": "S1" }]))).await;
    gate.create(widget("w"), "westus").await;
    let (client, forwarded) = (gate.connected().await, gate.forwarded());
    let others = OTHER_PATHS.iter().map(|&pattern| (pattern, "Read Put Patch Post Delete", Refused));
    for (pattern, verbs, no_role) in OWN_ROUTES.iter().copied().chain(others) {
        let methods = verbs.replace("Read", "Get Head").to_uppercase();
        for (path, method) in
            paths_of(pattern).iter().flat_map(|path| methods.split(' ').map(move |method| (path, method)))
        {
            let call = || client.call(method, path);
            call().anonymous().await.assert_status(401);
            // The owner's object id has a role at the root, which must count for nothing abroad.
            let tenant = if path.starts_with(SUBSCRIPTION) { FOREIGN_TENANT } else { name_of(UNKNOWN_SUBSCRIPTION) };
            call().token(Token::owner().tenant(tenant)).await.assert_status(401);

            let body = match name_of(path) {
                "calculateTemplateHash" => template(json!([])).to_string(),
                "checkNameAvailability" => json!({ "name": "n" }).to_string(),
                _ => String::new(),
            };
            let reply = call().body(body).token(Token::of(ALICE)).await;
            let is_open = OWN_ROUTES.iter().any(|route| route.2 == Discovery && paths_of(route.0).contains(path));
            let is_discovery = no_role == Discovery || (is_open && matches!(method, "GET" | "HEAD"));
            assert!(!is_discovery || !reply.text().contains("\"/subscriptions/"), "{reply:?}");
            // No built-in policy has this name.
            let is_absent = path.contains("/policy") && path.ends_with(READER_ROLE);
            reply.assert_status(if !is_discovery {
                403
            } else if is_absent {
                404
            } else {
                200
            });
        }
    }
    let asked_for_operations = [&gate.global, &gate.gadgets].map(|mock| mock.matching("GET /operations").len());
    assert_eq!(gate.forwarded(), forwarded + asked_for_operations.iter().sum::<usize>());
}

fn paths_of(pattern: &str) -> BTreeSet<String> {
    let fill = |segment| match segment {
        "{subscription}" => name_of(SUBSCRIPTION),
        "{group}" => name_of(GROUP),
        "{namespace}" => "Contoso.Widgets",
        "{scope}" | "{container}" => segment,
        _ if segment.starts_with('{') => READER_ROLE,
        _ => segment,
    };
    let path = pattern.split('/').map(fill).collect::<Vec<_>>().join("/");
    let within = |scope: &&str| {
        [SUBSCRIPTION, GROUP, &management_group(TENANT)]
            .map(|container| path.replace("{scope}", scope).replace("{container}", container))
    };
    ["", &management_group(TENANT), SUBSCRIPTION, GROUP, &widget("w")].iter().flat_map(within).collect()
}
