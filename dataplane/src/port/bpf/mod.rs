//! The BPF programs that hand packets to slimwire, and their maps.

pub(crate) mod backlog;
mod maps;
pub(crate) mod tc;
pub(crate) mod xdp;

pub(crate) use maps::{Destination, Gateway, Heartbeat};
