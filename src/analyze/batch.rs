//! Frames become packets with a direction and a steady clock, in batches that can cross threads.

use std::collections::BTreeMap;
use std::time::Duration;

use ipnet::IpNet;
use slimwire_codecs::Time;
use slimwire_codecs::packet::Ip;
use slimwire_traffic::capture::{Frame, Skip};

use super::direction::{Direction, Sides};
use super::report::Capture;

/// A longer pause is more likely a join between two recordings, and would be filled with keepalives.
const LONGEST_PAUSE: Duration = Duration::from_secs(60);
/// The time of the first packet, which leaves a trunk time to come up.
pub(super) const START: Time = Time::from_nanos(10_000_000_000);
/// Small enough to stay in a core's cache.
const BATCH_BYTES: usize = 64 << 10;

pub(super) struct Packet<'a> {
    pub(super) time: Time,
    pub(super) direction: Direction,
    pub(super) ip: Ip<'a>,
    /// How many of its last bytes the capture lacked, and were made up.
    pub(super) invented: usize,
}

struct Entry {
    time: Time,
    direction: Direction,
    len: usize,
    invented: usize,
}

pub(super) struct Batch {
    entries: Vec<Entry>,
    bytes: Vec<u8>,
}

impl Batch {
    pub(super) fn new() -> Self {
        Self { entries: Vec::with_capacity(BATCH_BYTES / 48), bytes: Vec::with_capacity(BATCH_BYTES + 2048) }
    }

    pub(super) fn is_full(&self) -> bool {
        self.bytes.len() >= BATCH_BYTES
    }

    pub(super) fn packets(&self) -> impl Iterator<Item = Packet<'_>> {
        let mut rest = self.bytes.as_slice();
        self.entries.iter().filter_map(move |&Entry { time, direction, len, invented }| {
            Some(Packet { time, direction, ip: Ip::new(rest.split_off(..len)?)?, invented })
        })
    }
}

pub(super) struct Intake {
    sides: Sides,
    latest_stamp: Option<Time>,
    now: Time,
    noise: fastrand::Rng,
    packets: u64,
    cut_packets: u64,
    skipped: BTreeMap<&'static str, u64>,
}

impl Intake {
    pub(super) fn new(local: &[IpNet]) -> Self {
        Self {
            sides: Sides::new(local),
            latest_stamp: None,
            now: START,
            noise: fastrand::Rng::with_seed(0),
            packets: 0,
            cut_packets: 0,
            skipped: BTreeMap::new(),
        }
    }

    #[inline]
    pub(super) fn take(&mut self, frame: &Frame<'_>, batch: &mut Batch) {
        let whole = frame.ip_start().and_then(|(start, len)| {
            let unreadable = if start.len() < len { Skip::CutBySnapLength } else { Skip::BadIpLength };
            Ok((Ip::new(&start[..len.min(start.len())]).ok_or(unreadable)?, len))
        });
        let (ip, len) = match whole {
            Ok(whole) => whole,
            Err(reason) => return *self.skipped.entry(reason.into()).or_default() += 1,
        };
        batch.bytes.extend_from_slice(ip.bytes());
        let invented = len - ip.bytes().len();
        if invented > 0 {
            // Noise, so that only the headers gain.
            let start = batch.bytes.len();
            batch.bytes.resize(start + invented, 0);
            self.noise.fill(&mut batch.bytes[start..]);
            self.cut_packets += 1;
        }
        self.packets += 1;
        let entry =
            Entry { time: self.clock(frame.time), direction: self.sides.direction(ip), len, invented };
        batch.entries.push(entry);
    }

    /// Follows the capture's stamps, but never backwards and never by a leap.
    #[inline]
    fn clock(&mut self, stamp: Time) -> Time {
        const SLIGHT_DISORDER: Duration = Duration::from_secs(1);
        let latest = self.latest_stamp.unwrap_or(stamp);
        self.now = self.now + stamp.since(latest).min(LONGEST_PAUSE);
        self.latest_stamp =
            Some(if stamp < latest && latest.since(stamp) < SLIGHT_DISORDER { latest } else { stamp });
        self.now
    }

    pub(super) fn finish(self, name: String, frames: u64) -> Capture {
        let Self { packets, cut_packets, skipped, .. } = self;
        let seconds = self.now.since(START).as_secs_f64();
        Capture { name, frames, packets, cut_packets, skipped, seconds, local: self.sides.describe() }
    }
}
