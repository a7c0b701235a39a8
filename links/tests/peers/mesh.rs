//! A tree of RPL nodes around one radio.
//!
//! Only the root's own hop is made of frames. Beyond it packets move hop by hop, and each hop must be a link of the
//! tree. The nodes join when they hear a DIO, answer pings, and panic at anything that the RFCs forbid.

use std::collections::BTreeMap;
use std::net::Ipv6Addr;

use slimwire_codecs::Time;
use slimwire_codecs::lowpan::mac::{self, Address, Frame};
use slimwire_codecs::lowpan::{Compressor, Config, Decompressor, Ends, Envelope, MAX_DATAGRAM_LEN};
use slimwire_codecs::packet::checksum::Sum;
use slimwire_codecs::packet::{Ipv6, get_u16, ipv6, protocol};
use slimwire_links::radio::{Keys, Level};

use super::packets::{RPL, dao, icmp, remove_extension, route, with_rpl_option};

pub(crate) const PAN: u16 = 0x23;
pub(crate) const PREFIX: &str = "2001:db8:6::/64";
/// The lifetime that DAOs give, in the DIO's units.
pub(crate) const LIFETIME: u8 = 30;

pub(crate) struct Mesh {
    first_eui: u64,
    /// Each node's parent, or `None` for a child of the root.
    pub parents: Vec<Option<usize>>,
    /// Whether each node's DAO for the present version has been accepted.
    pub joined: Vec<bool>,
    pub sends_rpl_option: bool,
    pub ends_tunnels: bool,
    pub security: Option<(Keys, Level)>,
    pub frame_counter: u32,
    /// The counters of the root's frames.
    pub root_counters: Vec<u32>,
    pub root: Address,
    pub dodag: Option<Dodag>,
    /// The frames for the root, each with its FCS.
    pub outbox: Vec<Vec<u8>>,
    /// The packets that nodes have received, apart from RPL, neighbour discovery and pings.
    pub received: Vec<Vec<u8>>,
    /// The packets that the root has sent, as they were on the air.
    pub from_root: Vec<Vec<u8>>,
    /// Which node each unacknowledged DAO is for, by its sequence number.
    awaited: BTreeMap<u8, usize>,
    sequence: u8,
    fragments: Vec<u8>,
    compressor: Compressor,
    decompressor: Decompressor,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Dodag {
    pub id: Ipv6Addr,
    pub version: u8,
    pub is_storing: bool,
}

impl Mesh {
    pub(crate) fn new(first_eui: u64, parents: Vec<Option<usize>>) -> Self {
        Self {
            first_eui,
            joined: vec![false; parents.len()],
            parents,
            sends_rpl_option: true,
            ends_tunnels: true,
            security: None,
            frame_counter: 0,
            root_counters: Vec::new(),
            root: Address::BROADCAST,
            dodag: None,
            outbox: Vec::new(),
            received: Vec::new(),
            from_root: Vec::new(),
            awaited: BTreeMap::new(),
            sequence: 0,
            fragments: Vec::new(),
            compressor: Compressor::default(),
            decompressor: Decompressor::default(),
        }
    }

    /// Nodes in a line, the first of them next to the root.
    pub(crate) fn chain(first_eui: u64, len: usize) -> Self {
        Self::new(first_eui, (0..len).map(|node| node.checked_sub(1)).collect())
    }

    pub(crate) fn mac(&self, node: usize) -> Address {
        Address::Long(self.first_eui + node as u64)
    }

    pub(crate) fn address(&self, node: usize) -> Ipv6Addr {
        Ipv6Addr::from_bits(0x2001_0db8_0006 << 80 | u128::from(self.mac(node).iid()))
    }

    pub(crate) fn has_joined(&self) -> bool {
        self.joined.iter().all(|&joined| joined)
    }

    /// The node and its ancestors, upward.
    fn lineage(&self, node: usize) -> Vec<usize> {
        std::iter::successors(Some(node), |&node| self.parents[node]).collect()
    }

    fn index(&self, mac: Address) -> Option<usize> {
        let Address::Long(eui) = mac else { return None };
        usize::try_from(eui.wrapping_sub(self.first_eui)).ok().filter(|&node| node < self.parents.len())
    }

    /// Sends a node's packet up to the root.
    pub(crate) fn send(&mut self, node: usize, packet: &[u8]) {
        let mut packet = if self.sends_rpl_option { with_rpl_option(packet, 0) } else { packet.to_vec() };
        let lineage = self.lineage(node);
        packet[ipv6::HOP_LIMIT] -= lineage.len() as u8 - 1;
        self.transmit(lineage[lineage.len() - 1], &packet);
    }

    /// Has a neighbour of the root transmit a packet as it is.
    pub(crate) fn transmit(&mut self, node: usize, packet: &[u8]) {
        let mut envelope = Envelope::new(PAN, Ends { source: self.mac(node), destination: self.root });
        envelope.security_len = self.security.as_ref().map_or(0, |(keys, level)| keys.overhead(*level));
        let send = |frame: &[u8]| {
            self.frame_counter += 1;
            self.outbox.push(match &self.security {
                Some((keys, level)) => keys.secure(*level, self.frame_counter, frame).unwrap().to_vec(),
                None => frame.to_vec(),
            });
        };
        self.compressor.compress(&Config::default(), &envelope, packet, send).unwrap();
    }

    /// Sends a DAO for a node. In storing mode that is the DAO which its topmost ancestor passes on.
    pub(crate) fn advertise(&mut self, node: usize) {
        let dodag = self.dodag.unwrap();
        self.sequence = self.sequence.wrapping_add(1);
        self.awaited.insert(self.sequence, node);
        if dodag.is_storing {
            let (top, options) =
                (*self.lineage(node).last().unwrap(), route(self.address(node), None, 0, LIFETIME));
            self.transmit(
                top,
                &dao(self.mac(top).link_local(), self.root.link_local(), self.sequence, &options),
            );
        } else {
            // As Contiki-NG does, a child of the root derives its parent's address from the link-local one.
            let root = Ipv6Addr::from_bits(dodag.id.to_bits() >> 64 << 64 | u128::from(self.root.iid()));
            let parent = self.parents[node].map_or(root, |parent| self.address(parent));
            let options = route(self.address(node), Some(parent), 0, LIFETIME);
            self.send(node, &dao(self.address(node), dodag.id, self.sequence, &options));
        }
    }

    fn advertise_children(&mut self, parent: Option<usize>) {
        for node in 0..self.parents.len() {
            if self.parents[node] == parent {
                self.advertise(node);
            }
        }
    }

    /// Takes a frame of the root's, with its FCS.
    pub(crate) fn hear(&mut self, frame: &[u8]) {
        assert!(frame.len() <= mac::MAX_FRAME_LEN);
        let mut bytes = mac::strip_fcs(frame).unwrap().to_vec();
        let frame = match &self.security {
            Some((keys, _)) => {
                let (frame, proof) = keys.unsecure(&mut bytes).unwrap();
                self.root_counters.push(proof.frame_counter);
                frame
            }
            None => &bytes,
        };
        let (frame, mut packet) = (Frame::parse(frame).unwrap(), [0; MAX_DATAGRAM_LEN]);
        let restored =
            self.decompressor.decompress(&Config::default(), Time::ZERO, &frame, &mut packet).unwrap();
        let Some(packet) = restored.map(|datagram| packet[..datagram.len].to_vec()) else { return };
        self.root = frame.ends.source;
        self.from_root.push(packet.clone());
        match self.index(frame.ends.destination) {
            // A neighbour solicitation is a guess at a node's place.
            Some(_) if packet[ipv6::NEXT_HEADER] == protocol::ICMPV6 && packet[ipv6::HEADER_LEN] == 135 => {}
            Some(node) => {
                assert_eq!(self.parents[node], None, "the node is out of the root's range");
                self.forward(node, packet);
            }
            None => self.consume(0, packet),
        }
    }

    fn forward(&mut self, mut node: usize, mut packet: Vec<u8>) {
        assert!(packet.len() <= 1280 || !self.ends_tunnels, "{} bytes exceed the MTU", packet.len());
        if packet[ipv6::NEXT_HEADER] == protocol::HOP_BY_HOP {
            assert_eq!(
                remove_extension(&mut packet, 8)[2..6],
                [0x63, 4, 0x80, 0],
                "the RPL option, going down"
            );
        }
        let mut destination = Ipv6::new(&packet).unwrap().destination();
        let mut path = match self.index(Address::of(destination)) {
            Some(target) if self.dodag.is_some_and(|dodag| dodag.is_storing) => self.lineage(target),
            _ => vec![self.index(Address::of(destination)).unwrap_or(node)],
        };
        assert_eq!(path.pop(), Some(node), "the first hop");
        path.reverse();
        if packet[ipv6::NEXT_HEADER] == protocol::ROUTING {
            // RFC 6554 §3 and §4.2.
            let len = 8 * (1 + usize::from(packet[ipv6::HEADER_LEN + 1]));
            let header = remove_extension(&mut packet, len);
            let (elided, padding) = (usize::from(header[4] >> 4), usize::from(header[5] >> 4));
            assert_eq!((header[2], header[4] & 0xf), (3, elided as u8));
            for suffix in header[8..len - padding].chunks(16 - elided) {
                destination = Ipv6Addr::from_octets(
                    [&destination.octets()[..elided], suffix].concat().try_into().unwrap(),
                );
                path.extend(self.index(Address::of(destination)));
            }
            assert_eq!(usize::from(header[3]), (len - 8 - padding) / (16 - elided), "segments left");
            packet[ipv6::DESTINATION].copy_from_slice(&destination.octets());
        }
        for next in path {
            assert_eq!(self.parents[next], Some(node), "the route leaves the tree");
            (node, packet[ipv6::HOP_LIMIT]) = (next, packet[ipv6::HOP_LIMIT] - 1);
        }
        self.consume(node, packet);
    }

    fn consume(&mut self, node: usize, packet: Vec<u8>) {
        let ip = Ipv6::new(&packet).unwrap();
        let (source, destination, payload) = (ip.source(), ip.destination(), ip.payload());
        assert_eq!(ip.payload_len(), payload.len());
        match ip.next_header() {
            protocol::IPV6 if self.ends_tunnels => self.consume(node, payload.to_vec()),
            // Contiki-NG drops them without a word.
            protocol::IPV6 => {}
            protocol::FRAGMENT => {
                let (offset, has_more) = (get_u16(payload, 2..4) & !7, payload[3] & 1 == 1);
                assert_eq!((payload[0], usize::from(offset)), (protocol::IPV6, self.fragments.len()));
                self.fragments.extend(&payload[8..]);
                if !has_more {
                    let inner = std::mem::take(&mut self.fragments);
                    self.consume(node, inner);
                }
            }
            protocol::ICMPV6 => {
                let sum =
                    Sum::pseudo_header(source.into(), destination.into(), protocol::ICMPV6, payload.len());
                assert_eq!(sum.bytes(payload).finish(), 0, "the ICMPv6 checksum");
                match *payload {
                    [RPL, 1, _, _, ref dio @ ..] => self.take_dio(dio),
                    [RPL, 3, _, _, _, _, sequence, 0, ..] if self.awaited.contains_key(&sequence) => {
                        let node = self.awaited.remove(&sequence).unwrap();
                        if !std::mem::replace(&mut self.joined[node], true) {
                            self.advertise_children(Some(node));
                        }
                    }
                    [128, 0, _, _, ref body @ ..] => {
                        self.send(node, &icmp(destination, source, [129, 0], body))
                    }
                    [133..=137, ..] => {}
                    _ => self.received.push(packet),
                }
            }
            _ => self.received.push(packet),
        }
    }

    fn take_dio(&mut self, dio: &[u8]) {
        let id = Ipv6Addr::from_octets(dio[8..24].try_into().unwrap());
        let dodag = Some(Dodag { id, version: dio[1], is_storing: dio[4] >> 3 & 7 == 2 });
        if std::mem::replace(&mut self.dodag, dodag) != dodag {
            self.joined.fill(false);
            self.advertise_children(None);
        }
    }
}
