//! The IPComp link in both modes: inflating, reassembly, and fragmenting what is sent back.

use slimwire_codecs::packet::{Ip, ipv4, ipv6, protocol, set_u16};
use slimwire_links::Path;
use slimwire_links::ipcomp::{FarEnd, Ipcomp};
use slimwire_traffic::synthetic::Hosts;

use crate::script::{self, Record, START, bit, pick};
use crate::{End, flows, samples};

const TUNNEL: u8 = 1;
const IPV6: u8 = 2;
const NARROW: u8 = 4;

fn end(settings: u8) -> End {
    let hosts = if settings & IPV6 == 0 { Hosts::EXAMPLE } else { Hosts::EXAMPLE_V6 };
    let far_end =
        if settings & TUNNEL == 0 { FarEnd::Hosts(Vec::new()) } else { FarEnd::Peer(hosts.destination) };
    let mut link = Ipcomp::new(far_end);
    link.max_inflated = pick(settings >> 4, [link.max_inflated, 100]);
    End::new(link, Path { source: hosts.source, mtu: pick(settings >> 2, [1500, 200, 68, 1280]) }, 1)
}

pub fn run(input: &[u8]) -> usize {
    play(input).delivered.len()
}

fn play(input: &[u8]) -> End {
    let (settings, records) = script::read_timed(input);
    let mut end = end(settings);
    for (now, Record { action, body, .. }) in records {
        let mut packet = body.to_vec();
        if !bit(action, 1) {
            flows::mend_lengths(&mut packet);
        }
        match Ip::trimmed(&packet) {
            Some(plain) if bit(action, 0) => end.send(now, plain.bytes()),
            _ => end.receive(now, &packet),
        }
        end.wake(now);
    }
    end
}

pub fn seeds() -> Vec<Vec<u8>> {
    let mut seeds = Vec::new();
    for settings in 0..2 * NARROW {
        for mut packets in samples::usual().into_iter().filter(|packets| packets[0].len() > 500) {
            let (mut sender, mut packet) = (end(settings), packets.swap_remove(0));
            if matches!(Ip::new(&packet), Some(Ip::V4(_))) {
                set_u16(&mut packet, ipv4::FLAGS_OFFSET, 0);
                flows::mend_lengths(&mut packet);
            }
            sender.send(START, &packet);
            if settings == IPV6 && packet[0] >> 4 == 6 {
                let fragments = halves(&sender.transmitted[0]).map(|fragment| (0, fragment));
                seeds.push(script::write(settings, fragments));
            }
            let arrivals = sender.transmitted.into_iter().map(|packet| (0, packet));
            seeds.push(script::write(settings, arrivals.chain([(1, packet)])));
        }
    }
    seeds
}

/// An IPv6 packet as two fragments, the last first. In transport mode only a host makes these, and never the link.
fn halves(packet: &[u8]) -> [Vec<u8>; 2] {
    const CUT: u8 = 16;
    const MORE: u8 = 1;
    let (header, payload) = packet.split_at(ipv6::HEADER_LEN);
    let (first, last) = payload.split_at(CUT.into());
    [(CUT, last), (MORE, first)].map(|(offset_and_flag, piece)| {
        let mut fragment =
            [header, &[header[ipv6::NEXT_HEADER], 0, 0, offset_and_flag, 0, 0, 0, 1], piece].concat();
        fragment[ipv6::NEXT_HEADER] = protocol::FRAGMENT;
        fragment
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn seeds_reach_reassembly_in_both_modes_and_versions() {
        let is_reassembled = |seed: &Vec<u8>| {
            let end = play(seed);
            end.endpoint.totals().events.contains_key("fragments_held") && end.delivered.len() == 1
        };
        let reached = seeds().into_iter().filter(is_reassembled).map(|seed| {
            let (settings, mut records) = script::read(&seed);
            (settings & TUNNEL, records.next().unwrap().body[0] >> 4)
        });
        assert_eq!(
            std::collections::BTreeSet::from_iter(reached),
            [(0, 4), (0, 6), (TUNNEL, 4), (TUNNEL, 6)].into()
        );
    }
}
