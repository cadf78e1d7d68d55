//! An open, self-hosted front door for ARM-style clouds.

mod arm;
mod config;
