//! Each rule of `armgate conform` catches a provider that is broken in its way, and no other rule does.

use futures_util::{StreamExt, stream};

use crate::support::Fault::{After, Before};
use crate::support::*;

const STATE: &str = "/properties/provisioningState";

#[rustfmt::skip]
const SYNCHRONOUS: &[(&str, Fault)] = &[
    ("reply-arrives", After("skus", |_, said| said.status = 0)),
    ("reply-size", After("skus", |_, said| said.json["padding"] = " ".repeat(4 << 20).into())),
    ("header-request-id", After("DELETE *", |_, said| drop(said.headers.remove("x-ms-request-id")))),
    ("header-unique-id", After("*", |_, said| drop(said.headers.insert("x-ms-request-id", "1".into())))),
    ("header-client-id", After("*", |_, said| drop(said.headers.remove("x-ms-client-request-id")))),
    ("header-date", After("*", |_, said| drop(said.headers.insert("date", "2024-01-01T00:00:00Z".into())))),
    ("header-content-type", After("*", |_, said| drop(said.headers.insert("content-type", "text/plain".into())))),
    ("error-envelope", After("*", |_, said| set(&mut said.json, "/error/code", 404))),
    ("link-origin", Before(|_, asked| refer(asked, "https://elsewhere.invalid/".into()))),
    ("link-referer", Before(|_, asked| refer(asked, format!("http://{}/", asked.headers["host"])))),

    ("notice-registered", Before(|_, asked| refuse(asked.is("notice"), 404))),
    ("notice-body", After("notice", |_, said| said.json = json!({}))),
    ("notice-repeat", Before(|things, asked| {
        let is_repeat = things.states.get(&asked.key()).is_some_and(|state| asked.json["state"] == **state);
        is_repeat.then(|| Said::new(204, Value::Null))
    })),
    ("notice-states", Before(|things, asked| {
        refuse(asked.json["state"] == "Unregistered" && !things.states.contains_key(&asked.key()), 404)
    })),
    ("notice-extras", Before(|_, asked| refuse(asked.json["properties"]["notYetInvented"].is_object(), 400))),
    ("state-warned", Before(|_, asked| overlook(asked, "Warned"))),
    ("state-suspended", Before(|_, asked| overlook(asked, "Suspended"))),
    ("state-restored", Before(|things, asked| things.states.get(&asked.key()).and(overlook(asked, "Registered")))),
    ("state-unregistered", Before(|_, asked| overlook(asked, "Unregistered"))),
    ("state-deleted", Before(|_, asked| overlook(asked, "Deleted"))),

    ("put-create", Before(|_, asked| refuse(asked.is("PUT item"), 500))),
    ("put-overwrite", Before(|things, asked| stored(things, asked, "PUT item").map(|_| Said::error(409)))),
    ("put-status", After("PUT item", |_, said| said.swap_status(201, 200))),
    ("put-body", After("PUT item", |_, said| set(&mut said.json, "/sku", Value::Null))),
    ("put-name", After("PUT item", |asked, said| asked.json.get("name").into_iter().for_each(|name| said.json["name"] = name.clone()))),
    ("put-same-state", Before(|_, asked| refuse(asked.json.pointer(STATE).is_some(), 400))),
    ("put-other-state", Before(|_, asked| {
        set(&mut asked.json, STATE, Value::Null);
        None
    })),
    ("get-found", After("GET item", |_, said| said.swap_status(200, 404))),
    ("get-absent", After("GET item", |_, said| said.swap_status(404, 400))),
    ("get-shape", After("GET item", |_, said| set(&mut said.json, "/id", "thing-17"))),
    ("get-names", After("item", |_, said| set(&mut said.json, "/type", "things"))),
    ("get-properties", After("GET item", |_, said| said.json["properties"]["name"] = said.json["name"].clone())),
    ("patch-update", Before(|things, asked| stored(things, asked, "PATCH item").map(|_| Said::error(500)))),
    ("patch-absent", After("PATCH item", |_, said| said.swap_status(404, 400))),
    ("patch-body", After("PATCH item", |_, said| set(&mut said.json, "/tags", json!({})))),
    ("patch-keeps", Before(|things, asked| {
        stored(things, asked, "PATCH item")?["properties"] = json!({});
        None
    })),
    ("patch-identity", Before(|things, asked| {
        stored(things, asked, "PATCH item")?["name"] = asked.json.get("name")?.clone();
        None
    })),
    ("delete-removes", Before(|things, asked| {
        stored(things, asked, "DELETE item").filter(|_| !asked.headers.contains_key("if-match"))?;
        Some(Said::new(200, Value::Null))
    })),
    ("delete-absent", After("DELETE item", |_, said| said.swap_status(204, 404))),
    ("delete-status", After("DELETE item", |_, said| said.swap_status(204, 200))),
    ("action-result", After("action", |_, said| said.swap_status(200, 500))),
    ("action-absent", After("action", |_, said| said.swap_status(404, 200))),

    ("case-ignored", Before(|things, asked| refuse(stored(things, asked, "item")?["id"] != asked.path, 404))),
    ("case-kept", Before(|_, asked| {
        asked.path = asked.path.replace("ConForm", "conform");
        None
    })),
    ("case-latest", Before(|things, asked| {
        asked.path = stored(things, asked, "item")?["id"].as_str()?.into();
        None
    })),
    ("case-keywords", Before(|_, asked| refuse(asked.path.contains("/resourcegroups/"), 404))),
    ("tags-stored", Before(|_, asked| {
        set(&mut asked.json, "/tags", Value::Null);
        None
    })),
    ("tags-patch", Before(|things, asked| merge_tags(things, asked, "PATCH item"))),
    ("tags-put", Before(|things, asked| merge_tags(things, asked, "PUT item"))),
    ("location-fixed", Before(|things, asked| {
        stored(things, asked, "PATCH item")?["location"] = asked.json.get("location")?.clone();
        None
    })),
    ("location-spelling", Before(|_, asked| refuse(asked.json.get("location")? != "West US", 400))),

    ("etag-header", After("*", |_, said| drop(said.headers.remove("etag")))),
    ("etag-changes", Before(|things, asked| {
        let etag = stored(things, asked, "PATCH item")?["etag"].clone();
        let said = things.answer(asked);
        stored(things, asked, "item")?["etag"] = etag;
        Some(said)
    })),
    ("etag-put", Before(|_, asked| ignore_header(asked, "PUT item", "if-none-match"))),
    ("etag-patch", Before(|_, asked| ignore_header(asked, "PATCH item", "if-match"))),
    ("etag-delete", Before(|_, asked| ignore_header(asked, "DELETE item", "if-match"))),

    ("list-group", Before(|_, asked| (asked.is("list") && asked.path.contains("Groups/")).then(|| Said::new(200, json!([]))))),
    ("list-subscription", Before(|_, asked| {
        (asked.is("list") && !asked.path.contains("Groups/")).then(|| Said::new(200, json!({ "value": [] })))
    })),
    ("list-scope", After("list", |_, said| add(said, json!({ "id": "/subscriptions/other/resourceGroups/g/providers/Acme.Things/things/t" })))),
    ("list-unregistered", Before(|things, asked| refuse(asked.is("list") && !things.states.contains_key(&asked.subscription()), 403))),
    ("paging-last", After("list", |_, said| said.json["nextLink"] = said.json["nextLink"].as_str().unwrap_or("").into())),
    ("paging-ends", After("list", |asked, said| said.json["nextLink"] = asked.headers["referer"].clone().into())),
    ("paging-path", Before(|things, asked| {
        asked.path = asked.path.replace("/pages/", "/");
        let mut said = asked.is("list").then(|| things.answer(asked))?;
        said.json["nextLink"] = said.json["nextLink"].as_str().map(|link| link.replace("/things?", "/pages/things?")).into();
        Some(said)
    })),
    ("paging-complete", Before(|_, asked| {
        asked.query = asked.query.replace("$skipToken=2", "$skipToken=3");
        None
    })),
    ("paging-top", Before(|_, asked| {
        asked.query = asked.query.replace("$top", "ignored");
        None
    })),

    ("move-resource", Before(|_, asked| asked.is("move").then(|| Said::new(200, Value::Null)))),
    ("move-absent", After("move", |_, said| said.swap_status(404, 200))),
    ("operations-listed", After("operations", |_, said| said.swap_status(200, 404))),
    ("operations-shape", After("operations", |_, said| set(&mut said.json, "/value/3/display/description", ""))),
    ("operations-names", After("operations", |_, said| set(&mut said.json, "/value/3/name", "Acme.Things/things/put"))),
    ("operations-complete", After("operations", |_, said| set(&mut said.json, "/value/0/name", "Acme.Things/other/action"))),
    ("name-check-shape", After("check", |_, said| set(&mut said.json, "/message", Value::Null))),
    ("name-check-invalid", Before(|_, asked| {
        asked.json["name"] = asked.json["name"].as_str()?.replace('<', "").into();
        None
    })),
    ("name-check-taken", Before(|_, asked| {
        (asked.is("check") && asked.json["name"].as_str()?.starts_with("cf")).then(|| Said::new(200, json!({ "nameAvailable": true })))
    })),
    ("skus-shape", After("skus", |_, said| set(&mut said.json, "/value/0/capacity/maximum", "two"))),
    ("skus-absent", After("skus", |_, said| said.swap_status(404, 200))),
    ("skus-patch", Before(|_, asked| {
        asked.json.get_mut("sku").filter(|_| asked.method == "PATCH")?.take();
        None
    })),
];

#[rustfmt::skip]
const NESTED: &[(&str, Fault)] = &[
    ("get-proxy", After("GET item", |_, said| said.json["location"] = said.json.get("location").cloned().unwrap_or("westus".into()))),
    ("delete-children", Before(|things, asked| {
        stored(things, asked, "DELETE item").filter(|_| !asked.headers.contains_key("if-match"))?;
        things.resources.remove(&asked.key()).map(|_| Said::new(200, Value::Null))
    })),
    ("move-children", Before(|things, asked| {
        things.resources.retain(|id, _| !(asked.is("move") && id.starts_with(&asked.subscription()) && id.contains("/parts/")));
        None
    })),
];

#[rustfmt::skip]
const BY_STATUS: &[(&str, Fault)] = &[
    ("async-location", After("DELETE item", |_, said| drop(said.headers.remove("location")))),
    ("async-status", After("status", |_, said| said.swap_status(200, 202))),
    ("async-ends", After("status", |_, said| said.json["status"] = "Polishing".into())),
    ("async-retry-hint", After("status", |_, said| drop(said.headers.insert("retry-after", "601".into())))),
    ("async-put-state", After("PUT item", |_, said| set(&mut said.json, STATE, "Succeeded"))),
    ("async-put-visible", Before(|things, asked| {
        things.interim.get_mut(&asked.key())?.take_if(|shown| shown.pointer(STATE) == Some(&json!("Accepted")));
        None
    })),
];

#[rustfmt::skip]
const BY_LOCATION: &[(&str, Fault)] = &[
    ("async-location-again", After("result", |_, said| drop(said.headers.remove("location")))),
    ("async-result", After("result", |_, said| said.swap_status(201, 404))),
    ("async-retry-after", After("DELETE item", |_, said| drop(said.headers.insert("retry-after", "9".into())))),
    ("async-put-hidden", Before(|things, _| {
        things.interim.retain(|_, shown| shown.is_some());
        None
    })),
    ("async-delete-state", After("GET item", |_, said| set(&mut said.json, STATE, "Succeeded"))),
];

/// Further ways to break a rule, which its plainest check would miss.
#[rustfmt::skip]
const SUBTLE: &[(&str, Fault)] = &[
    ("list-scope", Before(|things, asked| leak(things, asked, false))),
    ("list-scope", Before(|things, asked| leak(things, asked, true))),
    ("async-put-state", Before(|things, asked| finish_late(things, asked, "Succeeded".into()))),
    ("async-put-state", Before(|things, asked| finish_late(things, asked, Value::Null))),
    ("state-warned", Before(|things, asked| overwrite_while(things, asked, "Warned"))),
    ("state-suspended", Before(|things, asked| overwrite_while(things, asked, "Suspended"))),
    ("patch-keeps", Before(|things, asked| wipe_with_sku(things, asked, "tags"))),
    ("patch-keeps", Before(|things, asked| wipe_with_sku(things, asked, "properties"))),
    ("link-referer", Before(|_, asked| refer(asked, "https://localhost:8443/".into()))),
    ("action-result", After("action", |_, said| said.swap_status(200, 307))),
    ("case-kept", Before(|_, asked| {
        asked.path = asked.path.replace("/Cf", "/cf");
        None
    })),
];

#[tokio::test]
async fn each_subtle_breakage_breaks_its_own_rule_with_no_other_scenario_under_way() {
    each_breaks_its_own_rule_with(SUBTLE, &["--parallel", "1"], |fault| Checker::new(Pace::Synchronous, fault)).await;
}

#[tokio::test]
async fn a_polling_link_with_a_fixed_origin_is_noticed() {
    let fault = Before(|_, asked| if asked.is("list") { None } else { refer(asked, "https://localhost:8443/".into()) });
    each_breaks_its_own_rule(&[("link-referer", fault)], |fault| Checker::new(Pace::ByLocation, fault)).await;
}

#[tokio::test]
async fn each_breakage_of_a_synchronous_provider_breaks_its_own_rule() {
    each_breaks_its_own_rule(SYNCHRONOUS, |fault| Checker::new(Pace::Synchronous, fault)).await;
}

#[tokio::test]
async fn each_breakage_of_a_nested_type_breaks_its_own_rule() {
    let checker = |fault| Checker::new(Pace::Synchronous, fault).with_type("things/parts", "proxy");
    each_breaks_its_own_rule(NESTED, checker).await;
}

#[tokio::test]
async fn each_breakage_of_an_asynchronous_provider_breaks_its_own_rule() {
    each_breaks_its_own_rule(BY_STATUS, |fault| Checker::new(Pace::ByStatus, fault)).await;
    each_breaks_its_own_rule(BY_LOCATION, |fault| Checker::new(Pace::ByLocation, fault)).await;
}

#[tokio::test]
async fn every_rule_has_a_breakage_and_a_row_in_the_manual() {
    let checked = Checker::new(Pace::Synchronous, Fault::None).run(&[]).await;
    let breakages = [SYNCHRONOUS, NESTED, BY_STATUS, BY_LOCATION].concat();
    let (_, table) = include_str!("../../docs/writing-a-provider.md").split_once("| Rule | Level |").unwrap();
    let rows: Vec<_> = table.lines().skip(2).take_while(|line| line.starts_with('|')).collect();
    assert_eq!((rows.len(), breakages.len()), (checked.rules().len(), checked.rules().len()));
    for (rule, row) in checked.rules().iter().zip(rows) {
        let [id, level, statement] = ["id", "level", "statement"].map(|name| rule[name].as_str().unwrap());
        assert!(breakages.iter().any(|(broken, _)| *broken == id), "{id} has no breakage");
        assert_eq!(row.replace('`', ""), format!("| {id} | {level} | {statement} |"));
    }
}

async fn each_breaks_its_own_rule(breakages: &[(&str, Fault)], checker: impl Fn(Fault) -> Checker) {
    each_breaks_its_own_rule_with(breakages, &[], checker).await;
}

async fn each_breaks_its_own_rule_with(
    breakages: &[(&str, Fault)],
    flags: &[&str],
    checker: impl Fn(Fault) -> Checker,
) {
    let surprise = async |&(id, fault): &(&str, Fault)| {
        let waits_in_vain = ["state-deleted", "async-ends"].contains(&id);
        let checker = checker(fault);
        let checked = checker.run(if waits_in_vain { &["--operation-timeout", "300ms"] } else { flags }).await;
        let (verdict, code) = if checked.rule(id)["level"] == "must" { ("fail", 1) } else { ("warning", 0) };
        let is_caught = checked.rule(id)["verdict"] == verdict && checked.finished.code == Some(code);
        let (broken, held) = (checked.broken(), checker.held());
        (!is_caught || broken != [id] || !held.is_empty()).then(|| format!("{id}: broke {broken:?}, left {held:?}"))
    };
    let surprises: Vec<_> = stream::iter(breakages).map(surprise).buffered(3).collect().await;
    let surprises: Vec<_> = surprises.into_iter().flatten().collect();
    assert!(surprises.is_empty(), "{surprises:#?}");
}

fn refuse(applies: bool, status: u16) -> Option<Said> {
    applies.then(|| Said::error(status))
}

/// Accepts a notice of this state, and does nothing about it.
fn overlook(asked: &Asked, state: &str) -> Option<Said> {
    (asked.json["state"] == state).then(|| Said::new(200, asked.json.clone()))
}

fn refer(asked: &mut Asked, referer: String) -> Option<Said> {
    asked.headers.insert("referer".to_owned(), referer);
    None
}

fn ignore_header(asked: &mut Asked, pattern: &str, header: &str) -> Option<Said> {
    asked.is(pattern).then(|| asked.headers.remove(header));
    None
}

fn merge_tags(things: &mut Things, asked: &mut Asked, pattern: &str) -> Option<Said> {
    let earlier = stored(things, asked, pattern)?["tags"].as_object()?.clone();
    asked.json.get_mut("tags")?.as_object_mut()?.extend(earlier);
    None
}

/// Lists the things of other subscriptions in one that is registered, or in one that is not.
fn leak(things: &Things, asked: &Asked, if_registered: bool) -> Option<Said> {
    let subscription = asked.subscription();
    let (_, foreign) = things.resources.iter().find(|(id, _)| !id.starts_with(&subscription))?;
    let leaks = asked.is("list") && things.states.contains_key(&subscription) == if_registered;
    leaks.then(|| Said::new(200, json!({ "value": [foreign] })))
}

/// A PUT claims this state, but the thing is busy until a GET has shown that.
fn finish_late(things: &mut Things, asked: &Asked, claimed: Value) -> Option<Said> {
    if !asked.is("GET *") && things.interim.contains_key(&asked.key()) {
        return Some(Said::error(409));
    }
    let mut said = asked.is("PUT item").then(|| things.answer(asked))?;
    if said.status < 300 {
        let mut shown = said.json.clone();
        set(&mut shown, STATE, "Provisioning");
        things.interim.insert(asked.key(), Some(shown));
        set(&mut said.json, STATE, claimed);
    }
    Some(said)
}

fn overwrite_while(things: &mut Things, asked: &Asked, state: &str) -> Option<Said> {
    things.states.get(&asked.subscription()).filter(|current| *current == state)?;
    Some(Said::new(200, stored(things, asked, "PUT item")?.clone()))
}

fn wipe_with_sku(things: &mut Things, asked: &Asked, member: &str) -> Option<Said> {
    asked.json.get("sku")?;
    stored(things, asked, "PATCH item")?[member] = json!({});
    None
}

fn stored<'a>(things: &'a mut Things, asked: &Asked, pattern: &str) -> Option<&'a mut Value> {
    things.resources.get_mut(&asked.key()).filter(|_| asked.is(pattern))
}

/// Only if it is there already.
fn set(json: &mut Value, pointer: &str, value: impl Into<Value>) {
    if let Some(member) = json.pointer_mut(pointer) {
        *member = value.into();
    }
}

fn add(said: &mut Said, item: Value) {
    said.json["value"].as_array_mut().unwrap().push(item);
}
