//! Frames of framing 2 and keepalives from a peer that says anything, but in its session and with right checks.

use std::net::SocketAddr;

use slimwire_codecs::packet::Ip;
use slimwire_links::trunk::DEFAULT_PORT;
use slimwire_links::{Datagram, Envelope};

use crate::script::{self, Record};
use crate::trunk_round_trip::{FRAMING_1, NARROW, NO_DEFLATE, Pair, hosts};
use crate::{End, flows, samples};

/// A frame whose check is then made right, as far as it can be without restoring its packet.
const FRAME: u8 = 0;
/// Our own traffic gives the peer's feedback and acknowledgements something to act on.
const SEND: u8 = 1;
const DATAGRAM: u8 = 2;
const CRC_LEN: usize = 4;

pub fn run(input: &[u8]) -> usize {
    play(input).delivered.len()
}

fn payload(packet: &[u8]) -> Option<&[u8]> {
    Some(Datagram::open(Ip::new(packet)?)?.payload)
}

/// Two ends that are up, and the session from the near one to the far one.
fn connect(settings: u8) -> (Pair, [u8; 2]) {
    const RUNS: std::ops::Range<usize> = 15..23;
    let pair = Pair::new(settings & !FRAMING_1);
    let keepalive = pair.forward.iter().filter_map(|packet| payload(packet)).rfind(|frame| frame.len() < 64);
    let runs = &keepalive.expect("the near end has answered a probe")[RUNS];
    let session = crc32c::crc32c(runs) as u16;
    (pair, session.to_be_bytes())
}

fn mend(frame: &mut [u8], session: [u8; 2]) -> Option<()> {
    let (covered, check) = frame.split_last_chunk_mut::<CRC_LEN>()?;
    let crc = |[high, middle, low]: [u8; 3], [upper, lower]: [u8; 2], covered: &[u8]| {
        let sequence = u32::from_be_bytes([0, high, middle, low]) << 12
            | u32::from(u16::from_be_bytes([upper & 15, lower]));
        crc32c::crc32c(&[&[0, 0], &session[..], &sequence.to_be_bytes(), covered].concat())
    };
    *check = match *covered {
        // The kinds with a guard. Their check is right only for the packet that was sent.
        [first @ 0x80..=0xff, second, _, ..] if first & 0x30 != 0x10 => {
            let (guard, covered) = covered.split_last_mut()?;
            *guard = crc([0; 3], [first, second], covered) as u8;
            return Some(());
        }
        [first @ 0x80..=0xff, second, ..] => crc([0; 3], [first, second], covered),
        [0x40..0x80, upper @ 0x80..=0xff, lower, _, _, high, middle, low, ..] => {
            crc([high, middle, low], [upper, lower], covered)
        }
        [0x40..0x80, upper, lower, ..] => crc([0; 3], [upper, lower], covered),
        _ => crc32c::crc32c(covered),
    }
    .to_be_bytes();
    Some(())
}

pub(crate) fn play(input: &[u8]) -> End {
    let (settings, records) = script::read_timed(input);
    let ((Pair { far: mut end, now: start, .. }, session), hosts) = (connect(settings), hosts(settings));
    let [source, destination] =
        [hosts.source, hosts.destination].map(|host| SocketAddr::new(host, DEFAULT_PORT));
    for (now, Record { action, body, .. }) in records {
        let envelope = Envelope { source, destination, traffic_class: action >> 6, id: 0, checksum: false };
        let (now, mut buffer) = (start + now.since(script::START), [&[0; Envelope::HEADROOM], body].concat());
        let frame = &mut buffer[Envelope::HEADROOM..];
        match action % 4 {
            SEND => {
                flows::mend_lengths(frame);
                end.send(now, frame);
            }
            DATAGRAM => end.receive(now, envelope.seal(&mut buffer)),
            _ => {
                mend(frame, session);
                end.receive(now, envelope.seal(&mut buffer));
            }
        }
        end.wake(now);
    }
    end
}

/// The frames in which a trunk with these settings sends the first few packets.
pub(crate) fn seed(packets: &[Vec<u8>], settings: u8) -> Vec<u8> {
    let (mut pair, _) = connect(settings);
    let frame = |packet: &Vec<u8>| Some((FRAME, payload(packet)?.to_vec()));
    let mut records: Vec<_> = pair.forward.drain(..).rev().take(1).filter_map(|it| frame(&it)).collect();
    records.extend(
        packets.iter().take(2).filter(|packet| packet.len() < 100).map(|packet| (SEND, packet.clone())),
    );
    for packets in packets.chunks(2).take(3).chain(packets.chunks(1).skip(6).take(3)) {
        packets.iter().for_each(|packet| pair.near.send(pair.now, packet));
        pair.settle();
    }
    script::write(settings, records.into_iter().chain(pair.forward.iter().filter_map(frame)))
}

pub fn seeds() -> Vec<Vec<u8>> {
    let all = samples::usual().into_iter().chain(samples::all().into_iter().step_by(4));
    let long = samples::usual().into_iter().filter(|packets| packets[0].len() > 600);
    all.zip((0..8).cycle())
        .chain(long.map(|packets| (packets, NARROW | NO_DEFLATE)))
        .map(|(packets, settings)| seed(&packets, settings))
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::trunk_round_trip::mtu;

    #[test]
    fn mending_leaves_the_seeds_frames_right_and_they_reach_the_joining_of_split_packets() {
        let ends = seeds().into_iter().map(|seed| (mtu(seed[0]), play(&seed))).collect::<Vec<_>>();
        assert!(ends.iter().all(|(_, end)| !end.endpoint.totals().drops.contains_key("bad_crc")));
        assert!(ends.iter().any(|(mtu, end)| end.delivered.iter().any(|packet| packet.len() > *mtu)));
    }
}
