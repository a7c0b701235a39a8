//! A lane of a shaped link. Below the rate, it passes batches straight to the link's own lane. Above it, packets
//! wait in the queue, and each turn at the rate limits fills and sends one frame.

use std::net::IpAddr;
use std::sync::Arc;
use std::task::Waker;
use std::time::Duration;

use slimwire_codecs::packet::{Flow, Ip};
use slimwire_codecs::{ContextInfo, Time};
use strum::VariantArray;

use super::Queue;
use super::meter::{HeldFrames, Meter};
use super::pacer::Pacer;
use super::shaping::{Shaping, Shared};
use crate::rate_limit::{Backlog, FULL_PACKET, NO_BACKLOG};
use crate::{Class, Direction, DropReason, Gauge, Lane, Link, Output, PathError, Table};

/// How often an active lane looks at its egress interface, rate and round trip.
const REFRESH_INTERVAL: Duration = Duration::from_millis(100);
/// The queue's buffers are freed when it has been empty for this long.
const IDLE: Duration = Duration::from_secs(2);
/// The longest that the inner lane's timers wait for its next turn.
const MAX_DEFERRAL: Duration = Duration::from_millis(200);
/// The worker gets back to its other work after this many frames.
const MAX_TURNS_AT_ONCE: usize = 64;

/// Finds the inner link and the shaping of a link, if it is a shaped one.
type PartsOf = fn(&dyn Link) -> Option<(&dyn Link, &Shaping)>;

pub(super) struct ShapedLane {
    inner: Box<dyn Lane>,
    parts_of: PartsOf,
    pacer: Pacer,
    queue: Queue,
    held: HeldFrames,
    is_first_lane: bool,
    /// An address that the lane sends to: the peer, or else the latest destination.
    destination: Option<IpAddr>,
    frame_len: usize,
    /// The cost of the last packet, as a guess for the next.
    last_cost: usize,
    /// The class that left held frames, or the start of another bundle, at the end of its turn.
    unfinished: Option<Class>,
    /// The classes for which the lane is in line.
    in_line: Backlog,
    next_turn: Time,
    /// When the inner lane should have been woken, if that has been put off.
    deferred_since: Time,
    next_refresh: Time,
    release_at: Time,
}

impl ShapedLane {
    pub(super) fn new(
        mut inner: Box<dyn Lane>,
        shared: Arc<Shared>,
        shaping: &Shaping,
        number: usize,
        seed: u64,
        waker: Waker,
        parts_of: PartsOf,
    ) -> Self {
        let (destination, pacer) = (shared.peer, Pacer::new(shared, shaping, waker));
        inner.set_report_interval(pacer.report_interval());
        Self {
            inner,
            parts_of,
            queue: Queue::new(pacer.tuning(), seed),
            pacer,
            held: HeldFrames::default(),
            is_first_lane: number == 0,
            destination,
            frame_len: FULL_PACKET,
            last_cost: 0,
            unfinished: None,
            in_line: NO_BACKLOG,
            next_turn: Time::NEVER,
            deferred_since: Time::NEVER,
            next_refresh: Time::ZERO,
            release_at: Time::NEVER,
        }
    }

    #[inline]
    fn is_waiting(&self) -> bool {
        self.in_line != NO_BACKLOG
    }

    /// Calls the inner lane, through a meter if any rate applies.
    #[inline]
    fn with_inner(
        &mut self,
        now: Time,
        out: &mut dyn Output,
        work: impl FnOnce(&mut dyn Lane, &mut dyn Output),
    ) {
        if !self.pacer.is_limited() && !self.is_waiting() {
            return work(self.inner.as_mut(), out);
        }
        let mut meter = Meter::new(now, &mut self.pacer, &mut self.held, out);
        meter.is_out_of_turn = self.in_line != NO_BACKLOG;
        work(self.inner.as_mut(), &mut meter);
        if !self.held.is_empty() && self.unfinished.is_none() {
            self.unfinished = Some(Class::Default);
            self.next_turn = now + Duration::from_nanos(1);
        }
    }

    #[inline]
    fn pass(&mut self, now: Time, packets: &[Ip<'_>], len: usize, out: &mut dyn Output) {
        out.counters().plain_batch(Direction::Tx, packets.len(), len);
        self.with_inner(now, out, |inner, out| inner.send_batch(now, packets, out));
    }

    /// Passes on as many packets as the line has room for now, and returns the rest.
    fn pass_within_rate<'a, 'b>(
        &mut self,
        now: Time,
        mut packets: &'a [Ip<'b>],
        out: &mut dyn Output,
    ) -> &'a [Ip<'b>] {
        while self.unfinished.is_none()
            && let Some(&first) = packets.first()
            && let Some(allowance) = self.pacer.allowance(now)
        {
            // Plain lengths overstate the cost, so the loop looks again once they are compressed.
            let pending = self.inner.pending_len();
            let room = (allowance + self.frame_len).saturating_sub(pending);
            let (mut count, mut len) = (packets.len(), total_len(packets));
            while len > room && count > usize::from(pending == 0) {
                count -= 1;
                len -= packets[count].bytes().len();
            }
            if count == 0 {
                break;
            }
            self.pacer.note_class(now, self.pacer.shared.classifier.class_of(first));
            self.pass(now, &packets[..count], len, out);
            packets = &packets[count..];
        }
        packets
    }

    #[inline(never)]
    fn enqueue(&mut self, now: Time, packets: &[Ip<'_>], out: &mut dyn Output) {
        for &packet in packets {
            let class = self.pacer.shared.classifier.class_of(packet);
            self.pacer.note_class(now, class);
            let flow = Flow::of(self.pacer.shared.classifier.tunnels.ordered_by(packet));
            self.queue.push_in_flow(now, flow, packet, class, (), out.counters());
        }
        if now >= self.next_turn || self.backlog() != self.in_line {
            self.take_turns(now, out);
        }
        out.counters().set_gauge(Gauge::QueuedBytes, self.queue.bytes() as u64);
    }

    fn backlog(&self) -> Backlog {
        std::array::from_fn(|index| {
            let class = Class::VARIANTS[index];
            self.queue.holds(class) || self.unfinished == Some(class)
        })
    }

    fn take_turns(&mut self, now: Time, out: &mut dyn Output) {
        for turn in 0.. {
            self.in_line = self.backlog();
            let class = match self.pacer.request(now, self.in_line) {
                Ok(class) if turn < MAX_TURNS_AT_ONCE => class,
                outcome => {
                    self.next_turn = outcome.err().unwrap_or(now + Duration::from_nanos(1));
                    break;
                }
            };
            // After a held frame, the open bundle is an old one, which waking the lane would send out of turn.
            let has_old_bundle = !self.held.is_empty() && self.inner.pending_len() > 0;
            let cost = self.send_frame(now, class, out);
            self.pacer.finish(class, cost);
            if self.deferred_since != Time::NEVER && !has_old_bundle {
                self.wake_inner(now, out);
            }
        }
        self.release_at = if self.is_waiting() { Time::NEVER } else { now + IDLE };
        out.counters().set_gauge(Gauge::QueuedBytes, self.queue.bytes() as u64);
    }

    /// Uses one turn: compresses packets of `class` until a frame leaves. It returns the bytes that this added.
    fn send_frame(&mut self, now: Time, class: Class, out: &mut dyn Output) -> usize {
        let Self { inner, pacer, queue, held, frame_len, last_cost, .. } = self;
        let mut meter = Meter::new(now, pacer, held, out);
        let (pending_before, mut waited) = (inner.pending_len(), Duration::ZERO);
        meter.release_frame();
        while meter.sent == 0 {
            let (pending, produced) = (inner.pending_len(), meter.produced);
            // A packet that overflowed the bundle would make this turn two frames long.
            let is_full = pending + (*last_cost).min(*frame_len / 2) > *frame_len;
            let next = if is_full { None } else { queue.pop_class(now, class, meter.counters()) };
            let Some(packet) = next else {
                // Time in the queue counts towards `hold`.
                if is_full || pending > 0 && inner.deadline() <= now + waited {
                    inner.flush(now, &mut meter);
                }
                break;
            };
            meter.pacer.shared.classifier.observe(now, &packet);
            waited = waited.max(now.since(packet.arrival));
            meter.counters().plain(Direction::Tx, packet.bytes().len());
            inner.send(now, packet.bytes(), &mut meter);
            *last_cost = (meter.produced - produced + inner.pending_len()).saturating_sub(pending);
            queue.charge(packet, *last_cost);
        }
        let (sent, pending) = (meter.sent, inner.pending_len());
        self.unfinished = (sent > 0 && pending > 0 || !self.held.is_empty()).then_some(class);
        (sent + pending).saturating_sub(pending_before)
    }

    fn wake_inner(&mut self, now: Time, out: &mut dyn Output) {
        self.deferred_since = Time::NEVER;
        self.with_inner(now, out, |inner, out| inner.wake(now, out));
    }

    #[inline(never)]
    fn refresh(&mut self, now: Time, out: &mut dyn Output) {
        self.next_refresh = now + REFRESH_INTERVAL;
        if let Some(destination) = self.destination {
            self.pacer.set_egress(out.egress(destination));
        }
        let (rate, limit) = (self.pacer.rate(), self.pacer.frame_limit(now));
        if limit.unwrap_or(FULL_PACKET) != self.frame_len {
            (self.frame_len, self.held.is_splitting) = (limit.unwrap_or(FULL_PACKET), limit.is_some());
            self.inner.set_frame_limit(limit.unwrap_or(usize::MAX));
        }
        if rate.is_some() {
            self.queue.set_tuning(self.pacer.tuning());
            out.counters().set_gauge(Gauge::QueuedBytes, self.queue.bytes() as u64);
        }
        match rate.filter(|_| self.is_first_lane) {
            Some(rate) => out.counters().set_gauge(Gauge::RateBitsPerSecond, rate),
            None => out.counters().remove_gauge(Gauge::RateBitsPerSecond),
        }
    }
}

#[inline]
fn total_len(packets: &[Ip<'_>]) -> usize {
    packets.iter().map(|packet| packet.bytes().len()).sum()
}

// A wrapper that inherited a default method would silently hide the inner lane's.
#[deny(clippy::missing_trait_methods)]
impl Lane for ShapedLane {
    fn send(&mut self, now: Time, packet: &[u8], out: &mut dyn Output) {
        match Ip::new(packet) {
            Some(packet) => self.send_batch(now, &[packet], out),
            None => out.counters().dropped(DropReason::MalformedIp),
        }
    }

    fn send_batch(&mut self, now: Time, packets: &[Ip<'_>], out: &mut dyn Output) {
        if now >= self.next_refresh {
            self.destination = self.pacer.shared.peer.or(packets.first().map(|packet| packet.destination()));
            self.refresh(now, out);
        }
        if self.is_waiting() {
            self.enqueue(now, packets, out);
        } else if !self.pacer.is_limited() {
            self.pass(now, packets, total_len(packets), out);
        } else if let rest @ [_, ..] = self.pass_within_rate(now, packets, out) {
            self.enqueue(now, rest, out);
        }
    }

    fn wake(&mut self, now: Time, out: &mut dyn Output) {
        if now >= self.next_refresh {
            self.refresh(now, out);
        }
        self.deferred_since = self.deferred_since.min(now);
        if self.is_waiting() || now >= self.next_turn {
            self.take_turns(now, out);
        }
        // When `hold` ran out, the inner lane would send its open bundle out of turn.
        let can_wait = self.is_waiting() && self.inner.pending_len() > 0;
        if self.deferred_since != Time::NEVER && !(can_wait && now < self.deferred_since + MAX_DEFERRAL) {
            self.wake_inner(now, out);
        }
        if now >= self.release_at {
            self.release_at = Time::NEVER;
            self.queue.release();
            self.held.free_spares();
        }
    }

    fn deadline(&self) -> Time {
        let inner = match self.deferred_since {
            Time::NEVER => self.inner.deadline(),
            since => since + MAX_DEFERRAL,
        };
        inner.min(self.next_turn).min(self.release_at)
    }

    fn reconfigure(&mut self, now: Time, new: &dyn Link, out: &mut dyn Output) {
        let Some((link, shaping)) = (self.parts_of)(new) else { return };
        self.pacer.set_shaping(shaping);
        self.inner.set_report_interval(self.pacer.report_interval());
        self.with_inner(now, out, |inner, out| inner.reconfigure(now, link, out));
        self.refresh(now, out);
    }

    fn close(&mut self, now: Time, out: &mut dyn Output) {
        // Sending a whole queue at once would only overflow the modem.
        self.queue.discard(DropReason::OverRate, out.counters());
        let mut meter = Meter::new(now, &mut self.pacer, &mut self.held, out);
        self.inner.close(now, &mut meter);
        while meter.release_frame() {}
    }

    fn receive(&mut self, now: Time, arrival: Ip<'_>, out: &mut dyn Output) {
        self.with_inner(now, out, |inner, out| inner.receive(now, arrival, out));
    }

    fn flush(&mut self, now: Time, out: &mut dyn Output) {
        self.with_inner(now, out, |inner, out| inner.flush(now, out));
    }

    fn path_error(&mut self, now: Time, error: PathError, out: &mut dyn Output) {
        self.with_inner(now, out, |inner, out| inner.path_error(now, error, out));
    }

    fn prefetch(&self, depth: usize, packets: &[Ip<'_>]) -> bool {
        let Some(depth) = depth.checked_sub(1) else {
            crate::prefetch(self);
            return true;
        };
        self.inner.prefetch(depth, packets)
    }

    fn pending_len(&self) -> usize {
        self.inner.pending_len()
    }

    fn set_frame_limit(&mut self, len: usize) {
        self.inner.set_frame_limit(len);
    }

    fn set_report_interval(&mut self, interval: Option<Duration>) {
        self.inner.set_report_interval(interval);
    }

    fn contexts(&self, table: Table, from: u32, limit: usize) -> Vec<ContextInfo> {
        self.inner.contexts(table, from, limit)
    }

    fn remove_context(&mut self, table: Table, id: u32) -> bool {
        self.inner.remove_context(table, id)
    }

    fn flush_contexts(&mut self) {
        self.inner.flush_contexts();
    }
}
