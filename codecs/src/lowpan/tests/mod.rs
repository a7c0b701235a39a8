mod fragments;
mod frames;
mod headers;
mod properties;

use std::net::Ipv6Addr;

use super::mac::{self, Address, Frame};
use super::{Compressor, Config, Decompressor, Ends, Envelope, Error, MAX_DATAGRAM_LEN, iphc};
use crate::Time;
use crate::packet::{protocol, udp};

const PAN: u16 = 0xabcd;
const SHORT: Ends = Ends { source: Address::Short(1), destination: Address::Short(2) };
const ONE: &str = "fe80::ff:fe00:1";
const TWO: &str = "fe80::ff:fe00:2";

fn hex(text: &str) -> Vec<u8> {
    let digits: Vec<_> = text.chars().filter_map(|digit| digit.to_digit(16)).collect();
    digits.chunks(2).map(|pair| (pair[0] << 4 | pair[1]) as u8).collect()
}

fn config(contexts: &[(&str, &str)]) -> Config {
    let contexts =
        contexts.iter().map(|(id, prefix)| (id.parse().unwrap(), prefix.parse().unwrap())).collect();
    Config { contexts, ..Config::default() }
}

/// With a hop limit of 64.
fn ipv6(source: &str, destination: &str, next_header: u8, payload: &[u8]) -> Vec<u8> {
    let [source, destination] = [source, destination].map(|text| text.parse::<Ipv6Addr>().unwrap().octets());
    let [high, low] = (payload.len() as u16).to_be_bytes();
    [&[0x60, 0, 0, 0, high, low, next_header, 64][..], &source, &destination, payload].concat()
}

fn datagram(source: &str, destination: &str, ports: [u16; 2], len: usize) -> Vec<u8> {
    let header = [ports[0], ports[1], (udp::HEADER_LEN + len) as u16, 0].map(u16::to_be_bytes);
    let mut datagram: Vec<_> =
        header.into_iter().flatten().chain((0..len).map(|at| (at % 251) as u8)).collect();
    udp::fill_checksum(source.parse().unwrap(), destination.parse().unwrap(), &mut datagram);
    datagram
}

fn udp_packet(ports: [u16; 2], len: usize) -> Vec<u8> {
    ipv6(ONE, TWO, protocol::UDP, &datagram(ONE, TWO, ports, len))
}

fn compress(config: &Config, ends: Ends, packet: &[u8]) -> Result<Vec<u8>, Error> {
    let mut scratch = iphc::Scratch::default();
    let compressed = iphc::compress(config, &ends, packet, usize::MAX, &mut scratch)?;
    Ok([compressed.headers, compressed.payload].concat())
}

/// Into a buffer full of ones, so that a byte that is not written shows.
fn restore(config: &Config, ends: Ends, compressed: &[u8]) -> Result<Vec<u8>, Error> {
    let mut out = [0xff; MAX_DATAGRAM_LEN];
    let restored = iphc::restore(config, &ends, compressed, None, &mut out)?;
    let mut packet = [&out[..restored.headers_len], restored.payload].concat();
    if restored.checksum_elided {
        iphc::finish_checksum(&mut packet, restored.headers_len);
    }
    Ok(packet)
}

/// Without their FCS.
fn frames(config: &Config, envelope: &Envelope, tag: u16, packet: &[u8]) -> Vec<Vec<u8>> {
    let mut frames = Vec::new();
    let keep = |frame: &[u8]| {
        assert!(frame.len() <= mac::MAX_FRAME_LEN);
        frames.push(mac::strip_fcs(frame).unwrap().to_vec());
    };
    Compressor::starting_at(tag).compress(config, envelope, packet, keep).unwrap();
    frames
}

#[derive(Default)]
struct Receiver {
    config: Config,
    decompressor: Decompressor,
    now: Time,
}

impl Receiver {
    fn take(&mut self, frame: &[u8]) -> Result<Option<Vec<u8>>, Error> {
        let mut out = [0xff; MAX_DATAGRAM_LEN];
        let datagram =
            self.decompressor.decompress(&self.config, self.now, &Frame::parse(frame)?, &mut out)?;
        Ok(datagram.map(|datagram| out[..datagram.len].to_vec()))
    }

    fn take_all(&mut self, frames: &[Vec<u8>]) -> Vec<Vec<u8>> {
        frames.iter().filter_map(|frame| self.take(frame).unwrap()).collect()
    }

    fn losses(&mut self) -> Vec<Error> {
        self.decompressor.take_losses().collect()
    }
}
