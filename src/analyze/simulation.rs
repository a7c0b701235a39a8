//! Both ends of a trunk, joined by a wire that loses nothing, in virtual time.
//!
//! This is the daemon's own link code. Nothing here knows the framing, or expects packets to arrive in order.

use std::collections::{HashMap, VecDeque};
use std::hash::BuildHasher;
use std::sync::Arc;
use std::time::Duration;

use foldhash::fast::RandomState;
use slimwire_codecs::Time;
use slimwire_control::TrunkSettings;
use slimwire_links::offline::{Endpoint, Event, Sink};
use slimwire_links::scheduler::{Shaped, Shaping};
use slimwire_links::trunk::protection::{KeyedTrunk, Keys};
use slimwire_links::trunk::{self, Trunk};
use slimwire_links::{Codec, Direction, Link, Path, Totals, wire_len};
use slimwire_traffic::repair::MTU;

use super::batch::Packet;

/// The trunk has this long to come up before the first packet. What it sends meanwhile does not count.
const START_UP: Duration = Duration::from_secs(20);
/// A packet that has not arrived this long after the last was sent never will.
const PATIENCE: Duration = Duration::from_secs(5);
/// No packet waits this long in a queue, on any line that a trunk is of use on.
const LONGEST_QUEUE: Duration = Duration::from_secs(300);
/// Bounds the memory that lost packets take. It is more than a fast link has in flight.
const MAX_AWAITED: usize = 1 << 22;
/// Over IPv4: the outer IP and UDP headers, a header of 16 bytes and a tag of 16. The packet is padded to 16.
const WIREGUARD_OVERHEAD: usize = 60;

/// What the trunk made of one packet.
#[derive(Clone, Copy)]
pub(super) struct Carried {
    /// Without any framing.
    pub(super) len: usize,
    pub(super) is_deflated: bool,
}

/// What crossed in one direction.
#[derive(Clone, Copy, Default)]
pub(super) struct OneWay {
    pub(super) packets: u64,
    pub(super) plain_bytes: u64,
    /// From the outer IP header on, with the packets that took the plain route.
    pub(super) wire_bytes: u64,
}

/// What a trunk did with some traffic.
#[derive(Clone, Copy, Default)]
pub(super) struct Outcome {
    /// Outbound, then inbound.
    pub(super) ways: [OneWay; 2],
    pub(super) bundles: u64,
    /// The wire bytes of keepalives and feedback.
    pub(super) upkeep_bytes: u64,
    pub(super) deflate_saved: u64,
    pub(super) bypassed_packets: u64,
    pub(super) not_restored: u64,
    /// The time that packets spent in the trunk beyond the wire's own delay, summed.
    pub(super) waited: Duration,
    /// The bytes of a WireGuard tunnel that carries the plain packets, and of one that carries the trunk.
    pub(super) wireguard_bytes: [u64; 2],
}

impl Outcome {
    pub(super) fn total(&self, field: fn(&OneWay) -> u64) -> u64 {
        self.ways.iter().map(field).sum()
    }
}

/// All that lies between the two ends.
#[derive(Default)]
struct Wire {
    delay: Duration,
    /// Each frame with its time of arrival and its sender. The delay is constant, so they are in order.
    frames: VecDeque<(Time, usize, Vec<u8>)>,
    spare_buffers: Vec<Vec<u8>>,
    /// By a 64-bit hash of the direction and the packet: how many such packets are on their way, and the sum of
    /// their times of sending.
    awaited: HashMap<u64, (u32, u128), RandomState>,
    hasher: foldhash::quality::RandomState,
    arrived: u64,
    outcome: Outcome,
}

impl Wire {
    #[inline]
    fn expect(&mut self, side: usize, now: Time, packet: &[u8]) {
        if self.awaited.len() >= MAX_AWAITED {
            self.awaited.clear();
        }
        let (count, times) = self.awaited.entry(self.hasher.hash_one((side, packet))).or_default();
        (*count, *times) = (*count + 1, *times + u128::from(now.as_nanos()));
        let way = &mut self.outcome.ways[side];
        way.packets += 1;
        way.plain_bytes += packet.len() as u64;
        self.outcome.wireguard_bytes[0] += in_wireguard(packet.len());
    }

    /// Counts a packet that `side` sent as having arrived, if it is exactly one that is awaited.
    #[inline]
    fn arrive(&mut self, side: usize, now: Time, packet: &[u8]) {
        let key = self.hasher.hash_one((side, packet));
        let Some((count, times)) = self.awaited.remove(&key) else { return self.outcome.not_restored += 1 };
        let sent = times / u128::from(count);
        if count > 1 {
            self.awaited.insert(key, (count - 1, times - sent));
        }
        self.arrived += 1;
        self.outcome.waited += now.since(Time::from_nanos(sent as u64) + self.delay);
    }

    fn count(&mut self, side: usize, len: usize) {
        self.outcome.ways[side].wire_bytes += len as u64;
        self.outcome.wireguard_bytes[1] += in_wireguard(len);
    }

    /// Takes what comes out of the end at `side`.
    fn sink(&mut self, side: usize) -> impl Sink {
        move |now, event: Event<'_>| match event {
            Event::Transmitted(frame) => {
                self.count(side, wire_len(frame));
                let mut copy = self.spare_buffers.pop().unwrap_or_default();
                frame.clone_into(&mut copy);
                self.frames.push_back((now + self.delay, side, copy));
            }
            Event::Bypassed(packet) => {
                self.count(side, packet.len());
                self.outcome.bypassed_packets += 1;
                self.arrive(side, now + self.delay, packet);
            }
            Event::Delivered(packet) => self.arrive(1 - side, now, packet),
            Event::GivenToHost(_) => {}
        }
    }
}

fn in_wireguard(len: usize) -> u64 {
    (len.next_multiple_of(16) + WIREGUARD_OVERHEAD) as u64
}

fn endpoint(link: impl Link, shaping: Option<Shaping>, path: Path, seed: u64) -> Endpoint {
    match shaping {
        Some(shaping) => Endpoint::new(Shaped::new(Arc::new(link), shaping), path, seed),
        None => Endpoint::new(link, path, seed),
    }
}

pub(super) struct Simulation {
    /// The end that sends outbound, then the other.
    ends: [Endpoint; 2],
    wire: Wire,
    last_sent: Time,
    /// The counts of bundles and of upkeep bytes when the traffic began.
    at_start: [u64; 2],
}

impl Simulation {
    pub(super) fn new(settings: &TrunkSettings, round_trip: Duration) -> Self {
        Self::start(settings, round_trip, false)
    }

    /// The same behind the scheduler, which may delay, mark and drop packets.
    pub(super) fn shaped(settings: &TrunkSettings, round_trip: Duration) -> Self {
        Self::start(settings, round_trip, true)
    }

    fn start(settings: &TrunkSettings, round_trip: Duration, is_shaped: bool) -> Self {
        let addresses = [settings.local(), settings.trunk().peer];
        let keys = settings.is_encrypted().then(|| Keys::offline_pair(addresses));
        let ends = [0, 1].map(|side| {
            let shaping = is_shaped.then(|| settings.shaping());
            // Recorded senders cannot obey a lower MSS.
            let settings =
                trunk::Settings { peer: addresses[1 - side], clamp_mss: false, ..settings.trunk().clone() };
            // Fixed seeds, so that the same capture gives the same forecast.
            let (path, seed) = (Path { source: addresses[side], mtu: MTU }, side as u64);
            match &keys {
                Some(keys) => endpoint(KeyedTrunk::new(settings, keys[side].clone()), shaping, path, seed),
                None => endpoint(Trunk::new(settings), shaping, path, seed),
            }
        });
        let wire = Wire { delay: round_trip / 2, ..Wire::default() };
        let mut simulation = Self { ends, wire, last_sent: Time::ZERO + START_UP, at_start: [0; 2] };
        simulation.run_until(simulation.last_sent);
        simulation.wire.outcome = Outcome::default();
        simulation.at_start = simulation.bundles_and_upkeep();
        simulation
    }

    /// Runs a new trunk over some packets.
    pub(super) fn run<'a>(
        settings: &TrunkSettings,
        round_trip: Duration,
        packets: impl Iterator<Item = Packet<'a>>,
    ) -> Outcome {
        let mut simulation = Self::new(settings, round_trip);
        packets.for_each(|packet| _ = simulation.carry(&packet));
        simulation.finish()
    }

    #[inline]
    pub(super) fn carry(&mut self, packet: &Packet<'_>) -> Carried {
        let (side, bytes, now) = (packet.direction as usize, packet.ip.bytes(), packet.time + START_UP);
        self.run_until(now);
        self.last_sent = now;
        self.wire.expect(side, now, bytes);

        let end = &mut self.ends[side];
        let lane = end.lane_for(bytes);
        let saved = |end: &Endpoint| {
            [Codec::Ipcomp, Codec::Rohc, Codec::Vj, Codec::History, Codec::Tunnel].map(|codec| {
                let traffic = end.counters(lane).codec_traffic(codec, Direction::Tx);
                traffic.plain_bytes as i64 - traffic.wire_bytes as i64
            })
        };
        let (before, bypassed_before) = (saved(end), self.wire.outcome.bypassed_packets);
        end.send(now, bytes, &mut self.wire.sink(side));
        if self.wire.outcome.bypassed_packets > bypassed_before {
            return Carried { len: bytes.len(), is_deflated: false };
        }
        let after = saved(end);
        let by_deflate = (after[0] - before[0]).max(0);
        self.wire.outcome.deflate_saved += by_deflate as u64;
        let in_all = after.iter().sum::<i64>() - before.iter().sum::<i64>();
        Carried { len: bytes.len().saturating_add_signed(-in_all as isize), is_deflated: by_deflate > 0 }
    }

    /// The wire bytes so far, in both directions.
    pub(super) fn wire_bytes(&self) -> [u64; 2] {
        self.wire.outcome.ways.map(|way| way.wire_bytes)
    }

    /// Lets the last packets arrive.
    pub(super) fn finish(mut self) -> Outcome {
        while !self.wire.awaited.is_empty() && self.step(self.last_sent + PATIENCE) {}
        let [bundles, upkeep_bytes] = self.bundles_and_upkeep();
        let outcome = self.wire.outcome;
        let missing = outcome.total(|way| way.packets) - self.wire.arrived;
        Outcome {
            bundles: bundles - self.at_start[0],
            upkeep_bytes: upkeep_bytes - self.at_start[1],
            // A packet that comes out wrong is both missing and unexpected.
            not_restored: outcome.not_restored.max(missing),
            ..outcome
        }
    }

    /// Lets the queues of a shaped trunk empty, and gives the counters of both ends.
    pub(super) fn drain(mut self) -> [Totals; 2] {
        self.run_until(self.last_sent + LONGEST_QUEUE);
        self.ends.each_ref().map(Endpoint::totals)
    }

    fn bundles_and_upkeep(&self) -> [u64; 2] {
        let totals = self.ends.each_ref().map(Endpoint::totals);
        [slimwire_links::Event::BundlesSent, slimwire_links::Event::UpkeepBytes]
            .map(|event| totals.iter().filter_map(|totals| totals.events.get(<&str>::from(event))).sum())
    }

    #[inline]
    fn run_until(&mut self, limit: Time) {
        while self.step(limit) {}
    }

    /// Handles the next arrival or timer, and says whether there was one by `limit`.
    #[inline]
    fn step(&mut self, limit: Time) -> bool {
        let side = usize::from(self.ends[1].deadline() < self.ends[0].deadline());
        let due = self.ends[side].deadline();
        if let Some((now, from, frame)) = self.wire.frames.pop_front_if(|frame| frame.0 <= due.min(limit)) {
            self.ends[1 - from].receive(now, &frame, &mut self.wire.sink(1 - from));
            self.wire.spare_buffers.push(frame);
            return true;
        }
        if due <= limit {
            self.ends[side].wake(due, &mut self.wire.sink(side));
        }
        due <= limit
    }
}
