//! What the session does with the far end's keepalives.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use slimwire_codecs::Time;

use super::message::{GOODBYE, Message, PROBE, WANTS_REPLY};
use super::{Candidate, Heard, INTERVAL, PLAIN_CHECK_INTERVAL, RETRIES, Session, micros};
use crate::trunk::outer::Unwrapped;
use crate::trunk::settings::{Encapsulation, Framing};
use crate::trunk::v1::frame::{Header, Subframes};
use crate::trunk::v1::sequence::Order;
use crate::{DropReason, Event, Output};

/// The least time between two replies, however many keepalives ask for one.
const REPLY_SPACING: Duration = Duration::from_millis(20);
/// A keepalive whose echo of our clock is further out than this and four round trips is a replay.
const FRESH: Duration = Duration::from_secs(1);
const STRAGGLING: Duration = Duration::from_secs(1);

impl Session {
    pub(in crate::trunk) fn receive(
        &mut self,
        now: Time,
        arrival: &Unwrapped<'_>,
        (header, subframes): (Header, Subframes<'_>),
        out: &mut dyn Output,
    ) -> Result<(), DropReason> {
        let message = Message::read(subframes)?;
        let heard = Heard {
            run: message.run,
            at: now,
            clock_offset: message.clock.wrapping_sub(micros(now)),
            port: arrival.ports[0],
        };
        let is_current = message.run == self.agreement.run;
        let echo_age = micros(now).wrapping_sub(message.echo).cast_signed();
        let round_trip = (message.heard_run == self.peer.our_run.load(Relaxed))
            .then(|| Duration::from_micros(echo_age.max(0).unsigned_abs().into()));
        let is_fresh = round_trip.is_some()
            && Duration::from_micros(echo_age.unsigned_abs().into()) < FRESH + 4 * self.peer.round_trip();

        if !is_current && message.flags & (GOODBYE | PROBE) != 0 {
            // It is from an earlier run, and says nothing about this one.
            return Err(DropReason::StaleKeepalive);
        }
        // A run that has just been replaced may still have keepalives under way. It may also be a hub that has come back.
        let is_retired = message.run == self.retired.0 && now < self.retired.1 + STRAGGLING;
        if self.is_quiet() && !is_current && (!is_fresh || is_retired) {
            if round_trip.is_some() || is_retired {
                return Err(DropReason::StaleKeepalive);
            }
            let next_send = self.candidate.map_or(now, |last| last.next_send.min(now + REPLY_SPACING));
            self.candidate = Some(Candidate { heard, next_send, retries: RETRIES });
            return Ok(());
        }
        match self.window.classify(now, header) {
            Order::Late if message.flags & PROBE != 0 => {}
            Order::Late | Order::Repeated => return Err(DropReason::StaleKeepalive),
            _ => {}
        }
        if message.flags & PROBE != 0 {
            let probe =
                message.extension.and_then(|extension| extension.probe).filter(|_| round_trip.is_some());
            self.peer.hear(now);
            self.take_probe(now, probe.ok_or(DropReason::StaleKeepalive)?, out);
            self.agreement.mtu =
                self.path_mtu.as_ref().map_or(self.agreement.mtu, |mtu| mtu.current() as u16);
        } else if message.flags & GOODBYE != 0 {
            self.heard = None;
            self.go_down(now);
            (self.retries, self.next_send) = (0, now + INTERVAL);
        } else if self.is_quiet() && round_trip.is_none() && message.heard_run != 0 {
            // It answers a replay of an earlier run of ours, or speaks to a standby that has since stood down.
            (self.retries, self.owes_reply) = (self.retries.max(1), true);
            self.send_soon(now, INTERVAL);
            return Err(DropReason::StaleKeepalive);
        } else {
            self.take_keepalive(now, &message, heard, round_trip, arrival, out)?;
        }
        self.publish(now, out);
        Ok(())
    }

    /// `round_trip` is there if the far end hears us.
    fn take_keepalive(
        &mut self,
        now: Time,
        message: &Message,
        heard: Heard,
        round_trip: Option<Duration>,
        arrival: &Unwrapped<'_>,
        out: &mut dyn Output,
    ) -> Result<(), DropReason> {
        // Once it has settled on framing 1, a peer that has framing 2 leaves out the extension.
        let framing = if message.extension.is_some() { self.settings.highest_framing() } else { Framing::V1 };
        if framing < self.settings.lowest_framing() {
            if !std::mem::replace(&mut self.has_warned, true) {
                let (name, fix) = (&self.name, "upgrade the far end, or remove `framing` from both ends");
                tracing::warn!("link {name:?} needs framing 2, and its peer offers only framing 1; {fix}");
            }
            return Err(DropReason::UnknownVersion);
        }
        let is_new = self.heard.is_none_or(|old| old.run != heard.run);
        if is_new && self.heard.is_some() {
            out.counters().event(Event::PeerRestarts, 1);
        }
        let has_changed = heard.run != self.agreement.run || framing != self.agreement.framing;
        // On framing 2 nothing else would tell us that the far end has stopped hearing us.
        if self.agreement.is_up && round_trip.is_none() && (self.is_quiet() || framing == Framing::V2) {
            self.go_down(now);
        }
        if heard.run != self.agreement.run {
            self.retired = (self.agreement.run, now);
        }
        let comes_up = round_trip.is_some() && (!self.agreement.is_up || has_changed);
        (self.heard, self.candidate) = (Some(heard), self.candidate.filter(|it| it.heard.run != heard.run));
        self.is_peer_older = message.version < 2;
        self.peer.hear(now);
        self.follow_port(heard.port, out);

        let agreement = &mut self.agreement;
        (agreement.run, agreement.framing) = (heard.run, framing);
        (agreement.capabilities, agreement.burst) = (message.capabilities, message.burst);
        agreement.generation = agreement.generation.wrapping_add((is_new || comes_up).into());
        if let Some(extension) = message.extension {
            let may_have_nat = self.settings.encapsulation != Encapsulation::Ethernet;
            agreement.has_nat = may_have_nat && extension.address_digest != arrival.address_digest()
                || self.peer.has_outer_nat.load(Relaxed);
            agreement.accepts_plain = extension.accepts_plain;
        }
        if let Some(round_trip) = round_trip {
            self.take_answer(now, round_trip, comes_up, out);
        }
        let is_bypassed = self.is_quiet() && message.extension.is_some_and(|extension| extension.bypasses);
        self.next_plain_check = if is_bypassed { now + PLAIN_CHECK_INTERVAL } else { Time::NEVER };
        if is_new && !self.agreement.is_up {
            (self.retries, self.down_since) = (RETRIES, Some(now));
        }
        if is_new || message.flags & WANTS_REPLY != 0 {
            self.owes_reply = true;
            // Our traffic must not reach the far end before the keepalive that completes its session.
            self.send_soon(now, if comes_up { Duration::ZERO } else { REPLY_SPACING });
        }
        if comes_up {
            self.stop_probing();
            if self.is_quiet() {
                if self.next_send <= now {
                    self.send_keepalive(now, out);
                }
                self.start_probing(now, out);
            }
        }
        Ok(())
    }

    /// The far end has shown that it hears us.
    fn take_answer(&mut self, now: Time, round_trip: Duration, comes_up: bool, out: &mut dyn Output) {
        self.peer.measure_round_trip(round_trip, comes_up || self.agreement.framing == Framing::V1);
        out.report_round_trip(round_trip);
        (self.answered, self.agreement.is_up, self.down_since, self.retries) = (now, true, None, 0);
        if !self.owes_reply {
            let next = self.last_sent.map_or(now, |at| at + INTERVAL);
            self.next_send = match self.agreement.framing {
                Framing::V1 if comes_up => next,
                Framing::V1 => self.next_send.max(next),
                Framing::V2 => Time::NEVER,
            };
        }
    }
}
