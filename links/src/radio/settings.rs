//! A radio link as it is configured.

use std::collections::BTreeMap;
use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use ipnet::Ipv6Net;
use serde::{Deserialize, Serialize};
use slimwire_codecs::lowpan::mac::Address;
use slimwire_codecs::lowpan::{ContextId, zep};

use super::security::Level;
use crate::stream;

/// The longest packet that is sent to a node (RFC 4944 §4).
pub const MTU: usize = 1280;
/// With all 16 contexts, this many prefixes still fit in one advertisement.
pub const MAX_PREFIXES: usize = 8;
/// The most entries in [`Settings::radios`]. Each radio on a byte stream takes a thread.
pub const MAX_RADIOS: usize = 64;
/// A change takes one ABRO version at once, and one at each of at most three later steps.
pub const VERSIONS_PER_CHANGE: u32 = 4;
/// DIOs announce the lifetime as 30 units of whole seconds.
pub const MIN_RPL_LIFETIME: Duration = Duration::from_secs(30);

#[derive(Clone, Debug)]
pub struct Settings {
    /// The hosts that may send ZEP. Each may run several gateways, from different ports.
    pub gateways: Vec<IpAddr>,
    /// The radios that the link opens itself.
    pub radios: Vec<Attachment>,
    /// Our UDP port for ZEP.
    pub port: u16,
    pub pan: u16,
    pub channel: u8,
    /// In dBm. By default a radio keeps its own.
    pub tx_power: Option<i8>,
    /// Our address on the air, from which our IPv6 addresses there derive.
    pub mac: Address,
    /// At least one, and none longer than 64 bits. The first /64 of each is advertised.
    pub prefixes: Vec<Ipv6Net>,
    pub contexts: BTreeMap<ContextId, Ipv6Net>,
    /// How long a context is decompress-only after it is added, and before it is withdrawn.
    pub context_delay: Duration,
    /// Whether the radios behind ZEP acknowledge and retransmit frames by themselves.
    pub gateways_acknowledge: bool,
    pub elide_udp_checksums: bool,
    pub restore_udp_checksums: bool,
    pub rpl: Option<Rpl>,
    /// Turns link security on.
    pub key_file: Option<PathBuf>,
    /// The level of the frames that are sent, and the lowest that is accepted.
    pub security_level: Level,
    /// Reserves [`VERSIONS_PER_CHANGE`] ABRO versions above all earlier ones, and returns the first. It is
    /// called once, when these settings come into use.
    pub reserve_versions: fn() -> u32,
}

/// How a radio is reached.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Attachment {
    /// OpenThread's radio co-processor (RCP) firmware.
    Spinel(stream::Settings),
    /// Contiki-NG's slip-radio firmware.
    Slip(stream::Settings),
    /// A ZEP server that waits for its clients to speak first, such as RIOT's `zep_dispatch`.
    Zep(SocketAddr),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rpl {
    pub mode: Mode,
    pub objective: Objective,
    /// A global RPLInstanceID, from 0 to 127.
    pub instance: u8,
    /// The default lifetime of routes, from [`MIN_RPL_LIFETIME`] to a week.
    pub lifetime: Duration,
    /// Whether forwarded packets get their RPL headers in an IPv6-in-IPv6 tunnel (RFC 9008), or else inserted.
    pub tunnel: bool,
}

/// The mode of operation, with its value in a DIO (RFC 6550 §6.3.1).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, strum::IntoStaticStr)]
#[serde(rename_all = "kebab-case")]
#[strum(serialize_all = "kebab-case")]
pub enum Mode {
    NonStoring = 1,
    Storing = 2,
}

/// The objective function, with its code point (RFC 6552 §7, RFC 6719 §8).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, strum::IntoStaticStr)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
pub enum Objective {
    Of0 = 0,
    Mrhof = 1,
}

impl Settings {
    pub fn new(gateways: Vec<IpAddr>, prefixes: Vec<Ipv6Net>, reserve_versions: fn() -> u32) -> Self {
        Self {
            gateways,
            radios: Vec::new(),
            port: zep::PORT,
            pan: 0x0023,
            channel: 26,
            tx_power: None,
            // Locally administered, and unlikely to be a node's.
            mac: Address::Long(u64::from_be_bytes(*b"\x02slimwir")),
            prefixes,
            contexts: BTreeMap::new(),
            // RFC 6775 §9: MIN_CONTEXT_CHANGE_DELAY.
            context_delay: Duration::from_secs(300),
            gateways_acknowledge: false,
            elide_udp_checksums: false,
            restore_udp_checksums: false,
            rpl: None,
            key_file: None,
            security_level: Level::default(),
            reserve_versions,
        }
    }

    /// The hosts of gateways and ZEP servers.
    pub(super) fn zep_hosts(&self) -> impl Iterator<Item = IpAddr> {
        let servers = self.radios.iter().filter_map(|radio| match radio {
            Attachment::Zep(server) => Some(server.ip()),
            _ => None,
        });
        self.gateways.iter().copied().chain(servers)
    }
}

impl Rpl {
    /// With the objective function of the stack that defaults to this mode: RIOT stores, and Contiki-NG does not.
    pub fn new(mode: Mode) -> Self {
        let objective = if mode == Mode::Storing { Objective::Of0 } else { Objective::Mrhof };
        Self { mode, objective, instance: 0, lifetime: Duration::from_mins(30), tunnel: true }
    }
}

/// The radio's name in the API, the log and the state file.
impl fmt::Display for Attachment {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Spinel(stream) => write!(f, "spinel:{}", stream.device),
            Self::Slip(stream) => write!(f, "slip:{}", stream.device),
            Self::Zep(server) => write!(f, "zep:{server}"),
        }
    }
}
