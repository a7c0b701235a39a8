//! LOWPAN_NHC for extension headers (RFC 6282 §4.2).

use crate::lowpan::reader::Reader;
use crate::lowpan::writer::Writer;
use crate::lowpan::{Error, mac};
use crate::packet::{ipv6, protocol};

const ID: u8 = 0b1110_0000;
const ID_MASK: u8 = 0b1111_0000;
const NH: u8 = 1;
/// By EID. 5 and 6 are reserved, and 7 is [`ID_IPV6`].
const PROTOCOLS: [u8; 5] = [
    protocol::HOP_BY_HOP,
    protocol::ROUTING,
    protocol::FRAGMENT,
    protocol::DESTINATION_OPTIONS,
    protocol::MOBILITY,
];
pub(super) const ID_IPV6: u8 = ID | 7 << 1;

/// A header's length is a multiple of this.
const UNIT: usize = 8;
/// The next header and the length, which come before the body.
const FIXED_LEN: usize = 2;
const FRAGMENT_BODY_LEN: usize = UNIT - FIXED_LEN;
const PAD_1: u8 = 0;
const PAD_N: u8 = 1;

/// An extension header that can be compressed.
#[derive(Clone, Copy)]
pub(super) struct Extension<'a> {
    eid: u8,
    pub next_header: u8,
    /// Without the padding that the far end will put back.
    body: &'a [u8],
    /// The rest of the packet.
    pub rest: &'a [u8],
}

impl<'a> Extension<'a> {
    pub(super) fn compressible(number: u8, bytes: &'a [u8]) -> Option<Self> {
        // A fragment header would gain nothing, and stacks disagree on whether it has a length byte.
        let eid = PROTOCOLS.iter().position(|&known| known == number && known != protocol::FRAGMENT)? as u8;
        let (&[next_header, _, ref body @ ..], rest) = ipv6::split_extension(bytes)? else { return None };
        let body = if has_options(number) { without_padding(body) } else { body };
        // Wireshark would lose bytes that follow "no next header".
        let is_safe = next_header != protocol::NO_NEXT_HEADER || rest.is_empty();
        (is_safe && body.len() < mac::MAX_FRAME_LEN).then_some(Self { eid, next_header, body, rest })
    }

    pub(super) fn drops_padding(self) -> bool {
        !(FIXED_LEN + self.body.len()).is_multiple_of(UNIT)
    }

    pub(super) fn hides_destination(self) -> bool {
        hides_destination(PROTOCOLS[usize::from(self.eid)], self.body)
    }

    /// Writes at most 129 bytes.
    pub(super) fn compress(self, next_is_compressed: bool, out: &mut Writer) {
        let id = ID | self.eid << 1;
        if next_is_compressed {
            out.put([id | NH]);
        } else {
            out.put([id, self.next_header]);
        }
        out.put([self.body.len() as u8]);
        out.put_slice(self.body);
    }
}

/// A restored extension header.
pub(super) struct Header {
    pub protocol: u8,
    pub len: usize,
    /// If so, the caller fills in the header's first byte.
    pub next_is_compressed: bool,
    pub hides_destination: bool,
}

pub(super) fn restore(id: u8, input: &mut Reader, out: &mut [u8]) -> Result<Header, Error> {
    let known = PROTOCOLS.get(usize::from(id >> 1 & 0b111)).filter(|_| id & ID_MASK == ID);
    let (&protocol, next_is_compressed) = (known.ok_or(Error::ReservedMode)?, id & NH != 0);
    let next_header = if next_is_compressed { 0 } else { input.u8()? };
    let body = match (protocol, input.u8()?) {
        // Some stacks send the fragment header's reserved byte where others send a length.
        (protocol::FRAGMENT, 0) => input.slice(FRAGMENT_BODY_LEN)?,
        (_, len) => input.slice(len.into())?,
    };
    let len = (FIXED_LEN + body.len()).next_multiple_of(UNIT);
    let padding = padding(len - FIXED_LEN - body.len());
    let is_valid = match (protocol, body) {
        // The length of a header in a true fragment cannot be inferred from the frame.
        (protocol::FRAGMENT, [offset, offset_and_more, _, _, _, _]) => {
            !next_is_compressed || (*offset == 0 && offset_and_more & 0b1111_1001 == 0)
        }
        (protocol::FRAGMENT, _) => false,
        _ => has_options(protocol) || padding.len() == 0,
    };
    if !is_valid {
        return Err(Error::BadExtensionHeader);
    }
    let bytes = [next_header, (len / UNIT - 1) as u8].into_iter().chain(body.iter().copied()).chain(padding);
    out.get_mut(..len).ok_or(Error::TooBig)?.iter_mut().zip(bytes).for_each(|(place, byte)| *place = byte);
    Ok(Header { protocol, len, next_is_compressed, hides_destination: hides_destination(protocol, body) })
}

fn has_options(number: u8) -> bool {
    matches!(number, protocol::HOP_BY_HOP | protocol::DESTINATION_OPTIONS)
}

/// While a routing header has segments left, checksums cover another destination than the IPv6 header's.
fn hides_destination(number: u8, body: &[u8]) -> bool {
    matches!((number, body), (protocol::ROUTING, [_kind, 1..=u8::MAX, ..]))
}

/// The one option that fills `len` bytes, which are fewer than a unit.
fn padding(len: usize) -> impl ExactSizeIterator<Item = u8> {
    let option =
        if len == 1 { [PAD_1; UNIT] } else { [PAD_N, (len as u8).saturating_sub(2), 0, 0, 0, 0, 0, 0] };
    option.into_iter().take(len)
}

/// Cuts off the last option if it is just what [`padding`] makes.
fn without_padding(options: &[u8]) -> &[u8] {
    let mut last = options;
    while let Some(rest @ [_, ..]) = match last {
        [PAD_1, rest @ ..] => Some(rest),
        [_, len, rest @ ..] => rest.get(usize::from(*len)..),
        _ => None,
    } {
        last = rest;
    }
    let is_padding = last.len() < UNIT && padding(last.len()).eq(last.iter().copied());
    if is_padding { &options[..options.len() - last.len()] } else { options }
}
