use super::*;

/// Outlasts the operations of the types that take a millisecond.
fn wait() {
    std::thread::sleep(Duration::from_millis(3));
}

#[test]
fn the_status_pattern_shows_the_resource_while_it_runs() {
    let (rig, resource) = (Rig::new(), id("watchedLong/w"));
    let created = rig.create(&resource);
    let link = &created.headers["azure-asyncoperation"];
    assert_eq!((created.status, created.state()), (201, "Accepted"));
    assert!(link.starts_with(&format!("{ORIGIN}{}", wide("locations/westus/operationStatuses/"))), "{link}");
    assert!(link.ends_with("?api-version=2024-01-01"), "{link}");
    let poll = rig.get(link);
    assert_eq!((&poll.body["status"], poll.headers["retry-after"].as_str()), (&json!("InProgress"), "10"));
    assert_eq!(rig.get(&resource).state(), "Accepted");
    assert_eq!(rig.get(&link.replace(SUBSCRIPTION, OTHER_SUBSCRIPTION)).status, 404);

    let deleting = rig.delete(&resource);
    assert_eq!((deleting.status, rig.get(&resource).state()), (202, "Deleting"));
    assert_eq!(rig.delete(&resource).headers["location"], deleting.headers["location"]);
    assert_eq!(rig.create(&resource).refusal(), (409, "AnotherOperationInProgress"));
    let overtaken = rig.get(link).body;
    assert_eq!((&overtaken["status"], &overtaken["error"]["code"]), (&json!("Canceled"), &json!("OperationCanceled")));
}

#[test]
fn the_location_pattern_hides_the_resource_while_it_runs() {
    let (rig, resource) = (Rig::new(), id("polledLong/p"));
    let created = rig.create(&resource);
    let link = &created.headers["location"];
    assert_eq!((created.status, created.headers.get("azure-asyncoperation")), (202, None));
    let poll = rig.get(link);
    assert_eq!((poll.status, &poll.headers["location"]), (202, link));
    assert_eq!(rig.get(&resource).status, 404);
    assert!(rig.get(&id("polledLong")).names().is_empty());

    assert_eq!(rig.delete(&resource).status, 204);
    assert_eq!(rig.get(link).refusal(), (409, "OperationCanceled"));
}

#[test]
fn the_status_pattern_completes_every_verb() {
    let (rig, resource) = (Rig::new(), id("watched/w"));
    let finish = |started: Received, status: u16| {
        assert_eq!((started.status, started.headers["retry-after"].as_str()), (status, "1"));
        wait();
        assert_eq!(rig.get(&started.headers["azure-asyncoperation"]).body["status"], "Succeeded");
        started.headers.get("location").map(|link| rig.get(link).status)
    };
    finish(rig.create(&resource), 201);
    finish(rig.call("PATCH", &resource, json!({ "tags": { "a": "b" } })), 200);
    let patched = rig.get(&resource);
    assert_eq!((patched.state(), &patched.body["tags"]), ("Succeeded", &json!({ "a": "b" })));
    assert_eq!(finish(rig.call("POST", &id("watched/w/restart"), Value::Null), 202), Some(200));
    assert_eq!(finish(rig.delete(&resource), 202), Some(200));
    assert_eq!(rig.get(&resource).status, 404);
}

#[test]
fn operations_complete_unpolled_and_across_a_restart() {
    let (rig, resource) = (Rig::new(), id("polled/p"));
    let created = rig.create(&resource);
    let rig = rig.restart();
    wait();
    let found = rig.get(&resource);
    assert_eq!(found.state(), "Succeeded");

    let deleted = rig.delete(&resource);
    wait();
    assert_eq!(rig.get(&resource).status, 404);
    assert_eq!(rig.get(&deleted.headers["location"]).status, 200);
    assert_eq!(rig.get(&created.headers["location"]).body, found.body);
}
