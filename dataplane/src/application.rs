//! Lets a program send and receive packets of its own through the ports.

use slimwire_codecs::Time;
use slimwire_codecs::packet::Ip;

/// Code that runs on a worker, between batches, as an end host. No method may block.
pub trait Application: Send + 'static {
    /// Sends the IP packets that are due, and returns when to be called again. `send` routes a packet by the kernel's
    /// tables, and says whether it could be queued.
    fn send_due(&mut self, _now: Time, _send: &mut dyn FnMut(&[u8]) -> bool) -> Time {
        Time::NEVER
    }

    /// Is offered a packet to this host that belongs to no link, and says whether it takes it. Otherwise the kernel
    /// gets it.
    fn receive(&mut self, _packet: Ip<'_>) -> bool {
        false
    }
}
