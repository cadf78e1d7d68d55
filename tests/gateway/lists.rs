//! The gateway's own lists of resources and groups.

use crate::support::*;

fn resources(scope: &str, query: &str) -> String {
    format!("{scope}/resources?api-version={VERSION}&{query}")
}

fn filter(text: &str) -> String {
    form_urlencoded::Serializer::new(String::new()).append_pair("$filter", text).finish()
}

async fn names(client: &Client, target: String) -> String {
    client.pages(target).await.iter().flat_map(Reply::names).collect::<Vec<_>>().join(" ")
}

/// `Ant`, `Ant/leg` and `bee` in `rg`, and `o'wl` in `rg2`.
async fn populate(gate: &Gate) {
    let things = [
        (group("rg2"), "eastus", json!({ "Env": "prod" })),
        (widget("Ant"), "westus", json!({ "env": "prod", "team": "red" })),
        (widget("Ant/parts/leg"), "westus", json!({})),
        (widget("bee"), "eastus", json!({ "ENV": "test", "team": "prod" })),
        (format!("{}{WIDGETS}/widgets/o'wl", group("rg2")), "eastus", json!({ "environment": "Prod" })),
    ];
    for (path, location, tags) in things {
        gate.put(path, json!({ "location": location, "tags": tags })).await.assert_status(201);
    }
}

#[tokio::test]
async fn resources_are_filtered_by_every_property() {
    let gate = Gate::start().await;
    populate(&gate).await;
    let forwarded = gate.forwarded();
    let cases = [
        ("", "Ant Ant/leg bee o'wl"),
        ("resourceType eq 'contoso.widgets/WIDGETS'", "Ant bee o'wl"),
        ("resourceType ne 'Contoso.Widgets/widgets'", "Ant/leg"),
        ("NAME EQ 'ant' or name eq 'o''wl'", "Ant o'wl"),
        ("location eq 'East US'", "bee o'wl"),
        ("location eq 'East (US)'", "bee o'wl"),
        ("resourceGroup eq 'RG'", "Ant Ant/leg bee"),
        ("resourceGroup eq 'absent'", ""),
        ("resourceGroup eq 'rg/providers'", ""),
        ("resourceGroup eq 'rg2' or name eq 'bee'", "bee o'wl"),
        ("resourceGroup eq 'rg' and (location eq 'eastus' or substringof('LE', name))", "Ant/leg bee"),
        ("tagname eq 'env'", "Ant bee"),
        ("tagName ne 'env'", "Ant/leg o'wl"),
        ("startswith(tagname, 'ENV')", "Ant bee o'wl"),
        ("startswith(tagName, 'environ') and tagValue eq 'Prod'", "o'wl"),
        ("startswith(tagName, 'team')", "Ant bee"),
        ("startswith(tagName, '')", "Ant bee o'wl"),
        ("startswith(tagName, 'f')", ""),
        ("startswith(tagName, 'f') or name eq 'bee'", "bee"),
        ("tagValue eq 'prod'", "Ant bee"),
        ("tagname eq 'env' and tagvalue eq 'prod'", "Ant"),
        ("tagValue eq 'prod' and tagName eq 'team'", "bee"),
        ("tagName eq 'env' and tagValue ne 'prod'", "bee"),
        ("tagName eq 'env' and (tagValue eq 'red' or startswith(tagValue, 'te'))", "bee"),
        ("(tagName eq 'env' or tagName eq 'x') and tagValue eq 'prod'", "Ant"),
        ("tagName eq 'env' and tagValue eq 'prod' and tagName eq 'team' and tagValue eq 'red'", "Ant"),
    ];
    for (text, expected) in cases {
        assert_eq!(names(&gate, resources(SUBSCRIPTION, &filter(text))).await, expected, "{text}");
    }
    assert_eq!(names(&gate, resources(GROUP, &filter("location eq 'eastus'"))).await, "bee");
    assert_eq!(names(&gate, resources(GROUP, &filter("resourceGroup eq 'rg2'"))).await, "");
    assert_eq!(names(&gate, resources(SECOND_SUBSCRIPTION, "")).await, "");
    gate.get(resources(&group("absent"), "")).await.assert_error(404, "ResourceGroupNotFound");
    assert_eq!(gate.forwarded(), forwarded);
}

#[tokio::test]
async fn groups_are_filtered_by_tag_name_and_location() {
    let gate = Gate::start().await;
    populate(&gate).await;
    let groups = |text| format!("{SUBSCRIPTION}/resourcegroups?api-version={VERSION}&{}", filter(text));
    let cases = [
        ("tagname eq 'env' and tagvalue eq 'prod'", "rg2"),
        ("tagname eq 'env' and tagvalue eq 'Prod'", ""),
        ("location eq 'West US'", "rg"),
        ("startswith(name, 'R')", "rg rg2"),
    ];
    for (text, expected) in cases {
        assert_eq!(names(&gate, groups(text)).await, expected, "{text}");
    }
    gate.get(groups("resourceType eq 'a/b'")).await.assert_error(400, "InvalidFilterInQueryString");
}

#[tokio::test]
async fn a_query_that_is_not_understood_is_refused_with_its_cause() {
    let gate = Gate::start().await;
    let cases = [
        (filter("colour eq 'red'"), "InvalidFilterInQueryString", "colour"),
        (filter("name gt 'a'"), "InvalidFilterInQueryString", "gt"),
        (filter("endswith(name, 'a')"), "InvalidFilterInQueryString", "endswith"),
        (filter("startswith('a', name)"), "InvalidFilterInQueryString", "startswith"),
        ("$top=0".to_owned(), "InvalidQueryParameter", "$top"),
    ];
    for (query, code, cause) in cases {
        let message = gate.get(resources(SUBSCRIPTION, &query)).await.assert_error(400, code).error_message();
        assert!(message.contains(cause), "{message}");
    }
}

#[tokio::test]
async fn an_item_has_the_envelope_and_what_is_expanded() {
    let gate = Gate::start().await;
    let body =
        json!({ "location": "West US", "sku": { "name": "S1" }, "properties": { "provisioningState": "Failed" } });
    gate.put(widget("w"), body).await.assert_status(201);
    let item = async |query| gate.get(resources(GROUP, query)).await.json()["value"][0].clone();
    let expected = json!({
        "id": widget("w"), "name": "w", "type": "Contoso.Widgets/widgets", "location": "westus", "tags": {},
        "sku": { "name": "S1" },
    });
    assert_eq!(item("").await, expected);

    let query = "$filter=&%24expand=createdTime,%20CHANGEDTIME,provisioningState";
    let first = item(query).await;
    assert_eq!(first["provisioningState"], "Failed");
    humantime::parse_rfc3339(first["createdTime"].as_str().unwrap()).unwrap();
    gate.west.once("PATCH", Answer::normal().after(std::time::Duration::from_millis(5)));
    gate.patch(widget("w"), json!({})).await.assert_status(200);
    let second = item(query).await;
    assert_eq!(second["createdTime"], first["createdTime"]);
    assert!(second["changedTime"].as_str() > first["changedTime"].as_str());
}

#[tokio::test]
async fn lists_show_only_what_the_caller_may_read() {
    let gate =
        Gate::with(|config| config.assign(ALICE, "Reader", &widget("ant")).assign(BOB, "Reader", &group("rg2"))).await;
    populate(&gate).await;
    let [alice, bob] = [ALICE, BOB].map(|principal| gate.with_token(Token::of(principal)));
    assert_eq!(names(&alice, resources(SUBSCRIPTION, "$top=1")).await, "Ant Ant/leg");
    assert_eq!(names(&alice, resources(GROUP, "")).await, "Ant Ant/leg");
    assert_eq!(names(&bob, resources(SUBSCRIPTION, "$top=1")).await, "o'wl");
    assert_eq!(names(&alice, group("")).await, "");
    assert_eq!(names(&bob, group("")).await, "rg2");
    for scope in [GROUP, &group("absent"), SECOND_SUBSCRIPTION] {
        bob.get(resources(scope, "")).await.assert_error(403, "AuthorizationFailed");
    }
}

#[tokio::test]
async fn the_next_link_keeps_the_filter_and_survives_changes_between_pages() {
    let gate = Gate::start().await;
    populate(&gate).await;
    let query = "$filter=resourceType%20eq%20'Contoso.Widgets/widgets'&%24top=1&$top=1";
    let first = gate.get(resources(SUBSCRIPTION, query)).await.assert_status(200);
    assert_eq!(first.names(), ["Ant"]);
    let link = first.next_link().unwrap();
    assert!(link.contains(query) && link.contains(VERSION) && url::Url::parse(&link).is_ok(), "{link}");

    gate.create(widget("aardvark"), "westus").await;
    for name in ["%24skipToken", "%24skiptoken", "$skipToken"] {
        assert_eq!(names(&gate, link.replace("%24skipToken", name)).await, "bee o'wl");
    }
    gate.get(link.replace("%20eq%20", "%20ne%20")).await.assert_error(400, "InvalidSkipToken");
}

#[tokio::test]
async fn a_resource_is_listed_once_as_it_was_spelt() {
    let gate = Gate::start().await;
    gate.create(group("MyRg"), "westus").await;
    let id = format!("{}{WIDGETS}/widgets/MyW", group("MyRg"));
    gate.create(&id, "westus").await;
    assert_eq!(gate.west.last().path, id);
    gate.get(id.to_lowercase()).await.assert_status(200);
    assert_eq!(gate.west.last().path, id.to_lowercase());
    let list = gate.get(format!("{}/RESOURCES", group("myrg"))).await;
    assert_eq!(list.names(), ["MyW"]);
    assert_eq!(list.json()["value"][0]["id"], id);
}

#[tokio::test]
async fn a_resource_is_unlisted_until_it_is_created_and_as_soon_as_it_is_deleted() {
    let gate = Gate::start().await;
    let hold = Hold::default();
    gate.west.once("PUT /w", Answer::normal().held(&hold));
    let creating = gate.put(widget("w"), located("westus")).spawn();
    gate.west.received("PUT /w").await;
    assert_eq!(names(&gate, resources(GROUP, "")).await, "");
    hold.release();
    creating.await.unwrap().unwrap().assert_status(201);
    assert_eq!(names(&gate, resources(GROUP, "")).await, "w");
    gate.delete(widget("w")).await.assert_status(200);
    assert_eq!(names(&gate, resources(GROUP, "")).await, "");

    gate.create(widget("w"), "westus").await;
    let operation = format!("{}{SUBSCRIPTION}{WIDGETS}/locations/westus/operationResults/1", gate.west.url());
    gate.west.on("GET /operationResults/1", Answer::status(202));
    gate.west.once("DELETE /w", Answer::status(202).header("location", operation).header("retry-after", "600"));
    let accepted = gate.delete(widget("w")).await.assert_status(202);
    assert_eq!(names(&gate, resources(GROUP, "")).await, "w");
    gate.west.on("GET /operationResults/1", Answer::status(204));
    gate.get(accepted.header("location")).await.assert_status(204);
    assert_eq!(names(&gate, resources(GROUP, "")).await, "");
}

#[tokio::test]
async fn a_group_keeps_its_time_of_creation_through_changes() {
    let gate = Gate::start().await;
    let times = async || {
        let list = gate
            .get(format!("{SUBSCRIPTION}/resourceGroups?api-version={VERSION}&$expand=createdTime,changedTime"))
            .await;
        ["createdTime", "changedTime"].map(|name| list.json()["value"][0][name].as_str().unwrap().to_owned())
    };
    let [created, mut changed] = times().await;
    let tags = format!("{GROUP}/providers/Microsoft.Resources/tags/default");
    for write in [
        gate.put(GROUP, located("westus")),
        gate.patch(GROUP, json!({})),
        gate.put(tags, json!({ "properties": { "tags": {} } })),
    ] {
        tokio::time::sleep(std::time::Duration::from_millis(2)).await;
        write.await.assert_status(200);
        let now = times().await;
        assert!(now[0] == created && now[1] > changed, "{now:?}");
        changed.clone_from(&now[1]);
    }
}

#[tokio::test]
async fn a_list_by_the_callers_scopes_pages_through_each_row_once() {
    let gate = Gate::start().await;
    for name in ["a", "a-b", "a/parts/p", "a/parts/q", "b", "c"] {
        gate.create(widget(name), "westus").await;
    }
    for scope in ["a", "a-b", "a/parts/p", "c"] {
        gate.grant(ALICE, READER_ROLE, &widget(scope)).await.assert_status(201);
    }
    let pages =
        gate.with_token(Token::of(ALICE)).pages(format!("{SUBSCRIPTION}/resources?api-version={VERSION}&$top=1")).await;
    assert_eq!(pages.iter().flat_map(Reply::names).collect::<Vec<_>>(), ["a", "a-b", "a/p", "a/q", "c"]);
}

#[tokio::test]
async fn later_pages_of_tag_names_show_nothing_that_a_revoked_role_showed() {
    let gate = Gate::start().await;
    gate.put(widget("w"), json!({ "location": "westus", "tags": { "a": "1", "b": "2" } })).await.assert_status(201);
    gate.create(widget("plain"), "westus").await;
    gate.grant(ALICE, READER_ROLE, &widget("plain")).await.assert_status(201);
    let (role, alice) = (gate.grant(ALICE, READER_ROLE, &widget("w")).await.id(), gate.with_token(Token::of(ALICE)));
    let link = alice.get(format!("{SUBSCRIPTION}/tagNames?api-version={VERSION}&$top=1")).await.next_link().unwrap();
    assert_eq!(alice.get(&link).await.json()["value"][0]["tagName"], "b");
    gate.delete(role).await.assert_status(200);
    assert_eq!(alice.get(&link).await.json()["value"], json!([]));
}

#[tokio::test]
async fn an_unknown_expansion_is_ignored_and_the_providers_system_data_is_shown() {
    let gate = Gate::start().await;
    gate.put(widget("w"), json!({ "location": "westus", "systemData": { "createdBy": "a" } })).await.assert_status(201);
    let listed = gate.get(resources(GROUP, "$expand=1,createdTime")).await.assert_status(200).json()["value"][0].take();
    assert!(listed["createdTime"].is_string());
    assert_eq!(listed["systemData"], json!({ "createdBy": "a" }));
}

#[tokio::test]
async fn filters_and_counts_of_tags_follow_every_kind_of_change() {
    let gate = Gate::start().await;
    populate(&gate).await;
    let found = async |text: &str| names(&gate, resources(SUBSCRIPTION, &(filter(text) + "&$top=1"))).await;
    let counts = async || {
        let tags = gate.get(format!("{SUBSCRIPTION}/tagNames")).await.assert_status(200).json();
        let count =
            |tag: &Value| format!("{}:{}", tag["tagName"].as_str().unwrap().to_lowercase(), tag["count"]["value"]);
        tags["value"].as_array().unwrap().iter().map(count).collect::<Vec<_>>().join(" ")
    };
    assert_eq!(found("tagName eq 'env' or tagName eq 'team' or name eq 'ANT/LEG'").await, "Ant Ant/leg bee");
    assert_eq!(counts().await, "env:3 environment:1 team:2");

    gate.patch(widget("bee"), json!({ "tags": { "env": "prod", "Größe": "1" } })).await.assert_status(200);
    assert_eq!(found("tagName eq 'env' and tagValue eq 'prod'").await, "Ant bee");
    assert_eq!((found("tagName eq 'GRÖßE'").await, found("tagName eq 'team'").await), ("bee".into(), "Ant".into()));
    let moved = json!({ "targetResourceGroup": group("rg2"), "resources": [widget("bee")] });
    gate.follow(gate.post(format!("{GROUP}/moveResources")).json(moved).await).await.assert_status(204);
    assert_eq!(found("name eq 'bee'").await, "bee");
    assert_eq!(counts().await, "env:3 environment:1 größe:1 team:1");

    gate.delete_group(group("rg2")).await.assert_status(200);
    assert_eq!((found("location eq 'eastus'").await, counts().await), (String::new(), "env:1 team:1".into()));
    gate.delete_group(GROUP).await.assert_status(200);
    assert_eq!(
        gate.setup.sql("SELECT COUNT(*) FROM search_terms") + gate.setup.sql("SELECT COUNT(*) FROM tag_counts"),
        0
    );
}
