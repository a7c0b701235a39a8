//! A worker: one pinned thread that polls its queues and runs its lanes.

mod egress;
mod lanes;
mod output;
mod overload;
mod router;
mod shared;
mod timers;

use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::time::Duration;

use slimwire_codecs::Time;

pub(crate) use shared::{LaneId, LaneWaker, Message, Shared};

use crate::mailbox::Batch;
use crate::port::{Pollable, Queue, Receiver};
use crate::routing::{RunningLink, Tables};
use egress::Egress;
use lanes::Lanes;
use router::Router;
use slimwire_links::{Lane, Output};

/// How long a worker spins after its last packet before it sleeps.
const SPIN: Duration = Duration::from_micros(20);
/// It wakes at least this often, to show that it lives.
const LONGEST_SLEEP: Duration = Duration::from_millis(200);
/// How soon it tries again to send frames that a driver did not take.
const RETRY: Duration = Duration::from_micros(500);

/// A change to the lanes of one worker.
pub(crate) enum LaneChange {
    Open(Arc<RunningLink>, usize, Box<dyn Lane>),
    Reconfigure(Arc<RunningLink>, usize),
    Close(LaneId),
}

pub(crate) struct Worker {
    tables: Arc<Tables>,
    /// Each with its port.
    receivers: Vec<(usize, Box<dyn Receiver>)>,
    messages: Batch<Message>,
    lanes: Lanes,
    egress: Egress,
    poll_set: Vec<libc::pollfd>,
    stopped: bool,
}

impl Worker {
    pub(crate) fn new(me: usize, shared: Arc<Shared>) -> Self {
        Self {
            tables: Arc::default(),
            receivers: Vec::new(),
            messages: Batch::default(),
            lanes: Lanes::new(),
            egress: Egress::new(me, shared),
            poll_set: Vec::with_capacity(1),
            stopped: false,
        }
    }

    /// Runs until told to [`stop`](Self::stop).
    pub(crate) fn run(me: usize, shared: &Arc<Shared>, always_spin: bool) {
        let handle = &shared.workers[me];
        if let Some(id) = handle.core
            && !core_affinity::set_for_current(core_affinity::CoreId { id })
        {
            tracing::warn!("worker {me} cannot be pinned to core {id}, and runs wherever the kernel puts it");
        }
        // The default slack of 50 µs would be added to every `hold`.
        let _ = nix::sys::prctl::set_timerslack(1000);
        let mut worker = Self::new(me, shared.clone());
        let (mut now, mut last_busy) = (shared.now(), Time::ZERO);
        while !worker.stopped {
            let (packets, deadline) = worker.turn(now, shared);
            let began = std::mem::replace(&mut now, shared.now());
            handle.meter.turns.add(1);
            if packets > 0 {
                handle.meter.packets.add(packets as u64);
                handle.meter.busy_nanos.add(now.as_nanos() - began.as_nanos());
                last_busy = now;
            } else if !always_spin && !worker.stopped && now > last_busy + SPIN && deadline > now {
                worker.sleep(shared, deadline.since(now).min(LONGEST_SLEEP));
                now = shared.now();
            }
        }
    }

    /// One batch from each source. Returns the number of packets, and when there is next something to do.
    pub(crate) fn turn(&mut self, now: Time, shared: &Shared) -> (usize, Time) {
        let handle = &shared.workers[self.egress.me];
        if let Some(command) = handle.commands.pop() {
            command(self, now);
        }
        let Self { tables, receivers, messages, lanes, egress, .. } = self;
        let mut router = Router { now, tables, lanes, egress, unowned: &shared.counters };
        let mut packets = handle.mailbox.refill(messages);
        if packets > 0 {
            router.take_messages(messages, handle.mailbox.has_backlog());
        }
        for (port, receiver) in receivers {
            if let count @ 1.. = receiver.refill() {
                router.take_frames(receiver.as_mut());
                handle.meter.rx_frames[*port].add(count as u64);
                packets += count;
            }
        }
        if packets == 0 {
            lanes.end_overload();
        }
        let deadline = lanes.settle(now, tables, egress);
        (packets, if egress.flush() { deadline } else { deadline.min(now + RETRY) })
    }

    /// Runs every command and timer that waits, but takes no packet.
    pub(crate) fn catch_up(&mut self, now: Time) {
        while let Some(command) = self.egress.shared.workers[self.egress.me].commands.pop() {
            command(self, now);
        }
        while self.lanes.settle(now, &self.tables, &mut self.egress) <= now {}
        self.egress.flush();
    }

    fn sleep(&mut self, shared: &Shared, timeout: Duration) {
        let handle = &shared.workers[self.egress.me];
        let receivers = self.receivers.iter().map(|(_, receiver)| receiver.as_ref() as &dyn Pollable);
        let sources = receivers.chain([&handle.mailbox as &dyn Pollable]);
        if sources.clone().all(Pollable::arm) && handle.commands.is_empty() {
            let entry = |source: &dyn Pollable| libc::pollfd {
                fd: source.fd().as_raw_fd(),
                events: libc::POLLIN,
                revents: 0,
            };
            self.poll_set.clear();
            self.poll_set.extend(sources.clone().map(entry));
            let timeout = nix::sys::time::TimeSpec::from(timeout);
            // SAFETY: the set and the timeout outlive the call. An error only ends the sleep early.
            unsafe {
                libc::ppoll(
                    self.poll_set.as_mut_ptr(),
                    self.poll_set.len() as _,
                    timeout.as_ref(),
                    std::ptr::null(),
                )
            };
        }
        sources.for_each(Pollable::disarm);
    }

    /// Takes new tables, and the changes of lanes that go with them.
    pub(crate) fn update(&mut self, now: Time, tables: Arc<Tables>, changes: Vec<LaneChange>) {
        // A closing lane says goodbye by the old tables, which still have its socket.
        for change in &changes {
            if let LaneChange::Close(id) = change {
                self.lanes.close(now, &self.tables, &mut self.egress, *id);
            }
        }
        self.tables = tables;
        self.egress.cache.clear();
        for change in changes {
            match change {
                LaneChange::Open(link, number, lane) => self.lanes.add(link, number, lane),
                LaneChange::Reconfigure(link, number) => {
                    self.lanes.reconfigure(now, &self.tables, &mut self.egress, &link, number)
                }
                LaneChange::Close(_) => {}
            }
        }
    }

    /// Replaces this worker's queues of a port.
    pub(crate) fn set_queues(&mut self, port: usize, queues: Vec<Queue>) {
        let transmitters = &mut self.egress.transmitters;
        transmitters.resize_with(transmitters.len().max(port + 1), || None);
        transmitters[port] = None;
        self.receivers.retain(|(of_port, _)| *of_port != port);
        for Queue { receiver, transmitter } in queues {
            self.receivers.push((port, receiver));
            transmitters[port].get_or_insert(transmitter);
        }
        self.poll_set.reserve(self.receivers.len() + 1);
    }

    pub(crate) fn with_lane<R>(
        &mut self,
        id: LaneId,
        work: impl FnOnce(&mut dyn Lane, &mut dyn Output) -> R,
    ) -> Option<R> {
        self.lanes.with_lane(&self.tables, &mut self.egress, id, work)
    }

    /// Lets every lane send what still waits.
    pub(crate) fn close_lanes(&mut self, now: Time) {
        self.lanes.close_all(now, &self.tables, &mut self.egress);
    }

    /// Makes this turn the last.
    pub(crate) fn stop(&mut self) {
        self.stopped = true;
    }
}
