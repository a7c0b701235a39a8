//! A NAT or stateful firewall in front of the first end of a simulated link.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::Duration;

use slimwire_codecs::Time;
use slimwire_codecs::packet::Ip;

use super::simulator::ADDRESSES;
use crate::{Datagram, Envelope};

pub(super) const INSIDE: IpAddr = IpAddr::V4(Ipv4Addr::new(10, 9, 0, 2));

/// It lets a datagram in only if one has lately gone out between the same ports.
pub(super) struct Nat {
    /// Otherwise it is a firewall, which changes nothing.
    pub translates: bool,
    pub timeout: Duration,
    /// The inside, outside and remote ports, and when the entry was last used.
    pub entries: Vec<([u16; 3], Time)>,
    /// The address that it translates to.
    pub outside: IpAddr,
    next_port: u16,
}

impl Nat {
    pub(super) fn new(translates: bool, timeout: Duration) -> Self {
        Self { translates, timeout, entries: Vec::new(), outside: ADDRESSES[0], next_port: 20_000 }
    }

    pub(super) fn pass(&mut self, now: Time, from: usize, frame: &[u8]) -> Option<Vec<u8>> {
        let ip = Ip::new(frame)?;
        let Datagram { mut source, mut destination, payload, .. } = Datagram::open(ip)?;
        self.entries.retain(|(_, used)| now.since(*used) < self.timeout);
        let find = |entries: &[([u16; 3], Time)], side: usize, ours: SocketAddr, theirs: SocketAddr| {
            entries.iter().position(|(ports, _)| (ports[side], ports[2]) == (ours.port(), theirs.port()))
        };
        let at = match from {
            0 => find(&self.entries, 0, source, destination).unwrap_or_else(|| {
                self.next_port += 1;
                let outside = if self.translates { self.next_port } else { source.port() };
                self.entries.push(([source.port(), outside, destination.port()], now));
                self.entries.len() - 1
            }),
            _ => find(&self.entries, 1, destination, source)?,
        };
        let ([inside, outside, _], used) = &mut self.entries[at];
        *used = now;
        match from {
            _ if !self.translates => {}
            0 => source = (self.outside, *outside).into(),
            _ => destination = (INSIDE, *inside).into(),
        }
        let envelope =
            Envelope { source, destination, traffic_class: ip.traffic_class(), id: 0, checksum: false };
        Some(envelope.seal(&mut [&[0; Envelope::HEADROOM], payload].concat()).to_vec())
    }
}
