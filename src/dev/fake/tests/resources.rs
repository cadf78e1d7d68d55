use super::*;

#[test]
fn names_ignore_case_and_keep_their_latest_spelling() {
    let rig = Rig::new();
    let body = json!({ "Location": "West US", "name": "other", "ID": "/x", "properties": { "size": 1 } });
    let created = rig.call("PUT", &id("widgets/Caf%C3%A9"), body);
    assert_eq!((created.status, created.state()), (201, "Succeeded"));
    assert_eq!(created.body["id"], id("widgets/Café"));
    assert_eq!(created.body["type"], "Contoso.Widgets/widgets");
    assert_eq!(created.body["etag"], created.headers["etag"]);
    assert_eq!(rig.get(&id("widgets/caf%C3%89").to_uppercase()).body, created.body);

    assert_eq!(rig.create(&id("widgets/CAF%C3%89")).status, 200);
    assert_eq!(rig.get(&id("widgets")).names(), ["CAFÉ"]);
    assert_eq!(rig.call("HEAD", &id("widgets/caf%C3%A9"), Value::Null).status, 204);
    assert_eq!(rig.call("HEAD", &id("widgets/tea"), Value::Null).status, 404);
}

#[test]
fn patch_replaces_tags_and_merges_the_rest() {
    let (rig, widget) = (Rig::new(), id("widgets/w"));
    let (sku, properties) = (json!({ "name": "S1", "capacity": 1 }), json!({ "a": 1, "b": 2 }));
    rig.call(
        "PUT",
        &widget,
        json!({ "location": "westus", "tags": { "x": "1" }, "sku": sku, "properties": properties }),
    );
    let patch = json!({ "tags": { "y": "2" }, "sku": { "capacity": 3 }, "properties": { "b": null, "c": 3 } });
    let patched = rig.call("PATCH", &widget, patch).body;
    assert_eq!(patched["tags"], json!({ "y": "2" }));
    assert_eq!(patched["sku"], json!({ "name": "S1", "capacity": 3 }));
    assert_eq!(patched["properties"], json!({ "a": 1, "c": 3, "provisioningState": "Succeeded" }));
    assert_eq!(rig.call("PUT", &widget, patched).status, 200);
}

#[test]
fn bad_bodies_are_refused_and_change_nothing() {
    let (rig, widget) = (Rig::new(), id("widgets/w"));
    let created = rig.create(&widget);
    for (body, code) in [
        (json!({ "location": "eastus" }), "InvalidResourceLocation"),
        (json!({ "location": "westus", "properties": { "provisioningState": "Failed" } }), "InvalidProvisioningState"),
        (json!({ "location": "westus", "properties": [] }), "InvalidRequestContent"),
        (json!({ "location": "westus", "tags": { "a": 1 } }), "InvalidRequestContent"),
        (json!([]), "InvalidRequestContent"),
    ] {
        for method in ["PUT", "PATCH"] {
            assert_eq!(rig.call(method, &widget, body.clone()).refusal(), (400, code), "{method} {body}");
        }
    }
    assert_eq!(rig.call("PUT", &widget, json!({})).refusal(), (400, "LocationRequired"));
    assert_eq!(rig.get(&widget).body, created.body);
}

#[test]
fn the_etag_tables_hold() {
    let (rig, widget) = (Rig::new(), id("widgets/w"));
    for (method, header, value, when_absent, when_present) in [
        ("PUT", "if-match", "", 201, 200),
        ("PUT", "if-match", "*", 412, 200),
        ("PUT", "if-match", "current", 412, 200),
        ("PUT", "if-match", "\"stale\"", 412, 412),
        ("PUT", "if-none-match", "*", 201, 412),
        ("PATCH", "if-match", "", 404, 200),
        ("PATCH", "if-match", "*", 404, 200),
        ("PATCH", "if-match", "current", 404, 200),
        ("PATCH", "if-match", "\"stale\"", 404, 412),
        ("DELETE", "if-match", "", 204, 200),
        ("DELETE", "if-match", "*", 204, 200),
        ("DELETE", "if-match", "current", 204, 200),
        ("DELETE", "if-match", "\"stale\"", 204, 412),
    ] {
        let status = |etag: &str| {
            let headers = [(header, if value == "current" { etag } else { value })];
            rig.send("westus", method, &widget, &headers, &json!({ "location": "westus" })).status
        };
        rig.delete(&widget);
        assert_eq!(status("\"any\""), when_absent, "{method} {header}: {value}");
        assert_eq!(status(&rig.create(&widget).headers["etag"]), when_present, "{method} {header}: {value}");
    }
}

#[test]
fn children_need_their_parent_and_go_with_it() {
    let rig = Rig::new();
    let (gear, label) = (id("widgets/w/gears/g"), id("widgets/w/providers/Contoso.Widgets/labels/l"));
    assert_eq!(rig.create(&gear).refusal(), (404, "ParentResourceNotFound"));
    for path in [id("widgets/w"), id("widgets/w-2"), gear.clone(), label.clone()] {
        assert_eq!(rig.create(&path).status, 201);
    }
    assert_eq!(rig.get(&gear).body.get("location"), None);
    assert_eq!(rig.get(&id("widgets/w/gears")).names(), ["g"]);
    assert_eq!(rig.get(&id("widgets/w/providers/Contoso.Widgets/labels")).names(), ["l"]);

    assert_eq!(rig.delete(&id("widgets/w")).status, 200);
    assert_eq!((rig.get(&gear).status, rig.get(&label).status), (404, 404));
    assert_eq!(rig.get(&id("widgets")).names(), ["w-2"]);
}

#[test]
fn pages_link_to_the_front_door_and_outlast_changes() {
    let rig = Rig::new();
    for name in ["a", "b", "c"] {
        rig.create(&id(&format!("widgets/{name}")));
    }
    rig.create(&id("widgets/d").replace("/g/", "/h/"));
    rig.create(&id("widgets/e").replace(SUBSCRIPTION, OTHER_SUBSCRIPTION));
    rig.create(&id("anvils/f"));
    assert_eq!(rig.get(&id("widgets")).names(), ["a", "b", "c"]);

    let first_page = wide("widgets?api-version=2024-01-01&%24top=2");
    let first = rig.get(&first_page);
    let link = first.body["nextLink"].as_str().unwrap();
    assert_eq!(first.names(), ["a", "b"]);
    assert!(link.starts_with(&format!("{ORIGIN}{first_page}&$skipToken=")), "{link}");
    rig.delete(&id("widgets/a"));
    let second = rig.get(link);
    assert_eq!((second.names(), second.body.get("nextLink")), (vec!["c", "d"], None));
    assert_eq!(rig.get(&wide("widgets?$skipToken=!")).refusal(), (400, "InvalidSkipToken"));
}

#[test]
fn system_data_keeps_its_creator() {
    let rig = Rig::new();
    let write = |who: &str| {
        let header = json!({ "createdBy": who, "lastModifiedBy": who }).to_string();
        let headers = [("x-ms-arm-resource-system-data", header.as_str())];
        rig.send("westus", "PUT", &id("widgets/w"), &headers, &json!({ "location": "westus" })).body
    };
    write("ann");
    assert_eq!(write("bob")["systemData"], json!({ "createdBy": "ann", "lastModifiedBy": "bob" }));
}

#[test]
fn regions_keep_their_own_data_across_a_restart() {
    let rig = Rig::new();
    let created = rig.create(&id("widgets/w"));
    let rig = rig.restart();
    assert_eq!(rig.get(&id("widgets/w")).body, created.body);
    assert_eq!(rig.send("global", "GET", &id("widgets/w"), &[], &Value::Null).refusal(), (404, "ResourceNotFound"));
}

#[test]
fn only_a_provider_without_types_takes_any() {
    let mut rig = Rig::new();
    assert_eq!(rig.create(&id("things/t")).refusal(), (404, "InvalidResourceType"));
    rig.reload("true", "");
    assert_eq!(rig.create(&id("things/t")).body["location"], "West US");
    assert_eq!(rig.call("PUT", &id("things/t/parts/p"), json!({})).status, 201);
    assert_eq!(rig.get(&wide("things")).names(), ["t"]);
}
