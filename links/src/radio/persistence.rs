//! The lane's side of the [`Store`]: it loads the state at the start, and decides when to save it.

use std::sync::Arc;
use std::time::Duration;

use slimwire_codecs::Time;

use super::call::Call;
use super::router::{Router, Unsaved};
use super::saved::Snapshot;
use super::store::{Reply, Request, Store};

/// The least time between two saves, after a change and after mere refreshes. Many routers run from flash memory.
const CHANGE_INTERVAL: Duration = Duration::from_secs(2);
const REFRESH_INTERVAL: Duration = Duration::from_secs(60);
/// A large network is saved less often: each entry adds this much to both intervals.
const INTERVAL_PER_ENTRY: Duration = Duration::from_millis(2);
const STEP_INTERVAL: Duration = Duration::from_millis(1);

pub(super) struct Persistence {
    link: Arc<str>,
    store: Option<Box<dyn Store>>,
    seed: u64,
    state: State,
}

enum State {
    New,
    Loading,
    /// The intervals count from this time.
    Idle(Time),
    /// The time is that of the next step.
    Copying(Snapshot, Time),
    /// With this many entries.
    Writing(usize),
}

impl Persistence {
    pub(super) fn new(link: Arc<str>, store: Option<Box<dyn Store>>, seed: u64) -> Self {
        Self { link, store, seed, state: State::New }
    }

    pub(super) fn is_loaded(&self) -> bool {
        !matches!(self.state, State::New | State::Loading)
    }

    /// The lane is woken every second anyway, which is often enough to start a save.
    pub(super) fn deadline(&self) -> Time {
        if let State::Copying(_, due) = self.state { due } else { Time::NEVER }
    }

    pub(super) fn wake(&mut self, call: &Call, router: &mut Router) {
        let now = call.now;
        // The load is asked for only now, so that it follows the last save of the lane that this one replaces.
        match (&self.state, &mut self.store) {
            (State::New, Some(store)) => {
                store.request(Request::Load);
                self.state = State::Loading;
            }
            (State::New, None) => self.take(call, router, Reply::Loaded(None)),
            _ => {}
        }
        self.request_security(now, router);
        while let Some(reply) = self.store.as_mut().and_then(|store| store.reply()) {
            self.take(call, router, reply);
        }

        let Some(store) = &mut self.store else { return };
        let interval = match router.unsaved {
            Unsaved::Nothing => Duration::MAX,
            Unsaved::Refreshes => REFRESH_INTERVAL,
            Unsaved::Changes => CHANGE_INTERVAL,
        };
        if matches!(self.state, State::Idle(since) if since + interval <= now) {
            (self.state, router.unsaved) = (State::Copying(Snapshot::new(router), now), Unsaved::Nothing);
        }
        self.state = match std::mem::replace(&mut self.state, State::New) {
            State::Copying(mut snapshot, due) if due <= now => match snapshot.step(now, router) {
                false => State::Copying(snapshot, now + STEP_INTERVAL),
                true => {
                    let entries = snapshot.saved.entries();
                    store.request(Request::Save(snapshot.saved));
                    State::Writing(entries)
                }
            },
            unchanged => unchanged,
        };
    }

    /// Keys are asked for after the load, so no frame is accepted before the saved frame counters are known.
    pub(super) fn request_security(&mut self, now: Time, router: &mut Router) {
        if let (Some(store), Some(security)) = (&mut self.store, &mut router.security)
            && !matches!(self.state, State::New)
        {
            if let Some(key_file) = security.start_key_request(now) {
                store.request(Request::ReadKeys(key_file));
            }
            if let Some(block_len) = security.start_counter_request(now) {
                store.request(Request::ReserveFrameCounters(block_len));
            }
        }
    }

    fn take(&mut self, call: &Call, router: &mut Router, reply: Reply) {
        match (reply, &mut router.security, &self.state) {
            (Reply::Loaded(saved), ..) => {
                router.restore(call, saved, self.seed);
                self.state = State::Idle(call.now);
            }
            (Reply::Saved, _, &State::Writing(entries)) => {
                self.state = State::Idle(call.now + INTERVAL_PER_ENTRY * entries as u32);
            }
            (Reply::Keys(keys), Some(security), _) => security.take_keys(&self.link, call.now, keys),
            (Reply::FrameCounters(block), Some(security), _) => {
                security.take_counters(&self.link, call.now, block)
            }
            _ => {}
        }
    }

    /// Saves at once, if anything is unsaved.
    pub(super) fn close(&mut self, now: Time, router: &Router) {
        let is_behind = router.unsaved != Unsaved::Nothing || matches!(self.state, State::Copying(..));
        if is_behind
            && self.is_loaded()
            && let Some(store) = &mut self.store
        {
            let mut snapshot = Snapshot::new(router);
            while !snapshot.step(now, router) {}
            store.request(Request::Save(snapshot.saved));
        }
    }
}
