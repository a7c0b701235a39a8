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

/// What the guard made of a packet.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Verdict {
    pub decoded: Decoded,
    /// A guess was needed.
    pub is_repaired: bool,
    /// More packets are missing than may have repeated a change.
    pub follows_gap: bool,
}

impl Verdict {
    #[inline]
    pub(crate) fn plain(decoded: Decoded) -> Self {
        Self { decoded, is_repaired: false, follows_gap: false }
    }
}
