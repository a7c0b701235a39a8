//! LOWPAN_NHC for UDP (RFC 6282 §4.3).

use std::ops::Range;

use crate::lowpan::Error;
use crate::lowpan::reader::Reader;
use crate::lowpan::writer::Writer;
use crate::packet::checksum::{self, Sum};
use crate::packet::{Ipv6, Udp, get, protocol, set_u16, udp};

const ID: u8 = 0b1111_0000;
const ID_MASK: u8 = 0b1111_1000;
const CHECKSUM_ELIDED: u8 = 0b100;
const PORTS: u8 = 0b11;
const PORTS_WHOLE: u8 = 0b00;
const DESTINATION_8: u8 = 0b01;
const SOURCE_8: u8 = 0b10;
const BOTH_4: u8 = 0b11;

const BOTH_PORTS: Range<usize> = udp::SOURCE_PORT.start..udp::DESTINATION_PORT.end;

/// The high byte of a port that can be shortened.
const HIGH: u8 = 0xf0;
/// The nibble after that, in a port that can be cut to four bits.
const NEXT: u8 = 0xb0;

#[inline(always)]
pub(super) fn is_udp(id: u8) -> bool {
    id & ID_MASK == ID
}

/// The header, if `bytes` are a datagram whose length can be inferred.
#[inline(always)]
pub(super) fn compressible(bytes: &[u8]) -> Option<Udp<'_>> {
    Udp::new(bytes).filter(|udp| udp.length() == bytes.len())
}

#[inline(always)]
pub(super) fn compress(udp: Udp, elide_checksum: bool, out: &mut Writer) {
    let id = if elide_checksum { ID | CHECKSUM_ELIDED } else { ID };
    let ports @ [source_high, source, destination_high, destination] = get(udp.header(), BOTH_PORTS);
    if u32::from_be_bytes(ports) & 0xfff0_fff0 == u32::from_be_bytes([HIGH, NEXT, HIGH, NEXT]) {
        out.put([id | BOTH_4, source << 4 | destination & 0xf]);
    } else {
        let short_destination = destination_high == HIGH;
        let short_source = (source_high == HIGH) & !short_destination;
        out.put([id | (u8::from(short_source) * SOURCE_8) | (u8::from(short_destination) * DESTINATION_8)]);
        out.put_unless(short_source, source_high);
        out.put([source]);
        out.put_unless(short_destination, destination_high);
        out.put([destination]);
    }
    if !elide_checksum {
        out.put(udp.checksum().to_be_bytes());
    }
}

/// §4.3.2: the far end will compute a right checksum, so a wrong one must not be elided.
#[cold]
pub(super) fn verify_checksum(ip: Ipv6, udp: Udp) -> Result<(), Error> {
    let sum = pseudo_header(ip, udp.length()).bytes(udp.header()).bytes(udp.payload());
    if udp.checksum() != 0 && sum.finish() == 0 { Ok(()) } else { Err(Error::BadUdpChecksum) }
}

/// Restores all but the length, and returns whether the checksum was elided.
#[inline(always)]
pub(super) fn restore(id: u8, input: &mut Reader, header: &mut [u8; udp::HEADER_LEN]) -> Result<bool, Error> {
    let ports = match id & PORTS {
        PORTS_WHOLE => input.array()?,
        DESTINATION_8 => input.array().map(|[high, low, destination]| [high, low, HIGH, destination])?,
        SOURCE_8 => input.array().map(|[source, high, low]| [HIGH, source, high, low])?,
        _ => input.u8().map(|both| [HIGH, NEXT | both >> 4, HIGH, NEXT | both & 0xf])?,
    };
    header[BOTH_PORTS].copy_from_slice(&ports);
    if id & CHECKSUM_ELIDED == 0 {
        header[udp::CHECKSUM].copy_from_slice(&input.array::<2>()?);
    }
    Ok(id & CHECKSUM_ELIDED != 0)
}

/// Leaves the pseudo-header's sum in the checksum field, since the payload may not have arrived yet.
#[cold]
pub(super) fn start_checksum(ip: Ipv6, len: usize, header: &mut [u8]) {
    set_u16(header, udp::CHECKSUM, !pseudo_header(ip, len).finish());
}

/// Computes an elided UDP checksum, once `packet` is whole. `headers_len` is as [`restore`](super::restore)
/// gave it.
///
/// # Panics
/// If `packet` has no UDP header that ends there.
pub fn finish_checksum(packet: &mut [u8], headers_len: usize) {
    let datagram = &mut packet[headers_len - udp::HEADER_LEN..];
    let sum = checksum::of(datagram);
    // Zero would mean that there is no checksum.
    set_u16(datagram, udp::CHECKSUM, if sum == 0 { 0xffff } else { sum });
}

fn pseudo_header(ip: Ipv6, len: usize) -> Sum {
    Sum::pseudo_header(ip.source().into(), ip.destination().into(), protocol::UDP, len)
}
