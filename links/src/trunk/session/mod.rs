//! The session with the far end: whether it is there, whether it has restarted, and what it accepts.
//!
//! The first lane runs it, by exchanging keepalives. On framing 1 they flow every second. On framing 2 they stop once
//! the link is up, and each lane [watches the far end](super::v2) by itself.

mod message;
mod path_mtu;
mod probes;
mod receive;
mod routes;

use std::cell::RefCell;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use slimwire_codecs::Time;

use super::ecn::NOT_ECT;
use super::outer::{HEADROOM, Outer};
use super::peer::{Agreement, Capabilities, Peer, Request};
use super::settings::{Framing, Settings};
use super::v1::frame::{Header, KEEPALIVE_SESSION, tunnel_number};
use super::v1::sequence::Sequence;
use super::wire::Wire;
use crate::{Event, Gauge, Output};
use message::{Extension, GOODBYE, Message, WANTS_REPLY};
use path_mtu::PathMtu;
use routes::Routes;

/// DSCP CS6, as for routing protocols.
const NETWORK_CONTROL: u8 = 48 << 2;
/// Framing 1 sends a keepalive this often, asks for replies after `SUSPECT` without one, and gives up after `DEAD`.
const INTERVAL: Duration = Duration::from_secs(1);
const SUSPECT: Duration = Duration::from_millis(1500);
const DEAD: Duration = Duration::from_millis(3500);
/// How often, and how many times, a keepalive is repeated while an answer is awaited.
const RETRY_INTERVAL: Duration = Duration::from_millis(250);
const RETRIES: u8 = 4;
/// While the link is down, the interval grows to one part in this many of the time since.
const BACKOFF: u32 = 8;
/// Many NATs and firewalls forget a UDP flow after 30 s.
const NAT_KEEPALIVE: Duration = Duration::from_secs(25);
/// How long a firewall is assumed, after an idle link has had to be set up again.
const FIREWALL_MEMORY: Duration = Duration::from_secs(24 * 3600);
/// While the far end bypasses the trunk, this is how often we check that we can still take its plain packets.
const PLAIN_CHECK_INTERVAL: Duration = Duration::from_secs(2);
/// A loss is reported for one to two of these.
const LOSS_MEMORY: Duration = Duration::from_secs(20);

thread_local! {
    static BUFFER: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
}

/// What a keepalive has told us of its sender.
#[derive(Clone, Copy)]
struct Heard {
    run: u32,
    at: Time,
    /// Its clock less ours, in microseconds.
    clock_offset: u32,
    port: u16,
}

/// A new run of the far end, which has yet to show that it hears us.
#[derive(Clone, Copy)]
struct Candidate {
    heard: Heard,
    next_send: Time,
    retries: u8,
}

pub(super) struct Session {
    name: Arc<str>,
    settings: Arc<Settings>,
    peer: Arc<Peer>,
    /// What the lanes are told, whenever it differs from `published`.
    agreement: Agreement,
    published: Agreement,
    random: fastrand::Rng,
    next_sequence: u32,
    window: Sequence,
    heard: Option<Heard>,
    candidate: Option<Candidate>,
    /// The run that the current one replaced, and when.
    retired: (u32, Time),
    /// When the far end last showed that it hears us.
    answered: Time,
    down_since: Option<Time>,
    last_sent: Option<Time>,
    next_send: Time,
    owes_reply: bool,
    /// How many more keepalives to send in quick succession, unless they are answered.
    retries: u8,
    /// On framing 1: the longest loss in this period and the one before, and when this one began.
    bursts: ([u8; 2], Time),
    /// Whether the far end is a release that has only framing 1.
    is_peer_older: bool,
    has_warned: bool,
    /// Until then, a stateful firewall is assumed.
    firewall_until: Time,
    /// What we last said of taking plain packets, and when to check that again.
    accepts_plain: bool,
    next_plain_check: Time,
    path_mtu: Option<PathMtu>,
    routes: Routes,
}

impl Session {
    pub(super) fn new(
        name: Arc<str>,
        settings: Arc<Settings>,
        peer: Arc<Peer>,
        mut random: fastrand::Rng,
    ) -> Self {
        let agreement = peer.agreement();
        Self {
            name,
            settings,
            peer,
            agreement,
            published: agreement,
            next_sequence: random.u32(..),
            random,
            window: Sequence::default(),
            heard: None,
            candidate: None,
            retired: Default::default(),
            answered: Time::ZERO,
            down_since: None,
            last_sent: None,
            next_send: Time::ZERO,
            owes_reply: false,
            retries: RETRIES,
            bursts: Default::default(),
            is_peer_older: false,
            has_warned: false,
            firewall_until: Time::ZERO,
            accepts_plain: false,
            next_plain_check: Time::NEVER,
            path_mtu: None,
            routes: Routes::default(),
        }
    }

    pub(super) fn deadline(&self) -> Time {
        let candidate = self.candidate.map_or(Time::NEVER, |candidate| candidate.next_send);
        self.next_send.min(candidate).min(self.next_plain_check).min(self.probe_deadline())
    }

    /// Does what is due, and what the lanes have asked for.
    pub(super) fn wake(&mut self, now: Time, out: &mut dyn Output) {
        let requests = self.peer.take_requests();
        if self.is_quiet() {
            if requests.has(Request::PeerIsDead) {
                if requests.has(Request::PeerWasIdle) {
                    self.firewall_until = now + FIREWALL_MEMORY;
                }
                self.heard = None;
                self.go_down(now);
            } else if requests.has(Request::FollowPort) {
                self.follow_port(self.peer.seen_port.load(Relaxed), out);
            } else if requests.has(Request::Greet) {
                self.retries = self.retries.max(1);
                self.send_soon(now, INTERVAL);
            }
        } else if requests.has(Request::Greet) && !self.agreement.is_up {
            // The far end still counts on a session with our last run, and may be behind a NAT.
            self.follow_port(self.peer.seen_port.load(Relaxed), out);
            self.send_soon(now, RETRY_INTERVAL);
        }
        if self.next_plain_check <= now {
            self.next_plain_check = now + PLAIN_CHECK_INTERVAL;
            if out.accepts_plain() != self.accepts_plain {
                (self.retries, self.next_send) = (RETRIES, now);
            }
        }
        if self.next_send <= now {
            self.send_keepalive(now, out);
        }
        if let Some(Candidate { heard, retries, .. }) =
            self.candidate.take_if(|candidate| candidate.next_send <= now)
        {
            self.send(now, WANTS_REPLY, Some(heard), out);
            let next_send = now + self.peer.round_trip() + RETRY_INTERVAL;
            self.candidate = retries.checked_sub(1).map(|retries| Candidate { heard, next_send, retries });
        }
        if self.is_quiet() && (!requests.is_empty() || self.probe_deadline() <= now) {
            self.probe(now, requests, out);
        }
        self.publish(now, out);
    }

    pub(super) fn note_too_big(&mut self, now: Time, mtu: usize) {
        self.path_mtu.iter_mut().for_each(|path_mtu| path_mtu.note_too_big(now, mtu));
    }

    /// The far end has just become reachable, so a link that is down need not wait out its backoff.
    pub(super) fn greet(&mut self, now: Time) {
        (self.retries, self.next_send, self.down_since) = (RETRIES, now, Some(now));
    }

    /// Lets the far end fall back to plain routing at once.
    pub(super) fn say_goodbye(&mut self, now: Time, out: &mut dyn Output) {
        self.send(now, GOODBYE, self.heard, out);
    }

    /// Whether the link is up on framing 2, and so needs no keepalives.
    fn is_quiet(&self) -> bool {
        self.agreement.is_up && self.agreement.framing == Framing::V2
    }

    fn send_keepalive(&mut self, now: Time, out: &mut dyn Output) {
        let mut wants_reply = self.retries > 0;
        // Nothing is sent without a path, so there is no need to back off. A standby hub then speaks as it takes over.
        if !self.agreement.is_up && out.path(self.settings.peer).is_none() {
            self.down_since = Some(now);
        }
        if !self.is_quiet() {
            // An overloaded link may lose every keepalive, but bundles show life as well.
            let last_heard = self.peer.last_heard();
            if self.agreement.is_up {
                self.answered = self.answered.max(self.peer.last_bundle());
            }
            self.heard = self.heard.filter(|heard| now.since(heard.at.max(last_heard)) < DEAD);
            if self.agreement.is_up && now.since(self.answered) >= DEAD {
                self.go_down(now);
            }
            wants_reply = !self.agreement.is_up || now.since(self.answered) >= SUSPECT;
        }
        self.send(now, if wants_reply { WANTS_REPLY } else { 0 }, self.heard, out);
        (self.last_sent, self.owes_reply, self.retries) = (Some(now), false, self.retries.saturating_sub(1));
        self.next_send = match () {
            () if self.is_quiet() && self.retries == 0 => Time::NEVER,
            () if self.agreement.is_up && !wants_reply => {
                (now + INTERVAL).min(self.answered + SUSPECT).max(now + RETRY_INTERVAL)
            }
            () if self.agreement.is_up || self.retries > 0 => now + RETRY_INTERVAL,
            () => {
                let longest = self.settings.keepalive.clamp(INTERVAL, NAT_KEEPALIVE);
                let interval =
                    (now.since(*self.down_since.get_or_insert(now)) / BACKOFF).clamp(INTERVAL, longest);
                // The timers of a hub's links drift apart.
                now + interval.mul_f32(1.0 - self.random.f32() / 8.0)
            }
        };
    }

    fn go_down(&mut self, now: Time) {
        (self.agreement.is_up, self.down_since, self.candidate) = (false, Some(now), None);
        (self.retries, self.next_send, self.next_plain_check) = (RETRIES, now, Time::NEVER);
        self.stop_probing();
    }

    /// Sends a keepalive now, or once this long has passed since the last.
    fn send_soon(&mut self, now: Time, spacing: Duration) {
        self.next_send = self.next_send.min(self.last_sent.map_or(now, |at| now.max(at + spacing)));
    }

    fn follow_port(&mut self, port: u16, out: &dyn Output) {
        if port != 0 && std::mem::replace(&mut self.agreement.port, port) != port {
            out.counters().event(Event::PortChanges, 1);
        }
    }

    /// Tells the lanes and the worker of any change.
    fn publish(&mut self, now: Time, out: &mut dyn Output) {
        let needs_keeping_open = self.agreement.has_nat || now < self.firewall_until;
        self.agreement.keepalive =
            self.settings.keepalive.min(if needs_keeping_open { NAT_KEEPALIVE } else { Duration::MAX });
        let (agreement, counters) = (self.agreement, out.counters());
        if agreement.is_up {
            counters.set_gauge(Gauge::RttMicros, self.peer.round_trip().as_micros() as u64);
        }
        if agreement != std::mem::replace(&mut self.published, agreement) {
            self.peer.publish(agreement, self.settings.lanes);
            counters.set_gauge(Gauge::Framing, if agreement.is_up { agreement.framing as u64 } else { 0 });
            counters.set_gauge(Gauge::Nat, agreement.has_nat.into());
            counters.set_gauge(Gauge::PathMtu, if self.is_quiet() { agreement.mtu.into() } else { 0 });
            out.set_up(agreement.is_up);
        }
    }

    fn outer(&self) -> Outer {
        Outer {
            encapsulation: self.settings.encapsulation,
            source_port: self.settings.port,
            destination: SocketAddr::new(self.settings.peer, self.agreement.port),
            traffic_class: NETWORK_CONTROL,
            dont_fragment: false,
        }
    }

    fn send(&mut self, now: Time, flags: u8, to: Option<Heard>, out: &mut dyn Output) {
        let (message, mut outer) = (self.message(now, flags, to, out), self.outer());
        if let Some(candidate) = to.filter(|to| to.run != self.agreement.run && to.port != 0) {
            outer.destination.set_port(candidate.port);
        }
        self.accepts_plain = message.extension.is_some_and(|extension| extension.accepts_plain);
        self.transmit(message, outer, 0, out);
    }

    fn message(&mut self, now: Time, flags: u8, to: Option<Heard>, out: &mut dyn Output) -> Message {
        let version = self.settings.highest_framing();
        let is_extended =
            version == Framing::V2 && !(self.agreement.is_up && self.agreement.framing == Framing::V1);
        let source = out.path(self.settings.peer).map(|path| path.source);
        // An older peer sends each lane but the first from a port of its own, which a NAT in front of us would refuse.
        let is_behind_nat = source.is_some_and(is_private) && !is_private(self.settings.peer);
        let lanes = if self.is_peer_older && is_behind_nat { 1 } else { self.settings.lanes };
        Message {
            version: version as u8,
            flags,
            run: self.peer.our_run.load(Relaxed),
            heard_run: to.map_or(0, |to| to.run),
            capabilities: Capabilities::ours(lanes),
            burst: self.recent_burst(now),
            clock: micros(now),
            echo: to.map_or(0, |to| micros(now).wrapping_add(to.clock_offset)),
            extension: is_extended.then(|| Extension {
                accepts_plain: out.accepts_plain(),
                bypasses: self.settings.bypass,
                ..Extension::default()
            }),
        }
    }

    fn transmit(&mut self, mut message: Message, outer: Outer, frame_len: usize, out: &mut dyn Output) {
        // Having no path is the link's state, not a drop.
        let Some(path) = out.path(self.settings.peer) else { return };
        if let Some(extension) = &mut message.extension {
            extension.address_digest = outer.address_digest(path.source);
        }
        let header = Header {
            tunnel: tunnel_number(message.run),
            session: KEEPALIVE_SESSION,
            sequence: self.next_sequence,
        };
        self.next_sequence = self.next_sequence.wrapping_add(1);
        BUFFER.with_borrow_mut(|buffer| {
            buffer.clear();
            buffer.resize(HEADROOM, 0);
            message.write(header, frame_len, buffer);
            Wire::transmit(outer.wrap(path.source, NOT_ECT, header.sequence as u16, buffer), None, out);
        });
    }

    fn recent_burst(&mut self, now: Time) -> u8 {
        let ([current, previous], since) = &mut self.bursts;
        if now.since(*since) >= LOSS_MEMORY {
            (*previous, *current, *since) = (*current, 0, now);
        }
        *current = (*current).max(self.peer.burst.swap(0, Relaxed));
        (*current).max(*previous)
    }
}

/// RFC 1918's addresses, and RFC 6598's for carrier-grade NAT.
fn is_private(address: IpAddr) -> bool {
    matches!(address, IpAddr::V4(address) if address.is_private() || matches!(address.octets(), [100, 64..128, ..]))
}

fn micros(time: Time) -> u32 {
    (time.as_nanos() / 1000) as u32
}
