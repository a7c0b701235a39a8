//! Configs and packets of any size.

use std::net::{IpAddr, Ipv4Addr};

use slimwire_codecs::Time;
use slimwire_codecs::lowpan::{self, Ends, mac};
use slimwire_codecs::packet::{ipv4, ipv6, protocol, set_u16, udp};
use slimwire_links::IpHeader;
use slimwire_traffic::capture::Timed;
use slimwire_traffic::synthetic::{Headers, Hosts};

pub(crate) const PORTS: &str = "[dataplane]\nports = [\"lan0\"]\n";

/// From the range that is kept for benchmarks.
pub(crate) fn address(number: usize) -> IpAddr {
    Ipv4Addr::from_bits(Ipv4Addr::new(198, 18, 0, 1).to_bits() + number as u32).into()
}

pub(crate) fn list(count: usize, item: impl Fn(usize) -> String) -> String {
    format!("{:?}", (0..count).map(item).collect::<Vec<_>>())
}

pub(crate) fn prefix(number: usize) -> String {
    format!("2001:db8:{:x}:{:x}::/64", number >> 16, number & 0xffff)
}

pub(crate) fn trunks(count: usize, prefixes_each: usize) -> String {
    let link = |link| {
        let prefixes = list(prefixes_each, |number| prefix(link * prefixes_each + number));
        format!("[links.l{link}]\ntype = \"trunk\"\npeer = \"{}\"\nprefixes = {prefixes}\n", address(link))
    };
    [PORTS.to_owned()].into_iter().chain((0..count).map(link)).collect()
}

/// A microsecond apart, so that nothing expires.
pub(crate) fn timed(packets: impl IntoIterator<Item = Vec<u8>>) -> Vec<Timed> {
    (1..).map(|micros| Time::from_nanos(1000 * micros)).zip(packets).collect()
}

pub(crate) fn datagram(hosts: Hosts, flow: usize, payload_len: usize) -> Vec<u8> {
    let (mut headers, mut packet) = (Headers::new(hosts, flow, 0), Vec::new());
    headers.begin(&mut packet, udp::HEADER_LEN + payload_len);
    headers.finish_udp(&mut packet, 5001);
    packet
}

/// Each flow sends a packet in each round.
pub(crate) fn flows(count: usize, rounds: usize) -> Vec<Timed> {
    timed((0..count * rounds).map(|turn| datagram(Hosts::EXAMPLE, turn % count, 10)))
}

pub(crate) fn ip_packet(
    Hosts { source, destination, .. }: Hosts,
    protocol: u8,
    id: u16,
    payload: &[u8],
) -> Vec<u8> {
    let mut packet = [&vec![0; IpHeader::len_for(source)], payload].concat();
    IpHeader { source, destination, protocol, traffic_class: 0, id }.write(&mut packet);
    packet
}

/// A datagram under this many IPv6 headers in all.
pub(crate) fn tunnelled(depth: usize) -> Vec<u8> {
    let wrap = |inner: Vec<u8>, _| ip_packet(Hosts::EXAMPLE_V6, protocol::IPV6, 0, &inner);
    (1..depth).fold(datagram(Hosts::EXAMPLE_V6, 0, 10), wrap)
}

/// A datagram behind this many extension headers of eight bytes.
pub(crate) fn with_extensions(count: usize) -> Vec<u8> {
    let header = |next| [next, 0, 1, 4, 0, 0, 0, 0];
    let chain = (1..count).flat_map(|_| header(protocol::DESTINATION_OPTIONS)).chain(header(protocol::UDP));
    let payload: Vec<_> =
        chain.chain(datagram(Hosts::EXAMPLE_V6, 0, 10).split_off(ipv6::HEADER_LEN)).collect();
    ip_packet(Hosts::EXAMPLE_V6, protocol::DESTINATION_OPTIONS, 0, &payload)
}

/// Eight bytes of an IPComp datagram that never ends.
pub(crate) fn ipcomp_fragment(id: usize, place: usize) -> Vec<u8> {
    let mut packet = ip_packet(Hosts::EXAMPLE, protocol::IPCOMP, id as u16, &[0; 8]);
    set_u16(&mut packet, ipv4::FLAGS_OFFSET, ipv4::MORE_FRAGMENTS | place as u16);
    ipv4::fill_checksum(&mut packet[..ipv4::HEADER_LEN]);
    packet
}

/// From each sender, the first frame of as long a datagram as 6LoWPAN has.
pub(crate) fn first_fragments(senders: usize) -> Vec<Timed> {
    let packet =
        datagram(Hosts::EXAMPLE_V6, 0, lowpan::MAX_DATAGRAM_LEN - ipv6::HEADER_LEN - udp::HEADER_LEN);
    timed((0..senders as u64).map(|sender| {
        let ends = Ends { source: mac::Address::Long(sender), destination: mac::Address::Short(1) };
        let (envelope, mut first) = (lowpan::Envelope::new(1, ends), None);
        let keep = |frame: &[u8]| _ = first.get_or_insert_with(|| frame.to_vec());
        lowpan::Compressor::default().compress(&Default::default(), &envelope, &packet, keep).unwrap();
        first.unwrap()
    }))
}
