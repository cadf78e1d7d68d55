//! SKUs for new resources, from the registry.

use crate::support::*;

const SKUS: &str = "providers.0.types.0.skus";

async fn start() -> Gate {
    let skus = json!([
        { "name": "S1", "tier": "Standard", "size": "s", "family": "S", "kind": "k", "capacity": { "minimum": 1, "maximum": 5 } },
        { "name": "west", "locations": ["WEST US"] },
        { "name": "preview", "api_versions": ["2024-06-01-Preview"] },
        { "name": "turbo", "features": ["Contoso.Widgets/turbo"] },
        { "name": "twin", "features": ["Contoso.Widgets/turbo", "Contoso.Widgets/twin"] },
        { "name": "student", "offers": ["pupil", "student"] },
    ]);
    Gate::with(|config| {
        config.set(SKUS, skus).set("providers.0.types.2.skus", json!([{ "name": "part" }]));
        config.set("subscriptions.1.features", json!(["contoso.widgets/TURBO"]));
        config.set("subscriptions.1.offer_id", "Student").assign(ALICE, "Reader", GROUP)
    })
    .await
}

#[tokio::test]
async fn skus_are_filtered_by_location_version_feature_and_offer() {
    let gate = start().await;
    let cases = [
        (SUBSCRIPTION, "2024-01-01", "S1 west part"),
        (SUBSCRIPTION, "2024-01-01&$top=1&$filter=location%20eq%20'East%20US'", "S1 part"),
        (SUBSCRIPTION, "2024-01-01&$filter=location+eq+'mars'", ""),
        (SUBSCRIPTION, "2024-01-01&$filter=resourceType+eq+'widgets/parts'", "part"),
        (SUBSCRIPTION, "2024-06-01-preview", "S1 west preview part"),
        (SECOND_SUBSCRIPTION, "2024-01-01", "S1 west turbo student part"),
    ];
    for (subscription, query, expected) in cases {
        let pages = gate.pages(format!("{subscription}{WIDGETS}/skus?api-version={query}")).await;
        assert_eq!(pages.iter().flat_map(Reply::names).collect::<Vec<_>>().join(" "), expected, "{query}");
    }
    assert_eq!(gate.forwarded(), 0);
}

#[tokio::test]
async fn a_member_of_the_subscription_sees_what_a_sku_declares() {
    let gate = start().await;
    let path = format!("{SUBSCRIPTION}{WIDGETS}/skus");
    let expected = json!({
        "resourceType": "widgets", "name": "S1", "tier": "Standard", "size": "s", "family": "S", "kind": "k",
        "capacity": { "minimum": 1, "maximum": 5, "default": 1, "scaleType": "Manual" },
        "locations": ["westus", "eastus", "global"],
    });
    assert_eq!(gate.get(&path).token(Token::of(ALICE)).await.assert_status(200).json()["value"][0], expected);
    gate.get(&path).token(Token::of(BOB)).await.assert_error(403, "AuthorizationFailed");
    gate.get(format!("{path}?api-version=2020-01-01")).await.assert_error(400, "NoRegisteredProviderFound");
    let by_tag = format!("{path}?api-version={VERSION}&$filter=tagName+eq+'a'");
    gate.get(by_tag).await.assert_error(400, "InvalidFilterInQueryString");
}

#[tokio::test]
async fn other_calls_about_skus_go_to_the_provider() {
    let gate = start().await;
    gate.create(widget("skus"), "westus").await;
    let undeclared = format!("{SUBSCRIPTION}{GADGETS}/skus");
    for (path, mock) in
        [(undeclared, &gate.gadgets), (widget("skus/skus"), &gate.west), (format!("{WIDGETS}/skus"), &gate.global)]
    {
        gate.get(&path).await.assert_status(200);
        assert_eq!(mock.last().path, path);
    }
}

#[tokio::test]
async fn a_bad_sku_is_reported_with_its_line_cause_and_remedy() {
    let cases = [
        (json!([{ "name": "a", "locations": ["Mars"] }]), "\"Mars\"", "no endpoint"),
        (json!([{ "name": "a", "api_versions": ["2020-01-01"] }]), "\"2020-01-01\"", "does not offer"),
        (json!([{ "name": "a", "features": ["turbo"] }]), "\"turbo\"", "namespace/name"),
        (json!([{ "name": "a", "offers": [" "] }]), "\" \"", "empty"),
        (json!([{ "name": "a", "colour": "red" }]), "colour", "colour"),
        (json!([{ "name": "" }]), "\"\"", "empty name"),
        (json!([{ "name": "a" }, { "name": " a" }]), "\" a\"", "duplicate"),
        (json!([{ "name": "big", "capacity": { "minimum": 2, "maximum": 1 } }]), "\"big\"", "capacity"),
    ];
    for (skus, written, cause) in cases {
        let mut setup = Setup::new();
        let line =
            1 + setup.config.set(SKUS, skus).to_string().lines().position(|line| line.contains(written)).unwrap();
        let outcome = run(&mut setup.command("check")).await;
        let (problem, remedy) = outcome.stderr.split_once("\n  remedy: ").unwrap_or_default();
        assert!(problem.contains(&format!("armgate.toml:{line}: ")) && problem.contains(cause), "{outcome:?}");
        assert!(outcome.code == Some(1) && !remedy.trim().is_empty(), "{outcome:?}");
    }
}
