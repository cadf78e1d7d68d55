//! Granting and revoking roles through the API.

use crate::support::*;

async fn status_for(gate: &Gate, principal: &str, path: &str) -> u16 {
    gate.get(path).token(Token::of(principal)).await.status
}

/// The principal and the scope of each assignment in a list.
async fn listed(client: &Client, scope: &str, filter: &str) -> Vec<(String, String)> {
    let filter: String = form_urlencoded::byte_serialize(filter.as_bytes()).collect();
    let list = client.get(format!("{scope}{AUTHORIZATION}/roleAssignments?api-version=2022-04-01&%24filter={filter}"));
    let text = |item: &Value, name: &str| item["properties"][name].as_str().unwrap().to_owned();
    let items = list.await.assert_status(200).json()["value"].take();
    let mut pairs: Vec<_> =
        items.as_array().unwrap().iter().map(|item| (text(item, "principalId"), text(item, "scope"))).collect();
    pairs.sort();
    pairs
}

fn pairs(expected: &[(&str, &str)]) -> Vec<(String, String)> {
    expected.iter().map(|&(principal, scope)| (principal.to_owned(), scope.to_owned())).collect()
}

#[tokio::test]
async fn a_grant_and_its_revocation_apply_to_the_very_next_request_and_survive_kill_9() {
    let mut gate = Gate::start().await;
    for scope in [GROUP, SUBSCRIPTION, ""].repeat(5) {
        assert_eq!(status_for(&gate, ALICE, GROUP).await, 403);
        let id = gate.grant(&ALICE.to_uppercase(), READER_ROLE, scope).await.assert_status(201).id();
        assert_eq!(status_for(&gate, ALICE, GROUP).await, 200);
        gate.delete(&id).await.assert_status(200);
        gate.delete(&id).await.assert_status(204);
    }
    let created = gate.grant(ALICE, READER_ROLE, &GROUP.to_uppercase()).await;
    gate.restart().await;
    assert_eq!(gate.get(created.id()).await.json(), created.json());
    assert_eq!(created.json()["properties"]["scope"], GROUP);
    assert_eq!(
        gate.get(created.json()["properties"]["roleDefinitionId"].as_str().unwrap()).await.json()["name"],
        READER_ROLE
    );
    assert_eq!(gate.get("/subscriptions").token(Token::of(ALICE)).await.json()["value"][0]["id"], SUBSCRIPTION);
}

#[tokio::test]
async fn a_doubled_slash_or_an_encoded_scope_grants_at_the_plain_scope() {
    let gate = Gate::start().await;
    for (principal, scope) in [(ALICE, format!("/{GROUP}")), (BOB, format!("/{}", GROUP.replace('/', "%2F")))] {
        assert_eq!(
            gate.grant(principal, READER_ROLE, &scope).await.assert_status(201).json()["properties"]["scope"],
            GROUP
        );
    }
}

#[tokio::test]
async fn the_root_of_one_tenant_is_not_the_root_of_another() {
    let gate = Gate::start().await;
    gate.grant(ALICE, OWNER_ROLE, "").await.assert_status(201);
    assert_eq!(status_for(&gate, ALICE, &format!("{WIDGETS}/settings")).await, 200);
    let abroad = gate.with_token(Token::of(ALICE).tenant(FOREIGN_TENANT));
    abroad.get(FOREIGN_SUBSCRIPTION).await.assert_error(403, "AuthorizationFailed");
    assert_eq!(listed(&gate.with_token(Token::owner().tenant(FOREIGN_TENANT)), "", "").await, pairs(&[(OWNER, "/")]));
}

#[tokio::test]
async fn nobody_grants_beyond_their_own_scope_and_a_contributor_grants_nothing() {
    let gate = Gate::with(|config| config.assign(ALICE, "Owner", GROUP).assign(BOB, "Contributor", SUBSCRIPTION)).await;
    gate.create(group("other"), "westus").await;
    let [alice, bob] = [ALICE, BOB].map(|principal| gate.with_token(Token::of(principal)));
    for scope in [SUBSCRIPTION, &group("other"), ""] {
        alice.grant(ALICE, OWNER_ROLE, scope).await.assert_error(403, "AuthorizationFailed");
    }
    bob.grant(BOB, OWNER_ROLE, GROUP).await.assert_error(403, "AuthorizationFailed");
    let mut wider = grant_body(ALICE, OWNER_ROLE);
    wider["properties"]["scope"] = SUBSCRIPTION.into();
    alice
        .put(format!("{GROUP}{AUTHORIZATION}/roleAssignments/{}", new_guid()), wider)
        .await
        .assert_error(400, "InvalidRequestContent");

    // The name of an assignment elsewhere gives no hold on it.
    let above = gate.grant("someone", READER_ROLE, SUBSCRIPTION).await.id();
    alice.delete(above.replace(SUBSCRIPTION, GROUP)).await.assert_status(204);
    gate.get(&above).await.assert_status(200);
}

#[tokio::test]
async fn an_assignment_is_made_once_and_never_changes_its_meaning() {
    let gate = Gate::with(|config| config.assign(BOB, "Reader", GROUP)).await;
    let id = gate.grant(ALICE, READER_ROLE, GROUP).await.id();
    gate.put(&id, grant_body(ALICE, READER_ROLE)).await.assert_status(200);
    gate.put(&id, grant_body(ALICE, OWNER_ROLE)).await.assert_error(409, "RoleAssignmentUpdateNotPermitted");
    for principal in [ALICE, BOB] {
        gate.grant(principal, READER_ROLE, GROUP).await.assert_error(409, "RoleAssignmentExists");
    }
}

#[tokio::test]
async fn bad_assignments_are_refused_with_their_cause() {
    let gate = Gate::start().await;
    gate.grant(ALICE, &new_guid(), GROUP).await.assert_error(400, "RoleDefinitionDoesNotExist");
    gate.grant(ALICE, "Reader", GROUP).await.assert_error(400, "InvalidRoleDefinitionId");
    gate.grant(" ", READER_ROLE, GROUP).await.assert_error(400, "InvalidPrincipalId");
    gate.grant(ALICE, READER_ROLE, &group("absent")).await.assert_error(404, "ResourceGroupNotFound");
    gate.grant(ALICE, READER_ROLE, &widget("absent")).await.assert_error(404, "ResourceNotFound");
    gate.grant(ALICE, READER_ROLE, &format!("{GROUP}/providers/No.Such/things/t"))
        .await
        .assert_error(404, "InvalidResourceNamespace");
    gate.grant(ALICE, READER_ROLE, &format!("{GROUP}{WIDGETS}")).await.assert_error(400, "InvalidScope");
    let path = format!("{GROUP}{AUTHORIZATION}/roleAssignments");
    gate.put(format!("{path}/mine"), grant_body(ALICE, READER_ROLE)).await.assert_error(400, "InvalidRoleAssignmentId");
    let mut conditional = grant_body(ALICE, OWNER_ROLE);
    conditional["properties"]["condition"] = "@Resource[x] StringEquals 'y'".into();
    gate.put(format!("{path}/{}", new_guid()), conditional).await.assert_error(400, "InvalidRequestContent");
    gate.get(format!("{path}?api-version={VERSION}&$filter=name%20eq%20'x'"))
        .await
        .assert_error(400, "InvalidFilterInQueryString");
}

#[tokio::test]
async fn the_files_assignments_are_shown_but_cannot_be_deleted() {
    let gate = Gate::with(|config| config.assign(ALICE, "Reader", GROUP)).await;
    let list = gate.get(format!("{GROUP}{AUTHORIZATION}/roleAssignments")).await.json();
    assert_eq!(list["value"].as_array().unwrap().len(), 2);
    for item in list["value"].as_array().unwrap() {
        gate.get(item["id"].as_str().unwrap()).await.assert_status(200);
        gate.delete(item["id"].as_str().unwrap()).await.assert_error(409, "DeclaredInConfiguration");
    }
}

#[tokio::test]
async fn lists_take_the_filters_of_clients_and_show_only_what_the_caller_may_read() {
    let (gate, other, w) = (Gate::start().await, group("other"), widget("w"));
    gate.create(&other, "westus").await;
    gate.create(&w, "westus").await;
    for (principal, scope) in [(ALICE, GROUP), (BOB, &w), (BOB, &other), ("team", &w), (BOB, SECOND_SUBSCRIPTION)] {
        gate.grant(principal, READER_ROLE, scope).await.assert_status(201);
    }
    assert_eq!(listed(&gate, GROUP, "").await, pairs(&[(OWNER, "/"), (ALICE, GROUP), (BOB, &w), ("team", &w)]));
    assert_eq!(listed(&gate, GROUP, "atScope()").await, pairs(&[(OWNER, "/"), (ALICE, GROUP)]));
    assert_eq!(
        listed(&gate, SUBSCRIPTION, &format!("principalId eq '{BOB}'")).await,
        pairs(&[(BOB, &other), (BOB, &w)])
    );
    assert_eq!(listed(&gate, &w, &format!("atScope() and assignedTo('{ALICE}')")).await, pairs(&[(ALICE, GROUP)]));

    let alice = gate.with_token(Token::of(ALICE).claim("groups", json!(["team"])));
    assert_eq!(listed(&alice, SUBSCRIPTION, "").await, pairs(&[(ALICE, GROUP), (BOB, &w), ("team", &w)]));
    assert_eq!(listed(&alice, GROUP, &format!("assignedTo('{ALICE}')")).await, pairs(&[(ALICE, GROUP), ("team", &w)]));
}

#[tokio::test]
async fn a_recreated_group_or_resource_inherits_nothing() {
    let gate = Gate::start().await;
    gate.create(widget("w"), "westus").await;
    gate.grant(ALICE, READER_ROLE, &widget("w")).await.assert_status(201);
    gate.grant(ALICE, READER_ROLE, &widget("w/gears/g")).await.assert_status(201);
    gate.delete(widget("w")).await.assert_status(200);
    gate.create(widget("w"), "westus").await;
    assert_eq!(status_for(&gate, ALICE, &widget("w/gears/g")).await, 403);

    gate.grant(ALICE, READER_ROLE, GROUP).await.assert_status(201);
    gate.delete_group(GROUP).await.assert_status(200);
    gate.create(GROUP, "westus").await;
    assert_eq!(status_for(&gate, ALICE, GROUP).await, 403);
    assert_eq!(listed(&gate, SUBSCRIPTION, "").await, pairs(&[(OWNER, "/")]));
}

#[tokio::test]
async fn a_role_stays_behind_neither_at_the_old_id_nor_follows_a_move() {
    let (gate, target) = (Gate::start().await, group("target"));
    gate.create(&target, "westus").await;
    gate.create(widget("w"), "westus").await;
    gate.grant(ALICE, READER_ROLE, &widget("w")).await.assert_status(201);
    let body = json!({ "targetResourceGroup": target, "resources": [widget("w")] });
    gate.follow(gate.post(format!("{GROUP}/moveResources")).json(body).await).await.assert_status(204);
    assert_eq!(listed(&gate, SUBSCRIPTION, "").await, pairs(&[(OWNER, "/")]));
}

#[tokio::test]
async fn a_role_on_an_untracked_resource_goes_however_its_deletion_ends_but_outlasts_a_refusal() {
    let gate = Gate::start().await;
    for (ending, status) in [(Answer::normal(), 200), (Answer::normal().disconnect(), 502)] {
        gate.put(gadget("g"), json!({})).await.assert_status(201);
        gate.grant(ALICE, READER_ROLE, &gadget("g")).await.assert_status(201);
        gate.gadgets.once("DELETE", Answer::error(409, "InUse"));
        gate.delete(gadget("g")).await.assert_status(409);
        assert_eq!(status_for(&gate, ALICE, &gadget("g")).await, 200);
        gate.gadgets.once("DELETE", ending);
        gate.delete(gadget("g")).await.assert_status(status);
        eventually("the role is gone", async || status_for(&gate, ALICE, &gadget("g")).await == 403).await;
    }
}

#[tokio::test]
async fn permissions_are_those_of_the_callers_roles_at_the_scope() {
    let gate =
        Gate::with(|config| config.assign(ALICE, "Reader", SUBSCRIPTION).assign(ALICE, "Contributor", GROUP)).await;
    let at = async |scope| {
        gate.get(format!("{scope}{AUTHORIZATION}/permissions")).token(Token::of(ALICE)).await.json()["value"].take()
    };
    let reader = json!({ "actions": ["*/read"], "notActions": [], "dataActions": [], "notDataActions": [] });
    assert_eq!(at(SUBSCRIPTION).await, json!([reader]));
    assert_eq!(at(GROUP).await[1]["actions"], json!(["*"]));
}

#[tokio::test]
async fn a_role_that_is_granted_during_an_untracked_deletion_goes_with_the_resource() {
    let (gate, gear) = (Gate::with(|config| config.set("limits.read_lag", "100ms")).await, widget("w/gears/g"));
    gate.create(widget("w"), "westus").await;
    gate.west.once("DELETE", Answer::status(202));
    gate.delete(&gear).await.assert_status(202);
    gate.grant(ALICE, READER_ROLE, &gear).await.assert_status(201);
    gate.put(&gear, json!({})).await.assert_status(201);
    gate.get(&gear).token(Token::of(ALICE)).await.assert_status(403);

    let hold = Hold::default();
    gate.west.once("DELETE", Answer::normal().held(&hold));
    let deleting = gate.delete(&gear).spawn();
    eventually("the DELETE is on its way", async || gate.west.matching("DELETE").len() == 2).await;
    let role = gate.grant(ALICE, READER_ROLE, &gear).await.assert_status(201).id();
    hold.release();
    deleting.await.unwrap().unwrap().assert_status(200);
    gate.get(&role).await.assert_status(404);

    // A reply that comes after the resource was made anew says nothing of that one.
    let hold = Hold::default();
    gate.west.once("DELETE", Answer::status(200).held(&hold));
    let deleting = gate.delete(&gear).spawn();
    eventually("the DELETE is on its way", async || gate.west.matching("DELETE").len() == 3).await;
    gate.put(&gear, json!({})).await.assert_status(201);
    let role = gate.grant(ALICE, READER_ROLE, &gear).await.assert_status(201).id();
    hold.release();
    deleting.await.unwrap().unwrap().assert_status(200);
    gate.get(&role).await.assert_status(200);
}
