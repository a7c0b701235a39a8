use super::extension::{self, Extension};
use super::{Iids, base, udp};
use crate::lowpan::writer::{Buffer, Writer};
use crate::lowpan::{Config, DISPATCH_IPV6, Ends, Error, mac};
use crate::packet::{Ipv6, Udp, ipv6, protocol};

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
#[inline]
pub fn compress<'a>(
    config: &Config,
    ends: Ends,
    packet: &'a [u8],
    room: usize,
    scratch: &'a mut Scratch,
) -> Result<Compressed<'a>, Error> {
    let ip = Ipv6::new(packet).ok_or(Error::NotIpv6)?;
    // Nearly every packet is a lone IPv6 header, or one with UDP.
    let (len, payload) = match ip.next_header() {
        _ if ip.payload_len() != ip.payload().len()
            || room < ipv6::HEADER_LEN + crate::packet::udp::HEADER_LEN =>
        {
            compress_chain(config, ends.into(), ip, room, &mut scratch.0)?
        }
        protocol::UDP | protocol::TCP | protocol::ICMPV6 if !config.elide_udp_checksums => {
            let udp = udp::compressible(ip.payload()).filter(|_| ip.next_header() == protocol::UDP);
            let mut out = scratch.0.writer();
            base::compress(&config.contexts, ends.into(), ip, udp.is_some(), &mut out);
            udp.inspect(|&udp| udp::compress(udp, false, &mut out));
            (out.len, udp.map_or(ip.payload(), Udp::payload))
        }
        _ => compress_chain(config, ends.into(), ip, room, &mut scratch.0)?,
    };
    Ok(Compressed { headers: scratch.0.first(len), payload })
}

/// The general case. Each header says whether the next is compressed, so a chain that turns out too long is
/// written again, shorter.
#[inline(never)]
fn compress_chain<'a>(
    config: &Config,
    iids: Iids,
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
    let mut most = usize::MAX;
    while most > 0 {
        let mut out = buffer.writer();
        match write_chain(config, iids, ip, most, room, &mut out)? {
            Attempt::Done { payload } => return Ok((out.len, payload)),
            Attempt::KeepOnly { headers } => most = headers,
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
    iids: Iids,
    outer: Ipv6<'a>,
    most: usize,
    room: usize,
    out: &mut Writer,
) -> Result<Attempt<'a>, Error> {
    let (mut header, mut enclosing, mut destination_hidden) = (Header::Ipv6(outer), outer, false);
    let (mut written, mut worthwhile) = (0, 0);
    loop {
        let (number, rest) = header.following();
        let next = Header::compressible(config, number, rest).filter(|_| written + 1 < most);
        match header {
            Header::Ipv6(ip) if written == 0 => {
                base::compress(&config.contexts, iids, ip, next.is_some(), out)
            }
            Header::Ipv6(ip) => {
                out.put([extension::ID_IPV6]);
                base::compress(&config.contexts, inner_iids(enclosing, ip), ip, next.is_some(), out);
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
/// there the identifier on offer is one that cannot match.
fn inner_iids(outer: Ipv6, inner: Ipv6) -> Iids {
    let mut iids = Iids::from(outer);
    if outer.destination().is_multicast() {
        iids.destination = !Iids::from(inner).destination;
    }
    iids
}
