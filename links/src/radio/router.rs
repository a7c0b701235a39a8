//! The border router's state. Its methods are in a file for each stage of the packet path.

use foldhash::quality::FixedState;
use slimwire_codecs::Time;
use slimwire_codecs::lowpan::Decompressor;

use super::Radio;
use super::directory::Directory;
use super::network::Network;
use super::nodes::{self, Nodes};
use super::radios::Radios;
use super::resolver::Resolver;
use super::rpl::Dodag;
use super::security::Security;
use super::usage::Usage;
use crate::icmp::Reporter;
use crate::{DropReason, Event, Output, Setup};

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

/// The time and the output of the call that is being served.
pub(super) struct Call<'a> {
    pub now: Time,
    pub out: &'a mut dyn Output,
}

impl Call<'_> {
    pub(super) fn dropped(&self, reason: impl Into<DropReason>) {
        self.out.counters().dropped(reason);
    }

    pub(super) fn count(&self, event: Event) {
        self.out.counters().event(event, 1);
    }
}

impl Router {
    pub(super) fn new(radio: &Radio, setup: &Setup) -> Self {
        let settings = &radio.settings;
        Self {
            network: Network::new(settings.clone(), radio.abro_version()),
            radios: Radios::new(settings, radio.driver.as_deref(), setup),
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
