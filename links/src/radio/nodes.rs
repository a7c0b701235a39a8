//! The radios that have been heard, and the packets that their frames make.

use std::hash::BuildHasher;
use std::net::SocketAddr;

use crate::Event;
use crate::Gauge;
use foldhash::quality::FixedState;
use slimwire_codecs::lowpan::mac::{self, Address, Frame};
use slimwire_codecs::lowpan::{Decompressor, Error, MAX_DATAGRAM_LEN};

use super::inbound;
use super::message::{Forwarder, Route, ToNode};
use super::network::Abilities;
use super::node::Node;
use super::step::Step;
use super::table::Table;
use crate::DropReason;
use crate::{Codec, Direction};

/// In the whole link, shared evenly among its lanes.
pub(crate) const MAX_NODES: usize = 1 << 17;

pub(crate) struct Nodes {
    pub table: Table<Address, Box<Node>>,
    decompressor: Decompressor,
    packet: Box<[u8; MAX_DATAGRAM_LEN]>,
    hasher: FixedState,
    /// Of the frames since the last whole packet.
    uncounted_bytes: usize,
}

impl Nodes {
    pub(crate) fn new(lanes: usize, seed: u64) -> Self {
        Self {
            table: Table::new(MAX_NODES / lanes),
            decompressor: Decompressor::default(),
            packet: Box::new([0; _]),
            hasher: FixedState::with_seed(seed),
            uncounted_bytes: 0,
        }
    }

    pub(crate) fn take(&mut self, step: &mut Step, mac: Address, message: ToNode, bytes: &[u8]) {
        match (message, self.table.get_mut(step.now, mac)) {
            (ToNode::Heard { gateway, link_quality }, _) => {
                self.hear(step, mac, gateway, link_quality, bytes).unwrap_or_else(|error| step.lose(error));
            }
            (_, None) => step.lose(DropReason::UnknownNode),
            (ToNode::Send, Some(node)) => node.send(step, bytes),
            (ToNode::Accepted { minutes }, Some(node)) => {
                node.lease.register(step.now, minutes);
                (node.registers, node.uses_contexts) = (true, true);
                node.send(step, bytes);
            }
            (ToNode::Refused { owner }, Some(node)) => {
                node.transmit(step, Address::Long(owner), Abilities::default(), bytes);
            }
        }
    }

    fn hear(
        &mut self,
        step: &mut Step,
        mac: Address,
        gateway: SocketAddr,
        link_quality: u8,
        bytes: &[u8],
    ) -> Result<(), Error> {
        let frame = Frame::parse(bytes)?;
        let (mesh, payload) = frame.split_mesh()?;
        let route = Route { gateway, forwarder: mesh.map(|_| Forwarder(frame.ends.source)) };
        if self.table.get(step.now, mac).is_none() {
            self.table.insert(step.now, mac, Box::new(Node::new(step.now, mac, route)), |_, _| {});
        }
        let Some(node) = self.table.get_mut(step.now, mac) else {
            step.lose(DropReason::NodeTableFull);
            return Ok(());
        };
        (node.route, node.link_quality, node.last_heard) = (route, link_quality, step.now);
        node.lease.refresh(step.now);

        // Each radio that floods a frame gives it a sequence number of its own.
        let sequence = frame.sequence.filter(|_| !mesh.is_some_and(|mesh| mesh.is_broadcast()));
        if node.has_just_sent(step.now, self.hasher.hash_one((sequence, payload)) as u32) {
            step.count(Event::DuplicateFrames);
            return Ok(());
        }
        let counters = step.out.counters();
        self.uncounted_bytes += bytes.len() + mac::FCS_LEN;
        let restored =
            self.decompressor.decompress(step.network.decompressing(), step.now, &frame, &mut self.packet);
        self.decompressor.take_losses().for_each(|reason| counters.dropped(reason));
        if let Ok(Some(datagram)) = restored {
            counters.coded(
                Codec::Lowpan,
                Direction::Rx,
                datagram.len,
                std::mem::take(&mut self.uncounted_bytes),
            );
            node.uses_contexts |= datagram.savings.iter().next().is_some();
            if node.may_misuse_context(step, datagram.savings) {
                step.lose(DropReason::StaleContext);
            } else {
                step.usage.record(step.now, datagram.savings);
                inbound::take(step, node, &mut self.packet[..datagram.len]);
            }
        }
        node.uses_contexts |= matches!(restored, Err(Error::UnknownContext));
        node.bring_up_to_date(step);
        restored.map(|_| ())
    }

    pub(crate) fn tidy(&mut self, step: &Step) {
        self.decompressor.expire(step.now);
        self.decompressor.take_losses().for_each(|reason| step.lose(reason));
        self.table.sweep(step.now, |_, _| {});
        step.out.counters().set_gauge(Gauge::Nodes, self.table.len() as u64);
    }
}
