use super::address::ends_of;
use super::{base, extension, udp};
use crate::lowpan::reader::Reader;
use crate::lowpan::{Config, DISPATCH_IPV6, Ends, Error, MAX_DATAGRAM_LEN};
use crate::packet::udp::{HEADER_LEN as UDP_HEADER_LEN, LENGTH as UDP_LENGTH};
use crate::packet::{Ipv6, ipv6, protocol, set_u16};

/// Headers that were restored.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Restored<'a> {
    /// How much of the output they fill.
    pub headers_len: usize,
    /// The rest of the input, which belongs after them.
    pub payload: &'a [u8],
    /// Whether the whole packet must still go through [`finish_checksum`](super::finish_checksum).
    pub checksum_elided: bool,
}

/// Restores the headers at the start of `compressed`, which begins with a dispatch. `size` is that of the
/// whole packet, if `compressed` is only its first fragment.
#[inline(always)]
pub fn restore<'a>(
    config: &Config,
    ends: &Ends,
    compressed: &'a [u8],
    size: Option<usize>,
    out: &mut [u8],
) -> Result<Restored<'a>, Error> {
    match compressed {
        [dispatch, ..] if base::is_iphc(*dispatch) => {
            restore_ipv6(config, ends, Reader(compressed), size, out)
        }
        [DISPATCH_IPV6, payload @ ..] => Ok(Restored { headers_len: 0, payload, checksum_elided: false }),
        _ => Err(Error::UnknownDispatch),
    }
}

/// An IPv6 header, and the compressed headers within it. `size` and `out` begin at this header.
#[inline(always)]
fn restore_ipv6<'a>(
    config: &Config,
    ends: &Ends,
    mut input: Reader<'a>,
    size: Option<usize>,
    out: &mut [u8],
) -> Result<Restored<'a>, Error> {
    let (header, out) = out.split_first_chunk_mut().ok_or(Error::TooBig)?;
    let size = shrink(size, ipv6::HEADER_LEN)?;
    let inner = if base::restore(&config.contexts, ends, &mut input, header)? {
        let id = input.u8()?;
        let enclosing = Enclosing { header, destination_hidden: false };
        let (number, inner) = match udp::is_udp(id) {
            true => (protocol::UDP, restore_udp(config, enclosing, id, input, size, out)?),
            false => restore_extensions(config, enclosing, id, input, size, out)?,
        };
        header[ipv6::NEXT_HEADER] = number;
        inner
    } else {
        Restored { headers_len: 0, payload: input.0, checksum_elided: false }
    };
    set_u16(header, ipv6::PAYLOAD_LEN, length(size, inner.headers_len + inner.payload.len())?);
    Ok(Restored { headers_len: ipv6::HEADER_LEN + inner.headers_len, ..inner })
}

#[derive(Clone, Copy)]
struct Enclosing<'a> {
    header: &'a [u8; ipv6::HEADER_LEN],
    destination_hidden: bool,
}

impl<'a> Enclosing<'a> {
    fn ip(self) -> Result<Ipv6<'a>, Error> {
        Ipv6::new(self.header).ok_or(Error::NotIpv6)
    }
}

#[inline(always)]
fn restore_udp<'a>(
    config: &Config,
    enclosing: Enclosing,
    id: u8,
    mut input: Reader<'a>,
    size: Option<usize>,
    out: &mut [u8],
) -> Result<Restored<'a>, Error> {
    let header = out.first_chunk_mut().ok_or(Error::TooBig)?;
    let checksum_elided = udp::restore(id, &mut input, header)?;
    let len = length(size, UDP_HEADER_LEN + input.0.len())?;
    set_u16(header, UDP_LENGTH, len);
    if checksum_elided {
        if !config.restore_udp_checksums || enclosing.destination_hidden {
            return Err(Error::ElidedChecksum);
        }
        udp::start_checksum(enclosing.ip()?, len.into(), header);
    }
    Ok(Restored { headers_len: UDP_HEADER_LEN, payload: input.0, checksum_elided })
}

/// Any compressed header and those after it. Returns its protocol number too.
#[inline(never)]
fn restore_extensions<'a>(
    config: &Config,
    mut enclosing: Enclosing,
    id: u8,
    mut input: Reader<'a>,
    size: Option<usize>,
    out: &mut [u8],
) -> Result<(u8, Restored<'a>), Error> {
    // Every header uses up some of the output, so this bounds the depth.
    let limit = out.len().min(MAX_DATAGRAM_LEN);
    let out = &mut out[..limit];
    if udp::is_udp(id) {
        return Ok((protocol::UDP, restore_udp(config, enclosing, id, input, size, out)?));
    } else if id == extension::ID_IPV6 {
        return Ok((protocol::IPV6, restore_ipv6(config, &ends_of(enclosing.ip()?), input, size, out)?));
    }
    let header = extension::restore(id, &mut input, out)?;
    let mut inner = Restored { headers_len: 0, payload: input.0, checksum_elided: false };
    if header.next_is_compressed {
        enclosing.destination_hidden |= header.hides_destination;
        let (id, size) = (input.u8()?, shrink(size, header.len)?);
        (out[0], inner) = restore_extensions(config, enclosing, id, input, size, &mut out[header.len..])?;
    }
    Ok((header.protocol, Restored { headers_len: header.len + inner.headers_len, ..inner }))
}

#[inline(always)]
fn shrink(size: Option<usize>, header_len: usize) -> Result<Option<usize>, Error> {
    size.map(|size| size.checked_sub(header_len).ok_or(Error::BadFragment)).transpose()
}

/// A length field: from the fragment header if there is one, or else from what the frame holds.
#[inline(always)]
fn length(size: Option<usize>, in_frame: usize) -> Result<u16, Error> {
    match size {
        Some(size) if size < in_frame => Err(Error::BadFragment),
        _ => u16::try_from(size.unwrap_or(in_frame)).map_err(|_| Error::TooBig),
    }
}
