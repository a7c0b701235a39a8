//! Packets that were recorded more than once, as `tcpdump -i any` does on a router or a bond.
//!
//! A sender's own repeats, such as retransmissions and DTMF events, must stay. They pass the same capture point again,
//! whereas a duplicate is the same packet at another point. So a packet counts as often as any one point saw it.
//! Where a capture does not distinguish its points, duplicates show in that nearly every packet has them.

use std::collections::HashMap;
use std::hash::{BuildHasher, Hash};
use std::time::Duration;

use foldhash::fast::{FixedState, RandomState};
use slimwire_codecs::Time;
use slimwire_codecs::packet::{Flow, Ip, protocol, tcp, udp};

use super::Record;
use crate::capture::{Frame, LinkType};

/// A packet is remembered for at least this long, since it may wait in a queue between two capture points.
const MEMORY: Duration = Duration::from_secs(2);
const MAX_REMEMBERED: usize = 200_000;
/// The most capture points that one packet is followed through.
const MAX_POINTS: usize = 6;
/// A bond and its member record a packet within this time, and within this many records.
const ECHO_DELAY: Duration = Duration::from_millis(1);
const ECHO_DISTANCE: usize = 16;
const MAX_ECHOES: usize = 4;

fn hash(value: impl Hash) -> u64 {
    FixedState::default().hash_one(value)
}

/// Which packet a record holds, and where it was seen.
#[derive(Clone, Copy)]
pub(super) struct Sighting {
    /// A hash of what neither a router nor NAT changes.
    content: u64,
    /// A hash of that and the addresses and ports.
    packet: u64,
    /// A hash of the interface, and of the link header's addresses, direction and VLAN.
    point: u64,
    /// How many times one point of this link type may record one packet.
    max_records: u8,
    /// Whether the capture may cover both sides of a NAT.
    spans_interfaces: bool,
    is_link_retry: bool,
}

impl Sighting {
    pub(super) fn of(frame: &Frame<'_>, ip: Ip<'_>, wire_len: usize) -> Self {
        let (point_len, max_records) = match frame.link {
            // A switch's mirror port may copy a frame both as it enters and as it leaves.
            LinkType::ETHERNET => (16, 2),
            // It does not name the interface, so a bond, its member and a VLAN look alike.
            LinkType::LINUX_SLL => (12, MAX_ECHOES as u8),
            LinkType::LINUX_SLL2 => (12, 1),
            _ => (0, 1),
        };
        let content = content(ip, wire_len);
        Self {
            content,
            packet: hash((content, Flow::of(ip))),
            point: hash((frame.interface, frame.bytes.get(..point_len))),
            max_records,
            spans_interfaces: frame.interface > 0
                || matches!(frame.link, LinkType::LINUX_SLL | LinkType::LINUX_SLL2),
            is_link_retry: frame.is_link_retry(),
        }
    }
}

fn content(ip: Ip<'_>, wire_len: usize) -> u64 {
    const PORTS_LEN: usize = 4;
    let (identification, payload) = match ip {
        Ip::V4(ip) => (u32::from(ip.id()) << 16 | u32::from(ip.flags_offset()), ip.payload()),
        Ip::V6(ip) => (ip.flow_label(), ip.payload()),
    };
    let transport = ip.transport();
    let around = |checksum: std::ops::Range<usize>| {
        transport.bytes.get(PORTS_LEN..checksum.start).zip(transport.bytes.get(checksum.end..))
    };
    let parts = match transport.protocol {
        protocol::TCP => around(tcp::CHECKSUM),
        protocol::UDP => around(udp::CHECKSUM),
        _ => None,
    };
    // A snap length keeps more of a packet behind a shorter link header, so only the start is compared.
    let (header, rest) = parts.unwrap_or((&[], payload));
    let compared = if ip.bytes().len() < wire_len { rest.len().min(16) } else { rest.len() };
    hash((wire_len, identification, header, &rest[..compared]))
}

/// For each record, whether it repeats one just before it at a point that records nearly every packet several times.
pub(super) fn echoes(records: &[Record]) -> Vec<bool> {
    // How many equal records directly precede each, and for each point, how many records have 0, 1, 2... of them.
    let mut ordinals: Vec<usize> = Vec::with_capacity(records.len());
    let mut by_point: HashMap<u64, Histogram, RandomState> = HashMap::default();
    let mut overall = Histogram::default();
    for (index, Record { stamp, sighting, .. }) in records.iter().enumerate() {
        let recent = (index.saturating_sub(ECHO_DISTANCE)..index).rev();
        let twin = recent.take_while(|&earlier| stamp.since(records[earlier].stamp) <= ECHO_DELAY).find(
            |&earlier| {
                let earlier = &records[earlier].sighting;
                (earlier.packet, earlier.point) == (sighting.packet, sighting.point)
            },
        );
        let ordinal = twin.map_or(0, |twin| ordinals[twin] + 1);
        ordinals.push(ordinal);
        by_point.entry(sighting.point).or_default().add(ordinal);
        overall.add(ordinal);
    }
    let is_echo = |(Record { sighting, .. }, ordinal): (&Record, usize)| {
        let copies = || by_point[&sighting.point].copies().or(overall.copies());
        ordinal > 0
            && copies().is_some_and(|copies| copies <= sighting.max_records.into() && ordinal % copies != 0)
    };
    records.iter().zip(ordinals).map(is_echo).collect()
}

#[derive(Default)]
struct Histogram([usize; MAX_ECHOES + 1]);

impl Histogram {
    fn add(&mut self, ordinal: usize) {
        if let Some(count) = self.0.get_mut(ordinal) {
            *count += 1;
        }
    }

    /// How many records nine packets in ten have, if there are enough packets to say.
    fn copies(&self) -> Option<usize> {
        const MIN_PACKETS: usize = 8;
        let packets = self.0[0];
        (packets >= MIN_PACKETS)
            .then(|| self.0.iter().take_while(|&&count| 10 * count >= 9 * packets).count())
    }
}

/// How often each capture point has seen one packet.
#[derive(Clone, Copy, Default)]
struct Counts([(u32, u32); MAX_POINTS]);

impl Counts {
    /// Adds a sighting, and says whether another point has already seen the packet as often.
    fn add(&mut self, point: u32) -> bool {
        let most = self.0.iter().map(|&(_, count)| count).max().unwrap_or(0);
        let Some(entry) = self.0.iter_mut().find(|(known, count)| *known == point || *count == 0) else {
            return true;
        };
        *entry = (point, entry.1.saturating_add(1));
        entry.1 <= most
    }
}

#[derive(Default)]
struct Generation {
    packets: HashMap<u64, Counts, RandomState>,
    /// From a packet's content, one of its two endpoints and its TTL, to the packet.
    before_nat: HashMap<u64, u64, RandomState>,
}

/// Finds the same packet at different capture points.
#[derive(Default)]
pub(super) struct Duplicates {
    current: Generation,
    previous: Generation,
    current_since: Time,
    spans_interfaces: bool,
}

impl Duplicates {
    pub(super) fn is_copy(&mut self, Record { stamp, sighting, .. }: &Record, kept: &[u8]) -> bool {
        self.forget_old(*stamp);
        self.spans_interfaces |= sighting.spans_interfaces;
        let packet = match Ip::new(kept) {
            Some(ip @ Ip::V4(_)) if self.spans_interfaces => self.untranslated(sighting, ip),
            _ => sighting.packet,
        };
        let earlier = || self.previous.packets.get(&packet).copied().unwrap_or_default();
        let counts = self.current.packets.entry(packet).or_insert_with(earlier);
        let is_known = counts.0[0].1 > 0;
        sighting.is_link_retry && is_known || counts.add(sighting.point as u32)
    }

    /// The packet that this one was before NAT: it has the same content, one same endpoint, and one more hop to live.
    fn untranslated(&mut self, sighting: &Sighting, ip: Ip<'_>) -> u64 {
        let flow = Flow::of(ip);
        let (source_port, destination_port) = flow.ports.unwrap_or_default();
        let endpoints = [(0, flow.source, source_port), (1, flow.destination, destination_port)];
        let keys = |ttl: u8| endpoints.map(|endpoint| hash((sighting.content, endpoint, ttl)));
        let find = |key| self.current.before_nat.get(&key).or(self.previous.before_nat.get(&key)).copied();
        let packet =
            keys(ip.hop_limit().wrapping_add(1)).into_iter().find_map(find).unwrap_or(sighting.packet);
        self.current.before_nat.extend(keys(ip.hop_limit()).map(|key| (key, packet)));
        packet
    }

    fn forget_old(&mut self, now: Time) {
        let age = now.since(self.current_since).max(self.current_since.since(now));
        if age > MEMORY || self.current.packets.len() + self.current.before_nat.len() >= MAX_REMEMBERED {
            self.previous = std::mem::take(&mut self.current);
            if age > 2 * MEMORY {
                self.previous = Generation::default();
            }
            self.current_since = now;
        }
    }
}
