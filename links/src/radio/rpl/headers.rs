//! The headers that data packets carry within the RPL domain: the RPL option (RFC 6553), the source routing
//! header (RFC 6554), and the IPv6-in-IPv6 tunnel around them (RFC 9008).

use std::net::Ipv6Addr;
use std::ops::Range;

use arrayvec::ArrayVec;
use slimwire_codecs::lowpan::MAX_DATAGRAM_LEN;
use slimwire_codecs::packet::{Ipv6, ipv6, protocol, set_u16};

use super::message::Options;
use crate::radio::settings::MTU;
use crate::{DropReason, IpHeader};

/// Extension headers are multiples of this length, and start with their next header and length fields.
const UNIT: usize = 8;
const FIXED_LEN: usize = 2;
const PAD_1: u8 = 0;
const PAD_N: u8 = 1;

/// RFC 9008 §4.1.3: the newer type may be sent only if the DODAG announces it, which ours does not.
const RPL_OPTION: u8 = 0x63;
const NEWER_RPL_OPTION: u8 = 0x23;
const DOWN: u8 = 0x80;
const RANK_ERROR: u8 = 0x40;
const FORWARDING_ERROR: u8 = 0x20;

const SOURCE_ROUTE: u8 = 3;
const MAX_ELIDED_OCTETS: usize = 15;
/// The longest source routing header. It leaves most of a packet for the payload.
const MAX_SOURCE_ROUTE_LEN: usize = 512;

type Packet = ArrayVec<u8, MAX_DATAGRAM_LEN>;

/// The flags of a received RPL option (RFC 6550 §11.2).
#[derive(Clone, Copy, Debug)]
pub(super) struct Flags(u8);

impl Flags {
    /// Whether a router below had no route for the packet, and returned it.
    pub(super) fn is_returned(self) -> bool {
        self.0 & FORWARDING_ERROR != 0
    }

    /// A packet on its way down is inconsistent at the root. It is a loop if that is its second inconsistency.
    pub(super) fn shows_loop(self) -> bool {
        self.0 & (DOWN | RANK_ERROR) == DOWN | RANK_ERROR
    }
}

/// The hop-by-hop, routing and destination options headers of a packet: each one's protocol number, the offset of
/// the field that holds that number, and its own place.
fn extensions(packet: &[u8]) -> impl Iterator<Item = (u8, usize, Range<usize>)> {
    let (mut named_at, mut start) = (ipv6::NEXT_HEADER, ipv6::HEADER_LEN);
    std::iter::from_fn(move || {
        let number = *packet.get(named_at)?;
        if !matches!(number, protocol::HOP_BY_HOP | protocol::ROUTING | protocol::DESTINATION_OPTIONS) {
            return None;
        }
        let (header, _) = ipv6::split_extension(packet.get(start..)?)?;
        let found = (number, named_at, start..start + header.len());
        (named_at, start) = (start, found.2.end);
        Some(found)
    })
}

/// The Segments Left field, if the header is an RPL source routing header.
fn segments_left(number: u8, header: &[u8]) -> Option<u8> {
    match (number, header) {
        (protocol::ROUTING, &[_, _, SOURCE_ROUTE, segments_left, ..]) => Some(segments_left),
        _ => None,
    }
}

/// RFC 6554 §2: a source route with hops to go may neither enter nor leave the RPL domain.
pub(super) fn has_source_route(packet: &[u8]) -> bool {
    extensions(packet)
        .any(|(number, _, place)| segments_left(number, &packet[place]).is_some_and(|left| left > 0))
}

/// Removes RPL options and used-up source routes from a whole packet. Returns what is left, and the option's flags.
pub(super) fn strip(mut packet: &mut [u8]) -> Result<(&mut [u8], Option<Flags>), DropReason> {
    if has_source_route(packet) {
        return Err(DropReason::ForeignSourceRoute);
    }
    let (mut flags, mut kept) = (None, 0);
    loop {
        let Some((number, named_at, place)) = extensions(packet).nth(kept) else {
            return Ok((packet, flags));
        };
        let header = &mut packet[place.clone()];
        let is_spent = match number {
            protocol::HOP_BY_HOP => erase_rpl_options(&mut header[FIXED_LEN..], &mut flags)?,
            _ => segments_left(number, header).is_some(),
        };
        if is_spent {
            packet[named_at] = packet[place.start];
            packet.copy_within(..place.start, place.len());
            packet = &mut packet[place.len()..];
            set_payload_len(packet);
        } else {
            kept += 1;
        }
    }
}

/// Turns each RPL option into padding, and returns whether there was one and nothing but padding is left.
fn erase_rpl_options(bytes: &mut [u8], flags: &mut Option<Flags>) -> Result<bool, DropReason> {
    let (mut start, mut has_erased, mut has_others) = (0, false, false);
    while let Some((kind, fields)) = Options::new(&bytes[start..]).ok_or(DropReason::MalformedIp)?.next() {
        let len = if kind == PAD_1 { 1 } else { FIXED_LEN + fields.len() };
        match (kind, fields) {
            (RPL_OPTION | NEWER_RPL_OPTION, &[first, _instance, _, _, ..]) => {
                (*flags, has_erased) = (Some(Flags(first)), true);
                bytes[start] = PAD_N;
                bytes[start + FIXED_LEN..start + len].fill(0);
            }
            (RPL_OPTION | NEWER_RPL_OPTION, _) => return Err(DropReason::BadRpl),
            (PAD_1 | PAD_N, _) => {}
            _ => has_others = true,
        }
        start += len;
    }
    Ok(has_erased && !has_others)
}

fn set_payload_len(packet: &mut [u8]) {
    set_u16(packet, ipv6::PAYLOAD_LEN, (packet.len() - ipv6::HEADER_LEN) as u16);
}

/// The headers that take a packet down the DODAG.
#[derive(Clone, Copy)]
pub(super) struct Downward<'a> {
    /// The instance and the root's rank, if the packet is to carry the RPL option.
    pub option: Option<(u8, u16)>,
    /// At least one. The first becomes the destination address, and the others the source route.
    pub hops: &'a [Ipv6Addr],
}

impl Downward<'_> {
    /// Adds the headers to the packet itself, whose destination is the last hop.
    pub(super) fn insert(mut self, packet: Ipv6) -> Result<Packet, DropReason> {
        // A packet may have only one hop-by-hop header, and it comes first.
        let own = extensions(packet.bytes()).next().filter(|&(number, ..)| number == protocol::HOP_BY_HOP);
        self.option = self.option.filter(|_| own.is_none());
        let (named_at, end) =
            own.map_or((ipv6::NEXT_HEADER, ipv6::HEADER_LEN), |(.., at)| (at.start, at.end));
        let (headers, rest) = packet.bytes().split_at(end);
        let mut out = Packet::try_from(headers).map_err(|_| DropReason::TooBig)?;
        out[ipv6::DESTINATION].copy_from_slice(&self.hops[0].octets());
        self.append(&mut out, named_at)?;
        out.try_extend_from_slice(rest).map_err(|_| DropReason::RouteTooLong)?;
        set_payload_len(&mut out);
        Ok(out)
    }

    /// Wraps a packet in a tunnel from `source` to the last hop. If the result exceeds the MTU, it is sent as two or
    /// more fragments with the identification `id` (RFC 2473 §7.1).
    pub(super) fn tunnel(
        mut self,
        source: Ipv6Addr,
        packet: Ipv6,
        id: u32,
        mut send: impl FnMut(&[u8]),
    ) -> Result<(), DropReason> {
        // RFC 6554 §4.1: the hops in the tunnel count against the packet's own hop limit. If that runs out, the
        // tunnel ends early, at the router that must report it.
        self.hops = &self.hops[..self.hops.len().min(packet.hop_limit().max(1).into())];
        let mut inner = Packet::try_from(packet.bytes()).map_err(|_| DropReason::TooBig)?;
        inner[ipv6::HOP_LIMIT] -= (self.hops.len() - 1) as u8;

        let (source, destination, traffic_class) =
            (source.into(), self.hops[0].into(), packet.traffic_class());
        let mut out: Packet = [0; ipv6::HEADER_LEN].into_iter().collect();
        IpHeader { source, destination, protocol: protocol::IPV6, traffic_class, id: 0 }.write(&mut out);
        let named_at = self.append(&mut out, ipv6::NEXT_HEADER)?;
        let headers_len = out.len();
        let is_whole = headers_len + inner.len() <= MTU;
        let room = if is_whole { MTU } else { (MTU - headers_len - UNIT) / UNIT * UNIT };
        for (index, piece) in inner.chunks(room).enumerate() {
            out.truncate(headers_len);
            if !is_whole {
                let (offset, has_more) = (index * room, (index + 1) * room < inner.len());
                let [high, low] = (offset as u16 | u16::from(has_more)).to_be_bytes();
                out[named_at] = protocol::FRAGMENT;
                out.extend([protocol::IPV6, 0, high, low].into_iter().chain(id.to_be_bytes()));
            }
            out.extend(piece.iter().copied());
            set_payload_len(&mut out);
            send(&out);
        }
        Ok(())
    }

    /// Chains the headers in after the next header field at `named_at`, and returns the offset of their last.
    fn append(self, out: &mut Packet, mut named_at: usize) -> Result<usize, DropReason> {
        let mut begin = |out: &mut Packet, number: u8, len: usize| {
            let next_header = std::mem::replace(&mut out[named_at], number);
            named_at = out.len();
            out.extend([next_header, (len / UNIT - 1) as u8]);
        };
        if let Some((instance, rank)) = self.option {
            let [high, low] = rank.to_be_bytes();
            begin(out, protocol::HOP_BY_HOP, UNIT);
            out.extend([RPL_OPTION, 4, DOWN, instance, high, low]);
        }
        if let [first, rest @ ..] = self.hops
            && !rest.is_empty()
        {
            // Each hop becomes the destination in turn, so only a prefix that all of them share can be elided.
            let differing = rest.iter().fold(0, |bits, hop| bits | (hop.to_bits() ^ first.to_bits()));
            let elided = MAX_ELIDED_OCTETS.min(differing.leading_zeros() as usize / 8);
            let addresses_len = rest.len() * (16 - elided);
            let len = UNIT + addresses_len.next_multiple_of(UNIT);
            if len > MAX_SOURCE_ROUTE_LEN {
                return Err(DropReason::RouteTooLong);
            }
            let padding = len - UNIT - addresses_len;
            begin(out, protocol::ROUTING, len);
            out.extend([
                SOURCE_ROUTE,
                rest.len() as u8,
                (elided << 4 | elided) as u8,
                (padding << 4) as u8,
                0,
                0,
            ]);
            out.extend(rest.iter().flat_map(|hop| hop.octets().into_iter().skip(elided)));
            out.extend(std::iter::repeat_n(0, padding));
        }
        Ok(named_at)
    }
}
