//! The API and its clients, against a daemon without ports.

mod access;
mod bad_input;
mod changes;
mod commands;
pub(crate) mod daemon;
mod lifecycle;
mod radio;
mod saving;
