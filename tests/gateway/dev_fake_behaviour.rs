//! What a fake can do beyond keeping what it is sent.

use crate::support::*;

async fn start() -> Dev {
    let keys = json!({ "key": "[stableGuid('key')]", "of": "[resource().name]" });
    let widgets = json!({
        "create_status": 200,
        "defaults": { "properties": { "size": 1, "limits": { "least": 0 }, "gears": [{ "name": "first" }] } },
        "computed": { "properties": { "host": "[concat(resource().name, environment().suffixes.keyvaultDns)]", "serial": "[stableInt('s', 0, 999999999999)]", "password": "[null()]" } },
        "children": { "settings/default": { "properties": { "size": "[resource().properties.size]" } } },
        "actions": {
            "listKeys": { "reply": keys },
            "renew": { "renews": "[body().name]", "reply": keys },
            "stop": { "patch": { "properties": { "state": "stopped" } }, "status": 204 },
            "counts/*": { "method": "GET", "reply": "[length(children(segment(1)))]" },
        },
    });
    Dev::with(|config| {
        config.set("providers.0.types.0.fake", widgets).set("providers.0.types.1.fake", json!({ "listed_in": "gears" }))
    })
    .await
}

fn widget_at(below: &str) -> String {
    format!("{DEV_GROUP}{WIDGETS}/widgets/{below}")
}

fn having(properties: Value) -> Value {
    json!({ "location": "westus", "properties": properties })
}

#[tokio::test]
async fn computed_values_outlast_updates_restarts_and_moves_but_not_a_deletion() {
    let (mut dev, path) = (start().await, widget_at("w"));
    let body = with(
        having(json!({ "limits": { "most": 5 }, "Password": "p", "host": "mine" })),
        json!({ "identity": { "type": "SystemAssigned" } }),
    );
    let made = dev.put(&path, body.clone()).await.assert_status(200).json();
    let properties = &made["properties"];
    assert_eq!((&properties["size"], &properties["limits"]), (&json!(1), &json!({ "most": 5, "least": 0 })));
    assert_eq!((&properties["host"], properties.get("Password")), (&json!("w.vault.armgate.invalid"), None));
    assert_eq!(made["identity"]["tenantId"], "22222222-2222-2222-2222-222222222222");
    let stable =
        |shown: &Value| (shown["properties"]["serial"].as_i64().unwrap(), shown["identity"]["principalId"].clone());

    assert_eq!(stable(&dev.put(&path, body.clone()).await.json()), stable(&made));
    dev.restart(&[]).await;
    assert_eq!(stable(&dev.get(widget_at("")).await.json()["value"][0]), stable(&made));
    let other = format!("{DEV_SUBSCRIPTION}/resourceGroups/other");
    dev.create(&other, "westus").await;
    dev.follow(
        dev.post(format!("{DEV_GROUP}/moveResources"))
            .json(json!({ "targetResourceGroup": other, "resources": [path] }))
            .await,
    )
    .await;
    let moved = path.replace(DEV_GROUP, &other);
    assert_eq!(stable(&dev.get(&moved).await.json()), stable(&made));
    dev.delete(&moved).await.assert_status(200);
    assert_ne!(stable(&dev.put(&moved, body).await.json()).1, stable(&made).1);
}

#[tokio::test]
async fn actions_reply_renew_and_change_the_resource() {
    let dev = start().await;
    dev.put(widget_at("w"), having(json!({}))).await.assert_status(200);
    let key = dev.post(widget_at("w/listKeys")).await.assert_status(200).json();
    assert_eq!(dev.post(widget_at("w/renew")).json(json!({ "name": "other" })).await.json(), key);
    let renewed = dev.post(widget_at("w/renew")).json(json!({ "name": "key" })).await.json();
    assert!(renewed != key && renewed == dev.post(widget_at("w/LISTKEYS")).await.json());
    dev.post(widget_at("w/renew")).json(json!({})).await.assert_status(400);
    dev.post(widget_at("w/stop")).await.assert_status(204);
    assert_eq!(dev.get(widget_at("w")).await.json()["properties"]["state"], "stopped");
    assert_eq!(dev.get(widget_at("w/counts/settings")).await.json(), 1);
}

#[tokio::test]
async fn an_array_in_the_parent_and_its_children_are_one_thing() {
    let dev = start().await;
    let put = async |properties: Value| dev.put(widget_at("w"), having(properties)).await;
    let names = async || {
        let listed = dev.get(widget_at("w")).await.json()["properties"]["gears"].take();
        assert_eq!(listed.as_array().unwrap().len(), dev.get(widget_at("w/gears")).await.names().len());
        listed.as_array().unwrap().iter().map(|gear| gear["name"].as_str().unwrap()).collect::<String>()
    };
    put(json!({ "size": 4, "gears": [{ "name": "b", "properties": { "teeth": 9 } }, { "name": "a" }] }))
        .await
        .assert_status(200);
    assert_eq!(dev.get(widget_at("w/gears/b")).await.json()["properties"]["teeth"], 9);
    assert_eq!(dev.get(widget_at("w/settings/default")).await.json()["properties"]["size"], 4);
    dev.put(widget_at("w/gears/c"), json!({})).await.assert_status(201);
    dev.patch(widget_at("w/settings/default"), json!({ "properties": { "own": true } })).await.assert_status(200);
    put(json!({})).await.assert_status(200);
    let settings = dev.get(widget_at("w/settings/default")).await.json()["properties"].take();
    assert_eq!((&settings["size"], &settings["own"]), (&json!(1), &json!(true)));
    for bad in [json!([{}]), json!([{ "name": "x" }, { "name": "X" }]), json!([{ "name": "x/y/z" }]), json!("x")] {
        put(json!({ "gears": bad })).await.assert_status(400);
    }
    dev.put(widget_at("w/gears/b"), json!({})).await.assert_status(200);
    dev.delete(widget_at("w/gears")).await.assert_status(405);
    assert_eq!(names().await, "bac");
    dev.delete(widget_at("w/gears/a")).await.assert_status(200);
    assert_eq!(names().await, "bc");
    put(json!({ "gears": [{ "name": "d" }, { "name": "c" }] })).await.assert_status(200);
    assert_eq!(names().await, "dc");

    for undeclared in ["w/eggs/e", "w/sharedkey"] {
        dev.put(widget_at(undeclared), json!({ "properties": { "a": 1 } })).await.assert_status(201);
        assert_eq!(dev.get(widget_at(undeclared)).await.json()["properties"]["a"], 1);
    }
}
