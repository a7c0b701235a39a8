//! Bundles and keepalives of framing 1 from a peer that says anything, but with a right CRC.

use std::net::SocketAddr;

use slimwire_codecs::packet::Ip;
use slimwire_links::trunk::DEFAULT_PORT;
use slimwire_links::{Datagram, Envelope};

use crate::script::{self, Record};
use crate::trunk_round_trip::{FRAMING_1, NARROW, NO_DEFLATE, Pair, ends, hosts};
use crate::{End, flows, samples};

/// A bundle without its last four bytes, which are the CRC.
const BUNDLE: u8 = 0;
/// Our own traffic gives the peer's feedback and terms something to act on.
const SEND: u8 = 1;
const DATAGRAM: u8 = 2;
const CRC_LEN: usize = 4;

pub fn run(input: &[u8]) -> usize {
    play(input).delivered.len()
}

fn play(input: &[u8]) -> End {
    let (settings, records) = script::read_timed(input);
    let ([_, mut end], hosts) = (ends(settings | FRAMING_1), hosts(settings));
    let [source, destination] =
        [hosts.source, hosts.destination].map(|host| SocketAddr::new(host, DEFAULT_PORT));
    let envelope = Envelope { source, destination, traffic_class: 0, id: 0, checksum: false };
    for (now, Record { action, body, .. }) in records {
        let mut buffer = [&[0; Envelope::HEADROOM], body].concat();
        match action % 4 {
            SEND => {
                let packet = &mut buffer[Envelope::HEADROOM..];
                flows::mend_lengths(packet);
                end.send(now, packet);
            }
            DATAGRAM => end.receive(now, envelope.seal(&mut buffer)),
            _ => {
                buffer.extend(crc32c::crc32c(body).to_be_bytes());
                end.receive(now, envelope.seal(&mut buffer));
            }
        }
        end.wake(now);
    }
    end
}

pub fn seeds() -> Vec<Vec<u8>> {
    let bundle = |packet: &Vec<u8>| {
        let payload = Datagram::open(Ip::new(packet)?)?.payload;
        Some((BUNDLE, payload[..payload.len() - CRC_LEN].to_vec()))
    };
    let seed = |(packets, settings): (samples::Packets, u8)| {
        let mut pair = Pair::new(settings | FRAMING_1);
        let ours = packets.iter().take(2).filter(|packet| packet.len() < 100);
        let mut records: Vec<_> = pair.forward.drain(..).rev().take(1).filter_map(|it| bundle(&it)).collect();
        for packet in ours {
            pair.far.send(pair.now, packet);
            records.push((SEND, packet.clone()));
        }
        for packets in packets.chunks(2).take(5) {
            packets.iter().for_each(|packet| pair.near.send(pair.now, packet));
            pair.settle();
        }
        script::write(settings, records.into_iter().chain(pair.forward.iter().filter_map(bundle)))
    };
    let all = samples::usual().into_iter().chain(samples::all().into_iter().step_by(4));
    let long = samples::usual().into_iter().filter(|packets| packets[0].len() > 600);
    let split = long.map(|packets| (packets, NARROW | NO_DEFLATE));
    all.zip((0..8).cycle()).chain(split).map(seed).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::trunk_round_trip::mtu;

    #[test]
    fn seeds_reach_the_joining_of_split_packets() {
        let is_joined =
            |seed: &Vec<u8>| play(seed).delivered.iter().any(|packet| packet.len() > mtu(seed[0]));
        assert!(seeds().iter().filter(|seed| seed[0] & NO_DEFLATE != 0).any(is_joined));
    }
}
