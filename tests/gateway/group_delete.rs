//! Deleting a resource group with all that it holds.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use futures_util::future::join_all;

use crate::support::*;

fn deleted(mock: &Mock) -> Vec<String> {
    mock.matching("DELETE").iter().map(|seen| name_of(&seen.path).to_owned()).collect()
}

#[tokio::test]
async fn every_tracked_resource_gets_a_delete_and_a_new_group_of_that_name_is_empty() {
    let gate = Gate::start().await;
    gate.create(group("rg2"), "westus").await;
    let bystander = format!("{}{WIDGETS}/widgets/w", group("rg2"));
    for (id, location) in [
        (widget("a"), "westus"),
        (widget("b"), "eastus"),
        (widget("b/parts/p"), "eastus"),
        (bystander.clone(), "westus"),
    ] {
        gate.create(id, location).await;
    }
    let accepted = gate.delete(GROUP).await;
    assert!(accepted.header("location").starts_with(&gate.origin()) && accepted.has("retry-after"));
    let correlation_id = accepted.header("x-ms-correlation-request-id").to_owned();
    gate.follow(accepted).await.assert_status(200);

    assert_eq!(
        (deleted(&gate.west), deleted(&gate.east)),
        (vec!["a".to_owned()], vec!["p".to_owned(), "b".to_owned()])
    );
    let seen = gate.west.last();
    assert_eq!(seen.query, format!("api-version={VERSION}"));
    assert_eq!(
        [seen.header("x-ms-client-object-id"), seen.header("x-ms-correlation-request-id")],
        [OWNER, &correlation_id]
    );
    gate.get(GROUP).await.assert_error(404, "ResourceGroupNotFound");
    gate.create(GROUP, "eastus").await;
    gate.get(widget("a")).await.assert_error(404, "ResourceNotFound");
    gate.get(bystander).await.assert_status(200);
}

#[tokio::test]
async fn a_group_with_more_resources_than_one_step_takes_is_emptied() {
    let gate = Gate::start().await;
    let client = gate.h2().connected().await;
    for chunk in 0..6 {
        let puts =
            (0..50).map(|number| client.put(widget(&format!("w{chunk}-{number}")), located("eastus")).into_future());
        assert!(join_all(puts).await.iter().all(|reply| reply.status == 201));
    }
    gate.delete_group(GROUP).await.assert_status(200);
    assert_eq!((gate.east.resources().len(), deleted(&gate.east).len()), (0, 300));
}

#[tokio::test]
async fn resources_that_refuse_are_revisited_while_there_is_progress() {
    let gate = Gate::start().await;
    for name in ["0", "1", "2"] {
        gate.create(widget(name), "eastus").await;
    }
    // Each can go only in the pass after the one before it.
    let passes = Arc::new([0, 0, 0].map(AtomicUsize::new));
    gate.east.script(move |seen| {
        let rank: usize = name_of(&seen.path).parse().ok().filter(|_| seen.method == "DELETE")?;
        (passes[rank].fetch_add(1, Ordering::Relaxed) < rank).then(|| Answer::error(409, "InUse"))
    });
    gate.delete_group(GROUP).await.assert_status(200);
    assert_eq!((gate.east.resources().len(), deleted(&gate.east).len()), (0, 6));
}

#[tokio::test]
async fn what_remains_is_reported_with_its_reason_and_the_group_is_usable_again() {
    let gate = Gate::start().await;
    gate.create(widget("stuck"), "eastus").await;
    gate.create(widget("free"), "eastus").await;
    gate.east.on("DELETE /stuck", Answer::error(409, "InUse"));
    let failure = gate.delete_group(GROUP).await.assert_error(409, "ResourceGroupDeletionBlocked").json();
    let [remaining] = &failure["error"]["details"].as_array().unwrap()[..] else { panic!("{failure}") };
    assert_eq!([&remaining["target"], &remaining["details"][0]["code"]], [&widget("stuck"), "InUse"]);
    assert_eq!(gate.east.matching("DELETE /stuck").len(), 2);

    assert_eq!(gate.get(GROUP).await.json()["properties"]["provisioningState"], "Succeeded");
    gate.get(widget("stuck")).await.assert_status(200);
    gate.create(widget("free"), "westus").await;
    gate.east.clear_scripts();
    gate.delete_group(GROUP).await.assert_status(200);
}

#[tokio::test]
async fn a_passing_fault_is_outlasted_and_a_lasting_one_ends_the_deletion() {
    let gate = Gate::start().await;
    gate.create(widget("w"), "eastus").await;
    gate.east.once("DELETE", Answer::error(503, "Busy"));
    gate.delete_group(GROUP).await.assert_status(200);

    gate.create(GROUP, "westus").await;
    gate.create(widget("w"), "eastus").await;
    gate.east.stop().await;
    let failure = gate.delete_group(GROUP).await.assert_error(409, "ResourceGroupDeletionBlocked").json();
    assert_eq!(failure["error"]["details"][0]["code"], "BadGateway");
}

#[tokio::test]
async fn writes_get_409_meanwhile_and_a_second_delete_joins_the_first() {
    let (gate, hold) = (Gate::start().await, Hold::default());
    gate.create(widget("w"), "eastus").await;
    gate.east.on("DELETE", Answer::normal().held(&hold));
    let (first, second) = (gate.delete(GROUP).await, gate.delete(GROUP).await);
    assert_eq!(first.header("location"), second.header("location"));
    for write in [
        gate.put(widget("new"), located("westus")),
        gate.patch(widget("w"), json!({})),
        gate.put(gadget("untracked"), json!({})),
        gate.post(widget("w/restart")),
        gate.put(GROUP, located("westus")),
    ] {
        write.await.assert_error(409, "ResourceGroupBeingDeleted");
    }
    assert_eq!(gate.get(GROUP).await.json()["properties"]["provisioningState"], "Deleting");
    gate.get(first.header("location")).await.assert_status(202);
    hold.release();
    gate.follow(first).await.assert_status(200);
}

#[tokio::test]
async fn a_create_that_is_in_flight_is_waited_for_and_deleted_too() {
    let (gate, hold) = (Gate::start().await, Hold::default());
    gate.east.once("PUT", Answer::normal().held(&hold));
    let create = gate.put(widget("late"), located("eastus")).spawn();
    gate.east.received("PUT").await;
    let accepted = gate.delete(GROUP).await;
    gate.east.received("DELETE").await;
    hold.release();
    create.await.unwrap().unwrap().assert_status(201);
    gate.follow(accepted).await.assert_status(200);
    assert!(gate.east.resources().is_empty());
}

#[tokio::test]
async fn an_asynchronous_delete_is_followed_and_its_failure_is_the_reason() {
    let gate = Gate::start().await;
    gate.create(widget("w"), "eastus").await;
    let link = format!("{SUBSCRIPTION}{WIDGETS}/locations/eastus/operations/1?api-version={VERSION}");
    gate.east.on("DELETE", Answer::status(202).header("azure-asyncoperation", link));
    gate.east.on("GET /operations/1", Answer::ok(json!({ "status": "Failed", "error": { "code": "DiskAttached" } })));
    let failure = gate.delete_group(GROUP).await.assert_status(409);
    assert!(failure.text().contains("DiskAttached"), "{}", failure.text());
    gate.east.on("GET /operations/1", Answer::ok(json!({ "status": "Succeeded" })));
    gate.delete_group(GROUP).await.assert_status(200);
}

#[tokio::test]
async fn a_deletion_resumes_after_kill_9() {
    let mut gate = Gate::with(quick_to_settle).await;
    gate.create(widget("w"), "eastus").await;
    gate.east.once("DELETE", Answer::status(200).hang());
    let link = gate.delete(GROUP).await.header("location").replace(&gate.origin(), "");
    gate.east.received("DELETE").await;
    gate.restart().await;
    eventually("the deletion ends", async || gate.get(&link).await.status != 202).await;
    gate.get(link).await.assert_status(200);
    assert!(gate.east.resources().is_empty());
}

#[tokio::test]
async fn the_link_serves_whoever_asked_and_readers_of_the_subscription_but_nobody_else() {
    let gate = Gate::with(|config| config.assign(ALICE, "Contributor", GROUP)).await;
    let accepted = gate.delete(GROUP).token(Token::of(ALICE)).await;
    let (link, _) = accepted.header("location").split_once('?').unwrap();
    gate.get(link).without_query().token(Token::of(ALICE).claim("renewed", true)).await.assert_status(200);
    gate.get(link).await.assert_status(200);
    gate.get(link).token(Token::of(BOB)).await.assert_error(403, "AuthorizationFailed");
    gate.get(link.replace(SUBSCRIPTION, SECOND_SUBSCRIPTION)).await.assert_error(404, "OperationNotFound");
}

#[tokio::test]
async fn slow_deletions_at_an_endpoint_make_no_other_work_fail() {
    let (gate, hold) = (Gate::start().await, Hold::default());
    gate.create(widget("w"), "westus").await;
    gate.west.on("DELETE", Answer::normal().held(&hold));
    for name in ["a", "b"] {
        gate.create(group(name), "westus").await;
        join_all((0..16).map(|number| gate.create(format!("{}{WIDGETS}/widgets/w{number}", group(name)), "westus")))
            .await;
        gate.delete(group(name)).await.assert_status(202);
    }
    eventually("every turn is taken", async || gate.west.matching("DELETE").len() == 32).await;

    let tags = format!("{}/providers/Microsoft.Resources/tags/default", widget("w"));
    gate.put(tags, json!({ "properties": { "tags": { "a": "1" } } })).await.assert_status(200);
    let deleting = gate.delete(GROUP).await.assert_status(202);
    let passes = "SELECT COUNT(*) FROM jobs WHERE kind = 'purge' AND subject LIKE '%/rg' AND fence > 20";
    eventually("it has outlasted five passes", async || gate.setup.sql(passes) == 1).await;
    hold.release();
    gate.follow(deleting).await.assert_status(200);
}

#[tokio::test]
async fn a_retry_after_is_waited_out() {
    let gate = Gate::start().await;
    gate.create(widget("w"), "westus").await;
    gate.west.once("DELETE", Answer::error(429, "Slower").header("retry-after", "3"));
    let began = std::time::Instant::now();
    gate.delete_group(GROUP).await.assert_status(200);
    assert!(began.elapsed().as_secs() >= 3);
}

#[tokio::test]
async fn a_long_history_of_deployments_goes_with_its_group_in_steps() {
    let gate = Gate::start().await;
    for number in 0..25 {
        assert_succeeded(&gate.deploy(&deployment(&format!("d{number}")), request(template(json!([])))).await);
    }
    gate.follow(gate.delete(GROUP).await.assert_status(202)).await.assert_status(200);
    for table in ["deployments", "deployment_parts"] {
        assert_eq!(gate.setup.sql(&format!("SELECT COUNT(*) FROM {table}")), 0, "{table}");
    }
}
