use super::formats::Base;
use super::reference::{Control, Layout};

/// A packet that was restored and verified at the start of the caller's buffer.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Decoded {
    pub len: usize,
    pub layout: Layout,
    pub control: Control,
    /// Its base header, unless it had a dynamic chain.
    pub base: Option<Base>,
    pub csrc_indexes: Option<[u8; 15]>,
}

/// A restored packet, and how its header was read.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Verdict {
    pub decoded: Decoded,
    pub reading: Reading,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Reading {
    /// As RFC 5225 prescribes.
    Standard,
    /// With a correction for a long loss.
    Repaired,
    /// As a packet that later ones overtook. It does not become the reference.
    Overtaken,
}

impl Verdict {
    #[inline]
    pub(crate) fn standard(decoded: Decoded) -> Self {
        Self { decoded, reading: Reading::Standard }
    }
}
