//! A worker's memory of recent verdicts, which spares it the tries.

use std::hash::BuildHasher;
use std::net::{IpAddr, Ipv4Addr};

use foldhash::fast::RandomState;

use super::{Tables, Verdict};

const SETS: usize = 1 << 14;

#[derive(Clone, Copy)]
struct Entry {
    address: IpAddr,
    /// The entry holds only while this is the cache's.
    generation: u32,
    verdict: Verdict,
}

/// Two ways to a set, so that two busy addresses never take turns to evict each other.
pub(crate) struct Cache {
    sets: Box<[[Entry; 2]]>,
    generation: u32,
    hasher: RandomState,
}

impl Cache {
    pub(crate) fn new() -> Self {
        let empty =
            Entry { address: Ipv4Addr::UNSPECIFIED.into(), generation: 0, verdict: Verdict::default() };
        Self { sets: vec![[empty; 2]; SETS].into(), generation: 1, hasher: RandomState::default() }
    }

    /// To be called when the tables are replaced.
    pub(crate) fn clear(&mut self) {
        match self.generation.checked_add(1) {
            Some(next) => self.generation = next,
            None => *self = Self::new(),
        }
    }

    #[inline(always)]
    pub(crate) fn look_up(&mut self, tables: &Tables, address: IpAddr) -> &Verdict {
        let hash = match address {
            IpAddr::V4(v4) => self.hasher.hash_one(v4.to_bits()),
            IpAddr::V6(v6) => self.hasher.hash_one(v6.to_bits()),
        };
        let generation = self.generation;
        let set = &mut self.sets[hash as usize % SETS];
        let way = set.iter().position(|entry| entry.generation == generation && entry.address == address);
        let way = way.unwrap_or_else(|| {
            learn(set, tables, address, generation);
            0
        });
        &set[way].verdict
    }
}

#[cold]
fn learn(set: &mut [Entry; 2], tables: &Tables, address: IpAddr, generation: u32) {
    *set = [Entry { address, generation, verdict: tables.look_up(address) }, set[0]];
}
