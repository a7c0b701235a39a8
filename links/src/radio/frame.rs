//! A frame's bytes, and how long frames occupy the air.

use std::time::Duration;

use arrayvec::ArrayVec;
use crc::{CRC_16_KERMIT, Crc};
use slimwire_codecs::lowpan::mac::MAX_FRAME_LEN;

/// One IEEE 802.15.4 frame.
pub type FrameBytes = ArrayVec<u8, MAX_FRAME_LEN>;

/// The bit rate of IEEE 802.15.4 at 2.4 GHz.
pub(super) const BITS_PER_SECOND: u64 = 250_000;
const BYTE_TIME: Duration = Duration::from_micros(8_000_000 / BITS_PER_SECOND);
const PREAMBLE_LEN: usize = 6;
const INTERFRAME_GAP: Duration = Duration::from_micros(640);

/// Appends the frame check sequence, for which the frame must have room.
pub(super) fn with_fcs(mut frame: FrameBytes) -> FrameBytes {
    static FCS: Crc<u16> = Crc::<u16>::new(&CRC_16_KERMIT);
    frame.extend(FCS.checksum(&frame).to_le_bytes());
    frame
}

/// The time from the start of a frame until the next may start.
pub(super) fn air_time(frame_len: usize) -> Duration {
    BYTE_TIME * (PREAMBLE_LEN + frame_len) as u32 + INTERFRAME_GAP
}

/// The bytes that a packet would take on the air without header compression (RFC 4944 §5.1 and §5.3), in frames
/// that each have `overhead` bytes of MAC header, mesh header, security and FCS.
pub(super) fn uncompressed_len(packet_len: usize, overhead: usize) -> usize {
    const DISPATCH_LEN: usize = 1;
    // The first fragment has a header of four bytes and the dispatch; the others have a header of five.
    const FRAGMENT_HEADER_LEN: usize = 5;
    const FRAGMENT_UNIT: usize = 8;
    if overhead + DISPATCH_LEN + packet_len <= MAX_FRAME_LEN {
        return overhead + DISPATCH_LEN + packet_len;
    }
    let room = MAX_FRAME_LEN.saturating_sub(overhead + FRAGMENT_HEADER_LEN).max(FRAGMENT_UNIT);
    let frames = 1 + packet_len.saturating_sub(room).div_ceil(room - room % FRAGMENT_UNIT);
    packet_len + frames * (overhead + FRAGMENT_HEADER_LEN)
}
