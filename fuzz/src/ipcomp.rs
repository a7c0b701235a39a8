//! The IPComp link in both modes: inflating, reassembly, and fragmenting what is sent back.

use slimwire_codecs::packet::{Ip, ipv4, set_u16};
use slimwire_dataplane::link::Path;
use slimwire_dataplane::link::ipcomp::{FarEnd, Ipcomp};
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
    end.delivered.len()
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
            let arrivals = sender.transmitted.into_iter().map(|packet| (0, packet));
            seeds.push(script::write(settings, arrivals.chain([(1, packet)])));
        }
    }
    seeds
}
