//! The fast path for plain UDP and RTP packets without padding or feedback: see [`Shape`](crate::rohc::v2::Shape).

use super::context::{Body, State};
use super::{Decompressor, Restored};
use crate::Time;
use crate::rohc::framing::Packet;

impl Decompressor {
    /// Restores a steady packet exactly as [`receive`](Self::receive) would. For any other, it changes no context.
    #[inline(always)]
    pub(super) fn decompress_steady(&mut self, now: Time, rohc: &[u8], out: &mut [u8]) -> Option<Restored> {
        let packet = Packet::parse_compressed(rohc, self.config.large_cids)?;
        let context = self.table.get_mut(packet.cid)?;
        let (State::FullContext, Body::V2(receiver)) = (context.state, &mut context.body) else {
            return None;
        };
        let len = if self.config.guarded {
            let elapsed = now.as_nanos().saturating_sub(context.usage.last_used.as_nanos());
            receiver.restore_steady::<true>(packet.first, packet.rest, out, elapsed)
        } else {
            receiver.restore_steady::<false>(packet.first, packet.rest, out, 0)
        }?
        .get()
        .into();
        context.failures <<= 1;
        context.usage.record(now, len, rohc.len());
        Some(Restored { len, cid: packet.cid, ..Restored::default() })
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
