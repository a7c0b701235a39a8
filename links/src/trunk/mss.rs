//! Lowers the maximum segment size that a TCP SYN announces (RFC 9293 §3.7.1).

use slimwire_codecs::packet::{Ip, Tcp, checksum, get_u16, ipv4, ipv6, protocol, set_u16, tcp};

const END_OF_OPTIONS: u8 = 0;
const NO_OPERATION: u8 = 1;
const MAXIMUM_SEGMENT_SIZE: u8 = 2;
/// Every host accepts segments of this size.
const SMALLEST: usize = 536;

/// A change to one packet.
pub(super) struct Clamp {
    tcp_start: usize,
    /// Where the value is, from the start of the TCP header.
    offset: usize,
    value: u16,
}

impl Clamp {
    /// The change that keeps a connection's packets to `max_packet` bytes, if `packet` is a SYN that allows more.
    pub(super) fn of(packet: &[u8], max_packet: usize) -> Option<Self> {
        let ip = Ip::new(packet)?;
        let transport = ip.transport();
        let header = Tcp::new(transport.bytes).filter(|_| transport.protocol == protocol::TCP)?;
        if header.flags() & tcp::SYN == 0 {
            return None;
        }
        let ip_len = if matches!(ip, Ip::V4(_)) { ipv4::HEADER_LEN } else { ipv6::HEADER_LEN };
        let value = max_packet.saturating_sub(ip_len + tcp::HEADER_LEN).max(SMALLEST) as u16;
        let mut options = header.options();
        loop {
            match *options {
                [MAXIMUM_SEGMENT_SIZE, 4, high, low, ..] => {
                    let tcp_start = transport.bytes.as_ptr().addr() - packet.as_ptr().addr();
                    let offset = header.header_len() - options.len() + 2;
                    return (u16::from_be_bytes([high, low]) > value).then_some(Self {
                        tcp_start,
                        offset,
                        value,
                    });
                }
                [NO_OPERATION, ..] => options = &options[1..],
                [kind, len @ 2..=u8::MAX, ..] if kind != END_OF_OPTIONS => {
                    options = options.get(len.into()..)?
                }
                _ => return None,
            }
        }
    }

    pub(super) fn apply(self, packet: &mut [u8]) {
        let (header, field) = (&mut packet[self.tcp_start..], self.offset..self.offset + 2);
        // A value at an odd offset counts in the checksum with its bytes swapped.
        let as_summed = |value: u16| if self.offset.is_multiple_of(2) { value } else { value.swap_bytes() };
        let (old, new) = (as_summed(get_u16(header, field.clone())), as_summed(self.value));
        set_u16(header, tcp::CHECKSUM, checksum::update(get_u16(header, tcp::CHECKSUM), old, new));
        set_u16(header, field, self.value);
    }
}

#[cfg(test)]
mod tests {
    use slimwire_codecs::packet::checksum::Sum;

    use super::*;
    use crate::IpHeader;

    fn segment(address: &str, flags: u8, options: [u8; 8]) -> Vec<u8> {
        let address = address.parse().unwrap();
        let start = IpHeader::len_for(address);
        let mut packet = [&vec![0; start + tcp::HEADER_LEN][..], &options].concat();
        IpHeader { source: address, destination: address, protocol: protocol::TCP, traffic_class: 0, id: 0 }
            .write(&mut packet);
        let header = &mut packet[start..];
        (header[tcp::OFFSET_RESERVED], header[tcp::FLAGS]) = (7 << 4, flags);
        let sum = Sum::pseudo_header(address, address, protocol::TCP, header.len()).bytes(header).finish();
        set_u16(header, tcp::CHECKSUM, sum);
        packet
    }

    #[test]
    fn only_a_syn_that_allows_too_much_is_changed_and_its_checksum_stays_right() {
        let (v4, v6, syn) = ("192.0.2.1", "2001:db8::1", tcp::SYN);
        for (address, flags, options, expected) in [
            (v4, syn, [2, 4, 5, 180, 0, 0, 0, 0], Some([2, 4, 5, 80, 0, 0, 0, 0])),
            (v6, syn | tcp::ACK, [3, 3, 7, 2, 4, 5, 160, 0], Some([3, 3, 7, 2, 4, 5, 60, 0])),
            (v4, syn, [2, 4, 5, 0, 0, 0, 0, 0], None),
            (v4, tcp::ACK, [2, 4, 5, 180, 0, 0, 0, 0], None),
            (v4, syn, [8, 0, 2, 4, 5, 180, 0, 0], None),
            (v4, syn, [1, 1, 1, 1, 1, 2, 4, 5], None),
        ] {
            let mut packet = segment(address, flags, options);
            let clamped = Clamp::of(&packet, 1400).map(|clamp| clamp.apply(&mut packet)).map(|()| packet);
            assert_eq!(clamped, expected.map(|options| segment(address, flags, options)));
        }
    }
}
