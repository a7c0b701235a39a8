//! Gives each packet its class: by the profile's rules, then by its DSCP, then by recognising RTP voice.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use slimwire_codecs::Time;
use slimwire_codecs::packet::{Ip, Rtp, Udp, protocol, udp};

use super::Packet;
use crate::{Class, ClassRule, Tunnels};

/// The table of calls has this many sets of `WAYS` entries.
const SETS: usize = 256;
const WAYS: usize = 4;
/// An RTP stream is voice once this many short packets have come in sequence, and no more of it wait.
const PACKETS_TO_RECOGNISE: u8 = 3;
/// After this many, it is voice even if its queue never empties.
const VOICE_STREAK: u8 = 25;
/// 40 ms of G.711 over IPv6, with room for SRTP's tag and a header extension. Video packets are longer.
const MAX_VOICE_LEN: usize = 420;
/// The most packets that may be missing between two that count as in sequence.
const MAX_GAP: u16 = 16;
/// Entries are dated in units of 2^32 ns, about 4 s. A call keeps its place for this many after it was last seen.
const PROTECTED_TICKS: u8 = 2;
const WELL_KNOWN_PORTS: u16 = 1024;

/// All the lanes of a link share one, since a packet's class decides its lane.
pub(crate) struct Classifier {
    rules: Vec<ClassRule>,
    pub(super) tunnels: Tunnels,
    /// Allocated when RTP first has to wait. Until then, no packet needs to be looked up.
    calls: OnceLock<Box<[[AtomicU64; WAYS]]>>,
}

/// What is known of one RTP stream.
#[derive(Clone, Copy)]
struct Entry {
    key: u32,
    sequence: u16,
    streak: u8,
    tick: u8,
}

impl Entry {
    #[inline]
    fn load(place: &AtomicU64) -> Self {
        let word = place.load(Relaxed);
        Self {
            key: (word >> 32) as u32,
            sequence: (word >> 16) as u16,
            streak: (word >> 8) as u8,
            tick: word as u8,
        }
    }

    fn store(self, place: &AtomicU64) {
        let Self { key, sequence, streak, tick } = self;
        place.store(
            u64::from(key) << 32 | u64::from(sequence) << 16 | u64::from(streak) << 8 | u64::from(tick),
            Relaxed,
        );
    }

    #[inline]
    fn is_voice(self) -> bool {
        self.streak >= VOICE_STREAK
    }
}

impl Classifier {
    pub(crate) fn new(rules: Vec<ClassRule>) -> Self {
        Self { rules, tunnels: Tunnels::NONE, calls: OnceLock::new() }
    }

    /// Makes it look inside these tunnels.
    pub(super) fn with_tunnels(self, tunnels: Tunnels) -> Self {
        Self { tunnels, ..self }
    }

    /// Whether the DSCP alone decides every packet's class, for now.
    #[inline]
    pub(super) fn follows_dscp(&self) -> bool {
        self.rules.is_empty() && self.tunnels.is_empty() && self.calls.get().is_none()
    }

    #[inline]
    pub(crate) fn class_of(&self, packet: Ip<'_>) -> Class {
        let Self { rules, tunnels, calls } = self;
        ClassRule::apply(rules, packet, *tunnels).unwrap_or_else(|| {
            match (Class::of_inner(packet, *tunnels), calls.get()) {
                (Class::Default, Some(calls)) if is_known_call(calls, tunnels.ordered_by(packet)) => {
                    Class::Priority
                }
                (class, _) => class,
            }
        })
    }

    /// Looks for calls among the packets that leave a queue.
    pub(crate) fn observe(&self, now: Time, packet: &Packet) {
        let unmarked =
            Ip::new(packet.bytes()).filter(|&ip| Class::of_inner(ip, self.tunnels) == Class::Default);
        if let Some(ip) = unmarked.map(|ip| self.tunnels.ordered_by(ip))
            && let Some((key, sequence)) = rtp_stream(ip)
        {
            self.learn(now, key, sequence, ip.bytes().len(), packet.is_last_of_flow);
        }
    }

    fn learn(&self, now: Time, key: u32, sequence: u16, len: usize, is_last_of_flow: bool) {
        let calls = self.calls.get_or_init(|| (0..SETS).map(|_| Default::default()).collect());
        let (set, tick) = (&calls[set_of(key)], (now.as_nanos() >> 32) as u8);
        let entries = || set.iter().map(|place| (place, Entry::load(place)));
        if let Some((place, entry)) = entries().find(|(_, entry)| entry.key == key) {
            let streak = match sequence.wrapping_sub(entry.sequence) {
                _ if len > MAX_VOICE_LEN => 0,
                // A call's packets are not seen here while the line is free, so a gap does not end it.
                _ if entry.is_voice() => entry.streak,
                // A call that changed class sooner would overtake its own packets.
                1..=MAX_GAP if is_last_of_flow && entry.streak + 1 >= PACKETS_TO_RECOGNISE => VOICE_STREAK,
                1..=MAX_GAP => entry.streak + 1,
                _ => 1,
            };
            return Entry { key, sequence, streak, tick }.store(place);
        }
        let age = |entry: &Entry| tick.wrapping_sub(entry.tick);
        let evictable = entries().filter(|(_, entry)| !entry.is_voice() || age(entry) > PROTECTED_TICKS);
        if len <= MAX_VOICE_LEN
            && let Some((place, _)) =
                evictable.min_by_key(|(_, entry)| (age(entry) <= PROTECTED_TICKS, entry.streak))
        {
            Entry { key, sequence, streak: 1, tick }.store(place);
        }
    }
}

#[inline]
fn is_known_call(calls: &[[AtomicU64; WAYS]], packet: Ip<'_>) -> bool {
    rtp_stream(packet).is_some_and(|(key, _)| {
        calls[set_of(key)].iter().map(Entry::load).any(|entry| entry.key == key && entry.is_voice())
    })
}

/// If the packet looks like RTP: a key made of its SSRC and ports, and its sequence number.
#[inline]
fn rtp_stream(packet: Ip<'_>) -> Option<(u32, u16)> {
    let transport = packet.transport();
    let header = Udp::new(transport.bytes).filter(|_| transport.protocol == protocol::UDP)?;
    let (source, destination) = (header.source_port(), header.destination_port());
    let rtp = Rtp::new(transport.bytes.get(udp::HEADER_LEN..)?)?;
    let key = rtp.ssrc() ^ (u32::from(source) << 16 | u32::from(destination));
    (source.min(destination) >= WELL_KNOWN_PORTS).then_some((key, rtp.sequence()))
}

/// Fibonacci hashing.
#[inline]
fn set_of(key: u32) -> usize {
    (key.wrapping_mul(0x9e37_79b9) >> (u32::BITS - SETS.ilog2())) as usize
}
