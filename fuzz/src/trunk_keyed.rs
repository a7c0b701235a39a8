//! A keyed trunk whose messages an attacker drops, alters, repeats and reflects, and adds to. Only packets that were
//! sent may come out, and each once.

use std::net::SocketAddr;
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use ring::hmac;
use slimwire_codecs::packet::Ip;
use slimwire_links::trunk::protection::{KeyedTrunk, Keys, PublicKey, Remote};
use slimwire_links::trunk::{DEFAULT_PORT, Settings};
use slimwire_links::{Datagram, Envelope, Path};

use crate::script::{self, Record, START, bit};
use crate::trunk_round_trip::hosts;
use crate::{End, flows, samples};

const SEND: u8 = 0;
/// Passes on all that both ends have transmitted, and lets their bundles leave.
const CARRY: u8 = 1;
/// The body is a whole datagram.
const FORGE: u8 = 2;
/// The body chooses one of the last messages and its new length, and the rest is XORed into it.
const ALTER: u8 = 3;
const LOSE: u8 = 4;
const RESTART: u8 = 5;
/// Like `ALTER`, for the last initiation or response, which then gets the MAC1 that anyone can compute.
const ALTER_HANDSHAKE: u8 = 6;
const INITIATION_LEN: usize = 149;
const RESPONSE_LEN: usize = 85;
const COOKIE_REPLY_LEN: usize = 44;
const MAC_LEN: usize = 16;
const INITIATION_MAC1: usize = INITIATION_LEN - 2 * MAC_LEN;
/// The bit of an action that chooses the end.
const END: u8 = 7;

pub fn run(input: &[u8]) -> usize {
    let (settings, records) = script::read(input);
    let addresses = [hosts(settings).source, hosts(settings).destination];
    let [site, hub] = Keys::offline_pair(addresses);
    let keys =
        [site, Keys { remote: if bit(settings, 0) { Remote::Anywhere } else { hub.remote.clone() }, ..hub }];
    let open = |end: usize| {
        let link = KeyedTrunk::new(Settings::new(addresses[1 - end]), keys[end].clone());
        End::new(link, Path { source: addresses[end], mtu: 1500 }, end as u64)
    };
    let datagram = |to: usize, payload: &[u8]| {
        let [source, destination] = [1 - to, to].map(|end| SocketAddr::new(addresses[end], DEFAULT_PORT));
        let envelope = Envelope { source, destination, traffic_class: 0, id: 0, checksum: false };
        envelope.seal(&mut [&[0; Envelope::HEADROOM], payload].concat()).to_vec()
    };
    let (mut ends, mut now, mut delivered) = ([open(0), open(1)], START, 0);
    let (mut awaited, mut seen) = ([Vec::new(), Vec::new()], Vec::<Vec<u8>>::new());
    for Record { action, gap, body } in records.take(200) {
        let end = usize::from(bit(action, END));
        now = now + gap.min(Duration::from_secs(150)) + Duration::from_millis(25);
        ends.iter_mut().for_each(|end| end.wake(now));
        match (action % 8, body) {
            (SEND, _) => {
                let mut packet = body.to_vec();
                flows::mend_lengths(&mut packet);
                if Ip::new(&packet).is_some() {
                    ends[end].send(now, &packet);
                    awaited[1 - end].push(packet);
                }
            }
            (FORGE, _) => ends[end].receive(now, &datagram(end, body)),
            (ALTER, [which, cut, mask @ ..]) if !seen.is_empty() => {
                let mut message = seen[seen.len() - 1 - usize::from(*which) % seen.len()].clone();
                message.truncate(message.len().saturating_sub((*cut).into()));
                message.iter_mut().zip(mask).for_each(|(byte, mask)| *byte ^= mask);
                ends[end].receive(now, &datagram(end, &message));
            }
            (ALTER_HANDSHAKE, [which, mask @ ..]) => {
                let last = |len| seen.iter().rev().find(|message| message.len() == len);
                let wanted = last(if bit(*which, 0) { RESPONSE_LEN } else { INITIATION_LEN });
                let (Some(mut message), Some(initiation)) = (wanted.cloned(), last(INITIATION_LEN)) else {
                    continue;
                };
                message.iter_mut().zip(mask).for_each(|(byte, mask)| *byte ^= mask);
                write_mac1(&mut message, initiation, keys[end].identity.public_key());
                ends[end].receive(now, &datagram(end, &message));
            }
            (RESTART, _) => ends[end] = open(end),
            (fate, _) => {
                for from in 0..2 {
                    for packet in ends[from].take_transmitted() {
                        seen.extend(Ip::new(&packet).and_then(Datagram::open).map(|it| it.payload.to_vec()));
                        if fate != LOSE {
                            ends[1 - from].receive(now, &packet);
                        }
                    }
                }
            }
        }
        for (end, awaited) in ends.iter_mut().zip(&mut awaited) {
            for packet in end.delivered.drain(..) {
                awaited.swap_remove(
                    awaited.iter().position(|it| *it == packet).expect("a wrong or repeated packet"),
                );
                delivered += 1;
            }
        }
    }
    delivered
}

/// As `docs/security.md` gives it.
fn write_mac1(message: &mut [u8], initiation: &[u8], receiver: PublicKey) {
    let key =
        hmac::Key::new(hmac::HMAC_SHA256, &STANDARD.decode(receiver.to_string()).expect("it is base64"));
    let (start, answered) = match message.len() {
        INITIATION_LEN => (INITIATION_MAC1, &[][..]),
        len => (len - MAC_LEN, &initiation[INITIATION_MAC1..][..MAC_LEN]),
    };
    let mac = hmac::sign(&key, &[b"slimwire mac1", &message[..start], answered].concat());
    message[start..][..MAC_LEN].copy_from_slice(&mac.as_ref()[..MAC_LEN]);
}

/// The site's initiation is lost and then replayed, the response is lost too, and the site gets altered ones.
fn handshake_attacks() -> Vec<(u8, Vec<u8>)> {
    let cookie_reply = [&[0x20, 0, 0, 3][..], &[0; COOKIE_REPLY_LEN - 4]].concat();
    vec![
        (LOSE, Vec::new()),
        (ALTER_HANDSHAKE | 1 << END, vec![0, 0, 0, 0, 0, 1]),
        (ALTER_HANDSHAKE | 1 << END, vec![0]),
        (LOSE, Vec::new()),
        (FORGE, cookie_reply),
        (ALTER_HANDSHAKE, vec![1, 0, 0, 0, 0, 1]),
        (ALTER_HANDSHAKE, vec![1]),
    ]
}

pub fn seeds() -> Vec<Vec<u8>> {
    let seed = |(packets, settings): (samples::Packets, u8)| {
        let carry = || (CARRY, Vec::new());
        let traffic = packets.into_iter().take(4).flat_map(|packet| [(SEND, packet), carry()]);
        let attacks = [(ALTER | 1 << END, vec![0, 0]), (ALTER, vec![1, 1, 0, 1]), (FORGE, vec![1; 149])];
        let start = handshake_attacks().into_iter().filter(move |_| bit(settings, 0));
        let start = start.chain(std::iter::repeat_with(carry).take(12));
        script::write(
            settings,
            start.chain(traffic).chain(attacks).chain([(RESTART, Vec::new()), carry(), carry()]),
        )
    };
    samples::usual().into_iter().zip(0..6).map(seed).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Only messages whose MAC1 we computed reach either end here, so a packet crosses only if Noise has read them.
    #[test]
    fn a_handshake_with_our_macs_gets_past_the_cheap_checks() {
        let carry = std::iter::repeat_n((CARRY, Vec::new()), 8);
        let packet = samples::usual().remove(0).remove(0);
        let steps = handshake_attacks().into_iter().chain(carry.clone()).chain([(SEND, packet)]).chain(carry);
        assert_eq!(run(&script::write(1, steps)), 1);
    }
}
