//! Address resolution (RFC 4861 §7.2.2) for addresses that nobody registered, limited so as not to flood the radio.

use std::net::Ipv6Addr;
use std::time::Duration;

use slimwire_codecs::lowpan::mac::Address;
use slimwire_codecs::packet::Ipv6;

use super::builder::IcmpBuilder;
use super::call::Call;
use super::nd::{kind, option, solicited_node_group};
use super::resolver::Pending;
use super::router::Router;
use crate::icmp::Problem;
use crate::{DropReason, Event};

// RFC 4861 §10: RETRANS_TIMER and MAX_MULTICAST_SOLICIT.
const RETRY: Duration = Duration::from_secs(1);
const ATTEMPTS: u8 = 3;
const MAX_PENDING: usize = 256;
const MAX_HELD_PACKETS: usize = 4;
/// Solicitations through all radios are limited to one in this time on average, in bursts of `BURST`.
const FLOOD_INTERVAL: Duration = Duration::from_secs(1);
const BURST: u32 = 16;

impl Router {
    /// Holds a packet while its destination is resolved, or refuses it.
    pub(super) fn resolve(&mut self, call: &mut Call, packet: Ipv6) {
        let address = packet.destination();
        match self.resolver.pending.get_mut(&address) {
            Some(pending) if pending.held.len() < MAX_HELD_PACKETS => {
                pending.held.push(packet.bytes().to_vec())
            }
            Some(_) => call.dropped(DropReason::UnknownNode),
            None => {
                if self.resolver.pending.len() < MAX_PENDING && self.solicit(call, address, 0) {
                    let held = vec![packet.bytes().to_vec()];
                    self.resolver
                        .pending
                        .insert(address, Pending { held, attempts: 1, due: call.now + RETRY });
                } else {
                    self.refuse(call, DropReason::UnknownNode, Problem::AddressUnreachable, packet);
                }
            }
        }
    }

    /// Sends the packets that were held for an address, if there is now a way to it.
    pub(super) fn send_resolved(&mut self, call: &mut Call, address: Ipv6Addr) {
        let has_route =
            || self.dodag.as_ref().is_some_and(|dodag| dodag.routes.look_up(call.now, address).is_some());
        if self.resolver.pending.contains_key(&address)
            && (self.directory.get(call.now, address).is_some() || has_route())
            && let Some(pending) = self.resolver.pending.remove(&address)
        {
            pending
                .held
                .iter()
                .filter_map(|packet| Ipv6::new(packet))
                .for_each(|packet| self.send(call, packet));
        }
    }

    /// Solicits again, or gives up, for each address whose time has come.
    pub(super) fn retry_resolutions(&mut self, call: &mut Call) {
        let now = call.now;
        let due: Vec<_> = self.resolver.pending.extract_if(.., |_, pending| pending.due <= now).collect();
        for (address, Pending { held, attempts, .. }) in due {
            if attempts < ATTEMPTS {
                self.solicit(call, address, attempts);
                self.resolver
                    .pending
                    .insert(address, Pending { held, attempts: attempts + 1, due: now + RETRY });
            } else {
                for packet in held.iter().filter_map(|packet| Ipv6::new(packet)) {
                    self.refuse(call, DropReason::UnknownNode, Problem::AddressUnreachable, packet);
                }
            }
        }
    }

    /// Sends a neighbour solicitation, unless it could have no answer or the rate limit forbids it.
    fn solicit(&mut self, call: &mut Call, address: Ipv6Addr, attempt: u8) -> bool {
        let solicitation = |own| {
            let mut solicitation = IcmpBuilder::neighbor(kind::NEIGHBOR_SOLICITATION, 0, address);
            solicitation.link_address(option::SOURCE_LINK_ADDRESS, own);
            solicitation
        };
        let (likely, bucket_full_at) = (Address::of(address), self.resolver.bucket_full_at);
        match self.nodes.get(call.now, likely) {
            Some(node) if node.registers => return false,
            Some(_) => {
                let own = self.mac_for(call, likely);
                self.send_to(call, likely, solicitation(own).finish(own.link_local(), address));
            }
            None if bucket_full_at.since(call.now) > FLOOD_INTERVAL * (BURST - 1) => return false,
            None => {
                self.resolver.bucket_full_at = bucket_full_at.max(call.now) + FLOOD_INTERVAL;
                // A node whose registration we have lost listens to no solicited-node group, so one attempt goes
                // to the MAC address that the IPv6 address would derive from.
                let (mac, destination) = if attempt == 1 {
                    (likely, address)
                } else {
                    (Address::BROADCAST, solicited_node_group(address))
                };
                self.radios.send_through_all(call, &self.network.settings, (mac, destination), solicitation);
            }
        }
        call.count(Event::SolicitationsSent);
        true
    }
}
