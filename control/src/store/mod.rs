//! Where profiles and links are kept, so that a change outlives the process.

mod edit;
pub(crate) mod etcd;
mod file;
mod pieces;
#[cfg(test)]
mod tests;

pub(crate) use file::local;

use crate::config::{Delta, Fields, Name, Section};
use crate::refusal::Refusal;

/// One table to write or, without `fields`, to delete.
pub(crate) struct Edit<'a> {
    pub(crate) section: Section,
    pub(crate) name: &'a Name,
    pub(crate) fields: Option<&'a Fields>,
}

/// Makes an edit take effect in the dataplane.
pub(crate) type Apply<'a> = &'a mut dyn FnMut() -> Result<(), Refusal>;

/// Checks and applies the changes that other hubs have made.
pub(crate) type ApplyDelta<'a> = &'a mut dyn FnMut(Delta) -> Result<(), Refusal>;

/// How a shared store is to learn of other hubs' changes.
pub(crate) enum Update {
    /// Ask whether any hub has written.
    Poll,
    /// Read everything, since changes may have been missed.
    Fetch,
    /// Take these events of the watch.
    Events(Vec<KeyEvent>),
}

/// A put or, without a value, a delete of one key of a shared store.
pub(crate) struct KeyEvent {
    pub(crate) key: String,
    pub(crate) value: Option<String>,
    pub(crate) revision: i64,
}

pub(crate) trait Store: Send {
    /// Makes an edit durable, or leaves the store as it was.
    ///
    /// It calls `apply` once the write is likely to succeed, and gives up if that fails. The caller undoes
    /// `apply` if the write fails after all.
    fn save(&mut self, edit: &Edit<'_>, apply: Apply<'_>) -> Result<(), Refusal>;

    /// Calls `apply` with the tables that other hubs have changed, if there are any.
    fn catch_up(&mut self, _update: Update, _apply: ApplyDelta<'_>) -> Result<(), Refusal> {
        Ok(())
    }

    /// Whether other hubs read it, so that each link must name its group.
    fn is_shared(&self) -> bool {
        false
    }
}
