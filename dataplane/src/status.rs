//! What the dataplane reports about itself.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use slimwire_codecs::ContextInfo;
use strum::IntoStaticStr;

use crate::Totals;
use slimwire_links::Table;

/// Every counter, at one moment.
#[derive(Clone, Debug, Default)]
pub struct Status {
    /// In the order of their names.
    pub links: Vec<LinkStatus>,
    pub ports: Vec<PortStatus>,
    pub workers: Vec<WorkerStatus>,
    /// Drops that belong to no link, such as `foreign_frame`, by reason.
    pub drops: BTreeMap<&'static str, u64>,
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
}

#[derive(Clone, Debug, Default)]
pub struct PortStatus {
    pub name: String,
    /// Such as `native XDP, copy mode`; `absent` while the interface is gone.
    pub mode: &'static str,
    pub queues: usize,
    pub rx_frames: u64,
    pub tx_frames: u64,
    /// The kernel's own AF_XDP counters, by its names for them.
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
    /// Whether traffic cannot flow until it is cured.
    pub fatal: bool,
    /// The cause and the cure.
    pub message: String,
}
