use std::time::Instant;

use super::*;

fn notify(rig: &Rig, state: &str) -> Received {
    rig.call("PUT", &format!("{SUBSCRIPTION}?api-version=2.0"), json!({ "state": state, "properties": { "new": 1 } }))
}

fn move_to(rig: &Rig, group: &str, resources: &[String]) -> Received {
    let body = json!({ "targetResourceGroup": group, "resources": resources });
    rig.call("POST", &format!("{SUBSCRIPTION}/resourcegroups/G/moveResources"), body)
}

#[test]
fn each_subscription_state_has_its_effect() {
    let (rig, widget) = (Rig::new(), id("widgets/w"));
    let elsewhere = widget.replace(SUBSCRIPTION, OTHER_SUBSCRIPTION);
    rig.create(&elsewhere);
    for (state, expected) in [
        ("Registered", [200, 200, 200, 200]),
        ("Warned", [200, 409, 409, 200]),
        ("Suspended", [200, 409, 409, 200]),
        ("Unregistered", [200, 409, 409, 409]),
        ("Deleted", [404, 409, 409, 409]),
    ] {
        notify(&rig, "Registered");
        rig.create(&widget);
        assert_eq!(notify(&rig, state).body, json!({ "state": state, "properties": { "new": 1 } }));
        let restart = rig.call("POST", &id("widgets/w/restart"), Value::Null);
        let statuses = [rig.get(&widget), rig.create(&widget), restart, rig.delete(&widget)].map(|reply| reply.status);
        assert_eq!(statuses, expected, "{state}");
    }
    assert_eq!(rig.get(&elsewhere).status, 200);
    assert_eq!(notify(&rig, "Asleep").status, 400);
}

#[test]
fn a_move_takes_the_children_and_can_be_repeated() {
    let (rig, target) = (Rig::new(), format!("{OTHER_SUBSCRIPTION}/resourceGroups/New"));
    rig.create(&id("widgets/W"));
    rig.create(&id("widgets/W/gears/G"));
    for _ in 0..2 {
        assert_eq!(move_to(&rig, &target, &[id("widgets/w")]).status, 200);
        let gear = format!("{target}/providers/Contoso.Widgets/widgets/W/gears/G");
        assert_eq!(rig.get(&gear).body["id"], gear);
        assert_eq!(rig.get(&id("widgets/w/gears/g")).status, 404);
    }
    rig.create(&id("widgets/w"));
    assert_eq!(move_to(&rig, &target, &[id("widgets/w")]).refusal(), (409, "ResourceAlreadyExists"));
}

#[test]
fn a_refused_move_moves_nothing() {
    let (rig, target) = (Rig::new(), format!("{SUBSCRIPTION}/resourceGroups/h"));
    for path in ["widgets/w", "widgets/w/gears/g", "anvils/a", "watchedLong/l"] {
        rig.create(&id(path));
    }
    for (other, status) in
        [("widgets/absent", 404), ("widgets/w/gears/g", 400), ("anvils/a", 400), ("watchedLong/l", 409)]
    {
        assert_eq!(move_to(&rig, &target, &[id("widgets/w"), id(other)]).status, status, "{other}");
    }
    assert_eq!(move_to(&rig, &format!("{SUBSCRIPTION}/resourceGroups/g"), &[id("widgets/w")]).status, 400);
    assert_eq!(rig.get(&id("widgets/w")).status, 200);
}

#[test]
fn a_global_name_check_sees_every_region_and_a_local_one_its_own() {
    let rig = Rig::new();
    rig.create(&id("widgets/taken"));
    let check = |location: &str, path: &str, name: &str| {
        let body = json!({ "name": name, "type": "Contoso.Widgets/widgets" });
        rig.send(location, "POST", &wide(&format!("{path}checkNameAvailability")), &[], &body).body
    };
    assert_eq!(check("global", "", "TAKEN")["reason"], "AlreadyExists");
    assert_eq!(check("westus", "locations/westus/", "taken")["reason"], "AlreadyExists");
    assert_eq!(check("global", "locations/global/", "taken"), json!({ "nameAvailable": true }));
    assert_eq!(check("global", "", "a/b")["reason"], "Invalid");
}

#[test]
fn operations_and_skus_follow_the_types() {
    let rig = Rig::new();
    let operations = rig.get("/providers/Contoso.Widgets/operations");
    assert!(operations.names().contains(&"Contoso.Widgets/register/action"));
    assert!(operations.names().contains(&"Contoso.Widgets/widgets/gears/write"));
    assert_eq!(rig.get(&wide("skus")).body["value"][0]["resourceType"], "widgets");
    assert_eq!(rig.get(&id("widgets/w/skus")).status, 404);
    rig.create(&id("widgets/w"));
    assert_eq!(rig.get(&id("widgets/w/skus")).body["value"][0]["sku"], json!({ "name": "F0", "tier": "Free" }));
}

#[test]
fn every_reply_carries_the_common_headers() {
    let rig = Rig::new();
    let headers = [("x-ms-client-request-id", "mine"), ("x-ms-return-client-request-id", "True")];
    let reply = rig.send("westus", "GET", "/nowhere", &headers, &Value::Null);
    assert_eq!(reply.refusal(), (404, "NotFound"));
    assert_eq!((&*reply.headers["x-ms-client-request-id"], &*reply.headers["x-fake-location"]), ("mine", "westus"));
    assert!(reply.headers.contains_key("date"));
    let unasked = rig.send("westus", "GET", "/nowhere", &headers[..1], &Value::Null);
    assert!(!unasked.headers.contains_key("x-ms-client-request-id"));
    assert_ne!(unasked.headers["x-ms-request-id"], reply.headers["x-ms-request-id"]);
}

#[test]
fn knobs_change_a_running_fake() {
    let mut rig = Rig::new();
    let (address, widgets) = (rig.address("westus"), id("widgets"));
    rig.reload("{ error = 503 }", TYPES);
    assert_eq!((rig.get(&widgets).refusal(), notify(&rig, "Registered").status), ((503, "FakeError"), 200));
    rig.reload("{ error = 503, only = 'subscriptions' }", TYPES);
    assert_eq!(notify(&rig, "Registered").status, 503);
    rig.reload("{ error = 500, only = 'Broken', page_size = 1 }", TYPES);
    assert_eq!(["broken", "a", "b"].map(|name| rig.create(&format!("{widgets}/{name}")).status), [500, 201, 201]);
    assert_eq!(rig.get(&widgets).names(), ["a"]);

    for size in [1, 12, 40_000] {
        rig.reload(&format!("{{ reply_size = {size} }}"), TYPES);
        assert_eq!(rig.get(&widgets).size, size);
    }
    rig.reload("{ redirect = 'https://files.test/a', delay = '20ms' }", TYPES);
    let (started, moved) = (Instant::now(), rig.get(&widgets));
    assert_eq!((moved.status, &*moved.headers["location"]), (307, "https://files.test/a"));
    assert!(started.elapsed() >= Duration::from_millis(20));
    assert_eq!(rig.address("westus"), address);
}
