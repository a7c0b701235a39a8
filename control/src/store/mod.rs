//! Where profiles and links are kept, so that a change outlives the process.

mod edit;
pub(crate) mod etcd;
mod file;
mod pieces;
#[cfg(test)]
mod tests;

pub(crate) use file::local;

use crate::config::{Catalog, Fields, Name, Section};
use crate::refusal::Refusal;

/// One table to write or, without `fields`, to delete.
pub(crate) struct Edit<'a> {
    pub(crate) section: Section,
    pub(crate) name: &'a Name,
    pub(crate) fields: Option<&'a Fields>,
}

/// Makes an edit take effect in the dataplane.
pub(crate) type Apply<'a> = &'a mut dyn FnMut() -> Result<(), Refusal>;

pub(crate) trait Store: Send {
    /// Makes an edit durable, or leaves the store as it was.
    ///
    /// It calls `apply` once the write is likely to succeed, and gives up if that fails. The caller undoes
    /// `apply` if the write fails after all.
    fn save(&mut self, edit: &Edit<'_>, apply: Apply<'_>) -> Result<(), Refusal>;

    /// Calls `apply_catalog` with the store's config, if other hubs have changed it.
    fn catch_up(&mut self, _adopt: &mut dyn FnMut(Catalog) -> Result<(), Refusal>) -> Result<(), Refusal> {
        Ok(())
    }

    /// Whether other hubs read it, so that each link must name its group.
    fn is_shared(&self) -> bool {
        false
    }
}
