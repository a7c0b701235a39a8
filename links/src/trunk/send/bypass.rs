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
use crate::codec_set::history::Payload;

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
const HISTORY_DEBT: i32 = 100;
/// It may owe one part in this many of what the history would have saved besides, up to a limit.
const DEBT_SHARE: i32 = 4;
const MAX_FORGONE: i32 = 2000;
/// Until a lane has saved this much, the forecast for a new flow's history is lowered by this many bytes.
const HISTORY_CUSHION: i32 = 40 * ALLOWANCE;
const HISTORY_CAUTION: i32 = 12;
/// One packet corrects the forecast as if it were at most this many bytes off.
const MAX_ERROR: i32 = 24;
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
    /// How much more the history has saved on each packet than was forecast, once that has been measured.
    history_error: i32,
    is_measured: bool,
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
    /// Its payload, if the lane uses a history.
    pub(super) for_history: Option<(Payload, &'a [u8])>,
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
    /// What a history would have saved so far, up to [`MAX_FORGONE`].
    forgone: i32,
    /// What the history was forecast to save on the last packet.
    history_forecast: Option<i32>,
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
            history_forecast: None,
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
        (self.slot, self.history_forecast) = (hash as usize % FLOWS, None);
        let repeated = prices.for_history.map_or(0, |(kind, payload)| match kind {
            Payload::Compressible => self.sketch.get_or_insert_with(Sketch::new).repeated_len(payload),
            Payload::G711(..) => payload.len() / 3,
            Payload::Opaque(_) => 0,
        });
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
            let forecast = repeated as i32 + header_gain / if entry.packets > 1 { 1 } else { 2 };
            let caution =
                if self.balance > HISTORY_CUSHION || entry.is_measured { 0 } else { HISTORY_CAUTION };
            let history_gain = forecast + entry.history_error / SCALE - cost - caution;
            self.history_forecast = Some(forecast).filter(|_| repeated > 0);
            let gains_by_history = repeated > 0 && history_gain > 0;
            self.forgone = (self.forgone + if gains_by_history { history_gain } else { 0 }).min(MAX_FORGONE);
            let may_owe = (HISTORY_DEBT + self.forgone / DEBT_SHARE) * ALLOWANCE;
            let takes_history =
                gains_by_history && self.forgone >= HISTORY_EVIDENCE && self.balance > -may_owe;

            entry.is_in_trunk = takes_history
                || repays && is_affordable
                || deflate_gain() as i32 + if set_up_cost == 0 { header_gain } else { -IR_GROWTH } > cost;
        }
        // A flow that has disappointed is tried again in the end.
        entry.history_error += i32::from(!entry.is_in_trunk && entry.history_error < 0);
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
            if let Some(forecast) = self.history_forecast.filter(|_| entry.compressed > SET_UP_PACKETS) {
                entry.history_error +=
                    (saved - forecast).clamp(-MAX_ERROR, MAX_ERROR) - entry.history_error / SCALE;
                entry.is_measured = true;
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
