//! The border router's state. Its methods are in a file for each stage of the packet path.

use std::sync::Arc;

use foldhash::quality::FixedState;
use slimwire_codecs::lowpan::Decompressor;

use super::directory::Directory;
use super::network::Network;
use super::nodes::{self, Nodes};
use super::radios::Radios;
use super::resolver::Resolver;
use super::rpl::Dodag;
use super::security::Security;
use super::settings::Settings;
use super::usage::Usage;
use crate::Setup;
use crate::icmp::Reporter;
use crate::stream::Driver;

pub(super) struct Router {
    pub network: Network,
    pub radios: Radios,
    pub security: Option<Security>,
    /// The nodes whose frames the radios hear, by MAC address.
    pub nodes: Nodes,
    pub directory: Directory,
    pub resolver: Resolver,
    pub dodag: Option<Dodag>,
    pub decompressor: Decompressor,
    pub usage: Usage,
    pub errors: Reporter,
    /// Hashes frames to detect duplicates.
    pub hasher: FixedState,
    /// The bytes of the frames received since the last whole packet.
    pub uncounted_bytes: usize,
    pub unsaved: Unsaved,
}

/// How far the state file is behind.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Unsaved {
    #[default]
    Nothing,
    /// Only lifetimes and the nodes' frame counters have advanced.
    Refreshes,
    /// A restart would now make a node unreachable.
    Changes,
}

impl Unsaved {
    pub(super) fn note(&mut self, is_change: bool) {
        *self = (*self).max(if is_change { Self::Changes } else { Self::Refreshes });
    }
}

impl Router {
    pub(super) fn new(
        settings: &Arc<Settings>,
        abro_version: u32,
        driver: Option<&dyn Driver>,
        setup: &Setup,
    ) -> Self {
        Self {
            network: Network::new(settings.clone(), abro_version),
            radios: Radios::new(settings, driver, setup),
            security: settings.key_file.clone().map(|file| Security::new(file, settings.security_level)),
            nodes: Nodes::new(nodes::MAX_NODES),
            directory: Directory::default(),
            resolver: Resolver::default(),
            dodag: None,
            decompressor: Decompressor::default(),
            usage: Usage::default(),
            errors: Reporter::default(),
            hasher: FixedState::with_seed(setup.seed),
            uncounted_bytes: 0,
            unsaved: Unsaved::Nothing,
        }
    }
}
