//! Which restored packets a link may deliver. A worker asks only when its cached verdict does not settle that.

use std::net::IpAddr;

use slimwire_codecs::packet::{Ip, get, ipv4, ipv6, protocol};

use super::{RunningLink, Tables};
use crate::host::NextHop;

impl Tables {
    /// Whether the far end of `link` may send any packet that has this one's addresses.
    pub(crate) fn accepts_addresses(&self, link: &RunningLink, packet: Ip<'_>) -> bool {
        let has_interface = self.attachment(link.slot).interface.is_some();
        has_interface && stays_on_link(packet) || self.is_behind(link, packet.source())
    }

    /// Whether this is an ICMP error about a packet that belongs on `link`. Any router on that packet's way may send
    /// one, and path MTU discovery depends on them (RFC 1191, RFC 8201).
    pub(crate) fn accepts_icmp_error(&self, link: &RunningLink, packet: Ip<'_>) -> bool {
        quoted_addresses(packet).is_some_and(|(source, destination)| {
            source == packet.destination()
                && self.is_behind(link, destination)
                && !self.host.is_local(packet.source())
                && (link.is_keyed || !self.guard.covers(packet.source()))
        })
    }

    fn is_behind(&self, link: &RunningLink, address: IpAddr) -> bool {
        let (attachment, follows_routes) = (self.attachment(link.slot), link.spec.follows_routes);
        let is_listed =
            link.peer == Some(address) || link.spec.prefixes.iter().any(|it| it.contains(&address));
        // We mirror neither VRFs nor the tables of policy rules. There the kernel's `rp_filter` does the check.
        let own_interface = attachment.interface.as_ref().and_then(|it| self.host.interface(it.index));
        if own_interface.is_some_and(|it| it.master.is_some()) {
            return follows_routes || is_listed;
        }
        if self.host.is_local(address) {
            return false;
        }
        let leads_to_link = |hop: &NextHop| match (&attachment.interface, attachment.hook) {
            (Some(own), _) => hop.interface == own.index,
            (None, Some(hook))
                if hop.interface == hook.interface && (follows_routes || hop.gateway.is_none()) =>
            {
                self.may_be_peer(link, hop.interface, hop.gateway.unwrap_or(address))
            }
            _ => false,
        };
        is_listed
            || follows_routes && self.host.has_policy_rules
            || self.host.route(address).is_some_and(|found| self.host.next_hops(found).any(leads_to_link))
    }

    /// Whether a neighbour is the link's peer, perhaps by its address of the other IP version.
    fn may_be_peer(&self, link: &RunningLink, interface: u32, neighbour: IpAddr) -> bool {
        let Some(peer) = link.peer else { return false };
        let mac = |address| self.host.neighbour(interface, address).map(|it| it.mac);
        neighbour == peer
            || match mac(neighbour) {
                Some(known) => mac(peer) == Some(known),
                // It is resolved only when we first send that way.
                None => {
                    mac(peer).is_some()
                        && neighbour.is_ipv4() != peer.is_ipv4()
                        && !self.links.is_far_end(neighbour)
                }
            }
    }
}

/// Whether no router forwards it, as is so for the packets of OSPF and neighbour discovery.
fn stays_on_link(packet: Ip<'_>) -> bool {
    let is_link_scoped = |address| match address {
        IpAddr::V4(v4) => v4.is_link_local() || v4.is_broadcast() || matches!(v4.octets(), [224, 0, 0, _]),
        IpAddr::V6(v6) => v6.is_unicast_link_local() || v6.segments()[0] & 0xff0f == 0xff02,
    };
    is_link_scoped(packet.destination())
}

/// The source and destination of the packet that an ICMP error quotes (RFC 792, RFC 4443 §2.1).
fn quoted_addresses(packet: Ip<'_>) -> Option<(IpAddr, IpAddr)> {
    const ICMP_HEADER_LEN: usize = 8;
    /// Destination unreachable, time exceeded and parameter problem. A redirect never crosses a router.
    const IPV4_ERRORS: [u8; 3] = [3, 11, 12];
    const FIRST_IPV6_INFORMATIONAL: u8 = 128;
    let transport = packet.transport();
    let (&[kind, ..], quote) = transport.bytes.split_first_chunk::<ICMP_HEADER_LEN>()?;
    match (packet, transport.protocol) {
        (Ip::V4(_), protocol::ICMP) if IPV4_ERRORS.contains(&kind) && quote.len() >= ipv4::HEADER_LEN => {
            Some((get::<4>(quote, ipv4::SOURCE).into(), get::<4>(quote, ipv4::DESTINATION).into()))
        }
        (Ip::V6(_), protocol::ICMPV6)
            if kind < FIRST_IPV6_INFORMATIONAL && quote.len() >= ipv6::HEADER_LEN =>
        {
            Some((get::<16>(quote, ipv6::SOURCE).into(), get::<16>(quote, ipv6::DESTINATION).into()))
        }
        _ => None,
    }
}
