//! A write that names another resource needs a right on that one too.

use crate::support::*;

const JOIN: &str = "Contoso.Widgets/widgets/join/action";

/// Alice may do anything in `GROUP`, and only read elsewhere.
async fn start() -> (Gate, Client) {
    let links = ["properties.peer.id", "properties.pools[*].members", "identity.assigned.*"];
    let links = json!(links.map(|property| json!({ "property": property, "action": JOIN })));
    let gate = Gate::with(|config| {
        config.set("providers.0.types.0.links", links.clone()).set("providers.0.types.1.links", links);
        config.assign(ALICE, "Contributor", GROUP).assign(ALICE, "Reader", SUBSCRIPTION)
    })
    .await;
    let alice = gate.with_token(Token::of(ALICE));
    (gate, alice)
}

fn theirs() -> String {
    format!("{}{WIDGETS}/widgets/theirs", group("other"))
}

fn linking(id: impl Into<Value>) -> Value {
    json!({ "location": "westus", "properties": { "peer": { "id": id.into() } } })
}

#[tokio::test]
async fn a_link_needs_its_action_on_the_resource_that_it_names() {
    let (gate, alice) = start().await;
    for id in [json!(widget("mine")), json!(""), Value::Null] {
        assert!(alice.put(widget("w"), linking(id)).await.status < 300);
    }
    let refused = alice.put(widget("w"), linking(theirs())).await.assert_error(403, "LinkedAuthorizationFailed");
    assert!(refused.error_message().contains(JOIN) && refused.error_message().contains(&theirs()));
    gate.grant(ALICE, CONTRIBUTOR_ROLE, SUBSCRIPTION).await.assert_status(201);
    alice.put(widget("w"), linking(theirs())).await.assert_status(200);
    // The owner's role at the root counts for nothing in another tenant.
    for subscription in [FOREIGN_SUBSCRIPTION, UNKNOWN_SUBSCRIPTION] {
        let abroad = theirs().replace(SUBSCRIPTION, subscription);
        gate.put(widget("w"), linking(abroad)).await.assert_error(403, "LinkedAuthorizationFailed");
    }
}

#[tokio::test]
async fn no_spelling_of_a_body_and_no_other_route_gets_round_it() {
    let (gate, alice) = start().await;
    gate.create(widget("w"), "westus").await;
    let (forwarded, mine, id) = (gate.forwarded(), widget("mine"), theirs());
    for members in [
        format!(r#""PROPERTIES": {{ "Peer": {{ "\u0069d": "{id}" }} }}"#),
        format!(r#""properties": {{ "peer": {{ "id": "{mine}", "id": "{id}", "id": "{mine}" }} }}"#),
        format!(r#""properties": {{}}, "properties": {{ "poolſ": [null, {{ "members": ["{mine}", "{id}"] }}] }}"#),
        format!(r#""identity": {{ "assigned": {{ "{id}": {{}} }} }}"#),
    ] {
        for (method, path) in [("PUT", "w"), ("PATCH", "w"), ("PUT", "w/gears/g")] {
            let call = alice.call(method, widget(path)).body(format!(r#"{{ "location": "westus", {members} }}"#));
            call.await.assert_error(403, "LinkedAuthorizationFailed");
        }
    }
    let deployed = template(json!([declared("w", linking(&*id))]));
    let ended = alice.deploy(&deployment("d"), request(deployed)).await;
    assert_eq!(causes_of(&ended), ["DeploymentFailed", "LinkedAuthorizationFailed"]);
    assert_eq!(gate.forwarded(), forwarded);
}

#[tokio::test]
async fn a_link_that_is_no_id_or_could_be_read_as_another_is_refused() {
    let (gate, alice) = start().await;
    let odd = ["/../../../../../other", "/%2e%2e", "?x=/", " ", "/gears", "/resourceGroups/other"]
        .map(|end| json!(widget("mine") + end));
    for id in odd.into_iter().chain([json!("abc"), json!("/"), json!(7), json!([[widget("mine")]])]) {
        alice.put(widget("w"), linking(id)).await.assert_error(400, "LinkedInvalidPropertyId");
    }
    assert_eq!(gate.forwarded(), 0);
}
