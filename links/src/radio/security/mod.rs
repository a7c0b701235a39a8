//! IEEE 802.15.4 link security with AES-CCM*.
//!
//! A link with a key file fails closed: until it has keys and frame counters, nothing is sent or accepted.

mod frame;
mod keys;
mod replay;

use std::ops::Range;
use std::path::PathBuf;
use std::task::Poll;
use std::time::Duration;

use slimwire_codecs::Time;

pub(super) use self::frame::with_header;
pub use self::frame::{Authenticated, is_secured};
pub use self::keys::{KeyFileError, Keys, Level};
use self::replay::ReplayTable;
pub(super) use self::replay::SenderAndKey;
use super::frame::FrameBytes;
use crate::DropReason;

/// How often the key file is read, and a failed reservation is tried again.
const POLL_INTERVAL: Duration = Duration::from_secs(1);
/// Frame counters are reserved on disk before they are used, and a restart skips what is left of two blocks.
/// So blocks start small, and double while the link runs.
const FIRST_BLOCK_LEN: u32 = 1 << 10;
const MAX_BLOCK_LEN: u32 = 1 << 16;

pub(super) struct Security {
    pub level: Level,
    pub replays: ReplayTable,
    key_file: PathBuf,
    keys: Option<Keys>,
    key_request: Polling,
    counters: Range<u32>,
    next_counters: Option<Range<u32>>,
    block_len: u32,
    counter_request: Polling,
}

#[derive(Clone, Debug)]
pub struct SecurityInfo {
    pub level: Level,
    /// The first is that of the key for sending.
    pub key_indexes: Vec<u8>,
    /// The counter of the next frame to be sent.
    pub frame_counter: u32,
    /// Why the key file cannot be read, or frame counters cannot be reserved.
    pub error: Option<String>,
}

/// A request to the store that is repeated.
#[derive(Default)]
struct Polling {
    /// `Time::NEVER` while the reply is awaited.
    due: Time,
    /// Why the last one failed.
    error: Option<String>,
}

impl Polling {
    fn start(&mut self, now: Time) -> bool {
        let is_due = self.due <= now;
        if is_due {
            self.due = Time::NEVER;
        }
        is_due
    }

    fn finish<T>(&mut self, link: &str, next: Time, outcome: Result<T, String>) -> Option<T> {
        let error = outcome.as_ref().err().cloned();
        if let Some(error) = error.as_ref().filter(|_| error != self.error) {
            tracing::error!(link, "{error}");
        }
        *self = Self { due: next, error };
        outcome.ok()
    }
}

impl Security {
    pub(super) fn new(key_file: PathBuf, level: Level) -> Self {
        Self {
            level,
            replays: ReplayTable::default(),
            key_file,
            keys: None,
            key_request: Polling::default(),
            counters: 0..0,
            next_counters: None,
            block_len: FIRST_BLOCK_LEN,
            counter_request: Polling::default(),
        }
    }

    /// The key file, if it is time to read it. The caller must then ask the store.
    pub(super) fn start_key_request(&mut self, now: Time) -> Option<PathBuf> {
        self.key_request.start(now).then(|| self.key_file.clone())
    }

    /// The length of the next block of frame counters, if it is time to reserve it. The caller must then ask the store.
    pub(super) fn start_counter_request(&mut self, now: Time) -> Option<u32> {
        (self.next_counters.is_none() && self.counter_request.start(now)).then_some(self.block_len)
    }

    /// If the file cannot be used, the keys that were read last stay in use.
    pub(super) fn take_keys(&mut self, link: &str, now: Time, outcome: Result<Keys, String>) {
        let Some(keys) = self.key_request.finish(link, now + POLL_INTERVAL, outcome) else { return };
        let identities =
            |keys: &Keys| keys.iter().map(|key| (key.index, key.check_value)).collect::<Vec<_>>();
        if self.keys.as_ref().map(identities) != Some(identities(&keys)) {
            let indexes = keys.indexes();
            tracing::info!(link, "accepting the key indexes {indexes:?}, and sending with the first");
            self.replays.make_room(|used| keys.iter().any(|key| key.check_value == used));
            self.keys = Some(keys);
        }
    }

    pub(super) fn take_counters(&mut self, link: &str, now: Time, outcome: Result<Range<u32>, String>) {
        let next = if outcome.is_ok() { now } else { now + POLL_INTERVAL };
        self.next_counters = self.counter_request.finish(link, next, outcome);
        if self.next_counters.is_some() {
            self.block_len = MAX_BLOCK_LEN.min(self.block_len * 2);
        }
    }

    /// How many bytes securing adds to a frame. It is pending while the store has yet to answer.
    pub(super) fn overhead(&self) -> Poll<Result<u8, DropReason>> {
        let missing = |request: &Polling, reason| match request.error {
            Some(_) => Poll::Ready(Err(reason)),
            None => Poll::Pending,
        };
        match &self.keys {
            None => missing(&self.key_request, DropReason::UnknownKey),
            Some(_) if self.counters.is_empty() && self.next_counters.is_none() => {
                missing(&self.counter_request, DropReason::NoFrameCounter)
            }
            Some(keys) => Poll::Ready(Ok(keys.overhead(self.level))),
        }
    }

    /// Secures a frame with the next counter. It must be sent at once, so that counters rise on the air.
    pub(super) fn secure(&mut self, frame: &[u8]) -> Result<FrameBytes, DropReason> {
        if self.counters.is_empty() {
            self.counters = self.next_counters.take().ok_or(DropReason::NoFrameCounter)?;
        }
        let keys = self.keys.as_ref().ok_or(DropReason::UnknownKey)?;
        keys.secure(self.level, self.counters.next().ok_or(DropReason::NoFrameCounter)?, frame)
    }

    /// Verifies and decrypts a frame in place. Returns it, and whether its frame counter is new.
    pub(super) fn unsecure<'a>(&mut self, frame: &'a mut [u8]) -> Result<(&'a [u8], bool), DropReason> {
        if !is_secured(frame) {
            return Err(DropReason::UnsecuredFrame);
        }
        let (frame, proof) = self.keys.as_ref().ok_or(DropReason::UnknownKey)?.unsecure(frame)?;
        if proof.level < self.level {
            return Err(DropReason::SecurityLevelTooLow);
        }
        match self.replays.admit(proof) {
            Err(DropReason::ReplayedFrame) => Ok((frame, false)),
            outcome => outcome.map(|()| (frame, true)),
        }
    }

    pub(super) fn info(&self) -> SecurityInfo {
        let next = self.next_counters.as_ref().filter(|_| self.counters.is_empty()).unwrap_or(&self.counters);
        SecurityInfo {
            level: self.level,
            key_indexes: self.keys.as_ref().map(Keys::indexes).unwrap_or_default(),
            frame_counter: next.start,
            error: self.key_request.error.clone().or(self.counter_request.error.clone()),
        }
    }
}
