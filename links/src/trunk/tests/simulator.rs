//! A seeded link between two real ends of a trunk, with traffic from the first to the second.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::hash::BuildHasher;
use std::net::{IpAddr, Ipv4Addr};
use std::time::Duration;

use fastrand::Rng;
use foldhash::HashMap;
use slimwire_codecs::Time;
use slimwire_traffic::synthetic::Traffic;

use crate::offline::{Endpoint, Event};
use crate::trunk::{Settings, Trunk};
use crate::{Path, Profile};

pub(super) const ADDRESSES: [IpAddr; 2] =
    [IpAddr::V4(Ipv4Addr::new(198, 51, 100, 1)), IpAddr::V4(Ipv4Addr::new(198, 51, 100, 2))];
const ETHERNET_HEADER_LEN: u64 = 14;
/// Longer than any frame is under way.
const MEMORY: Duration = Duration::from_secs(2);
const LATEST: Duration = Duration::from_millis(30);

/// What happens to frames in one direction. Each number but `burst` is a share of them.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Weather {
    pub delay: Duration,
    pub loss: f64,
    /// The mean length of a run of losses, which is geometric. Below 2, losses are independent.
    pub burst: f64,
    pub late: f64,
    pub repeated: f64,
    pub damaged: f64,
}

/// The account so far. Bytes are as on Ethernet, and wire bytes count both directions.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Outcome {
    pub sent: u64,
    pub delivered: u64,
    pub wrong: u64,
    pub repeated: u64,
    pub plain_bytes: u64,
    pub wire_bytes: u64,
}

pub(super) struct Simulator {
    pub ends: [Endpoint; 2],
    /// For what each end sends.
    pub weather: [Weather; 2],
    pub now: Time,
    settings: [Settings; 2],
    /// How far the traffic's clock is behind ours.
    traffic_lag: Duration,
    sky: Sky,
}

/// The time of arrival, the place in the order of departure, the receiving end and the frame.
type Flight = (Time, u64, usize, Vec<u8>);

struct Sky {
    random: Rng,
    in_burst: [bool; 2],
    flying: BinaryHeap<Reverse<Flight>>,
    departures: u64,
    /// How many packets with each hash are still awaited: those sent lately, and those before.
    awaited: [HashMap<u64, u32>; 2],
    next_forgetting: Time,
    outcome: Outcome,
}

impl Simulator {
    /// The link has come up, and then `weather` sets in both ways.
    pub(super) fn connected(seed: u64, profile: Profile, weather: Weather) -> Self {
        let mut simulator = Self::new(
            seed,
            [1, 0].map(|peer| Settings { profile: profile.clone(), ..Settings::new(ADDRESSES[peer]) }),
            weather.delay,
        );
        simulator.weather = [weather; 2];
        simulator
    }

    pub(super) fn with_lanes(lanes: [usize; 2]) -> Self {
        Self::new(
            1,
            [0, 1].map(|end| Settings { lanes: lanes[end], ..Settings::new(ADDRESSES[1 - end]) }),
            Duration::ZERO,
        )
    }

    /// As in a capture: nothing comes back.
    pub(super) fn one_way(seed: u64, weather: Weather) -> Self {
        let mut simulator = Self::new(
            seed,
            [1, 0].map(|peer| Settings { one_way: true, ..Settings::new(ADDRESSES[peer]) }),
            weather.delay,
        );
        simulator.weather = [weather; 2];
        simulator
    }

    fn new(seed: u64, settings: [Settings; 2], delay: Duration) -> Self {
        let mut random = Rng::with_seed(seed);
        let ends = [0, 1].map(|end| open(&settings[end], end, &mut random));
        let (in_burst, flying, departures, awaited, next_forgetting, outcome) = Default::default();
        let sky = Sky { random, in_burst, flying, departures, awaited, next_forgetting, outcome };
        let weather = [Weather { delay, ..Weather::default() }; 2];
        let mut simulator =
            Self { ends, weather, now: Time::ZERO, settings, traffic_lag: Duration::ZERO, sky };
        simulator.pause(Duration::from_secs(5));
        assert!(simulator.ends.iter().all(Endpoint::is_up));
        simulator.sky.outcome = Outcome::default();
        simulator
    }

    /// Replaces one end, as after a crash.
    pub(super) fn restart(&mut self, end: usize) {
        self.ends[end] = open(&self.settings[end], end, &mut self.sky.random);
    }

    /// Runs traffic, and then lets what is under way arrive.
    pub(super) fn run(&mut self, traffic: &mut Traffic, span: Duration) -> Outcome {
        self.run_exactly(traffic, span);
        if self.sky.outcome.sent > 0 {
            self.pause(self.weather[0].delay + 2 * LATEST);
        }
        self.sky.outcome
    }

    pub(super) fn run_exactly(&mut self, traffic: &mut Traffic, span: Duration) -> Outcome {
        let end = self.now + span;
        loop {
            let arrival = self.sky.flying.peek().map_or(Time::NEVER, |Reverse((time, ..))| *time);
            let departure = traffic.due() + self.traffic_lag;
            let next = arrival.min(departure).min(self.ends[0].deadline()).min(self.ends[1].deadline());
            self.now = self.now.max(next.min(end));
            if next >= end {
                return self.sky.outcome;
            }
            let Self { ends, weather, sky, now, .. } = self;
            if next == arrival
                && let Some(Reverse((_, _, to, frame))) = sky.flying.pop()
            {
                ends[to].receive(*now, &frame, &mut |time, event: Event<'_>| {
                    sky.take(time, to, &weather[to], event)
                });
            } else if next == departure
                && let Some(packet) = traffic.next_by(Time::NEVER)
            {
                sky.expect(*now, packet.bytes);
                ends[0].send(*now, packet.bytes, &mut |time, event: Event<'_>| {
                    sky.take(time, 0, &weather[0], event)
                });
            } else {
                for (number, end) in ends.iter_mut().enumerate() {
                    end.advance(*now, &mut |time, event: Event<'_>| {
                        sky.take(time, number, &weather[number], event)
                    });
                }
            }
        }
    }

    fn pause(&mut self, span: Duration) {
        self.run_exactly(&mut Traffic::new(0), span);
        self.traffic_lag += span;
    }
}

fn open(settings: &Settings, end: usize, random: &mut Rng) -> Endpoint {
    Endpoint::new(Trunk::new(settings.clone()), Path { source: ADDRESSES[end], mtu: 1500 }, random.u64(..))
}

fn hash(packet: &[u8]) -> u64 {
    foldhash::quality::FixedState::default().hash_one(packet)
}

impl Sky {
    fn expect(&mut self, now: Time, packet: &[u8]) {
        if now >= self.next_forgetting {
            self.next_forgetting = now + MEMORY;
            self.awaited.swap(0, 1);
            self.awaited[0].clear();
        }
        *self.awaited[0].entry(hash(packet)).or_default() += 1;
        self.outcome.sent += 1;
        self.outcome.plain_bytes += ETHERNET_HEADER_LEN + packet.len() as u64;
    }

    fn take(&mut self, now: Time, from: usize, weather: &Weather, event: Event<'_>) {
        match event {
            Event::Transmitted(frame) => self.carry(now, from, weather, frame),
            Event::Delivered(packet) | Event::GivenToHost(packet) | Event::Bypassed(packet) => {
                let hash = hash(packet);
                match self.awaited.iter_mut().filter_map(|awaited| awaited.get_mut(&hash)).max() {
                    None => self.outcome.wrong += 1,
                    Some(0) => self.outcome.repeated += 1,
                    Some(count) => {
                        *count -= 1;
                        self.outcome.delivered += 1;
                    }
                }
            }
        }
    }

    fn carry(&mut self, now: Time, from: usize, weather: &Weather, frame: &[u8]) {
        self.outcome.wire_bytes += ETHERNET_HEADER_LEN + frame.len() as u64;
        // Gilbert's model, with its chances set to give this share of losses.
        let chance = match self.in_burst[from] {
            _ if weather.burst < 2.0 || weather.loss == 1.0 => weather.loss,
            true => 1.0 - 1.0 / weather.burst,
            false => weather.loss / (1.0 - weather.loss) / weather.burst,
        };
        self.in_burst[from] = self.random.f64() < chance;
        let copies =
            if self.in_burst[from] { 0 } else { 1 + usize::from(self.random.f64() < weather.repeated) };
        for _ in 0..copies {
            let mut frame = frame.to_vec();
            if self.random.f64() < weather.damaged {
                for _ in 0..self.random.usize(1..=4) {
                    let bit = self.random.usize(..8 * frame.len());
                    frame[bit / 8] ^= 1 << (bit % 8);
                }
            }
            let extra = if self.random.f64() < weather.late {
                LATEST.mul_f64(self.random.f64())
            } else {
                Duration::ZERO
            };
            self.departures += 1;
            self.flying.push(Reverse((now + weather.delay + extra, self.departures, 1 - from, frame)));
        }
    }
}
