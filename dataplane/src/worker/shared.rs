//! What workers share with each other and with the control side.

use std::collections::BTreeMap;
use std::collections::VecDeque;
use std::fs::File;
use std::io;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, PoisonError};
use std::task::Wake;
use std::time::Instant;

use crossbeam::queue::SegQueue;
use crossbeam::utils::CachePadded;
use slimwire_codecs::Time;
use slimwire_links::{Counter, Counters, PathError, RateLimit};

use super::Worker;
use crate::batch::BATCH;
use crate::doorbell::Doorbell;
use crate::mailbox::{Depth, Sender, mailbox};
use crate::port::Macs;
use crate::port::bpf::xdp::MAX_PORTS;
use crate::port::sockets::Station;
use crate::routing::RunningLink;
use crate::status::LatestDrop;

/// Names a lane across threads: its link's serial number and slot, and its own number, packed into one word.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct LaneId(u64);

impl LaneId {
    #[inline]
    pub(crate) fn new(link: &RunningLink, lane: usize) -> Self {
        Self(u64::from(link.serial) << 32 | u64::from(link.slot) << 8 | u64::from(lane as u8))
    }

    #[inline]
    pub(crate) fn serial(self) -> u32 {
        (self.0 >> 32) as u32
    }

    #[inline]
    pub(crate) fn slot(self) -> u32 {
        self.0 as u32 >> 8
    }

    #[inline]
    pub(crate) fn lane(self) -> usize {
        usize::from(self.0 as u8)
    }
}

/// What a lane is to do with some bytes.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Task {
    Send,
    Receive,
}

/// Why a packet is in a worker's mailbox.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Message {
    Lane(LaneId, Task),
    /// A frame from a worker that has no queue on this port, with the number of plain packets that it carries.
    Transmit(u8, Macs, u16),
    /// The kernel routed it to the slow path.
    FromTun,
    /// The kernel received it on one of our sockets.
    FromSocket,
    /// The kernel received it on our packet socket. The bytes start with room for an IP header.
    FromEthernet(Station),
    /// An ICMP error about a link's path. The bytes are the headers of a packet from that link's far end.
    PathError(PathError),
}

type Command = Box<dyn FnOnce(&mut Worker, Time) + Send>;

/// The handle through which other threads reach a worker.
pub(crate) struct WorkerHandle {
    pub(crate) core: Option<usize>,
    pub(super) doorbell: Arc<Doorbell>,
    mailboxes: Mutex<Vec<Arc<Depth>>>,
    pub(super) commands: SegQueue<Command>,
    /// The lanes to wake, and whether there are any. Unlike a command, a wake-up allocates nothing.
    woken: Mutex<VecDeque<Arc<LaneWaker>>>,
    pub(super) has_woken: AtomicBool,
    pub(crate) meter: CachePadded<Meter>,
}

impl WorkerHandle {
    /// The next lane whose waker has been used.
    #[inline]
    pub(super) fn next_woken(&self) -> Option<LaneId> {
        if !self.has_woken.load(Ordering::Relaxed) {
            return None;
        }
        let mut woken = self.woken.lock().unwrap_or_else(PoisonError::into_inner);
        let waker = woken.pop_front()?;
        self.has_woken.store(!woken.is_empty(), Ordering::Relaxed);
        waker.pending.swap(false, Ordering::AcqRel);
        Some(waker.id)
    }

    /// The number of packets in the worker's mailboxes.
    pub(crate) fn queued(&self) -> usize {
        self.mailboxes.lock().unwrap_or_else(PoisonError::into_inner).iter().map(|depth| depth.get()).sum()
    }
}

/// What a worker counts of its own work.
pub(crate) struct Meter {
    /// It grows for as long as the worker runs, even when idle.
    pub(crate) turns: Counter,
    pub(crate) packets: Counter,
    pub(crate) busy_nanos: Counter,
    pub(crate) rx_frames: [Counter; MAX_PORTS],
    pub(crate) tx_frames: [Counter; MAX_PORTS],
}

/// Monotonic, so setting the time of day does not move it.
#[derive(Clone, Copy)]
pub(super) struct Clock(Instant);

impl Clock {
    #[inline]
    pub(super) fn now(self) -> Time {
        Time::ZERO + self.0.elapsed()
    }
}

pub(crate) struct Shared {
    pub(crate) workers: Vec<WorkerHandle>,
    pub(crate) tun: Option<File>,
    /// Drops that belong to no link.
    pub(crate) counters: Counters,
    pub(crate) latest_foreign_frame: LatestDrop,
    /// Set, and the reconciler's doorbell rung, when a link goes up or down.
    pub(crate) links_changed: AtomicBool,
    pub(crate) reconciler: Doorbell,
    pub(crate) stopping: AtomicBool,
    /// By the name of an interface.
    pub(crate) port_limits: BTreeMap<String, Arc<RateLimit>>,
    pub(super) clock: Clock,
}

impl Shared {
    pub(crate) fn new(cores: &[Option<usize>], tun: Option<File>) -> io::Result<Self> {
        let handle = |&core| {
            let meter = Meter {
                turns: Counter::default(),
                packets: Counter::default(),
                busy_nanos: Counter::default(),
                rx_frames: std::array::from_fn(|_| Counter::default()),
                tx_frames: std::array::from_fn(|_| Counter::default()),
            };
            Ok(WorkerHandle {
                core,
                doorbell: Doorbell::new()?.into(),
                mailboxes: Mutex::default(),
                commands: SegQueue::new(),
                woken: Mutex::new(VecDeque::with_capacity(BATCH)),
                has_woken: false.into(),
                meter: meter.into(),
            })
        };
        Ok(Self {
            workers: cores.iter().map(handle).collect::<io::Result<_>>()?,
            tun,
            counters: Counters::default(),
            latest_foreign_frame: LatestDrop::default(),
            links_changed: false.into(),
            reconciler: Doorbell::new()?,
            stopping: false.into(),
            port_limits: BTreeMap::new(),
            clock: Clock(Instant::now()),
        })
    }

    #[inline]
    pub(crate) fn now(&self) -> Time {
        self.clock.now()
    }

    /// Whether a link has gone up or down since the last call.
    pub(crate) fn take_link_news(&self) -> bool {
        self.links_changed.load(Ordering::Relaxed) && self.links_changed.swap(false, Ordering::Acquire)
    }

    /// The worker that owns a lane.
    #[inline]
    pub(crate) fn owner(&self, id: LaneId) -> usize {
        match self.workers.len() {
            1 => 0,
            workers => ((id.slot() + id.lane() as u32) % workers as u32) as usize,
        }
    }

    /// Has a worker run `command` between two batches.
    pub(crate) fn command(&self, worker: usize, command: impl FnOnce(&mut Worker, Time) + Send + 'static) {
        let handle = &self.workers[worker];
        handle.commands.push(Box::new(command));
        handle.doorbell.ring();
    }

    /// Gives a worker a new mailbox, and returns its sending end. Each thread that sends to a worker needs its own.
    pub(crate) fn connect(&self, worker: usize) -> Sender<Message> {
        let handle = &self.workers[worker];
        let (sender, receiver) = mailbox(handle.doorbell.clone());
        handle.mailboxes.lock().unwrap_or_else(PoisonError::into_inner).push(receiver.depth());
        self.command(worker, move |worker, _| worker.mailboxes.push(receiver));
        sender
    }
}

/// Wakes a lane from any thread. At most one call is on its way at a time.
pub(crate) struct LaneWaker {
    /// A weak reference, since `Shared` may be left holding commands that hold lanes, which hold their wakers.
    shared: std::sync::Weak<Shared>,
    id: LaneId,
    pending: AtomicBool,
}

impl LaneWaker {
    pub(crate) fn new(shared: &Arc<Shared>, id: LaneId) -> Arc<Self> {
        Arc::new(Self { shared: Arc::downgrade(shared), id, pending: false.into() })
    }
}

impl Wake for LaneWaker {
    fn wake(self: Arc<Self>) {
        if !self.pending.swap(true, Ordering::AcqRel)
            && let Some(shared) = self.shared.upgrade()
        {
            let handle = &shared.workers[shared.owner(self.id)];
            let mut woken = handle.woken.lock().unwrap_or_else(PoisonError::into_inner);
            woken.push_back(self);
            handle.has_woken.store(true, Ordering::Relaxed);
            drop(woken);
            handle.doorbell.ring();
        }
    }
}
