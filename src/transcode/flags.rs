//! Every codec's flags, and the compressor or decompressor that they make.

use anyhow::Result;
use clap::parser::ValueSource;
use clap::{ArgMatches, Args, Command, FromArgMatches};

use super::codec::Codec;
use super::stage::{Compress, Decompress};
use super::{ipcomp, lowpan, rohc, trunk, vj};
use crate::capture_input::CaptureInput;

/// They are the same for both directions.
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

impl Flags {
    pub(super) fn compressor(&self, codec: Codec) -> Result<Box<dyn Compress>> {
        self.given.warn_unless_of(codec);
        Ok(match codec {
            Codec::Trunk => Box::new(self.trunk.compressor()?),
            Codec::Rohc => Box::new(self.rohc.compressor()),
            Codec::Vj => Box::new(self.vj.compressor()),
            Codec::Ipcomp => Box::new(self.ipcomp.compressor()),
            Codec::Lowpan => Box::new(self.lowpan.compressor()),
        })
    }

    pub(super) fn decompressor(&self, codec: Codec, input: &CaptureInput) -> Result<Box<dyn Decompress>> {
        self.given.warn_unless_of(codec);
        Ok(match codec {
            Codec::Trunk => Box::new(self.trunk.decompressor()?),
            Codec::Rohc => Box::new(self.rohc.decompressor()),
            Codec::Vj => Box::new(self.vj.decompressor()),
            Codec::Ipcomp => Box::new(self.ipcomp.decompressor()),
            Codec::Lowpan => Box::new(self.lowpan.decompressor(input)),
        })
    }
}

/// The flags that are on the command line, each with the codec that it belongs to.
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
