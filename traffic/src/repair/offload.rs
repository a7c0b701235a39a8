//! The work that a recording host leaves to its network card: lengths, segmentation and checksums.

use std::collections::HashMap;

use slimwire_codecs::packet::checksum::{self, Sum};
use slimwire_codecs::packet::{
    Flow, Ip, Tcp, get_u16, get_u32, ipv4, ipv6, protocol, set_u16, set_u32, tcp, udp,
};

use super::{MTU, Repairs};
use crate::synthetic::fill_transport_checksum;

/// When this many connections' segment sizes are known, they are all forgotten.
const MAX_CONNECTIONS: usize = 100_000;
/// A smaller MSS is ignored, so that a capture cannot turn one packet into a great many.
const MIN_MSS: usize = 256;

/// Takes a finished packet, and how many of its last bytes were invented.
type Emit<'a> = dyn FnMut(Ip<'_>, usize) + 'a;

pub(super) struct Offload {
    /// The MSS that each flow's receiver announced in its SYN.
    segment_sizes: HashMap<Flow, usize>,
    noise: fastrand::Rng,
    packet: Vec<u8>,
    segment: Vec<u8>,
}

impl Offload {
    pub(super) fn new() -> Self {
        let noise = fastrand::Rng::with_seed(0);
        Self { segment_sizes: HashMap::new(), noise, packet: Vec::new(), segment: Vec::new() }
    }

    /// Gives the packets that the wire would carry for one of `wire_len` bytes, of which the capture has `kept`.
    pub(super) fn finish(
        &mut self,
        kept: &[u8],
        wire_len: usize,
        repairs: &mut Repairs,
        emit: &mut Emit<'_>,
    ) {
        let invented = wire_len - kept.len();
        self.packet.clear();
        self.packet.extend_from_slice(kept);
        self.packet.resize(wire_len, 0);
        self.noise.fill(&mut self.packet[kept.len()..]);
        let has_zero_length = Ip::new(kept).is_some_and(|ip| ip.total_len() != wire_len);
        if has_zero_length {
            repairs.zero_lengths += 1;
            remove_jumbo_option(&mut self.packet);
        }
        let Some(ip) = Ip::new(&self.packet) else { return };
        let layout = Layout::of(ip);
        if let Some((flow, mss)) = announced_mss(ip) {
            if self.segment_sizes.len() >= MAX_CONNECTIONS {
                self.segment_sizes.clear();
            }
            self.segment_sizes.insert(flow, mss);
        }

        if let Some(layout) = layout.filter(|layout| self.packet.len() > MTU && layout.may_be_segmented) {
            repairs.oversize_packets += 1;
            let mss = self.segment_sizes.get(&Flow::of(ip)).copied();
            return self.cut(layout, mss, invented, emit);
        }
        let invented = invented.min(self.packet.len());
        // No wire carries a longer one.
        self.packet.truncate(u16::MAX.into());
        set_ip_length(&mut self.packet);
        let was_wrong = fix_ip_checksum(&mut self.packet) & !has_zero_length
            | (layout.is_some() && fix_transport_checksum(&mut self.packet)) & (invented == 0);
        repairs.checksums += u64::from(was_wrong);
        if let Some(ip) = Ip::new(&self.packet) {
            emit(ip, invented);
        }
    }

    /// Cuts the packet as TCP or UDP segmentation offload does.
    fn cut(&mut self, layout: Layout, mss: Option<usize>, invented: usize, emit: &mut Emit<'_>) {
        let (headers, payload) = self.packet.split_at(layout.payload_start);
        // RFC 9293 §3.7.1: the MSS does not allow for TCP's options.
        let options_len = (layout.payload_start - layout.transport_start).saturating_sub(tcp::HEADER_LEN);
        let size = mss.map_or(MTU, |mss| mss - options_len).min(MTU - headers.len());
        let segment = &mut self.segment;
        for (index, piece) in payload.chunks(size).enumerate() {
            let (offset, following) = (index * size, payload.len() - index * size - piece.len());
            segment.clear();
            segment.extend_from_slice(headers);
            segment.extend_from_slice(piece);
            if layout.is_v4 {
                set_u16(segment, ipv4::ID, get_u16(headers, ipv4::ID).wrapping_add(index as u16));
            }
            let transport = &mut segment[layout.transport_start..];
            if layout.is_tcp {
                set_u32(
                    transport,
                    tcp::SEQUENCE,
                    get_u32(transport, tcp::SEQUENCE).wrapping_add(offset as u32),
                );
                let only_first = if index > 0 { tcp::CWR } else { 0 };
                let only_last = if following > 0 { tcp::FIN | tcp::PSH } else { 0 };
                transport[tcp::FLAGS] &= !(only_first | only_last);
            } else {
                set_u16(transport, udp::LENGTH, transport.len() as u16);
            }
            set_ip_length(segment);
            fix_ip_checksum(segment);
            fill_transport_checksum(segment);
            if let Some(ip) = Ip::new(segment) {
                emit(ip, invented.saturating_sub(following).min(piece.len()));
            }
        }
    }
}

/// Where the headers end, in a TCP or UDP packet of a kind that network cards work on.
#[derive(Clone, Copy)]
struct Layout {
    is_v4: bool,
    is_tcp: bool,
    /// A long UDP datagram without DF was not offloaded, and would be fragmented.
    may_be_segmented: bool,
    transport_start: usize,
    payload_start: usize,
}

impl Layout {
    /// `None` too behind IP options or extension headers, where the checksum may cover another destination.
    fn of(ip: Ip<'_>) -> Option<Self> {
        let (transport_start, may_fragment) = match ip {
            Ip::V4(ip) => (ipv4::HEADER_LEN, !ip.dont_fragment()),
            Ip::V6(_) => (ipv6::HEADER_LEN, false),
        };
        let transport = ip.transport();
        let header_len = match transport.protocol {
            _ if transport_start + transport.bytes.len() != ip.bytes().len() => return None,
            protocol::TCP => Tcp::new(transport.bytes)?.header_len(),
            protocol::UDP if transport.bytes.len() >= udp::HEADER_LEN => udp::HEADER_LEN,
            _ => return None,
        };
        let is_tcp = transport.protocol == protocol::TCP;
        Some(Self {
            is_v4: matches!(ip, Ip::V4(_)),
            is_tcp,
            may_be_segmented: is_tcp || !may_fragment,
            transport_start,
            payload_start: transport_start + header_len,
        })
    }
}

/// If this is a SYN with an MSS option, the opposite flow and that MSS.
fn announced_mss(ip: Ip<'_>) -> Option<(Flow, usize)> {
    let transport = Some(ip.transport()).filter(|transport| transport.protocol == protocol::TCP)?;
    let syn = Tcp::new(transport.bytes).filter(|segment| segment.flags() & tcp::SYN != 0)?;
    let mut options = syn.options();
    let mss = loop {
        options = match *options {
            [2, 4, high, low, ..] => break u16::from_be_bytes([high, low]),
            [1, ref rest @ ..] => rest,
            [2..=255, len @ 2..=255, ..] => options.get(len.into()..)?,
            _ => return None,
        };
    };
    let ports = Some((syn.destination_port(), syn.source_port()));
    let opposite =
        Flow { source: ip.destination(), destination: ip.source(), protocol: protocol::TCP, ports };
    Some((opposite, mss.into())).filter(|&(_, mss)| mss >= MIN_MSS)
}

/// Linux gives an IPv6 packet of over 64 kB a hop-by-hop header with its length, which never reaches the wire.
fn remove_jumbo_option(packet: &mut Vec<u8>) {
    const JUMBO_PAYLOAD: u8 = 0xc2;
    if let Some(Ip::V6(ip)) = Ip::new(packet)
        && let (protocol::HOP_BY_HOP, &[next, 0, JUMBO_PAYLOAD, 4, _, _, _, _, ..]) =
            (ip.next_header(), ip.payload())
    {
        packet[ipv6::NEXT_HEADER] = next;
        packet.drain(ipv6::HEADER_LEN..ipv6::HEADER_LEN + 8);
    }
}

fn set_ip_length(packet: &mut [u8]) {
    let len = packet.len();
    match packet[0] >> 4 {
        4 => set_u16(packet, ipv4::TOTAL_LEN, len as u16),
        _ => set_u16(packet, ipv6::PAYLOAD_LEN, (len - ipv6::HEADER_LEN) as u16),
    }
}

/// Says whether the checksum was wrong.
fn fix_ip_checksum(packet: &mut [u8]) -> bool {
    let Some(Ip::V4(ip)) = Ip::new(packet) else { return false };
    let (len, is_wrong) = (ip.header_len(), checksum::of(ip.header()) != 0);
    if is_wrong {
        ipv4::fill_checksum(&mut packet[..len]);
    }
    is_wrong
}

/// Says whether the checksum was wrong. UDP may have none, and one whose length is not the packet's is left alone.
fn fix_transport_checksum(packet: &mut [u8]) -> bool {
    let Some(ip) = Ip::new(packet) else { return false };
    let (number, bytes) = (ip.transport().protocol, ip.transport().bytes);
    let is_exempt = number == protocol::UDP
        && (get_u16(bytes, udp::CHECKSUM) == 0 || usize::from(get_u16(bytes, udp::LENGTH)) != bytes.len());
    let sum = Sum::pseudo_header(ip.source(), ip.destination(), number, bytes.len());
    let is_wrong = !is_exempt && sum.bytes(bytes).finish() != 0;
    if is_wrong {
        fill_transport_checksum(packet);
    }
    is_wrong
}
