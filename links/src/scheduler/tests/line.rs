//! Shaped trunks on one satellite line with a modem's buffer, in virtual time.

use std::collections::{BTreeMap, VecDeque};
use std::net::IpAddr;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use slimwire_codecs::Time;
use slimwire_codecs::packet::{ipv4, rtp, set_u16, set_u32, udp};

use super::tcp::Cubic;
use crate::offline::{Endpoint, Event};
use crate::scheduler::test_packets::{TestFlow, port_of};
use crate::scheduler::{Shaped, Shaping};
use crate::trunk::{Settings, Trunk};
use crate::{Path, Profile};

const ADDRESSES: [&str; 2] = ["198.51.100.1", "198.51.100.2"];
const ETHERNET_HEADER_LEN: usize = 14;
const PAYLOAD: usize = ipv4::HEADER_LEN + udp::HEADER_LEN;
const SECOND: Duration = Duration::from_secs(1);

/// A flow that sends at a constant rate whatever is lost, unless it has a TCP window in [`Modem::windows`].
struct Source {
    link: usize,
    flow: TestFlow,
    interval: Duration,
    next: Time,
    count: u32,
}

#[derive(Default)]
pub(super) struct Received {
    pub(super) bytes: usize,
    pub(super) delays: Vec<Duration>,
}

impl Received {
    pub(super) fn worst_delay(&self) -> Duration {
        self.delays.iter().copied().max().unwrap()
    }
}

/// The frames on their way in one direction, each with its time of arrival and its link.
type Frames = VecDeque<(Time, usize, Vec<u8>)>;

pub(super) struct Line {
    pub(super) links: Vec<[Endpoint; 2]>,
    pub(super) now: Time,
    pub(super) modem: Modem,
    sources: Vec<Source>,
}

pub(super) struct Modem {
    pub(super) bits_per_second: u64,
    pub(super) delay: Duration,
    /// In bytes.
    pub(super) buffer: usize,
    pub(super) loss: f64,
    /// The far host stops for up to this long at a time, and for about a quarter of the time in all.
    pub(super) longest_stall: Duration,
    pub(super) frames_sent: usize,
    pub(super) bytes_sent: usize,
    busy_until: Time,
    /// The far host's present or next stall.
    stall: Range<Time>,
    /// By destination port.
    windows: BTreeMap<u16, Cubic>,
    in_flight: [Frames; 2],
    received: BTreeMap<u16, Received>,
    random: fastrand::Rng,
}

impl Modem {
    fn time_for(&self, len: usize) -> Duration {
        SECOND * 8 * len as u32 / self.bits_per_second as u32
    }

    /// When the far host reads a frame that arrives at `time`.
    fn read_at(&mut self, time: Time) -> Time {
        if self.longest_stall.is_zero() {
            return time;
        }
        while self.stall.end < time {
            let start = self.stall.end + self.longest_stall.mul_f64(3.0 * self.random.f64());
            self.stall = start..start + self.longest_stall.mul_f64(self.random.f64());
        }
        if self.stall.contains(&time) { self.stall.end } else { time }
    }

    /// Takes what one end of a link puts out. Only the direction from end 0 is thin.
    fn sink(&mut self, link: usize, end: usize) -> impl FnMut(Time, Event<'_>) {
        move |now, event| match event {
            Event::Transmitted(frame) if end == 1 => {
                self.in_flight[1].push_back((now + self.delay, link, frame.into()))
            }
            Event::Transmitted(_) if self.busy_until.since(now) > self.time_for(self.buffer) => {}
            Event::Transmitted(frame) => {
                let len = frame.len() + ETHERNET_HEADER_LEN;
                self.busy_until = self.busy_until.max(now) + self.time_for(len);
                (self.frames_sent, self.bytes_sent) = (self.frames_sent + 1, self.bytes_sent + len);
                if self.random.f64() >= self.loss {
                    let arrival = self.read_at(self.busy_until + self.delay);
                    self.in_flight[0].push_back((arrival, link, frame.into()));
                }
            }
            Event::Delivered(packet) => {
                let sent_at = Time::from_nanos(u64::from_be_bytes(*packet.last_chunk().unwrap()));
                if let Some(window) = self.windows.get_mut(&port_of(packet)) {
                    window.acknowledge_at(now + self.delay, sent_at);
                }
                let received = self.received.entry(port_of(packet)).or_default();
                received.bytes += packet.len();
                received.delays.push(now.since(sent_at).saturating_sub(self.delay));
            }
            _ => panic!("{event:?}"),
        }
    }
}

pub(super) fn shaped_trunk(end: usize, shaping: Shaping) -> Shaped {
    let profile = Profile { ipcomp: false, ..Profile::default() };
    let settings = Settings { profile, ..Settings::new(ADDRESSES[1 - end].parse().unwrap()) };
    Shaped::new(Arc::new(Trunk::new(settings)), shaping)
}

impl Line {
    /// A line with a round trip of 600 ms, and a trunk that is up for each of `shapings`.
    pub(super) fn new(bits_per_second: u64, shapings: &[Shaping]) -> Self {
        let endpoint = |end: usize, shaping| {
            let path = Path { source: ADDRESSES[end].parse::<IpAddr>().unwrap(), mtu: 1500 };
            Endpoint::new(shaped_trunk(end, shaping), path, end as u64 + 1)
        };
        let modem = Modem {
            bits_per_second,
            delay: SECOND * 3 / 10,
            buffer: 64_000,
            loss: 0.0,
            longest_stall: Duration::ZERO,
            stall: Time::ZERO..Time::ZERO,
            windows: BTreeMap::new(),
            frames_sent: 0,
            bytes_sent: 0,
            busy_until: Time::ZERO,
            in_flight: Default::default(),
            received: BTreeMap::new(),
            random: fastrand::Rng::with_seed(1),
        };
        let links =
            shapings.iter().map(|it| [endpoint(0, it.clone()), endpoint(1, Shaping::default())]).collect();
        let mut line = Self { links, now: Time::ZERO + SECOND, modem, sources: Vec::new() };
        line.run(5);
        assert!(line.links.iter().flatten().all(Endpoint::is_up));
        line
    }

    /// Adds a flow to a link. One whose port is 16384 or more is RTP.
    pub(super) fn add(&mut self, link: usize, flow: TestFlow, bits_per_second: u32) {
        let interval = SECOND * 8 * flow.len as u32 / bits_per_second;
        let next = self.now + interval.mul_f64(self.modem.random.f64());
        self.sources.push(Source { link, flow, interval, next, count: 0 });
    }

    /// Adds a download to the first link, from a server that could send 4 Mbit/s.
    pub(super) fn add_tcp(&mut self, flow: TestFlow) {
        self.add(0, flow, 4_000_000);
        self.modem.windows.insert(flow.port, Cubic::new());
    }

    pub(super) fn stop_sources(&mut self) {
        self.sources.clear();
    }

    pub(super) fn reconfigure(&mut self, shaping: Shaping) -> bool {
        self.links[0][0].reconfigure(self.now, &shaped_trunk(0, shaping), &mut self.modem.sink(0, 0))
    }

    /// Lets time pass, and gives what arrived by destination port. Delays leave out the line's propagation delay.
    pub(super) fn run(&mut self, seconds: u32) -> BTreeMap<u16, Received> {
        let Self { links, now, modem, sources } = self;
        let end = *now + seconds * SECOND;
        (modem.frames_sent, modem.bytes_sent) = (0, 0);
        while *now < end {
            let timers = links
                .iter()
                .flatten()
                .map(Endpoint::deadline)
                .chain(sources.iter().map(|source| source.next));
            let arrivals = modem.in_flight.iter().filter_map(|frames| Some(frames.front()?.0));
            *now = timers.chain(arrivals).fold(end, Time::min).max(*now);
            for from in 0..2 {
                while let Some((_, link, frame)) = modem.in_flight[from].pop_front_if(|frame| frame.0 <= *now)
                {
                    links[link][1 - from].receive(*now, &frame, &mut modem.sink(link, 1 - from));
                }
                for (link, ends) in links.iter_mut().enumerate() {
                    ends[from].advance(*now, &mut modem.sink(link, from));
                }
            }
            for source in sources.iter_mut().filter(|source| source.next <= *now) {
                if modem.windows.get_mut(&source.flow.port).is_none_or(|window| window.try_send(*now)) {
                    links[source.link][0].send(*now, &source.packet(*now), &mut modem.sink(source.link, 0));
                }
                (source.next, source.count) = (source.next + source.interval, source.count + 1);
            }
        }
        std::mem::take(&mut modem.received)
    }
}

impl Source {
    /// It ends in the time at which it was sent.
    fn packet(&self, now: Time) -> Vec<u8> {
        let mut packet = self.flow.packet();
        if self.flow.port >= 16_384 {
            let header = &mut packet[PAYLOAD..];
            header[rtp::FLAGS] = rtp::VERSION_2;
            set_u16(header, rtp::SEQUENCE, self.count as u16);
            set_u32(header, rtp::TIMESTAMP, self.count * 160);
            set_u32(header, rtp::SSRC, u32::from(self.flow.port) * 1009);
        }
        *packet.last_chunk_mut().unwrap() = now.as_nanos().to_be_bytes();
        packet
    }
}
