//! Copies a running link's packets out of its workers, for captures and flow statistics.
//!
//! Each lane gets a [`Tap`], which writes into rings that a [`Capture`] reads. A packet that does not fit is left out
//! and counted, so a slow reader never delays a worker. A lane without taps pays one test for each batch.

use std::sync::Arc;
use std::time::{Duration, Instant};

use ipnet::IpNet;
use rtrb::{Consumer, Producer, RingBuffer};
use slimwire_codecs::packet::{Flow, Ip};
use slimwire_links::{Counter, Direction};

/// The lanes of a link share this much buffer, but each has room for a few of the longest packets.
const BUFFER_BYTES: usize = 4 << 20;
const MIN_LANE_BYTES: usize = 256 << 10;
/// The ring of headers is sized for packets of this length.
const SHORT_PACKET: usize = 64;

/// Where a link's packets are seen.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Side {
    /// Before compression, and after decompression.
    Plain,
    /// As they cross the WAN, from the outer IP header on.
    Wire,
}

/// Which packets to copy.
#[derive(Clone, Copy, Debug)]
pub struct TapSettings {
    pub side: Side,
    /// The most bytes to copy of each packet.
    pub snap_len: usize,
    /// Only packets from or to these addresses.
    pub addresses: Option<IpNet>,
    /// Only packets from or to this port.
    pub port: Option<u16>,
    pub until: Option<Instant>,
}

/// A packet that a tap has copied.
#[derive(Debug)]
pub struct Captured {
    pub time: Instant,
    pub direction: Direction,
    /// Its length before it was cut to the snap length.
    pub len: usize,
    pub bytes: Vec<u8>,
}

struct Header {
    time: Instant,
    direction: Direction,
    len: u32,
    copied: u32,
}

/// The worker's end, for one lane.
pub(crate) struct Tap {
    settings: TapSettings,
    headers: Producer<Header>,
    bytes: Producer<u8>,
    missed: Arc<Counter>,
}

struct TapReader {
    headers: Consumer<Header>,
    bytes: Consumer<u8>,
    missed: Arc<Counter>,
}

/// The reader's end, for all the lanes of a link. Dropping it removes the taps.
pub struct Capture(Vec<TapReader>);

/// The taps on one lane.
#[derive(Default)]
pub(crate) struct Taps(Vec<Tap>);

impl Taps {
    pub(crate) fn add(&mut self, tap: Tap) {
        self.remove_abandoned();
        self.0.push(tap);
    }

    #[inline(always)]
    pub(crate) fn see<'a>(
        &mut self,
        side: Side,
        direction: Direction,
        packets: impl Iterator<Item = &'a [u8]>,
    ) {
        if !self.0.is_empty() {
            self.copy(side, direction, packets);
        }
    }

    #[cold]
    #[inline(never)]
    fn copy<'a>(&mut self, side: Side, direction: Direction, packets: impl Iterator<Item = &'a [u8]>) {
        self.remove_abandoned();
        let time = Instant::now();
        for packet in packets {
            let taps = self.0.iter_mut().filter(|tap| tap.settings.wants(side, time, packet));
            taps.for_each(|tap| tap.write(time, direction, packet));
        }
    }

    fn remove_abandoned(&mut self) {
        self.0.retain(|tap| !tap.headers.is_abandoned());
    }
}

impl TapSettings {
    fn wants(&self, side: Side, time: Instant, packet: &[u8]) -> bool {
        let flow = || Ip::new(packet).map(Flow::of);
        let has_address =
            |net: IpNet| flow().is_some_and(|it| net.contains(&it.source) || net.contains(&it.destination));
        let has_port =
            |port| flow().and_then(|it| it.ports).is_some_and(|(from, to)| from == port || to == port);
        side == self.side
            && self.until.is_none_or(|until| time < until)
            && self.addresses.is_none_or(has_address)
            && self.port.is_none_or(has_port)
    }
}

impl Tap {
    fn write(&mut self, time: Instant, direction: Direction, packet: &[u8]) {
        let copy = &packet[..packet.len().min(self.settings.snap_len)];
        // The bytes go first, so that a reader who sees a header finds them.
        if self.headers.is_full() || self.bytes.push_entire_slice(copy).is_err() {
            return self.missed.add(1);
        }
        let _ = self.headers.push(Header {
            time,
            direction,
            len: packet.len() as u32,
            copied: copy.len() as u32,
        });
    }
}

impl Capture {
    /// How often to [`read`](Self::read). The buffer then holds several times what a gigabit link carries.
    pub const INTERVAL: Duration = Duration::from_millis(5);

    pub(crate) fn new(settings: TapSettings, lanes: usize) -> (Self, Vec<Tap>) {
        let capacity = (BUFFER_BYTES / lanes).max(MIN_LANE_BYTES);
        let ends = (0..lanes).map(|_| {
            let (headers, bytes) = (RingBuffer::new(capacity / SHORT_PACKET), RingBuffer::new(capacity));
            let missed = Arc::<Counter>::default();
            let reader = TapReader { headers: headers.1, bytes: bytes.1, missed: missed.clone() };
            (reader, Tap { settings, headers: headers.0, bytes: bytes.0, missed })
        });
        let (readers, taps) = ends.unzip();
        (Self(readers), taps)
    }

    /// Takes the packets that have been copied so far, in the order of their times.
    pub fn read(&mut self) -> Vec<Captured> {
        // Later packets wait for the next call, or a lane that is read late would overtake one that is read early.
        let (now, mut packets) = (Instant::now(), Vec::new());
        for TapReader { headers, bytes, .. } in &mut self.0 {
            while headers.peek().is_ok_and(|header| header.time <= now)
                && let Ok(Header { time, direction, len, copied }) = headers.pop()
                && let Ok(chunk) = bytes.read_chunk(copied as usize)
            {
                let (first, second) = chunk.as_slices();
                packets.push(Captured {
                    time,
                    direction,
                    len: len as usize,
                    bytes: [first, second].concat(),
                });
                chunk.commit_all();
            }
        }
        packets.sort_by_key(|packet| packet.time);
        packets
    }

    /// How many packets were left out because the buffer was full.
    pub fn missed(&self) -> u64 {
        self.0.iter().map(|reader| reader.missed.get()).sum()
    }

    /// Whether the link has been removed or restarted, so that no more packets will come.
    pub fn is_closed(&self) -> bool {
        self.0.iter().all(|reader| reader.headers.is_abandoned())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_buffer_counts_what_it_misses_and_a_dropped_reader_removes_the_tap() {
        let settings =
            TapSettings { side: Side::Wire, snap_len: 1000, addresses: None, port: None, until: None };
        let ((mut capture, mut taps), mut lane) = (Capture::new(settings, 1), Taps::default());
        lane.add(taps.remove(0));
        for round in 1..=2 {
            let packet = [round; 1500];
            lane.see(Side::Plain, Direction::Tx, [&packet[..]].into_iter());
            lane.see(Side::Wire, Direction::Rx, std::iter::repeat_n(&packet[..], 5000));
            let packets = capture.read();
            assert!(packets.iter().all(|it| it.len == 1500 && it.bytes == packet[..1000]));
            assert_eq!(packets.len(), BUFFER_BYTES / 1000);
            assert_eq!(capture.missed(), u64::from(round) * (5000 - packets.len() as u64));
        }
        drop(capture);
        lane.see(Side::Plain, Direction::Tx, std::iter::empty());
        assert!(lane.0.is_empty());
    }
}
