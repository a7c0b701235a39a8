//! CSLIP: the framing of RFC 1055, with the packet type in the first byte (RFC 1144 appendix B).

use slimwire_codecs::Time;
use slimwire_codecs::packet::checksum::{self, Sum};
use slimwire_codecs::packet::{Ip, protocol};
use slimwire_codecs::vj::{self, Kind};

use super::compression::{Compression, ROOM, VjOffer, form_of};
use super::session::Session;
use super::settings::{MAX_MTU, Serial};
use crate::codec_set::Form;
use crate::fragment::MIN_IPV6_MTU;
use crate::stream::stuffing::{Unstuffer, slip};
use crate::{DropReason, Output};

/// Set in the change mask, whose top bit is spare.
const COMPRESSED: u8 = 0x80;
/// Set in the IP version, where 4 becomes 7.
const UNCOMPRESSED: u8 = 0x30;
const FIRST_UNCOMPRESSED: u8 = 0x70;

/// What every peer takes, since SLIP cannot negotiate (RFC 1144 §5.1).
const OFFER: VjOffer = VjOffer { slots: vj::DEFAULT_SLOTS, compress_slot_id: true };

pub(super) struct Cslip {
    mtu: usize,
    /// Whether to start compressing once the peer does (appendix B.2).
    is_detecting: bool,
    compression: Compression,
    unstuffer: Unstuffer,
    outbox: Vec<u8>,
}

impl Cslip {
    pub(crate) fn new(link: &Serial) -> Self {
        let mut compression = Compression::default();
        compression.send_vj((link.profile.vj && !link.detect).then_some(OFFER));
        compression.receive_vj(Some(vj::MAX_SLOTS));
        let (is_detecting, unstuffer) =
            (link.profile.vj && link.detect, Unstuffer::new(&slip::ALPHABET, MAX_MTU));
        Self { mtu: link.mtu, is_detecting, compression, unstuffer, outbox: Vec::new() }
    }
}

impl Session for Cslip {
    fn mtu(&self, packet: Ip<'_>) -> Option<usize> {
        (matches!(packet, Ip::V4(_)) || self.mtu >= MIN_IPV6_MTU).then_some(self.mtu)
    }

    fn is_up(&self) -> bool {
        true
    }

    fn send(&mut self, now: Time, packet: Ip<'_>, out: &mut dyn Output) {
        let mut buffer = [0; ROOM];
        let (form, frame) = self.compression.compress(now, packet, self.mtu, &mut buffer, out.counters());
        match form {
            Form::VjCompressed => frame[0] |= COMPRESSED,
            Form::VjUncompressed => frame[0] |= UNCOMPRESSED,
            _ => {}
        }
        if self.outbox.is_empty() {
            // Ends whatever noise the idle line has picked up.
            self.outbox.push(slip::END);
        }
        slip::write(frame.iter().copied(), &mut self.outbox);
    }

    fn receive(&mut self, now: Time, bytes: &[u8], out: &mut dyn Output) {
        let mut buffer = [0; ROOM];
        for &byte in bytes {
            let Some(frame) = self.unstuffer.push(byte) else { continue };
            let checked = frame.and_then(|frame| {
                let kind = take_kind(frame);
                let restored =
                    self.compression.restore(now, form_of(kind), frame, &mut buffer, out.counters());
                let Some(packet) = restored else { return Ok(()) };
                is_intact(kind, packet).then_some(()).ok_or(DropReason::BadChecksum)?;
                if kind == Kind::Uncompressed && std::mem::take(&mut self.is_detecting) {
                    self.compression.send_vj(Some(OFFER));
                }
                out.deliver(packet);
                Ok(())
            });
            if let Err(damage) = checked {
                self.compression.lose_frame(damage, out.counters());
            }
        }
    }

    fn outbox(&mut self) -> &mut Vec<u8> {
        &mut self.outbox
    }

    fn compression(&self) -> &Compression {
        &self.compression
    }

    fn compression_mut(&mut self) -> &mut Compression {
        &mut self.compression
    }
}

/// Reads and clears the marks in the first byte of a frame, which is never empty.
fn take_kind(frame: &mut [u8]) -> Kind {
    let (kind, marks) = match frame[0] {
        COMPRESSED.. => (Kind::Compressed, COMPRESSED),
        FIRST_UNCOMPRESSED.. => (Kind::Uncompressed, UNCOMPRESSED),
        _ => (Kind::Ip, 0),
    };
    frame[0] &= !marks;
    kind
}

/// A compressed header has no check of its own, and any noise reads as one, so TCP's checksum stands in.
fn is_intact(kind: Kind, packet: &[u8]) -> bool {
    match Ip::new(packet).filter(|ip| ip.total_len() == packet.len()) {
        Some(ip @ Ip::V4(view)) if kind != Kind::Ip => {
            let sum = Sum::pseudo_header(ip.source(), ip.destination(), protocol::TCP, view.payload().len());
            sum.bytes(view.payload()).finish() == 0
        }
        Some(Ip::V4(view)) => checksum::of(view.header()) == 0,
        other => other.is_some(),
    }
}
