//! Black-box tests of the real binary, over real sockets and real TLS.

#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

mod support;

mod access;
mod admin;
mod asynchronous;
mod audit;
mod authentication;
mod cascade;
mod config;
mod config_forms;
mod conform;
mod conform_rules;
mod connections;
mod crash;
mod credentials;
mod dev;
mod dev_fakes;
mod dev_issuer;
mod durability;
mod every_route;
mod exhaustion;
mod framing;
mod group_delete;
mod groups;
mod headers;
mod isolation;
mod keys;
mod limits;
mod lists;
mod locks;
mod logging;
mod manual;
mod merged_lists;
mod metadata;
mod moves;
mod notices;
mod paths;
mod providers;
mod reload;
mod replicas;
mod replies;
mod role_assignments;
mod role_definitions;
mod routing;
mod server;
mod shared_throttles;
mod skus;
mod store_copy;
mod subscriptions;
mod sync;
mod tags;
mod telemetry;
mod throttle;
mod validation;
