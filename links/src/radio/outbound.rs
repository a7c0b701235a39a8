//! The way to a node: by its RPL route, or else straight to the neighbour that has the address.

use std::net::Ipv6Addr;

use slimwire_codecs::lowpan::mac::Address;
use slimwire_codecs::packet::{Ip, Ipv6};

use super::call::Call;
use super::nd::{ALL_NODES, Icmp};
use super::network::Capabilities;
use super::packet::{closed_port, echo_reply, stays_on_link};
use super::radios::Delivery;
use super::router::Router;
use super::settings::MTU;
use crate::icmp::Problem;
use crate::{DropReason, Event};

impl Router {
    /// Takes a packet for an address in the link's prefixes.
    pub(super) fn send(&mut self, call: &mut Call, ip: Ipv6) {
        let destination = ip.destination();
        if ip.bytes().len() > MTU {
            self.refuse(call, DropReason::TooBig, Problem::TooBig(MTU as u16), ip);
        } else if self.network.is_own(destination) {
            self.answer(call, ip);
        } else if !self.send_down_dodag(call, ip) {
            match self.directory.get(call.now, destination) {
                Some(binding) => self.send_to(call, binding.node, ip.bytes()),
                None => self.resolve(call, ip),
            }
        }
    }

    /// Takes a packet from the LAN or the host for one of the router's addresses on the radio.
    fn answer(&mut self, call: &mut Call, ip: Ipv6) {
        if let Ok(Some(Icmp::EchoRequest { body })) = Icmp::parse(ip)
            && let Some(mut reply) = echo_reply(ip, body)
        {
            self.originate(call, reply.finish(ip.destination(), ip.source()));
        } else if let Some(problem) = closed_port(ip) {
            self.refuse(call, DropReason::NotForRouter, problem, ip);
        } else {
            call.dropped(DropReason::NotForRouter);
        }
    }

    /// Sends a packet of the router's own to an address on either side.
    fn originate(&mut self, call: &mut Call, packet: &[u8]) {
        match Ipv6::new(packet).filter(|ip| self.network.contains(ip.destination())) {
            Some(ip) if self.network.is_own(ip.destination()) => call.dropped(DropReason::NotForRouter),
            Some(ip) => self.send(call, ip),
            None => call.out.give_to_host(packet),
        }
    }

    /// Drops a packet that was on its way to a node, and sends its source an ICMPv6 error.
    pub(super) fn refuse(&mut self, call: &mut Call, reason: DropReason, problem: Problem, packet: Ipv6) {
        call.dropped(reason);
        let own = self.network.address().into();
        if let Some(error) = self.errors.error(call.now, problem, Ip::V6(packet), own, &mut [0; MTU]) {
            self.originate(call, error);
        }
    }

    /// Answers a packet that came from the neighbour `node`, but may have started further away.
    pub(super) fn reply(&mut self, call: &mut Call, node: Address, packet: &[u8]) {
        let may_be_far = |ip: &Ipv6| !stays_on_link(ip.source()) && !stays_on_link(ip.destination());
        if !Ipv6::new(packet).filter(may_be_far).is_some_and(|ip| self.send_down_dodag(call, ip)) {
            self.send_to(call, node, packet);
        }
    }

    pub(super) fn send_to(&mut self, call: &mut Call, node: Address, packet: &[u8]) {
        self.send_through(call, node, node, packet);
    }

    /// Sends a packet to the neighbour `node`, in the share of the air that belongs to `owner`.
    pub(super) fn send_through(&mut self, call: &mut Call, node: Address, owner: Address, packet: &[u8]) {
        let Some(known) = self.nodes.get(call.now, node) else {
            return call.dropped(DropReason::UnknownNode);
        };
        let capabilities = known.capabilities(&self.network.advertised);
        let delivery = Delivery { destination: node, forwarder: known.forwarder, capabilities };
        self.radios.enqueue(call, known.radio, owner, delivery, packet);
        self.update_contexts_of(call, node);
    }

    /// Sends a packet to `destination` by the way that `node` is reached, without contexts.
    pub(super) fn send_stateless(
        &mut self,
        call: &mut Call,
        node: Address,
        destination: Address,
        packet: &[u8],
    ) {
        let Some(known) = self.nodes.get(call.now, node) else {
            return call.dropped(DropReason::UnknownNode);
        };
        let delivery =
            Delivery { destination, forwarder: known.forwarder, capabilities: Capabilities::default() };
        self.radios.enqueue(call, known.radio, node, delivery, packet);
    }

    /// Unicasts a router advertisement to a neighbour.
    pub(super) fn advertise_to(&mut self, call: &mut Call, node: Address, destination: Ipv6Addr) {
        let own = self.mac_for(call, node);
        self.send_stateless(
            call,
            node,
            node,
            self.network.advertisement(own).finish(own.link_local(), destination),
        );
        if let Some(node) = self.nodes.get_mut(call.now, node) {
            node.advertised_version = Some(self.network.advertised.version);
            call.count(Event::AdvertisementsSent);
        }
    }

    /// Advertises the present contexts to a node that uses contexts and may not know them.
    pub(super) fn update_contexts_of(&mut self, call: &mut Call, node: Address) {
        if self
            .nodes
            .get(call.now, node)
            .is_some_and(|node| node.needs_advertisement(&self.network.advertised))
        {
            self.advertise_to(call, node, ALL_NODES);
        }
    }

    /// The MAC address by which a neighbour knows the router.
    pub(super) fn mac_for(&self, call: &Call, node: Address) -> Address {
        let settings = &self.network.settings;
        self.nodes.get(call.now, node).map_or(settings.mac, |node| self.radios.mac(node.radio, settings))
    }

    pub(super) fn link_local_for(&self, call: &Call, node: Address) -> Ipv6Addr {
        self.mac_for(call, node).link_local()
    }
}
