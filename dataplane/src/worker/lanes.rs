//! The lanes that one worker owns, and their timers.

use std::sync::Arc;

use slimwire_codecs::Time;
use slimwire_codecs::packet::Ip;

use super::egress::Egress;
use super::output::{LaneOutput, Wire};
use super::shared::{LaneId, Task};
use super::timers::Timers;
use crate::link::{Lane, Output};
use crate::port::BATCH;
use crate::routing::{RunningLink, Tables};
use crate::shaper::Queues;
use crate::{Counters, Direction};

const ABSENT: u32 = u32::MAX;

struct Seat {
    lane: Box<dyn Lane>,
    link: Arc<RunningLink>,
    counters: Arc<Counters>,
    queues: Queues,
    /// Whether it is in `Lanes::touched`.
    is_touched: bool,
}

pub(super) struct Lanes {
    seats: Vec<Option<Seat>>,
    free_seats: Vec<u32>,
    /// By slot, then by lane: a seat, or `ABSENT`.
    seating: Vec<Vec<u32>>,
    /// The seats whose deadlines may have moved in this batch.
    touched: Vec<u32>,
    timers: Timers,
}

impl Lanes {
    pub(super) fn new() -> Self {
        Self {
            seats: Vec::new(),
            free_seats: Vec::new(),
            seating: Vec::new(),
            touched: Vec::new(),
            timers: Timers::new(),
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
        let counters = link.counters[number].clone();
        self.seats[seat as usize] =
            Some(Seat { lane, link, counters, queues: Queues::default(), is_touched: false });
        self.timers.set(seat, Time::ZERO);
    }

    /// Gives a lane its link's new settings.
    pub(super) fn retune(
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
        self.visit(index, tables, egress, |lane, out| lane.retune(now, link.spec.link.as_ref(), out));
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

    /// Has a lane do a task, and says whether the lane is here.
    #[inline]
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
        self.visit(index, tables, egress, |lane, out| match task {
            Task::Send => {
                if out.wire.link.bucket.as_ref().is_some_and(|bucket| !out.queues.admit(bucket, bytes)) {
                    // Not counted as carried, or an overloaded link would seem to save more.
                    return out.wire.counters.dropped("over_rate");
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
        });
        true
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
            let Some(Seat { lane, link, counters, queues, is_touched }) = &mut self.seats[index as usize]
            else {
                continue;
            };
            *is_touched = false;
            let bucket = link.bucket.as_ref();
            if bucket.is_some() || queues.len() > 0 {
                while let Some(packet) = queues.pop(bucket, now) {
                    Wire { tables, egress, link, counters }.send(packet);
                }
                counters.set_gauge("queued_bytes", queues.len() as u64);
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
            while let Some(packet) = out.queues.pop(None, now) {
                out.wire.send(packet);
            }
            out.wire.counters.clear_levels();
        });
        self.seats[index as usize] = None;
        self.touched.retain(|&touched| touched != index);
        self.timers.set(index, Time::NEVER);
        self.free_seats.push(index);
    }

    #[inline]
    fn find(&self, id: LaneId) -> Option<u32> {
        let index = *self.seating.get(id.slot as usize)?.get(usize::from(id.lane))?;
        self.seats.get(index as usize)?.as_ref().filter(|seat| seat.link.serial == id.serial).map(|_| index)
    }

    #[inline]
    fn visit<R>(
        &mut self,
        index: u32,
        tables: &Tables,
        egress: &mut Egress,
        work: impl FnOnce(&mut dyn Lane, &mut LaneOutput<'_>) -> R,
    ) -> Option<R> {
        let Seat { lane, link, counters, queues, is_touched } = self.seats[index as usize].as_mut()?;
        if !std::mem::replace(is_touched, true) {
            self.touched.push(index);
        }
        Some(work(lane.as_mut(), &mut LaneOutput { wire: Wire { tables, egress, link, counters }, queues }))
    }
}
