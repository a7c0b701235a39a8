//! The way of a plain UDP or RTP packet whose flow has a context: see [`Shape`].

use super::context::{Body, Context, Parsed};
use super::{Compressor, admission};
use crate::Time;
use crate::rohc::Profile;
use crate::rohc::framing::Cid;
use crate::rohc::table::prefetch;
use crate::rohc::v2::{Outline, Shape, for_shape};

impl Compressor {
    /// Compresses a packet if its context is found at a glance, and otherwise changes nothing.
    #[inline(always)]
    pub(super) fn compress_known(&mut self, now: Time, packet: &[u8], out: &mut [u8]) -> Option<usize> {
        let Outline { is_v6, has_rtp } = self.outline(packet)?;
        for_shape!(is_v6, has_rtp, shape => self.compress_as(shape, now, packet, out))
    }

    /// Starts to fetch the context of a packet that will soon be compressed, to hide the wait for memory.
    ///
    /// It pays where contexts outgrow the caches: call it for a batch of packets, then compress them.
    pub fn prefetch(&self, packet: &[u8]) {
        let hash = self.outline(packet).and_then(|Outline { is_v6, has_rtp }| {
            for_shape!(is_v6, has_rtp, shape => Some(self.hasher.plain_flow(shape.header(packet.first_chunk()?))))
        });
        if let Some(slot) = hash.and_then(|hash| self.flows.table.slot(self.flows.likely_cid(hash)?)) {
            prefetch(slot);
        }
    }

    #[inline(always)]
    fn outline(&self, packet: &[u8]) -> Option<Outline> {
        let outline = Outline::of(packet)?;
        Some(Outline { has_rtp: outline.has_rtp && self.config.profiles.contains(Profile::Rtp), ..outline })
    }

    #[inline(always)]
    fn compress_as<const IP: usize, const LEN: usize>(
        &mut self,
        shape: Shape<IP, LEN>,
        now: Time,
        packet: &[u8],
        out: &mut [u8],
    ) -> Option<usize> {
        let bytes = packet.first_chunk::<LEN>()?;
        let header = shape.header(bytes);
        if header.profile() == Profile::Rtp && !admission::may_be_rtp(header) {
            return None;
        }
        let serves = |context: &Context| matches!(&context.body, Body::V2(sender) if sender.serves_shape(shape, bytes));
        let cid = self.flows.find(self.hasher.plain_flow(header), serves)?;
        let context = self.flows.table.get_mut(cid).filter(|context| !context.is_rejected)?;
        self.last_cid = cid;
        let cid = Cid { value: cid, is_large: self.config.large_cids };
        let steady = context.compress_steady(now, &self.pace, cid, shape, packet, out);
        steady.or_else(|| Some(context.compress(now, &self.pace, cid, Parsed::V2(header), packet, out)))
    }
}
