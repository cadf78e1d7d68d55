//! Resource groups, which the gateway keeps itself.

use crate::support::*;

#[tokio::test]
async fn a_group_is_created_read_and_deleted() {
    let gate = Gate::start().await;
    let path = group("MyRg");
    gate.head(&path).await.assert_status(404);
    gate.get(&path).await.assert_error(404, "ResourceGroupNotFound");

    let body = json!({ "location": "West US", "tags": { "env": "test" } });
    let created = gate.put(&path, body).await.assert_status(201).json();
    let expected = json!({
        "id": path,
        "name": "MyRg",
        "type": "Microsoft.Resources/resourceGroups",
        "location": "westus",
        "tags": { "env": "test" },
        "properties": { "provisioningState": "Succeeded" },
    });
    assert_eq!(created, expected);
    assert_eq!(gate.get(path.to_lowercase()).await.assert_status(200).json(), expected);
    gate.head(&path).await.assert_status(204);

    gate.delete_group(&path).await.assert_status(200);
    gate.get(&path).await.assert_error(404, "ResourceGroupNotFound");
    gate.put(format!("{path}{WIDGETS}/widgets/w"), located("westus")).await.assert_error(404, "ResourceGroupNotFound");
    gate.create(&path, "eastus").await;
    assert_eq!(gate.forwarded(), 0);
}

#[tokio::test]
async fn put_and_patch_replace_the_tags_but_never_the_location() {
    let gate = Gate::start().await;
    let tags = async || gate.get(GROUP).await.json()["tags"].clone();
    gate.put(GROUP, json!({ "location": "West US", "tags": { "a": "1" } })).await.assert_status(200);
    assert_eq!(tags().await, json!({ "a": "1" }));
    gate.patch(GROUP, json!({ "tags": { "b": "2" } })).await.assert_status(200);
    assert_eq!(tags().await, json!({ "b": "2" }));
    gate.patch(GROUP, json!({})).await.assert_status(200);
    gate.put(GROUP, located("eastus")).await.assert_error(409, "InvalidResourceGroupLocation");
    assert_eq!(tags().await, json!({ "b": "2" }));
    gate.patch(group("absent"), json!({})).await.assert_error(404, "ResourceGroupNotFound");
}

#[tokio::test]
async fn a_group_needs_a_location_and_a_plain_name() {
    let gate = Gate::start().await;
    gate.put(group("new"), json!({})).await.assert_error(400, "LocationRequired");
    for name in ["final.", "a%20b", "a!b"] {
        gate.put(group(name), located("westus")).await.assert_error(400, "InvalidResourceGroup");
    }
    gate.create(group("Gr%C3%BC%C3%9Fe_1-a.b"), "westus").await;
}

#[tokio::test]
async fn escapes_and_case_do_not_make_a_second_group() {
    let gate = Gate::start().await;
    gate.create(group("a(1)"), "westus").await;
    assert_eq!(gate.get(group("a%281%29")).await.assert_status(200).json()["name"], "a(1)");
    gate.put(group("A%281%29"), located("westus")).await.assert_status(200);
    assert_eq!(gate.get(group("")).await.names().len(), 2);
}

#[tokio::test]
async fn the_list_holds_one_subscriptions_groups_and_is_never_stale() {
    let gate = Gate::start().await;
    gate.create(format!("{SECOND_SUBSCRIPTION}/resourceGroups/elsewhere"), "westus").await;
    let names = async || gate.get(format!("{SUBSCRIPTION}/resourcegroups")).await.assert_status(200).names();
    assert_eq!(names().await, ["rg"]);
    gate.create(group("Second"), "westus").await;
    assert_eq!(names().await, ["rg", "Second"]);
    gate.delete_group(GROUP).await.assert_status(200);
    assert_eq!(names().await, ["Second"]);
}

#[tokio::test]
async fn the_list_is_paged_however_its_parameters_are_spelt() {
    let gate = Gate::start().await;
    gate.create(group("a"), "westus").await;
    gate.create(group("b"), "westus").await;
    let pages = gate.pages(format!("{SUBSCRIPTION}/resourceGroups?api-version={VERSION}&%24top=1&$top=1")).await;
    assert_eq!(pages.iter().map(Reply::names).collect::<Vec<_>>(), [["a"], ["b"], ["rg"]]);

    let link = url::Url::parse(&pages[0].next_link().unwrap()).unwrap();
    let (_, token) = link.query_pairs().find(|(name, _)| name.eq_ignore_ascii_case("$skipToken")).unwrap();
    let token: String = form_urlencoded::byte_serialize(token.as_bytes()).collect();
    for name in ["%24skiptoken", "$skipToken"] {
        let reply = gate.get(format!("{}?api-version={VERSION}&$top=1&{name}={token}", link.path())).await;
        assert_eq!(reply.assert_status(200).names(), ["b"]);
    }
}

#[tokio::test]
async fn a_new_group_can_be_used_at_once_on_a_new_connection() {
    let gate = Gate::start().await;
    for n in 0..200 {
        let path = group(&format!("g{n}"));
        if n % 10 == 0 {
            gate.get(&path).await.assert_status(404);
        }
        gate.create(&path, "westus").await;
        gate.create(format!("{path}{WIDGETS}/widgets/w"), "eastus").await;
    }
}

#[tokio::test]
async fn a_group_is_empty_again_once_its_resources_are_deleted() {
    let gate = Gate::start().await;
    gate.create(widget("w"), "westus").await;
    gate.delete(widget("w")).await.assert_status(200);
    gate.delete_group(GROUP).await.assert_status(200);
}
