//! How a radio link reaches the disk. The lane asks and is woken by the reply, so a worker never waits.

use std::ops::Range;
use std::path::PathBuf;
use std::time::Duration;

use super::saved::Saved;
use super::security::Keys;
use crate::Setup;

/// Opens the [`Store`] of each new lane.
pub trait Storage: Send + Sync {
    fn open(&self, setup: &Setup) -> Box<dyn Store>;
}

/// Serves one link's requests in order, and answers each of them. Neither method may block.
pub trait Store: Send {
    fn request(&mut self, request: Request);

    fn reply(&mut self) -> Option<Reply>;
}

pub enum Request {
    Load,
    Save(Box<Saved>),
    ReadKeys(PathBuf),
    /// Asks for this many frame counters, above all that were ever given out, even before a crash.
    ReserveFrameCounters(u32),
}

/// An error is a sentence for the log and the API.
pub enum Reply {
    /// What was saved last, if anything, and how long ago.
    Loaded(Option<(Box<Saved>, Duration)>),
    Saved,
    Keys(Result<Keys, String>),
    FrameCounters(Result<Range<u32>, String>),
}
