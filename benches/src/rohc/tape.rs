//! Packets laid end to end, so that reading and writing them costs next to nothing.

use slimwire_codecs::Time;

/// What a codec is offered for each packet.
const ROOM: usize = 2048;

#[derive(Default)]
pub(super) struct Tape {
    bytes: Vec<u8>,
    /// Each packet's time and length.
    packets: Vec<(Time, usize)>,
    len: usize,
}

impl Tape {
    /// A tape of empty packets with room, already paged in, for whatever those of `other` become.
    pub(super) fn sized_for(other: &Self) -> Self {
        let packets = other.packets.iter().map(|&(time, _)| (time, 0)).collect();
        Self { bytes: vec![1; other.len + 64 * other.packets.len() + ROOM], packets, len: 0 }
    }

    pub(super) fn push(&mut self, time: Time, packet: &[u8]) {
        self.bytes.extend(packet);
        self.packets.push((time, packet.len()));
        self.len += packet.len();
    }

    pub(super) fn count(&self) -> usize {
        self.packets.len()
    }

    pub(super) fn total_len(&self) -> usize {
        self.len
    }

    #[inline]
    pub(super) fn iter(&self) -> impl Iterator<Item = (Time, &[u8])> {
        let mut rest = &self.bytes[..];
        self.packets.iter().map_while(move |&(time, len)| Some((time, rest.split_off(..len)?)))
    }

    /// Replaces its packets with what `code` makes of each of those that it was sized for. A failure leaves an empty one.
    #[inline]
    pub(super) fn record(
        &mut self,
        input: &Self,
        mut code: impl FnMut(Time, &[u8], &mut [u8]) -> Option<usize>,
    ) {
        let mut end = 0;
        for ((time, packet), (_, len)) in input.iter().zip(&mut self.packets) {
            *len = code(time, packet, &mut self.bytes[end..end + ROOM]).unwrap_or(0);
            end += *len;
        }
        self.len = end;
    }
}

impl PartialEq for Tape {
    fn eq(&self, other: &Self) -> bool {
        self.packets == other.packets && self.bytes[..self.len] == other.bytes[..other.len]
    }
}
