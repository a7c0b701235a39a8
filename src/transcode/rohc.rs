//! Bare ROHC packets in Ethernet frames, without feedback.

use slimwire_codecs::Time;
use slimwire_codecs::rohc::{Compressor, Config, Decompressor, Profiles};
use slimwire_traffic::capture::{Frame, Skip, ethernet_header, ethertype};

use super::output::Output;
use super::stage::{Compress, Decompress};

#[derive(clap::Args)]
#[group(skip)]
#[command(next_help_heading = "Flags for rohc")]
pub(super) struct Flags {
    /// Use large CIDs: 16,384 flows at once in place of 16, for one more byte a packet.
    #[arg(long)]
    large_cids: bool,
    /// The ROHC profiles to use.
    #[arg(long, value_name = "LIST", default_value_t = Profiles::ALL)]
    rohc_profiles: Profiles,
}

impl Flags {
    pub(super) fn compressor(&self) -> Compressor {
        Compressor::new(&self.config())
    }

    pub(super) fn decompressor(&self) -> Decompressor {
        Decompressor::new(&self.config())
    }

    fn config(&self) -> Config {
        let mut config = Config::default();
        config.large_cids = self.large_cids;
        config.profiles = self.rohc_profiles;
        // Fixed, so that the same capture gives the same frames.
        config.seed = 0;
        config
    }
}

impl Compress for Compressor {
    fn compress(&mut self, now: Time, packet: &[u8], out: &mut Output) {
        out.write_with(now, &const { ethernet_header(ethertype::ROHC) }, |room| {
            self.compress(now, packet, room)
        });
    }
}

impl Decompress for Decompressor {
    fn decompress(&mut self, frame: &Frame<'_>, out: &mut Output) {
        let Some((ethertype::ROHC, packet)) = frame.ethernet_payload() else { return out.skip("not_rohc") };
        if frame.missing > 0 {
            return out.skip(Skip::CutBySnapLength);
        }
        match self.decompress(frame.time, packet, out.room()) {
            Ok(restored) if restored.len == 0 => out.skip("no_packet"),
            Ok(restored) => out.commit(frame.time, restored.len),
            Err(reason) => out.reject(reason),
        }
    }
}
