//! The bounded, expiring map that holds nodes, addresses and routes.

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Unbounded};
use std::time::Duration;

use slimwire_codecs::Time;

/// How many entries one sweep for expired entries examines, and how many one search for an entry to evict.
const SWEEP_LEN: usize = 256;
const EVICTION_LEN: usize = 16;

/// The lifetime of an entry.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Lease {
    pub expires: Time,
    /// Until then it is never evicted.
    pub registered_until: Time,
}

impl Lease {
    /// The lifetime of an entry that was learned from traffic rather than registered.
    pub(crate) const UNREGISTERED: Duration = Duration::from_secs(3600);

    pub(crate) fn is_registered(self, now: Time) -> bool {
        self.registered_until > now
    }

    pub(crate) fn refresh(&mut self, now: Time) {
        self.expires = self.expires.max(now + Self::UNREGISTERED);
    }

    pub(crate) fn register(&mut self, now: Time, minutes: u16) {
        self.hold_until(now + Duration::from_mins(minutes.into()));
    }

    pub(crate) fn hold_until(&mut self, end: Time) {
        self.registered_until = self.registered_until.max(end);
        self.expires = self.expires.max(self.registered_until);
    }
}

/// When something was last heard, which may be before the clock started if it was restored after a restart.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct LastHeard {
    at: Time,
    seconds_earlier: u32,
}

impl LastHeard {
    pub(crate) fn at(now: Time) -> Self {
        Self::before(now, Duration::ZERO)
    }

    pub(crate) fn before(now: Time, idle: Duration) -> Self {
        Self { at: now, seconds_earlier: idle.as_secs().try_into().unwrap_or(u32::MAX) }
    }

    pub(crate) fn idle(self, now: Time) -> Duration {
        now.since(self.at) + Duration::from_secs(self.seconds_earlier.into())
    }
}

pub(crate) trait Leased {
    fn lease(&self) -> Lease;
}

/// A bounded map whose entries expire. It is ordered, so that it can be swept and listed a piece at a time.
pub(crate) struct Table<K, V> {
    entries: BTreeMap<K, V>,
    limit: usize,
    swept: Option<K>,
}

impl<K: Ord + Copy, V: Leased> Table<K, V> {
    pub(crate) fn new(limit: usize) -> Self {
        Self { entries: BTreeMap::new(), limit, swept: None }
    }

    pub(crate) fn len(&self) -> usize {
        self.entries.len()
    }

    pub(crate) fn get(&self, now: Time, key: K) -> Option<&V> {
        self.entries.get(&key).filter(|value| value.lease().expires > now)
    }

    pub(crate) fn get_mut(&mut self, now: Time, key: K) -> Option<&mut V> {
        self.entries.get_mut(&key).filter(|value| value.lease().expires > now)
    }

    pub(crate) fn starting_at(&self, now: Time, first: K) -> impl Iterator<Item = (K, &V)> {
        self.entries
            .range(first..)
            .filter(move |(_, value)| value.lease().expires > now)
            .map(|(&key, it)| (key, it))
    }

    pub(crate) fn remove(&mut self, key: K) -> Option<V> {
        self.entries.remove(&key)
    }

    /// Adds an entry, if there is room or an unregistered one can be evicted for it.
    pub(crate) fn insert(&mut self, now: Time, key: K, value: V, evicted: impl FnOnce(K, V)) -> bool {
        if self.len() >= self.limit && !self.entries.contains_key(&key) {
            let unregistered = |lease: Lease| !lease.is_registered(now);
            let Some((key, value)) = (0..EVICTION_LEN).find_map(|_| self.take_next_if(unregistered)) else {
                return false;
            };
            evicted(key, value);
        }
        self.entries.insert(key, value);
        true
    }

    pub(crate) fn sweep(&mut self, now: Time, mut expired: impl FnMut(K, V)) {
        for _ in 0..self.len().min(SWEEP_LEN) {
            if let Some((key, value)) = self.take_next_if(|lease| lease.expires <= now) {
                expired(key, value);
            }
        }
    }

    fn take_next_if(&mut self, wanted: impl Fn(Lease) -> bool) -> Option<(K, V)> {
        let later = self.entries.range((self.swept.map_or(Unbounded, Excluded), Unbounded)).next();
        let (&key, value) = later.or(self.entries.first_key_value())?;
        self.swept = Some(key);
        wanted(value.lease()).then(|| self.entries.remove_entry(&key))?
    }
}
