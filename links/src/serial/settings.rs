//! A serial link as it is configured.

use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::Duration;

use ipnet::IpNet;

use super::secrets::Secrets;
use crate::Profile;
use crate::stream::{self, DEFAULT_SPEED, Device, FlowControl};

/// The longest packet that is sent or received.
pub const MAX_MTU: usize = 1500;
/// RFC 1055.
const USUAL_SLIP_MTU: usize = 1006;

/// How packets are framed on the line.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Framing {
    Ppp,
    Cslip,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AuthMethod {
    Pap,
    /// With MD5.
    Chap,
}

/// PPP's authentication, in both roles. By default, there is none.
#[derive(Clone, Debug, Default)]
pub struct Authentication {
    /// Our name, of at most 255 bytes.
    pub user: String,
    pub secrets: Secrets,
    /// How the peer must prove who it is.
    pub require: Option<AuthMethod>,
    /// Whether we may send our secret in the clear to a peer that asks for PAP.
    pub allow_pap: bool,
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
    pub authentication: Arc<Authentication>,
    /// Whether PPP negotiates CCP with Deflate.
    pub deflate: bool,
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
            authentication: Arc::default(),
            deflate: false,
            profile: Profile::default(),
        }
    }

    pub(super) fn stream(&self) -> stream::Settings {
        stream::Settings { device: self.device.clone(), speed: self.speed, flow_control: self.flow_control }
    }

    /// Bits a second, without the start and stop bits.
    pub(super) fn data_rate(&self) -> u64 {
        u64::from(self.speed.unwrap_or(DEFAULT_SPEED)) * 8 / 10
    }

    /// How long the line takes to send some bytes, each with its start and stop bit.
    pub(super) fn time_for(&self, bytes: usize) -> Duration {
        Duration::from_secs(10 * bytes as u64) / self.speed.unwrap_or(DEFAULT_SPEED).max(1)
    }
}
