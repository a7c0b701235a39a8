use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;

use ipnet::IpNet;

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
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            ports: Vec::new(),
            cores: Vec::new(),
            port_rates: BTreeMap::new(),
            spin: false,
            tun: "slimwire0".into(),
        }
    }
}

/// A link to run.
#[derive(Clone)]
pub struct LinkSpec {
    pub name: String,
    /// The addresses behind the far end.
    pub prefixes: Vec<IpNet>,
    /// Our address on the wire; by default, the one that the kernel would choose.
    pub local: Option<IpAddr>,
    /// How packets are carried. It holds state, so each spec needs one of its own.
    pub link: Arc<dyn Link>,
}

impl LinkSpec {
    pub fn new(name: impl Into<String>, prefixes: Vec<IpNet>, link: impl Link) -> Self {
        Self { name: name.into(), prefixes, local: None, link: Arc::new(link) }
    }
}
