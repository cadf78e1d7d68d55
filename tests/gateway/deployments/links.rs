//! Templates and parameters that are given by a link.

use super::*;

fn linked(link: Value) -> Value {
    json!({ "properties": { "mode": "Incremental", "templateLink": link, "parameters": {} } })
}

#[tokio::test]
async fn linked_files_are_fetched_from_a_listed_origin_and_their_signature_is_not_shown() {
    let files = Mock::https(&PKI);
    let gate =
        Gate::with(|config| config.set("deployments", json!({ "link_origins": [files.url()], "ca_file": "ca.pem" })))
            .await;
    let link =
        json!({ "properties": { "mode": "Incremental", "templateLink": { "relativePath": "parts/inner.json" } } });
    let nested = with(module("[parameters('name')]", json!({}), json!({})), link);
    let main = with(template(json!([nested])), json!({ "parameters": { "name": { "type": "string" } } }));
    files.on("GET /old.json", Answer::status(302).header("location", "/v1/parameters.json"));
    files.on(
        "GET /v1/parameters.json",
        Answer::ok(json!({ "contentVersion": "1", "parameters": { "name": { "value": "m" } } })),
    );
    files.on("GET /v1/main.json", Answer::status(200).body(format!("\u{feff}// A comment.\n{main}")));
    files.on("GET /v1/parts/inner.json", Answer::ok(template(json!([declared("w", json!({}))]))));

    let uri = format!("{}/v1/main.json", files.url());
    let mut body = linked(json!({ "uri": uri, "queryString": "?sig=hunter2", "contentVersion": "1.0.0.0" }));
    body["properties"]["parametersLink"] = json!({ "uri": format!("{}/old.json", files.url()) });
    let ended = gate.deploy(&deployment("d"), body).await;
    assert_succeeded(&ended);
    assert!(gate.west.holds(&widget("w")));
    assert_eq!(files.last().query, "sig=hunter2");
    assert_eq!(ended["templateLink"]["uri"], uri);
    assert!(!gate.get(format!("{GROUP}{DEPLOYMENTS}")).await.text().contains("hunter2"));
    assert!(files.requests().iter().all(|seen| !seen.has("authorization")));
}

#[tokio::test]
async fn a_link_leads_nowhere_else_and_to_nothing_too_large() {
    let (files, other) = (Mock::http(), Mock::http());
    let gate = Gate::start().await;
    let refusal = async |gate: &Gate, link: Value| {
        let message =
            gate.put(deployment("d"), linked(link)).await.assert_error(400, "InvalidContentLink").error_message();
        assert!(!message.contains("hunter2"), "{message}");
        message
    };
    assert!(refusal(&gate, json!({ "uri": files.url() })).await.contains("deployments.link_origins"));
    assert!(files.requests().is_empty());

    let gate = Gate::with(|config| config.set("deployments.link_origins", json!([files.url()]))).await;
    files.on("GET /away", Answer::status(302).header("location", other.url()));
    files.on("GET /large", Answer::status(200).body(" ".repeat(5 << 20)));
    files.on("GET /page", Answer::status(200).body("<p>hunter2</p>"));
    files.on("GET /fine", Answer::ok(template(json!([]))));
    let at = |path: &str| json!({ "uri": format!("{}{path}?sig=hunter2", files.url()) });
    for (link, cause) in [
        (json!({ "uri": other.url() }), "not allowed"),
        (json!({ "uri": format!("{}@{}/", files.url(), other.host()) }), "no user name"),
        (json!({ "uri": "file:///template.json" }), "https"),
        (json!({ "relativePath": "inner.json" }), "relativePath"),
        (at("/away"), "another origin"),
        (at("/large"), "could not be fetched"),
        (at("/page"), "not JSON"),
        (at("/a/missing"), "404"),
        (with(at("/fine"), json!({ "contentVersion": "2" })), "contentVersion"),
    ] {
        let message = refusal(&gate, link).await;
        assert!(message.contains(cause), "{message}");
    }
    assert!(other.requests().is_empty());
}
