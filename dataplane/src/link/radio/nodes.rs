//! The radios that have been heard: the way back to each, and what it can restore.

use std::hash::BuildHasher;
use std::net::{Ipv6Addr, SocketAddr};
use std::time::Duration;

use foldhash::quality::FixedState;
use slimwire_codecs::Time;
use slimwire_codecs::lowpan::iphc::Savings;
use slimwire_codecs::lowpan::mac::{self, Address, Frame};
use slimwire_codecs::lowpan::{Decompressor, Error, MAX_DATAGRAM_LEN};

use super::inbound;
use super::message::{Forwarder, Route, Statement, ToDirectory, ToNode};
use super::nd::ALL_NODES;
use super::network::Abilities;
use super::step::{Loss, Step};
use super::table::{Lease, Leased, Table};
use crate::{Codec, Direction};

/// In the whole link, shared evenly among its lanes.
pub const MAX_NODES: usize = 1 << 17;

/// A frame is a duplicate of one of this many, heard within this time. The longest datagram has fewer, and a
/// sequence number takes more to come round.
const RECENT_FRAMES: usize = 32;
const DUPLICATE_MILLIS: u32 = 2_000;

/// What a node is charged for each plain byte that is sent to it: a quarter more than its time on the air, so
/// that the others behind its gateway always have some.
const CHARGE_PER_BYTE: Duration = Duration::from_micros(64);
const MAX_DEBT: Duration = Duration::from_secs(1);

/// How often the directory hears that a node still uses an address.
const REPORT_INTERVAL: Duration = Duration::from_secs(10);

pub struct Nodes {
    pub table: Table<Address, Box<Node>>,
    decompressor: Decompressor,
    packet: Box<[u8; MAX_DATAGRAM_LEN]>,
    hasher: FixedState,
    /// Of the frames since the last whole packet.
    uncounted_bytes: usize,
}

pub struct Node {
    pub mac: Address,
    pub route: Route,
    pub link_quality: u8,
    pub last_heard: Time,
    /// Whether it has ever registered an address, and so need not be asked about others.
    pub registers: bool,
    uses_contexts: bool,
    /// The version of the last advertisement that was sent to it alone.
    told: Option<u32>,
    lease: Lease,
    paid_until: Time,
    reported: (Ipv6Addr, Time),
    /// Fingerprints, each with its time in milliseconds, newest first.
    recent: [(u32, u32); RECENT_FRAMES],
}

impl Leased for Box<Node> {
    fn lease(&self) -> Lease {
        self.lease
    }
}

impl Nodes {
    pub fn new(lanes: usize, seed: u64) -> Self {
        Self {
            table: Table::new(MAX_NODES / lanes),
            decompressor: Decompressor::default(),
            packet: Box::new([0; _]),
            hasher: FixedState::with_seed(seed),
            uncounted_bytes: 0,
        }
    }

    pub fn take(&mut self, step: &mut Step, mac: Address, message: ToNode, bytes: &[u8]) {
        match (message, self.table.get_mut(step.now, mac)) {
            (ToNode::Heard { gateway, link_quality }, _) => {
                self.hear(step, mac, gateway, link_quality, bytes).unwrap_or_else(|error| step.lose(error));
            }
            (_, None) => step.lose(Loss::UnknownNode),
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
            step.lose(Loss::NodeTableFull);
            return Ok(());
        };
        (node.route, node.link_quality, node.last_heard) = (route, link_quality, step.now);
        node.lease.refresh(step.now);

        // Each radio that floods a frame gives it a sequence number of its own.
        let sequence = frame.sequence.filter(|_| !mesh.is_some_and(|mesh| mesh.is_broadcast()));
        if node.has_just_sent(step.now, self.hasher.hash_one((sequence, payload)) as u32) {
            step.count("duplicate_frames");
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
                step.lose(Loss::StaleContext);
            } else {
                step.usage.record(step.now, datagram.savings);
                inbound::take(step, node, &mut self.packet[..datagram.len]);
            }
        }
        node.uses_contexts |= matches!(restored, Err(Error::UnknownContext));
        node.bring_up_to_date(step);
        restored.map(|_| ())
    }

    pub fn tidy(&mut self, step: &Step) {
        self.decompressor.expire(step.now);
        self.decompressor.take_losses().for_each(|reason| step.lose(reason));
        self.table.sweep(step.now, |_, _| {});
        step.out.counters().set_gauge("nodes", self.table.len() as u64);
    }
}

impl Node {
    fn new(now: Time, mac: Address, route: Route) -> Self {
        let mut lease = Lease::default();
        lease.refresh(now);
        Self {
            mac,
            route,
            link_quality: 0,
            last_heard: now,
            registers: false,
            uses_contexts: false,
            told: None,
            lease,
            paid_until: now,
            reported: (Ipv6Addr::UNSPECIFIED, now),
            recent: [(0, 0); _],
        }
    }

    /// Notes a frame, and says whether it is a duplicate.
    fn has_just_sent(&mut self, now: Time, fingerprint: u32) -> bool {
        let millis = now.since(Time::ZERO).as_millis() as u32;
        let is_same =
            |&(other, at): &(u32, u32)| other == fingerprint && millis.wrapping_sub(at) < DUPLICATE_MILLIS;
        let is_duplicate = self.recent.iter().any(is_same);
        if !is_duplicate {
            self.recent.rotate_right(1);
            self.recent[0] = (fingerprint, millis);
        }
        is_duplicate
    }

    /// A node that slept through a change of a context would have us restore the wrong address.
    fn may_misuse_context(&self, step: &Step, savings: Savings) -> bool {
        let reassigned_in = |(id, _)| step.network.advertised.contexts.get(&id)?.reassigned_in;
        savings.iter().filter_map(reassigned_in).any(|version| self.told.is_none_or(|told| told < version))
    }

    /// Tells the directory, now and then, that the node sends from `address`.
    pub fn report(&mut self, step: &mut Step, address: Ipv6Addr) {
        if self.reported.0 != address || step.now.since(self.reported.1) >= REPORT_INTERVAL {
            self.reported = (address, step.now);
            self.state(step, address, Statement::Uses);
        }
    }

    pub fn state(&self, step: &mut Step, address: Ipv6Addr, statement: Statement) {
        step.tell_directory(address, ToDirectory::From(self.mac, statement), &[]);
    }

    /// Linux neither registers, nor learns contexts from advertisements, nor restores extension headers.
    pub fn send(&mut self, step: &mut Step, packet: &[u8]) {
        let contexts = self.uses_contexts && self.is_up_to_date(step);
        self.transmit(step, self.mac, Abilities { contexts, extension_headers: self.registers }, packet);
        self.bring_up_to_date(step);
    }

    pub fn advertise(&mut self, step: &mut Step, destination: Ipv6Addr) {
        let mut draft = step.network.advertisement();
        let advertisement = draft.seal(step.network.link_local(), destination);
        if self.transmit(step, self.mac, Abilities::default(), advertisement) {
            self.told = Some(step.network.advertised.version);
            step.count("advertisements_sent");
        }
    }

    fn is_up_to_date(&self, step: &Step) -> bool {
        self.told == Some(step.network.advertised.version)
    }

    /// It may have slept through the advertisements that went to everyone.
    fn bring_up_to_date(&mut self, step: &mut Step) {
        if self.uses_contexts && !self.is_up_to_date(step) && self.can_pay(step.now) {
            self.advertise(step, ALL_NODES);
        }
    }

    fn can_pay(&self, now: Time) -> bool {
        self.paid_until.since(now) < MAX_DEBT
    }

    fn transmit(
        &mut self,
        step: &mut Step,
        destination: Address,
        abilities: Abilities,
        packet: &[u8],
    ) -> bool {
        let can_pay = self.can_pay(step.now);
        if can_pay {
            self.paid_until = self.paid_until.max(step.now) + CHARGE_PER_BYTE * packet.len() as u32;
            step.tell_gateway(self.route, destination, abilities, packet);
        } else {
            step.lose(Loss::NodeQueueFull);
        }
        can_pay
    }
}
