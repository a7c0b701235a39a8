//! IPComp, in raw IP.

use anyhow::{Context, Result};
use slimwire_codecs::Time;
use slimwire_codecs::ipcomp::{self, Cpi, Error, Level, Mode, Tunnel};
use slimwire_codecs::packet::ipv6;
use slimwire_traffic::capture::Frame;

use super::output::Output;
use super::stage::{Compress, Decompress};

const LONGEST_PACKET: usize = ipv6::HEADER_LEN + u16::MAX as usize;

#[derive(clap::Args)]
#[group(skip)]
#[command(next_help_heading = "Flags for ipcomp")]
pub(super) struct Flags {
    /// The compression parameter index: 2, or 256 to 65535.
    #[arg(long, value_name = "N", default_value = "2", value_parser = parse_cpi)]
    cpi: Cpi,
    /// Use tunnel mode, between these addresses [default: transport mode]
    #[arg(long, value_name = "SRC,DST", value_parser = parse_tunnel)]
    tunnel: Option<Tunnel>,
    /// How hard to compress, from 0 (fastest) to 12 (smallest).
    #[arg(long, value_name = "N", default_value = "1", value_parser = parse_level)]
    deflate_level: Level,
}

/// `ip xfrm` shows a CPI in hexadecimal.
fn parse_cpi(text: &str) -> Result<Cpi> {
    Ok(text
        .strip_prefix("0x")
        .map_or_else(|| text.parse(), |hex| u16::from_str_radix(hex, 16))?
        .try_into()?)
}

fn parse_tunnel(text: &str) -> Result<Tunnel> {
    let (source, destination) = text.split_once(',').context("give two addresses, with a comma between")?;
    Ok(Tunnel::new(source.parse()?, destination.parse()?)?)
}

fn parse_level(text: &str) -> Result<Level> {
    Ok(text.parse::<u8>()?.try_into()?)
}

impl Flags {
    pub(super) fn compressor(&self) -> impl Compress + use<> {
        ipcomp::Compressor::new(self.cpi, self.tunnel).with_level(self.deflate_level)
    }

    pub(super) fn decompressor(&self) -> impl Decompress + use<> {
        ipcomp::Decompressor::new(
            self.cpi,
            if self.tunnel.is_some() { Mode::Tunnel } else { Mode::Transport },
        )
    }
}

impl Compress for ipcomp::Compressor {
    fn compress(&mut self, now: Time, packet: &[u8], out: &mut Output) {
        out.write_with(now, &[], |room| ipcomp::Compressor::compress(self, now, packet, room));
    }
}

impl Decompress for ipcomp::Decompressor {
    fn decompress(&mut self, frame: &Frame<'_>, out: &mut Output) {
        let packet = match frame.ip_packet() {
            Ok(packet) => packet,
            Err(reason) => return out.skip(reason),
        };
        match ipcomp::Decompressor::decompress(self, frame.time, packet, &mut out.room()[..LONGEST_PACKET]) {
            Ok(Some(len)) => out.commit(frame.time, len),
            Ok(None) => {}
            Err(reason @ Error::NotTunnelled) => out.skip(reason),
            Err(reason) => out.reject(reason),
        }
        while let Some(fragment) = self.take_released() {
            out.room()[..fragment.len()].copy_from_slice(&fragment);
            out.commit(frame.time, fragment.len());
        }
    }

    fn finish(&mut self, out: &mut Output) {
        (0..self.expire(Time::NEVER)).for_each(|_| out.reject("incomplete_datagram"));
    }
}
