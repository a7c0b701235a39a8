//! PPP (RFC 1661): LCP, then a control protocol for each IP version, then packets.

mod automaton;
mod hdlc;
mod ipcp;
mod ipv6cp;
mod lcp;
mod offers;
mod packet;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::time::Duration;

use crate::Event;
use slimwire_codecs::Time;
use slimwire_codecs::packet::Ip;
use slimwire_codecs::vj::Kind;
use tracing::warn;

use self::automaton::Automaton;
use self::hdlc::{Accm, Format};
use self::ipcp::Ipcp;
use self::ipv6cp::Ipv6cp;
use self::lcp::Lcp;
use self::packet::{Packet, Sender, code, number};
use super::compression::{Compression, Form, ROOM, Version};
use super::session::Session;
use super::settings::Serial;
use crate::DropReason;
use crate::Output;
use crate::fragment::MIN_IPV6_MTU;

/// The peer is gone once this many echoes in a row have had no reply.
const MAX_MISSED_ECHOES: u8 = 3;

pub(super) struct Ppp {
    receiver: hdlc::Receiver,
    layers: Layers,
}

impl Ppp {
    pub(crate) fn new(now: Time, link: &Serial, name: Arc<str>, mut random: fastrand::Rng) -> Self {
        // An answer may have to wait behind a full packet at each end.
        let timeout = link.timeout.max(link.time_for(2 * link.mtu));
        let has_version = |ipv6| link.prefixes.iter().any(|prefix| prefix.addr().is_ipv6() == ipv6);
        let mut layers = Layers {
            name,
            mtu: link.mtu,
            timeout,
            sender: Sender { format: Format::DEFAULT, outbox: Vec::new() },
            lcp: Automaton::new(Lcp::new(link, random.fork()), timeout),
            ipcp: has_version(false).then(|| Automaton::new(Ipcp::new(link), timeout)),
            ipv6cp: has_version(true).then(|| Automaton::new(Ipv6cp::new(link, random.fork()), timeout)),
            open: Open::default(),
            compression: Compression::default(),
            next_echo: Time::NEVER,
            missed_echoes: 0,
            has_warned: false,
            random,
        };
        layers.lcp.start(now, &mut layers.sender);
        Self { receiver: hdlc::Receiver::new(), layers }
    }
}

impl Session for Ppp {
    fn mtu(&self, packet: Ip<'_>) -> Option<usize> {
        let Layers { mtu, sender, open, .. } = &self.layers;
        let mtu = sender.format.mru.min(*mtu);
        match packet {
            Ip::V4(_) => open.ipv4.then_some(mtu),
            // Whatever it asked for, a peer must be able to receive 1500 bytes (§6.1).
            Ip::V6(_) => open.ipv6.then_some(mtu.max(MIN_IPV6_MTU)),
        }
    }

    fn is_up(&self) -> bool {
        self.layers.open.ipv4 || self.layers.open.ipv6
    }

    fn send(&mut self, now: Time, packet: Ip<'_>, out: &mut dyn Output) {
        let (mtu, mut buffer) = (self.mtu(packet).unwrap_or_default(), [0; ROOM]);
        let Layers { compression, sender, .. } = &mut self.layers;
        let (form, information) = compression.compress(now, packet, mtu, &mut buffer, out.counters());
        let protocol = match (form, packet) {
            (Form::Rohc { .. }, _) => number::ROHC_SMALL_CIDS,
            (Form::Vj(_), Ip::V6(_)) => number::IPV6,
            (Form::Vj(kind), Ip::V4(_)) => kind.ppp_protocol(),
        };
        sender.format.write(protocol, &[information], &mut sender.outbox);
    }

    fn receive(&mut self, now: Time, bytes: &[u8], out: &mut dyn Output) {
        let layers = &mut self.layers;
        for &byte in bytes {
            let accm = if layers.open.link { layers.lcp.options.ours.accm } else { Accm::ALL };
            match self.receiver.push(byte, accm) {
                None => {}
                Some(Err(damage)) => layers.compression.lose_frame(damage, out.counters()),
                Some(Ok((protocol, information))) => {
                    if let Err(reason) = layers.receive(now, protocol, information, out) {
                        out.counters().dropped(reason);
                    }
                    layers.settle(now, out);
                }
            }
        }
    }

    fn wake(&mut self, now: Time, out: &mut dyn Output) {
        let layers = &mut self.layers;
        layers.lcp.wake(now, &mut layers.sender);
        layers.ipcp.iter_mut().for_each(|ipcp| ipcp.wake(now, &mut layers.sender));
        layers.ipv6cp.iter_mut().for_each(|ipv6cp| ipv6cp.wake(now, &mut layers.sender));
        if now >= layers.next_echo {
            layers.echo(now, out);
        }
        layers.compression.expire(now);
        layers.settle(now, out);
    }

    fn deadline(&self) -> Time {
        let Layers { lcp, ipcp, ipv6cp, next_echo, .. } = &self.layers;
        let networks = ipcp.iter().map(Automaton::deadline).chain(ipv6cp.iter().map(Automaton::deadline));
        networks.fold(lcp.deadline().min(*next_echo), Time::min)
    }

    fn close(&mut self) {
        let Layers { lcp, sender, .. } = &mut self.layers;
        if lcp.is_open() {
            sender.control(number::LCP, code::TERMINATE_REQUEST, lcp.next_id(), &[], &[]);
        }
    }

    fn outbox(&mut self) -> &mut Vec<u8> {
        &mut self.layers.sender.outbox
    }

    fn compression(&self) -> &Compression {
        &self.layers.compression
    }

    fn compression_mut(&mut self) -> &mut Compression {
        &mut self.layers.compression
    }
}

/// All that lies above the framing.
struct Layers {
    name: Arc<str>,
    mtu: usize,
    timeout: Duration,
    sender: Sender,
    lcp: Automaton<Lcp>,
    /// Each is there if the link has a prefix of its IP version.
    ipcp: Option<Automaton<Ipcp>>,
    ipv6cp: Option<Automaton<Ipv6cp>>,
    open: Open,
    compression: Compression,
    next_echo: Time,
    missed_echoes: u8,
    has_warned: bool,
    random: fastrand::Rng,
}

/// Which layers were open when [`Layers::settle`] last looked.
#[derive(Default)]
struct Open {
    link: bool,
    ipv4: bool,
    ipv6: bool,
}

impl Layers {
    fn receive(
        &mut self,
        now: Time,
        protocol: u16,
        information: &[u8],
        out: &mut dyn Output,
    ) -> Result<(), DropReason> {
        let packet = || Packet::parse(information).ok_or(DropReason::BadControlPacket);
        let (is_open, form) = match (protocol, &mut self.ipcp, &mut self.ipv6cp) {
            (number::LCP, ..) => return self.receive_lcp(now, packet()?),
            _ if !self.open.link => return Err(DropReason::NotNegotiated),
            (number::IPCP, Some(ipcp), _) => return ipcp.receive(now, packet()?, &mut self.sender),
            (number::IPV6CP, _, Some(ipv6cp)) => return ipv6cp.receive(now, packet()?, &mut self.sender),
            (number::IPV6, ..) => (self.open.ipv6, Form::PLAIN),
            (number::ROHC_SMALL_CIDS | number::ROHC_LARGE_CIDS, ..) => (
                self.open.ipv4 || self.open.ipv6,
                Form::Rohc { large_cids: protocol == number::ROHC_LARGE_CIDS },
            ),
            _ => match Kind::from_ppp_protocol(protocol) {
                Some(kind) => (self.open.ipv4, Form::Vj(kind)),
                None => {
                    let (id, rejected) = (self.lcp.next_id(), protocol.to_be_bytes());
                    self.sender.control(number::LCP, code::PROTOCOL_REJECT, id, &rejected, information);
                    out.counters().event(Event::ProtocolsRejected, 1);
                    return Ok(());
                }
            },
        };
        is_open.then_some(()).ok_or(DropReason::NotNegotiated)?;

        let mut buffer = [0; ROOM];
        if let Some(packet) = self.compression.restore(now, form, information, &mut buffer, out.counters()) {
            // The information field may be padded (§2).
            let len = Ip::trimmed(packet).map_or(packet.len(), |ip| ip.bytes().len());
            out.deliver(&mut packet[..len]);
        }
        if let Form::Rohc { .. } = form
            && let len @ 1.. = self.compression.take_feedback(now, &mut buffer[..self.sender.format.mru])
        {
            self.sender.offer(self.sender.format, protocol, &[&buffer[..len]]);
        }
        Ok(())
    }

    /// Takes the codes that are LCP's alone, and passes on the rest.
    fn receive_lcp(&mut self, now: Time, packet: Packet<'_>) -> Result<(), DropReason> {
        let magic = self.lcp.options.magic.to_be_bytes();
        match (packet.code, packet.data) {
            (code::PROTOCOL_REJECT..=code::DISCARD_REQUEST, _) if !self.open.link => {
                return Err(DropReason::NotNegotiated);
            }
            (code::PROTOCOL_REJECT, &[high, low, ..]) => self.stop_sending(u16::from_be_bytes([high, low])),
            (code::ECHO_REQUEST | code::ECHO_REPLY, data) if magic != [0; 4] && data.starts_with(&magic) => {
                return Err(DropReason::LoopedBack);
            }
            (code::ECHO_REQUEST, [_, _, _, _, data @ ..]) => {
                self.sender.control(number::LCP, code::ECHO_REPLY, packet.id, &magic, data);
            }
            (code::ECHO_REPLY, _) => self.missed_echoes = 0,
            (code::DISCARD_REQUEST, _) => {}
            (code::PROTOCOL_REJECT | code::ECHO_REQUEST, _) => return Err(DropReason::BadControlPacket),
            _ => self.lcp.receive(now, packet, &mut self.sender)?,
        }
        Ok(())
    }

    fn stop_sending(&mut self, protocol: u16) {
        match (protocol, Kind::from_ppp_protocol(protocol)) {
            (number::IPCP, _) | (_, Some(Kind::Ip)) => self.ipcp.iter_mut().for_each(Automaton::stop),
            (number::IPV6CP | number::IPV6, _) => self.ipv6cp.iter_mut().for_each(Automaton::stop),
            (number::ROHC_SMALL_CIDS, _) => self.compression.stop_rohc(),
            (_, Some(_)) => self.compression.send_vj(None),
            _ => {}
        }
    }

    fn echo(&mut self, now: Time, out: &mut dyn Output) {
        self.next_echo = now + self.timeout;
        if self.missed_echoes == MAX_MISSED_ECHOES {
            out.counters().event(Event::EchoTimeouts, 1);
            return self.lcp.start(now, &mut self.sender);
        }
        self.missed_echoes += 1;
        let magic = self.lcp.options.magic.to_be_bytes();
        self.sender.control(number::LCP, code::ECHO_REQUEST, self.lcp.next_id(), &magic, &[]);
    }

    /// Acts on each layer that has just come up or gone down.
    fn settle(&mut self, now: Time, out: &mut dyn Output) {
        if self.lcp.options.peer_wants_authentication && !std::mem::replace(&mut self.has_warned, true) {
            warn!(link = %self.name, "the peer asks for PAP or CHAP, which slimwire lacks: turn that off there");
        }
        match changed(&mut self.open.link, self.lcp.is_open()) {
            Some(true) => {
                out.counters().event(Event::LcpOpened, 1);
                self.sender.format = self.lcp.options.theirs;
                (self.next_echo, self.missed_echoes) = (now + self.timeout, 0);
                self.ipcp.iter_mut().for_each(|ipcp| ipcp.start(now, &mut self.sender));
                self.ipv6cp.iter_mut().for_each(|ipv6cp| ipv6cp.start(now, &mut self.sender));
            }
            Some(false) => {
                (self.sender.format, self.next_echo) = (Format::DEFAULT, Time::NEVER);
                self.compression = Compression::default();
                self.ipcp.iter_mut().for_each(Automaton::down);
                self.ipv6cp.iter_mut().for_each(Automaton::down);
            }
            None => {}
        }
        if let Some(ipcp) = &self.ipcp
            && changed(&mut self.open.ipv4, ipcp.is_open()) == Some(true)
        {
            let offers = &ipcp.options.offers;
            self.compression.send_vj(offers.theirs.vj);
            self.compression.receive_vj(offers.ours.vj.map(|offer| offer.slots));
            offers.start_rohc(&mut self.compression, Version::V4, self.random.u64(..));
        }
        if let Some(ipv6cp) = &self.ipv6cp
            && changed(&mut self.open.ipv6, ipv6cp.is_open()) == Some(true)
        {
            ipv6cp.options.offers.start_rohc(&mut self.compression, Version::V6, self.random.u64(..));
        }
    }
}

/// Stores a value, and gives it if it is new.
fn changed(last: &mut bool, value: bool) -> Option<bool> {
    (std::mem::replace(last, value) != value).then_some(value)
}
