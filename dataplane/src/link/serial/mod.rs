//! The `serial` link: PPP or CSLIP, on a tty or through a terminal server.
//!
//! The lane queues, compresses and frames. A thread of the link's own opens the device and moves bytes, so
//! that no worker ever waits for it.

mod cable;
mod compression;
mod device;
#[cfg(test)]
mod harness;
mod lane;
mod ppp;
mod queue;
mod slip;
mod stuffing;
#[cfg(test)]
mod tests;
mod thread;

use std::net::Ipv4Addr;
use std::time::Duration;

use ipnet::IpNet;
use slimwire_codecs::Time;
use slimwire_codecs::packet::Ip;

pub use cable::{DeviceEnd, Patch};
pub use device::Device;

use self::compression::Compression;
use super::{Lane, Link, Output, Profile, Setup};

/// The speed of a tty for which none is given, in bits a second.
pub const DEFAULT_SPEED: u32 = 115_200;
/// The longest packet that is sent or received.
pub const MAX_MTU: usize = 1500;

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
            mtu: if framing == Framing::Ppp { MAX_MTU } else { slip::DEFAULT_MTU },
            local: None,
            timeout: Duration::from_secs(3),
            detect: true,
            profile: Profile::default(),
        }
    }

    /// How long the line takes over some bytes, each with its start and stop bit.
    fn time_for(&self, bytes: usize) -> Duration {
        Duration::from_secs(10 * bytes as u64) / self.speed.unwrap_or(DEFAULT_SPEED).max(1)
    }
}

impl Link for Serial {
    fn kind(&self) -> &'static str {
        "serial"
    }

    fn open(&self, setup: Setup) -> Box<dyn Lane> {
        let patch = Patch::default();
        let name = setup.name.clone();
        let thread = thread::spawn(self.clone(), name.clone(), patch.clone(), setup.waker.clone())
            .inspect_err(|error| tracing::error!(link = %name, "cannot start the line's thread: {error}"));
        Box::new(lane::SerialLane::new(self.clone(), setup, patch, thread.ok()))
    }
}

/// A serial link without a device or a thread, for simulations: whoever holds the [`Patch`] is the line.
pub struct Simulated(pub Serial, pub Patch);

impl Link for Simulated {
    fn kind(&self) -> &'static str {
        self.0.kind()
    }

    fn open(&self, setup: Setup) -> Box<dyn Lane> {
        Box::new(lane::SerialLane::new(self.0.clone(), setup, self.1.clone(), None))
    }
}

/// PPP or CSLIP, for as long as the device stays open.
trait Session: Send {
    /// The longest packet of this one's IP version that the line takes now, if it takes any.
    fn mtu(&self, packet: Ip<'_>) -> Option<usize>;

    fn is_up(&self) -> bool;

    /// Compresses and frames a packet that fits.
    fn send(&mut self, now: Time, packet: Ip<'_>, out: &mut dyn Output);

    /// Takes bytes from the line.
    fn receive(&mut self, now: Time, bytes: &[u8], out: &mut dyn Output);

    fn wake(&mut self, _now: Time, _out: &mut dyn Output) {}

    fn deadline(&self) -> Time {
        Time::NEVER
    }

    /// Says goodbye to the peer.
    fn close(&mut self) {}

    /// Whole frames that wait for the line.
    fn outbox(&mut self) -> &mut Vec<u8>;

    fn compression(&self) -> &Compression;

    fn compression_mut(&mut self) -> &mut Compression;
}
