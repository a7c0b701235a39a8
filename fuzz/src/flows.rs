//! Records as flows of packets. A record either starts a flow with a whole packet, or steps it by adding to
//! some of its words. So one changed byte alters a field for the rest of the flow, as real traffic does, and
//! a short record makes a long steady run.

use slimwire_codecs::Time;
use slimwire_codecs::packet::{Ip, get_u32, ipv4, ipv6, protocol, set_u16, set_u32, udp};
use slimwire_links::Tunnels;
use slimwire_traffic::synthetic::fill_transport_checksum;

use crate::script::{self, Record, START, bit, pick};

// The bits of an action. The two lowest choose the flow, and the three highest are the target's own.
const FLOWS: usize = 4;
const IS_STEP: u8 = 2;
const KEEPS_LENGTHS: u8 = 3;
const KEEPS_CHECKSUM: u8 = 4;
const FATE_SHIFT: u8 = 5;

const WORD: usize = 4;
/// A seed steps no further into a packet than this, since payloads differ throughout.
const HEADER_WORDS: usize = 32;
const MAX_PACKETS: usize = 400;
const MAX_BYTES: usize = 150_000;

pub(crate) struct Packet {
    pub time: Time,
    /// From 0 to 7: what the target should do besides carrying it.
    pub fate: u8,
    pub bytes: Vec<u8>,
}

/// The settings, and the packets.
pub(crate) fn read(input: &[u8]) -> (u8, Vec<Packet>) {
    let (settings, records) = script::read(input);
    let (mut flows, mut packets) = (<[Vec<u8>; FLOWS]>::default(), Vec::new());
    let (mut time, mut total) = (START, 0);
    for Record { action, gap, body } in records {
        let flow = &mut flows[usize::from(action) % FLOWS];
        let (count, changes) = match *body {
            [count, high, low, ref changes @ ..] if bit(action, IS_STEP) => {
                flow.resize(u16::from_be_bytes([high, low]).into(), 0);
                (pick(count, [1, 2, 3, 4, 6, 9, 18, 70]), changes.as_chunks().0)
            }
            _ => {
                *flow = body.to_vec();
                (1, &[][..])
            }
        };
        for _ in 0..count {
            changes.iter().for_each(|change| step(flow, *change));
            let mut bytes = flow.clone();
            if !bit(action, KEEPS_LENGTHS) {
                mend_lengths(&mut bytes);
            }
            if !bit(action, KEEPS_CHECKSUM) {
                fill_transport_checksum(&mut bytes);
            }
            (time, total) = (time + gap, total + bytes.len());
            packets.push(Packet { time, fate: action >> FATE_SHIFT, bytes });
            if packets.len() == MAX_PACKETS || total > MAX_BYTES {
                return (settings, packets);
            }
        }
    }
    (settings, packets)
}

fn step(packet: &mut [u8], [word, addend @ ..]: [u8; 1 + WORD]) {
    let field = usize::from(word) * WORD..(usize::from(word) + 1) * WORD;
    if field.end <= packet.len() {
        set_u32(packet, field.clone(), get_u32(packet, field).wrapping_add(u32::from_be_bytes(addend)));
    }
}

/// Makes the lengths and IPv4 checksums right, through any tunnels.
pub(crate) fn mend_lengths(packet: &mut [u8]) {
    let len = packet.len();
    let Some(ip) = Ip::new(packet) else { return };
    let (inner, inner_at) = (ip.transport().protocol, len - ip.transport().bytes.len());
    if let Ip::V4(view) = ip {
        let header_len = view.header_len();
        set_u16(packet, ipv4::TOTAL_LEN, len as u16);
        ipv4::fill_checksum(&mut packet[..header_len]);
    } else {
        set_u16(packet, ipv6::PAYLOAD_LEN, (len - ipv6::HEADER_LEN) as u16);
    }
    let rest = &mut packet[inner_at..];
    match inner {
        protocol::IPV4 | protocol::IPV6 => mend_lengths(rest),
        protocol::UDP if rest.len() >= udp::HEADER_LEN => set_u16(rest, udp::LENGTH, rest.len() as u16),
        _ => {}
    }
    if let Some(outer_len) =
        Ip::new(packet).and_then(|ip| Tunnels::ALL.open(ip)).map(|opened| opened.outer_len)
    {
        mend_lengths(&mut packet[outer_len..]);
    }
}

/// An input that starts with the first of `packets`, and steps through headers like those of the others.
pub(crate) fn write(settings: u8, packets: &[Vec<u8>]) -> Vec<u8> {
    let first = packets.first().map(|packet| (0, packet.clone()));
    let steps = packets.windows(2).map(|pair| (1 << IS_STEP, difference(&pair[0], &pair[1])));
    script::write(settings, first.into_iter().chain(steps).take(24))
}

fn difference(old: &[u8], new: &[u8]) -> Vec<u8> {
    let words = |packet: &[u8]| -> Vec<u32> {
        packet.as_chunks().0.iter().take(HEADER_WORDS).map(|word| u32::from_be_bytes(*word)).collect()
    };
    let mut body = [&[0][..], &(new.len() as u16).to_be_bytes()].concat();
    let old = words(old).into_iter().chain(std::iter::repeat(0));
    for (word, (old, new)) in old.zip(words(new)).enumerate().filter(|(_, (old, new))| old != new) {
        body.push(word as u8);
        body.extend(new.wrapping_sub(old).to_be_bytes());
    }
    body
}
