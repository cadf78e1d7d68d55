//! Black-box tests of the real binary, over real sockets and real TLS.

#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

mod support;

mod access;
mod authentication;
mod config;
mod dev;
mod dev_fakes;
mod durability;
mod groups;
mod headers;
mod keys;
mod limits;
mod logging;
mod paths;
mod replies;
mod routing;
mod server;
mod throttle;
mod validation;
