//! What a codec gives the capture commands, and the list of codecs.

use slimwire_codecs::Time;
use slimwire_traffic::capture::{ETHERNET_HEADER_LEN, Frame, LinkType};

use super::output::Output;
use super::{ipcomp, lowpan, rohc, trunk, vj};

pub(super) trait Compress {
    /// Writes the frames, if any, that carry `packet`. From a raw-IP capture it may be any bytes at all.
    fn compress(&mut self, now: Time, packet: &[u8], out: &mut Output);

    /// Writes whatever is still held back.
    fn finish(&mut self, _out: &mut Output) {}
}

pub(super) trait Decompress {
    /// Writes the packets that `frame` completes, or counts it as skipped or rejected.
    fn decompress(&mut self, frame: &Frame<'_>, out: &mut Output);

    /// Counts whatever was never completed.
    fn finish(&mut self, _out: &mut Output) {}
}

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

/// Every codec's flags. They are the same for both directions.
#[derive(clap::Args)]
#[group(skip)]
pub(super) struct Flags {
    #[command(flatten)]
    trunk: trunk::Flags,
    #[command(flatten)]
    rohc: rohc::Flags,
    #[command(flatten)]
    vj: vj::Flags,
    #[command(flatten)]
    ipcomp: ipcomp::Flags,
    #[command(flatten)]
    lowpan: lowpan::Flags,
}

impl Codec {
    /// That of the captures which it writes.
    pub(super) fn link_type(self) -> LinkType {
        match self {
            Self::Trunk | Self::Rohc => LinkType::ETHERNET,
            Self::Vj => LinkType::PPP,
            Self::Ipcomp => LinkType::RAW,
            Self::Lowpan => LinkType::IEEE802_15_4,
        }
    }

    /// What each of its frames has in place of the link header that a plain packet would also need.
    pub(super) fn link_header_len(self) -> u64 {
        match self {
            Self::Trunk | Self::Rohc => ETHERNET_HEADER_LEN as u64,
            Self::Vj => 4,
            Self::Ipcomp | Self::Lowpan => 0,
        }
    }

    pub(super) fn compressor(self, flags: &Flags) -> Box<dyn Compress> {
        match self {
            Self::Trunk => Box::new(flags.trunk.compressor()),
            Self::Rohc => Box::new(flags.rohc.compressor()),
            Self::Vj => Box::new(flags.vj.compressor()),
            Self::Ipcomp => Box::new(flags.ipcomp.compressor()),
            Self::Lowpan => Box::new(flags.lowpan.compressor()),
        }
    }

    pub(super) fn decompressor(self, flags: &Flags) -> Box<dyn Decompress> {
        match self {
            Self::Trunk => Box::new(trunk::Decompressor::default()),
            Self::Rohc => Box::new(flags.rohc.decompressor()),
            Self::Vj => Box::new(flags.vj.decompressor()),
            Self::Ipcomp => Box::new(flags.ipcomp.decompressor()),
            Self::Lowpan => Box::new(flags.lowpan.decompressor()),
        }
    }
}
