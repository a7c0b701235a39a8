//! A seeded link between two real ends of a trunk, with traffic from one to the other.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::hash::BuildHasher;
use std::net::{IpAddr, Ipv4Addr};
use std::time::Duration;

use fastrand::Rng;
use foldhash::HashMap;
use slimwire_codecs::Time;
use slimwire_codecs::packet::{Flow, Ip};
use slimwire_traffic::synthetic::Traffic;

use super::nat::{INSIDE, Nat};
use crate::offline::{Endpoint, Event};
use crate::trunk::protection::{KeyedTrunk, Keys};
use crate::trunk::{Settings, Trunk};
use crate::{Path, wire_len};

pub(super) const ADDRESSES: [IpAddr; 2] =
    [IpAddr::V4(Ipv4Addr::new(198, 51, 100, 1)), IpAddr::V4(Ipv4Addr::new(198, 51, 100, 2))];
/// Longer than any frame is under way.
const MEMORY: Duration = Duration::from_secs(2);
const LATEST: Duration = Duration::from_millis(30);
/// Long enough for whatever a bundle or a reorder buffer holds to come out.
const SETTLING: Duration = Duration::from_millis(250);

/// What happens to frames in one direction.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Impairments {
    pub delay: Duration,
    /// Each frame is delayed by up to this much more.
    pub jitter: Duration,
    /// Longer frames vanish.
    pub mtu: Option<usize>,
    /// The mean length of a run of losses, which is geometric. Below 2, losses are independent.
    pub burst: f64,
    /// This and the rest are shares of the frames.
    pub loss: f64,
    pub late: f64,
    pub repeated: f64,
    pub damaged: f64,
}

/// The account so far. Bytes are IP bytes, and wire bytes count both directions.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Outcome {
    pub sent: u64,
    pub delivered: u64,
    pub wrong: u64,
    pub repeated: u64,
    /// Packets that arrived after a later one of their flow.
    pub reordered: u64,
    pub longest_delay: Duration,
    pub plain_bytes: u64,
    pub wire_bytes: u64,
    pub frames: u64,
}

impl Outcome {
    /// The wire's bytes as a percentage of the plain bytes, where each packet has a link header of this length.
    pub(super) fn percent_of_plain(&self, link_header: u64) -> f64 {
        100.0 * (self.wire_bytes + link_header * self.frames) as f64
            / (self.plain_bytes + link_header * self.sent) as f64
    }
}

pub(super) struct Simulator {
    pub ends: [Endpoint; 2],
    /// For what each end sends.
    pub impairments: [Impairments; 2],
    pub now: Time,
    /// The end that the traffic enters.
    pub source: usize,
    settings: [Settings; 2],
    /// How far the traffic's clock is behind ours.
    traffic_lag: Duration,
    upkeep_before: u64,
    network: Network,
}

/// The time of arrival, the place in the order of departure, the receiving end unless it is bypassed, and the frame.
type Flight = (Time, u64, Option<usize>, Vec<u8>);

#[derive(Default)]
struct Network {
    random: Rng,
    nat: Option<Nat>,
    keys: Option<[Keys; 2]>,
    in_burst: [bool; 2],
    flying: BinaryHeap<Reverse<Flight>>,
    departures: u64,
    /// How many packets with each hash are still awaited, and when the last was sent: lately, and before.
    awaited: [HashMap<u64, (u32, Time)>; 2],
    next_forgetting: Time,
    /// When the latest packet to arrive of each flow was sent.
    latest: HashMap<Flow, Time>,
    recording: Option<Vec<Vec<u8>>>,
    outcome: Outcome,
}

impl Simulator {
    /// A link that has come up. `configure` gets each end's number and settings.
    pub(super) fn new(
        seed: u64,
        delay: Duration,
        nat: Option<Nat>,
        configure: impl Fn(usize, &mut Settings),
    ) -> Self {
        let mut simulator = Self::unconnected(seed, delay, nat, configure);
        simulator.pause(Duration::from_secs(5));
        assert!(simulator.is_up());
        simulator.forget_outcome();
        simulator
    }

    /// A link that has come up, and then has these impairments both ways.
    pub(super) fn impaired(seed: u64, impairments: Impairments, configure: impl Fn(&mut Settings)) -> Self {
        let simulator = Self::new(seed, impairments.delay, None, |_, settings| configure(settings));
        Self { impairments: [impairments; 2], ..simulator }
    }

    pub(super) fn unconnected(
        seed: u64,
        delay: Duration,
        nat: Option<Nat>,
        configure: impl Fn(usize, &mut Settings),
    ) -> Self {
        let settings = [0, 1].map(|end| {
            let mut settings = Settings::new(ADDRESSES[1 - end]);
            configure(end, &mut settings);
            settings
        });
        let mut network = Network { random: Rng::with_seed(seed), nat, ..Network::default() };
        Self {
            ends: [0, 1].map(|end| network.open(&settings[end], end)),
            impairments: [Impairments { delay, ..Impairments::default() }; 2],
            now: Time::ZERO,
            source: 0,
            settings,
            traffic_lag: Duration::ZERO,
            upkeep_before: 0,
            network,
        }
    }

    /// Replaces both ends with keyed ones, and gives them time to come up.
    pub(super) fn with_keys(mut self, keys: [Keys; 2]) -> Self {
        self.network.keys = Some(keys);
        (0..2).for_each(|end| self.restart(end));
        self.pause(Duration::from_secs(8));
        self.forget_outcome();
        self
    }

    /// Replaces one end, as after a crash.
    pub(super) fn restart(&mut self, end: usize) {
        self.ends[end] = self.network.open(&self.settings[end], end);
    }

    /// Replaces one end with another, as when a standby hub takes over, and returns the old one.
    pub(super) fn swap(&mut self, end: usize, other: Option<Endpoint>) -> Endpoint {
        let other = other.unwrap_or_else(|| self.network.open(&self.settings[end], end));
        std::mem::replace(&mut self.ends[end], other)
    }

    pub(super) fn is_up(&self) -> bool {
        self.ends.iter().all(Endpoint::is_up)
    }

    pub(super) fn event(&self, end: usize, name: &str) -> u64 {
        self.ends[end].totals().events.get(name).copied().unwrap_or(0)
    }

    /// The bytes of both ends' frames that carried no packet.
    pub(super) fn upkeep(&self) -> u64 {
        self.event(0, "upkeep_bytes") + self.event(1, "upkeep_bytes") - self.upkeep_before
    }

    pub(super) fn forget_outcome(&mut self) {
        (self.network.outcome, self.upkeep_before) = (Outcome::default(), 0);
        self.upkeep_before = self.upkeep();
    }

    /// Makes a new [`Traffic`] begin now.
    pub(super) fn start_traffic_now(&mut self) {
        self.traffic_lag = self.now.since(Time::ZERO);
    }

    pub(super) fn nat(&mut self) -> &mut Nat {
        self.network.nat.as_mut().unwrap()
    }

    /// Starts to keep what the first end transmits.
    pub(super) fn record(&mut self) {
        self.network.recording = Some(Vec::new());
    }

    pub(super) fn recorded(&mut self) -> Vec<Vec<u8>> {
        self.network.recording.take().unwrap()
    }

    pub(super) fn inject(&mut self, to: usize, frame: &[u8]) {
        self.network.launch(self.now, Some(to), frame.to_vec());
    }

    /// Runs traffic, and then lets what is under way arrive.
    pub(super) fn run(&mut self, traffic: &mut Traffic, span: Duration) -> Outcome {
        self.run_exactly(traffic, span);
        if self.network.outcome.sent > 0 {
            self.pause(self.impairments[0].delay + SETTLING);
        }
        self.network.outcome
    }

    pub(super) fn run_exactly(&mut self, traffic: &mut Traffic, span: Duration) -> Outcome {
        let end = self.now + span;
        loop {
            let arrival = self.network.flying.peek().map_or(Time::NEVER, |Reverse((time, ..))| *time);
            let departure = traffic.due() + self.traffic_lag;
            let next = arrival.min(departure).min(self.ends[0].deadline()).min(self.ends[1].deadline());
            self.now = self.now.max(next.min(end));
            if next >= end {
                return self.network.outcome;
            }
            let Self { ends, impairments, network, now, source, .. } = self;
            if next == arrival
                && let Some(Reverse((_, _, to, frame))) = network.flying.pop()
            {
                match to {
                    Some(to) => ends[to].receive(*now, &frame, &mut |time, event: Event<'_>| {
                        network.take(time, to, &impairments[to], event)
                    }),
                    None => network.arrive(*now, &frame),
                }
            } else if next == departure
                && let Some(packet) = traffic.next_by(Time::NEVER)
            {
                network.expect(*now, packet.bytes);
                ends[*source].send(*now, packet.bytes, &mut |time, event: Event<'_>| {
                    network.take(time, *source, &impairments[*source], event)
                });
            } else {
                for (number, end) in ends.iter_mut().enumerate() {
                    end.advance(*now, &mut |time, event: Event<'_>| {
                        network.take(time, number, &impairments[number], event)
                    });
                }
            }
        }
    }

    pub(super) fn pause(&mut self, span: Duration) {
        self.run_exactly(&mut Traffic::new(0), span);
        self.traffic_lag += span;
    }
}

fn hash(packet: &[u8]) -> u64 {
    foldhash::quality::FixedState::default().hash_one(packet)
}

impl Network {
    fn open(&mut self, settings: &Settings, end: usize) -> Endpoint {
        let is_inside = end == 0 && self.nat.as_ref().is_some_and(|nat| nat.translates);
        let path = Path { source: if is_inside { INSIDE } else { ADDRESSES[end] }, mtu: 1500 };
        let (settings, seed) = (settings.clone(), self.random.u64(..));
        match &self.keys {
            Some(keys) => Endpoint::new(KeyedTrunk::new(settings, keys[end].clone()), path, seed),
            None => Endpoint::new(Trunk::new(settings), path, seed),
        }
    }

    fn expect(&mut self, now: Time, packet: &[u8]) {
        if now >= self.next_forgetting {
            self.next_forgetting = now + MEMORY;
            self.awaited.swap(0, 1);
            self.awaited[0].clear();
        }
        let (count, sent) = self.awaited[0].entry(hash(packet)).or_default();
        (*count, *sent) = (*count + 1, now);
        self.outcome.sent += 1;
        self.outcome.plain_bytes += packet.len() as u64;
    }

    fn take(&mut self, now: Time, from: usize, impairments: &Impairments, event: Event<'_>) {
        match event {
            Event::Transmitted(frame) => self.carry(now, from, Some(1 - from), impairments, frame),
            Event::Bypassed(packet) => self.carry(now, from, None, impairments, packet),
            Event::Delivered(packet) | Event::GivenToHost(packet) => self.arrive(now, packet),
        }
    }

    fn arrive(&mut self, now: Time, packet: &[u8]) {
        let hash = hash(packet);
        match self.awaited.iter_mut().filter_map(|awaited| awaited.get_mut(&hash)).max() {
            None => self.outcome.wrong += 1,
            Some((0, _)) => self.outcome.repeated += 1,
            Some((count, sent)) => {
                *count -= 1;
                self.outcome.delivered += 1;
                self.outcome.longest_delay = self.outcome.longest_delay.max(now.since(*sent));
                let latest = self.latest.entry(Flow::of(Ip::new(packet).unwrap())).or_default();
                self.outcome.reordered += u64::from(*sent < *latest);
                *latest = (*sent).max(*latest);
            }
        }
    }

    fn carry(&mut self, now: Time, from: usize, to: Option<usize>, impairments: &Impairments, frame: &[u8]) {
        self.outcome.frames += 1;
        self.outcome.wire_bytes += wire_len(frame) as u64;
        self.recording.iter_mut().filter(|_| from == 0).for_each(|frames| frames.push(frame.to_vec()));
        // Gilbert's model, with its chances set to give this share of losses.
        let Impairments { loss, burst, .. } = *impairments;
        let chance = match self.in_burst[from] {
            _ if burst < 2.0 || loss == 1.0 => loss,
            true => 1.0 - 1.0 / burst,
            false => loss / (1.0 - loss) / burst,
        };
        self.in_burst[from] = self.random.f64() < chance;
        if self.in_burst[from] || impairments.mtu.is_some_and(|mtu| frame.len() > mtu) {
            return;
        }
        for _ in 0..1 + usize::from(self.random.f64() < impairments.repeated) {
            let passed =
                self.nat.as_mut().map_or_else(|| Some(frame.to_vec()), |nat| nat.pass(now, from, frame));
            let Some(mut frame) = passed else { return };
            if self.random.f64() < impairments.damaged {
                for _ in 0..self.random.usize(1..=4) {
                    let bit = self.random.usize(..8 * frame.len());
                    frame[bit / 8] ^= 1 << (bit % 8);
                }
            }
            let most = impairments.jitter
                + if self.random.f64() < impairments.late { LATEST } else { Duration::ZERO };
            let extra = if most.is_zero() { most } else { most.mul_f64(self.random.f64()) };
            self.launch(now + impairments.delay + extra, to, frame);
        }
    }

    fn launch(&mut self, arrival: Time, to: Option<usize>, frame: Vec<u8>) {
        self.departures += 1;
        self.flying.push(Reverse((arrival, self.departures, to, frame)));
    }
}
