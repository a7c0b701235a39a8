//! Captures of a PPP line that uses Van Jacobson's TCP/IP header compression.

use slimwire_codecs::packet::checksum::Sum;
use slimwire_codecs::packet::{Ipv4, protocol};
use slimwire_codecs::vj::{Decompressor, Kind, MAX_SLOTS};

use super::{Frame, LinkType, Skip};

/// Restores the VJ packets of a capture, so that they can be read as any other.
pub struct VjLine {
    /// Each direction has slots of its own. Only one link type says which way a frame went.
    directions: [Decompressor; 2],
    packet: Vec<u8>,
}

impl Default for VjLine {
    fn default() -> Self {
        Self { directions: [(); 2].map(|()| Decompressor::new(MAX_SLOTS)), packet: vec![0; u16::MAX.into()] }
    }
}

impl VjLine {
    /// A VJ frame as a raw-IP one, and any other frame as it is.
    #[inline]
    pub fn restore<'a>(&'a mut self, frame: &Frame<'a>) -> Result<Frame<'a>, Skip> {
        if frame.link.is_ppp() { self.restore_ppp(frame) } else { Ok(*frame) }
    }

    fn restore_ppp<'a>(&'a mut self, frame: &Frame<'a>) -> Result<Frame<'a>, Skip> {
        let payload =
            frame.ppp_payload().and_then(|(number, bytes)| Some((Kind::from_ppp_protocol(number)?, bytes)));
        let Some((kind, bytes)) = payload.filter(|&(kind, _)| kind != Kind::Ip) else { return Ok(*frame) };
        let is_sent = frame.link == LinkType::PPP_WITH_DIRECTION && frame.bytes.first() != Some(&0);
        let decompressor = &mut self.directions[usize::from(is_sent)];
        if frame.missing > 0 {
            decompressor.forget_all();
            return Err(Skip::CutBySnapLength);
        }
        let len = decompressor
            .decompress(frame.time, kind, bytes, &mut self.packet)
            .map_err(|_| Skip::VjNotRestored)?;
        let packet = &self.packet[..len];
        // VJ has no check of its own, and a frame that the capture missed spoils those that follow.
        if kind == Kind::Compressed && !Ipv4::new(packet).is_some_and(has_valid_tcp_checksum) {
            return Err(Skip::VjNotRestored);
        }
        Ok(Frame { link: LinkType::RAW, bytes: packet, ..*frame })
    }
}

fn has_valid_tcp_checksum(ip: Ipv4<'_>) -> bool {
    let sum =
        Sum::pseudo_header(ip.source().into(), ip.destination().into(), protocol::TCP, ip.payload().len());
    sum.bytes(ip.payload()).finish() == 0
}
