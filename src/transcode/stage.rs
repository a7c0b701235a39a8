//! The traits through which `compress` and `decompress` run a codec.

use slimwire_codecs::Time;
use slimwire_traffic::capture::Frame;

use super::output::Output;

pub(super) trait Compress {
    /// Writes the frames, if any, that carry `packet`. From a raw-IP capture it may be any bytes at all.
    fn compress(&mut self, now: Time, packet: &[u8], out: &mut Output);

    /// Writes whatever is still held back.
    fn finish(&mut self, _out: &mut Output) {}
}

pub(super) trait Decompress {
    /// Writes the packets that `frame` completes, or counts it as skipped or rejected.
    fn decompress(&mut self, frame: &Frame<'_>, out: &mut Output);

    /// Counts the packets that were never reassembled.
    fn finish(&mut self, _out: &mut Output) {}
}
