use std::any::Any;
use std::sync::{Arc, OnceLock};

use super::settings::Settings;
use super::usage::Usage;
use crate::Link;

/// A radio link: what all its lanes share.
pub struct Radio {
    pub(super) settings: Arc<Settings>,
    version: OnceLock<u32>,
    /// One for each lane.
    pub(super) usage: Arc<[Usage]>,
}

impl Radio {
    pub fn new(settings: Settings) -> Self {
        let usage = (0..settings.lanes).map(|_| Usage::default()).collect();
        Self { settings: Arc::new(settings), version: OnceLock::new(), usage }
    }

    pub(super) fn of(link: &dyn Link) -> Option<&Self> {
        (link as &dyn Any).downcast_ref()
    }

    pub(super) fn version(&self) -> u32 {
        *self.version.get_or_init(self.settings.reserve_versions)
    }
}
