//! The fast paths for plain UDP, RTP and TCP packets without padding or feedback: see [`Shape`](crate::rohc::v2::Shape).

use super::context::{Body, Context, State};
use super::{Decompressor, Restored};
use crate::Time;
use crate::rohc::Error;
use crate::rohc::framing::Packet;
use crate::rohc::v2::require;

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
            |context, Packet { first, rest, .. }| {
                let elapsed = context.elapsed(now);
                let Body::V2(receiver) = &mut context.body else { return None };
                let len = match is_guarded {
                    true => receiver.restore_regular::<true>(first, rest, out, elapsed),
                    false => receiver.restore_regular::<false>(first, rest, out, 0),
                };
                Some(len?.get().into())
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
        let restored = self.restore_with(now, rohc, |context, Packet { first, rest, .. }| {
            let (elapsed, needs_scrutiny) =
                (is_guarded.then(|| context.elapsed(now)), is_guarded && context.had_recent_loss(now));
            match &mut context.body {
                Body::Tcp(receiver) if !needs_scrutiny => receiver.restore_steady(first, rest, out),
                Body::V2(receiver) => {
                    Some(receiver.restore_irregular(first, rest, out, elapsed)?.get().into())
                }
                _ => None,
            }
        });
        match restored {
            Some((len, cid)) => Ok(Restored { len, cid, ..Restored::default() }),
            None => self.receive(now, rohc, false, out),
        }
    }

    /// Finds the packet's context, and counts the packet if `restore` takes it.
    #[inline(always)]
    fn restore_with(
        &mut self,
        now: Time,
        rohc: &[u8],
        restore: impl FnOnce(&mut Context, Packet<'_>) -> Option<usize>,
    ) -> Option<(usize, u16)> {
        self.now = now;
        let packet = Packet::parse_compressed(rohc, self.config.large_cids)?;
        let context = self.table.get_mut(packet.cid)?;
        require!(context.state == State::FullContext);
        let len = restore(context, packet)?;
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
