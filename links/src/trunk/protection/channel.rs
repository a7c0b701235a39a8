//! What the lanes of one keyed link and the handshake thread share. Lanes lock it only when its version has changed.

use std::net::SocketAddr;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::Waker;
use std::time::Duration;

use super::Keys;
use super::message::{Endpoints, Offer};
use super::outcome::Outcome;
use super::timestamp::NewestTimestamp;
use super::transport::SessionKeys;
use crate::trunk::peer::Peer;

/// The current keys and two before them. When both ends rekey at once, the far end may go on with the one before.
pub(super) const KEPT_KEYS: usize = 3;
/// More results than this wait only if the far end floods us with valid handshakes.
const MAX_OUTCOMES: usize = 16;

pub(super) struct Channel {
    pub(super) keys: Keys,
    pub(super) port: u16,
    /// The number by which the far end's frames name this link.
    pub(super) index: AtomicU32,
    pub(super) trunk: Arc<Peer>,
    version: AtomicU32,
    state: Mutex<State>,
}

#[derive(Clone, Default)]
pub(super) struct View {
    /// The keys that the far end is known to have, newest first. We send with the first.
    pub(super) confirmed: [Option<Arc<SessionKeys>>; KEPT_KEYS],
    /// The keys of our last response. They are confirmed by the first frame that comes under them.
    pub(super) pending: Option<Arc<SessionKeys>>,
    /// Those of the newest authenticated frame.
    pub(super) endpoints: Option<Endpoints>,
}

#[derive(Default)]
pub(super) struct State {
    pub(super) view: View,
    /// By lane.
    pub(super) wakers: Vec<Waker>,
    pub(super) outcomes: Vec<Outcome>,
    pub(super) timestamp: NewestTimestamp,
    /// Since 1970.
    pub(super) last_handshake: Option<Duration>,
    /// Where the far end was before we restarted.
    pub(super) previous_endpoint: Option<SocketAddr>,
}

impl Channel {
    pub(super) fn new(keys: Keys, port: u16, trunk: Arc<Peer>) -> Self {
        Self { keys, port, index: 0.into(), trunk, version: 0.into(), state: Mutex::default() }
    }

    pub(super) fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    #[inline]
    pub(super) fn changed_since(&self, version: &mut u32) -> Option<View> {
        let current = self.version.load(Acquire);
        (std::mem::replace(version, current) != current).then(|| self.lock().view.clone())
    }

    /// Changes what the lanes see, and wakes them, so that an idle one does not keep old keys.
    pub(super) fn change(&self, change: impl FnOnce(&mut State)) {
        let mut state = self.lock();
        change(&mut state);
        self.version.fetch_add(1, Release);
        state.wakers.iter().for_each(Waker::wake_by_ref);
    }

    /// Starts to send with these keys, unless they are in use or have been given up.
    pub(super) fn confirm_pending(&self, keys: &Arc<SessionKeys>) {
        self.change(|state| {
            if let Some(keys) = state.view.pending.take_if(|pending| Arc::ptr_eq(pending, keys)) {
                self.confirm(state, keys);
            }
        });
    }

    pub(super) fn confirm(&self, state: &mut State, keys: Arc<SessionKeys>) {
        self.trunk.has_outer_nat.store(keys.has_nat, Relaxed);
        state.view.confirmed.rotate_right(1);
        state.view.confirmed[0] = Some(keys);
        state.last_handshake = Some(self.keys.identity.unix_time());
    }

    /// Passes a result to the first lane.
    pub(super) fn post(&self, outcome: Outcome) {
        let mut state = self.lock();
        if state.outcomes.len() < MAX_OUTCOMES || !matches!(outcome, Outcome::Responded { .. }) {
            state.outcomes.push(outcome);
        }
        state.wakers.first().inspect(|waker| waker.wake_by_ref());
    }

    #[cold]
    pub(super) fn wake_first_lane(&self) {
        self.lock().wakers.first().inspect(|waker| waker.wake_by_ref());
    }

    /// The far end's address, if the config gives it as one.
    pub(super) fn fixed_remote(&self) -> Option<SocketAddr> {
        self.keys.remote.address().map(|address| SocketAddr::new(address, self.port))
    }

    /// Our side of a handshake between these addresses.
    pub(super) fn offer(&self, endpoints: Endpoints) -> Offer {
        Offer {
            timestamp: self.keys.identity.next_timestamp(),
            index: self.index.load(Relaxed),
            address_digest: endpoints.sent_digest(),
            cipher: self.keys.cipher,
            wants_index: self.fixed_remote() != Some(endpoints.remote),
        }
    }
}
