//! Lists of a tracked type, merged from the regions that hold any.

use std::sync::{Arc, Mutex};

use crate::support::*;

#[tokio::test]
async fn only_the_regions_that_hold_such_a_resource_are_asked_and_all_at_once() {
    let gate = Gate::start().await;
    assert_eq!(gate.get(everywhere()).await.assert_status(200).json(), json!({ "value": [] }));
    assert_eq!(gate.forwarded(), 0);

    create(&gate, &["w"], &["e"]).await;
    gate.create(group("other"), "westus").await;
    gate.create(format!("{}{WIDGETS}/widgets/g", group("other")), "global").await;
    let hold = Hold::default();
    gate.west.once("GET", Answer::normal().held(&hold).header("x-ms-request-id", "from-west"));
    gate.east.once("GET", Answer::normal().held(&hold).header("x-ms-request-id", "from-east"));
    let pending = gate.get(in_group()).spawn();
    tokio::join!(gate.west.received("GET"), gate.east.received("GET"));
    hold.release();
    let reply = pending.await.unwrap().unwrap();
    assert_eq!(reply.names(), ["e", "w"]);
    assert_eq!(reply.header("x-ms-original-request-ids"), "from-east, from-west");
    assert!(gate.global.matching("GET").is_empty());

    assert_eq!(gate.get(everywhere()).await.names(), ["e", "g", "w"]);
    assert!(gate.head(everywhere()).await.assert_status(200).body.is_empty());
    assert_eq!(gate.west.last().method, "GET");
}

#[tokio::test]
async fn tracked_children_are_merged_beneath_their_parent() {
    let gate = Gate::start().await;
    create(&gate, &["w", "w/parts/a", "x", "x/parts/c"], &["w/parts/b"]).await;
    assert_eq!(gate.get(widget("w/parts")).await.names(), ["b", "a"]);
    gate.get(widget("absent/parts")).await.assert_error(404, "ParentResourceNotFound");
    gate.east.on("GET", Answer::error(404, "NoSuchList"));
    gate.get(widget("w/parts")).await.assert_error(502, "ProviderError");
}

#[tokio::test]
async fn items_pass_byte_for_byte_and_the_provider_gets_the_headers_of_a_whole_read() {
    let gate = Gate::start().await;
    create(&gate, &["w"], &[]).await;
    let item = format!(r#"{{ "n": 1.10000000000000000001e400, "s":"\u00e9",  "id": "{}" }}"#, widget("w"));
    gate.west.on("GET", Answer::status(200).body(format!(r#"{{"value": [{item}], "nextLink": ""}}"#)));
    let dropped = ["accept-encoding", "if-none-match", "if-modified-since", "range"];
    let call = dropped.iter().fold(gate.get(in_group()), |call, name| call.header(name, "x"));
    assert_eq!(call.header("accept-language", "de").await.text(), format!(r#"{{"value":[{item}]}}"#));
    let seen = gate.west.last();
    assert!(!dropped.iter().any(|name| seen.has(name)) && !seen.has("authorization"), "{seen:?}");
    assert_eq!(seen.header("accept-language"), "de");
    assert!(seen.header("referer").ends_with(&format!("{}?api-version={VERSION}", in_group())));
}

#[tokio::test]
async fn regions_that_share_an_endpoint_or_a_backend_show_each_item_once() {
    let mut setup = Setup::new();
    setup.config.set("providers.0.endpoints.2.url", setup.mocks.west.url());
    let gate = setup.start().await;
    create(&gate, &["w"], &["e"]).await;
    gate.create(widget("g"), "global").await;
    for mock in [&gate.west, &gate.east] {
        mock.on("GET", Answer::ok(json!({ "value": items(&["e", "g", "w", "W", "unindexed"]) })));
    }
    assert_eq!(gate.get(in_group()).await.names(), ["e", "unindexed", "g", "w"]);
    assert_eq!(gate.west.matching("GET").len(), 1);
    assert_eq!(names(&gate.pages(with_query("$top=1")).await), ["e", "g", "unindexed", "w"]);
}

#[tokio::test]
async fn a_resource_is_not_listed_while_a_202_is_creating_it() {
    let gate = Gate::start().await;
    create(&gate, &["w"], &[]).await;
    let link = format!("{}{SUBSCRIPTION}{WIDGETS}/locations/westus/results/1?api-version={VERSION}", gate.west.url());
    gate.west.once("PUT", Answer::status(202).header("location", link));
    gate.west.on("GET /results/1", Answer::status(202));
    gate.put(widget("slow"), located("westus")).await.assert_status(202);
    gate.west.insert(&widget("slow"), located("westus"));
    assert_eq!(gate.get(in_group()).await.names(), ["w"]);
    gate.west.on("GET /results/1", Answer::status(200));
    eventually("it is listed", async || gate.get(in_group()).await.names() == ["slow", "w"]).await;
}

#[tokio::test]
async fn a_child_that_is_going_with_its_parent_is_not_listed_beneath_a_new_one() {
    let gate = Gate::start().await;
    create(&gate, &["w", "w/parts/old"], &[]).await;
    gate.west.on("DELETE /parts/old", Answer::normal().hang());
    gate.delete(widget("w")).await.assert_status(200);
    create(&gate, &["w", "w/parts/new"], &[]).await;
    gate.west.on("GET /parts", Answer::ok(json!({ "value": items(&["w/parts/old", "w/parts/new"]) })));
    assert_eq!(gate.get(widget("w/parts")).await.names(), ["w/parts/new"]);
}

#[tokio::test]
async fn a_caller_sees_only_the_items_that_they_may_read() {
    let gate = Gate::with(|config| config.assign(ALICE, "Reader", &widget("a")).assign(BOB, "Reader", GROUP)).await;
    create(&gate, &["a", "b"], &[]).await;
    let mut listed = items(&["a", "b"]);
    listed.extend([
        json!({ "name": "no-id" }),
        json!({ "name": "dots", "id": widget("a/../b") }),
        json!({ "name": "beneath", "id": widget("a/gears/g") }),
        json!({ "name": "next-door", "id": format!("{}{WIDGETS}/widgets/a", group("rg2")) }),
        json!({ "name": "foreign", "id": format!("{FOREIGN_SUBSCRIPTION}/resourceGroups/rg{WIDGETS}/widgets/a") }),
    ]);
    gate.west.on("GET", Answer::ok(json!({ "value": listed })));
    let seen_by = async |principal, path| gate.get(path).token(Token::of(principal)).await.names();
    assert_eq!(seen_by(ALICE, in_group()).await, ["a"]);
    assert_eq!(seen_by(ALICE, everywhere()).await, ["a"]);
    assert_eq!(seen_by(BOB, everywhere()).await, ["a", "b"]);
    assert_eq!(seen_by(BOB, in_group()).await, ["a", "b", "no-id", "dots", "beneath"]);
    assert_eq!(seen_by(OWNER, everywhere()).await, ["a", "b", "no-id", "dots", "beneath", "next-door"]);
}

/// Azure/azure-sdk-for-java#36506
#[tokio::test]
async fn a_next_link_is_a_valid_url_that_keeps_the_filter_and_the_version() {
    let gate = Gate::start().await;
    create(&gate, &["a", "b"], &[]).await;
    let link = format!("https://elsewhere.example.test{}?$filter=a eq 'b'&$skipToken=theirs", in_group());
    gate.west.once("GET", Answer::ok(json!({ "value": items(&["b"]), "nextLink": null })));
    gate.west.once("GET", Answer::ok(json!({ "value": items(&["a"]), "nextLink": link })));
    let pages = gate.pages(with_query("$filter=a%20eq%20'b'")).await;
    assert_eq!(names(&pages), ["a", "b"]);
    let link = pages[0].next_link().unwrap();
    assert!(link.starts_with(&format!("{}{}&", gate.origin(), with_query("$filter=a%20eq%20'b'"))), "{link}");
    assert!(link.parse::<http::Uri>().is_ok() && !link.contains("theirs"), "{link}");
    assert_eq!(gate.west.last().query, format!("api-version={VERSION}&$filter=a%20eq%20%27b%27&$skipToken=theirs"));
}

#[tokio::test]
async fn a_next_link_opens_only_for_its_caller_path_and_query() {
    let gate = Gate::with(|config| config.assign(ALICE, "Reader", SUBSCRIPTION)).await;
    create(&gate, &["a", "b"], &[]).await;
    let link = gate.get(with_query("$top=1")).await.next_link().unwrap();
    let before = gate.forwarded();
    gate.get(&link).token(Token::of(ALICE)).await.assert_error(400, "InvalidSkipToken");
    let edits =
        [link.replace("/resourceGroups/rg", ""), link.replace("$top", "x"), link.replace("Token=", "Token=AAAA")];
    for edited in edits {
        gate.get(edited).await.assert_error(400, "InvalidSkipToken");
    }
    assert_eq!(gate.forwarded(), before);
    assert_eq!(gate.get(link.replace("$top=1", "$top=9")).await.names(), ["b"]);
    assert_eq!(gate.west.last().query, format!("api-version={VERSION}&$top=1"));
}

/// Azure/azure-rest-api-specs#24136
#[tokio::test]
async fn a_region_that_fails_on_page_two_gives_an_error_and_the_same_link_works_later() {
    let gate = Gate::start().await;
    create(&gate, &["a", "b"], &["c", "d"]).await;
    page_by(&gate.west, 1, &["a", "b"]);
    page_by(&gate.east, 1, &["c", "d"]);
    let link = gate.get(in_group()).await.next_link().unwrap();
    gate.west.once("GET", Answer::error(500, "Broken"));
    let failed = gate.get(&link).await.assert_error(502, "ProviderError");
    assert_eq!(failed.json()["error"]["details"][0]["code"], "Broken");
    gate.west.once("GET", Answer::error(404, "Forgotten"));
    gate.get(&link).await.assert_error(502, "ProviderError");
    assert_eq!(names(&gate.pages(link).await), ["b", "d"]);
}

#[tokio::test]
async fn each_failure_of_a_region_has_its_own_answer() {
    let gate =
        Gate::with(|config| config.set("limits.provider_timeout", "2s").set("limits.max_response", 20_000)).await;
    create(&gate, &["w"], &["e"]).await;
    let answered = async |answer| {
        gate.west.once("GET", answer);
        gate.get(in_group()).await
    };
    for status in [400, 429] {
        let reply = answered(Answer::error(status, "Theirs").header("retry-after", "7")).await.assert_status(status);
        assert_eq!((reply.error_code().as_str(), reply.header("retry-after")), ("Theirs", "7"));
    }
    assert_eq!(answered(Answer::error(404, "NotRegistered")).await.names(), ["e"]);
    answered(Answer::normal().hang()).await.assert_error(504, "GatewayTimeout");
    answered(Answer::status(200).body(vec![b' '; 20_001])).await.assert_error(500, "ResponseSizeTooLarge");
    let elsewhere = json!({ "value": [], "nextLink": format!("{SECOND_SUBSCRIPTION}{WIDGETS}/widgets?page=2") });
    let bodies = [json!({}), json!([]), json!({ "value": [1] }), json!({ "value": [], "nextLink": 2 }), elsewhere];
    let statuses = [204, 307, 401, 403, 503].map(Answer::status);
    for answer in bodies
        .map(Answer::ok)
        .into_iter()
        .chain(statuses)
        .chain([200, 404].map(|status| Answer::status(status).body("<html>")))
    {
        answered(answer).await.assert_error(502, "ProviderError");
    }
    gate.west.stop().await;
    gate.get(in_group()).await.assert_error(502, "ProviderError");
}

#[tokio::test]
async fn paging_that_would_never_end_is_an_error_and_repeats_nothing() {
    let gate = Gate::start().await;
    create(&gate, &["w"], &[]).await;
    type PageAt = fn(usize) -> (Vec<Value>, usize);
    let endless: [PageAt; 4] = [
        |_| (items(&["w"]), 0),
        |number| (items(&[["a", "b", "c"][number % 3]]), number % 3),
        |number| (Vec::new(), number),
        |number| (items(&["w"]), number),
    ];
    for page_at in endless {
        let mut numbers = 0..;
        gate.west.script(move |seen| {
            let (value, next) = page_at(numbers.next()?);
            Some(Answer::ok(json!({ "value": value, "nextLink": format!("{}?page={next}", seen.path) })))
        });
        let (mut reply, mut pages) = (gate.get(in_group()).await, Vec::new());
        while reply.status == 200 && pages.len() < 200 {
            let next = gate.get(reply.next_link().unwrap()).await;
            pages.push(std::mem::replace(&mut reply, next));
        }
        reply.assert_error(502, "ProviderError");
        assert!(names(&pages).windows(2).all(|pair| pair[0] != pair[1]));
    }
}

#[tokio::test]
async fn a_split_page_survives_items_that_come_and_go() {
    let gate = Gate::start().await;
    create(&gate, &["z"], &[]).await;
    let held = page_by(&gate.west, 4, &["z", "m", "y", "k", "a", "x"]);
    let first = gate.get(with_query("$top=3")).await;
    assert_eq!(first.names(), ["z", "m", "y"]);
    // "y" is pushed onto the provider's second page.
    *held.lock().unwrap() = vec!["n1", "n2", "n3", "m", "y", "k", "a", "x"];
    let rest = gate.pages(first.next_link().unwrap().replace("$top=3", "$top=2")).await;
    assert!(rest.iter().all(|page| page.names().len() <= 2));
    assert_eq!(names(&rest), ["a", "k", "n1", "n2", "n3", "x"]);
}

#[tokio::test]
async fn no_page_passes_the_cap_and_a_region_is_not_asked_until_its_page_can_fit() {
    let gate = Gate::with(|config| config.set("limits.max_response", 40_000)).await;
    let regions = [(&gate.east, "eastus"), (&gate.global, "global"), (&gate.west, "westus")];
    for (mock, location) in regions {
        gate.create(widget(location), location).await;
        for number in 0..10 {
            mock.insert(&widget(&format!("{location}{number}")), json!({ "padding": "x".repeat(3600) }));
        }
    }
    let pages = gate.pages(in_group()).await;
    assert!(pages.iter().all(|page| page.body.len() <= 40_000));
    let mut all = names(&pages);
    assert_eq!(all.len(), 33);
    all.dedup();
    assert_eq!(all.len(), 33);
    // Once to learn its size, and once for each half.
    assert_eq!(gate.west.matching("GET").len(), 3);
}

#[tokio::test]
async fn a_next_link_stays_short_however_many_regions_there_are_and_outlives_a_restart() {
    let (mut setup, regions) = (Setup::new(), 0..40);
    for region in regions.clone() {
        let url = format!("{}/r{region}", setup.mocks.west.url());
        setup.config.push("providers.0.endpoints", json!({ "location": format!("r{region}"), "url": url }));
    }
    let mut gate = setup.start().await;
    for region in regions {
        gate.create(widget(&format!("r{region}")), &format!("r{region}")).await;
    }
    gate.west.script(|seen| {
        let region = seen.path.split('/').nth(1).filter(|_| seen.method == "GET")?;
        Some(Answer::ok(if seen.query.contains("from=") {
            json!({ "value": items(&[&format!("{region}-more")]) })
        } else {
            json!({ "value": items(&[region]), "nextLink": format!("?from={}", region.repeat(300)) })
        }))
    });
    let first = gate.get(in_group()).await;
    let link = first.next_link().unwrap().replace(&gate.origin(), "");
    assert!(link.len() < 4096, "{link}");
    gate.restart().await;
    assert_eq!((first.names().len(), names(&gate.pages(link).await).len()), (40, 40));
}

#[tokio::test]
async fn the_pages_of_fakes_are_merged() {
    let knobs = json!({ "page_size": 2 });
    let dev = Dev::with(|config| {
        config.set("providers.0.endpoints.0.fake", knobs.clone()).set("providers.0.endpoints.1.fake", knobs)
    })
    .await;
    let (list, wanted) = (format!("{DEV_GROUP}{WIDGETS}/widgets"), Vec::from_iter((0..9).map(|n| format!("w{n}"))));
    for (name, location) in wanted.iter().zip(["westus", "eastus", "westus", "westeurope"].iter().cycle()) {
        dev.create(format!("{list}/{name}"), location).await;
    }
    for top in ["", "&$top=1", "&$top=3"] {
        let pages = dev.pages(format!("{list}?api-version={VERSION}{top}")).await;
        assert!(pages.len() > 1);
        assert_eq!(names(&pages), wanted);
    }
}

fn everywhere() -> String {
    format!("{SUBSCRIPTION}{WIDGETS}/widgets")
}

fn in_group() -> String {
    format!("{GROUP}{WIDGETS}/widgets")
}

fn with_query(query: &str) -> String {
    format!("{}?api-version={VERSION}&{query}", in_group())
}

async fn create(gate: &Gate, west: &[&str], east: &[&str]) {
    for (names, location) in [(west, "westus"), (east, "eastus")] {
        for name in names {
            gate.create(widget(name), location).await;
        }
    }
}

fn items(names: &[&str]) -> Vec<Value> {
    names.iter().map(|name| json!({ "id": widget(name), "name": name })).collect()
}

/// Sorted, with any repeats.
fn names(pages: &[Reply]) -> Vec<String> {
    let mut names: Vec<_> = pages.iter().flat_map(Reply::names).collect();
    names.sort();
    names
}

/// Makes a mock list these names, which the test may change, so many at a time and by offset.
fn page_by(mock: &Mock, size: usize, names: &[&'static str]) -> Arc<Mutex<Vec<&'static str>>> {
    let held = Arc::new(Mutex::new(names.to_vec()));
    let shared = Arc::clone(&held);
    mock.script(move |seen| {
        let from: usize = seen.query.split_once("from=").map_or(0, |(_, from)| from.parse().unwrap());
        let names = shared.lock().unwrap();
        let end = names.len().min(from + size);
        let link = (end < names.len()).then(|| format!("http://{}{}?from={end}", seen.header("host"), seen.path));
        (seen.method == "GET").then(|| Answer::ok(json!({ "value": items(&names[from..end]), "nextLink": link })))
    });
    held
}
