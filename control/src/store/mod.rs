//! Where profiles and links are kept, so that a change outlives the process.

mod edit;
mod file;

pub(crate) use file::FileStore;

use crate::config::{Fields, Name, Section};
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
}

/// For a config that came from no file, such as the demo's.
pub(crate) struct NoStore;

impl Store for NoStore {
    fn save(&mut self, _: &Edit<'_>, apply: Apply<'_>) -> Result<(), Refusal> {
        apply()
    }
}
