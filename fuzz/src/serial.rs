//! PPP and CSLIP. Two ends share a line, on which the fuzzer can speak as either.

use std::task::Waker;

use crc::{CRC_16_IBM_SDLC, Crc};
use slimwire_codecs::Time;
use slimwire_codecs::packet::Ip;
use slimwire_links::Path;
use slimwire_links::serial::{Framing, Serial, SerialLink};
use slimwire_links::stream::{Connector, Device, DeviceEnd};
use slimwire_traffic::synthetic::Hosts;

use crate::script::{self, Record, START, bit, pick};
use crate::{End, flows, samples};

/// A PPP frame, which is given its FCS and escapes.
const FRAME: u8 = 0;
const BYTES: u8 = 1;
const SEND: u8 = 2;
/// Lets the two ends talk, for as many turns as the body is long.
const TALK: u8 = 3;

const CSLIP: u8 = 1;
const NO_ROHC: u8 = 2;
const FLAG: u8 = 0x7e;
const ESCAPE: u8 = 0x7d;
const FLIPPED: u8 = 0x20;
const MAX_TURNS: usize = 8;

struct Station {
    end: End,
    device: DeviceEnd,
}

impl Station {
    fn new(settings: u8, seed: u64) -> Self {
        let prefixes = ["192.0.2.2/32", "2001:db8:2::/48"].map(|prefix| prefix.parse().expect("a prefix"));
        let framing = if settings & CSLIP == 0 { Framing::Ppp } else { Framing::Cslip };
        let mut link = Serial::new(Device::Tty("unused".into()), framing, prefixes.into());
        (link.detect, link.mtu) = (bit(settings, 2), pick(settings >> 3, [link.mtu, 296]));
        if settings & NO_ROHC != 0 {
            link.profile.rohc = slimwire_codecs::rohc::Profiles::NONE;
        }
        let driver = Connector::new(Waker::noop().clone());
        let device = driver.connect();
        let path = Path { source: Hosts::EXAMPLE.source, mtu: 1500 };
        let mut end = End::new(SerialLink { settings: link, driver }, path, seed);
        end.wake(START);
        Self { end, device }
    }

    fn hear(&mut self, now: Time, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            self.device.read_from(&mut bytes).expect("memory can be read");
            self.end.wake(now);
        }
    }

    fn speak(&mut self, now: Time) -> Vec<u8> {
        let mut bytes = Vec::new();
        while !self.device.write_to(&mut bytes).expect("memory can be written") {}
        self.end.wake(now);
        bytes
    }

    /// One turn each. Gives what `other` said.
    fn talk(&mut self, now: Time, other: &mut Self) -> Vec<u8> {
        other.hear(now, &self.speak(now));
        let answer = other.speak(now);
        self.hear(now, &answer);
        answer
    }
}

fn framed(frame: &[u8]) -> Vec<u8> {
    static FCS: Crc<u16> = Crc::<u16>::new(&CRC_16_IBM_SDLC);
    let mut bytes = vec![FLAG];
    for &byte in frame.iter().chain(&FCS.checksum(frame).to_le_bytes()) {
        match byte {
            FLAG | ESCAPE | ..FLIPPED => bytes.extend([ESCAPE, byte ^ FLIPPED]),
            _ => bytes.push(byte),
        }
    }
    bytes.push(FLAG);
    bytes
}

fn unframed(bytes: &[u8]) -> Vec<u8> {
    let mut rest = bytes.iter().copied();
    let mut frame = Vec::new();
    while let Some(byte) = rest.next() {
        frame.extend(if byte == ESCAPE { rest.next().map(|byte| byte ^ FLIPPED) } else { Some(byte) });
    }
    frame.truncate(frame.len().saturating_sub(size_of::<u16>()));
    frame
}

pub fn run(input: &[u8]) -> usize {
    let (settings, records) = script::read_timed(input);
    let (mut near, mut far) = (Station::new(settings, 1), Station::new(settings, 2));
    for (now, Record { action, body, .. }) in records {
        let (near, far) = if bit(action, 2) { (&mut far, &mut near) } else { (&mut near, &mut far) };
        match action % 4 {
            FRAME => near.hear(now, &framed(body)),
            BYTES => near.hear(now, body),
            SEND => {
                let mut packet = body.to_vec();
                flows::mend_lengths(&mut packet);
                Ip::trimmed(&packet).into_iter().for_each(|ip| near.end.send(now, ip.bytes()));
            }
            _ => (0..body.len().min(MAX_TURNS)).for_each(|_| drop(near.talk(now, far))),
        }
    }
    near.end.delivered.len() + far.end.delivered.len()
}

pub fn seeds() -> Vec<Vec<u8>> {
    let talk = || (TALK, vec![0; MAX_TURNS]);
    let mut seeds = Vec::new();
    for settings in [0, NO_ROHC, CSLIP] {
        for packets in samples::usual().iter().filter(|packets| packets[0].len() < 100) {
            let (mut near, mut far) = (Station::new(settings, 1), Station::new(settings, 2));
            let records = |bytes: Vec<u8>| match settings {
                CSLIP => vec![(BYTES, bytes)],
                _ => bytes
                    .split(|&byte| byte == FLAG)
                    .filter(|it| !it.is_empty())
                    .map(|it| (FRAME, unframed(it)))
                    .collect(),
            };
            let opening: Vec<_> = (0..MAX_TURNS).flat_map(|_| records(near.talk(START, &mut far))).collect();
            let mut traffic = Vec::new();
            for packet in packets.iter().take(6) {
                far.end.send(START, packet);
                traffic.extend(records(near.talk(START, &mut far)));
            }
            let sent = packets.iter().take(3).map(|packet| (SEND, packet.clone()));
            seeds.push(script::write(settings, [talk()].into_iter().chain(traffic.clone())));
            seeds.push(script::write(
                settings,
                opening.into_iter().chain(traffic).chain(sent).chain([talk()]),
            ));
        }
    }
    seeds
}
