use std::io::{self, Write};

use slimwire_codecs::Time;

use super::LinkType;

/// The longest frame that libpcap and Wireshark read.
pub const MAX_FRAME_LEN: usize = 262_144;
const RECORD_HEADER_LEN: usize = 16;
/// Frames are buffered until there are this many bytes, to keep writes few.
const FLUSH_LEN: usize = 256 << 10;

/// The unit of a pcap file's timestamps.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Resolution {
    /// The original unit, which every reader understands.
    Microseconds,
    /// The unit of newer recorders.
    Nanoseconds,
}

/// Writes classic pcap. Call [`flush`](Self::flush) at the end.
pub struct Writer<W> {
    sink: W,
    resolution: Resolution,
    /// Always has room for one more frame after `len`.
    buffer: Box<[u8]>,
    len: usize,
}

impl<W: Write> Writer<W> {
    /// Begins a capture.
    pub fn new(sink: W, link: LinkType, resolution: Resolution) -> Self {
        const VERSION_2_4: u32 = 0x0004_0002;
        let magic = match resolution {
            Resolution::Microseconds => 0xa1b2_c3d4,
            Resolution::Nanoseconds => 0xa1b2_3c4d,
        };
        let header = [magic, VERSION_2_4, 0, 0, MAX_FRAME_LEN as u32, link.0.into()].map(u32::to_le_bytes);
        let header = header.as_flattened();
        let mut buffer = vec![0; FLUSH_LEN + RECORD_HEADER_LEN + MAX_FRAME_LEN].into_boxed_slice();
        buffer[..header.len()].copy_from_slice(header);
        Self { sink, resolution, buffer, len: header.len() }
    }

    /// Adds a frame.
    #[inline]
    pub fn write(&mut self, time: Time, frame: &[u8]) -> io::Result<()> {
        let room = self.room().get_mut(..frame.len());
        room.ok_or_else(|| io::Error::other("a frame is too long for pcap"))?.copy_from_slice(frame);
        self.commit(time, frame.len())
    }

    /// [`MAX_FRAME_LEN`] bytes in which to build the next frame, which saves copying it.
    #[inline]
    pub fn room(&mut self) -> &mut [u8] {
        &mut self.buffer[self.len + RECORD_HEADER_LEN..][..MAX_FRAME_LEN]
    }

    /// Adds the first `len` bytes of the [`room`](Self::room) as a frame.
    #[inline(always)]
    pub fn commit(&mut self, time: Time, len: usize) -> io::Result<()> {
        let (seconds, nanos) = (time.as_nanos() / 1_000_000_000, (time.as_nanos() % 1_000_000_000) as u32);
        let fraction = match self.resolution {
            Resolution::Microseconds => nanos / 1000,
            Resolution::Nanoseconds => nanos,
        };
        let header = [seconds as u32, fraction, len as u32, len as u32].map(u32::to_le_bytes);
        self.buffer[self.len..][..RECORD_HEADER_LEN].copy_from_slice(header.as_flattened());
        self.len += RECORD_HEADER_LEN + len;
        if self.len >= FLUSH_LEN { self.flush() } else { Ok(()) }
    }

    /// Writes out the buffered frames.
    #[cold]
    pub fn flush(&mut self) -> io::Result<()> {
        let len = std::mem::take(&mut self.len);
        self.sink.write_all(&self.buffer[..len])?;
        self.sink.flush()
    }
}
