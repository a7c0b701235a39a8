//! A worker: one pinned thread that polls its queues, and takes each batch through the stages.
//!
//! The stages are, in a packet's order: [`parse`], [`route`], [`dispatch`], [`lanes`], then [`output`] for wire
//! packets or [`deliver`] for restored ones, and [`egress`].

mod deadline_tree;
mod deliver;
mod dispatch;
mod egress;
mod ethernet;
mod forwarder;
mod from_kernel;
mod keyed;
mod lanes;
mod output;
mod overload;
mod parse;
mod route;
mod shared;
mod stages;
mod timers;

use std::os::fd::{AsRawFd, BorrowedFd};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use slimwire_codecs::Time;
use slimwire_links::{Lane, Output};

pub(crate) use ethernet::HEADROOM as ETHERNET_HEADROOM;
pub(crate) use shared::{LaneId, LaneWaker, Message, Shared};

use crate::Application;
use crate::batch::Batch;
use crate::doorbell::Pollable;
use crate::mailbox::{self, Mail};
use crate::port::{Queue, Receiver};
use crate::routing::{RunningLink, Tables};
use crate::tap::Tap;
use egress::Egress;
use forwarder::Forwarder;
use from_kernel::KernelInput;
use lanes::Lanes;
use route::Origin;

/// How long a worker spins after its last packet before it sleeps.
const SPIN: Duration = Duration::from_micros(20);
/// It wakes at least this often, so that the reconciler can tell sleep from a stall.
const LONGEST_SLEEP: Duration = Duration::from_millis(200);
/// How soon it tries again to send frames that a driver did not take.
const RETRY: Duration = Duration::from_micros(500);
/// The most batches that a turn takes from one mailbox. It takes one from each port, so work that another thread
/// has begun is finished before new work is accepted.
const MAILBOX_BATCHES: usize = 4;
/// While another worker is behind with the packets that this one has handed it, new packets wait in the ports' rings,
/// but for no longer than this. That rides out a preemption, and a lasting overload delays other links only once.
const LONGEST_PAUSE: Duration = Duration::from_millis(5);

/// A change to the lanes of one worker.
pub(crate) enum LaneChange {
    Open(Arc<RunningLink>, usize, Box<dyn Lane>),
    Reconfigure(Arc<RunningLink>, usize),
    Close(LaneId),
}

pub(crate) struct Worker {
    me: usize,
    /// Each with its port.
    receivers: Vec<(usize, Box<dyn Receiver>)>,
    /// One from each thread that sends to this worker.
    mailboxes: Vec<mailbox::Receiver<Message>>,
    from_kernel: KernelInput,
    lanes: Lanes,
    forwarder: Forwarder,
    poll_set: Vec<libc::pollfd>,
    /// When the present pause for another worker ends, or ended.
    pause_end: Option<Time>,
    stopped: bool,
}

impl Worker {
    pub(crate) fn new(me: usize, shared: Arc<Shared>) -> Self {
        Self {
            me,
            receivers: Vec::new(),
            mailboxes: Vec::new(),
            from_kernel: KernelInput::default(),
            lanes: Lanes::new(),
            forwarder: Forwarder::new(Egress::new(me, shared)),
            poll_set: Vec::with_capacity(2),
            pause_end: None,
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

    /// Polls each source once. Returns the number of packets, and when there is next something to do.
    pub(crate) fn turn(&mut self, now: Time, shared: &Shared) -> (usize, Time) {
        let handle = &shared.workers[self.me];
        if let Some(command) = handle.commands.pop() {
            command(self, now);
        }
        if let Some(id) = handle.next_woken() {
            self.with_lane(id, |lane, out| lane.wake(now, out));
        }
        let Self { receivers, mailboxes, from_kernel, lanes, forwarder, .. } = self;
        let (mut packets, mut mail) = (0, Mail::default());
        for mailbox in mailboxes {
            for _ in 0..MAILBOX_BATCHES {
                let count @ 1.. = mailbox.take(&mut mail) else { break };
                lanes.begin_batch(shared, mailbox.has_backlog());
                stages::process_mail(now, shared, &mut mail, lanes, forwarder);
                mailbox.release(&mut mail);
                packets += count;
            }
        }
        self.pause_end =
            forwarder.egress.is_congested().then(|| self.pause_end.unwrap_or(now + LONGEST_PAUSE));
        let is_paused = self.pause_end.is_some_and(|end| now < end);
        for (port, receiver) in receivers {
            if is_paused && !receiver.has_backlog() {
                continue;
            }
            let count @ 1.. = receiver.refill() else { continue };
            lanes.begin_batch(shared, receiver.has_backlog());
            let mut received = Batch::new();
            receiver.packets(&mut received);
            stages::process(now, shared, Origin::Port, &mut received, lanes, forwarder);
            handle.meter.rx_frames[*port].add(count as u64);
            packets += count;
        }
        packets += from_kernel.poll(now, lanes, forwarder);
        if packets == 0 {
            lanes.end_overload();
        }
        let deadline = lanes.run_timers(now, forwarder).min(forwarder.run_application(now));
        forwarder.release_held(now);
        (packets, if forwarder.egress.flush() { deadline } else { deadline.min(now + RETRY) })
    }

    /// Runs every command and timer that waits, but takes no packet.
    pub(crate) fn catch_up(&mut self, now: Time) {
        while let Some(command) = self.forwarder.egress.shared.workers[self.me].commands.pop() {
            command(self, now);
        }
        while let Some(id) = self.forwarder.egress.shared.workers[self.me].next_woken() {
            self.with_lane(id, |lane, out| lane.wake(now, out));
        }
        while self.lanes.run_timers(now, &mut self.forwarder) <= now {}
        self.forwarder.egress.flush();
    }

    fn sleep(&mut self, shared: &Shared, timeout: Duration) {
        let handle = &shared.workers[self.me];
        let receivers = self.receivers.iter().map(|(_, receiver)| receiver.as_ref() as &dyn Pollable);
        let sources = receivers.chain([handle.doorbell.as_ref() as &dyn Pollable]);
        if sources.clone().all(Pollable::arm)
            && handle.commands.is_empty()
            && !handle.has_woken.load(Ordering::Relaxed)
            && self.mailboxes.iter().all(mailbox::Receiver::is_empty)
        {
            let entry =
                |fd: BorrowedFd<'_>| libc::pollfd { fd: fd.as_raw_fd(), events: libc::POLLIN, revents: 0 };
            self.poll_set.clear();
            let devices = self.from_kernel.before_sleep(self.me, &self.forwarder.tables);
            self.poll_set.extend(sources.clone().map(Pollable::fd).chain(devices).map(entry));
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
        // A closing lane sends its last packets by the old tables, which still have its socket.
        for change in &changes {
            if let LaneChange::Close(id) = change {
                self.lanes.close(now, *id, &mut self.forwarder);
            }
        }
        self.forwarder.set_tables(tables);
        self.forwarder.release_held(now);
        for change in changes {
            match change {
                LaneChange::Open(link, number, lane) => self.lanes.add(link, number, lane),
                LaneChange::Reconfigure(link, number) => {
                    self.lanes.reconfigure(now, &link, number, &mut self.forwarder)
                }
                LaneChange::Close(_) => {}
            }
        }
    }

    /// Replaces this worker's queues of a port.
    pub(crate) fn set_queues(&mut self, port: usize, queues: Vec<Queue>) {
        self.receivers.retain(|(of_port, _)| *of_port != port);
        let mut first_transmitter = None;
        for Queue { receiver, transmitter } in queues {
            self.receivers.push((port, receiver));
            first_transmitter.get_or_insert(transmitter);
        }
        self.forwarder.egress.set_transmitter(port, first_transmitter);
        self.poll_set.reserve(self.receivers.len() + 2);
    }

    pub(crate) fn set_application(&mut self, application: Option<Box<dyn Application>>) {
        self.forwarder.egress.application = application;
    }

    /// Starts to copy a lane's packets. If the lane has gone, the tap is dropped, which tells its reader.
    pub(crate) fn add_tap(&mut self, id: LaneId, tap: Tap) {
        if let Some(index) = self.lanes.find(id) {
            self.lanes.visit(index, &mut self.forwarder, |_, out| out.state.taps.add(tap));
        }
    }

    /// Runs `work` on a lane, if this worker has it.
    pub(crate) fn with_lane<R>(
        &mut self,
        id: LaneId,
        work: impl FnOnce(&mut dyn Lane, &mut dyn Output) -> R,
    ) -> Option<R> {
        self.lanes.visit(self.lanes.find(id)?, &mut self.forwarder, |lane, out| work(lane.as_mut(), out))
    }

    /// Lets every lane send what still waits.
    pub(crate) fn close_lanes(&mut self, now: Time) {
        self.lanes.close_all(now, &mut self.forwarder);
    }

    /// Makes this turn the last.
    pub(crate) fn stop(&mut self) {
        self.stopped = true;
    }
}
