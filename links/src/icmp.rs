//! ICMP errors for what only a link can know (RFC 792, RFC 4443). The kernel sends all others.

use std::net::IpAddr;
use std::time::Duration;

use slimwire_codecs::Time;
use slimwire_codecs::packet::checksum::Sum;
use slimwire_codecs::packet::{Ip, ipv4, protocol, set_u16, set_u32};

use super::{IpHeader, Output};

const TYPE: usize = 0;
const CODE: usize = 1;
const CHECKSUM: std::ops::Range<usize> = 2..4;
const PARAMETER: std::ops::Range<usize> = 4..8;
const HEADER_LEN: usize = 8;

/// The longest errors that every host must take (RFC 1812 §4.3.2.3, RFC 4443 §2.4).
const MAX_V4_LEN: usize = 576;
const MAX_V6_LEN: usize = 1280;

const INTERVAL: Duration = Duration::from_millis(10);
const BURST: u32 = 50;

/// Why a packet went no further.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Problem {
    /// It is longer than this MTU, and may not be fragmented.
    TooBig(u16),
    /// Nobody has its destination address.
    AddressUnreachable,
    /// Nothing listens on its destination port.
    PortUnreachable,
    /// Its source address means nothing beyond the link that it came from.
    BeyondScope,
}

/// Sends errors, at a limited rate.
#[derive(Debug, Default)]
pub struct Reporter {
    paid_until: Time,
}

impl Reporter {
    /// Tells the sender of `packet` about a problem, unless the RFCs or the rate limit forbid it.
    pub fn report(&mut self, now: Time, problem: Problem, packet: Ip<'_>, out: &mut dyn Output) {
        if let Some(path) = out.path(packet.source())
            && let Some(error) = self.error(now, problem, packet, path.source, &mut [0; MAX_V6_LEN])
        {
            out.give_to_host(error);
        }
    }

    /// The same error, from `source`, for a caller that sends it another way.
    pub fn error<'a>(
        &mut self,
        now: Time,
        problem: Problem,
        packet: Ip<'_>,
        source: IpAddr,
        buffer: &'a mut [u8; MAX_V6_LEN],
    ) -> Option<&'a [u8]> {
        if !deserves_error(packet) || self.paid_until > now + INTERVAL * BURST {
            return None;
        }
        self.paid_until = self.paid_until.max(now) + INTERVAL;
        Some(write(problem, packet, source, buffer))
    }
}

/// RFC 1812 §4.3.2.7 and RFC 4443 §2.4(e): no error about an error, a later fragment or a group.
fn deserves_error(packet: Ip<'_>) -> bool {
    const V4_ERRORS: [u8; 5] = [3, 4, 5, 11, 12];
    const FIRST_V6_INFORMATIONAL: u8 = 128;
    let transport = packet.transport();
    let is_error = match (transport.protocol, transport.bytes.get(TYPE)) {
        (protocol::ICMP, Some(kind)) => V4_ERRORS.contains(kind),
        (protocol::ICMPV6, Some(&kind)) => kind < FIRST_V6_INFORMATIONAL,
        _ => false,
    };
    let is_later_fragment = matches!(packet, Ip::V4(ip) if ip.flags_offset() & ipv4::OFFSET_MASK != 0);
    let is_no_host = |address: IpAddr| address.is_multicast() || address.is_unspecified();
    !(is_error || is_later_fragment || is_no_host(packet.source()) || is_no_host(packet.destination()))
}

fn write<'a>(problem: Problem, packet: Ip<'_>, source: IpAddr, buffer: &'a mut [u8; MAX_V6_LEN]) -> &'a [u8] {
    let destination = packet.source();
    let (protocol, max_len) = match packet {
        Ip::V4(_) => (protocol::ICMP, MAX_V4_LEN),
        Ip::V6(_) => (protocol::ICMPV6, MAX_V6_LEN),
    };
    let (kind, code, parameter) = match (packet, problem) {
        (Ip::V4(_), Problem::TooBig(mtu)) => (3, 4, mtu),
        (Ip::V4(_), Problem::AddressUnreachable | Problem::BeyondScope) => (3, 1, 0),
        (Ip::V4(_), Problem::PortUnreachable) => (3, 3, 0),
        (Ip::V6(_), Problem::TooBig(mtu)) => (2, 0, mtu),
        (Ip::V6(_), Problem::AddressUnreachable) => (1, 3, 0),
        (Ip::V6(_), Problem::PortUnreachable) => (1, 4, 0),
        (Ip::V6(_), Problem::BeyondScope) => (1, 2, 0),
    };
    let ip_len = IpHeader::len_for(destination);
    let quoted_len = packet.bytes().len().min(max_len - ip_len - HEADER_LEN);
    let error = &mut buffer[..ip_len + HEADER_LEN + quoted_len];

    let message = &mut error[ip_len..];
    (message[TYPE], message[CODE]) = (kind, code);
    set_u16(message, CHECKSUM, 0);
    set_u32(message, PARAMETER, parameter.into());
    message[HEADER_LEN..].copy_from_slice(&packet.bytes()[..quoted_len]);
    let sum = match packet {
        Ip::V4(_) => Sum::default(),
        Ip::V6(_) => Sum::pseudo_header(source, destination, protocol, message.len()),
    };
    set_u16(message, CHECKSUM, sum.bytes(message).finish());
    IpHeader { source, destination, protocol, traffic_class: 0, id: 0 }.write(error);
    error
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_error_owes_nothing_to_what_its_buffer_held() {
        let (source, destination) = (IpAddr::from([192, 0, 2, 1]), IpAddr::from([192, 0, 2, 2]));
        let mut packet = [0; 28];
        IpHeader { source, destination, protocol: protocol::UDP, traffic_class: 0, id: 0 }.write(&mut packet);
        let error = |fill| {
            write(Problem::PortUnreachable, Ip::new(&packet).unwrap(), destination, &mut [fill; _]).to_vec()
        };
        assert_eq!(error(0x55), error(0));
    }
}
