//! The `radio` link: a 6LoWPAN border router (RFC 6775) and RPL root (RFC 6550) for an IEEE 802.15.4 network.
//!
//! The link has one lane, which owns the state of the whole network. A radio carries about 200 frames a second, so
//! one core serves hundreds of radios.
//!
//! ```text
//! radios ─▶ receive ──────────▶ inbound ─┬─▶ the LAN or the host
//!           security,           source   ├─▶ discovery
//!           duplicates,         check    └─▶ rpl
//!           decompression
//!
//! the LAN ─▶ outbound ──────────▶ radios
//!            RPL routes,          a queue for each radio, then
//!            directory, resolver  compression and security
//! ```

mod advertised;
mod builder;
mod call;
mod directory;
mod discovery;
mod frame;
mod inbound;
mod info;
mod lane;
mod listing;
mod nd;
mod network;
mod nodes;
mod outbound;
mod packet;
mod persistence;
mod radios;
mod receive;
mod resolution;
mod resolver;
mod router;
mod rpl;
mod saved;
mod security;
mod settings;
pub mod simulation;
pub mod store;
mod table;
#[cfg(test)]
mod tests;
mod usage;

use std::sync::{Arc, OnceLock};

pub use self::frame::FrameBytes;
pub use self::info::{AddressInfo, DodagInfo, NetworkInfo, NodeInfo, RadioInfo, RadioState};
pub use self::lane::RadioLane;
pub use self::saved::Saved;
pub use self::security::{Authenticated, KeyFileError, Keys, Level, SecurityInfo, is_secured};
pub use self::settings::{
    Attachment, MAX_PREFIXES, MAX_RADIOS, MIN_RPL_LIFETIME, MTU, Mode, Objective, Rpl, Settings,
    VERSIONS_PER_CHANGE,
};
use self::store::Storage;
use crate::stream::Driver;
use crate::{IngressMatch, Lane, Link, Setup};

pub struct Radio {
    settings: Arc<Settings>,
    driver: Option<Arc<dyn Driver>>,
    storage: Option<Arc<dyn Storage>>,
    abro_version: OnceLock<u32>,
}

impl Radio {
    /// A link that has only ZEP and forgets everything when it stops, until it is given a driver and storage.
    pub fn new(settings: Settings) -> Self {
        Self { settings: Arc::new(settings), driver: None, storage: None, abro_version: OnceLock::new() }
    }

    /// Gives it the driver that opens the devices of Spinel and slip-radio radios.
    pub fn with_driver(self, driver: impl Driver + 'static) -> Self {
        Self { driver: Some(Arc::new(driver)), ..self }
    }

    /// Gives it somewhere to keep its state and frame counters, and to read its keys from.
    pub fn with_storage(self, storage: impl Storage + 'static) -> Self {
        Self { storage: Some(Arc::new(storage)), ..self }
    }

    fn abro_version(&self) -> u32 {
        *self.abro_version.get_or_init(self.settings.reserve_versions)
    }
}

impl dyn Lane {
    /// This lane, if it is a radio link's.
    pub fn as_radio(&mut self) -> Option<&mut RadioLane> {
        (self as &mut dyn std::any::Any).downcast_mut()
    }
}

impl Link for Radio {
    fn kind(&self) -> &'static str {
        "radio"
    }

    fn claims(&self) -> Vec<IngressMatch> {
        let mut hosts: Vec<_> = self.settings.zep_hosts().collect();
        hosts.sort_unstable();
        hosts.dedup();
        hosts.into_iter().map(|host| IngressMatch::udp(host, self.settings.port)).collect()
    }

    fn open(&self, setup: Setup) -> Box<dyn Lane> {
        Box::new(RadioLane::new(self, setup))
    }

    fn can_reconfigure(&self, new: &dyn Link) -> bool {
        let fixed = |radio: &Self| {
            let Settings { pan, mac, radios, key_file, .. } = &*radio.settings;
            (*pan, *mac, radios.clone(), key_file.clone())
        };
        // The version is reserved now, since a worker must not wait for a disk.
        new.find::<Self>().filter(|new| fixed(new) == fixed(self)).map(Self::abro_version).is_some()
    }
}
