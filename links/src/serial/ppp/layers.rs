//! All that lies above the framing: PPP's phases (RFC 1661 §3.2), and the dispatch of frames by protocol.

use std::sync::Arc;
use std::time::Duration;

use slimwire_codecs::Time;
use slimwire_codecs::packet::Ip;
use slimwire_codecs::vj::Kind;
use tracing::warn;

use super::auth::{Auth, Failure};
use super::automaton::Automaton;
use super::ccp::Ccp;
use super::deflate;
use super::echo::Echoes;
use super::hdlc::{Accm, Format};
use super::ipcp::Ipcp;
use super::ipv6cp::Ipv6cp;
use super::lcp::Lcp;
use super::packet::{Packet, Sender, code, number};
use crate::codec_set::Form;
use crate::serial::compression::{Compression, ROOM, Version, form_of};
use crate::serial::settings::{AuthMethod, Authentication, Serial};
use crate::{Codec, Counters, Direction, DropReason, Event, Output};

pub(super) struct Layers {
    name: Arc<str>,
    timeout: Duration,
    pub(super) sender: Sender,
    lcp: Automaton<Lcp>,
    credentials: Arc<Authentication>,
    /// Present while LCP is open.
    auth: Option<Auth>,
    /// Each is present if the link has a prefix of its IP version.
    ipcp: Option<Automaton<Ipcp>>,
    ipv6cp: Option<Automaton<Ipv6cp>>,
    ccp: Option<Ccp>,
    pub(super) open: Open,
    pub(super) compression: Compression,
    echoes: Echoes,
    /// Negotiation is retried for ever, so a problem is logged only when it is new.
    logged_failure: Option<Failure>,
    has_logged_refusal: bool,
    random: fastrand::Rng,
}

/// Which layers were open when [`Layers::settle`] last looked.
#[derive(Default)]
pub(super) struct Open {
    link: bool,
    /// LCP is open, and authentication has passed.
    network: bool,
    pub(super) ipv4: bool,
    pub(super) ipv6: bool,
}

impl Layers {
    pub(super) fn new(now: Time, link: &Serial, name: Arc<str>, mut random: fastrand::Rng) -> Self {
        // An answer may have to wait behind a full packet at each end.
        let timeout = link.timeout.max(link.time_for(2 * link.mtu));
        let has_version = |ipv6| link.prefixes.iter().any(|prefix| prefix.addr().is_ipv6() == ipv6);
        let mut layers = Self {
            name,
            timeout,
            sender: Sender { format: Format::DEFAULT, outbox: Vec::new() },
            lcp: Automaton::new(Lcp::new(link, random.fork()), timeout),
            credentials: link.authentication.clone(),
            auth: None,
            ipcp: has_version(false).then(|| Automaton::new(Ipcp::new(link), timeout)),
            ipv6cp: has_version(true).then(|| Automaton::new(Ipv6cp::new(link, random.fork()), timeout)),
            ccp: link.deflate.then(|| Ccp::new(link.profile.deflate_level, timeout)),
            open: Open::default(),
            compression: Compression::default(),
            echoes: Echoes::OFF,
            logged_failure: None,
            has_logged_refusal: false,
            random,
        };
        layers.lcp.start(now, &mut layers.sender);
        layers
    }

    /// The control characters that the peer escapes.
    pub(super) fn receive_accm(&self) -> Accm {
        if self.open.link { self.lcp.options.ours.accm } else { Accm::ALL }
    }

    /// Sends a network-layer packet, deflated if CCP is open and that makes it shorter.
    pub(super) fn send(&mut self, protocol: u16, information: &[u8], counters: &Counters) {
        let Sender { format, outbox } = &mut self.sender;
        if let Some(deflater) = self.ccp.as_mut().and_then(|ccp| ccp.deflater.as_mut())
            && let Some(datagram) = deflater.deflate(protocol, information, &mut [0; deflate::ROOM])
        {
            counters.coded(Codec::Ipcomp, Direction::Tx, information.len(), datagram.len());
            return format.write(number::COMPRESSED, &[datagram], outbox);
        }
        format.write(protocol, &[information], outbox);
    }

    /// Takes a frame whose FCS is right.
    pub(super) fn receive(&mut self, now: Time, protocol: u16, information: &[u8], out: &mut dyn Output) {
        match self.dispatch(now, protocol, information, out) {
            Ok(()) => self.echoes.note_frame(),
            Err(reason) => {
                match reason {
                    DropReason::LoopedBack => self.echoes.note_loop(),
                    _ => self.echoes.note_frame(),
                }
                out.counters().dropped(reason);
            }
        }
        self.settle(now, out);
    }

    pub(super) fn wake(&mut self, now: Time, out: &mut dyn Output) {
        let sender = &mut self.sender;
        self.lcp.wake(now, sender);
        self.auth.iter_mut().for_each(|auth| auth.wake(now, sender));
        self.ipcp.iter_mut().for_each(|ipcp| ipcp.wake(now, sender));
        self.ipv6cp.iter_mut().for_each(|ipv6cp| ipv6cp.wake(now, sender));
        self.ccp.iter_mut().for_each(|ccp| ccp.automaton.wake(now, sender));
        if now >= self.echoes.due {
            if self.echoes.advance(now, self.timeout) {
                let magic = self.lcp.options.magic.to_be_bytes();
                sender.control(number::LCP, code::ECHO_REQUEST, self.lcp.next_id(), &magic, &[]);
            } else {
                out.counters().event(Event::EchoTimeouts, 1);
                self.lcp.start(now, sender);
            }
        }
        self.compression.expire(now);
        self.settle(now, out);
    }

    pub(super) fn deadline(&self) -> Time {
        let optional = [
            self.auth.as_ref().map(Auth::deadline),
            self.ipcp.as_ref().map(Automaton::deadline),
            self.ipv6cp.as_ref().map(Automaton::deadline),
            self.ccp.as_ref().map(|ccp| ccp.automaton.deadline()),
        ];
        optional.into_iter().flatten().fold(self.lcp.deadline().min(self.echoes.due), Time::min)
    }

    pub(super) fn close(&mut self, now: Time) {
        if self.lcp.is_open() {
            self.lcp.terminate(now, &mut self.sender);
        }
    }

    fn dispatch(
        &mut self,
        now: Time,
        protocol: u16,
        information: &[u8],
        out: &mut dyn Output,
    ) -> Result<(), DropReason> {
        let packet = || Packet::parse(information).ok_or(DropReason::BadControlPacket);
        let sender = &mut self.sender;
        match (protocol, &mut self.auth, &mut self.ccp) {
            (number::LCP, ..) => self.receive_lcp(now, packet()?),
            (number::PAP, Some(auth), _) => auth.receive(AuthMethod::Pap, packet()?, sender),
            (number::CHAP, Some(auth), _) => auth.receive(AuthMethod::Chap, packet()?, sender),
            _ if !self.open.network => Err(DropReason::NotNegotiated),
            (number::IPCP, ..) if self.ipcp.is_some() => {
                self.ipcp.iter_mut().try_for_each(|ipcp| ipcp.receive(now, packet()?, sender))
            }
            (number::IPV6CP, ..) if self.ipv6cp.is_some() => {
                self.ipv6cp.iter_mut().try_for_each(|ipv6cp| ipv6cp.receive(now, packet()?, sender))
            }
            (number::CCP, _, Some(ccp)) => ccp.receive(now, packet()?, sender),
            (number::COMPRESSED, _, Some(ccp)) => {
                let mut buffer = [0; deflate::ROOM];
                let inflated = ccp.inflate(now, information, &mut buffer, sender, out.counters());
                let (protocol, inflated) = inflated.inspect_err(|_| self.compression.note_loss())?;
                out.counters().coded(Codec::Ipcomp, Direction::Rx, inflated.len(), information.len());
                self.receive_packet(now, protocol, inflated, out)
            }
            (_, _, ccp) => {
                if let Some(ccp) = ccp.as_mut().filter(|_| deflate::is_compressible(protocol)) {
                    ccp.note_uncompressed(protocol, information);
                }
                self.receive_packet(now, protocol, information, out)
            }
        }
    }

    /// Restores and delivers a network-layer packet, or rejects its protocol.
    fn receive_packet(
        &mut self,
        now: Time,
        protocol: u16,
        information: &[u8],
        out: &mut dyn Output,
    ) -> Result<(), DropReason> {
        let (is_open, form) = match (protocol, Kind::from_ppp_protocol(protocol)) {
            (number::IPV6, _) => (self.open.ipv6, Form::Plain),
            (number::ROHC_SMALL_CIDS | number::ROHC_LARGE_CIDS, _) => {
                (self.open.ipv4 || self.open.ipv6, Form::Rohc)
            }
            (_, Some(kind)) => (self.open.ipv4, form_of(kind)),
            (_, None) => {
                let (id, rejected) = (self.lcp.next_id(), protocol.to_be_bytes());
                self.sender.control(number::LCP, code::PROTOCOL_REJECT, id, &rejected, information);
                out.counters().event(Event::ProtocolsRejected, 1);
                return Ok(());
            }
        };
        is_open.then_some(()).ok_or(DropReason::NotNegotiated)?;

        let mut buffer = [0; ROOM];
        let has_packet = form != Form::Rohc
            || self.compression.begin_rohc_frame(
                now,
                protocol == number::ROHC_LARGE_CIDS,
                information,
                out.counters(),
            );
        if has_packet
            && let Some(packet) =
                self.compression.restore(now, form, information, &mut buffer, out.counters())
        {
            // The information field may be padded (§2).
            let len = Ip::trimmed(packet).map_or(packet.len(), |ip| ip.bytes().len());
            out.deliver(&mut packet[..len]);
        }
        let room = &mut buffer[..self.sender.format.mru];
        if form == Form::Rohc
            && self.sender.has_room()
            && let len @ 1.. = self.compression.codecs.take_feedback(now, room, out.counters())
        {
            self.send(protocol, &buffer[..len], out.counters());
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
            (code::ECHO_REPLY, _) => self.echoes.note_reply(),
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
            (number::CCP | number::COMPRESSED, _) => self.ccp.iter_mut().for_each(|ccp| ccp.automaton.stop()),
            (number::ROHC_SMALL_CIDS, _) => self.compression.stop_rohc(),
            (_, Some(_)) => self.compression.send_vj(None),
            _ => {}
        }
    }

    /// Acts on each layer that has just come up or gone down.
    fn settle(&mut self, now: Time, out: &mut dyn Output) {
        self.settle_link(now, out);
        let sender = &mut self.sender;
        match changed(&mut self.open.network, self.auth.as_ref().is_some_and(Auth::has_passed)) {
            Some(true) => {
                self.logged_failure = None;
                self.ipcp.iter_mut().for_each(|ipcp| ipcp.start(now, sender));
                self.ipv6cp.iter_mut().for_each(|ipv6cp| ipv6cp.start(now, sender));
                self.ccp.iter_mut().for_each(|ccp| ccp.automaton.start(now, sender));
            }
            Some(false) => {
                self.compression = Compression::default();
                self.ipcp.iter_mut().for_each(Automaton::down);
                self.ipv6cp.iter_mut().for_each(Automaton::down);
                self.ccp.iter_mut().for_each(|ccp| ccp.automaton.down());
            }
            None => {}
        }
        self.ccp.iter_mut().for_each(Ccp::settle);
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

    /// Follows LCP and authentication.
    fn settle_link(&mut self, now: Time, out: &mut dyn Output) {
        if self.lcp.options.has_refused_to_authenticate
            && !std::mem::replace(&mut self.has_logged_refusal, true)
        {
            let fix = "set user and secrets_file, and allow_pap if the peer has only PAP";
            warn!(link = %self.name, "the peer asks for authentication that this link does not offer; {fix}");
        }
        if self.lcp.is_open() && !self.open.link {
            out.counters().event(Event::LcpOpened, 1);
            let Lcp { theirs, peer_auth, our_auth, .. } = self.lcp.options;
            (self.sender.format, self.echoes) = (theirs, Echoes::starting_at(now + self.timeout));
            let (credentials, id) = (self.credentials.clone(), self.lcp.next_id());
            self.auth = Some(Auth::start(
                now,
                credentials,
                [peer_auth, our_auth],
                id,
                self.timeout,
                &mut self.sender,
            ));
        }
        if let Some(failure) = self.auth.as_ref().and_then(|auth| auth.failure) {
            out.counters().event(Event::AuthFailures, 1);
            if self.logged_failure.replace(failure) != Some(failure) {
                warn!(link = %self.name, "authentication failed: {failure}");
            }
            // The pause before LCP starts again limits how fast secrets can be guessed.
            self.lcp.terminate(now, &mut self.sender);
        }
        self.open.link = self.lcp.is_open();
        if !self.open.link {
            (self.sender.format, self.echoes, self.auth) = (Format::DEFAULT, Echoes::OFF, None);
        }
    }
}

/// Stores a value, and gives it if it is new.
fn changed(last: &mut bool, value: bool) -> Option<bool> {
    (std::mem::replace(last, value) != value).then_some(value)
}
