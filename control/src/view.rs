//! What the API reports, as its server writes it and its clients read it.

pub mod reasons;
pub mod usage;

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use slimwire_dataplane as dataplane;
use utoipa::ToSchema;

/// The appliance as a whole.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct Status {
    #[schema(example = "0.1.0")]
    pub version: String,
    pub uptime_seconds: u64,
    /// Whether the last reload was refused, so that the file differs from what runs.
    pub reload_failed: bool,
    /// Why this hub cannot follow etcd, while it cannot.
    pub store_trouble: Option<String>,
    /// Why usage is not being recorded, or why some of it was lost.
    pub usage_error: Option<String>,
    /// How many enabled links this hub serves.
    pub links: usize,
    pub links_up: usize,
    /// To the far ends of all links, including those that have since been deleted.
    pub tx: Traffic,
    /// From the far ends of all links, likewise.
    pub rx: Traffic,
    /// Dropped packets and frames of all links and of none, by reason.
    pub drops: BTreeMap<String, u64>,
    /// The addresses of the latest frame that was dropped as `foreign_frame`.
    pub latest_foreign_frame: Option<Addresses>,
    /// Why links take the kernel path. It is null while they take the fast path.
    #[schema(example = "forwarded packets meet the nftables chain inet filter forward")]
    pub kernel_path: Option<String>,
    /// A firewall chain that links' traffic bypasses, with `firewall = "bypass"`.
    pub bypassed_firewall: Option<String>,
    pub ports: Vec<Port>,
    pub workers: Vec<Worker>,
}

/// The source and destination of a packet.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct Addresses {
    #[schema(example = "203.0.113.9")]
    pub source: String,
    #[schema(example = "192.0.2.2")]
    pub destination: String,
}

impl From<dataplane::Addresses> for Addresses {
    fn from((source, destination): dataplane::Addresses) -> Self {
        Self { source: source.to_string(), destination: destination.to_string() }
    }
}

impl Addresses {
    /// A line that says that these were the addresses of the latest drop for `reason`.
    pub fn describe(&self, reason: &str) -> String {
        format!("the latest {reason} was from {} to {}\n", self.source, self.destination)
    }
}

/// An interface that slimwire has taken over.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct Port {
    #[schema(example = "wan0")]
    pub name: String,
    /// How frames reach slimwire, `kernel path` if XDP cannot serve it, or `absent` while the interface is gone.
    #[schema(example = "native XDP, copy mode")]
    pub mode: String,
    /// Why the mode is not the best.
    pub reason: Option<String>,
    pub queues: usize,
    pub tx_frames: u64,
    pub rx_frames: u64,
    /// Frames that the kernel dropped on their way to or from slimwire.
    pub kernel_drops: u64,
}

/// A thread that polls ports and owns lanes.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct Worker {
    /// The core that it is pinned to.
    pub core: Option<usize>,
    pub packets: u64,
    /// Time spent on packets since the start.
    pub busy_seconds: f64,
    /// Packets that wait in its queue.
    pub queued: usize,
}

/// What has crossed in one direction since the start.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize, ToSchema)]
#[schema(examples(json!({ "packets": 5000, "plain_bytes": 300000, "wire_bytes": 126000, "saving": 0.58 })))]
pub struct Traffic {
    /// Plain packets.
    pub packets: u64,
    /// Their IP bytes.
    pub plain_bytes: u64,
    /// Every byte on the wire from the outer IP header on, with framing, feedback and keepalives.
    pub wire_bytes: u64,
    /// The share of the plain bytes that was saved: negative if they grew, and null if there were none.
    pub saving: Option<f64>,
}

/// A profile or a link: its name, and every setting of its table.
#[derive(Debug, Serialize, Deserialize)]
pub struct Table<S> {
    pub name: String,
    #[serde(flatten)]
    pub settings: Map<String, Value>,
    pub status: S,
}

/// How a profile is used.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct ProfileStatus {
    /// How many links use it.
    pub links: usize,
}

/// A link's state and counters.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct LinkStatus {
    /// `up`, or why it is down: `no_answer`, `no_route`, `no_local_address` or `peer_not_adjacent`. If another
    /// group of hubs serves it, `elsewhere`; with `enabled = false`, `disabled`.
    #[schema(example = "up")]
    pub state: String,
    /// Its peer, device or gateways.
    #[schema(example = "198.51.100.2")]
    pub far_end: String,
    /// To the far end.
    pub tx: Traffic,
    /// From the far end.
    pub rx: Traffic,
    /// Contexts in both directions, by codec.
    pub contexts: BTreeMap<String, u64>,
    /// Packets sent, by the codec that took them. `plain` counts those that none did.
    pub tx_packets_by_codec: BTreeMap<String, u64>,
    /// Dropped packets and frames, by reason.
    pub drops: BTreeMap<String, u64>,
    /// The addresses of the latest packet that was dropped as `foreign_source`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub latest_foreign_source: Option<Addresses>,
    /// Other counts, such as `bundles_lost`.
    pub events: BTreeMap<String, u64>,
    /// Why the link saved little in the last minute, or what else to change.
    #[serde(default)]
    pub advice: Vec<Advice>,
    /// A trunk's round-trip time.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rtt_seconds: Option<f64>,
    /// The rate that it is shaped to now, if any.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rate_bits_per_second: Option<u64>,
    /// Its queue, by traffic class, once a packet has had to wait.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub queues: BTreeMap<String, QueueStatus>,
    /// How many nodes a radio link knows. Its `nodes` route lists them.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub nodes: Option<u64>,
}

/// Something that keeps a link from working as well as it could.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct Advice {
    /// The kind of advice. The manual lists them.
    #[schema(example = "empty_bundles")]
    pub id: String,
    /// What was seen, and what to change.
    pub message: String,
}

/// What has happened to the packets of one traffic class that had to wait.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct QueueStatus {
    /// Packets that waited and were then sent.
    pub packets: u64,
    /// The sum of their waiting times.
    pub delay_seconds: f64,
    pub drops: u64,
    /// Packets marked with ECN in place of a drop.
    pub marks: u64,
}

/// What a compressor or decompressor remembers of a flow, prefix or association.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct Context {
    /// Codec, direction, lane and the protocol's own number. A radio link's prefix contexts have only the last.
    #[schema(example = "rohc-tx-0-17")]
    pub id: String,
    /// `rohc`, `vj`, `ipcomp` or `lowpan`.
    #[schema(example = "rohc")]
    pub codec: String,
    /// `tx` for a compressor's, `rx` for a decompressor's.
    #[schema(example = "tx")]
    pub direction: String,
    /// How it compresses, such as the ROHC profile.
    #[schema(example = "rtp")]
    pub method: String,
    /// Its state, in the protocol's own terms.
    pub state: String,
    /// The flow that it serves, if it serves just one.
    #[schema(example = "udp 192.0.2.10:16384 > 192.0.2.140:16384")]
    pub flow: Option<String>,
    /// The prefix of a radio link's context.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub prefix: Option<String>,
    pub packets: u64,
    /// Negative until its savings exceed the cost of its first packets.
    pub bytes_saved: i64,
    pub age_seconds: f64,
    /// The time since its last packet.
    pub idle_seconds: f64,
}

/// One page of a link's contexts.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct Contexts {
    pub contexts: Vec<Context>,
    /// The `from` of the next page, or null on the last.
    pub next: Option<String>,
}

/// A sensor or other radio that a radio link has heard.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct Node {
    #[schema(example = "00:12:4b:00:01:02:03:04")]
    pub mac: String,
    pub addresses: Vec<NodeAddress>,
    /// The gateway that last heard it.
    #[schema(example = "198.51.100.9:17754")]
    pub gateway: String,
    /// The radio that passed its last frame on, within a mesh.
    pub forwarder: Option<String>,
    /// Of its last frame, from 0 to 255.
    pub link_quality: u8,
    /// The time since its last frame.
    pub idle_seconds: f64,
}

/// An IPv6 address of a node.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct NodeAddress {
    #[schema(example = "2001:db8:6:0:212:4b00:102:304")]
    pub address: String,
    /// Whether the node registered it. Otherwise it was overheard.
    pub registered: bool,
    pub expires_in_seconds: f64,
}

/// One page of a radio link's nodes, in the order of their MAC addresses.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct Nodes {
    pub nodes: Vec<Node>,
    /// The `from` of the next page, or null on the last.
    pub next: Option<String>,
}

impl Traffic {
    /// Whether keepalives outweigh the packets so far that `saving` says nothing about compression.
    pub fn is_nearly_idle(&self) -> bool {
        /// More than any link's framing adds to one packet.
        const MAX_OVERHEAD: u64 = 128;
        self.saving.is_none_or(|saving| saving < 0.0)
            && self.wire_bytes >= self.plain_bytes + MAX_OVERHEAD * self.packets
    }

    pub(crate) fn sum(parts: impl IntoIterator<Item = dataplane::Traffic>) -> Self {
        let dataplane::Traffic { packets, plain_bytes, wire_bytes } = parts.into_iter().sum();
        let saving = (plain_bytes > 0).then(|| 1.0 - wire_bytes as f64 / plain_bytes as f64);
        Self { packets, plain_bytes, wire_bytes, saving }
    }
}

/// Adds up the counts of each name.
pub(crate) fn sum_by_name(
    counts: impl IntoIterator<Item = (impl Into<&'static str>, u64)>,
) -> BTreeMap<String, u64> {
    let mut sums = BTreeMap::new();
    for (name, count) in counts {
        *sums.entry(name.into().to_owned()).or_default() += count;
    }
    sums
}

/// To the millisecond.
pub(crate) fn seconds(time: Duration) -> f64 {
    time.as_millis() as f64 / 1e3
}

/// The name that the dataplane gives a state, codec or direction.
pub(crate) fn word(value: impl Into<&'static str>) -> &'static str {
    value.into()
}
