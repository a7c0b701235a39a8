//! When a trunk may send packets by the kernel's plain route, and receive them that way, while it is up.

use std::net::IpAddr;

use slimwire_links::PlainRoute;

use super::{Hop, RunningLink, Tables};

impl Tables {
    /// Whether the operator's route to an address leaves where the link's hook has already seen the packet.
    pub(crate) fn leaves_by_hook(&self, link: &RunningLink, hop: &Hop) -> bool {
        let hook = self.attachment(link.slot).hook;
        hook.is_some_and(|hook| hook.interface == hop.interface) && !self.host.has_policy_rules
    }

    /// The operator's route to an address behind a link, if a worker can send by it. `hop` is that address's.
    pub(crate) fn plain_route(&self, link: &RunningLink, to: IpAddr, hop: &Hop) -> Option<PlainRoute> {
        // On the kernel path, the firewall has allowed the packet only for the interface that it was taken from.
        if !(self.attachment(link.slot).is_fast && hop.frame.is_some() || self.leaves_by_hook(link, hop)) {
            return None;
        }
        let (peer, (found, next)) = (link.peer?, self.next_hop(to)?);
        let listed = link.spec.prefixes.iter().find(|prefix| prefix.contains(&to)).copied();
        let prefix = listed.or(link.spec.follows_routes.then_some(found.prefix))?;
        let mac = |address| self.host.neighbour(next.interface, address).map(|it| it.mac);
        let is_peer = |gateway| gateway == peer || mac(gateway).is_some_and(|it| mac(peer) == Some(it));
        let is_via_peer = next.gateway.is_some_and(is_peer) && found.target.next_hops().len() == 1;
        Some(PlainRoute { prefix, is_via_peer, mtu: hop.path.mtu })
    }

    /// Whether the kernel forwards plain packets from a link's far site. `to_peer` is the hop of the link's peer.
    pub(crate) fn accepts_plain(&self, link: &RunningLink, to_peer: &Hop) -> bool {
        let attachment = self.attachment(link.slot);
        // Connection tracking would see half of each flow, or its halves on different interfaces.
        let confuses_firewall =
            self.host.firewall_chain.is_some() && (attachment.is_fast || attachment.hook.is_none());
        // Our own routes for the link's prefixes do not lead back to the WAN interface.
        let passes_rp_filter = link.spec.follows_routes
            || self.host.interface(to_peer.interface).is_some_and(|wan| !wan.has_strict_rp_filter);
        attachment.interface.is_none() && !confuses_firewall && passes_rp_filter
    }
}
