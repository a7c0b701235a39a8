//! The config and its store, the REST API, metrics and the status page.
//!
//! This crate serves the `slimwire` binary and promises no stable interface.

mod abro_version;
mod access;
mod advice;
mod api;
mod appliance;
mod atomic_file;
mod client;
mod config;
mod control;
mod keys;
mod log;
mod meter;
mod metrics;
mod pcapng;
mod radio_store;
mod refusal;
mod registry;
mod server;
mod state;
mod store;
mod text;
mod tls;
mod token;
mod usage;
pub mod view;

pub use client::{Client, ClientError, Setting, Target};
pub use config::{Config, ConfigError, Rate, SettingError, TrunkSettings};
pub use control::Control;
pub use keys::public_key;
pub use log::Log;
pub use radio_store::{RadioFiles, read_radio_keys};
pub use refusal::Error;
pub use store::etcd::transfer::{export_from_etcd, import_to_etcd};
pub use token::Token;
