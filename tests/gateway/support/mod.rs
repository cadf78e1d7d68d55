//! The harness. [`Gate::start`] runs the binary in front of mock providers; [`Setup`] changes the
//! configuration first.

#![allow(dead_code, reason = "a toolbox, of which not every part is in use at all times")]

mod authorization;
mod checker;
mod client;
mod cluster;
mod config;
mod deployments;
mod dev;
mod frames;
mod gate;
mod governance;
mod message;
mod mock;
mod names;
mod pki;
mod process;
mod services;
mod things;
mod token;
mod wait;

pub use serde_json::{Value, json};

pub use self::authorization::*;
pub use self::checker::*;
pub use self::client::*;
pub use self::cluster::*;
pub use self::config::*;
pub use self::deployments::*;
pub use self::dev::*;
pub use self::frames::*;
pub use self::gate::*;
pub use self::governance::*;
pub use self::message::*;
pub use self::mock::*;
pub use self::names::*;
pub use self::pki::*;
pub use self::process::*;
pub use self::services::*;
pub use self::things::*;
pub use self::token::*;
pub use self::wait::*;
