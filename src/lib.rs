//! An open, self-hosted front door for ARM-style clouds.
//!
//! The supported interfaces are the command line, the configuration file and HTTP.
//! `docs/architecture.md` describes the modules.

mod access;
mod admin;
mod api;
mod app;
mod arm;
mod audit;
mod auth;
mod capture;
mod cli;
mod config;
mod conform;
mod dev;
mod enforcement;
#[cfg(test)]
mod fuzz;
mod gateway;
mod jobs;
mod mutex;
mod pipeline;
mod policy;
mod proxy;
mod server;
mod store;
mod sync;
mod telemetry;
mod template;
mod throttle;
mod upstream;

pub use cli::main;
