//! LOWPAN_IPHC: one IPv6 header (RFC 6282 §3).

use super::address::Form;
use crate::lowpan::reader::Reader;
use crate::lowpan::writer::Writer;
use crate::lowpan::{ContextId, Contexts, Ends, Error};
use crate::packet::{Ipv6, get_u32, ipv6, set_u32};

// The first byte.
const DISPATCH: u8 = 0b0110_0000;
const DISPATCH_MASK: u8 = 0b1110_0000;
const TF: u8 = 0b11 << 3;
const TF_BOTH: u8 = 0b00 << 3;
const TF_ECN_AND_FLOW: u8 = 0b01 << 3;
const TF_CLASS: u8 = 0b10 << 3;
const TF_NEITHER: u8 = 0b11 << 3;
const NH: u8 = 1 << 2;
const HLIM: u8 = 0b11;
/// By the value of HLIM, of which 0 means that the hop limit is in line.
const HOP_LIMITS: [u8; 4] = [0, 1, 64, 255];
const HLIM_OF: [u8; 256] = {
    let mut hlim = [0; 256];
    (hlim[1], hlim[64], hlim[255]) = (1, 2, 3);
    hlim
};
// The second byte, whose other bits are the forms of the addresses.
const CID: u8 = 1 << 7;

const ENCODING_LEN: u8 = 2;
const FLOW_LABEL: u32 = 0xf_ffff;

#[inline(always)]
pub(super) fn is_iphc(dispatch: u8) -> bool {
    dispatch & DISPATCH_MASK == DISPATCH
}

/// Writes at most 40 bytes.
#[inline(always)]
pub(super) fn compress(
    contexts: &Contexts,
    ends: &Ends,
    ip: Ipv6,
    next_is_compressed: bool,
    out: &mut Writer,
) {
    let start = out.len;
    out.len += ENCODING_LEN;
    let mut first = DISPATCH | write_class_and_flow(ip, out);
    if next_is_compressed {
        first |= NH;
    } else {
        out.put([ip.next_header()]);
    }
    let hlim = HLIM_OF[usize::from(ip.hop_limit())];
    first |= hlim;
    out.put_unless(hlim != 0, ip.hop_limit());
    let (addresses, _) = ip.header()[ipv6::SOURCE.start..].as_chunks();
    let source = Form::write_source(contexts, &addresses[0], &ends.source, out);
    let destination = Form::write_destination(contexts, &addresses[1], &ends.destination, out);
    let second = source.bits << 4 | destination.bits;
    match source.context.get() << 4 | destination.context.get() {
        0 => out.set(start, [first, second]),
        context_ids => {
            out.set(start, [first, second | CID]);
            out.insert(start + ENCODING_LEN, context_ids);
        }
    }
}

/// Returns TF. §3.2.1 moves the ECN bits in front of the DSCP.
#[inline(always)]
fn write_class_and_flow(ip: Ipv6, out: &mut Writer) -> u8 {
    if get_u32(ip.header(), ipv6::VERSION_CLASS_FLOW) == ipv6::version_class_flow(0, 0) {
        return TF_NEITHER;
    }
    let (class, flow) = (ip.traffic_class().rotate_right(2), ip.flow_label());
    let [_, high, middle, low] = flow.to_be_bytes();
    if flow == 0 {
        out.put([class]);
        TF_CLASS
    } else if class << 2 == 0 {
        out.put([class | high, middle, low]);
        TF_ECN_AND_FLOW
    } else {
        out.put([class, high, middle, low]);
        TF_BOTH
    }
}

/// Restores all but the payload length, and returns whether the next header is compressed. If it is, the
/// caller fills in its number too.
#[inline(always)]
pub(super) fn restore(
    contexts: &Contexts,
    ends: &Ends,
    input: &mut Reader,
    header: &mut [u8; ipv6::HEADER_LEN],
) -> Result<bool, Error> {
    let (first, source, destination) = read_encoding(input)?;
    let (class, flow) = match first & TF {
        TF_NEITHER => (0, 0),
        TF_CLASS => (input.u8()?, 0),
        TF_ECN_AND_FLOW => {
            input.array().map(|[a, b, c]| (a & 0b1100_0000, u32::from_be_bytes([0, a, b, c])))?
        }
        _ => input.array().map(|bytes @ [class, _, _, _]| (class, u32::from_be_bytes(bytes)))?,
    };
    set_u32(
        header,
        ipv6::VERSION_CLASS_FLOW,
        ipv6::version_class_flow(class.rotate_left(2), flow & FLOW_LABEL),
    );
    if first & NH == 0 {
        header[ipv6::NEXT_HEADER] = input.u8()?;
    }
    header[ipv6::HOP_LIMIT] = match first & HLIM {
        0 => input.u8()?,
        hlim => HOP_LIMITS[usize::from(hlim)],
    };
    let (addresses, _) = header[ipv6::SOURCE.start..].as_chunks_mut();
    source.read_source(contexts, &ends.source, input, &mut addresses[0])?;
    destination.read_destination(contexts, &ends.destination, input, &mut addresses[1])?;
    Ok(first & NH != 0)
}

/// Returns the first byte, and the forms of the source and the destination.
#[inline(always)]
fn read_encoding(input: &mut Reader) -> Result<(u8, Form, Form), Error> {
    let [first, second] = input.array()?;
    if !is_iphc(first) {
        return Err(Error::UnknownDispatch);
    }
    let context_ids = if second & CID == 0 { 0 } else { input.u8()? };
    let source = Form { bits: second >> 4 & 0b111, context: ContextId::from_low_nibble(context_ids >> 4) };
    Ok((first, source, Form { bits: second & 0b1111, context: ContextId::from_low_nibble(context_ids) }))
}

/// The contexts that a packet's outer header used, each with the bytes that it saved.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Savings([Option<(ContextId, u8)>; 2]);

impl Savings {
    pub(crate) fn of(compressed: &[u8]) -> Self {
        let Ok((_, source, destination)) = read_encoding(&mut Reader(compressed)) else {
            return Self::default();
        };
        Self(match [source, destination].map(|form| Some((form.context, form.saving()?))) {
            [Some((one, first)), Some((other, second))] if one == other => {
                [Some((one, first + second)), None]
            }
            distinct => distinct,
        })
    }

    /// Each context once.
    pub fn iter(self) -> impl Iterator<Item = (ContextId, u8)> {
        self.0.into_iter().flatten()
    }
}
