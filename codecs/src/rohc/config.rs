use std::time::Duration;

use super::{MAX_CID, Profiles, framing};

/// The settings of one channel. Both ends must agree on `large_cids`, `max_cid` and `profiles`.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Config {
    /// Up to 16,384 contexts at one or two bytes a packet, in place of 16 at one byte or none. Default: off.
    pub large_cids: bool,
    /// The highest CID in use, if lower than the CID space allows. Default: [`MAX_CID`].
    pub max_cid: u16,
    /// The ROHC profiles in use. Default: all.
    pub profiles: Profiles,
    /// How much of the sequence number's range is reserved for late packets rather than lost ones. Default: none.
    pub reorder_ratio: ReorderRatio,
    /// How many frames carry each change. A flow survives the loss of `repetitions - 1` frames in a row. Default: 3.
    pub repetitions: u8,
    /// How often a context is refreshed with an IR, which bounds recovery without feedback. Once a context has had
    /// feedback, the interval is 12 times as long. Default: 5 s.
    pub refresh_interval: Duration,
    /// Whether a context that has had no feedback is also refreshed every 512 packets, so that a fast flow recovers
    /// sooner. The count grows in proportion to a `refresh_interval` above the default. Default: on.
    pub refresh_by_count: bool,
    /// How long a flow may be silent before its context can go to another. Default: 30 s.
    pub idle_timeout: Duration,
    /// The key of the flow hash, and the seed of the first sequence numbers. Make it random if others choose the
    /// traffic.
    pub seed: u64,
    /// Whether a packet without a context is sent in the uncompressed profile. If this is off, such a packet is
    /// refused, and so is each flow's first packet, so that one-packet flows take no context. Default: on.
    pub uncompressed_fallback: bool,
    /// Whether the decompressor acknowledges each new context. Default: on.
    pub acks: bool,
    /// Whether a TCP connection's context may start as a copy of another between the same hosts (RFC 4164). Only an
    /// acknowledged context can be copied, so the decompressor then acknowledges TCP contexts even if `acks` is off.
    /// Default: on.
    pub replication: bool,
    /// The least time between two requests to repair one context. Default: 200 ms.
    pub feedback_interval: Duration,
    /// Whether the decompressor uses arrival times and transport checksums to detect and repair long losses and
    /// reordering. Turn it off where the link layer verifies restored packets. Default: on.
    pub guarded: bool,
    /// The decompressor's clock resolution in milliseconds, which it announces to allow timer-based timestamps. It
    /// decodes them either way. Default: 0, which asks the compressor not to send them.
    pub clock_resolution: u8,
    /// Whether correct UDP and TCP checksums are left out of compressed headers and recomputed, which saves two bytes
    /// a packet. Wrong and zero checksums still cross unchanged. **This is not standard ROHC.** A header that is
    /// restored wrongly gets a valid checksum, so use it only where the link layer verifies restored packets.
    /// A decompressor with this setting also restores standard streams. Default: off.
    pub omit_checksums: bool,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            large_cids: false,
            max_cid: MAX_CID,
            profiles: Profiles::ALL,
            reorder_ratio: ReorderRatio::None,
            repetitions: 3,
            refresh_interval: Duration::from_secs(5),
            refresh_by_count: true,
            idle_timeout: Duration::from_secs(30),
            seed: 0,
            uncompressed_fallback: true,
            acks: true,
            replication: true,
            feedback_interval: Duration::from_millis(200),
            guarded: true,
            clock_resolution: 0,
            omit_checksums: false,
        }
    }
}

impl Config {
    /// `max_cid`, within the CID space.
    pub(super) fn highest_cid(&self) -> u16 {
        self.max_cid.min(if self.large_cids { MAX_CID } else { framing::MAX_SMALL_CID })
    }
}

/// The share of a sequence number's interpretation interval that lies behind its reference (RFC 5225 §6.3.2).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum ReorderRatio {
    /// One packet behind; the one-byte format reaches 14 ahead.
    #[default]
    None,
    /// The one-byte format reaches 3 behind and 12 ahead.
    Quarter,
    /// 7 behind and 8 ahead.
    Half,
    /// 11 behind and 4 ahead.
    ThreeQuarters,
}

impl ReorderRatio {
    /// From the low two bits.
    pub(super) fn from_bits(bits: u8) -> Self {
        [Self::None, Self::Quarter, Self::Half, Self::ThreeQuarters][usize::from(bits & 3)]
    }

    /// How far behind its reference an MSN of this many bits may lie: `msn_lsb`.
    #[inline]
    pub(super) fn offset(self, bits: u8) -> u32 {
        match self {
            Self::None => 1,
            quarters => ((quarters as u32) << (bits - 2)) - 1,
        }
    }
}
