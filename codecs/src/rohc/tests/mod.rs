mod checksums;
mod contexts;
mod feedback;
mod flows;
mod formats;
mod losses;
mod round_trips;
mod tcp;
mod vectors;

use std::time::Duration;

use super::{Compressor, Config, Decompressor, Error, MAX_EXPANSION, MAX_HEADER_LEN};
use crate::Time;

/// Both ends of a channel, and its clock.
struct Channel {
    compressor: Compressor,
    decompressor: Decompressor,
    now: Time,
}

impl Channel {
    fn new(config: &Config) -> Self {
        Self { compressor: Compressor::new(config), decompressor: Decompressor::new(config), now: Time::ZERO }
    }

    fn wait(&mut self, milliseconds: u64) {
        self.now = self.now + Duration::from_millis(milliseconds);
    }

    fn compress(&mut self, packet: &[u8]) -> Vec<u8> {
        let mut out = vec![0xa5; packet.len() + MAX_EXPANSION];
        let len = self.compressor.compress(self.now, packet, &mut out).unwrap();
        out.truncate(len);
        out
    }

    fn decompress(&mut self, rohc: &[u8]) -> Result<Vec<u8>, Error> {
        let mut out = vec![0xa5; rohc.len() + MAX_HEADER_LEN];
        let len = self.decompressor.decompress(self.now, rohc, &mut out)?.len;
        out.truncate(len);
        Ok(out)
    }

    fn take_feedback(&mut self) -> Vec<u8> {
        let mut out = [0; 256];
        let len = self.decompressor.take_feedback(self.now, &mut out);
        out[..len].to_vec()
    }

    /// Sends a packet across, checks it, and gives its ROHC packet.
    #[track_caller]
    fn cross(&mut self, packet: &[u8]) -> Vec<u8> {
        let rohc = self.compress(packet);
        assert_eq!(self.decompress(&rohc).as_deref(), Ok(packet), "from {rohc:02x?}");
        rohc
    }
}
