//! PPP in HDLC-like framing (RFC 1662).

use crate::DropReason;
use crate::serial::settings::MAX_MTU;
use crate::stream::stuffing::{Unstuffer, hdlc};

const ADDRESS_CONTROL: [u8; 2] = [0xff, 0x03];
/// The address, control, protocol and FCS.
const OVERHEAD: usize = 6;

/// The control characters that must be escaped, a bit for each (§7.1).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Accm(pub u32);

impl Accm {
    pub(crate) const ALL: Self = Self(u32::MAX);

    fn has(self, byte: u8) -> bool {
        self.0.checked_shr(byte.into()).is_some_and(|bits| bits & 1 == 1)
    }
}

/// What a receiver has asked of frames, through LCP.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Format {
    pub mru: usize,
    pub accm: Accm,
    pub short_protocol: bool,
    pub no_address_control: bool,
}

impl Format {
    /// Until LCP opens, and always for its own negotiation.
    pub(crate) const DEFAULT: Self =
        Self { mru: 1500, accm: Accm::ALL, short_protocol: false, no_address_control: false };

    /// Appends a frame whose information field is made of `parts`.
    pub(crate) fn write(self, protocol: u16, parts: &[&[u8]], out: &mut Vec<u8>) {
        let protocol = protocol.to_be_bytes();
        let header = [
            if self.no_address_control { &[][..] } else { &ADDRESS_CONTROL },
            if self.short_protocol { short_protocol(&protocol) } else { &protocol },
        ];
        if out.is_empty() {
            // Ends whatever noise the idle line has picked up (§4.4.2).
            out.push(hdlc::FLAG);
        }
        hdlc::write(header.iter().chain(parts).copied(), |byte| self.accm.has(byte), out);
    }
}

pub(super) struct Receiver(Unstuffer);

impl Receiver {
    pub(crate) fn new() -> Self {
        Self(Unstuffer::new(&hdlc::ALPHABET, MAX_MTU + OVERHEAD))
    }

    /// Takes a byte, and gives the protocol and information of the frame that it ends.
    pub(crate) fn push(&mut self, byte: u8, accm: Accm) -> Option<Result<(u16, &[u8]), DropReason>> {
        // The peer escapes these, so a modem on the way must have put this one in (§4.2).
        if accm.has(byte) {
            return None;
        }
        Some(self.0.push(byte)?.and_then(|frame| parse(frame)))
    }
}

fn parse(frame: &[u8]) -> Result<(u16, &[u8]), DropReason> {
    let body = hdlc::strip_fcs(frame)?;
    split_protocol(body.strip_prefix(&ADDRESS_CONTROL).unwrap_or(body)).ok_or(DropReason::ShortFrame)
}

/// The protocol field after Protocol-Field-Compression (RFC 1661 §6.5).
pub(super) fn short_protocol(protocol: &[u8; 2]) -> &[u8] {
    &protocol[usize::from(protocol[0] == 0)..]
}

/// Splits a packet into its protocol, of either length, and its information.
pub(super) fn split_protocol(packet: &[u8]) -> Option<(u16, &[u8])> {
    match *packet {
        [low, ref information @ ..] if low & 1 == 1 => Some((low.into(), information)),
        [high, low, ref information @ ..] => Some((u16::from_be_bytes([high, low]), information)),
        _ => None,
    }
}
