//! What becomes of a packet that is longer than an MTU (RFC 791 §3.2, RFC 8200 §4.5).

use slimwire_codecs::packet::{Ip, Ipv4, Ipv6, ipv4, ipv6, protocol, set_u16};

/// Every IPv6 link must carry this much (RFC 8200 §5).
pub(super) const MIN_IPV6_MTU: usize = 1280;

/// Fragments hold multiples of this many bytes, and an IPv6 fragment header is as long.
const UNIT: usize = 8;
const MAX_LEN: usize = 1500;

const END_OF_OPTIONS: u8 = 0;
const NO_OPERATION: u8 = 1;
const COPIED: u8 = 0x80;

/// Whether a router may fragment it.
pub(super) fn is_allowed(packet: Ip<'_>) -> bool {
    matches!(packet, Ip::V4(ip) if !ip.dont_fragment())
}

/// Cuts a packet into fragments that fit `mtu`, or says that it cannot be done.
///
/// An IPv6 packet must be our own, without extension headers; its fragments are given `id`.
#[must_use]
pub(super) fn split(packet: Ip<'_>, mtu: usize, id: u32, each: impl FnMut(&[u8])) -> bool {
    let buffer = &mut [0; MAX_LEN][..mtu.min(MAX_LEN)];
    match packet {
        Ip::V4(ip) => split_v4(ip, buffer, each),
        Ip::V6(ip) => split_v6(ip, id, buffer, each),
    }
    .is_some()
}

/// The pieces of `payload` for `room` bytes each: their offsets, their bytes, and whether more follow.
fn pieces(payload: &[u8], room: usize) -> Option<impl Iterator<Item = (usize, &[u8], bool)>> {
    let step = Some(room / UNIT * UNIT).filter(|&step| step > 0)?;
    let pieces = payload.chunks(step).enumerate();
    Some(pieces.map(move |(index, piece)| (index * step, piece, (index + 1) * step < payload.len())))
}

fn split_v4(ip: Ipv4<'_>, buffer: &mut [u8], mut each: impl FnMut(&[u8])) -> Option<()> {
    let header_len = ip.header_len();
    let (first_unit, had_more) =
        (ip.flags_offset() & ipv4::OFFSET_MASK, ip.flags_offset() & ipv4::MORE_FRAGMENTS);
    u16::try_from(usize::from(first_unit) * UNIT + ip.bytes().len()).ok()?;
    buffer.get_mut(..header_len)?.copy_from_slice(ip.header());
    for (offset, piece, more) in pieces(ip.payload(), buffer.len() - header_len)? {
        let fragment = &mut buffer[..header_len + piece.len()];
        fragment[header_len..].copy_from_slice(piece);
        let more = if more { ipv4::MORE_FRAGMENTS } else { had_more };
        set_u16(fragment, ipv4::FLAGS_OFFSET, more | (first_unit + (offset / UNIT) as u16));
        set_u16(fragment, ipv4::TOTAL_LEN, (header_len + piece.len()) as u16);
        ipv4::fill_checksum(&mut fragment[..header_len]);
        each(fragment);
        blank_uncopied(&mut fragment[ipv4::HEADER_LEN..header_len]);
    }
    Some(())
}

/// Blanks the options that belong to the first fragment alone.
fn blank_uncopied(mut options: &mut [u8]) {
    loop {
        let (kind, len) = match *options {
            [NO_OPERATION, ..] => (NO_OPERATION, 1),
            [kind, len @ 2..=u8::MAX, ..] if kind != END_OF_OPTIONS => (kind, len.into()),
            _ => return,
        };
        let Some((option, rest)) = options.split_at_mut_checked(len) else { return };
        if kind & COPIED == 0 {
            option.fill(NO_OPERATION);
        }
        options = rest;
    }
}

fn split_v6(ip: Ipv6<'_>, id: u32, buffer: &mut [u8], mut each: impl FnMut(&[u8])) -> Option<()> {
    const HEADERS_LEN: usize = ipv6::HEADER_LEN + UNIT;
    for (offset, piece, more) in pieces(ip.payload(), buffer.len().checked_sub(HEADERS_LEN)?)? {
        let fragment = &mut buffer[..HEADERS_LEN + piece.len()];
        fragment[..ipv6::HEADER_LEN].copy_from_slice(ip.header());
        fragment[ipv6::NEXT_HEADER] = protocol::FRAGMENT;
        set_u16(fragment, ipv6::PAYLOAD_LEN, (UNIT + piece.len()) as u16);
        let [high, low] = (offset as u16 | u16::from(more)).to_be_bytes();
        let header = [[ip.next_header(), 0, high, low], id.to_be_bytes()];
        fragment[ipv6::HEADER_LEN..HEADERS_LEN].copy_from_slice(header.as_flattened());
        fragment[HEADERS_LEN..].copy_from_slice(piece);
        each(fragment);
    }
    Some(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_fragment_splits_again_and_only_copied_options_repeat() {
        let (record_route, router_alert) = ([7, 3, 4, NO_OPERATION], [0x94, 4, 0, 0]);
        let header = [0x47, 0, 0, 48, 0, 9, 0x20, 10, 64, 17, 0, 0, 192, 0, 2, 1, 192, 0, 2, 2];
        let packet = [&header[..], &record_route, &router_alert, &[5; 20]].concat();
        let mut fragments = Vec::new();
        assert!(split(Ip::new(&packet).unwrap(), 47, 0, |fragment| fragments.push(fragment.to_vec())));
        let seen: Vec<_> = fragments
            .iter()
            .map(|fragment| Ipv4::new(fragment).filter(|ip| ip.has_exact_checksum()).unwrap())
            .map(|ip| (ip.flags_offset(), ip.total_len(), ip.header()[20..].to_vec()))
            .collect();
        let later = [[NO_OPERATION; 4], router_alert].concat();
        assert_eq!(seen, [(0x200a, 44, [record_route, router_alert].concat()), (0x200c, 32, later)]);
        assert!(!split(Ip::new(&packet).unwrap(), 35, 0, |_| unreachable!()));
    }
}
