//! Management locks. Every call here is an owner's, unless it says otherwise.

use crate::support::*;

const LOCKED: &str = "ScopeLocked";

async fn gate_with_widget() -> Gate {
    let gate = Gate::with(|config| config.assign(ALICE, "Contributor", SUBSCRIPTION).assign(BOB, "Owner", GROUP)).await;
    gate.create(group("target"), "westus").await;
    gate.create(widget("w"), "westus").await;
    gate
}

fn move_widget(gate: &Gate) -> Call {
    gate.post(format!("{GROUP}/moveResources"))
        .json(json!({ "targetResourceGroup": group("target"), "resources": [widget("w")] }))
}

#[tokio::test]
async fn each_level_binds_an_owner_from_each_scope_until_it_is_removed() {
    let (gate, w) = (gate_with_widget().await, widget("w"));
    let writes = || {
        [
            gate.put(&w, located("westus")),
            gate.patch(&w, json!({})),
            gate.post(widget("w/listKeys")),
            gate.put(widget("w/gears/g"), json!({})),
        ]
    };
    for scope in [SUBSCRIPTION, GROUP, &w.to_uppercase()] {
        for level in ["CanNotDelete", "ReadOnly"] {
            let lock = gate.lock(scope, level).await;
            gate.get(&w).await.assert_status(200);
            for delete in [w.as_str(), &widget("w/gears/g"), GROUP] {
                gate.delete(delete).await.assert_error(409, LOCKED);
            }
            for write in writes() {
                let reply = write.await;
                assert_eq!(
                    (reply.status == 409, reply.status < 300),
                    (level == "ReadOnly", level != "ReadOnly"),
                    "{reply:?}"
                );
            }
            gate.delete(lock).await.assert_status(200);
        }
    }
    assert!(gate.west.matching("DELETE").is_empty());
    gate.delete(&w).await.assert_status(200);
}

#[tokio::test]
async fn a_lock_reaches_neither_up_nor_sideways_except_to_keep_its_parents() {
    let gate = gate_with_widget().await;
    gate.create(widget("w2"), "westus").await;
    gate.lock(&widget("w/gears/g"), "ReadOnly").await;
    gate.patch(widget("w"), json!({})).await.assert_status(200);
    assert!(gate.delete(widget("w")).await.assert_error(409, LOCKED).error_message().contains("gears/g"));
    gate.delete(GROUP).await.assert_error(409, LOCKED);
    gate.delete(widget("w2")).await.assert_status(200);
}

#[tokio::test]
async fn a_read_only_group_keeps_its_tags_and_its_roles() {
    let gate = gate_with_widget().await;
    gate.lock(GROUP, "ReadOnly").await;
    let tags = gate
        .put(format!("{GROUP}/providers/Microsoft.Resources/tags/default"), json!({ "properties": { "tags": {} } }));
    for write in [
        gate.patch(GROUP, json!({})),
        gate.put(widget("new"), located("westus")),
        tags,
        gate.grant(ALICE, READER_ROLE, GROUP),
    ] {
        write.await.assert_error(409, LOCKED);
    }
    gate.lock(GROUP, "CanNotDelete").await;
}

#[tokio::test]
async fn a_contributor_can_neither_set_nor_remove_a_lock() {
    let gate = gate_with_widget().await;
    let (lock, alice) = (gate.lock(GROUP, "CanNotDelete").await, gate.with_token(Token::of(ALICE)));
    alice.get(&lock).await.assert_status(200);
    alice.delete(&lock).await.assert_error(403, "AuthorizationFailed");
    alice.put(&lock, json!({ "properties": { "level": "ReadOnly" } })).await.assert_error(403, "AuthorizationFailed");
}

#[tokio::test]
async fn read_only_stops_a_move_out_of_in_to_or_of_its_scope() {
    let gate = gate_with_widget().await;
    for scope in [GROUP, &group("target"), &widget("w"), &widget("w/gears/g")] {
        let lock = gate.lock(scope, "ReadOnly").await;
        move_widget(&gate).await.assert_error(409, LOCKED);
        gate.delete(lock).await.assert_status(200);
    }
    assert!(gate.west.matching("POST").is_empty());
}

#[tokio::test]
async fn a_move_sheds_can_not_delete_only_for_a_caller_who_could_remove_it() {
    let gate = gate_with_widget().await;
    for scope in [GROUP, &widget("w")] {
        let lock = gate.lock(scope, "CanNotDelete").await;
        move_widget(&gate).token(Token::of(ALICE)).await.assert_error(409, LOCKED);
        gate.delete(lock).await.assert_status(200);
    }
    let lock = gate.lock(&widget("w"), "CanNotDelete").await;
    gate.follow(move_widget(&gate).await).await.assert_status(204);
    gate.create(widget("w"), "westus").await;
    gate.get(lock).await.assert_error(404, "LockNotFound");
}

#[tokio::test]
async fn a_lock_that_covers_both_groups_hinders_no_move() {
    let gate = gate_with_widget().await;
    gate.lock(SUBSCRIPTION, "CanNotDelete").await;
    gate.follow(move_widget(&gate).token(Token::of(ALICE)).await).await.assert_status(204);
}

#[tokio::test]
async fn lists_show_what_is_inherited_and_what_lies_beneath_as_far_as_the_caller_may_read() {
    let mut gate = gate_with_widget().await;
    let body = json!({ "properties": { "level": "cannotdelete", "notes": "Keep." } });
    for (scope, name) in [(SUBSCRIPTION, "s"), (GROUP, "g"), (&widget("w"), "w"), (&group("target"), "t")] {
        gate.put(format!("{scope}{AUTHORIZATION}/locks/{name}"), body.clone()).await.assert_status(201);
    }
    gate.restart().await;
    let list = |scope: &str, filter: &str| {
        gate.get(format!("{scope}{AUTHORIZATION}/locks?api-version=2016-09-01&$filter={filter}"))
    };
    assert_eq!(list(GROUP, "").await.names(), ["s", "w", "g"]);
    assert_eq!(list(GROUP, "atScope()").await.names(), ["s", "g"]);
    assert_eq!(list(SUBSCRIPTION, "").token(Token::of(BOB)).await.names(), ["w", "g"]);
    assert_eq!(
        list(&GROUP.replace('/', "%2F").replacen('%', "/%", 1), "").await.json()["value"][0]["properties"]["notes"],
        "Keep."
    );
}

#[tokio::test]
async fn a_bad_lock_is_refused() {
    let gate = Gate::start().await;
    let put = |scope: &str, level: &str| {
        gate.put(format!("{scope}{AUTHORIZATION}/locks/l"), json!({ "properties": { "level": level } }))
    };
    assert!(put(GROUP, "Frozen").await.assert_error(400, "InvalidRequestContent").error_message().contains("ReadOnly"));
    put(&widget("absent"), "ReadOnly").await.assert_error(404, "ResourceNotFound");
    put("", "ReadOnly").await.assert_error(404, "MissingSubscription");
}
