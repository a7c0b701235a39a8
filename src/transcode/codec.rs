//! What a codec gives the capture commands, and the list of codecs.

use clap::parser::ValueSource;
use clap::{ArgMatches, Args, Command, FromArgMatches};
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
#[derive(Args)]
#[group(skip)]
pub(super) struct Flags {
    // First, since the others take their values out of the matches.
    #[command(flatten)]
    given: Given,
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

/// The flags that are on the command line, each with the codec that heeds it.
struct Given(Vec<(Codec, String)>);

impl Given {
    fn of<F: Args>(codec: Codec, matches: &ArgMatches) -> Vec<(Codec, String)> {
        let flags = F::augment_args(Command::new("flags"));
        flags
            .get_arguments()
            .filter(|flag| matches.value_source(flag.get_id().as_str()) == Some(ValueSource::CommandLine))
            .filter_map(|flag| Some((codec, flag.get_long()?.to_owned())))
            .collect()
    }

    fn warn_unless_of(&self, chosen: Codec) {
        for (codec, flag) in self.0.iter().filter(|(codec, _)| *codec != chosen) {
            eprintln!("warning: --{flag} is ignored: it is a flag of {codec}, and the codec is {chosen}");
        }
    }
}

impl FromArgMatches for Given {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        let by_codec = [
            Self::of::<trunk::Flags>(Codec::Trunk, matches),
            Self::of::<rohc::Flags>(Codec::Rohc, matches),
            Self::of::<vj::Flags>(Codec::Vj, matches),
            Self::of::<ipcomp::Flags>(Codec::Ipcomp, matches),
            Self::of::<lowpan::Flags>(Codec::Lowpan, matches),
        ];
        Ok(Self(by_codec.concat()))
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        Self::from_arg_matches(matches).map(|given| *self = given)
    }
}

/// It adds no flag of its own.
impl Args for Given {
    fn augment_args(command: Command) -> Command {
        command
    }

    fn augment_args_for_update(command: Command) -> Command {
        command
    }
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
        flags.given.warn_unless_of(self);
        match self {
            Self::Trunk => Box::new(flags.trunk.compressor()),
            Self::Rohc => Box::new(flags.rohc.compressor()),
            Self::Vj => Box::new(flags.vj.compressor()),
            Self::Ipcomp => Box::new(flags.ipcomp.compressor()),
            Self::Lowpan => Box::new(flags.lowpan.compressor()),
        }
    }

    pub(super) fn decompressor(self, flags: &Flags) -> Box<dyn Decompress> {
        flags.given.warn_unless_of(self);
        match self {
            Self::Trunk => Box::new(trunk::Decompressor::default()),
            Self::Rohc => Box::new(flags.rohc.decompressor()),
            Self::Vj => Box::new(flags.vj.decompressor()),
            Self::Ipcomp => Box::new(flags.ipcomp.decompressor()),
            Self::Lowpan => Box::new(flags.lowpan.decompressor()),
        }
    }
}
