//! What becomes of tracked children when their parent is deleted.

use crate::support::*;

async fn family(policy: &str) -> Gate {
    let gate = Gate::with(|config| config.set("providers.0.types.0.deletion_policy", policy)).await;
    gate.create(widget("w"), "eastus").await;
    gate.create(widget("w/parts/near"), "eastus").await;
    gate.create(widget("w/parts/far"), "westus").await;
    gate
}

#[tokio::test]
async fn cascade_hides_the_children_at_once_and_deletes_each_in_its_own_region() {
    let (gate, hold) = (family("cascade").await, Hold::default());
    gate.west.on("DELETE", Answer::normal().held(&hold));
    gate.delete(widget("w")).await.assert_status(200);
    gate.get(widget("w/parts/far")).await.assert_error(404, "ResourceNotFound");
    gate.east.received("DELETE /near").await;

    gate.create(widget("w"), "eastus").await;
    gate.put(widget("w/parts/far"), located("westus")).await.assert_error(409, "Conflict");
    hold.release();
    eventually("the name is free", async || gate.put(widget("w/parts/far"), located("eastus")).await.status == 201)
        .await;
    assert!(gate.west.resources().is_empty());
}

#[tokio::test]
async fn a_parent_that_refuses_keeps_its_children() {
    let gate = family("cascade").await;
    gate.east.on("DELETE /w", Answer::error(412, "PreconditionFailed"));
    gate.delete(widget("w")).await.assert_status(412);
    gate.get(widget("w/parts/far")).await.assert_status(200);
    assert_eq!(gate.east.matching("DELETE").len() + gate.west.matching("DELETE").len(), 1);
}

#[tokio::test]
async fn a_cascade_outlasts_an_outage_and_a_restart() {
    let mut gate = family("cascade").await;
    gate.west.stop().await;
    gate.delete(widget("w")).await.assert_status(200);
    gate.restart().await;
    gate.west.resume();
    eventually("the child is deleted", async || gate.west.resources().is_empty()).await;
}

#[tokio::test]
async fn a_child_that_refuses_for_good_is_shown_again() {
    let gate = family("cascade").await;
    gate.west.on("DELETE", Answer::error(409, "InUse"));
    gate.delete(widget("w")).await.assert_status(200);
    eventually("the child is back", async || gate.get(widget("w/parts/far")).await.status == 200).await;
    gate.west.clear_scripts();
    gate.delete(widget("w/parts/far")).await.assert_status(200);
}

#[tokio::test]
async fn a_provider_that_cascades_itself_gets_one_delete() {
    let gate = family("provider").await;
    gate.delete(widget("w")).await.assert_status(200);
    gate.get(widget("w/parts/near")).await.assert_error(404, "ResourceNotFound");
    gate.delete_group(GROUP).await.assert_status(200);
    assert_eq!(gate.east.matching("DELETE").len() + gate.west.matching("DELETE").len(), 1);
}

#[tokio::test]
async fn refuse_keeps_a_parent_until_its_children_are_gone_but_not_from_its_groups_deletion() {
    let gate = family("refuse").await;
    let refusal = gate.delete(widget("w")).await.assert_error(409, "CannotDeleteResource");
    assert!(refusal.error_message().contains("parts/far"));
    assert!(gate.east.matching("DELETE").is_empty());
    gate.delete_group(GROUP).await.assert_status(200);
    assert!(gate.east.resources().is_empty() && gate.west.resources().is_empty());
}

#[tokio::test]
async fn a_child_that_is_still_being_created_is_deleted_once_it_exists() {
    let (gate, child) = (family("cascade").await, widget("w/parts/late"));
    let link = format!("{SUBSCRIPTION}{WIDGETS}/results/1?api-version={VERSION}");
    gate.west.on("PUT", Answer::status(202).header("location", link));
    gate.west.on("GET /results/1", Answer::status(202));
    gate.put(&child, located("westus")).await.assert_status(202);
    gate.delete(widget("w")).await.assert_status(200);
    gate.west.received("DELETE /late").await;

    gate.west.insert(&child, located("westus"));
    gate.west.on("GET /results/1", Answer::status(200));
    eventually("all is settled", async || gate.open_jobs() == 0).await;
    assert!(gate.west.resources().is_empty());
    assert!(gate.get(format!("{GROUP}/resources")).await.names().is_empty());
}
