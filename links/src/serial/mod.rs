//! The `serial` link: PPP or CSLIP, on a tty or through a terminal server.
//!
//! The lane queues, compresses and frames packets. A [`Driver`] moves the bytes to and from the device.

mod compression;
#[cfg(test)]
mod harness;
mod lane;
mod ppp;
mod secrets;
mod session;
mod settings;
mod slip;
#[cfg(test)]
mod tests;

pub use secrets::Secrets;
pub use settings::{AuthMethod, Authentication, Framing, MAX_MTU, Serial};

use crate::stream::Driver;
use crate::{Lane, Link, Setup};

pub struct SerialLink<D> {
    pub settings: Serial,
    pub driver: D,
}

impl<D: Driver + 'static> Link for SerialLink<D> {
    fn kind(&self) -> &'static str {
        "serial"
    }

    fn counts_plain_packets(&self) -> bool {
        true
    }

    fn open(&self, setup: Setup) -> Box<dyn Lane> {
        let stream = self.driver.open(&self.settings.stream(), &setup);
        Box::new(lane::SerialLane::new(self.settings.clone(), setup, stream))
    }
}
