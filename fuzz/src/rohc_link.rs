//! The bare ROHC link: datagrams from a peer that says anything, among our own packets and changes of settings.

use std::net::SocketAddr;

use slimwire_codecs::packet::Ip;
use slimwire_codecs::rohc::Profiles;
use slimwire_links::rohc::Rohc;
use slimwire_links::{Codec, Direction};
use slimwire_links::{Datagram, Envelope, Path, Table};
use slimwire_traffic::synthetic::Hosts;

use crate::script::{self, Record, START, bit, pick};
use crate::{End, flows, samples};

/// The payload of a datagram, which is given its headers.
const PAYLOAD: u8 = 0;
/// A whole IP packet from the peer.
const ARRIVAL: u8 = 1;
const SEND: u8 = 2;
const RETUNE: u8 = 3;
/// The context whose CID is the body's first byte, or all of them if it has none.
const FORGET: u8 = 4;

const PORT: u16 = 5000;
const LARGE_CIDS: u8 = 1;
const IPV6: u8 = 2;

fn hosts(settings: u8) -> Hosts {
    if settings & IPV6 == 0 { Hosts::EXAMPLE } else { Hosts::EXAMPLE_V6 }
}

/// `policy` picks what a running link can change.
fn link(settings: u8, policy: u8) -> Rohc {
    let mut link = Rohc::new(SocketAddr::new(hosts(settings).destination, PORT));
    (link.channel.large_cids, link.feedback) = (settings & LARGE_CIDS != 0, !bit(settings, 2));
    link.channel.uncompressed_fallback = !bit(settings, 3);
    link.profile.rohc = pick(policy, [Profiles::ALL, Profiles::NONE]);
    link.profile.max_contexts = pick(policy >> 1, [link.profile.max_contexts, 1]);
    link
}

fn end(settings: u8) -> End {
    let path = Path { source: hosts(settings).source, mtu: pick(settings >> 4, [1500, 200]) };
    End::new(link(settings, 0), path, 1)
}

fn payload(packet: &[u8]) -> Option<&[u8]> {
    Some(Datagram::open(Ip::new(packet)?).filter(Datagram::is_intact)?.payload)
}

pub fn run(input: &[u8]) -> usize {
    let (settings, records) = script::read_timed(input);
    let (mut end, hosts) = (end(settings), hosts(settings));
    let [source, destination] = [hosts.destination, hosts.source].map(|host| SocketAddr::new(host, PORT));
    let envelope = Envelope { source, destination, traffic_class: 0, id: 0, checksum: true };
    for (now, Record { action, body, .. }) in records {
        let mut buffer = [&[0; Envelope::HEADROOM], body].concat();
        match action % 8 {
            ARRIVAL => end.receive(now, body),
            SEND => {
                let packet = &mut buffer[Envelope::HEADROOM..];
                flows::mend_lengths(packet);
                let outcomes = |end: &End| {
                    end.transmitted.len() as u64 + end.endpoint.totals().drops.values().sum::<u64>()
                };
                end.wake(now);
                let before = outcomes(&end);
                end.send(now, packet);
                assert_eq!(outcomes(&end), before + 1, "neither sent nor counted: {packet:02x?}");
            }
            RETUNE => {
                let new = link(settings, action >> 3);
                end.call(|endpoint, mut sink| assert!(endpoint.reconfigure(now, &new, &mut sink)));
            }
            FORGET => {
                let direction = pick(action >> 3, [Direction::Tx, Direction::Rx]);
                let lane = end.endpoint.lane(0);
                match body.first() {
                    Some(&cid) => {
                        _ = lane.remove_context(Table { codec: Codec::Rohc, direction }, cid.into())
                    }
                    None => lane.flush_contexts(),
                }
            }
            _ => end.receive(now, envelope.seal(&mut buffer)),
        }
        end.wake(now);
    }
    assert!(end.transmitted.iter().all(|packet| payload(packet).is_some_and(|it| !it.is_empty())));
    end.delivered.len()
}

pub fn seeds() -> Vec<Vec<u8>> {
    let all = samples::usual().into_iter().chain(samples::all().into_iter().step_by(4));
    all.zip((0..=LARGE_CIDS | IPV6).cycle()).map(|(packets, settings)| dialogue(settings, &packets)).collect()
}

/// Both ends send the same packets, so that the peer's datagrams carry feedback about ours.
fn dialogue(settings: u8, packets: &[Vec<u8>]) -> Vec<u8> {
    let (mut ours, mut peer, mut records) = (end(settings), end(settings), Vec::new());
    for (number, packet) in packets.iter().take(8).enumerate() {
        if number < 3 && packet.len() < 200 {
            records.push((SEND, packet.clone()));
            ours.send(START, packet);
            ours.take_transmitted().iter().for_each(|datagram| peer.receive(START, datagram));
        }
        peer.send(START, packet);
        for datagram in peer.take_transmitted() {
            let bare = payload(&datagram).filter(|_| number != 1).map(|payload| (PAYLOAD, payload.to_vec()));
            records.push(bare.unwrap_or((ARRIVAL, datagram)));
        }
    }
    script::write(settings, records.into_iter().chain([(RETUNE, Vec::new()), (FORGET, vec![0])]))
}
