//! What the API reports, as its server writes it and its clients read it.

pub mod radio;
pub mod reasons;
pub mod usage;

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use slimwire_dataplane::{self as dataplane, Direction, Totals};
use slimwire_links::trunk::protection::KeyStatus;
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
    /// The share of the plain bytes that was saved: negative if they grew, and null if there were none. On a
    /// radio link it is the saving on the air: 1 - air_bytes / uncompressed_air_bytes.
    pub saving: Option<f64>,
    /// A radio link's bytes on the air: whole IEEE 802.15.4 frames, without acknowledgements or retransmissions.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub air_bytes: Option<u64>,
    /// What the same packets would have taken on the air without header compression.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub uncompressed_air_bytes: Option<u64>,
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
    /// The state of a keyed trunk's encryption.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub encryption: Option<Encryption>,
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

/// Where a keyed trunk's far end is, and how its frames are encrypted. Each field is null until a handshake.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct Encryption {
    /// The address and port of the far end's newest authenticated frame.
    #[schema(example = "203.0.113.9:40123")]
    pub endpoint: Option<String>,
    /// The time since the last handshake. An idle link has no need of a new one.
    pub handshake_age_seconds: Option<f64>,
    #[schema(example = "AES-256-GCM")]
    pub cipher: Option<String>,
}

impl From<KeyStatus> for Encryption {
    fn from(keys: KeyStatus) -> Self {
        let now = std::time::UNIX_EPOCH.elapsed().unwrap_or_default();
        Self {
            endpoint: keys.endpoint.map(|endpoint| endpoint.to_string()),
            handshake_age_seconds: keys.last_handshake.map(|at| now.saturating_sub(at).as_secs_f64()),
            cipher: keys.cipher.map(|cipher| cipher.name().into()),
        }
    }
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

/// A node that a radio link has heard, or reaches through RPL.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct Node {
    #[schema(example = "00:12:4b:00:01:02:03:04")]
    pub mac: String,
    pub addresses: Vec<NodeAddress>,
    /// The gateway or radio that last heard it, or its next hop.
    #[schema(example = "198.51.100.9:17754")]
    pub gateway: String,
    /// The radio that passed its last frame on, within a mesh.
    pub forwarder: Option<String>,
    /// Of the last frame from it, or else from its next hop, from 0 to 255. It is 0 if the radio reports none.
    pub link_quality: u8,
    /// The signal strength of that frame, if the radio reports it.
    pub rssi_dbm: Option<i8>,
    /// The MAC address of the router's neighbour that its RPL route leads through.
    pub next_hop: Option<String>,
    /// The MAC address of its RPL parent, which is the link's own for a child of the root. In storing mode the root
    /// can tell it only up to two hops away.
    pub parent: Option<String>,
    /// Its distance from the root in the DODAG. In storing mode it is judged by the hop limit of the node's packets.
    pub hops: Option<u8>,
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

    pub(crate) fn of_link(totals: &Totals, direction: Direction) -> Self {
        let (air_bytes, uncompressed_air_bytes) = totals.on_the_air(direction).unzip();
        Self { air_bytes, uncompressed_air_bytes, ..Self::of_links([totals], direction) }
    }

    pub(crate) fn sum(parts: impl IntoIterator<Item = dataplane::Traffic>) -> Self {
        let dataplane::Traffic { packets, plain_bytes, wire_bytes } = parts.into_iter().sum();
        Self { packets, plain_bytes, wire_bytes, saving: saving(wire_bytes, plain_bytes), ..Self::default() }
    }

    pub(crate) fn of_links<'a>(links: impl IntoIterator<Item = &'a Totals>, direction: Direction) -> Self {
        let (mut sum, mut cost, mut baseline) = (dataplane::Traffic::default(), 0, 0);
        for totals in links {
            let traffic = totals.traffic(direction);
            let (with, without) =
                totals.on_the_air(direction).unwrap_or((traffic.wire_bytes, traffic.plain_bytes));
            (sum, cost, baseline) = (sum + traffic, cost + with, baseline + without);
        }
        Self { saving: saving(cost, baseline), ..Self::sum([sum]) }
    }
}

fn saving(cost: u64, baseline: u64) -> Option<f64> {
    (baseline > 0).then(|| 1.0 - cost as f64 / baseline as f64)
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
