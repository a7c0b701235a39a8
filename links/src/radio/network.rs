use std::net::Ipv6Addr;
use std::sync::Arc;

use ipnet::Ipv6Net;
use serde::{Deserialize, Serialize};
use slimwire_codecs::Time;
use slimwire_codecs::lowpan::Config;

use super::advertised::Advertised;
use super::draft::Draft;
use super::nd::{kind, option};
use super::settings::Settings;

/// What a node has shown that it can restore, beyond stateless addresses and UDP.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Abilities {
    pub contexts: bool,
    pub extension_headers: bool,
}

/// What holds for the whole link. Each lane keeps a copy, and takes it through the same changes.
pub(crate) struct Network {
    pub settings: Arc<Settings>,
    pub advertised: Advertised,
    /// By [`Abilities`].
    codecs: [[Config; 2]; 2],
}

impl Network {
    pub(crate) fn new(settings: Arc<Settings>, version: u32) -> Self {
        let advertised = Advertised::new(&settings, version);
        Self { codecs: codecs(&settings, &advertised), settings, advertised }
    }

    /// Takes new settings, and says whether advertisements change.
    pub(crate) fn reconfigure(&mut self, now: Time, new: Arc<Settings>, version: u32) -> bool {
        let old = std::mem::replace(&mut self.settings, new);
        let changes = (&old.prefixes, &old.contexts) != (&self.settings.prefixes, &self.settings.contexts);
        if changes {
            self.advertised.change(now, &old, &self.settings, version);
        }
        self.codecs = codecs(&self.settings, &self.advertised);
        changes
    }

    pub(crate) fn step(&mut self, now: Time) {
        self.advertised.step(now, &self.settings);
        self.codecs = codecs(&self.settings, &self.advertised);
    }

    pub(crate) fn compressing(&self, abilities: Abilities) -> &Config {
        &self.codecs[usize::from(abilities.contexts)][usize::from(abilities.extension_headers)]
    }

    pub(crate) fn decompressing(&self) -> &Config {
        self.compressing(Abilities { contexts: true, extension_headers: true })
    }

    pub(crate) fn contains(&self, address: Ipv6Addr) -> bool {
        self.settings.prefixes.iter().any(|prefix| prefix.contains(&address))
    }

    pub(crate) fn link_local(&self) -> Ipv6Addr {
        self.settings.mac.link_local()
    }

    /// The first of our routable addresses on the radio, of which there is one in each prefix.
    pub(crate) fn address(&self) -> Ipv6Addr {
        self.settings.prefixes.first().map_or(self.link_local(), |prefix| self.address_in(prefix))
    }

    pub(crate) fn is_own(&self, address: Ipv6Addr) -> bool {
        address == self.link_local()
            || self.settings.prefixes.iter().any(|prefix| self.address_in(prefix) == address)
    }

    pub(crate) fn advertisement(&self) -> Draft {
        self.advertised.draft(&self.settings, self.address())
    }

    /// A neighbour advertisement that gives our MAC address for `target`.
    pub(crate) fn answer_for(&self, target: Ipv6Addr, flags: u8) -> Draft {
        let mut advertisement = Draft::about(kind::NEIGHBOR_ADVERTISEMENT, flags, target);
        advertisement.link_address(option::TARGET_LINK_ADDRESS, self.settings.mac);
        advertisement
    }

    fn address_in(&self, prefix: &Ipv6Net) -> Ipv6Addr {
        prefix.network() | Ipv6Addr::from_bits(self.settings.mac.iid().into())
    }
}

fn codecs(settings: &Settings, advertised: &Advertised) -> [[Config; 2]; 2] {
    [Default::default(), advertised.for_codec()].map(|contexts| {
        [false, true].map(|extension_headers| {
            let mut config = Config::default();
            config.contexts.clone_from(&contexts);
            config.compress_extensions = extension_headers;
            config.elide_udp_checksums = settings.elide_udp_checksums;
            config.restore_udp_checksums = settings.restore_udp_checksums;
            config
        })
    })
}
