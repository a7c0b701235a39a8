//! The lanes that one worker owns, and their timers.

use std::sync::Arc;

use slimwire_codecs::Time;
use slimwire_codecs::packet::Ip;
use slimwire_links::DropReason;
use slimwire_links::Gauge;

use super::egress::Egress;
use super::output::{LaneOutput, Wire};
use super::overload::{Account, Overload};
use super::shared::{LaneId, Shared, Task};
use super::timers::Timers;
use crate::port::BATCH;
use crate::routing::{RunningLink, Tables};
use crate::shaper::Queues;
use crate::{Codec, Counters, Direction};
use slimwire_links::{Lane, Output};

const ABSENT: u32 = u32::MAX;

struct LaneSlot {
    lane: Box<dyn Lane>,
    link: Arc<RunningLink>,
    counters: Arc<Counters>,
    queues: Queues,
    account: Account,
    /// Its part of `Lanes::contexts`.
    contexts: u64,
    /// Whether it is in `Lanes::touched`.
    is_touched: bool,
}

impl LaneSlot {
    #[inline(always)]
    fn touch(&mut self, index: u32, touched: &mut Vec<u32>) {
        if !std::mem::replace(&mut self.is_touched, true) {
            touched.push(index);
        }
    }
}

pub(super) struct Lanes {
    seats: Vec<Option<LaneSlot>>,
    free_seats: Vec<u32>,
    /// By slot, then by lane: a seat, or `ABSENT`.
    seating: Vec<Vec<u32>>,
    /// The seats whose deadlines may have moved in this batch.
    touched: Vec<u32>,
    timers: Timers,
    /// How many the ROHC compressors hold.
    contexts: u64,
    overload: Option<Overload>,
}

impl Lanes {
    pub(super) fn new() -> Self {
        Self {
            seats: Vec::new(),
            free_seats: Vec::new(),
            seating: Vec::new(),
            touched: Vec::new(),
            timers: Timers::new(),
            contexts: 0,
            overload: None,
        }
    }

    /// Seats a lane, to be woken at once.
    pub(super) fn add(&mut self, link: Arc<RunningLink>, number: usize, lane: Box<dyn Lane>) {
        let seat = self.free_seats.pop().unwrap_or_else(|| {
            self.seats.push(None);
            self.touched.reserve(self.seats.len());
            self.seats.len() as u32 - 1
        });
        let slot = link.slot as usize;
        self.seating.resize_with(self.seating.len().max(slot + 1), Vec::new);
        let row = &mut self.seating[slot];
        row.resize(row.len().max(number + 1), ABSENT);
        row[number] = seat;
        let (counters, account) = (link.counters[number].clone(), Account::new(link.opener.lanes()));
        self.seats[seat as usize] = Some(LaneSlot {
            lane,
            link,
            counters,
            queues: Queues::default(),
            account,
            contexts: 0,
            is_touched: false,
        });
        self.timers.set(seat, Time::ZERO);
    }

    /// Gives a lane its link's new settings.
    pub(super) fn reconfigure(
        &mut self,
        now: Time,
        tables: &Tables,
        egress: &mut Egress,
        link: &Arc<RunningLink>,
        number: usize,
    ) {
        let Some(index) = self.find(LaneId::new(link, number)) else { return };
        if let Some(seat) = &mut self.seats[index as usize] {
            seat.link = link.clone();
        }
        self.visit(index, tables, egress, |lane, out| lane.reconfigure(now, link.spec.link.as_ref(), out));
    }

    /// Lets a lane send what still waits, and drops it.
    pub(super) fn close(&mut self, now: Time, tables: &Tables, egress: &mut Egress, id: LaneId) {
        if let Some(index) = self.find(id) {
            self.close_seat(now, tables, egress, index);
            self.seating[id.slot as usize][usize::from(id.lane)] = ABSENT;
        }
    }

    pub(super) fn close_all(&mut self, now: Time, tables: &Tables, egress: &mut Egress) {
        (0..self.seats.len() as u32).for_each(|index| self.close_seat(now, tables, egress, index));
    }

    /// Starts on a source's batch.
    pub(super) fn begin_batch(&mut self, shared: &Shared, has_backlog: bool) {
        if has_backlog || self.overload.is_some() {
            self.overload = Some(Overload::begin(shared.now(), has_backlog));
        }
    }

    pub(super) fn end_overload(&mut self) {
        self.overload = None;
    }

    /// Has a lane do a task, and says whether the lane is here.
    #[inline(always)]
    pub(super) fn run(
        &mut self,
        now: Time,
        tables: &Tables,
        egress: &mut Egress,
        id: LaneId,
        task: Task,
        bytes: &[u8],
    ) -> bool {
        let Some(index) = self.find(id) else { return false };
        if self.overload.is_some() && !matches!(task, Task::TakeOver) {
            self.run_overloaded(now, tables, egress, index, task, bytes);
        } else {
            self.visit(
                index,
                tables,
                egress,
                #[inline(always)]
                |lane, out| perform(now, lane, task, bytes, out),
            );
        }
        true
    }

    #[inline(never)]
    fn run_overloaded(
        &mut self,
        now: Time,
        tables: &Tables,
        egress: &mut Egress,
        index: u32,
        task: Task,
        bytes: &[u8],
    ) {
        let (Some(overload), Some(seat)) = (&mut self.overload, &mut self.seats[index as usize]) else {
            return;
        };
        seat.touch(index, &mut self.touched);
        let (LaneSlot { lane, link, counters, queues, account, .. }, clock) = (seat, egress.shared.clock);
        let out = &mut LaneOutput { wire: Wire { tables, egress, link, counters }, queues };
        if !overload.serve(account, || clock.now(), || perform(now, lane.as_mut(), task, bytes, out)) {
            counters.dropped(DropReason::Overload);
        }
    }

    pub(super) fn with_lane<R>(
        &mut self,
        tables: &Tables,
        egress: &mut Egress,
        id: LaneId,
        work: impl FnOnce(&mut dyn Lane, &mut dyn Output) -> R,
    ) -> Option<R> {
        self.visit(self.find(id)?, tables, egress, |lane, out| work(lane, out))
    }

    /// Ends a batch: wakes a batch of the lanes that are due, and returns the next deadline.
    pub(super) fn settle(&mut self, now: Time, tables: &Tables, egress: &mut Egress) -> Time {
        self.reschedule(now, tables, egress);
        for _ in 0..BATCH {
            let (deadline, index) = self.timers.first();
            if deadline > now {
                break;
            }
            self.visit(index, tables, egress, |lane, out| lane.wake(now, out));
            self.reschedule(now, tables, egress);
        }
        self.timers.first().0
    }

    fn reschedule(&mut self, now: Time, tables: &Tables, egress: &mut Egress) {
        while let Some(index) = self.touched.pop() {
            let Some(LaneSlot { lane, link, counters, queues, contexts, is_touched, .. }) =
                &mut self.seats[index as usize]
            else {
                continue;
            };
            *is_touched = false;
            self.contexts -= std::mem::replace(contexts, counters.contexts(Codec::Rohc, Direction::Tx));
            self.contexts += *contexts;
            let bucket = link.bucket.as_ref();
            if bucket.is_some() || queues.len() > 0 {
                while let Some((packet, carried)) = queues.pop(bucket, now) {
                    Wire { tables, egress, link, counters }.send(packet, carried);
                }
                counters.set_gauge(Gauge::QueuedBytes, queues.len() as u64);
            }
            self.timers.set(
                index,
                lane.deadline().min(bucket.map_or(Time::NEVER, |bucket| queues.deadline(bucket))),
            );
        }
    }

    fn close_seat(&mut self, now: Time, tables: &Tables, egress: &mut Egress, index: u32) {
        self.visit(index, tables, egress, |lane, out| {
            lane.close(now, out);
            while let Some((packet, carried)) = out.queues.pop(None, now) {
                out.wire.send(packet, carried);
            }
            out.wire.counters.clear_levels();
        });
        self.contexts -= self.seats[index as usize].take().map_or(0, |seat| seat.contexts);
        self.touched.retain(|&touched| touched != index);
        self.timers.set(index, Time::NEVER);
        self.free_seats.push(index);
    }

    #[inline]
    fn find(&self, id: LaneId) -> Option<u32> {
        let index = *self.seating.get(id.slot as usize)?.get(usize::from(id.lane))?;
        self.seats.get(index as usize)?.as_ref().filter(|seat| seat.link.serial == id.serial).map(|_| index)
    }

    #[inline(always)]
    fn visit<R>(
        &mut self,
        index: u32,
        tables: &Tables,
        egress: &mut Egress,
        work: impl FnOnce(&mut dyn Lane, &mut LaneOutput<'_>) -> R,
    ) -> Option<R> {
        let seat = self.seats[index as usize].as_mut()?;
        seat.touch(index, &mut self.touched);
        let LaneSlot { lane, link, counters, queues, .. } = seat;
        Some(work(lane.as_mut(), &mut LaneOutput { wire: Wire { tables, egress, link, counters }, queues }))
    }
}

#[inline(always)]
fn perform(now: Time, lane: &mut dyn Lane, task: Task, bytes: &[u8], out: &mut LaneOutput<'_>) {
    match task {
        Task::Send => {
            if out.wire.link.bucket.as_ref().is_some_and(|bucket| !out.queues.admit(bucket, bytes)) {
                // Not counted as carried, or an overloaded link would seem to save more.
                return out.wire.counters.dropped(DropReason::OverRate);
            }
            out.wire.counters.plain(Direction::Tx, bytes.len());
            lane.send(now, bytes, out);
        }
        Task::Receive => {
            out.wire.counters.wire(Direction::Rx, bytes.len());
            if let Some(arrival) = Ip::new(bytes) {
                lane.receive(now, arrival, out);
            }
        }
        Task::TakeOver => lane.take_over(now, bytes, out),
    }
}
