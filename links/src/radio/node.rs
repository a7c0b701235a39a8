//! One radio: the way back to it, what it can restore, and its share of the air.

use std::net::Ipv6Addr;
use std::time::Duration;

use crate::Event;
use slimwire_codecs::Time;
use slimwire_codecs::lowpan::iphc::Savings;
use slimwire_codecs::lowpan::mac::Address;

use super::message::{Route, Statement, ToDirectory};
use super::nd::ALL_NODES;
use super::network::Abilities;
use super::step::Step;
use super::table::{Lease, Leased};
use crate::DropReason;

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

pub(crate) struct Node {
    pub mac: Address,
    pub route: Route,
    pub link_quality: u8,
    pub last_heard: Time,
    /// Whether it has ever registered an address, and so need not be asked about others.
    pub registers: bool,
    pub uses_contexts: bool,
    /// The version of the last advertisement that was sent to it alone.
    told: Option<u32>,
    pub lease: Lease,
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

impl Node {
    pub(crate) fn new(now: Time, mac: Address, route: Route) -> Self {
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
    pub(crate) fn has_just_sent(&mut self, now: Time, fingerprint: u32) -> bool {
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
    pub(crate) fn may_misuse_context(&self, step: &Step, savings: Savings) -> bool {
        let reassigned_in = |(id, _)| step.network.advertised.contexts.get(&id)?.reassigned_in;
        savings.iter().filter_map(reassigned_in).any(|version| self.told.is_none_or(|told| told < version))
    }

    /// Tells the directory, now and then, that the node sends from `address`.
    pub(crate) fn report(&mut self, step: &mut Step, address: Ipv6Addr) {
        if self.reported.0 != address || step.now.since(self.reported.1) >= REPORT_INTERVAL {
            self.reported = (address, step.now);
            self.state(step, address, Statement::Uses);
        }
    }

    pub(crate) fn state(&self, step: &mut Step, address: Ipv6Addr, statement: Statement) {
        step.tell_directory(address, ToDirectory::From(self.mac, statement), &[]);
    }

    /// Linux neither registers, nor learns contexts from advertisements, nor restores extension headers.
    pub(crate) fn send(&mut self, step: &mut Step, packet: &[u8]) {
        let contexts = self.uses_contexts && self.is_up_to_date(step);
        self.transmit(step, self.mac, Abilities { contexts, extension_headers: self.registers }, packet);
        self.bring_up_to_date(step);
    }

    pub(crate) fn advertise(&mut self, step: &mut Step, destination: Ipv6Addr) {
        let mut draft = step.network.advertisement();
        let advertisement = draft.seal(step.network.link_local(), destination);
        if self.transmit(step, self.mac, Abilities::default(), advertisement) {
            self.told = Some(step.network.advertised.version);
            step.count(Event::AdvertisementsSent);
        }
    }

    fn is_up_to_date(&self, step: &Step) -> bool {
        self.told == Some(step.network.advertised.version)
    }

    /// It may have slept through the advertisements that went to everyone.
    pub(crate) fn bring_up_to_date(&mut self, step: &mut Step) {
        if self.uses_contexts && !self.is_up_to_date(step) && self.can_pay(step.now) {
            self.advertise(step, ALL_NODES);
        }
    }

    fn can_pay(&self, now: Time) -> bool {
        self.paid_until.since(now) < MAX_DEBT
    }

    pub(crate) fn transmit(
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
            step.lose(DropReason::NodeQueueFull);
        }
        can_pay
    }
}
