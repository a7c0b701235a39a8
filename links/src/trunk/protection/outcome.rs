//! The results that other threads pass to a keyed link's first lane.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use super::message::{Endpoints, Initiation, Response};
use super::noise::Handshake;
use super::transport::SessionKeys;

/// A handshake that we have begun.
pub(super) struct Attempt {
    pub(super) handshake: Handshake,
    pub(super) message: Initiation,
    pub(super) endpoints: Endpoints,
    /// A response to it waits for the handshake thread.
    pub(super) is_busy: AtomicBool,
}

pub(super) enum Outcome {
    /// `None` if the far end's public key is of small order.
    Initiated(Option<Arc<Attempt>>),
    Responded {
        keys: Arc<SessionKeys>,
        message: Response,
        endpoints: Endpoints,
    },
    Finished {
        attempt: Arc<Attempt>,
        keys: Arc<SessionKeys>,
        endpoints: Endpoints,
    },
    Resolved(Vec<IpAddr>),
}
