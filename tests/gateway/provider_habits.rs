//! What ordinary providers do is never the caller's error.

use crate::support::*;

#[tokio::test]
async fn a_providers_own_tags_are_listed_kept_and_may_be_sent_back() {
    let (gate, id) = (Gate::start().await, widget("w"));
    let held =
        json!({ "location": "westus", "tags": { "env": "prod", "size": 7, "hidden-link:/a/b": "x", "deep": {} } });
    gate.west.once("PUT", Answer::status(201).json(held.clone()));
    gate.create(&id, "westus").await;
    gate.west.insert(&id, held.clone());
    let listed = gate.get(format!("{GROUP}/resources")).await.json()["value"][0]["tags"].take();
    assert_eq!(listed, json!({ "env": "prod", "size": "7", "hidden-link:/a/b": "x" }));

    let merge = |tags: Value| {
        let body = json!({ "operation": "Merge", "properties": { "tags": tags } });
        gate.patch(format!("{id}/providers/Microsoft.Resources/tags/default"), body)
    };
    merge(json!({ "x/y": "1" })).await.assert_error(400, "InvalidTagNameCharacters");
    merge(json!({ "b": "2" })).await.assert_status(200);
    let mut expected = held["tags"].clone();
    expected["b"] = "2".into();
    assert_eq!(gate.west.matching("PATCH")[0].json()["tags"], expected);

    let put = |tags: Value| gate.put(&id, json!({ "location": "westus", "tags": tags }));
    put(json!({ "size": 7, "hidden-link:/a/b": "x" })).await.assert_status(200);
    put(json!({ "size": 8 })).await.assert_error(400, "InvalidRequestContent");
    put(json!({ "hidden-link:/c": "x" })).await.assert_error(400, "InvalidTagNameCharacters");
}

#[tokio::test]
async fn tags_that_the_index_has_not_heard_of_may_be_sent_back() {
    let (gate, id) = (Gate::start().await, widget("w"));
    gate.create(&id, "westus").await;
    let held = json!({ "location": "westus", "tags": { "none": null, "deep": { "a": 1 }, "hidden-link:/a/b": "x" } });
    gate.west.insert(&id, held.clone());
    gate.put(&id, json!({ "location": "westus", "tags": { "deep": { "a": 2 } } })).await.assert_status(400);
    gate.put(&id, held).await.assert_status(200);
}

#[tokio::test]
async fn a_tag_that_cannot_be_read_hides_no_other() {
    let gate = Gate::start().await;
    let deep = "[".repeat(200) + &"]".repeat(200);
    let body = format!(r#"{{"tags":{{"half":"\ud800","huge":1e999,"deep":{deep},"env":"prod"}}}}"#);
    gate.west.once("PUT", Answer::status(201).body(body));
    gate.create(widget("w"), "westus").await;
    assert_eq!(gate.get(format!("{GROUP}/resources")).await.json()["value"][0]["tags"], json!({ "env": "prod" }));
}

#[tokio::test]
async fn an_empty_list_may_be_null() {
    let gate = Gate::start().await;
    gate.create(widget("w"), "westus").await;
    gate.create(widget("e"), "eastus").await;
    gate.east.once("GET", Answer::ok(json!({ "value": null })));
    assert_eq!(gate.get(format!("{GROUP}{WIDGETS}/widgets")).await.assert_status(200).names(), ["w"]);
}

#[tokio::test]
async fn head_tells_whether_a_resource_exists_though_the_provider_has_no_head() {
    let gate = Gate::start().await;
    gate.create(widget("w"), "westus").await;
    for status in [404, 405, 501] {
        gate.west.on("HEAD", Answer::status(status));
        gate.head(widget("w")).await.assert_status(204);
        gate.head(widget("w/gears/absent")).await.assert_status(404);
    }
}

#[tokio::test]
async fn a_filtered_list_or_a_later_page_may_leave_out_its_value() {
    let (gate, list) = (Gate::start().await, format!("{GROUP}{WIDGETS}/widgets?api-version={VERSION}"));
    gate.create(widget("w"), "westus").await;
    gate.create(widget("e"), "eastus").await;
    let filtered = format!("{list}&$filter=x");
    for empty in [json!({}), json!({ "nextLink": null, "count": 0 })] {
        gate.east.once("GET", Answer::ok(empty));
        assert_eq!(gate.get(&filtered).await.assert_status(200).names(), ["w"]);
    }
    for other in [json!({ "error": { "code": "Broken" } }), json!({ "items": [{ "id": widget("e") }] })] {
        gate.east.once("GET", Answer::ok(other));
        gate.get(&filtered).await.assert_error(502, "ProviderError");
    }
    gate.east.script(|seen| {
        let first = json!({ "value": [{ "id": widget("e"), "name": "e" }], "nextLink": "?page=2" });
        Some(Answer::ok(if seen.query.contains("page=2") { json!({}) } else { first }))
    });
    let pages = gate.pages(list).await;
    assert_eq!(pages.last().map(|page| page.status), Some(200));
    assert_eq!(pages.iter().flat_map(Reply::names).collect::<Vec<_>>(), ["e", "w"]);
}
