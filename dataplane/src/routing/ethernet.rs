//! Finds the peers of links that send straight over Ethernet: see [`ETHERNET_CARRIER`].

use std::net::IpAddr;
use std::sync::atomic::Ordering;

use slimwire_links::ETHERNET_CARRIER;

use super::{RunningLink, Tables};
use crate::port::sockets::Station;

impl RunningLink {
    pub(crate) fn uses_ethernet(&self) -> bool {
        self.claims.iter().any(|claim| claim.protocol == ETHERNET_CARRIER)
    }
}

impl Tables {
    /// The peers of all such links.
    pub(crate) fn ethernet_peers(&self) -> impl Iterator<Item = IpAddr> {
        let links = self.sockets.ethernet().into_iter().flat_map(|_| self.links.iter());
        links.filter(|link| link.uses_ethernet()).filter_map(|link| link.peer)
    }

    /// The Ethernet interface that reaches `peer` with no router between. There is none for a peer that IPsec must
    /// protect, since IPsec would not see the frames.
    pub(crate) fn segment_of(&self, peer: IpAddr) -> Option<u32> {
        let (_, hop) = self.next_hop(peer)?;
        let is_ethernet = self.host.interface(hop.interface)?.mac.is_some();
        (is_ethernet && hop.gateway.is_none() && !self.host.is_protected(peer)).then_some(hop.interface)
    }

    /// The interface and MAC address of `peer`, once the kernel has resolved it.
    pub(crate) fn station_of(&self, peer: IpAddr) -> Option<Station> {
        let interface = self.segment_of(peer)?;
        let neighbour = self.host.neighbour(interface, peer)?;
        neighbour.in_use.store(true, Ordering::Relaxed);
        Some(Station { interface, mac: neighbour.mac })
    }
}
