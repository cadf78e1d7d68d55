//! Buckets that replicas share through Redis.

use futures_util::future::join_all;

use crate::support::*;

const CONNECTED: &str = "armgate_throttle_redis_up";

/// Three gateways with a store each, whose buckets all but never refill.
async fn replicas(redis: &Redis, burst: u64, factor: u64) -> Vec<Gate> {
    let start = |()| {
        Gate::with(|config| {
            config.set("throttle.redis_url", redis.url()).set("throttle.subscription_factor", factor);
            config.set("throttle.reads", json!({ "burst": burst, "per_second": 0.001 })).assign(ALICE, "Reader", "/")
        })
    };
    join_all([(); 3].map(start)).await
}

/// How many of so many reads on each replica are let through.
async fn admitted(gates: &[Gate], principal: &str, reads: &[usize]) -> usize {
    let read_on = async |(gate, &reads): (&Gate, &usize)| {
        let (client, mut admitted) = (gate.with_token(Token::of(principal)).connected().await, 0);
        for _ in 0..reads {
            let reply = client.get(GROUP).await;
            assert!(reply.status == 200 || (reply.status == 429 && reply.has("retry-after")), "{}", reply.status);
            admitted += usize::from(reply.status == 200);
        }
        admitted
    };
    join_all(gates.iter().zip(reads).map(read_on)).await.into_iter().sum()
}

async fn all_show(gates: &[Gate], connected: f64) {
    for gate in gates {
        eventually("the metric follows", async || gate.metric(CONNECTED).await == connected).await;
    }
}

#[tokio::test]
#[ignore = "needs Redis"]
async fn replicas_admit_the_limit_between_them_with_few_round_trips() {
    let redis = Redis::start().await;
    let gates = replicas(&redis, 250, 15).await;
    assert_eq!(admitted(&gates, OWNER, &[200, 200, 200]).await, 250);
    let trips = join_all(gates.iter().map(|gate| gate.metric("armgate_throttle_redis_calls_total"))).await;
    assert!(trips.iter().sum::<f64>() < 100.0, "{trips:?}");
    // The worst case: two replicas take a batch and never use it.
    let lopsided = admitted(&gates, ALICE, &[1, 1, 0]).await + admitted(&gates, ALICE, &[0, 0, 300]).await;
    assert!((225..=250).contains(&lopsided), "{lopsided}");
}

#[tokio::test]
#[ignore = "needs Redis"]
async fn the_bucket_of_all_callers_is_shared_too() {
    let redis = Redis::start().await;
    let gates = replicas(&redis, 20, 1).await;
    assert_eq!(admitted(&gates, OWNER, &[5, 5, 5]).await + admitted(&gates, ALICE, &[5, 5, 5]).await, 20);
}

#[tokio::test]
#[ignore = "needs Redis"]
async fn without_redis_each_replica_keeps_its_own_buckets_until_it_is_back() {
    let mut redis = Redis::start().await;
    let gates = replicas(&redis, 12, 15).await;
    redis.signal("STOP");
    assert_eq!(admitted(&gates, OWNER, &[15, 15, 15]).await, 36);
    all_show(&gates, 0.0).await;

    redis.crash();
    redis.resume().await;
    all_show(&gates, 1.0).await;
    assert_eq!(admitted(&gates, ALICE, &[15, 15, 15]).await, 12);
    let log = gates[0].process.stderr();
    assert!(log.contains("Redis is unavailable") && log.contains("Redis is back") && !log.contains("hunter2"), "{log}");
}

#[tokio::test]
#[ignore = "needs Redis"]
async fn a_crowd_that_is_larger_than_a_batch_is_admitted_whole() {
    let redis = Redis::start().await;
    let gates = replicas(&redis, 60, 15).await;
    let client = gates[0].h2().connected().await;
    let replies = join_all((0..60).map(|_| client.get(GROUP).into_future())).await;
    assert!(replies.iter().all(|reply| reply.status == 200));
}

#[tokio::test]
#[ignore = "needs Redis"]
async fn replicas_share_their_buckets_through_any_node_of_a_cluster() {
    let (bus, other_bus) = (free_port(), free_port());
    let node = async |bus| Redis::with(&format!("--cluster-enabled yes --cluster-port {bus}")).await;
    let nodes = [node(bus).await, node(other_bus).await];
    nodes[0].ask("CLUSTER ADDSLOTSRANGE 0 8191");
    nodes[1].ask("CLUSTER ADDSLOTSRANGE 8192 16383");
    nodes[0].ask(&format!("CLUSTER MEET 127.0.0.1 {} {other_bus}", nodes[1].port));
    eventually("the cluster is whole", async || {
        nodes.iter().all(|node| node.ask("CLUSTER INFO").contains("cluster_state:ok"))
    })
    .await;
    let mut gates = replicas(&nodes[0], 20, 15).await;
    gates.extend(replicas(&nodes[1], 20, 15).await);
    all_show(&gates, 1.0).await;
    assert_eq!(admitted(&gates, OWNER, &[10; 6]).await, 20);
}

#[tokio::test]
#[ignore = "needs Redis"]
async fn redis_is_reached_with_a_private_ca_a_client_certificate_and_the_user_in_the_manual() {
    let (_, rules) = include_str!("../../docs/cluster.md").split_once("ACL SETUSER ").unwrap();
    let tls =
        "--port 0 --tls-port {port} --tls-cert-file server.pem --tls-key-file server.key --tls-ca-cert-file ca.pem";
    let redis = Redis::with(&format!("{tls} --user {}", rules.lines().next().unwrap())).await;
    let gate = Gate::with(|config| {
        config.set("throttle.redis_url", format!("rediss://armgate:PASSWORD@127.0.0.1:{}", redis.port));
        config
            .set("throttle.redis_ca_file", "ca.pem")
            .set("throttle.redis_tls", json!({ "cert": "server.pem", "key": "server.key" }))
    })
    .await;
    assert!(gate.metric("armgate_throttle_redis_calls_total").await > 0.0);
    assert!(!gate.process.stderr().contains("Redis is unavailable"), "{}", gate.process.stderr());
}
