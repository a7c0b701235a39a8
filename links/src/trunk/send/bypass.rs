//! Decides which packets take the plain route, because the trunk would make them larger.
//!
//! A flow costs bytes while its context is set up, and saves them afterwards. So it enters the trunk once it has
//! lasted long enough to be likely to repay that, and only while the lane's earlier savings cover the cost.

use std::hash::BuildHasher;
use std::time::Duration;

use foldhash::fast::FixedState;
use slimwire_codecs::Time;
use slimwire_codecs::packet::{Flow, Ip, Rtp, Tcp, protocol, udp};

use super::history::Sketch;
use crate::Tunnels;

const FLOWS: usize = 1024;
/// A flow's first packet crosses uncompressed, and the next three are IRs.
const SET_UP_PACKETS: u8 = 4;
/// An IR is about this much longer than its plain packet.
const IR_GROWTH: i32 = 6;
/// About what remains of a tunnel's outer headers.
const TUNNEL_PREFIX: i32 = 3;
/// Besides its savings, a lane may spend one part in this many of its plain bytes on setting up contexts.
const ALLOWANCE: i32 = 160;
const MAX_BALANCE: i32 = 32_000 * ALLOWANCE;
/// A flow is expected to send this many times as many packets again as it has sent so far.
const EXPECTED_LIFE: i32 = 8;
/// A forecast gain beyond this many bytes a packet is taken as sure, and this many packets' worth may be spent in advance.
const SURE_GAIN: i32 = 16;
const CREDIT_PACKETS: i32 = 20;
/// A lane starts a history once that would have saved this many bytes, and may go this far into debt for it.
const HISTORY_EVIDENCE: i32 = 30;
const HISTORY_DEBT: i32 = 60 * ALLOWANCE;
/// A flow changes route only after a pause, so that no packet overtakes another. This allows for the difference
/// between the far end's kernel and its worker.
const PAUSE: Duration = Duration::from_micros(500);
/// A silent flow keeps its place in the table for at least this long.
const PLACE_KEPT: Duration = Duration::from_secs(2);
/// Averages are kept in parts of this many to a byte, and each new value counts for one of those parts.
const SCALE: i32 = 8;

#[derive(Clone, Copy, Default)]
struct Entry {
    hash: u32,
    last: Time,
    packets: u16,
    /// How many have crossed in the trunk.
    compressed: u8,
    is_in_trunk: bool,
    /// What header compression saves on each packet: a forecast at first, and then a measured average.
    header_gain: i32,
}

/// What a packet would cost in the trunk just now.
pub(super) struct Prices<'a> {
    /// Its expected share of a frame's headers and check.
    pub(super) share: usize,
    /// The whole of those.
    pub(super) overhead: usize,
    /// The longest subframe that is not split.
    pub(super) capacity: usize,
    pub(super) hold: Duration,
    /// How much longer a flow must pause, if the network may queue its packets apart from the trunk's frames.
    pub(super) queueing: Duration,
    pub(super) context_lifetime: Duration,
    /// Its payload, if that would go through the history.
    pub(super) for_history: Option<&'a [u8]>,
    pub(super) tunnels: Tunnels,
}

pub(super) struct Bypass {
    flows: Box<[Entry; FLOWS]>,
    hasher: FixedState,
    /// The entry of the last packet, unless that belongs to another flow.
    current: Option<usize>,
    slot: usize,
    /// The bytes that the lane may still spend, in parts of [`ALLOWANCE`].
    balance: i32,
    sketch: Option<Sketch>,
    /// What a history would have saved so far, up to [`HISTORY_EVIDENCE`].
    forgone: i32,
}

impl Bypass {
    pub(super) fn new(seed: u64) -> Self {
        let flows = Box::new([Entry::default(); FLOWS]);
        Self {
            flows,
            hasher: FixedState::with_seed(seed),
            current: None,
            slot: 0,
            balance: 0,
            sketch: None,
            forgone: 0,
        }
    }

    /// Whether a packet should take the plain route. If it does not take it, [`note_compressed`](Self::note_compressed)
    /// must follow. `deflate_gain` tries the packet, and returns the bytes that DEFLATE would save.
    pub(super) fn prefers_plain(
        &mut self,
        now: Time,
        packet: Ip<'_>,
        prices: &Prices<'_>,
        deflate_gain: impl FnOnce() -> usize,
    ) -> bool {
        let (hash, len) =
            (self.hasher.hash_one(Flow::of(prices.tunnels.ordered_by(packet))), packet.bytes().len());
        self.balance = (self.balance + len as i32).min(MAX_BALANCE);
        self.slot = hash as usize % FLOWS;
        let repeated = prices
            .for_history
            .map_or(0, |payload| self.sketch.get_or_insert_with(Sketch::new).repeated_len(payload));
        let (entry, hash) = (&mut self.flows[self.slot], (hash >> 32) as u32);
        let idle = if entry.packets == 0 { Duration::MAX } else { now.since(entry.last) };
        if idle >= if entry.hash == hash { prices.context_lifetime } else { PLACE_KEPT } {
            *entry = Entry { hash, ..Entry::default() };
        }
        (entry.last, entry.packets) = (now, entry.packets.saturating_add(1));
        // Two flows with one place take the same route, and so keep their order.
        self.current = (entry.hash == hash).then_some(self.slot);
        let pause = PAUSE + prices.queueing + if entry.is_in_trunk { prices.hold } else { Duration::ZERO };
        if idle >= pause && self.current.is_some() {
            if entry.compressed <= SET_UP_PACKETS {
                entry.header_gain = SCALE
                    * prices.tunnels.open(packet).map_or_else(
                        || forecast_header_gain(packet),
                        |opened| opened.outer_len as i32 - TUNNEL_PREFIX + forecast_header_gain(opened.inner),
                    );
            }
            let header_gain = entry.header_gain / SCALE;
            let is_split = len as i32 - header_gain > prices.capacity as i32;
            let cost = (prices.share + if is_split { prices.overhead } else { 0 }) as i32;
            let set_up_cost = i32::from(SET_UP_PACKETS.saturating_sub(entry.compressed)) * cost;
            let gain = header_gain - cost;
            let repays = gain > 0 && EXPECTED_LIFE * gain * i32::from(entry.packets) >= set_up_cost;
            let credit = CREDIT_PACKETS * (gain - SURE_GAIN).max(0);
            let is_affordable = entry.compressed > 1 || self.balance >= (set_up_cost - credit) * ALLOWANCE;

            // The first packet of a flow finds only some of its headers in the history.
            let history_gain =
                repeated as i32 + header_gain / if entry.packets > 1 { 1 } else { 2 } - cost - SURE_GAIN;
            let gains_by_history = repeated > 0 && history_gain > 0;
            self.forgone =
                (self.forgone + if gains_by_history { history_gain } else { 0 }).min(HISTORY_EVIDENCE);
            let takes_history =
                gains_by_history && self.forgone == HISTORY_EVIDENCE && self.balance > -HISTORY_DEBT;

            entry.is_in_trunk = takes_history
                || repays && is_affordable
                || deflate_gain() as i32 + if set_up_cost == 0 { header_gain } else { -IR_GROWTH } > cost;
        }
        !entry.is_in_trunk
    }

    /// Notes what the last packet saved in the trunk, and what it cost in framing.
    pub(super) fn note_compressed(&mut self, saved: i32, has_payload_saving: bool, framing: usize) {
        self.balance = (self.balance + (saved - framing as i32) * ALLOWANCE).clamp(-MAX_BALANCE, MAX_BALANCE);
        self.flows[self.slot].is_in_trunk = true;
        if let Some(entry) = self.current.map(|slot| &mut self.flows[slot]) {
            entry.compressed = entry.compressed.saturating_add(1);
            if entry.compressed > SET_UP_PACKETS && !has_payload_saving {
                entry.header_gain += saved - entry.header_gain / SCALE;
            }
        }
    }
}

/// The length of the headers that ROHC compresses, less that of a typical compressed header with its CID.
fn forecast_header_gain(packet: Ip<'_>) -> i32 {
    let transport = packet.transport();
    let (ip_len, ip_id) = match packet {
        Ip::V4(ip) => (ip.header_len(), 2),
        Ip::V6(ip) => (ip.bytes().len() - ip.payload().len(), 0),
    };
    let (plain, compressed) = match (transport.protocol, Tcp::new(transport.bytes)) {
        _ if transport.bytes.is_empty() => return 0,
        (protocol::TCP, Some(tcp)) => (tcp.header_len(), if tcp.options().is_empty() { 6 } else { 10 }),
        (protocol::UDP, _) => match transport.bytes.get(udp::HEADER_LEN..).and_then(Rtp::new) {
            Some(rtp) => (udp::HEADER_LEN + rtp.header_len(), 2),
            None => (udp::HEADER_LEN, 2 + ip_id),
        },
        (protocol::ESP, _) => (8, 2 + ip_id),
        _ => (0, 2 + ip_id),
    };
    (ip_len + plain) as i32 - compressed
}
