//! The link's one lane: it follows the device as it comes and goes, and decides when the next frame leaves.

use std::sync::Arc;
use std::time::Duration;

use slimwire_codecs::packet::Ip;
use slimwire_codecs::{ContextInfo, Time};

use super::ppp::Ppp;
use super::session::Session;
use super::settings::{Framing, Serial};
use super::slip::Cslip;
use crate::icmp::{Problem, Reporter};
use crate::scheduler::{Classifier, Queue, Tuning};
use crate::stream::{Connection, Stream};
use crate::{Direction, DropReason, Event, Gauge, Lane, Output, Setup, Table, fragment};

/// Small frames leave together, up to this many bytes.
const BURST: usize = 128;
/// A paced line is given its next frame this long before it runs dry.
const LEAD: Duration = Duration::from_millis(5);
/// The queue's buffers are freed when no packet has come for this long.
const IDLE: Duration = Duration::from_secs(5);

pub(super) struct SerialLane {
    link: Serial,
    name: Arc<str>,
    random: fastrand::Rng,
    line: Option<Line>,
    stream: Stream,
    classifier: Classifier,
    queue: Queue,
    errors: Reporter,
    /// When the line, at its speed, will be about to run dry.
    next_turn: Time,
    is_paused: bool,
    release_at: Time,
}

/// An open device.
struct Line {
    connection: Connection,
    session: Box<dyn Session>,
}

impl SerialLane {
    pub(crate) fn new(link: Serial, setup: Setup, stream: Stream) -> Self {
        Self {
            classifier: Classifier::new(link.profile.classes.clone()),
            queue: Queue::new(Tuning::for_line(link.data_rate(), link.mtu), setup.seed),
            link,
            name: setup.name,
            random: fastrand::Rng::with_seed(setup.seed),
            stream,
            line: None,
            errors: Reporter::default(),
            next_turn: Time::ZERO,
            is_paused: false,
            release_at: Time::NEVER,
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
        let class = self.classifier.class_of(packet);
        self.release_at = now + IDLE;
        if packet.bytes().len() <= mtu {
            self.queue.push(now, packet, class, (), out.counters());
        } else if fragment::is_allowed(packet) {
            let done = fragment::split(packet, mtu, 0, |piece| {
                Ip::new(piece)
                    .into_iter()
                    .for_each(|piece| self.queue.push(now, piece, class, (), out.counters()));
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
        if let Some(connection) = self.stream.accept() {
            out.counters().event(Event::DeviceOpened, 1);
            let session: Box<dyn Session> = match self.link.framing {
                Framing::Ppp => Box::new(Ppp::new(now, &self.link, self.name.clone(), self.random.fork())),
                Framing::Cslip => Box::new(Cslip::new(&self.link)),
            };
            self.line = Some(Line { connection, session });
        }
        let Some(Line { connection, session }) = &mut self.line else { return };
        let is_closed = connection.is_closed();
        connection.receive(|bytes| {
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
        let Some(Line { connection, session }) = &mut self.line else { return };
        self.is_paused = now < self.next_turn;
        if connection.is_drained() && !self.is_paused {
            while session.outbox().len() < BURST
                && let Some(packet) = self.queue.pop(now, out.counters())
            {
                self.classifier.observe(now, &packet);
                let before = session.outbox().len();
                // PPP may have negotiated again while the packet waited.
                let fits = |ip: &Ip<'_>| session.mtu(*ip).is_some_and(|mtu| ip.bytes().len() <= mtu);
                match Ip::new(packet.bytes()).filter(fits) {
                    Some(ip) => {
                        out.counters().plain(Direction::Tx, ip.bytes().len());
                        session.send(now, ip, out);
                    }
                    None => out.counters().dropped(DropReason::NotNegotiated),
                }
                self.queue.charge(packet, session.outbox().len() - before);
            }
            self.flush(now, out);
        }
        if let Some(line) = &self.line {
            line.session.compression().codecs.count_contexts(out.counters());
        }
        out.counters().set_gauge(Gauge::QueuedBytes, self.queue.bytes() as u64);
    }

    fn flush(&mut self, now: Time, out: &mut dyn Output) {
        let Some(Line { connection, session }) = &mut self.line else { return };
        let outbox = session.outbox();
        if outbox.is_empty() || !connection.send(outbox) {
            return;
        }
        out.counters().wire(Direction::Tx, outbox.len());
        if self.link.speed.is_some() {
            let earliest = Time::from_nanos(now.as_nanos().saturating_sub(LEAD.as_nanos() as u64));
            self.next_turn = self.next_turn.max(earliest) + self.link.time_for(outbox.len());
        }
        outbox.clear();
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
        if now >= self.release_at {
            self.queue.release();
            self.release_at = if self.queue.is_empty() { Time::NEVER } else { now + IDLE };
        }
        out.set_up(self.line.as_ref().is_some_and(|line| line.session.is_up()));
    }

    fn deadline(&self) -> Time {
        let session = self.line.as_ref().map_or(Time::NEVER, |line| line.session.deadline());
        session.min(self.release_at).min(if self.is_paused { self.next_turn } else { Time::NEVER })
    }

    fn close(&mut self, now: Time, out: &mut dyn Output) {
        self.queue.discard(DropReason::LinkDown, out.counters());
        self.line.iter_mut().for_each(|line| line.session.close(now));
        self.flush(now, out);
    }

    fn contexts(&self, table: Table, from: u32, limit: usize) -> Vec<ContextInfo> {
        self.line
            .as_ref()
            .map(|line| line.session.compression().codecs.contexts(table, from, limit))
            .unwrap_or_default()
    }

    fn remove_context(&mut self, table: Table, id: u32) -> bool {
        self.line.as_mut().is_some_and(|line| line.session.compression_mut().codecs.remove_context(table, id))
    }

    fn flush_contexts(&mut self) {
        if let Some(line) = &mut self.line {
            let codecs = &mut line.session.compression_mut().codecs;
            codecs.reset_compressors();
            codecs.reset_decompressors();
        }
    }
}
