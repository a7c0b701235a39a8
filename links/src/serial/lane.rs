//! The link's one lane: it follows the device as it comes and goes, and decides when the next frame leaves.

use std::sync::Arc;
use std::time::Duration;

use crate::DropReason;
use crate::Event;
use crate::Gauge;
use slimwire_codecs::packet::Ip;
use slimwire_codecs::{ContextInfo, Time};

use super::cable::{LaneEnd, Patch};
use super::ppp::Ppp;
use super::queue::Queue;
use super::session::Session;
use super::settings::{Framing, MAX_MTU, Serial};
use super::slip::Cslip;
use super::thread;
use crate::Direction;
use crate::icmp::{Problem, Reporter};
use crate::{Lane, Output, Setup, Table, fragment};

/// Small frames leave together, up to this many bytes.
const BURST: usize = 128;
/// A paced line is given its next frame this long before it runs dry.
const LEAD: Duration = Duration::from_millis(5);
/// A packet waits this long at most, or on a slow line for as long as a few full packets take.
const MAX_WAIT: Duration = Duration::from_secs(1);
const MAX_WAIT_PACKETS: usize = 4;

pub(super) struct SerialLane {
    link: Serial,
    name: Arc<str>,
    random: fastrand::Rng,
    patch: Patch,
    thread: Option<thread::Handle>,
    line: Option<Line>,
    queue: Queue,
    errors: Reporter,
    /// When the line, at its speed, will be about to run dry.
    next_turn: Time,
    is_paused: bool,
}

/// An open device.
struct Line {
    cable: LaneEnd,
    session: Box<dyn Session>,
}

impl SerialLane {
    pub(crate) fn new(link: Serial, setup: Setup, patch: Patch, thread: Option<thread::Handle>) -> Self {
        Self {
            queue: Queue::new(MAX_WAIT.max(link.time_for(MAX_WAIT_PACKETS * link.mtu)), setup.seed),
            link,
            name: setup.name,
            random: fastrand::Rng::with_seed(setup.seed),
            patch,
            thread,
            line: None,
            errors: Reporter::default(),
            next_turn: Time::ZERO,
            is_paused: false,
        }
    }

    fn enqueue(&mut self, now: Time, packet: &[u8], out: &mut dyn Output) -> Result<(), DropReason> {
        let packet = Ip::new(packet).ok_or(DropReason::MalformedIp)?;
        let mtu = self
            .line
            .as_ref()
            .ok_or(DropReason::LinkDown)?
            .session
            .mtu(packet)
            .ok_or(DropReason::NotNegotiated)?;
        if packet.bytes().len() <= mtu {
            self.queue.push(now, packet, out.counters());
        } else if fragment::is_allowed(packet) {
            let done = fragment::split(packet, mtu, 0, |piece| {
                Ip::new(piece).into_iter().for_each(|piece| self.queue.push(now, piece, out.counters()));
            });
            done.then_some(()).ok_or(DropReason::TooBig)?;
            out.counters().event(Event::Fragmented, 1);
        } else {
            self.errors.report(now, Problem::TooBig(mtu as u16), packet, out);
            return Err(DropReason::TooBig);
        }
        Ok(())
    }

    fn follow_device(&mut self, now: Time, out: &mut dyn Output) {
        if let Some(cable) = self.patch.take() {
            out.counters().event(Event::DeviceOpened, 1);
            let session: Box<dyn Session> = match self.link.framing {
                Framing::Ppp => Box::new(Ppp::new(now, &self.link, self.name.clone(), self.random.fork())),
                Framing::Cslip => Box::new(Cslip::new(&self.link)),
            };
            self.line = Some(Line { cable, session });
        }
        let Some(Line { cable, session }) = &mut self.line else { return };
        let is_closed = cable.is_closed();
        cable.receive(|bytes| {
            out.counters().wire(Direction::Rx, bytes.len());
            session.receive(now, bytes, out);
        });
        session.wake(now, out);
        if is_closed {
            self.line = None;
            self.is_paused = false;
            self.queue.discard(DropReason::LinkDown, out.counters());
            out.counters().clear_levels();
        }
    }

    /// Gives the device more, if it is ready for it.
    fn feed_device(&mut self, now: Time, out: &mut dyn Output) {
        let Some(Line { cable, session }) = &mut self.line else { return };
        self.is_paused = now < self.next_turn;
        if cable.is_drained() && !self.is_paused {
            let mut buffer = [0; MAX_MTU];
            while session.outbox().len() < BURST
                && let Some(packet) = self.queue.pop(now, &mut buffer, out.counters()).and_then(Ip::new)
            {
                // PPP may have negotiated anew while the packet waited.
                match session.mtu(packet) {
                    Some(mtu) if packet.bytes().len() <= mtu => session.send(now, packet, out),
                    _ => out.counters().dropped(DropReason::NotNegotiated),
                }
            }
            self.flush(now, out);
        }
        if let Some(line) = &self.line {
            line.session.compression().count_contexts(out.counters());
        }
        out.counters().set_gauge(Gauge::QueuedBytes, self.queue.bytes() as u64);
    }

    fn flush(&mut self, now: Time, out: &mut dyn Output) {
        let Some(Line { cable, session }) = &mut self.line else { return };
        let outbox = session.outbox();
        if outbox.is_empty() || !cable.send(outbox) {
            return;
        }
        out.counters().wire(Direction::Tx, outbox.len());
        if self.link.speed.is_some() {
            let earliest = Time::from_nanos(now.as_nanos().saturating_sub(LEAD.as_nanos() as u64));
            self.next_turn = self.next_turn.max(earliest) + self.link.time_for(outbox.len());
        }
        outbox.clear();
        self.thread.iter().for_each(thread::Handle::ring);
    }
}

impl Lane for SerialLane {
    fn send(&mut self, now: Time, packet: &[u8], out: &mut dyn Output) {
        if let Err(reason) = self.enqueue(now, packet, out) {
            out.counters().dropped(reason);
        }
        self.feed_device(now, out);
    }

    /// The link claims no packets.
    fn receive(&mut self, _now: Time, _arrival: Ip<'_>, _out: &mut dyn Output) {}

    fn wake(&mut self, now: Time, out: &mut dyn Output) {
        self.follow_device(now, out);
        self.feed_device(now, out);
        out.set_up(self.line.as_ref().is_some_and(|line| line.session.is_up()));
    }

    fn deadline(&self) -> Time {
        let session = self.line.as_ref().map_or(Time::NEVER, |line| line.session.deadline());
        if self.is_paused { session.min(self.next_turn) } else { session }
    }

    fn close(&mut self, now: Time, out: &mut dyn Output) {
        self.queue.discard(DropReason::LinkDown, out.counters());
        self.line.iter_mut().for_each(|line| line.session.close());
        self.flush(now, out);
    }

    fn contexts(&self, table: Table, from: u32, limit: usize) -> Vec<ContextInfo> {
        self.line
            .as_ref()
            .map(|line| line.session.compression().contexts(table, from, limit))
            .unwrap_or_default()
    }

    fn remove_context(&mut self, table: Table, id: u32) -> bool {
        self.line.as_mut().is_some_and(|line| line.session.compression_mut().remove(table, id))
    }

    fn flush_contexts(&mut self) {
        self.line.iter_mut().for_each(|line| line.session.compression_mut().flush());
    }
}
