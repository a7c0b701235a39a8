//! The way of a plain UDP or RTP packet whose flow has a context: see [`Shape`].

use super::context::{Body, Context, Parsed};
use super::{Compressor, admission};
use crate::Time;
use crate::rohc::framing::Cid;
use crate::rohc::table::prefetch;
use crate::rohc::v2::{Outline, Shape, for_shape};
use crate::rohc::{Profile, Refusal};

/// A packet's flow, between [`Compressor::prefetch_flow`] and [`Compressor::prefetch_context`].
#[derive(Clone, Copy, Debug, Default)]
pub struct FlowHint(u32);

impl Compressor {
    #[inline(always)]
    pub(super) fn compress_by_shape(
        &mut self,
        now: Time,
        packet: &[u8],
        out: &mut [u8],
    ) -> Result<usize, Refusal> {
        match self.outline(packet) {
            Some(Outline { is_v6, has_rtp }) => {
                for_shape!(is_v6, has_rtp, shape => self.compress_as(shape, now, packet, out))
            }
            None => self.compress_in_general(now, packet, out),
        }
    }

    /// Starts to look up a packet that will be compressed some sixteen packets from now.
    ///
    /// With [`prefetch_context`](Self::prefetch_context), it hides the wait for memory where contexts outgrow the
    /// caches. Neither changes what is sent.
    #[inline]
    pub fn prefetch_flow(&self, packet: &[u8]) -> FlowHint {
        let hash = self.outline(packet).and_then(|Outline { is_v6, has_rtp }| {
            for_shape!(is_v6, has_rtp, shape => Some(self.hasher.plain_flow(shape.header(packet.first_chunk()?))))
        });
        FlowHint(hash.inspect(|&hash| self.flows.index.prefetch(hash)).unwrap_or(0))
    }

    /// Starts to fetch the context of a packet that will be compressed some eight packets from now.
    #[inline]
    pub fn prefetch_context(&self, FlowHint(hash): FlowHint) {
        self.flows.index.find(hash, |_| true).and_then(|cid| self.flows.table.slot(cid)).map(prefetch);
    }

    #[inline(always)]
    fn outline(&self, packet: &[u8]) -> Option<Outline> {
        Outline::of(packet, self.config.profiles.contains(Profile::Rtp))
    }

    // Apart, each shape keeps its values in registers.
    #[inline(never)]
    fn compress_as<const IP: usize, const LEN: usize>(
        &mut self,
        shape: Shape<IP, LEN>,
        now: Time,
        packet: &[u8],
        out: &mut [u8],
    ) -> Result<usize, Refusal> {
        let is_large = self.config.large_cids;
        if let Some(bytes) = packet.first_chunk::<LEN>()
            && shape.is_restorable(bytes, packet.len())
            && let header = shape.header(bytes)
            && (header.profile() == Profile::Udp || admission::may_be_rtp(header))
            && let Some(cid) = self.flows.find(self.hasher.plain_flow(header), #[inline(always)] |context: &Context| {
                matches!(&context.body, Body::V2(sender) if sender.serves_shape(shape, bytes))
            })
            && let Some(context) = self.flows.table.get_mut(cid)
        {

            return match context.compress_steady(now, &self.pace, Cid { value: cid, is_large }, shape, packet, out) {
                Some(len) => {
self.last_cid = cid;
Ok(len)
}
                None => self.send(now, cid, Parsed::V2(shape.header(bytes)), packet, out),
            };
        }
        self.compress_in_general(now, packet, out)
    }
}
