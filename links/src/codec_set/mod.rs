//! The header and payload codecs of one channel, for both directions: which one takes a packet, feedback, expiry,
//! and the contexts that the API lists. Trunks, `rohc` links and serial lines share this code.

mod compress;
mod contexts;
pub(crate) mod history;
mod restore;
pub(crate) mod tunnels;

use slimwire_codecs::{Time, ipcomp, rohc, vj};

pub(crate) use compress::{Compressed, Selection};
pub(crate) use restore::{Arrival, Outcome};

use crate::{Codec, Counters, Event};

/// The longest IP packet, which is IPv6's.
pub(crate) const MAX_PACKET_LEN: usize = 40 + 65_535;
/// No form of any packet is longer than this.
pub(crate) const MAX_COMPRESSED_LEN: usize = 1 + MAX_PACKET_LEN + rohc::MAX_EXPANSION;

/// How a packet crosses a link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Form {
    /// On a trunk, it may have a [`tunnels`] prefix.
    Rohc,
    Plain,
    /// Raw DEFLATE of a PPP protocol number of one byte, followed by the packet in the form that it names.
    Deflated,
    /// A ROHC or plain packet, encoded against the lane's [`history`].
    History,
    VjCompressed,
    VjUncompressed,
}

impl Form {
    const ROHC_LARGE_CIDS: u8 = 0x05;
    const IPV4: u8 = 0x21;
    const VJ_COMPRESSED: u8 = 0x2d;
    const VJ_UNCOMPRESSED: u8 = 0x2f;
    const IPV6: u8 = 0x57;
    /// These numbers are private to slimwire.
    const DEFLATED: u8 = 0xe9;
    const HISTORY: u8 = 0xeb;

    /// The PPP protocol number that a trunk gives `content` in this form.
    #[inline]
    pub(crate) fn ppp_protocol(self, content: &[u8]) -> u8 {
        match self {
            Self::Rohc => Self::ROHC_LARGE_CIDS,
            Self::Plain if content.first().is_some_and(|first| first >> 4 == 6) => Self::IPV6,
            Self::Plain => Self::IPV4,
            Self::Deflated => Self::DEFLATED,
            Self::History => Self::HISTORY,
            Self::VjCompressed => Self::VJ_COMPRESSED,
            Self::VjUncompressed => Self::VJ_UNCOMPRESSED,
        }
    }

    #[inline]
    pub(crate) fn from_ppp_protocol(protocol: u8) -> Option<Self> {
        match protocol {
            Self::ROHC_LARGE_CIDS => Some(Self::Rohc),
            Self::IPV4 | Self::IPV6 => Some(Self::Plain),
            Self::DEFLATED => Some(Self::Deflated),
            Self::HISTORY => Some(Self::History),
            Self::VJ_COMPRESSED => Some(Self::VjCompressed),
            Self::VJ_UNCOMPRESSED => Some(Self::VjUncompressed),
            _ => None,
        }
    }

    #[inline]
    pub(crate) fn codec(self) -> Codec {
        match self {
            Self::Rohc => Codec::Rohc,
            Self::Plain => Codec::Plain,
            Self::Deflated => Codec::Ipcomp,
            Self::History => Codec::History,
            Self::VjCompressed | Self::VjUncompressed => Codec::Vj,
        }
    }
}

/// Each codec is present once the link has configured or negotiated it.
#[derive(Default)]
pub(crate) struct CodecSet {
    pub(crate) rohc_tx: Option<rohc::Compressor>,
    pub(crate) rohc_rx: Option<rohc::Decompressor>,
    pub(crate) vj_tx: Option<vj::Compressor>,
    pub(crate) vj_rx: Option<vj::Decompressor>,
    pub(crate) history_rx: history::Decoder,
    pub(crate) tunnels_tx: Option<Box<tunnels::Encoder>>,
    /// Whether a ROHC packet may have a [`tunnels`] prefix. The decoder is allocated for the first that does.
    pub(crate) accepts_tunnels: bool,
    tunnels_rx: Option<Box<tunnels::Decoder>>,
    backoff: ipcomp::Backoff,
}

impl CodecSet {
    /// A set with a ROHC channel in each direction.
    pub(crate) fn with_rohc(config: &rohc::Config) -> Self {
        let (rohc_tx, rohc_rx) = (rohc::Compressor::new(config), rohc::Decompressor::new(config));
        Self { rohc_tx: Some(rohc_tx), rohc_rx: Some(rohc_rx), ..Self::default() }
    }

    /// Whether the ROHC decompressor may have feedback for the far end.
    #[inline]
    pub(crate) fn has_feedback(&self) -> bool {
        self.rohc_rx.as_ref().is_some_and(rohc::Decompressor::has_feedback)
    }

    /// Writes as much waiting ROHC feedback as fits, and returns its length.
    pub(crate) fn take_feedback(&mut self, now: Time, out: &mut [u8], counters: &Counters) -> usize {
        let len = self.rohc_rx.as_mut().map_or(0, |rohc| rohc.take_feedback(now, out));
        counters.event(Event::FeedbackSent, u64::from(len > 0));
        len
    }

    /// Passes the far end's ROHC feedback to the compressor. Feedback that it cannot use is not a drop: most often
    /// its context has just been removed.
    pub(crate) fn receive_feedback(&mut self, now: Time, elements: &[u8], counters: &Counters) {
        let is_used = self.rohc_tx.as_mut().is_some_and(|rohc| rohc.feedback(now, elements).is_ok());
        counters.event(if is_used { Event::FeedbackReceived } else { Event::FeedbackIgnored }, 1);
    }
}
