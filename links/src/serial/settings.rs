//! A serial link as it is configured.

use std::fmt;
use std::net::Ipv4Addr;
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use ipnet::IpNet;

use crate::Profile;

/// The speed of a tty for which none is given, in bits a second.
pub const DEFAULT_SPEED: u32 = 115_200;
/// The longest packet that is sent or received.
pub const MAX_MTU: usize = 1500;
/// RFC 1055.
const USUAL_SLIP_MTU: usize = 1006;

/// How packets are marked out on the line.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Framing {
    Ppp,
    Cslip,
}

/// How each end of the line tells the other to pause.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum FlowControl {
    #[default]
    None,
    RtsCts,
    /// Only with PPP, which can escape the two characters.
    XonXoff,
}

pub(super) const XON: u8 = 0x11;
pub(super) const XOFF: u8 = 0x13;

/// Where the line is.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Device {
    Tty(PathBuf),
    /// The `host:port` of a terminal server that passes bytes unchanged.
    Tcp(String),
}

impl FromStr for Device {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let is_port = |port: &str| port.parse::<u16>().is_ok_and(|port| port > 0);
        match text.strip_prefix("tcp://").map(|address| (address, address.rsplit_once(':'))) {
            Some((address, Some((host, port)))) if !host.is_empty() && is_port(port) => {
                Ok(Self::Tcp(address.into()))
            }
            None if text.starts_with('/') => Ok(Self::Tty(text.into())),
            _ => Err("give a path such as /dev/ttyUSB0, or tcp://HOST:PORT"),
        }
    }
}

impl fmt::Display for Device {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tty(path) => path.display().fmt(f),
            Self::Tcp(address) => write!(f, "tcp://{address}"),
        }
    }
}

/// A serial line.
#[derive(Clone, Debug)]
pub struct Serial {
    pub device: Device,
    pub framing: Framing,
    /// The networks behind the far end. PPP negotiates just their IP versions, and offers the first IPv4 host
    /// among them to a peer that asks for an address.
    pub prefixes: Vec<IpNet>,
    /// Bits a second. If given, bytes are sent no faster, whatever buffers lie on the way.
    pub speed: Option<u32>,
    pub flow_control: FlowControl,
    pub mtu: usize,
    /// The address that PPP gives the peer as ours.
    pub local: Option<Ipv4Addr>,
    /// How long PPP waits for an answer: to a request before it asks again, and to an echo before the next.
    pub timeout: Duration,
    /// Whether CSLIP waits for the peer to compress first.
    pub detect: bool,
    pub profile: Profile,
}

impl Serial {
    pub fn new(device: Device, framing: Framing, prefixes: Vec<IpNet>) -> Self {
        Self {
            device,
            framing,
            prefixes,
            speed: None,
            flow_control: FlowControl::None,
            mtu: if framing == Framing::Ppp { MAX_MTU } else { USUAL_SLIP_MTU },
            local: None,
            timeout: Duration::from_secs(3),
            detect: true,
            profile: Profile::default(),
        }
    }

    /// How long the line takes over some bytes, each with its start and stop bit.
    pub(super) fn time_for(&self, bytes: usize) -> Duration {
        Duration::from_secs(10 * bytes as u64) / self.speed.unwrap_or(DEFAULT_SPEED).max(1)
    }
}
