use slimwire_codecs::Time;
use slimwire_codecs::packet::Ip;

use super::compression::Compression;
use crate::Output;

/// PPP or CSLIP, for as long as the device stays open.
pub(super) trait Session: Send {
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

    /// Tells the peer that the link is closing.
    fn close(&mut self, _now: Time) {}

    /// Whole frames that wait for the line.
    fn outbox(&mut self) -> &mut Vec<u8>;

    fn compression(&self) -> &Compression;

    fn compression_mut(&mut self) -> &mut Compression;
}
