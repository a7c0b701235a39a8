use std::net::Ipv6Addr;

use slimwire_codecs::Time;
use slimwire_codecs::lowpan::mac::Address;
use slimwire_codecs::packet::{Ip, Ipv6};

use super::message::{self, Key, Message, Route, ToDirectory, ToGateway, ToNode};
use super::network::{Abilities, Network};
use super::settings::MTU;
use super::usage::Usage;
use crate::DropReason;
use crate::Output;
use crate::icmp::{Problem, Reporter};

/// What each part of a lane has at hand while it deals with one event.
pub(crate) struct Step<'a> {
    pub now: Time,
    pub network: &'a Network,
    pub usage: &'a Usage,
    pub errors: &'a mut Reporter,
    pub out: &'a mut dyn Output,
}

impl Step<'_> {
    pub(crate) fn lose(&self, reason: impl Into<DropReason>) {
        self.out.counters().dropped(reason);
    }

    pub(crate) fn count(&self, event: crate::Event) {
        self.out.counters().event(event, 1);
    }

    pub(crate) fn tell_gateway(&mut self, route: Route, node: Address, abilities: Abilities, packet: &[u8]) {
        let lane = self.lane(route.gateway);
        self.post(lane, &Message::Gateway(ToGateway::One(route, node, abilities)), packet);
    }

    pub(crate) fn tell_all_gateways(&mut self, destination: Address, packet: &[u8]) {
        for lane in 0..self.network.settings.lanes {
            self.post(lane, &Message::Gateway(ToGateway::All(destination)), packet);
        }
    }

    pub(crate) fn tell_node(&mut self, node: Address, message: ToNode, bytes: &[u8]) {
        self.post(self.lane(node), &Message::Node(node, message), bytes);
    }

    pub(crate) fn tell_directory(&mut self, address: Ipv6Addr, message: ToDirectory, packet: &[u8]) {
        self.post(self.lane(address), &Message::Directory(address, message), packet);
    }

    /// Sends a packet of our own to an address on either side.
    pub(crate) fn originate(&mut self, destination: Ipv6Addr, packet: &[u8]) {
        if self.network.contains(destination) {
            self.tell_directory(destination, ToDirectory::Route, packet);
        } else {
            self.out.give_to_host(packet);
        }
    }

    /// Drops a packet that was on its way to a node, and tells its sender.
    pub(crate) fn refuse(&mut self, reason: DropReason, problem: Problem, packet: Ipv6) {
        self.lose(reason);
        let (sender, own) = (packet.source(), self.network.address());
        if let Some(error) = self.errors.error(self.now, problem, Ip::V6(packet), own.into(), &mut [0; MTU]) {
            self.originate(sender, error);
        }
    }

    fn lane(&self, key: impl Into<Key>) -> usize {
        key.into().lane(self.network.settings.lanes)
    }

    fn post(&mut self, lane: usize, message: &Message, bytes: &[u8]) {
        let mut buffer = [0; message::MAX_LEN + MTU];
        match postcard::to_slice(message, &mut buffer).map(|written| written.len()) {
            Ok(len) if bytes.len() <= MTU => {
                buffer[len..][..bytes.len()].copy_from_slice(bytes);
                self.out.hand_over(lane, &buffer[..len + bytes.len()]);
            }
            _ => self.lose(DropReason::TooBig),
        }
    }
}
