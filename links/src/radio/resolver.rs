//! Asking for an address that nobody registered (RFC 4861 §7.2.2), without flooding the radio.

use std::collections::BTreeMap;
use std::net::Ipv6Addr;
use std::time::Duration;

use crate::Event;
use slimwire_codecs::Time;
use slimwire_codecs::lowpan::mac::Address;
use slimwire_codecs::packet::Ipv6;

use super::draft::Draft;
use super::message::ToNode;
use super::nd::{kind, option, solicited_node_group};
use super::nodes::Nodes;
use super::step::Step;
use crate::DropReason;
use crate::icmp::Problem;

// RFC 4861 §10: RETRANS_TIMER and MAX_MULTICAST_SOLICIT.
const RETRY: Duration = Duration::from_secs(1);
const ATTEMPTS: u8 = 3;
/// In each lane.
const MAX_SEARCHES: usize = 64;
const MAX_HELD_PACKETS: usize = 4;
/// The whole link asks through all gateways once a second on average; each lane may do so this often in a row.
pub(crate) const BURST: u32 = 4;

#[derive(Default)]
pub(crate) struct Resolver {
    searches: BTreeMap<Ipv6Addr, Search>,
    paid_until: Time,
}

struct Search {
    held: Vec<Vec<u8>>,
    attempts: u8,
    due: Time,
}

impl Resolver {
    /// Holds a packet while its destination is looked for, or refuses it.
    pub(crate) fn hold(&mut self, step: &mut Step, nodes: &Nodes, packet: Ipv6) {
        let address = packet.destination();
        match self.searches.get_mut(&address) {
            Some(search) if search.held.len() < MAX_HELD_PACKETS => search.held.push(packet.bytes().to_vec()),
            Some(_) => step.lose(DropReason::UnknownNode),
            None => {
                if self.searches.len() < MAX_SEARCHES
                    && solicit(step, &mut self.paid_until, nodes, address, 0)
                {
                    let held = vec![packet.bytes().to_vec()];
                    self.searches.insert(address, Search { held, attempts: 1, due: step.now + RETRY });
                } else {
                    step.refuse(DropReason::UnknownNode, Problem::AddressUnreachable, packet);
                }
            }
        }
    }

    pub(crate) fn found(&mut self, step: &mut Step, address: Ipv6Addr, node: Address) {
        for packet in self.searches.remove(&address).into_iter().flat_map(|search| search.held) {
            step.tell_node(node, ToNode::Send, &packet);
        }
    }

    pub(crate) fn wake(&mut self, step: &mut Step, nodes: &Nodes) {
        self.searches.retain(|&address, search| {
            if search.due > step.now {
                return true;
            } else if search.attempts == ATTEMPTS {
                let held = search.held.iter().filter_map(|packet| Ipv6::new(packet));
                held.for_each(|packet| {
                    step.refuse(DropReason::UnknownNode, Problem::AddressUnreachable, packet)
                });
                return false;
            }
            solicit(step, &mut self.paid_until, nodes, address, search.attempts);
            (search.attempts, search.due) = (search.attempts + 1, step.now + RETRY);
            true
        });
    }

    pub(crate) fn close(&mut self, step: &Step) {
        let searches = std::mem::take(&mut self.searches);
        searches.values().flat_map(|search| &search.held).for_each(|_| step.lose(DropReason::LinkDown));
    }

    pub(crate) fn deadline(&self) -> Time {
        self.searches.values().map(|search| search.due).min().unwrap_or(Time::NEVER)
    }
}

/// Asks for `address`, unless that is pointless or over the budget.
fn solicit(step: &mut Step, paid_until: &mut Time, nodes: &Nodes, address: Ipv6Addr, attempt: u8) -> bool {
    let (own, likely) = (step.network.link_local(), Address::of(address));
    let mut draft = Draft::about(kind::NEIGHBOR_SOLICITATION, 0, address);
    draft.link_address(option::SOURCE_LINK_ADDRESS, step.network.settings.mac);
    let price = Duration::from_secs(step.network.settings.lanes as u64);
    match nodes.table.get(step.now, likely) {
        Some(node) if node.registers => return false,
        Some(_) => step.tell_node(likely, ToNode::Send, draft.seal(own, address)),
        None if paid_until.since(step.now) > price * (BURST - 1) => return false,
        None => {
            *paid_until = (*paid_until).max(step.now) + price;
            // A node that registered before we restarted listens to no solicited-node group, so one attempt
            // goes to the MAC address that its own would derive from.
            let (mac, destination) = if attempt == 1 {
                (likely, address)
            } else {
                (Address::BROADCAST, solicited_node_group(address))
            };
            step.tell_all_gateways(mac, draft.seal(own, destination));
        }
    }
    step.count(Event::SolicitationsSent);
    true
}
