//! The list of codecs.

use slimwire_traffic::capture::{ETHERNET_HEADER_LEN, LinkType};

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum, strum::Display)]
#[strum(serialize_all = "lowercase")]
pub(super) enum Codec {
    /// Bundles in Ethernet frames, as one slimwire sends them to another.
    Trunk,
    /// Bare ROHC packets in Ethernet frames of type 0x22F1.
    Rohc,
    /// Van Jacobson's TCP/IP header compression, in PPP.
    Vj,
    /// IP payload compression with DEFLATE, in raw IP.
    Ipcomp,
    /// 6LoWPAN, in IEEE 802.15.4 frames.
    Lowpan,
}

impl Codec {
    /// The link type of the captures that it writes.
    pub(super) fn link_type(self) -> LinkType {
        match self {
            Self::Trunk | Self::Rohc => LinkType::ETHERNET,
            Self::Vj => LinkType::PPP,
            Self::Ipcomp => LinkType::RAW,
            Self::Lowpan => LinkType::IEEE802_15_4,
        }
    }

    /// The length of its frames' link header. It is not counted, since a plain packet would need one too.
    pub(super) fn link_header_len(self) -> u64 {
        match self {
            Self::Trunk | Self::Rohc => ETHERNET_HEADER_LEN as u64,
            Self::Vj => 4,
            Self::Ipcomp | Self::Lowpan => 0,
        }
    }
}
