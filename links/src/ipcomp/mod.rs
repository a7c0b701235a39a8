//! The `ipcomp` link: RFC 3173 to any peer, through a tunnel or on packets in transit.

#[cfg(test)]
mod tests;

use std::net::IpAddr;

use crate::DropReason;
use crate::Event;
use ipnet::IpNet;
use slimwire_codecs::ipcomp::{Compressor, Cpi, Decompressor, Mode, Tunnel};
use slimwire_codecs::packet::{Ip, ipv6, protocol};
use slimwire_codecs::{ContextInfo, Time};

use super::fragment::{self, MIN_IPV6_MTU};
use super::icmp::{Problem, Reporter};
use super::{IngressMatch, Lane, Link, Output, Profile, Setup, Table, grown};
use crate::{Codec, Counters, Direction};

/// Who compresses and inflates at the far end.
#[derive(Clone, Debug)]
pub enum FarEnd {
    /// Tunnel mode, to this address.
    Peer(IpAddr),
    /// Transport mode: the hosts of these networks, or a router in front of them.
    Hosts(Vec<IpNet>),
}

/// An IPComp association for each direction.
#[derive(Clone, Debug)]
pub struct Ipcomp {
    pub far_end: FarEnd,
    pub cpi_in: Cpi,
    pub cpi_out: Cpi,
    /// The MTU on the way to the far end, where that is less than the first hop's.
    pub mtu: Option<usize>,
    /// Inflation stops at a packet of this length.
    pub max_inflated: usize,
    pub profile: Profile,
}

impl Ipcomp {
    pub fn new(far_end: FarEnd) -> Self {
        const JUMBO_FRAME: usize = 9216;
        let (cpi_in, cpi_out) = (Cpi::DEFLATE, Cpi::DEFLATE);
        Self { far_end, cpi_in, cpi_out, mtu: None, max_inflated: JUMBO_FRAME, profile: Profile::default() }
    }
}

impl Link for Ipcomp {
    fn kind(&self) -> &'static str {
        "ipcomp"
    }

    fn peer(&self) -> Option<IpAddr> {
        match self.far_end {
            FarEnd::Peer(peer) => Some(peer),
            FarEnd::Hosts(_) => None,
        }
    }

    fn claims(&self) -> Vec<IngressMatch> {
        match &self.far_end {
            // What does not shrink comes through a tunnel as plain IP-in-IP.
            FarEnd::Peer(peer) => [protocol::IPCOMP, protocol::IPV4, protocol::IPV6]
                .map(|it| IngressMatch::tunnel(*peer, it))
                .into(),
            FarEnd::Hosts(networks) => {
                // A Fragment header names only the next header, which may be one that precedes IPComp's.
                let protocols = |network: &IpNet| match network {
                    IpNet::V4(_) => &[protocol::IPCOMP][..],
                    IpNet::V6(_) => &[protocol::IPCOMP, protocol::DESTINATION_OPTIONS, protocol::ROUTING],
                };
                let matches = |it: &IpNet| {
                    Vec::from_iter(protocols(it).iter().map(|&next| IngressMatch::transit(*it, next)))
                };
                networks.iter().flat_map(matches).collect()
            }
        }
    }

    fn open(&self, setup: Setup) -> Box<dyn Lane> {
        let Profile { ipcomp, deflate_level, deflate_threshold, .. } = self.profile;
        let mode = if self.peer().is_some() { Mode::Tunnel } else { Mode::Transport };
        Box::new(Association {
            peer: self.peer(),
            mtu: self.mtu.unwrap_or(usize::MAX),
            max_inflated: self.max_inflated,
            compressor: Compressor::new(self.cpi_out, None)
                .with_level(deflate_level.try_into().unwrap_or_default())
                .with_threshold(if ipcomp { deflate_threshold } else { usize::MAX }),
            decompressor: Decompressor::new(self.cpi_in, mode),
            errors: Reporter::default(),
            fragment_ids: fastrand::Rng::with_seed(setup.seed),
            buffer: Vec::new(),
        })
    }
}

struct Association {
    peer: Option<IpAddr>,
    mtu: usize,
    max_inflated: usize,
    compressor: Compressor,
    decompressor: Decompressor,
    errors: Reporter,
    fragment_ids: fastrand::Rng,
    /// Empty while the link is idle.
    buffer: Vec<u8>,
}

impl Association {
    fn try_send(&mut self, now: Time, packet: &[u8], out: &mut dyn Output) -> Result<(), DropReason> {
        let plain = Ip::new(packet).ok_or(DropReason::MalformedIp)?;
        let path = out.path(self.peer.unwrap_or(plain.destination())).ok_or(DropReason::NoRoute)?;
        let mut overhead = 0;
        if let Some(peer) = self.peer {
            let tunnel = Tunnel::new(path.source, peer).map_err(|_| DropReason::NoRoute)?;
            self.compressor.set_tunnel(tunnel);
            overhead = tunnel.header_len();
        }
        let room = grown(&mut self.buffer, packet.len() + ipv6::HEADER_LEN);
        let len = self.compressor.compress(now, packet, room)?;
        let (wire, mtu) = (Ip::new(&room[..len]).ok_or(DropReason::MalformedIp)?, path.mtu.min(self.mtu));

        // A tunnel is a link to IPv6, and so must carry its minimum by fragmenting underneath (RFC 2473 §7.1).
        let promised = if self.peer.is_some() && matches!(plain, Ip::V6(_)) { MIN_IPV6_MTU } else { 0 };
        if len <= mtu {
            out.transmit(wire.bytes());
        } else if fragment::is_allowed(plain) || packet.len() <= promised {
            let done = fragment::split(wire, mtu, self.fragment_ids.u32(..), |piece| out.transmit(piece));
            done.then_some(()).ok_or(DropReason::TooBig)?;
            out.counters().event(Event::Fragmented, 1);
        } else {
            let fitting = mtu.saturating_sub(overhead).max(promised);
            self.errors.report(now, Problem::TooBig(fitting.try_into().unwrap_or(u16::MAX)), plain, out);
            return Err(DropReason::TooBig);
        }
        let is_compressed = wire.transport().protocol == protocol::IPCOMP && wire.bytes() != packet;
        let codec = if is_compressed { Codec::Ipcomp } else { Codec::Plain };
        out.counters().coded(codec, Direction::Tx, packet.len(), len);
        Ok(())
    }

    fn context(&self, table: Table) -> Option<ContextInfo> {
        match (table.codec, table.direction) {
            (Codec::Ipcomp, Direction::Tx) => self.compressor.context(),
            (Codec::Ipcomp, Direction::Rx) => self.decompressor.context(),
            _ => None,
        }
    }

    fn count_contexts(&self, counters: &Counters) {
        for direction in [Direction::Tx, Direction::Rx] {
            let context = self.context(Table { codec: Codec::Ipcomp, direction });
            counters.set_contexts(Codec::Ipcomp, direction, context.is_some().into());
        }
    }
}

impl Lane for Association {
    fn send(&mut self, now: Time, packet: &[u8], out: &mut dyn Output) {
        if let Err(reason) = self.try_send(now, packet, out) {
            out.counters().dropped(reason);
        }
        self.count_contexts(out.counters());
    }

    fn receive(&mut self, now: Time, arrival: Ip<'_>, out: &mut dyn Output) {
        let room = grown(&mut self.buffer, self.max_inflated);
        match self.decompressor.decompress(now, arrival.bytes(), room) {
            Ok(Some(len)) if room[..len] == *arrival.bytes() => {
                forward_unchanged(&mut room[..len], out);
                while let Some(mut fragment) = self.decompressor.take_released() {
                    forward_unchanged(&mut fragment, out);
                }
            }
            Ok(Some(len)) => {
                let is_plain_tunnel = matches!(arrival.transport().protocol, protocol::IPV4 | protocol::IPV6);
                let codec = if is_plain_tunnel { Codec::Plain } else { Codec::Ipcomp };
                out.counters().coded(codec, Direction::Rx, len, arrival.bytes().len());
                out.deliver(&mut room[..len]);
            }
            Ok(None) => out.counters().event(Event::FragmentsHeld, 1),
            Err(reason) => out.counters().dropped(reason),
        }
        self.count_contexts(out.counters());
    }

    fn wake(&mut self, now: Time, out: &mut dyn Output) {
        // IPComp has no keepalive, so the link is up whenever there is a route.
        out.set_up(true);
        (0..self.decompressor.expire(now))
            .for_each(|_| out.counters().dropped(DropReason::IncompleteDatagram));
        self.count_contexts(out.counters());
    }

    fn deadline(&self) -> Time {
        self.decompressor.deadline()
    }

    fn contexts(&self, table: Table, from: u32, limit: usize) -> Vec<ContextInfo> {
        self.context(table).into_iter().filter(|context| context.id >= from).take(limit).collect()
    }

    fn remove_context(&mut self, table: Table, id: u32) -> bool {
        let exists = self.context(table).is_some_and(|context| context.id == id);
        match table.direction {
            Direction::Tx if exists => self.compressor.reset(),
            Direction::Rx if exists => self.decompressor.reset(),
            _ => {}
        }
        exists
    }

    fn flush_contexts(&mut self) {
        self.compressor.reset();
        self.decompressor.reset();
    }
}

/// Delivers a packet in transit that is not this link's to inflate.
fn forward_unchanged(packet: &mut [u8], out: &mut dyn Output) {
    if Ip::new(packet).is_some_and(|ip| ip.transport().protocol == protocol::IPCOMP) {
        out.counters().event(Event::ForeignIpcomp, 1);
    }
    out.counters().coded(Codec::Plain, Direction::Rx, packet.len(), packet.len());
    out.deliver(packet);
}
