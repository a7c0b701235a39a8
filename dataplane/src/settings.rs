use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;

use ipnet::IpNet;
use serde::Deserialize;

use slimwire_links::Link;

/// What is fixed for as long as a dataplane runs.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Settings {
    /// The interfaces to take over.
    pub ports: Vec<String>,
    /// A worker is pinned to each. With none, one worker is pinned to the last core that we may use.
    pub cores: Vec<usize>,
    /// By interface: the bits a second that all links through it share.
    pub port_rates: BTreeMap<String, u64>,
    /// Never sleep.
    pub spin: bool,
    /// The name of the slow path's device.
    pub tun: String,
    pub firewall: Firewall,
    pub xdp: XdpMode,
    /// Where to keep a copy of the guard of keyed links, for the next boot.
    pub state_folder: Option<std::path::PathBuf>,
}

/// Whether links' packets pass the host's firewall, NAT and connection tracking.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Firewall {
    /// Always: links take the kernel path.
    Apply,
    /// Whenever the host has rules that forwarded packets would meet.
    Auto,
    /// Not on the fast path.
    #[default]
    Bypass,
}

/// The best mode that ports may use.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum XdpMode {
    /// Zero-copy, if the driver has it.
    #[default]
    Auto,
    /// Native XDP, if the driver has it, in copy mode.
    Copy,
    /// Generic XDP, which leaves the driver alone.
    Generic,
}

impl Settings {
    /// The name of the kernel path's device.
    pub fn tap(&self) -> String {
        const SUFFIX: &str = "-tap";
        let stem = &self.tun[..self.tun.floor_char_boundary(libc::IFNAMSIZ - 1 - SUFFIX.len())];
        format!("{stem}{SUFFIX}")
    }
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            ports: Vec::new(),
            cores: Vec::new(),
            port_rates: BTreeMap::new(),
            spin: false,
            tun: "slimwire0".into(),
            firewall: Firewall::default(),
            xdp: XdpMode::default(),
            state_folder: None,
        }
    }
}

/// A link to run.
#[derive(Clone)]
pub struct LinkSpec {
    pub name: String,
    /// The addresses behind the far end.
    pub prefixes: Vec<IpNet>,
    /// Whether it carries whatever the kernel routes via its peer or its interface, and has no `prefixes`.
    pub follows_routes: bool,
    /// The name of an interface of its own.
    pub interface: Option<String>,
    /// Our address on the wire; by default, the one that the kernel would choose.
    pub local: Option<IpAddr>,
    /// How packets are carried. It holds state, so each spec needs one of its own.
    pub link: Arc<dyn Link>,
}

impl LinkSpec {
    pub fn new(name: impl Into<String>, prefixes: Vec<IpNet>, link: impl Link) -> Self {
        Self {
            name: name.into(),
            prefixes,
            follows_routes: false,
            interface: None,
            local: None,
            link: Arc::new(link),
        }
    }
}
