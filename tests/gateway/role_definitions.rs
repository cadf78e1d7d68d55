//! Built-in and custom roles.

use crate::support::*;

const ROLE: &str = "c0570300-0000-0000-0000-000000000000";

fn definition(name: &str, permission: Value, scopes: &[&str]) -> Value {
    json!({ "properties": { "roleName": name, "permissions": [permission], "assignableScopes": scopes } })
}

fn path_at(scope: &str) -> String {
    format!("{scope}{AUTHORIZATION}/roleDefinitions/{ROLE}")
}

fn reading(name: &str, scopes: &[&str]) -> Value {
    definition(name, json!({ "actions": ["*/read"] }), scopes)
}

async fn role_names(client: &Client, scope: &str, filter: &str) -> Vec<String> {
    let list =
        client.get(format!("{scope}{AUTHORIZATION}/roleDefinitions?api-version=2022-05-01-preview&$filter={filter}"));
    let items = list.await.assert_status(200).json()["value"].take();
    items.as_array().unwrap().iter().map(|item| item["properties"]["roleName"].as_str().unwrap().to_owned()).collect()
}

#[tokio::test]
async fn the_built_in_roles_are_listed_and_cannot_change() {
    let gate = Gate::start().await;
    for scope in ["", SUBSCRIPTION, GROUP] {
        assert_eq!(role_names(&gate, scope, "").await.len(), built_in_roles());
        assert_eq!(role_names(&gate, scope, "roleName%20eq%20'reader'").await, ["Reader"]);
    }
    let path = format!("{SUBSCRIPTION}{AUTHORIZATION}/roleDefinitions/{READER_ROLE}");
    assert_eq!(gate.get(path.replace(SUBSCRIPTION, GROUP)).await.id(), path);
    gate.put(&path, reading("Mine", &[SUBSCRIPTION])).await.assert_error(400, "InvalidRoleDefinitionId");
    gate.delete(&path).await.assert_error(400, "InvalidRoleDefinitionId");
}

#[tokio::test]
async fn a_custom_role_grants_its_actions_less_its_not_actions_and_a_change_applies_at_once() {
    let gate = Gate::start().await;
    let permission =
        json!({ "Actions": ["contoso.widgets/*"], "NotActions": ["*/delete", "Contoso.Widgets/*/restart/action"] });
    gate.put(path_at(SUBSCRIPTION), definition("Maker", permission, &[SUBSCRIPTION])).await.assert_status(201);
    gate.grant(ALICE, ROLE, GROUP).await.assert_status(201);
    let alice = gate.with_token(Token::of(ALICE));
    alice.put(widget("w"), located("westus")).await.assert_status(201);
    alice.post(widget("w/stop")).await.assert_status(200);
    for denied in [alice.post(widget("w/RESTART")), alice.delete(widget("w")), alice.get(GROUP)] {
        denied.await.assert_error(403, "AuthorizationFailed");
    }
    gate.put(path_at(SUBSCRIPTION), reading("Maker", &[SUBSCRIPTION])).await.assert_status(201);
    alice.get(GROUP).await.assert_status(200);
    alice.post(widget("w/stop")).await.assert_status(403);
    assert_eq!(role_names(&alice, GROUP, "type%20eq%20'CustomRole'").await, ["Maker"]);
}

#[tokio::test]
async fn a_role_is_written_only_by_whoever_governs_all_of_its_scopes() {
    let gate = Gate::with(|config| config.assign(ALICE, "Owner", GROUP)).await;
    let alice = gate.with_token(Token::of(ALICE));
    for beyond in [SUBSCRIPTION, SECOND_SUBSCRIPTION, FOREIGN_SUBSCRIPTION, "/"] {
        alice
            .put(path_at(GROUP), reading("Wide", &[GROUP, beyond]))
            .await
            .assert_error(403, "LinkedAuthorizationFailed");
    }
    gate.put(path_at(SUBSCRIPTION), reading("Wide", &[SUBSCRIPTION])).await.assert_status(201);
    alice.put(path_at(GROUP), definition("Wide", json!({ "actions": ["*"] }), &[GROUP])).await.assert_status(403);
    alice.delete(path_at(GROUP)).await.assert_status(403);
}

#[tokio::test]
async fn a_role_exists_only_within_its_assignable_scopes_and_its_tenant() {
    let gate = Gate::start().await;
    gate.put(path_at(GROUP), reading("Narrow", &[GROUP, FOREIGN_SUBSCRIPTION])).await.assert_status(201);
    gate.grant(ALICE, ROLE, SUBSCRIPTION).await.assert_error(400, "RoleDefinitionDoesNotExist");
    gate.get(path_at(SECOND_SUBSCRIPTION)).await.assert_error(404, "RoleDefinitionDoesNotExist");
    let abroad = gate.with_token(Token::owner().tenant(FOREIGN_TENANT));
    abroad.grant(ALICE, ROLE, FOREIGN_SUBSCRIPTION).await.assert_error(400, "RoleDefinitionDoesNotExist");
    assert_eq!(role_names(&gate.with_token(Token::of(BOB)), "", "").await.len(), built_in_roles());
}

#[tokio::test]
async fn a_role_in_use_can_be_neither_deleted_nor_narrowed_past_its_assignments() {
    let gate = Gate::start().await;
    gate.put(path_at(SUBSCRIPTION), reading("Used", &[SUBSCRIPTION])).await.assert_status(201);
    let assignment = gate.grant(ALICE, ROLE, SUBSCRIPTION).await.id();
    gate.put(path_at(SUBSCRIPTION), reading("Used", &[GROUP])).await.assert_error(409, "RoleDefinitionHasAssignments");
    gate.delete(path_at(SUBSCRIPTION)).await.assert_error(409, "RoleDefinitionHasAssignments");
    gate.delete(assignment).await.assert_status(200);
    gate.delete(path_at(SUBSCRIPTION)).await.assert_status(200);
    gate.delete(path_at(SUBSCRIPTION)).await.assert_status(204);
}

#[tokio::test]
async fn bad_definitions_are_refused_with_their_cause() {
    let gate = Gate::start().await;
    for (body, status, code) in [
        (reading("OWNER", &[GROUP]), 409, "RoleDefinitionWithSameNameExists"),
        (reading("", &[GROUP]), 400, "InvalidRequestContent"),
        (reading("Mine", &[]), 400, "InvalidRequestContent"),
        (reading("Mine", &["rg"]), 400, "InvalidScope"),
        (definition("Mine", json!({ "notActions": ["delete "] }), &[GROUP]), 400, "InvalidActionOrNotAction"),
        (definition("Mine", json!({ "actions": vec!["*"; 3000] }), &[GROUP]), 400, "InvalidRequestContent"),
    ] {
        gate.put(path_at(GROUP), body).await.assert_error(status, code);
    }
}

#[tokio::test]
async fn a_member_that_might_limit_a_right_is_never_passed_over() {
    let gate = Gate::start().await;
    let misspelt = definition("R", json!({ "actions": ["*"], "not_actions": ["*/delete"] }), &[GROUP]);
    let mut misplaced = reading("R", &[GROUP]);
    misplaced["properties"]["notActions"] = json!(["*/delete"]);
    let mut grant = grant_body(ALICE, READER_ROLE);
    grant["properties"]["conditions"] = "false".into();
    let assignment = format!("{GROUP}{AUTHORIZATION}/roleAssignments/{ROLE}");
    for (path, body, name) in [
        (path_at(GROUP), misspelt, "'not_actions'"),
        (path_at(GROUP), misplaced, "'notActions'"),
        (assignment, grant, "'conditions'"),
    ] {
        assert!(gate.put(path, body).await.assert_error(400, "InvalidRequestContent").error_message().contains(name));
    }
}

#[tokio::test]
async fn the_owner_of_a_group_changes_and_deletes_their_role_by_its_id() {
    let gate = Gate::with(|config| config.assign(ALICE, "Owner", GROUP).assign(BOB, "Reader", GROUP)).await;
    let alice = gate.with_token(Token::of(ALICE));
    let made = alice.put(path_at(GROUP), reading("Mine", &[GROUP])).await.assert_status(201);
    alice.put(made.id(), made.json()).await.assert_status(201);
    alice.put(made.id(), reading("Mine", &[SUBSCRIPTION])).await.assert_status(403);
    gate.delete(made.id()).token(Token::of(BOB)).await.assert_error(403, "AuthorizationFailed");
    alice.delete(made.id()).await.assert_status(200);
    gate.put(made.id(), reading("Wider", &[GROUP, &group("other")])).await.assert_status(201);
    alice.delete(made.id()).await.assert_status(403);
}

fn built_in_roles() -> usize {
    include_str!("../../src/arm/roles.toml").matches("[[roles]]").count()
}

#[tokio::test]
async fn a_role_that_scripts_name_grants_its_own_actions() {
    let gate = Gate::with(|config| config.assign(ALICE, "Tag Contributor", GROUP)).await;
    let alice = gate.with_token(Token::of(ALICE));
    let tags = json!({ "properties": { "tags": { "a": "1" } } });
    alice.put(format!("{GROUP}/providers/Microsoft.Resources/tags/default"), tags).await.assert_status(200);
    alice.delete(GROUP).await.assert_status(403);

    let blobs = "ba92f5b4-2d11-453d-a403-e96b0029c9fe";
    let role = gate.get(format!("{AUTHORIZATION}/roleDefinitions/{blobs}")).await.json()["properties"].take();
    assert_eq!(
        (&role["roleName"], role.get("createdBy")),
        (&json!("Storage Blob Data Contributor"), Some(&Value::Null))
    );
    assert!(role["createdOn"].is_string() && role["permissions"][0]["dataActions"][0].is_string());
    let granted = gate.grant(BOB, blobs, GROUP).await.assert_status(201).json()["properties"].take();
    assert_eq!((&granted["principalType"], granted.get("condition")), (&json!("User"), Some(&Value::Null)));
}

#[tokio::test]
async fn a_stored_role_keeps_its_meaning_when_one_with_its_guid_and_name_is_built_in() {
    let (mut gate, network) = (Gate::start().await, "4d97b98b-1d4f-4787-a291-c67834d212e7");
    gate.put(path_at(SUBSCRIPTION), reading("Network Contributor", &[GROUP])).await.assert_status(409);
    gate.put(path_at(SUBSCRIPTION), reading("Mine", &[GROUP])).await.assert_status(201);
    let doc = format!("replace(replace(doc, '{ROLE}', '{network}'), 'Mine', 'Network Contributor')");
    gate.setup.sql(&format!("UPDATE custom_roles SET id = '{network}', doc = {doc} RETURNING 1"));
    gate.restart().await;

    gate.grant(ALICE, network, SUBSCRIPTION).await.assert_error(400, "RoleDefinitionDoesNotExist");
    let granted = gate.grant(ALICE, network, GROUP).await.assert_status(201).id();
    gate.get(format!("{GROUP}{WIDGETS}/settings/s")).token(Token::of(ALICE)).await.assert_status(404);
    assert_eq!(role_names(&gate, GROUP, "roleName%20eq%20'Network%20Contributor'").await.len(), 1);
    let path = path_at(SUBSCRIPTION).replace(ROLE, network);
    gate.put(&path, reading("Network Contributor", &[SUBSCRIPTION])).await.assert_status(201);
    gate.delete(granted).await.assert_status(200);
    gate.delete(&path).await.assert_status(200);
    assert_eq!(gate.get(&path).await.json()["properties"]["type"], "BuiltInRole");
}
