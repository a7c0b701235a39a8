//! Whether the plain route to an address is known to work.

use std::time::Duration;

use slimwire_codecs::Time;
use slimwire_codecs::packet::Ip;

use crate::Output;
use crate::trunk::peer::{Peer, Request};

/// A route in use is probed again after this long, or after this long and this many bytes.
const REFRESH: Duration = Duration::from_secs(60);
const BUSY_REFRESH: Duration = Duration::from_secs(2);
const BUSY_BYTES: usize = 20_000;
/// A route that has not been probed for this long must be probed before it is used.
const LIFETIME: Duration = Duration::from_secs(600);
const REQUEST_INTERVAL: Duration = Duration::from_millis(250);

#[derive(Default)]
pub(super) struct RouteCheck {
    bytes_since_request: usize,
    next_request: Time,
}

impl RouteCheck {
    /// A route through the peer itself works for as long as the link is up. Any other has to pass the session's probes.
    pub(super) fn works(&mut self, now: Time, packet: Ip<'_>, peer: &Peer, out: &mut dyn Output) -> bool {
        let (destination, len) = (packet.destination(), packet.bytes().len());
        let Some(route) = out.plain_route(destination).filter(|route| len <= route.mtu) else { return false };
        if route.is_via_peer {
            return true;
        }
        let proofs = peer.proven_routes.get().into_iter().flat_map(|proofs| proofs.iter());
        let proof = proofs.filter_map(|proof| proof.load()).find(|(prefix, _)| *prefix == route.prefix);
        let age = proof.map_or(Duration::MAX, |(_, proven)| now.since(proven));
        self.bytes_since_request += len;
        let is_stale = age >= if self.bytes_since_request >= BUSY_BYTES { BUSY_REFRESH } else { REFRESH };
        if is_stale && now >= self.next_request {
            (self.bytes_since_request, self.next_request) = (0, now + REQUEST_INTERVAL);
            peer.wanted_route.store(Some(destination));
            peer.request(Request::ProveRoute);
        }
        age < LIFETIME
    }
}
