use super::fragment::{self, Fragment};
use super::iphc::{self, Savings};
use super::mac::{self, Ends};
use super::writer::{Buffer, Writer};
use super::{Config, Error, MAX_DATAGRAM_LEN, Mesh};

/// How a packet's frames are addressed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Envelope {
    /// The PAN identifier.
    pub pan: u16,
    /// The source and destination of the first hop.
    pub ends: Ends,
    /// Whether to ask for acknowledgements. Broadcasts never do.
    pub ack_request: bool,
    /// The mesh header, for a destination that is reached through other nodes.
    pub mesh: Option<Mesh>,
    /// How many bytes to leave free in each frame, for a caller that secures it afterwards. At most 30 count.
    pub security_len: u8,
}

impl Envelope {
    /// For one hop, without acknowledgements.
    pub fn new(pan: u16, ends: Ends) -> Self {
        Self { pan, ends, ack_request: false, mesh: None, security_len: 0 }
    }
}

/// Turns IPv6 packets into 802.15.4 frames, and numbers them as one radio would.
#[derive(Clone, Debug, Default)]
pub struct Compressor {
    sequence: u8,
    tag: u16,
}

impl Compressor {
    /// A compressor whose sequence numbers and datagram tags start at `number`.
    pub fn starting_at(number: u16) -> Self {
        Self { sequence: number as u8, tag: number }
    }

    /// Gives `send` each of the packet's frames, with its FCS. After an error, `send` has not been called.
    pub fn compress(
        &mut self,
        config: &Config,
        envelope: &Envelope,
        packet: &[u8],
        mut send: impl FnMut(&[u8]),
    ) -> Result<Savings, Error> {
        if packet.len() > MAX_DATAGRAM_LEN {
            return Err(Error::TooBig);
        }
        let mut buffer = Buffer::default();
        let whole_room = room(envelope, &self.start_frame(envelope, &mut buffer));
        let ends = envelope.mesh.map_or(envelope.ends, |mesh| mesh.ends);
        let mut scratch = iphc::Scratch::default();
        let mut compressed = iphc::compress(config, &ends, packet, whole_room, &mut scratch)?;

        let is_whole = compressed.headers.len() + compressed.payload.len() <= whole_room;
        if !is_whole {
            self.tag = self.tag.wrapping_add(1);
            let first_room = whole_room - fragment::FIRST_HEADER_LEN;
            if compressed.headers.len() > first_room {
                compressed = iphc::compress(config, &ends, packet, first_room, &mut scratch)?;
            }
        }
        let (mut headers, mut payload, mut offset) = (compressed.headers, compressed.payload, 0);
        loop {
            let mut frame = self.start_frame(envelope, &mut buffer);
            if !is_whole {
                Fragment { size: packet.len(), tag: self.tag, offset }.write(&mut frame);
            }
            frame.put_slice(std::mem::take(&mut headers));
            // Every header that can be compressed is a whole number of units long.
            let room = room(envelope, &frame);
            let (part, rest) = payload.split_at(if payload.len() <= room {
                payload.len()
            } else {
                room - room % fragment::UNIT
            });
            frame.put_slice(part);
            mac::append_fcs(&mut frame);
            send(frame.written());
            self.sequence = self.sequence.wrapping_add(1);
            if rest.is_empty() {
                return Ok(Savings::of(compressed.headers));
            }
            (payload, offset) = (rest, packet.len() - rest.len());
        }
    }

    fn start_frame<'a>(&self, envelope: &Envelope, buffer: &'a mut Buffer) -> Writer<'a> {
        let mut frame = buffer.writer();
        mac::write_header(envelope.pan, envelope.ends, self.sequence, envelope.ack_request, &mut frame);
        if let Some(mesh) = envelope.mesh {
            mesh.write(self.sequence, &mut frame);
        }
        frame
    }
}

/// The bytes that may still be added to a frame.
fn room(envelope: &Envelope, frame: &Writer) -> usize {
    /// The longest auxiliary security header, and the longest message integrity code.
    const MAX_SECURITY_LEN: u8 = 14 + 16;
    mac::MAX_FRAME_LEN - mac::FCS_LEN - usize::from(frame.len + envelope.security_len.min(MAX_SECURITY_LEN))
}
