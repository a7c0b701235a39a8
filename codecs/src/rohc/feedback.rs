//! Feedback elements (RFC 5795 §5.2.4.1, RFC 5225 §6.9).

use super::framing::{self, Cid};
use super::lsb::{Lsb, mask};
use super::wire::{Reader, Writer, well_formed};
use super::{Error, crc};

/// The longest element that [`Feedback::write`] makes.
pub(super) const MAX_LEN: usize = 12;

const MSN_BITS: u8 = 14;

// Each option's type and length.
const REJECT: u8 = 0x20;
const ACKNUMBER_NOT_VALID: u8 = 0x30;
/// ROHC-TCP's MSN option, which adds two bits below the fourteen.
const MSN: u8 = 0x41;
const CONTEXT_MEMORY: u8 = 0x90;
const CLOCK_RESOLUTION: u8 = 0xa1;

/// In order of urgency.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Kind {
    Ack,
    Nack,
    StaticNack,
}

/// The option with which a decompressor says that it cannot hold a flow's context.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Rejection {
    Reject,
    ContextMemory,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Feedback {
    pub kind: Kind,
    /// The low bits of the MSN of the last header that was restored, if one was.
    pub msn: Option<Lsb>,
    pub rejection: Option<Rejection>,
    pub clock_resolution: Option<u8>,
}

impl Feedback {
    /// A FEEDBACK-2. Its only option, if `msn` is absent, is ACKNUMBER-NOT-VALID.
    pub(super) fn new(kind: Kind, msn: Option<u16>) -> Self {
        let msn = msn.map(|msn| Lsb { bits: MSN_BITS, value: u32::from(msn) & mask(MSN_BITS) });
        Self { kind, msn, rejection: None, clock_resolution: None }
    }

    /// A FEEDBACK-1.
    pub(super) fn short_ack(msn: u8) -> Self {
        Self { msn: Some(Lsb { bits: 8, value: msn.into() }), ..Self::new(Kind::Ack, None) }
    }

    /// Parses what follows an element's type and size, and gives the CID too. ROHC-TCP has options of its own.
    pub(super) fn parse(
        element: &[u8],
        large_cids: bool,
        is_tcp: impl FnOnce(u16) -> bool,
    ) -> Result<(u16, Self), Error> {
        let mut reader = Reader::new(element);
        let cid = match *element {
            _ if large_cids => framing::read_large_cid(&mut reader)?,
            // Alone, the octet would be a FEEDBACK-1. A FEEDBACK-2 cannot start like an Add-CID.
            [first, _, ..] if let Some(cid) = framing::added_cid(first) => reader.u8().map(|_| cid)?,
            _ => 0,
        };
        if let [msn] = *reader.rest() {
            return Ok((cid, Self::short_ack(msn)));
        }

        let word = reader.u16()?;
        let crc_place = element.len() - reader.rest().len();
        let crc = reader.u8()?;
        if !crc::agrees(crc, crc::crc8_around(element, crc_place)) {
            // Without a context, librohc does not know the profile, and sends its STATIC-NACK in RFC 3095's form, with
            // this option in place of a CRC. Accepting it is safe, since a compressor may send IRs at any time.
            let is_librohc_static_nack =
                word == (Kind::StaticNack as u16) << MSN_BITS && crc == ACKNUMBER_NOT_VALID;
            return (is_librohc_static_nack && reader.rest().is_empty())
                .then(|| (cid, Self::new(Kind::StaticNack, None)))
                .ok_or(Error::BadCrc);
        }
        let kinds = [Kind::Ack, Kind::Nack, Kind::StaticNack];
        let kind = *kinds.get(usize::from(word >> MSN_BITS)).ok_or(Error::Malformed)?;
        let mut feedback = Self::new(kind, Some(word));
        feedback.read_options(reader, is_tcp(cid))?;
        Ok((cid, feedback))
    }

    /// RFC 5225 §6.9.2: an unknown or repeated option invalidates the whole element. RFC 6846 §8.3.2 skips unknown
    /// options.
    fn read_options(&mut self, mut reader: Reader<'_>, is_tcp: bool) -> Result<(), Error> {
        let mut seen = 0u16;
        while let Ok(option) = reader.u8() {
            match option {
                REJECT => self.rejection = Some(Rejection::Reject),
                ACKNUMBER_NOT_VALID => self.msn = None,
                CONTEXT_MEMORY => self.rejection = self.rejection.or(Some(Rejection::ContextMemory)),
                MSN if is_tcp => {
                    let low_bits = u32::from(reader.u8()? >> 6);
                    self.msn = self.msn.map(|msn| Lsb { bits: 16, value: msn.value << 2 | low_bits });
                }
                _ if is_tcp => {
                    reader.bytes(usize::from(option & 0x0f))?;
                    continue;
                }
                CLOCK_RESOLUTION => self.clock_resolution = Some(reader.u8()?),
                _ => return Err(Error::Malformed),
            }
            let type_bit = 1 << (option >> 4);
            well_formed(seen & type_bit == 0)?;
            seen |= type_bit;
        }
        well_formed(self.msn.is_some() || seen & 1 << (MSN >> 4) == 0)
    }

    /// Writes the whole element, and gives its length.
    pub(super) fn write(self, cid: Cid, out: &mut [u8; MAX_LEN]) -> usize {
        let mut buffer = [0; MAX_LEN];
        let mut data = Writer::new(&mut buffer);
        cid.write(&mut data);
        match self.msn {
            Some(Lsb { bits: 8, value }) => data.u8(value as u8),
            _ => self.write_feedback_2(&mut data),
        }

        let mut element = Writer::new(out);
        match data.len() as u8 {
            size @ ..=framing::FEEDBACK_CODE_MASK => element.u8(framing::FEEDBACK | size),
            size => element.bytes(&[framing::FEEDBACK, size]),
        }
        element.bytes(data.written());
        element.len()
    }

    fn write_feedback_2(self, data: &mut Writer<'_>) {
        data.u16((self.kind as u16) << MSN_BITS | self.msn.map_or(0, |msn| msn.value as u16));
        let crc_place = data.len();
        data.u8(0);
        if self.msn.is_none() {
            data.u8(ACKNUMBER_NOT_VALID);
        }
        match self.rejection {
            Some(Rejection::Reject) => data.u8(REJECT),
            Some(Rejection::ContextMemory) => data.u8(CONTEXT_MEMORY),
            None => {}
        }
        if let Some(milliseconds) = self.clock_resolution {
            data.bytes(&[CLOCK_RESOLUTION, milliseconds]);
        }
        let data = data.written();
        data[crc_place] = crc::crc8(data);
    }
}
