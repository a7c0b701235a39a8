//! The flow queues of one class: deficit round robin among pairs of hosts, then among each pair's flows.
//!
//! Within a pair of hosts this is the scheduler of RFC 8290 §4. A pair's quantum is divided by the number of
//! pairs that its busier host is in, so a host gains nothing by talking to many servers at once.
//!
//! RFC 8290's list of new flows does not protect a ping on a thin link: among many downloads, most have an empty
//! queue at any moment and so count as new. A small packet that finds its flow's queue empty is therefore
//! *sparse*, and goes ahead of the round robin.

use std::collections::VecDeque;

use slimwire_codecs::Time;

use super::codel::Codel;
use super::slab::Slab;
use crate::rate_limit::{FULL_PACKET, Share};

const QUANTUM: i32 = FULL_PACKET as i32;
/// Further flows share `OVERFLOW_QUEUES` queues, chosen by their hosts.
const MAX_FLOWS: usize = 1024;
const OVERFLOW_QUEUES: u64 = 64;
/// Bounds the rounds that a pair needs to earn one packet.
const MAX_QUANTUM_DIVISOR: u16 = 64;
/// Keystrokes, acknowledgements, voice, polls and most DNS answers are no longer than this.
const MAX_SPARSE_LEN: usize = 600;
const MAX_SPARSE_FLOWS: usize = 128;
const MAX_SPARSE_FLOWS_PER_PAIR: u8 = 16;
/// The share of the class that sparse packets may take while others wait.
const SPARSE_SHARE: f32 = 0.5;
/// What a queued packet costs besides its bytes.
const BOOKKEEPING: usize = 64;
/// The packet slots that an unused flow queue keeps.
const IDLE_SLOTS: usize = 32;

/// The keyed hashes that place a packet.
#[derive(Clone, Copy)]
pub(super) struct Keys {
    pub(super) flow: u64,
    pub(super) source: u64,
    pub(super) destination: u64,
}

pub(super) struct Entry<T> {
    pub(super) bytes: Vec<u8>,
    pub(super) arrival: Time,
    pub(super) tag: T,
}

impl<T> Entry<T> {
    fn size(&self) -> usize {
        self.bytes.len() + BOOKKEEPING
    }
}

/// The flow whose turn it is.
#[derive(Clone, Copy, Debug)]
pub(super) struct Turn {
    pub(super) flow: u16,
    is_sparse: bool,
}

struct Flow<T> {
    packets: VecDeque<Entry<T>>,
    size: usize,
    deficit: i32,
    pair: u16,
    /// Whether its first packet is in the list of sparse flows.
    is_sparse: bool,
    codel: Codel,
}

impl<T> Default for Flow<T> {
    fn default() -> Self {
        Self {
            packets: VecDeque::new(),
            size: 0,
            deficit: 0,
            pair: 0,
            is_sparse: false,
            codel: Codel::default(),
        }
    }
}

/// A source host and a destination host.
#[derive(Default)]
struct Pair {
    new_flows: VecDeque<u16>,
    old_flows: VecDeque<u16>,
    size: usize,
    deficit: i32,
    sparse_flows: u8,
    /// The places of its source and destination in `FairQueue::pairs_of_host`.
    hosts: [u8; 2],
}

pub(super) struct FairQueue<T> {
    flows: Slab<Flow<T>>,
    pairs: Slab<Pair>,
    round: VecDeque<u16>,
    sparse: VecDeque<u16>,
    sparse_share: Share,
    /// For sources, then destinations: how many pairs each host is in, by a hash of its address.
    pairs_of_host: [[u16; 256]; 2],
    size: usize,
}

impl<T> Default for FairQueue<T> {
    fn default() -> Self {
        Self {
            flows: Slab::default(),
            pairs: Slab::default(),
            round: VecDeque::new(),
            sparse: VecDeque::new(),
            sparse_share: Share::new(SPARSE_SHARE),
            pairs_of_host: [[0; 256]; 2],
            size: 0,
        }
    }
}

impl<T> FairQueue<T> {
    /// The bytes that wait, with their bookkeeping.
    pub(super) fn size(&self) -> usize {
        self.size
    }

    pub(super) fn push(&mut self, keys: Keys, entry: Entry<T>) {
        if self.size == 0 {
            self.forget_flows();
        }
        let index = self.flows.find(keys.flow).unwrap_or_else(|| self.add_flow(keys));
        let flow = &mut self.flows[index];
        let pair = &mut self.pairs[flow.pair];
        // A pair that is more than a packet in debt has had more than its share already.
        if flow.packets.is_empty()
            && entry.bytes.len() <= MAX_SPARSE_LEN
            && pair.deficit > -2 * QUANTUM
            && pair.sparse_flows < MAX_SPARSE_FLOWS_PER_PAIR
            && self.sparse.len() < MAX_SPARSE_FLOWS
        {
            flow.is_sparse = true;
            pair.sparse_flows += 1;
            self.sparse.push_back(index);
        }
        flow.size += entry.size();
        pair.size += entry.size();
        self.size += entry.size();
        flow.packets.push_back(entry);
    }

    /// Chooses the flow to serve. It has a packet.
    pub(super) fn next_turn(&mut self) -> Option<Turn> {
        while self.sparse_share.has_credit()
            && let Some(flow) = self.sparse.pop_front()
        {
            if self.flows[flow].is_sparse {
                return Some(Turn { flow, is_sparse: true });
            }
        }
        while self.size > 0 {
            let index = *self.round.front()?;
            if self.pairs[index].deficit <= 0 {
                self.pairs[index].deficit += self.quantum(index);
                self.round.rotate_left(1);
            } else if let Some(flow) = self.next_flow(index) {
                return Some(Turn { flow, is_sparse: false });
            } else {
                self.round.pop_front();
                self.remove_pair(index);
            }
        }
        None
    }

    /// Removes the first packet of a flow.
    pub(super) fn take(&mut self, flow: u16) -> Option<Entry<T>> {
        let flow = &mut self.flows[flow];
        let (entry, pair) = (flow.packets.pop_front()?, &mut self.pairs[flow.pair]);
        pair.sparse_flows -= u8::from(std::mem::take(&mut flow.is_sparse));
        flow.size -= entry.size();
        pair.size -= entry.size();
        self.size -= entry.size();
        Some(entry)
    }

    /// A flow's CoDel state, and the number of its packets that wait.
    pub(super) fn codel(&mut self, flow: u16) -> (&mut Codel, usize) {
        let flow = &mut self.flows[flow];
        (&mut flow.codel, flow.packets.len())
    }

    pub(super) fn charge(&mut self, turn: Turn, len: usize) {
        self.sparse_share.charge(len, turn.is_sparse);
        let flow = &mut self.flows[turn.flow];
        // Sparse packets are sent without credit, so a flow's debt needs a bound.
        let len = len.min(u16::MAX.into()) as i32;
        flow.deficit = flow.deficit.max(-QUANTUM) - len;
        self.pairs[flow.pair].deficit -= len;
    }

    /// The longest flow of the pair that has the most bytes waiting.
    pub(super) fn longest_flow(&self) -> Option<u16> {
        let pair = self.round.iter().map(|&pair| &self.pairs[pair]).max_by_key(|pair| pair.size)?;
        pair.new_flows.iter().chain(&pair.old_flows).copied().max_by_key(|&flow| self.flows[flow].size)
    }

    /// RFC 8290 §4.2. It returns `None` once the pair has no flows left.
    fn next_flow(&mut self, pair: u16) -> Option<u16> {
        let pair = &mut self.pairs[pair];
        loop {
            let is_new = !pair.new_flows.is_empty();
            let list = if is_new { &mut pair.new_flows } else { &mut pair.old_flows };
            let index = *list.front()?;
            let flow = &mut self.flows[index];
            if flow.deficit > 0 && !flow.packets.is_empty() {
                return Some(index);
            }
            list.pop_front();
            if flow.deficit <= 0 {
                flow.deficit += QUANTUM;
                pair.old_flows.push_back(index);
            } else if is_new {
                pair.old_flows.push_back(index);
            } else {
                flow.packets.shrink_to(IDLE_SLOTS);
                self.flows.remove(index);
            }
        }
    }

    fn quantum(&self, pair: u16) -> i32 {
        let [source, destination] = self.pairs[pair].hosts.map(usize::from);
        let pairs = self.pairs_of_host[0][source].max(self.pairs_of_host[1][destination]);
        QUANTUM / i32::from(pairs.clamp(1, MAX_QUANTUM_DIVISOR))
    }

    fn add_flow(&mut self, keys: Keys) -> u16 {
        let (mut flow_key, mut pair_key) = (keys.flow, keys.source ^ keys.destination.rotate_left(32));
        if self.flows.len() >= MAX_FLOWS {
            flow_key = pair_key % OVERFLOW_QUEUES;
            if let Some(shared) = self.flows.find(flow_key) {
                return shared;
            }
            pair_key = flow_key;
        }
        let pair = self.pairs.find(pair_key).unwrap_or_else(|| self.add_pair(pair_key, keys));
        let index = self.flows.insert(flow_key);
        let flow = &mut self.flows[index];
        (flow.deficit, flow.pair, flow.codel) = (QUANTUM, pair, Codel::default());
        self.pairs[pair].new_flows.push_back(index);
        index
    }

    fn add_pair(&mut self, key: u64, keys: Keys) -> u16 {
        let (index, hosts) = (self.pairs.insert(key), [keys.source as u8, keys.destination as u8]);
        for (counts, host) in self.pairs_of_host.iter_mut().zip(hosts) {
            counts[usize::from(host)] += 1;
        }
        self.pairs[index].hosts = hosts;
        self.pairs[index].deficit = self.quantum(index);
        self.round.push_back(index);
        index
    }

    fn remove_pair(&mut self, index: u16) {
        for (counts, host) in self.pairs_of_host.iter_mut().zip(self.pairs[index].hosts) {
            counts[usize::from(host)] -= 1;
        }
        self.pairs.remove(index);
    }

    /// With nothing waiting, no flow owes another anything.
    fn forget_flows(&mut self) {
        while let Some(index) = self.round.pop_front() {
            let pair = &mut self.pairs[index];
            for flow in pair.new_flows.drain(..).chain(pair.old_flows.drain(..)) {
                self.flows[flow].packets.shrink_to(IDLE_SLOTS);
                self.flows.remove(flow);
            }
            self.remove_pair(index);
        }
        self.sparse.clear();
        self.sparse_share = Share::new(SPARSE_SHARE);
    }
}
