//! Who may do what: roles, scopes, groups, and the action that a URL stands for.

use crate::support::*;

const DENIED: &str = "AuthorizationFailed";

#[tokio::test]
async fn a_caller_without_a_role_is_denied_and_told_the_action() {
    let gate = Gate::start().await;
    let alice = gate.with_token(Token::of(ALICE));
    let actions = [
        ("GET", widget("w"), "Contoso.Widgets/widgets/read"),
        ("PUT", widget("w"), "Contoso.Widgets/widgets/write"),
        ("PATCH", widget("w"), "Contoso.Widgets/widgets/write"),
        ("DELETE", widget("w"), "Contoso.Widgets/widgets/delete"),
        ("POST", widget("w/restart"), "Contoso.Widgets/widgets/restart/action"),
        ("GET", widget("w/gears"), "Contoso.Widgets/widgets/gears/read"),
        ("POST", widget("w/gears/g/spin"), "Contoso.Widgets/widgets/gears/spin/action"),
        ("PUT", gadget(&format!("g{WIDGETS}/labels/l")), "Contoso.Widgets/labels/write"),
        (
            "POST",
            format!("{SUBSCRIPTION}{WIDGETS}/checkNameAvailability"),
            "Contoso.Widgets/checkNameAvailability/action",
        ),
        ("DELETE", GROUP.to_owned(), "Microsoft.Resources/subscriptions/resourceGroups/delete"),
    ];
    for (method, path, action) in actions {
        let message = alice.call(method, path).await.assert_error(403, DENIED).error_message();
        assert!(message.contains(action) && message.contains(ALICE), "{action}: {message}");
    }
    assert_eq!(gate.forwarded(), 0);
}

#[tokio::test]
async fn each_built_in_role_grants_its_own_verbs() {
    let roles = [("Owner", true), ("Contributor", true), ("Reader", false), ("User Access Administrator", false)];
    for (role, may_change) in roles {
        let gate = Gate::with(|config| config.assign(ALICE, role, SUBSCRIPTION)).await;
        let alice = gate.with_token(Token::of(ALICE));
        gate.create(widget("w"), "westus").await;
        alice.get(widget("w")).await.assert_status(200);
        let expected = if may_change { 200 } else { 403 };
        alice.put(widget("w"), located("westus")).await.assert_status(expected);
        alice.patch(widget("w"), json!({})).await.assert_status(expected);
        alice.post(widget("w/restart")).await.assert_status(expected);
        alice.delete(widget("w")).await.assert_status(expected);
    }
}

#[tokio::test]
async fn a_contributor_may_not_change_access_unless_another_role_allows_it() {
    let gate = Gate::with(|config| {
        config.assign(ALICE, "Contributor", SUBSCRIPTION).assign(BOB, "Contributor", SUBSCRIPTION);
        config.assign(BOB, "User Access Administrator", GROUP)
    })
    .await;
    let assignment = format!("{GROUP}/providers/Microsoft.Authorization/roleAssignments/{ALICE}");
    for method in ["PUT", "DELETE"] {
        gate.call(method, &assignment).token(Token::of(ALICE)).await.assert_error(403, DENIED);
        assert_ne!(gate.call(method, &assignment).token(Token::of(BOB)).await.status, 403);
    }
}

#[tokio::test]
async fn a_role_flows_down_but_never_up_or_sideways() {
    let gate = Gate::with(|config| config.assign(ALICE, "Owner", GROUP).assign(BOB, "Owner", &widget("w"))).await;
    let [alice, bob] = [ALICE, BOB].map(|principal| gate.with_token(Token::of(principal)));
    gate.create(group("rg2"), "westus").await;

    alice.put(widget("w"), located("westus")).await.assert_status(201);
    alice.put(widget("w2"), located("westus")).await.assert_status(201);
    alice.get(group("rg2")).await.assert_error(403, DENIED);
    alice.put(group("new"), located("westus")).await.assert_error(403, DENIED);
    alice.get(format!("{SECOND_SUBSCRIPTION}/resourceGroups/rg")).await.assert_error(403, DENIED);

    bob.put(widget("w/gears/g"), json!({})).await.assert_status(201);
    bob.put(widget(&format!("w{GADGETS}/notes/n")), json!({})).await.assert_status(201);
    bob.get(widget("w2")).await.assert_error(403, DENIED);
    bob.delete(GROUP).await.assert_error(403, DENIED);
}

#[tokio::test]
async fn a_role_of_a_group_reaches_its_members() {
    let team = "7ea00000-0000-0000-0000-00000000beef";
    let gate = Gate::with(|config| config.assign(team, "Reader", SUBSCRIPTION)).await;
    let member_of = |groups: Value| Token::of(ALICE).claim("groups", groups);
    gate.get(GROUP).token(member_of(json!([BOB, team.to_uppercase()]))).await.assert_status(200);
    gate.delete(GROUP).token(member_of(json!([team]))).await.assert_error(403, DENIED);
    gate.get(GROUP).token(member_of(json!([BOB]))).await.assert_error(403, DENIED);
}

#[tokio::test]
async fn a_caller_without_rights_cannot_tell_what_exists() {
    let gate = Gate::start().await;
    gate.create(widget("w"), "westus").await;
    let absent_group = group("absent");
    let paths = [
        GROUP.to_owned(),
        widget("w"),
        widget("absent"),
        widget("absent/gears/g"),
        format!("{absent_group}{WIDGETS}/widgets/w"),
        format!("{GROUP}/providers/Nobody.Home/things/t"),
        absent_group,
    ];
    for path in paths {
        for method in ["GET", "DELETE"] {
            gate.call(method, &path).token(Token::of(ALICE)).await.assert_error(403, DENIED);
            gate.call(method, &path).anonymous().await.assert_error(401, "AuthenticationFailed");
        }
    }
}

#[tokio::test]
async fn the_list_of_groups_shows_only_what_the_caller_may_read() {
    let gate = Gate::with(|config| config.assign(ALICE, "Reader", GROUP)).await;
    gate.create(group("hidden"), "westus").await;
    let groups = format!("{SUBSCRIPTION}/resourceGroups");
    assert_eq!(gate.get(&groups).token(Token::of(ALICE)).await.assert_status(200).names(), ["rg"]);
    gate.get(&groups).token(Token::of(BOB)).await.assert_error(403, DENIED);
}

#[tokio::test]
async fn discovery_needs_only_a_token_of_a_known_tenant() {
    let gate = Gate::start().await;
    let operations = format!("{WIDGETS}/operations");
    gate.get(&operations).token(Token::of(ALICE)).await.assert_status(200);
    let stranger = gate.get(&operations).token(Token::of(ALICE).tenant(BOB)).await;
    assert!([401, 403].contains(&stranger.status), "{stranger:?}");
    gate.get(&operations).anonymous().await.assert_status(401);
    assert_eq!(gate.forwarded(), 1);
}

#[tokio::test]
async fn other_tenant_wide_calls_need_a_role_at_the_root() {
    let gate = Gate::with(|config| config.assign(ALICE, "Owner", SUBSCRIPTION)).await;
    for (method, path) in [("POST", "/purge"), ("GET", "/offers"), ("POST", "/operations")] {
        let path = format!("{GADGETS}{path}");
        gate.call(method, &path).token(Token::of(ALICE)).await.assert_error(403, DENIED);
        gate.call(method, &path).await.assert_status(200);
    }
}

#[tokio::test]
async fn a_role_taken_out_of_the_file_is_gone_after_a_restart() {
    let mut gate = Gate::with(|config| config.assign(ALICE, "Reader", GROUP)).await;
    gate.get(GROUP).token(Token::of(ALICE)).await.assert_status(200);
    gate.setup.config.set("role_assignments.1.principal", BOB);
    gate.restart().await;
    gate.get(GROUP).token(Token::of(ALICE)).await.assert_error(403, DENIED);
    gate.get(GROUP).token(Token::of(BOB)).await.assert_status(200);
}
