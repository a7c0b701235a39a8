//! Stage 4: run the lanes that this worker owns, for their packets and at their deadlines.

use std::sync::Arc;

use slimwire_codecs::Time;
use slimwire_codecs::packet::Ip;
use slimwire_links::{Direction, DropReason, Lane, Output, prefetch};

use super::forwarder::Forwarder;
use super::output::{LaneOutput, LaneState};
use super::overload::{Account, Overload};
use super::shared::{LaneId, Shared};
use super::timers::Timers;
use crate::batch::{BATCH, Batch};
use crate::routing::RunningLink;
use crate::tap::Side;

/// A lane's place among those of one worker.
pub(super) type LaneIndex = u32;

/// Prefetching pays when a batch goes to this many lanes or links, on a worker with more lanes than its cache holds.
pub(super) const MANY: usize = 8;
const CACHED_LANES: usize = 256;

struct LaneSlot {
    lane: Box<dyn Lane>,
    state: LaneState,
    account: Account,
    /// Whether it is in `Lanes::touched`.
    is_touched: bool,
}

pub(super) struct Lanes {
    slots: Vec<Option<LaneSlot>>,
    free: Vec<LaneIndex>,
    /// By lane number, then by the link's slot: the link's serial number and the lane's index.
    directory: Vec<Vec<Option<(u32, LaneIndex)>>>,
    /// The lanes whose deadlines may have moved in this turn.
    touched: Vec<LaneIndex>,
    timers: Timers,
    overload: Option<Overload>,
}

impl Lanes {
    pub(super) fn new() -> Self {
        let (slots, free, directory, touched) = Default::default();
        Self { slots, free, directory, touched, timers: Timers::new(), overload: None }
    }

    /// Adds a lane, to be woken at once.
    pub(super) fn add(&mut self, link: Arc<RunningLink>, number: usize, lane: Box<dyn Lane>) {
        let index = self.free.pop().unwrap_or_else(|| {
            self.slots.push(None);
            self.touched.reserve(self.slots.len());
            self.slots.len() as LaneIndex - 1
        });
        self.directory.resize_with(self.directory.len().max(number + 1), Vec::new);
        let (row, slot) = (&mut self.directory[number], link.slot as usize);
        row.resize(row.len().max(slot + 1), None);
        row[slot] = Some((link.serial, index));
        let (account, state) = (Account::new(link.opener.lanes()), LaneState::new(link, number));
        self.slots[index as usize] = Some(LaneSlot { lane, state, account, is_touched: false });
        self.timers.add(index);
    }

    /// Gives a lane its link's new settings.
    pub(super) fn reconfigure(
        &mut self,
        now: Time,
        link: &Arc<RunningLink>,
        number: usize,
        forwarder: &mut Forwarder,
    ) {
        let Some(index) = self.find(LaneId::new(link, number)) else { return };
        self.visit(index, forwarder, |lane, out| {
            out.state.set_link(link.clone());
            lane.reconfigure(now, link.spec.link.as_ref(), out);
        });
    }

    /// Lets a lane send what still waits, and drops it.
    pub(super) fn close(&mut self, now: Time, id: LaneId, forwarder: &mut Forwarder) {
        let Some(index) = self.find(id) else { return };
        self.visit(index, forwarder, |lane, out| {
            lane.close(now, out);
            out.counters().clear_levels();
        });
        self.slots[index as usize] = None;
        self.directory[id.lane()][id.slot() as usize] = None;
        self.touched.retain(|&touched| touched != index);
        self.timers.set(now, index, Time::NEVER);
        self.free.push(index);
    }

    pub(super) fn close_all(&mut self, now: Time, forwarder: &mut Forwarder) {
        let ids: Vec<_> = self.slots.iter().flatten().map(|slot| slot.state.id()).collect();
        ids.into_iter().for_each(|id| self.close(now, id, forwarder));
    }

    #[inline]
    pub(super) fn find(&self, id: LaneId) -> Option<LaneIndex> {
        let (serial, index) = (*self.directory.get(id.lane())?.get(id.slot() as usize)?)?;
        (serial == id.serial()).then_some(index)
    }

    /// Starts a batch. If its source has a backlog, lanes are held to their shares until the worker is idle again.
    pub(super) fn begin_batch(&mut self, shared: &Shared, has_backlog: bool) {
        if has_backlog || self.overload.is_some() {
            self.overload = Some(Overload::begin(shared.now(), has_backlog));
        }
    }

    pub(super) fn end_overload(&mut self) {
        self.overload = None;
    }

    /// Loads the memory that these lanes are about to use, for these packets. It follows one pointer of every lane
    /// before the next of any, so that their cache misses overlap.
    #[inline(always)]
    pub(super) fn prefetch<'a>(&self, work: impl Iterator<Item = (LaneIndex, &'a [Ip<'a>])>) {
        if self.slots.len() <= CACHED_LANES {
            return;
        }
        let slots: Batch<_> = work.map(|(index, packets)| (&self.slots[index as usize], packets)).collect();
        slots.iter().for_each(|(slot, _)| prefetch(*slot));
        let mut lanes = Batch::new();
        for (slot, packets) in slots.iter().filter_map(|&(slot, packets)| Some((slot.as_ref()?, packets))) {
            slot.state.counters.prefetch();
            lanes.push((slot.lane.as_ref(), packets));
        }
        for depth in 0.. {
            if !lanes.iter().fold(false, |has_more, (lane, packets)| lane.prefetch(depth, packets) | has_more)
            {
                break;
            }
        }
    }

    /// Gives a lane plain packets to carry.
    #[inline]
    pub(super) fn send(
        &mut self,
        now: Time,
        index: LaneIndex,
        packets: &[Ip<'_>],
        forwarder: &mut Forwarder,
    ) {
        self.serve(index, packets, forwarder, |lane, packets, out| {
            out.state.taps.see(Side::Plain, Direction::Tx, packets.iter().map(|packet| packet.bytes()));
            if !out.state.counts_plain_packets {
                let bytes = packets.iter().map(|packet| packet.bytes().len()).sum();
                out.counters().plain_batch(Direction::Tx, packets.len(), bytes);
            }
            lane.send_batch(now, packets, out);
        });
    }

    /// Gives a lane a packet from the far end.
    #[inline]
    pub(super) fn receive(
        &mut self,
        now: Time,
        index: LaneIndex,
        arrival: Ip<'_>,
        forwarder: &mut Forwarder,
    ) {
        self.serve(index, &[arrival], forwarder, |lane, _, out| {
            out.counters().wire(Direction::Rx, out.state.wire_len(arrival.bytes()));
            out.state.taps.see(Side::Wire, Direction::Rx, [arrival.bytes()].into_iter());
            lane.receive(now, arrival, out);
        });
    }

    /// Runs `work` on a lane, whatever the load.
    #[inline(always)]
    pub(super) fn visit<R>(
        &mut self,
        index: LaneIndex,
        forwarder: &mut Forwarder,
        work: impl FnOnce(&mut Box<dyn Lane>, &mut LaneOutput<'_>) -> R,
    ) -> Option<R> {
        let LaneSlot { lane, state, .. } = touch(&mut self.slots, &mut self.touched, index)?;
        Some(work(lane, &mut LaneOutput { state, forwarder }))
    }

    /// Runs `work` on a lane's packets, or on as many of them as an overloaded worker can spare the time for.
    #[inline(always)]
    fn serve(
        &mut self,
        index: LaneIndex,
        mut packets: &[Ip<'_>],
        forwarder: &mut Forwarder,
        work: impl Fn(&mut dyn Lane, &[Ip<'_>], &mut LaneOutput<'_>),
    ) {
        let Some(LaneSlot { lane, state, account, .. }) = touch(&mut self.slots, &mut self.touched, index)
        else {
            return;
        };
        let out = &mut LaneOutput { state, forwarder };
        let Some(overload) = &mut self.overload else { return work(lane.as_mut(), packets, out) };
        let clock = out.forwarder.egress.shared.clock;
        while !packets.is_empty() {
            let (run, rest) = packets.split_at(if account.is_cheap() { packets.len() } else { 1 });
            if !overload.serve(account, run.len(), || clock.now(), || work(lane.as_mut(), run, out)) {
                return out.counters().dropped_many(DropReason::Overload, packets.len() as u64);
            }
            packets = rest;
        }
    }

    /// Ends a turn: wakes up to a batch of the lanes that are due, and returns the next deadline.
    pub(super) fn run_timers(&mut self, now: Time, forwarder: &mut Forwarder) -> Time {
        self.reschedule(now);
        if self.timers.earliest() <= now {
            let due: Batch<_> = std::iter::from_fn(|| self.timers.take_due(now)).take(BATCH).collect();
            if due.len() >= MANY {
                self.prefetch(due.iter().map(|&index| (index, &[][..])));
            }
            for index in due {
                self.visit(index, forwarder, |lane, out| lane.wake(now, out));
                self.reschedule(now);
            }
        }
        self.timers.earliest()
    }

    fn reschedule(&mut self, now: Time) {
        for index in self.touched.drain(..) {
            if let Some(LaneSlot { lane, is_touched, .. }) = &mut self.slots[index as usize] {
                *is_touched = false;
                self.timers.set(now, index, lane.deadline());
            }
        }
    }
}

/// A lane that is about to run. It is noted in `touched`, so that its deadline is read again afterwards.
#[inline(always)]
fn touch<'a>(
    slots: &'a mut [Option<LaneSlot>],
    touched: &mut Vec<LaneIndex>,
    index: LaneIndex,
) -> Option<&'a mut LaneSlot> {
    let slot = slots[index as usize].as_mut()?;
    if !std::mem::replace(&mut slot.is_touched, true) {
        touched.push(index);
    }
    Some(slot)
}
