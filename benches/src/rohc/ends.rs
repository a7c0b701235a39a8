//! The two ends of a ROHC channel, whoever made them.

use slimwire_codecs::Time;
use slimwire_codecs::rohc::{Compressor, Decompressor};

pub(super) trait Compress {
    fn compress(&mut self, now: Time, packet: &[u8], out: &mut [u8]) -> Option<usize>;

    /// Says whether the elements were accepted.
    fn feedback(&mut self, now: Time, elements: &[u8]) -> bool;
}

pub(super) trait Decompress {
    fn decompress(&mut self, now: Time, rohc: &[u8], out: &mut [u8]) -> Option<usize>;

    fn take_feedback(&mut self, now: Time) -> Vec<u8>;
}

impl Compress for Compressor {
    #[inline(always)]
    fn compress(&mut self, now: Time, packet: &[u8], out: &mut [u8]) -> Option<usize> {
        self.compress(now, packet, out).ok()
    }

    fn feedback(&mut self, now: Time, elements: &[u8]) -> bool {
        self.feedback(now, elements).is_ok()
    }
}

impl Decompress for Decompressor {
    #[inline]
    fn decompress(&mut self, now: Time, rohc: &[u8], out: &mut [u8]) -> Option<usize> {
        self.decompress(now, rohc, out).ok().map(|restored| restored.len)
    }

    fn take_feedback(&mut self, now: Time) -> Vec<u8> {
        let mut elements = vec![0; if self.has_feedback() { 1024 } else { 0 }];
        let len = self.take_feedback(now, &mut elements);
        elements.truncate(len);
        elements
    }
}

/// What became of the packets that were not lost on the link.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Outcome {
    pub right: usize,
    pub wrong: usize,
    pub discarded: usize,
    pub feedback_accepted: usize,
    pub feedback_refused: usize,
}
