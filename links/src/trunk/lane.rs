//! One lane of a trunk, in both directions. Feedback for a lane rides the same lane back.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crate::DropReason;
use crate::Event;
use slimwire_codecs::packet::Ip;
use slimwire_codecs::{ContextInfo, Time, vj};

use super::Trunk;
use super::frame::{self, KEEPALIVE_SESSION, protocol};
use super::keepalive::Keepalives;
use super::peer::Peer;
use super::receiver::Receiver;
use super::sender::Sender;
use super::sequence::{Order, Sequence};
use crate::{Codec, Direction};
use crate::{Datagram, Lane, Link, Output, Table};

const CHORE_INTERVAL: Duration = Duration::from_millis(250);
/// Every context has expired long before a lane has been idle for this long.
const CHORES_UNTIL: Duration = Duration::from_secs(600);
const VJ_REFRESH_INTERVAL: Duration = Duration::from_millis(10);
/// Loss is reported in packets of a call, which sends this often.
const VOICE_INTERVAL: Duration = Duration::from_millis(20);
/// Saves bouncing a cache line between workers for every bundle.
const NEWS_INTERVAL: Duration = Duration::from_millis(100);
const MAX_FEEDBACK_LEN: usize = 256;

pub(super) struct TrunkLane {
    session: u16,
    peer: Arc<Peer>,
    sender: Sender,
    receiver: Receiver,
    sequence: Sequence,
    /// In the first lane alone, and not in a one-way trunk.
    keepalives: Option<Box<Keepalives>>,
    is_one_way: bool,
    last_bundle: Time,
    last_active: Time,
    next_chores: Time,
    next_vj_refresh: Time,
}

impl TrunkLane {
    pub(super) fn new(
        session: u16,
        trunk: &Trunk,
        sender: Sender,
        receiver: Receiver,
        keepalives: Option<Keepalives>,
    ) -> Self {
        Self {
            session,
            peer: trunk.peer.clone(),
            sender,
            receiver,
            sequence: Sequence::default(),
            keepalives: keepalives.map(Box::new),
            is_one_way: trunk.settings.one_way,
            last_bundle: Time::ZERO,
            last_active: Time::ZERO,
            next_chores: Time::NEVER,
            next_vj_refresh: Time::ZERO,
        }
    }

    #[inline]
    fn note_activity(&mut self, now: Time) {
        self.last_active = now;
        if self.next_chores == Time::NEVER {
            self.next_chores = now;
        }
    }

    /// Tells the keepalives of a bundle, and of any loss before it.
    fn note_bundle(&mut self, now: Time, order: Order, out: &dyn Output) {
        let news = &self.peer.news;
        let silence = now.since(std::mem::replace(&mut self.last_bundle, now));
        if now.since(Time::from_nanos(news.last_bundle.load(Relaxed))) >= NEWS_INTERVAL {
            news.last_bundle.store(now.as_nanos(), Relaxed);
        }
        out.counters().event(Event::BundlesReceived, 1);
        match order {
            Order::AfterGap(lost) => {
                out.counters().event(Event::BundlesLost, lost.into());
                let burst = silence.as_micros().div_ceil(VOICE_INTERVAL.as_micros()).min(lost.into());
                news.burst.fetch_max(burst.clamp(1, u8::MAX.into()) as u8, Relaxed);
            }
            Order::Late => out.counters().event(Event::BundlesLate, 1),
            _ => {}
        }
    }

    fn send_feedback(&mut self, now: Time, out: &mut dyn Output) {
        let (receiver, bundler) = (&mut self.receiver, &mut self.sender.bundler);
        if receiver.rohc.has_feedback() {
            let mut feedback = [0; MAX_FEEDBACK_LEN];
            while let len @ 1.. = receiver.rohc.take_feedback(now, &mut feedback)
                && bundler.add_control(now, protocol::ROHC_LARGE_CIDS, &feedback[..len], out).is_ok()
            {
                out.counters().event(Event::FeedbackSent, 1);
            }
        }
        if now >= self.next_vj_refresh
            && std::mem::take(&mut receiver.wants_vj_refresh)
            && bundler.add_control(now, protocol::VJ_REFRESH, &[], out).is_ok()
        {
            out.counters().event(Event::VjRefreshesSent, 1);
            self.next_vj_refresh = now + VJ_REFRESH_INTERVAL;
        }
    }

    fn do_chores(&mut self, now: Time) {
        self.sender.rohc.expire(now);
        self.receiver.rohc.expire(now);
        let has_contexts = !(self.sender.rohc.is_empty() && self.receiver.rohc.is_empty());
        let goes_on = has_contexts && now.since(self.last_active) < CHORES_UNTIL;
        self.next_chores = if goes_on { now + CHORE_INTERVAL } else { Time::NEVER };
    }

    fn report_contexts(&self, out: &dyn Output) {
        let counters = out.counters();
        counters.set_contexts(Codec::Rohc, Direction::Tx, self.sender.rohc.len());
        counters.set_contexts(Codec::Rohc, Direction::Rx, self.receiver.rohc.len());
        counters.set_contexts(Codec::Vj, Direction::Tx, self.sender.vj.len());
        counters.set_contexts(Codec::Vj, Direction::Rx, self.receiver.vj.len());
    }
}

impl Lane for TrunkLane {
    fn send(&mut self, now: Time, packet: &[u8], out: &mut dyn Output) {
        self.note_activity(now);
        self.sender.set_terms(self.peer.terms.load());
        self.sender.send(now, packet, out);
    }

    fn receive(&mut self, now: Time, arrival: Ip<'_>, out: &mut dyn Output) {
        let bundle = Datagram::open(arrival)
            .ok_or(DropReason::ShortFrame)
            .and_then(|datagram| frame::open(datagram.payload));
        let (header, subframes) = match bundle {
            Ok(bundle) => bundle,
            Err(damage) => return out.counters().dropped(damage),
        };
        if header.session == KEEPALIVE_SESSION {
            if let Some(keepalives) = &mut self.keepalives {
                keepalives.receive(now, header, subframes, &self.peer, out);
            }
            return;
        }
        if header.session != self.session {
            return out.counters().dropped(DropReason::UnknownLane);
        }
        let order = self.sequence.judge(now, header);
        if order == Order::Repeated {
            return out.counters().dropped(DropReason::RepeatedBundle);
        }
        self.note_activity(now);
        self.note_bundle(now, order, out);
        self.receiver.receive(now, order, subframes, &mut self.sender, out);
        if !self.is_one_way {
            self.send_feedback(now, out);
        }
    }

    fn wake(&mut self, now: Time, out: &mut dyn Output) {
        if self.sender.bundler.deadline() <= now {
            self.sender.bundler.flush(out);
        }
        if self.next_chores <= now {
            self.do_chores(now);
        }
        match &mut self.keepalives {
            Some(keepalives) => keepalives.wake(now, &self.peer, out),
            None if self.is_one_way => out.set_up(true),
            None => {}
        }
        self.report_contexts(out);
    }

    fn deadline(&self) -> Time {
        let keepalive = self.keepalives.as_ref().map_or(Time::NEVER, |keepalives| keepalives.deadline());
        self.sender.bundler.deadline().min(self.next_chores).min(keepalive)
    }

    fn reconfigure(&mut self, _now: Time, new: &dyn Link, _out: &mut dyn Output) {
        if let Some(profile) = new.profile() {
            self.sender.set_profile(profile.clone());
        }
    }

    fn close(&mut self, now: Time, out: &mut dyn Output) {
        self.sender.bundler.flush(out);
        if let Some(keepalives) = &mut self.keepalives {
            keepalives.say_goodbye(now, &self.peer, out);
        }
    }

    fn contexts(&self, table: Table, from: u32, limit: usize) -> Vec<ContextInfo> {
        match (table.codec, table.direction, u16::try_from(from)) {
            (Codec::Rohc, Direction::Tx, Ok(cid)) => self.sender.rohc.contexts(cid).take(limit).collect(),
            (Codec::Rohc, Direction::Rx, Ok(cid)) => self.receiver.rohc.contexts(cid).take(limit).collect(),
            (Codec::Vj, Direction::Tx, _) => self.sender.vj.contexts(from).take(limit).collect(),
            (Codec::Vj, Direction::Rx, _) => self.receiver.vj.contexts(from).take(limit).collect(),
            _ => Vec::new(),
        }
    }

    fn remove_context(&mut self, table: Table, id: u32) -> bool {
        match (table.codec, table.direction, u16::try_from(id)) {
            (Codec::Rohc, Direction::Tx, Ok(cid)) => self.sender.rohc.remove(cid),
            (Codec::Rohc, Direction::Rx, Ok(cid)) => self.receiver.rohc.remove(cid),
            (Codec::Vj, Direction::Tx, _) => self.sender.vj.remove(id),
            (Codec::Vj, Direction::Rx, _) => self.receiver.vj.remove(id),
            _ => false,
        }
    }

    fn flush_contexts(&mut self) {
        self.sender.forget();
        self.receiver.rohc.reset();
        self.receiver.vj = vj::Decompressor::new(vj::MAX_SLOTS);
    }
}
