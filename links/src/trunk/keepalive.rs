//! Keepalives: whether the far end is there, whether it restarted, and what it accepts.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crate::DropReason;
use crate::Event;
use crate::Gauge;
use slimwire_codecs::Time;
use slimwire_codecs::packet::{get_u16, get_u32, set_u16, set_u32};

use super::bundler::Bundler;
use super::frame::{Header, Subframes, protocol};
use super::peer::{Capabilities, Peer};
use super::sequence::{Order, Sequence};
use crate::Output;

const INTERVAL: Duration = Duration::from_secs(1);
/// After this long without an answer we probe, and after `DEAD` we give up.
const SUSPECT: Duration = Duration::from_millis(1500);
const DEAD: Duration = Duration::from_millis(3500);
const PROBE_INTERVAL: Duration = Duration::from_millis(250);
/// However many keepalives ask for a reply.
const SHORTEST_INTERVAL: Duration = Duration::from_millis(20);
/// A loss is reported for one to two of these.
const LOSS_MEMORY: Duration = Duration::from_secs(20);

/// The highest version of the framing that we accept.
const FRAMING_VERSION: u8 = 1;
const WANTS_REPLY: u8 = 1;
const GOODBYE: u8 = 2;

const VERSION: usize = 0;
const FLAGS: usize = 1;
const RUN: Range<usize> = 2..6;
const HEARD_RUN: Range<usize> = 6..10;
const ROHC_PROFILES: Range<usize> = 10..12;
const MAX_CID: Range<usize> = 12..14;
const LANES: usize = 14;
const CODECS: usize = 15;
const BURST: usize = 16;
const CLOCK: Range<usize> = 17..21;
const ECHO: Range<usize> = 21..25;
/// Later versions may add fields after these.
const LEN: usize = 25;

/// What the far end's last keepalive told us.
#[derive(Clone, Copy)]
struct Heard {
    run: u32,
    at: Time,
    /// Its clock less ours, in microseconds.
    clock_offset: u32,
}

pub(super) struct Keepalives {
    bundler: Bundler,
    sequence: Sequence,
    ours: Capabilities,
    heard: Option<Heard>,
    /// When the far end last showed that it hears us. The link is up while there is one.
    answered: Option<Time>,
    last_sent: Option<Time>,
    next_send: Time,
    owes_reply: bool,
    /// How many more to send at the probing rate, having just started.
    eager: u8,
    /// The longest loss in this period and the one before, and when this one began.
    bursts: ([u8; 2], Time),
}

impl Keepalives {
    pub(super) fn new(bundler: Bundler, ours: Capabilities) -> Self {
        let (sequence, bursts) = Default::default();
        Self {
            bundler,
            sequence,
            ours,
            heard: None,
            answered: None,
            last_sent: None,
            next_send: Time::ZERO,
            owes_reply: false,
            eager: 4,
            bursts,
        }
    }

    pub(super) fn deadline(&self) -> Time {
        self.next_send
    }

    pub(super) fn wake(&mut self, now: Time, peer: &Peer, out: &mut dyn Output) {
        if now < self.next_send {
            return;
        }
        // An overloaded link may lose every keepalive, but bundles show life as well.
        let last_bundle = Time::from_nanos(peer.news.last_bundle.load(Relaxed));
        self.answered = self.answered.map(|at| at.max(last_bundle)).filter(|&at| now.since(at) < DEAD);
        self.heard = self.heard.filter(|heard| now.since(heard.at.max(last_bundle)) < DEAD);
        out.set_up(self.answered.is_some());

        let is_suspect = self.answered.is_some_and(|at| now.since(at) >= SUSPECT);
        self.send(now, if is_suspect || self.answered.is_none() { WANTS_REPLY } else { 0 }, peer, out);
        self.eager = self.eager.saturating_sub(1);
        self.next_send = match self.answered {
            Some(at) if !is_suspect => (now + INTERVAL).min(at + SUSPECT).max(now + PROBE_INTERVAL),
            None if self.eager == 0 => now + INTERVAL,
            _ => now + PROBE_INTERVAL,
        };
    }

    /// Lets the far end fall back at once.
    pub(super) fn say_goodbye(&mut self, now: Time, peer: &Peer, out: &mut dyn Output) {
        self.send(now, GOODBYE, peer, out);
    }

    pub(super) fn receive(
        &mut self,
        now: Time,
        header: Header,
        mut subframes: Subframes<'_>,
        peer: &Peer,
        out: &mut dyn Output,
    ) {
        let Some(Ok((protocol::KEEPALIVE, message))) = subframes.next() else {
            return out.counters().dropped(DropReason::MalformedBundle);
        };
        if message.len() < LEN {
            return out.counters().dropped(DropReason::ShortFrame);
        }
        if matches!(self.sequence.judge(now, header), Order::Late | Order::Repeated) {
            return out.counters().dropped(DropReason::StaleKeepalive);
        }
        let run = get_u32(message, RUN);
        let is_new = self.heard.is_none_or(|heard| heard.run != run);
        if message[FLAGS] & GOODBYE != 0 {
            // A late goodbye from its last run says nothing about this one.
            if !is_new {
                (self.heard, self.answered) = (None, None);
                out.set_up(false);
            }
            return;
        }
        if is_new && self.heard.is_some() {
            out.counters().event(Event::PeerRestarts, 1);
        }
        self.heard =
            Some(Heard { run, at: now, clock_offset: get_u32(message, CLOCK).wrapping_sub(micros(now)) });
        let hears_us = get_u32(message, HEARD_RUN) == peer.our_run.load(Relaxed);
        let comes_up = hears_us && self.answered.replace(now).is_none();
        peer.terms.store(Capabilities {
            rohc_profiles: get_u16(message, ROHC_PROFILES),
            max_cid: get_u16(message, MAX_CID),
            lanes: message[LANES],
            codecs: message[CODECS],
            burst: message[BURST],
            generation: peer.terms.load().generation.wrapping_add((is_new || comes_up).into()),
        });
        if hears_us {
            let round_trip = micros(now).wrapping_sub(get_u32(message, ECHO)).cast_signed();
            out.counters().set_gauge(Gauge::RttMicros, round_trip.max(0) as u64);
            out.set_up(true);
            self.next_send = self
                .next_send
                .max(self.last_sent.filter(|_| !self.owes_reply).map_or(now, |at| at + INTERVAL));
        }
        if is_new || message[FLAGS] & WANTS_REPLY != 0 {
            self.owes_reply = true;
            self.next_send =
                self.next_send.min(self.last_sent.map_or(now, |at| now.max(at + SHORTEST_INTERVAL)));
        }
    }

    fn send(&mut self, now: Time, flags: u8, peer: &Peer, out: &mut dyn Output) {
        let mut message = [0; LEN];
        (message[VERSION], message[FLAGS]) = (FRAMING_VERSION, flags);
        set_u32(&mut message, RUN, peer.our_run.load(Relaxed));
        set_u16(&mut message, ROHC_PROFILES, self.ours.rohc_profiles);
        set_u16(&mut message, MAX_CID, self.ours.max_cid);
        (message[LANES], message[CODECS]) = (self.ours.lanes, self.ours.codecs);
        message[BURST] = self.recent_burst(now, peer);
        set_u32(&mut message, CLOCK, micros(now));
        if let Some(heard) = self.heard {
            set_u32(&mut message, HEARD_RUN, heard.run);
            set_u32(&mut message, ECHO, micros(now).wrapping_add(heard.clock_offset));
        }
        (self.last_sent, self.owes_reply) = (Some(now), false);
        // Having no path is the link's state, not a drop.
        if self.bundler.has_path(out)
            && self.bundler.add_control(now, protocol::KEEPALIVE, &message, out).is_ok()
        {
            self.bundler.flush(out);
        }
    }

    fn recent_burst(&mut self, now: Time, peer: &Peer) -> u8 {
        let ([current, previous], since) = &mut self.bursts;
        if now.since(*since) >= LOSS_MEMORY {
            (*previous, *current, *since) = (*current, 0, now);
        }
        *current = (*current).max(peer.news.burst.swap(0, Relaxed));
        (*current).max(*previous)
    }
}

fn micros(time: Time) -> u32 {
    (time.as_nanos() / 1000) as u32
}
