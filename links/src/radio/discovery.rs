//! Answers neighbour discovery (RFC 4861) and address registration (RFC 6775).

use std::net::Ipv6Addr;

use slimwire_codecs::lowpan::mac::Address;
use slimwire_codecs::packet::Ipv6;

use super::builder::IcmpBuilder;
use super::call::Call;
use super::directory::Binding;
use super::nd::{ALL_NODES, Icmp, Registration, flag, kind, option, status};
use super::router::Router;
use super::table::Lease;
use crate::{DropReason, Event};

impl Router {
    pub(super) fn take_discovery(&mut self, call: &mut Call, node: Address, ip: Ipv6, message: Icmp) {
        let (source, destination) = (ip.source(), ip.destination());
        call.count(Event::DiscoveryReceived);
        match message {
            Icmp::RouterSolicitation => {
                self.advertise_to(call, node, if source.is_unspecified() { ALL_NODES } else { source });
            }
            Icmp::NeighborSolicitation { target, registration: Some(registration) } => {
                self.answer_registration(call, node, source, target, registration);
            }
            Icmp::NeighborSolicitation { target, .. } => self.answer_solicitation(call, node, source, target),
            Icmp::NeighborAdvertisement { target, .. } if self.network.contains(target) => {
                self.learn_address(call, target, node);
            }
            Icmp::DuplicateAddressRequest { address, registration } => {
                if !self.network.is_own(destination) || !self.network.contains(address) {
                    return call.dropped(DropReason::ForeignSource);
                }
                let answer = self.register(call, address, node, registration);
                let mut confirmation =
                    IcmpBuilder::duplicate_address(kind::DUPLICATE_ADDRESS_CONFIRMATION, address, answer);
                self.reply(call, node, confirmation.finish(destination, source));
            }
            // The host must not see the rest, least of all the nodes' router advertisements.
            _ => {}
        }
    }

    /// Notes that a node uses an address, and sends the packets that were waiting for it.
    pub(super) fn learn_address(&mut self, call: &mut Call, address: Ipv6Addr, node: Address) {
        if !self.directory.learn(call.now, address, node) {
            call.count(Event::TableFull);
        }
        self.send_resolved(call, address);
    }

    /// A solicitation from the unspecified address is duplicate address detection.
    fn answer_solicitation(&mut self, call: &mut Call, node: Address, source: Ipv6Addr, target: Ipv6Addr) {
        let (own, is_probe) = (self.mac_for(call, node), source.is_unspecified());
        let other_user = self.directory.get(call.now, target).filter(|binding| binding.node != node);
        let (from, flags) = match other_user {
            _ if self.network.is_own(target) => (target, flag::ROUTER | flag::OVERRIDE),
            _ if !self.network.contains(target) => return,
            // The two nodes may be out of each other's range. If they are not, the owner's answer overrides ours.
            Some(binding) if !is_probe || binding.owner.is_some() => (own.link_local(), 0),
            _ if is_probe => return self.learn_address(call, target, node),
            _ => return,
        };
        let (to, flags) = if is_probe { (ALL_NODES, flags) } else { (source, flags | flag::SOLICITED) };
        let mut advertisement = IcmpBuilder::neighbor(kind::NEIGHBOR_ADVERTISEMENT, flags, target);
        self.send_to(
            call,
            node,
            advertisement.link_address(option::TARGET_LINK_ADDRESS, own).finish(from, to),
        );
    }

    fn answer_registration(
        &mut self,
        call: &mut Call,
        node: Address,
        address: Ipv6Addr,
        target: Ipv6Addr,
        asked: Registration,
    ) {
        let (own, answer) = (self.link_local_for(call, node), self.register(call, address, node, asked));
        let mut advertisement =
            IcmpBuilder::neighbor(kind::NEIGHBOR_ADVERTISEMENT, flag::ROUTER | flag::SOLICITED, target);
        advertisement.registration(answer);
        if answer.status == status::SUCCESS {
            self.send_to(call, node, advertisement.finish(own, address));
            self.send_resolved(call, address);
        } else {
            // RFC 6775 §6.5.2: the address may belong to another node, and so may a short MAC address.
            let owner = Address::Long(answer.owner);
            self.send_stateless(call, node, owner, advertisement.finish(own, owner.link_local()));
        }
    }

    fn register(
        &mut self,
        call: &Call,
        address: Ipv6Addr,
        node: Address,
        asked: Registration,
    ) -> Registration {
        let now = call.now;
        let old = self.directory.get(now, address).and_then(|binding| Some((binding.owner?, binding.node)));
        let mut lease = Lease::default();
        lease.register(now, asked.minutes);
        let (status, event) =
            if self.network.is_own(address) || old.is_some_and(|(owner, _)| owner != asked.owner) {
                (status::DUPLICATE, Event::DuplicateAddresses)
            } else if asked.minutes == 0 {
                self.directory.unbind(address);
                (status::SUCCESS, Event::Deregistrations)
            } else if self.directory.bind(now, address, Binding { node, owner: Some(asked.owner), lease }) {
                (status::SUCCESS, Event::Registrations)
            } else {
                (status::FULL, Event::TableFull)
            };
        if let Some(known) = self.nodes.get_mut(now, node).filter(|_| status == status::SUCCESS) {
            known.lease.register(now, asked.minutes);
            (known.registers, known.uses_contexts) = (true, true);
            self.unsaved.note(old != Some((asked.owner, node)) || asked.minutes == 0);
        }
        call.count(event);
        Registration { status, ..asked }
    }
}
