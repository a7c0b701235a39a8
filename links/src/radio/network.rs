//! What holds for the whole network: its settings, the router's own addresses, and the codec's configuration.

use std::net::Ipv6Addr;
use std::sync::Arc;

use ipnet::Ipv6Net;
use slimwire_codecs::Time;
use slimwire_codecs::lowpan::Config;
use slimwire_codecs::lowpan::mac::Address;

use super::advertised::Advertised;
use super::builder::IcmpBuilder;
use super::settings::Settings;

/// What a node has shown that it can decompress, beyond stateless addresses and UDP.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Capabilities {
    pub contexts: bool,
    pub extension_headers: bool,
}

pub(super) struct Network {
    pub settings: Arc<Settings>,
    pub advertised: Advertised,
    /// The addresses of radios that cannot take on the link's. The router answers to them as well.
    pub radio_macs: Vec<Address>,
    /// Indexed by the two [`Capabilities`].
    codecs: [[Config; 2]; 2],
}

impl Network {
    pub(super) fn new(settings: Arc<Settings>, version: u32) -> Self {
        let advertised = Advertised::new(&settings, version);
        Self { codecs: codecs(&settings, &advertised), settings, advertised, radio_macs: Vec::new() }
    }

    /// Takes new settings, and returns whether advertisements change.
    pub(super) fn reconfigure(&mut self, now: Time, new: Arc<Settings>, version: u32) -> bool {
        let old = std::mem::replace(&mut self.settings, new);
        let changes = (&old.prefixes, &old.contexts) != (&self.settings.prefixes, &self.settings.contexts);
        if changes {
            self.advertised.change(now, &old, &self.settings, version);
        }
        self.codecs = codecs(&self.settings, &self.advertised);
        changes
    }

    /// Moves changing contexts to their next phase.
    pub(super) fn step(&mut self, now: Time) {
        self.advertised.step(now, &self.settings);
        self.codecs = codecs(&self.settings, &self.advertised);
    }

    pub(super) fn compressing(&self, capabilities: Capabilities) -> &Config {
        &self.codecs[usize::from(capabilities.contexts)][usize::from(capabilities.extension_headers)]
    }

    pub(super) fn decompressing(&self) -> &Config {
        self.compressing(Capabilities { contexts: true, extension_headers: true })
    }

    pub(super) fn contains(&self, address: Ipv6Addr) -> bool {
        self.settings.prefixes.iter().any(|prefix| prefix.contains(&address))
    }

    /// The router's address in the first prefix. It has one in each.
    pub(super) fn address(&self) -> Ipv6Addr {
        let mac = self.settings.mac;
        self.settings.prefixes.first().map_or(mac.link_local(), |prefix| address_in(prefix, mac))
    }

    pub(super) fn is_own_mac(&self, mac: Address) -> bool {
        mac == self.settings.mac || self.radio_macs.contains(&mac)
    }

    pub(super) fn is_own(&self, address: Ipv6Addr) -> bool {
        self.radio_macs.iter().chain([&self.settings.mac]).any(|&mac| {
            address == mac.link_local()
                || self.settings.prefixes.iter().any(|it| address_in(it, mac) == address)
        })
    }

    /// The router advertisement of the radio that sends from `mac`.
    pub(super) fn advertisement(&self, mac: Address) -> IcmpBuilder {
        self.advertised.build(&self.settings, mac, self.address())
    }
}

fn address_in(prefix: &Ipv6Net, mac: Address) -> Ipv6Addr {
    prefix.network() | Ipv6Addr::from_bits(mac.iid().into())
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
