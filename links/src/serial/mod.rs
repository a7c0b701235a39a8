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
mod session;
mod settings;
mod slip;
mod stuffing;
#[cfg(test)]
mod tests;
mod thread;

pub use cable::{DeviceEnd, Patch};
pub use settings::{DEFAULT_SPEED, Device, FlowControl, Framing, MAX_MTU, Serial};

use super::{Lane, Link, Setup};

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
