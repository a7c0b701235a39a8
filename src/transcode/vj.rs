//! Van Jacobson's compression, in PPP frames.

use slimwire_codecs::Time;
use slimwire_codecs::packet::Ipv6;
use slimwire_codecs::vj::{self, Kind};
use slimwire_traffic::capture::{Frame, LinkType, Skip};

use super::output::Output;
use super::stage::{Compress, Decompress};

const PPP_HEADER_LEN: usize = 4;
const PPP_IPV6: u16 = 0x57;

#[derive(clap::Args)]
#[group(skip)]
#[command(next_help_heading = "Flags for vj")]
pub(super) struct Flags {
    /// How many connections are remembered, from 1 to 256.
    #[arg(long, value_name = "N", default_value_t = vj::DEFAULT_SLOTS as u16)]
    #[arg(value_parser = clap::value_parser!(u16).range(1..=vj::MAX_SLOTS as i64))]
    slots: u16,
}

impl Flags {
    pub(super) fn compressor(&self) -> impl Compress + use<> {
        vj::Compressor::new(self.slots.into(), true)
    }

    pub(super) fn decompressor(&self) -> impl Decompress + use<> {
        Directions([(); 2].map(|()| vj::Decompressor::new(self.slots.into())))
    }
}

impl Compress for vj::Compressor {
    fn compress(&mut self, now: Time, packet: &[u8], out: &mut Output) {
        let (header, body) = out.room().split_at_mut(PPP_HEADER_LEN);
        match vj::Compressor::compress(self, now, packet, body) {
            Ok((kind, len)) => {
                let [high, low] = Ipv6::new(packet).map_or(kind.ppp_protocol(), |_| PPP_IPV6).to_be_bytes();
                header.copy_from_slice(&[0xff, 0x03, high, low]);
                out.commit(now, PPP_HEADER_LEN + len);
            }
            Err(error) => out.reject(error),
        }
    }
}

/// Each direction of a line has slots of its own. Only one link type tells them apart.
struct Directions([vj::Decompressor; 2]);

impl Decompress for Directions {
    fn decompress(&mut self, frame: &Frame<'_>, out: &mut Output) {
        let is_sent = frame.link == LinkType::PPP_WITH_DIRECTION && frame.bytes.first() != Some(&0);
        let decompressor = &mut self.0[usize::from(is_sent)];
        let payload = frame.ppp_payload().and_then(|(protocol, bytes)| match protocol {
            PPP_IPV6 => Some((Kind::Ip, bytes)),
            _ => Some((Kind::from_ppp_protocol(protocol)?, bytes)),
        });
        match payload {
            None => out.skip(Skip::NotIp),
            Some((kind, _)) if frame.missing > 0 => {
                if kind != Kind::Ip {
                    decompressor.forget_all();
                }
                out.skip(Skip::CutBySnapLength);
            }
            Some((kind, bytes)) => {
                out.write_with(frame.time, &[], |room| {
                    decompressor.decompress(frame.time, kind, bytes, room)
                });
            }
        }
    }
}
