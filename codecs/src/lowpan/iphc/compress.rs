use super::address::ends_of;
use super::extension::{self, Extension};
use super::{base, udp};
use crate::lowpan::writer::{Buffer, Writer};
use crate::lowpan::{Config, DISPATCH_IPV6, Ends, Error, mac};
use crate::packet::{Ipv6, Udp, ipv6, protocol};

const MAX_PLAIN_LEN: usize = ipv6::HEADER_LEN + crate::packet::udp::HEADER_LEN;

/// Where [`compress`] writes.
#[derive(Clone, Debug, Default)]
pub struct Scratch(Buffer);

/// A compressed packet, in two parts.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Compressed<'a> {
    /// The dispatch and the compressed headers.
    pub headers: &'a [u8],
    /// The rest of the packet, as it was.
    pub payload: &'a [u8],
}

/// Compresses as many of a packet's headers as gain by it and fit in `room` bytes. 40 are always enough for
/// the first.
#[inline(always)]
pub fn compress<'a>(
    config: &Config,
    ends: &Ends,
    packet: &'a [u8],
    room: usize,
    scratch: &'a mut Scratch,
) -> Result<Compressed<'a>, Error> {
    let ip = Ipv6::new(packet).ok_or(Error::NotIpv6)?;
    let is_plain =
        ip.payload_len() == ip.payload().len() && room >= MAX_PLAIN_LEN && !config.contexts.has_long();
    let mut out = scratch.0.writer();
    // Nearly every packet is a lone IPv6 header, or one with UDP.
    let (len, payload) = if is_plain
        && ip.next_header() == protocol::UDP
        && !config.elide_udp_checksums
        && let Some(udp) = udp::compressible(ip.payload())
    {
        base::compress(&config.contexts, ends, ip, true, &mut out);
        udp::compress(udp, false, &mut out);
        (out.len, udp.payload())
    } else if is_plain && matches!(ip.next_header(), protocol::TCP | protocol::ICMPV6) {
        base::compress(&config.contexts, ends, ip, false, &mut out);
        (out.len, ip.payload())
    } else {
        compress_chain(config, ends, ip, room, &mut scratch.0)?
    };
    Ok(Compressed { headers: scratch.0.first(len), payload })
}

/// The general case. Each header says whether the next is compressed, so a chain that turns out too long is
/// written again, shorter.
#[inline(never)]
fn compress_chain<'a>(
    config: &Config,
    ends: &Ends,
    ip: Ipv6<'a>,
    room: usize,
    buffer: &mut Buffer,
) -> Result<(u8, &'a [u8]), Error> {
    if ip.payload_len() != ip.payload().len() {
        // IPHC would put the length right, and so change the packet.
        buffer.writer().put([DISPATCH_IPV6]);
        return Ok((1, ip.bytes()));
    }
    let room = room.min(mac::MAX_FRAME_LEN - mac::FCS_LEN);
    let mut max_headers = usize::MAX;
    while max_headers > 0 {
        let mut out = buffer.writer();
        match write_chain(config, ends, ip, max_headers, room, &mut out)? {
            Attempt::Done { payload } => return Ok((out.len, payload)),
            Attempt::KeepOnly { headers } => max_headers = headers,
        }
    }
    Err(Error::TooBig)
}

enum Attempt<'a> {
    Done { payload: &'a [u8] },
    KeepOnly { headers: usize },
}

#[derive(Clone, Copy)]
enum Header<'a> {
    Ipv6(Ipv6<'a>),
    Extension(Extension<'a>),
    Udp(Udp<'a>),
}

impl<'a> Header<'a> {
    fn compressible(config: &Config, number: u8, bytes: &'a [u8]) -> Option<Self> {
        match number {
            protocol::UDP => udp::compressible(bytes).map(Self::Udp),
            _ if !config.compress_extensions => None,
            protocol::IPV6 => {
                Ipv6::new(bytes).filter(|ip| ip.payload_len() == ip.payload().len()).map(Self::Ipv6)
            }
            _ => Extension::compressible(number, bytes).map(Self::Extension),
        }
    }

    /// The number of the next header, and the bytes after this one.
    fn following(self) -> (u8, &'a [u8]) {
        match self {
            Self::Ipv6(ip) => (ip.next_header(), ip.payload()),
            Self::Extension(extension) => (extension.next_header, extension.rest),
            Self::Udp(udp) => (protocol::NO_NEXT_HEADER, udp.payload()),
        }
    }
}

fn write_chain<'a>(
    config: &Config,
    ends: &Ends,
    outer: Ipv6<'a>,
    max_headers: usize,
    room: usize,
    out: &mut Writer,
) -> Result<Attempt<'a>, Error> {
    let (mut header, mut enclosing, mut destination_hidden) = (Header::Ipv6(outer), outer, false);
    let (mut written, mut worthwhile) = (0, 0);
    loop {
        let (number, rest) = header.following();
        let next = Header::compressible(config, number, rest).filter(|_| written + 1 < max_headers);
        match header {
            Header::Ipv6(ip) if written == 0 => {
                base::compress(&config.contexts, ends, ip, next.is_some(), out)
            }
            Header::Ipv6(ip) => {
                out.put([extension::ID_IPV6]);
                base::compress(&config.contexts, &inner_ends(enclosing, ip), ip, next.is_some(), out);
                (enclosing, destination_hidden) = (ip, false);
            }
            Header::Extension(extension) => {
                extension.compress(next.is_some(), out);
                destination_hidden |= extension.hides_destination();
            }
            Header::Udp(udp) => {
                let elide_checksum = config.elide_udp_checksums && !destination_hidden;
                if elide_checksum {
                    udp::verify_checksum(enclosing, udp)?;
                }
                udp::compress(udp, elide_checksum, out);
            }
        }
        if usize::from(out.len) > room {
            return Ok(Attempt::KeepOnly { headers: written });
        }
        written += 1;
        // An extension header gains only its padding, or by letting those after it be compressed.
        if !matches!(header, Header::Extension(extension) if !extension.drops_padding()) {
            worthwhile = written;
        }
        match next {
            Some(next) => header = next,
            None if worthwhile < written => return Ok(Attempt::KeepOnly { headers: worthwhile }),
            None => return Ok(Attempt::Done { payload: rest }),
        }
    }
}

/// Under a multicast header, Wireshark takes an elided destination from the MAC address, against §3.2.2. So
/// in that case the compressor is given an identifier that cannot match.
fn inner_ends(outer: Ipv6, inner: Ipv6) -> Ends {
    let mut ends = ends_of(outer);
    if outer.destination().is_multicast() {
        ends.destination = mac::Address::with_iid(!inner.destination().to_bits() as u64);
    }
    ends
}
