//! ROHC-TCP.

mod formats;
mod properties;
mod replication;

use fastrand::Rng;
use slimwire_traffic::synthetic::Segments;

use super::Channel;
use super::flows::Flow;
use crate::packet::checksum::Sum;
use crate::packet::{protocol, set_u16, tcp};

/// One direction of a connection, in any tunnels.
struct Connection {
    network: Flow,
    segments: Segments,
    port: u16,
}

impl Connection {
    /// Steady acknowledgements over IPv4.
    fn acks(port: u16) -> Self {
        let mut segments = Segments::new(Rng::with_seed(port.into()));
        (segments.sequence, segments.acknowledgement) = (1 << 20, 1 << 24);
        Self { network: Flow::of(protocol::TCP, 1), segments, port }
    }

    fn any(port: u16, random: &mut Rng) -> Self {
        let mut network = Flow::any(1, random);
        network.protocol = protocol::TCP;
        Self { network, segments: Segments::new(random.fork()), port }
    }

    fn change_anything(&mut self, random: &mut Rng) {
        if random.u8(..3) == 0 { self.network.change_anything() } else { self.segments.change_anything() }
    }

    fn next_packet(&mut self) -> Vec<u8> {
        let mut segment = Vec::new();
        self.segments.push(&mut segment);
        set_u16(&mut segment, tcp::SOURCE_PORT, self.port);
        set_u16(&mut segment, tcp::DESTINATION_PORT, 443);
        let (source, destination) = self.network.ip().addresses();
        let sum = Sum::pseudo_header(source, destination, protocol::TCP, segment.len()).bytes(&segment);
        set_u16(&mut segment, tcp::CHECKSUM, sum.finish());
        self.network.carry(segment)
    }

    /// Sends packets across, and gives the length of each one's ROHC header.
    fn cross(&mut self, channel: &mut Channel, packets: usize) -> Vec<usize> {
        (0..packets).map(|_| channel.cross(&self.next_packet()).len() - self.segments.payload_len).collect()
    }
}

/// Hands the decompressor's feedback to the compressor.
fn answer(channel: &mut Channel) {
    let mut feedback = [0; 256];
    let len = channel.decompressor.take_feedback(channel.now, &mut feedback);
    channel.compressor.feedback(channel.now, &feedback[..len]).unwrap();
}
