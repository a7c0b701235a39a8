//! PPP Deflate datagrams (RFC 1979 §2): one DEFLATE stream in each direction, flushed after every packet.

use zlib_rs::{Deflate, DeflateFlush, Inflate, InflateFlush, Status};

use super::hdlc::{short_protocol, split_protocol};
use super::packet::number;
use crate::DropReason;
use crate::serial::settings::MAX_MTU;

/// zlib cannot keep to a window of 2^8 bytes.
pub(super) const MIN_WINDOW_BITS: u8 = 9;
pub(super) const MAX_WINDOW_BITS: u8 = 15;
const MAX_LEVEL: u8 = 9;
/// Room for any datagram, even one that DEFLATE has expanded.
pub(super) const ROOM: usize = 2 * MAX_MTU;
/// A flush ends in these bytes, which are not sent.
const FLUSH_TAIL: [u8; 4] = [0, 0, 0xff, 0xff];
const SEQUENCE_LEN: usize = 2;

/// Whether packets of a protocol are compressed, and so belong to the history.
pub(super) fn is_compressible(protocol: u16) -> bool {
    protocol <= 0x3fff && !matches!(protocol, number::COMPRESSED | number::LINK_COMPRESSED)
}

pub(super) struct Deflater {
    stream: Deflate,
    sequence: u16,
}

impl Deflater {
    pub(super) fn new(level: u8, window_bits: u8) -> Self {
        // zlib's level 0 does not compress.
        Self { stream: Deflate::new(level.clamp(1, MAX_LEVEL).into(), false, window_bits), sequence: 0 }
    }

    pub(super) fn reset(&mut self) {
        self.stream.reset();
        self.sequence = 0;
    }

    /// Adds a packet to the history, and gives its datagram if that is shorter than `information`.
    pub(super) fn deflate<'a>(
        &mut self,
        protocol: u16,
        information: &[u8],
        buffer: &'a mut [u8; ROOM],
    ) -> Option<&'a [u8]> {
        buffer[..SEQUENCE_LEN].copy_from_slice(&self.sequence.to_be_bytes());
        self.sequence = self.sequence.wrapping_add(1);
        let (protocol, mut len) = (protocol.to_be_bytes(), SEQUENCE_LEN);
        for (part, flush) in
            [(short_protocol(&protocol), DeflateFlush::NoFlush), (information, DeflateFlush::SyncFlush)]
        {
            let before = self.stream.total_out();
            self.stream.compress(part, &mut buffer[len..], flush).ok()?;
            len += (self.stream.total_out() - before) as usize;
        }
        buffer[..len].strip_suffix(&FLUSH_TAIL).filter(|datagram| datagram.len() < information.len())
    }
}

pub(super) struct Inflater {
    stream: Inflate,
    sequence: u16,
}

impl Inflater {
    pub(super) fn new() -> Self {
        Self { stream: Inflate::new(false, MAX_WINDOW_BITS), sequence: 0 }
    }

    pub(super) fn reset(&mut self) {
        self.stream.reset(false);
        self.sequence = 0;
    }

    /// Gives the protocol and information. After an error, the history is useless until a reset.
    pub(super) fn inflate<'a>(
        &mut self,
        datagram: &[u8],
        buffer: &'a mut [u8],
    ) -> Result<(u16, &'a [u8]), DropReason> {
        let (&sequence, data) = datagram.split_first_chunk().ok_or(DropReason::ShortFrame)?;
        if u16::from_be_bytes(sequence) != self.sequence {
            return Err(DropReason::OutOfSequence);
        }
        let len = self.feed(&[data, &FLUSH_TAIL], buffer).ok_or(DropReason::BadDeflate)?;
        split_protocol(&buffer[..len])
            .filter(|&(protocol, information)| is_compressible(protocol) && information.len() <= MAX_MTU)
            .ok_or(DropReason::BadDeflate)
    }

    /// Adds a packet that came uncompressed to the history, as a stored block (RFC 1951 §3.2.4).
    pub(super) fn remember(&mut self, protocol: u16, information: &[u8]) {
        let protocol = protocol.to_be_bytes();
        let protocol = short_protocol(&protocol);
        let [low, high] = ((protocol.len() + information.len()) as u16).to_le_bytes();
        // If this fails, so does the next datagram, which then asks for a reset.
        let _ = self.feed(&[&[0, low, high, !low, !high], protocol, information], &mut [0; ROOM]);
    }

    /// Inflates one packet's bytes, and gives the length of the result.
    fn feed(&mut self, parts: &[&[u8]], buffer: &mut [u8]) -> Option<usize> {
        self.sequence = self.sequence.wrapping_add(1);
        let start = self.stream.total_out();
        for part in parts.iter().filter(|part| !part.is_empty()) {
            let (read, len) = (self.stream.total_in(), (self.stream.total_out() - start) as usize);
            let status = self.stream.decompress(part, &mut buffer[len..], InflateFlush::SyncFlush).ok()?;
            if status == Status::StreamEnd || self.stream.total_in() - read != part.len() as u64 {
                return None;
            }
        }
        Some((self.stream.total_out() - start) as usize)
    }
}
