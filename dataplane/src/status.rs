//! What the dataplane reports about itself.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Mutex;
use std::time::Duration;

use slimwire_codecs::ContextInfo;
use slimwire_codecs::packet::Ip;
use strum::IntoStaticStr;

use crate::Totals;
use slimwire_links::{DropReason, Table};

/// Every counter, at one moment.
#[derive(Clone, Debug, Default)]
pub struct Status {
    /// In the order of their names.
    pub links: Vec<LinkStatus>,
    pub ports: Vec<PortStatus>,
    pub workers: Vec<WorkerStatus>,
    /// Drops that belong to no link, such as `foreign_frame`, by reason.
    pub drops: BTreeMap<&'static str, u64>,
    pub latest_foreign_frame: Option<Addresses>,
    pub router: RouterStatus,
}

impl Status {
    pub(crate) fn with_router(mut self, router: RouterStatus) -> Self {
        if router.queue_drops > 0 {
            *self.drops.entry(DropReason::QueueFull.into()).or_default() += router.queue_drops;
        }
        Self { router, ..self }
    }
}

/// Which path links' packets take through the router.
#[derive(Clone, Debug, Default)]
pub struct RouterStatus {
    /// Why they take the kernel path, unless they take the fast path.
    pub kernel_path: Option<String>,
    /// A firewall chain that the fast path bypasses.
    pub bypassed_firewall: Option<String>,
    /// Packets that the kernel dropped because a queue of our TUN or TAP device was full.
    pub(crate) queue_drops: u64,
}

impl RouterStatus {
    pub fn bypass_warning(chain: &str) -> String {
        format!(
            "links' traffic bypasses the firewall and NAT, such as the {chain}; \
             set firewall = \"auto\" in [dataplane] to apply them"
        )
    }
}

/// The source and destination of a packet.
pub type Addresses = (IpAddr, IpAddr);

/// The addresses of the latest packet that was dropped for some reason.
#[derive(Default)]
pub(crate) struct LatestDrop(Mutex<Option<Addresses>>);

impl LatestDrop {
    /// It never waits: if another thread is here, this packet goes unrecorded.
    #[cold]
    pub(crate) fn record(&self, packet: Ip<'_>) {
        if let Ok(mut latest) = self.0.try_lock() {
            *latest = Some((packet.source(), packet.destination()));
        }
    }

    pub(crate) fn get(&self) -> Option<Addresses> {
        self.0.lock().ok().and_then(|latest| *latest)
    }
}

#[derive(Clone, Debug)]
pub struct LinkStatus {
    pub name: String,
    /// Such as `trunk`.
    pub kind: &'static str,
    pub peer: Option<IpAddr>,
    pub state: LinkState,
    pub lanes: usize,
    pub totals: Totals,
    pub latest_foreign_source: Option<Addresses>,
    pub keys: Option<slimwire_links::trunk::protection::KeyStatus>,
}

/// Whether a link carries traffic, and if not, why.
#[derive(Clone, Copy, Debug, PartialEq, Eq, IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum LinkState {
    Up,
    /// The far end does not answer, or the line is not open.
    NoAnswer,
    /// The kernel has no route to the peer.
    NoRoute,
    /// The host lacks the link's `local` address.
    NoLocalAddress,
    /// The link follows the routes via its peer, or sends straight over Ethernet, but the peer is behind another router.
    PeerNotAdjacent,
}

#[derive(Clone, Debug, Default)]
pub struct PortStatus {
    pub name: String,
    /// Such as `native XDP, copy mode`; `absent` while the interface is gone.
    pub mode: &'static str,
    /// Why the mode is not the best.
    pub reason: Option<String>,
    pub queues: usize,
    pub rx_frames: u64,
    pub tx_frames: u64,
    /// Frames lost on their way to or from a socket, by the names of the kernel's AF_XDP counters.
    pub kernel_drops: BTreeMap<&'static str, u64>,
}

#[derive(Clone, Debug, Default)]
pub struct WorkerStatus {
    /// The core that it is pinned to.
    pub core: Option<usize>,
    /// Frames that it took from ports, and packets that it took from other threads.
    pub packets: u64,
    /// Time spent on batches that were not empty.
    pub busy: Duration,
    /// Packets that wait in its queue.
    pub queued: usize,
}

/// Names one context of a link. Contexts are listed in this order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ContextId {
    pub lane: usize,
    pub table: Table,
    pub id: u32,
}

#[derive(Clone, Debug)]
pub struct Context {
    pub id: ContextId,
    pub info: ContextInfo,
    pub age: Duration,
    pub idle: Duration,
}

/// Something about the host that keeps slimwire from working, or from working well.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Finding {
    /// Whether traffic cannot flow until it is fixed.
    pub fatal: bool,
    /// The cause and the fix.
    pub message: String,
}
