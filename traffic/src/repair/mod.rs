//! Turns a capture as it was saved into the packets that crossed the wire.
//!
//! Records pass through a window of bounded size, in which stray timestamps are corrected, records are sorted by
//! time, and duplicates are removed. What offload left undone on the recording host is then done.

mod clock;
mod duplicates;
mod offload;
#[cfg(test)]
mod tests;

use serde::Serialize;
use slimwire_codecs::Time;
use slimwire_codecs::packet::Ip;

use self::clock::Clock;
use self::duplicates::{Duplicates, Sighting};
use self::offload::Offload;
use crate::capture::{Frame, Skip};

/// The MTU to which oversize packets are cut.
pub const MTU: usize = 1500;
/// When the window holds this many bytes or records, its earlier half moves on.
const WINDOW_BYTES: usize = 64 << 20;
const WINDOW_RECORDS: usize = 500_000;

/// How many of each fault a capture had.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Repairs {
    /// Records that came after a later one, and were sorted into place.
    pub out_of_order: u64,
    /// Timestamps far from those on both sides, which were replaced.
    pub stray_timestamps: u64,
    /// Steps back in time that were beyond the window's reach. The clock carried on from where it was.
    pub clock_steps_back: u64,
    /// Pauses of over a minute, which count as one minute.
    pub long_pauses: u64,
    /// Further records of a packet that had been recorded already.
    pub duplicates: u64,
    /// Packets whose IP length was zero.
    pub zero_lengths: u64,
    /// Packets above the MTU that were cut into segments.
    pub oversize_packets: u64,
    /// Packets whose IP, TCP or UDP checksum was wrong, and was computed.
    pub checksums: u64,
}

/// A packet as it would cross the wire.
#[derive(Clone, Copy, Debug)]
pub struct WirePacket<'a> {
    /// Since the first packet. It never decreases.
    pub time: Time,
    /// The whole packet.
    pub ip: Ip<'a>,
    /// How many of its last bytes the capture lacked. They are random, so that they do not compress.
    pub invented: usize,
}

/// A packet in the window.
#[derive(Clone, Copy)]
struct Record {
    stamp: Time,
    /// Where the bytes that the capture kept are in the window's buffer.
    start: usize,
    kept_len: usize,
    wire_len: usize,
    sighting: Sighting,
}

/// Takes frames in the file's order, and gives packets in the wire's.
pub struct Repairer {
    records: Vec<Record>,
    bytes: Vec<u8>,
    /// How many records at the front are sorted already.
    sorted: usize,
    max_records: usize,
    clock: Clock,
    duplicates: Duplicates,
    offload: Offload,
    repairs: Repairs,
}

impl Default for Repairer {
    fn default() -> Self {
        Self::with_window(WINDOW_RECORDS)
    }
}

impl Repairer {
    fn with_window(max_records: usize) -> Self {
        Self {
            records: Vec::new(),
            bytes: Vec::new(),
            sorted: 0,
            max_records,
            clock: Clock::default(),
            duplicates: Duplicates::default(),
            offload: Offload::new(),
            repairs: Repairs::default(),
        }
    }

    /// Takes a frame, or says why it holds no packet. Packets come out later, many at a time.
    pub fn push(&mut self, frame: &Frame<'_>, emit: &mut dyn FnMut(WirePacket<'_>)) -> Result<(), Skip> {
        let (start, wire_len) = frame.ip_start()?;
        let kept = &start[..wire_len.min(start.len())];
        let ip = Ip::new(kept).ok_or(if kept.len() < wire_len {
            Skip::CutBySnapLength
        } else {
            Skip::BadIpLength
        })?;
        let sighting = Sighting::of(frame, ip, wire_len);
        let (start, kept_len) = (self.bytes.len(), kept.len());
        self.records.push(Record { stamp: frame.time, start, kept_len, wire_len, sighting });
        self.bytes.extend_from_slice(kept);
        if self.bytes.len() >= WINDOW_BYTES || self.records.len() >= self.max_records {
            self.release(self.records.len().div_ceil(2), emit);
        }
        Ok(())
    }

    /// Gives the remaining packets, and says what was repaired.
    pub fn finish(mut self, emit: &mut dyn FnMut(WirePacket<'_>)) -> Repairs {
        self.release(self.records.len(), emit);
        self.repairs
    }

    /// Passes on the `count` earliest records.
    fn release(&mut self, count: usize, emit: &mut dyn FnMut(WirePacket<'_>)) {
        let Self { records, bytes, repairs, .. } = self;
        clock::sort(records, self.sorted, repairs);
        let is_echo = duplicates::echoes(&records[..count]);
        for (record, is_echo) in records.drain(..count).zip(is_echo) {
            let kept = &bytes[record.start..][..record.kept_len];
            if is_echo || self.duplicates.is_copy(&record, kept) {
                repairs.duplicates += 1;
                continue;
            }
            let time = self.clock.advance(record.stamp, repairs);
            self.offload.finish(kept, record.wire_len, repairs, &mut |ip, invented| {
                emit(WirePacket { time, ip, invented });
            });
        }
        let mut remaining = Vec::with_capacity(if records.is_empty() { 0 } else { bytes.len() });
        for record in records.iter_mut() {
            let start = std::mem::replace(&mut record.start, remaining.len());
            remaining.extend_from_slice(&bytes[start..][..record.kept_len]);
        }
        (*bytes, self.sorted) = (remaining, records.len());
    }
}
