//! Finds a host's keyed links by key, by index and by address. Workers read it without sharing a cache line.

use std::net::SocketAddr;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, PoisonError, Weak};

use crossbeam::sync::{ShardedLock, ShardedLockReadGuard, ShardedLockWriteGuard};
use foldhash::HashMap;

use super::channel::Channel;
use super::keys::{PublicKey, fill_randomly};
use super::message::{Endpoints, Message, PREFIX_VALUES};

/// The far end's address, and our port.
type Source = (SocketAddr, u16);

#[derive(Default)]
pub(super) struct Directory(ShardedLock<Maps>);

#[derive(Default)]
struct Maps {
    by_key: HashMap<PublicKey, Entry>,
    by_index: HashMap<u32, PublicKey>,
    by_source: HashMap<Source, PublicKey>,
}

struct Entry {
    channel: Weak<Channel>,
    index: u32,
    /// The newest, and the one before. A frame that was raced from another address must not hide the real source.
    sources: [Option<Source>; 2],
}

impl Directory {
    /// Gives a link its index. It replaces any link with the same key.
    pub(super) fn add(&self, channel: &Arc<Channel>) {
        let (mut maps, key) = (self.write(), channel.keys.peer);
        maps.remove(key);
        let index = loop {
            let mut bytes = [0; 4];
            fill_randomly(&mut bytes);
            let index = u32::from_ne_bytes(bytes) % PREFIX_VALUES;
            if !maps.by_index.contains_key(&index) {
                break index;
            }
        };
        channel.index.store(index, Relaxed);
        maps.by_index.insert(index, key);
        maps.by_key.insert(key, Entry { channel: Arc::downgrade(channel), index, sources: [None; 2] });
    }

    pub(super) fn remove(&self, channel: &Channel) {
        let mut maps = self.write();
        if maps.entry_of(channel).is_some() {
            maps.remove(channel.keys.peer);
        }
    }

    /// Notes where a link's newest authenticated frame came from.
    pub(super) fn follow(&self, channel: &Channel, endpoints: Endpoints) {
        let (key, source) = (channel.keys.peer, source_of(endpoints));
        if self.read().by_source.get(&source) == Some(&key) {
            return;
        }
        let mut maps = self.write();
        if let Some(entry) = maps.entry_of(channel) {
            let [newest, oldest] = entry.sources;
            entry.sources = [Some(source), newest];
            maps.forget_source(key, oldest.filter(|_| oldest != newest));
            maps.by_source.insert(source, key);
        }
    }

    pub(super) fn channel(&self, key: PublicKey) -> Option<Arc<Channel>> {
        self.read().by_key.get(&key)?.channel.upgrade()
    }

    /// The key of the link that a message claims to belong to.
    #[inline]
    pub(super) fn find(&self, message: &Message<'_>) -> Option<PublicKey> {
        let maps = self.read();
        match message.index {
            Some(index) => maps.by_index.get(&index).copied(),
            None => maps.by_source.get(&source_of(message.endpoints)).copied(),
        }
    }

    #[inline]
    fn read(&self) -> ShardedLockReadGuard<'_, Maps> {
        self.0.read().unwrap_or_else(PoisonError::into_inner)
    }

    fn write(&self) -> ShardedLockWriteGuard<'_, Maps> {
        self.0.write().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Maps {
    /// A link's entry, unless another link has replaced it.
    fn entry_of(&mut self, channel: &Channel) -> Option<&mut Entry> {
        self.by_key.get_mut(&channel.keys.peer).filter(|entry| std::ptr::eq(entry.channel.as_ptr(), channel))
    }

    fn remove(&mut self, key: PublicKey) {
        if let Some(Entry { index, sources, .. }) = self.by_key.remove(&key) {
            self.by_index.remove(&index);
            sources.into_iter().for_each(|source| self.forget_source(key, source));
        }
    }

    fn forget_source(&mut self, key: PublicKey, source: Option<Source>) {
        if let Some(source) = source.filter(|source| self.by_source.get(source) == Some(&key)) {
            self.by_source.remove(&source);
        }
    }
}

#[inline]
fn source_of(endpoints: Endpoints) -> Source {
    (endpoints.remote, endpoints.local.port())
}
