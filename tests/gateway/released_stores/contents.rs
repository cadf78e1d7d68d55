//! One of every kind of row and of unfinished job: how they are made, and what must come of them.

use std::collections::BTreeSet;

use super::dump::Links;
use crate::support::*;

const ROLE: &str = "c0570300-0000-0000-0000-000000000000";
const MADE_BY_ADMIN: &str = "/subscriptions/dddddddd-aaaa-1111-1111-111111111111";
const TAGS: &str = "/providers/Microsoft.Resources/tags/default";

fn within(group_name: &str, name: &str) -> String {
    format!("{}{WIDGETS}/widgets/{name}", group(group_name))
}

fn accepted(header: &str, name: &str) -> Answer {
    Answer::status(202).header(header, format!("{SUBSCRIPTION}{WIDGETS}/results/{name}?api-version={VERSION}"))
}

fn tags(value: &str) -> Value {
    json!({ "properties": { "tags": { "env": value } } })
}

fn move_from(gate: &Gate, source: &str, target: &str) -> Call {
    let body = json!({ "targetResourceGroup": group(target), "resources": [within(source, "w")] });
    gate.post(format!("{}/moveResources", group(source))).json(body)
}

/// Ends with `kill -9`.
pub async fn fill(gate: &mut Gate) -> Links {
    let mut links = fill_with_settled_rows(gate).await;
    gate.setup.config.set("subscriptions", gate.setup.config.get("subscriptions").as_array().unwrap()[..2].to_vec());
    gate.restart().await;
    links.extend(start_jobs(gate).await);
    gate.server.process.kill();
    links.into_iter().map(|(name, link)| (name.to_owned(), Server::local(&link).to_owned())).collect()
}

async fn fill_with_settled_rows(gate: &Gate) -> Vec<(&'static str, String)> {
    let made = json!({ "tenant": TENANT, "name": "Team A", "max_resources": 7, "features": ["Contoso.Widgets/beta"] });
    gate.admin.put(format!("/admin{MADE_BY_ADMIN}"), made).await.assert_status(201);
    let foreigner = gate.with_token(Token::owner().tenant(FOREIGN_TENANT));
    foreigner.put(format!("{FOREIGN_SUBSCRIPTION}/resourceGroups/kept"), located("westus")).await.assert_status(201);
    gate.put(format!("{SUBSCRIPTION}{TAGS}"), tags("all")).await.assert_status(200);
    gate.call("PUT", format!("{SUBSCRIPTION}/tagNames/unused")).await.assert_status(201);
    let body = json!({ "location": "eastus", "tags": { "it's": "a \"tag\"" }, "sku": { "name": "S1" } });
    gate.put(widget("Größe"), body).await.assert_status(201);
    gate.create(widget("Größe/parts/p"), "westus").await;
    gate.lock(&widget("Größe"), "CanNotDelete").await;

    let role = json!({ "roleName": "Maker", "permissions": [{ "actions": ["*/read"] }], "assignableScopes": [GROUP] });
    let definition = format!("{GROUP}{AUTHORIZATION}/roleDefinitions/{ROLE}");
    gate.put(definition, json!({ "properties": role })).await.assert_status(201);
    gate.grant(ALICE, ROLE, &widget("Größe")).await.assert_status(201);
    gate.grant(BOB, READER_ROLE, "").await.assert_status(201);
    gate.put_management_group("team", TENANT).await.assert_status(200);
    gate.move_subscription(SUBSCRIPTION, "team").await.assert_status(200);
    let forbidden = rule(json!({ "field": "name", "equals": "forbidden" }), json!({ "effect": "deny" }));
    let definition = gate.define_policy(&management_group("team"), forbidden).await;
    gate.assign_policy(&management_group("team"), &definition, json!({})).await.assert_status(201);

    // A provider's link that is this long makes the gateway keep the list's position in the store.
    let list = format!("{GROUP}{WIDGETS}/widgets");
    let long = format!("{list}?api-version={VERSION}&page={}", "x".repeat(5000));
    gate.east.once("GET /widgets", Answer::ok(json!({ "value": [{ "id": widget("Größe") }], "nextLink": long })));
    let first_page = gate.get(format!("{list}?api-version={VERSION}&$top=1")).await.assert_status(200);

    gate.create(group("blocked"), "westus").await;
    gate.create(within("blocked", "w"), "westus").await;
    gate.west.once("DELETE", Answer::error(409, "InUse"));
    let blocked = gate.delete(group("blocked")).await;
    let link = blocked.header("location").to_owned();
    gate.follow(blocked).await.assert_status(409);
    assert_succeeded(&gate.deploy(&deployment("ended"), request(template(json!([])))).await);
    vec![("page", first_page.next_link().unwrap()), ("blocked", link)]
}

async fn start_jobs(gate: &Gate) -> Vec<(&'static str, String)> {
    for name in ["deleting", "moving", "target", "doubtful", "doubted"] {
        gate.create(group(name), "westus").await;
    }
    let existing = ["deleted", "retagged", "parent"].map(widget);
    for id in existing.into_iter().chain(["deleting", "moving", "doubtful"].map(|name| within(name, "w"))) {
        gate.create(id, "eastus").await;
    }
    gate.create(widget("parent/parts/p"), "westus").await;
    gate.create(gadget("g"), "global").await;
    gate.grant(ALICE, READER_ROLE, &gadget("g")).await.assert_status(201);
    gate.east.script(|seen| seen.path.contains("/results/").then(|| Answer::status(202)));
    gate.east.on("GET /results/deleted", Answer::ok(json!({ "status": "Deleting" })));

    // Its two halves stay watched, since the provider can be asked for neither id.
    let is_about_either = |path: &str| path.contains("/doubt") && path.ends_with("/w");
    gate.east.script(move |seen| (seen.method == "GET" && is_about_either(&seen.path)).then(|| Answer::status(503)));
    gate.east.once("POST", Answer::error(400, "No"));
    gate.follow(move_from(gate, "doubtful", "doubted").await).await.assert_status(409);

    let mut links = Vec::new();
    for (name, pattern, header, call) in [
        ("created", "PUT", "location", gate.put(widget("created"), located("eastus"))),
        ("deleted", "DELETE", "azure-asyncoperation", gate.delete(widget("deleted"))),
        ("retagged", "PATCH", "location", gate.put(widget("retagged") + TAGS, tags("new"))),
        ("moving", "POST", "location", move_from(gate, "moving", "target")),
    ] {
        gate.east.once(pattern, accepted(header, name));
        links.push((name, call.await.assert_status(202).header(header).to_owned()));
    }
    gate.east.received("GET /results/moving").await;
    let creating = json!({ "location": "eastus", "properties": { "provisioningState": "Creating" } });
    gate.put(widget("provisioning"), creating).await.assert_status(201);
    gate.gadgets.on("DELETE", Answer::status(202));
    gate.delete(gadget("g")).await.assert_status(202);
    gate.east.once("POST", accepted("location", "restarted"));
    gate.post(widget("Größe") + "/restart").await.assert_status(202);
    gate.gadgets.on("NOTICE", Answer::status(503));
    let change = json!({ "registered": ["Fabrikam.Gadgets"] });
    gate.admin.put(format!("/admin{MADE_BY_ADMIN}"), change).await.assert_status(200);

    links.push(("deployment", start_deployment(gate).await));
    gate.west.on("DELETE /p", Answer::status(200).hang());
    gate.delete(widget("parent")).await.assert_status(200);
    gate.east.on("DELETE /w", Answer::status(200).hang());
    links.push(("deleting", gate.delete(group("deleting")).await.header("location").to_owned()));
    gate.east.on("PUT /unanswered", Answer::normal().hang());
    drop(gate.put(widget("unanswered"), located("eastus")).spawn());
    for (mock, call) in [(&gate.west, "DELETE /p"), (&gate.east, "DELETE /w"), (&gate.east, "PUT /unanswered")] {
        mock.received(call).await;
    }
    links
}

/// It has a secure parameter, a module that has ended, and one whose resource is being polled.
async fn start_deployment(gate: &Gate) -> String {
    let in_east = |name, more| declared(name, with(located("eastus"), more));
    let last = json!({ "dependsOn": ["first", "second"], "properties": { "key": "[parameters('key')]" } });
    let resources = json!([
        module("first", template(json!([])), json!({})),
        with(
            module("second", template(json!([in_east("deployed", json!({}))])), json!({})),
            json!({ "dependsOn": ["first"] })
        ),
        in_east("last", last),
    ]);
    let content = with(template(resources), json!({ "parameters": { "key": { "type": "securestring" } } }));
    gate.east.once("PUT /deployed", accepted("location", "deployed"));
    let put = gate
        .put(deployment("running"), request_with(content, json!({ "parameters": { "key": { "value": "sealed" } } })))
        .await;
    let polled = "SELECT COUNT(*) FROM deployment_parts WHERE doc LIKE '%results/deployed%'";
    eventually("its link is stored", async || gate.setup.sql(polled) > 0).await;
    put.header("azure-asyncoperation").to_owned()
}

pub fn assert_has_every_kind(setup: &Setup) {
    let kinds = ["settle", "notify", "purge", "move", "vacate"].map(|kind| format!("jobs WHERE kind = '{kind}'"));
    let kept = ["link", "operation", "list", "retag"].map(|kind| format!("expiring WHERE key LIKE '{kind}%'"));
    let rows = ["Reserved", "Accepted", "Listed", "Doomed"].map(|it| format!("resources WHERE doc LIKE '%\"{it}\"%'"));
    let sources = ["File", "Api", "Retired"].map(|it| format!("subscriptions WHERE doc LIKE '%\"{it}\"%'"));
    let jobs = ["Cascade", "GroupDeletion", "of_move\":true", "answered\":false"];
    let jobs = jobs.map(|mark| format!("jobs WHERE doc LIKE '%\"{mark}%'"));
    let tables = ["settings", "subscription_tags", "tag_names", "attachments", "custom_roles"].map(str::to_owned);
    for rows in [&kinds[..], &kept, &rows, &sources, &jobs, &tables].concat() {
        assert!(setup.sql(&format!("SELECT COUNT(*) FROM {rows}")) > 0, "no {rows}");
    }
}

/// The providers have finished all that they had begun.
pub fn prepare(setup: &Setup, links: &Links) {
    let Mocks { west, east, .. } = &setup.mocks;
    let names = ["Größe", "created", "provisioning", "unanswered", "deployed"].map(widget);
    let names = names.into_iter().filter(|id| !id.ends_with("deployed") || links.contains_key("deployment"));
    for id in names.chain(["deleting", "target", "doubted"].map(|name| within(name, "w"))) {
        east.insert(&id, json!({ "location": "eastus", "properties": { "provisioningState": "Succeeded" } }));
    }
    east.insert(&widget("retagged"), json!({ "location": "eastus", "tags": { "env": "new" } }));
    east.script(|seen| seen.path.contains("/results/").then(|| Answer::ok(json!({ "status": "Succeeded" }))));
    for id in [widget("Größe/parts/p"), widget("parent/parts/p"), within("blocked", "w")] {
        west.insert(&id, located("westus"));
    }
}

pub async fn assert_whole(gate: &Gate, links: &Links) {
    gate.drain().await;
    assert_jobs_have_finished(gate, links).await;

    // The first format has none.
    if let Some(link) = links.get("deployment") {
        assert_eq!(gate.get(link).await.json()["status"], "Succeeded");
        assert_eq!(gate.east.matching("PUT /last")[0].json()["properties"]["key"], "sealed");
        gate.put(widget("forbidden"), located("westus")).await.assert_denied();
        let events =
            gate.events(SUBSCRIPTION, &format!("resourceUri eq '{}' and status eq 'Succeeded'", widget("Größe"))).await;
        assert_eq!(events[0]["operationName"]["value"], "Contoso.Widgets/widgets/restart/action");
    }
    assert_succeeded(&gate.deploy(&deployment("new"), request(template(json!([])))).await);
    assert_eq!(
        gate.get(format!("{GROUP}{DEPLOYMENTS}")).await.names().len(),
        if links.contains_key("deployment") { 5 } else { 1 }
    );

    let made = gate.admin.get(format!("/admin{MADE_BY_ADMIN}")).await.assert_status(200).json();
    assert_eq!((&made["name"], &made["max_resources"]), (&json!("Team A"), &json!(7)));
    let foreigner = gate.with_token(Token::owner().tenant(FOREIGN_TENANT));
    foreigner.get(format!("{FOREIGN_SUBSCRIPTION}/resourceGroups/kept")).await.assert_status(200);
    assert_eq!(gate.get(format!("{SUBSCRIPTION}{TAGS}")).await.json()["properties"], tags("all")["properties"]);
    assert!(gate.get(format!("{SUBSCRIPTION}/tagNames")).await.text().contains("unused"));
    let listed = gate.get(format!("{GROUP}/resources")).await.json();
    let kept = listed["value"].as_array().unwrap().iter().find(|item| item["name"] == "Größe").unwrap();
    assert_eq!((&kept["tags"], &kept["sku"]["name"]), (&json!({ "it's": "a \"tag\"" }), &json!("S1")));
    let filtered = format!("{SUBSCRIPTION}/resources?api-version={VERSION}&$filter=tagName%20eq%20'IT''S'");
    assert_eq!(gate.get(filtered).await.names(), ["Größe"]);
    assert!(gate.get(format!("{SUBSCRIPTION}/tagNames")).await.text().contains("it's"));
    assert!(gate.get("/subscriptions").token(Token::of(ALICE)).await.text().contains(SUBSCRIPTION));
    gate.delete(widget("Größe")).await.assert_error(409, "ScopeLocked");
    gate.get(widget("Größe/parts/p")).token(Token::of(ALICE)).await.assert_status(200);
    gate.get(SECOND_SUBSCRIPTION).token(Token::of(BOB)).await.assert_status(200);
    gate.get(&links["page"]).await.assert_status(200);
    assert!(gate.east.last().query.contains("page=xxx"));
    assert!(gate.get(&links["blocked"]).await.assert_status(409).text().contains("InUse"));
}

async fn assert_jobs_have_finished(gate: &Gate, links: &Links) {
    let ids = |items: &[Value]| items.iter().map(|item| item["id"].as_str().unwrap().to_owned()).collect();
    let held: BTreeSet<_> = ids(&[gate.west.resources(), gate.east.resources()].concat());
    assert_eq!(ids(gate.get(format!("{SUBSCRIPTION}/resources")).await.json()["value"].as_array().unwrap()), held);
    let deleted: BTreeSet<_> = [&gate.west, &gate.east]
        .iter()
        .flat_map(|mock| mock.matching("DELETE"))
        .map(|seen| {
            assert_eq!(seen.header("x-ms-client-object-id"), OWNER);
            seen.path
        })
        .collect();
    assert_eq!(deleted, [widget("parent/parts/p"), within("deleting", "w")].into());
    for (name, status) in [("created", 200), ("deleted", 200), ("retagged", 200), ("moving", 204), ("deleting", 200)] {
        gate.get(&links[name]).await.assert_status(status);
    }
    gate.get(group("deleting")).await.assert_error(404, "ResourceGroupNotFound");
    gate.patch(group("target"), json!({})).await.assert_status(200);
    gate.get(gadget("g")).token(Token::of(ALICE)).await.assert_status(403);
    assert!(gate.gadgets.notices().iter().any(|notice| notice.path == MADE_BY_ADMIN));
}
