//! The fast paths for plain UDP and RTP packets without padding or feedback: see [`Shape`](crate::rohc::v2::Shape).

use std::num::NonZeroU16;

use super::context::{Body, State};
use super::{Decompressor, Restored};
use crate::Time;
use crate::rohc::Error;
use crate::rohc::framing::Packet;
use crate::rohc::v2::Receiver;

impl Decompressor {
    /// Like [`decompress`](Self::decompress), for the shortest headers of a UDP or RTP flow. It gives the length of the
    /// IP packet, and its CID. For any other packet, this changes no context and gives `None`, but may write to `out`.
    #[doc(hidden)]
    #[inline(always)]
    pub fn decompress_steady(&mut self, now: Time, rohc: &[u8], out: &mut [u8]) -> Option<(usize, u16)> {
        let is_guarded = self.config.guarded;
        self.restore_with(
            now,
            rohc,
            #[inline(always)]
            |receiver, Packet { first, rest, .. }, elapsed| match is_guarded {
                true => receiver.restore_regular::<true>(first, rest, out, elapsed),
                false => receiver.restore_regular::<false>(first, rest, out, 0),
            },
        )
    }

    /// For a packet that [`decompress_steady`](Self::decompress_steady) declined.
    #[inline(never)]
    pub(super) fn decompress_irregular(
        &mut self,
        now: Time,
        rohc: &[u8],
        out: &mut [u8],
    ) -> Result<Restored, Error> {
        let is_guarded = self.config.guarded;
        let restored = self.restore_with(now, rohc, |receiver, packet, elapsed| {
            receiver.restore_irregular(packet.first, packet.rest, out, is_guarded.then_some(elapsed))
        });
        match restored {
            Some((len, cid)) => Ok(Restored { len, cid, ..Restored::default() }),
            None => self.receive(now, rohc, false, out),
        }
    }

    /// Finds the packet's context, and counts the packet if `restore` takes it. That is given the nanoseconds since the
    /// context's last packet.
    #[inline(always)]
    fn restore_with(
        &mut self,
        now: Time,
        rohc: &[u8],
        restore: impl FnOnce(&mut Receiver, Packet<'_>, u64) -> Option<NonZeroU16>,
    ) -> Option<(usize, u16)> {
        self.now = now;
        let packet = Packet::parse_compressed(rohc, self.config.large_cids)?;
        let context = self.table.get_mut(packet.cid)?;
        let (State::FullContext, Body::V2(receiver)) = (context.state, &mut context.body) else {
            return None;
        };
        let len =
            restore(receiver, packet, now.as_nanos().saturating_sub(context.usage.last_used.as_nanos()))?
                .get()
                .into();
        context.failures <<= 1;
        context.usage.record(now, len, rohc.len());
        Some((len, packet.cid))
    }
}

#[cfg(test)]
impl Decompressor {
    /// Brings every context to a state that is the same whichever path restored its packets.
    pub(in crate::rohc) fn clear_stale_fields(&mut self) {
        for cid in 0..self.table.end() {
            if let Some(Body::V2(receiver)) = self.table.get_mut(cid).map(|context| &mut context.body) {
                receiver.clear_stale_fields();
            }
        }
    }
}
