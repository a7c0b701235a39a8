//! The fast path for a plain UDP or RTP packet whose flow has a context: see [`Shape`].

use super::context::Parsed;
use super::{Compressor, admission};
use crate::Time;
use crate::packet::ipv4;
use crate::rohc::framing::Cid;
use crate::rohc::table::prefetch;
use crate::rohc::v2::{Shape, ShapeKind, for_shape};
use crate::rohc::{Profile, Refusal};

/// A packet's flow, between [`Compressor::prefetch_flow`] and [`Compressor::prefetch_context`].
#[derive(Clone, Copy, Debug, Default)]
pub struct FlowHint(u32);

/// A `Result<usize, Refusal>` in a form that is returned in registers.
type Outcome = (usize, Option<Refusal>);

impl Compressor {
    #[inline(always)]
    pub(super) fn compress_by_shape(
        &mut self,
        now: Time,
        packet: &[u8],
        out: &mut [u8],
    ) -> Result<usize, Refusal> {
        match self.shape_kind(packet) {
            Some(ShapeKind { is_v6, has_rtp }) => {
                let (len, refusal) =
                    for_shape!(is_v6, has_rtp, shape => self.compress_as(shape, now, packet, out));
                refusal.map_or(Ok(len), Err)
            }
            None => self.compress_in_general(now, packet, out),
        }
    }

    /// Starts to look up a packet that will be compressed soon. Call it for a whole batch, and then
    /// [`prefetch_context`](Self::prefetch_context).
    ///
    /// Together they hide memory latency when the contexts do not fit in the caches. Neither changes what is sent.
    #[inline]
    pub fn prefetch_flow(&self, packet: &[u8]) -> FlowHint {
        let hash = self.shape_kind(packet).and_then(|ShapeKind { is_v6, has_rtp }| {
            for_shape!(is_v6, has_rtp, shape => Some(self.hasher.shaped_flow(shape, packet.first_chunk()?)))
        });
        FlowHint(hash.inspect(|&hash| self.flows.index.prefetch(hash)).unwrap_or(0))
    }

    /// Starts to fetch the context of a packet that will be compressed soon.
    #[inline]
    pub fn prefetch_context(&self, FlowHint(hash): FlowHint) {
        self.flows.index.find(hash, |_| true).and_then(|cid| self.flows.table.slot(cid)).map(prefetch);
    }

    #[inline(always)]
    fn shape_kind(&self, packet: &[u8]) -> Option<ShapeKind> {
        ShapeKind::of(packet, self.config.profiles.contains(Profile::Rtp))
    }

    // Each shape is a function of its own, so that it keeps its values in registers.
    #[inline(never)]
    fn compress_as<const IP: usize, const LEN: usize>(
        &mut self,
        shape: Shape<IP, LEN>,
        now: Time,
        packet: &[u8],
        out: &mut [u8],
    ) -> Outcome {
        // The first context with this hash is nearly always the flow's, and only that one can have predicted it.
        if let Some(bytes) = packet.first_chunk()
            && let Some(cid) = self.flows.index.find(self.hasher.shaped_flow(shape, bytes), |_| true)
        {
            if let Some(len) = self.compress_predicted::<false, IP, LEN>(shape, now, packet, out, cid) {
                return (len, None);
            }
            std::hint::cold_path();
            return self.compress_inexact(shape, now, packet, out, cid);
        }
        self.compress_unpredicted(shape, now, packet, out)
    }

    #[inline(never)]
    fn compress_inexact<const IP: usize, const LEN: usize>(
        &mut self,
        shape: Shape<IP, LEN>,
        now: Time,
        packet: &[u8],
        out: &mut [u8],
        cid: u16,
    ) -> Outcome {
        if IP == ipv4::HEADER_LEN
            && let Some(len) = self.compress_predicted::<true, IP, LEN>(shape, now, packet, out, cid)
        {
            return (len, None);
        }
        self.compress_unpredicted(shape, now, packet, out)
    }

    #[inline(always)]
    fn compress_predicted<const UNEVEN_ID: bool, const IP: usize, const LEN: usize>(
        &mut self,
        shape: Shape<IP, LEN>,
        now: Time,
        packet: &[u8],
        out: &mut [u8],
        value: u16,
    ) -> Option<usize> {
        let (context, cid) =
            (self.flows.table.get_mut(value)?, Cid { value, is_large: self.config.large_cids });
        let len = context.compress_predicted::<UNEVEN_ID, IP, LEN>(
            now,
            &self.parameters,
            cid,
            shape,
            packet,
            out,
        )?;
        self.last_cid = value;
        Some(len)
    }

    #[inline(never)]
    fn compress_unpredicted<const IP: usize, const LEN: usize>(
        &mut self,
        shape: Shape<IP, LEN>,
        now: Time,
        packet: &[u8],
        out: &mut [u8],
    ) -> Outcome {
        self.compress_in_context(shape, now, packet, out)
            .map_or_else(|refusal| (0, Some(refusal)), |len| (len, None))
    }

    #[inline(always)]
    fn compress_in_context<const IP: usize, const LEN: usize>(
        &mut self,
        shape: Shape<IP, LEN>,
        now: Time,
        packet: &[u8],
        out: &mut [u8],
    ) -> Result<usize, Refusal> {
        let (Some(cid), Some(bytes)) = (self.find_as(shape, packet), packet.first_chunk()) else {
            return self.compress_unmatched(now, packet, out);
        };
        let (parameters, framed_cid) =
            (&self.parameters, Cid { value: cid, is_large: self.config.large_cids });
        if let Some(context) = self.flows.table.get_mut(cid)
            && let Some(len) = context.compress_steady(now, parameters, framed_cid, shape, packet, out)
        {
            self.last_cid = cid;
            return Ok(len);
        }
        // A flow that was rejected may still go uncompressed.
        self.send(now, cid, Parsed::V2(shape.header(bytes)), packet, out)
            .or_else(|_| self.compress_in_general(now, packet, out))
    }

    /// The CID of a packet's flow, if the packet is valid and its context has this shape.
    #[inline(always)]
    fn find_as<const IP: usize, const LEN: usize>(
        &self,
        shape: Shape<IP, LEN>,
        packet: &[u8],
    ) -> Option<u16> {
        let bytes = packet.first_chunk().filter(|bytes| shape.is_restorable(bytes, packet.len()))?;
        let header = shape.header(bytes);
        if header.profile() == Profile::Rtp && !admission::may_be_rtp(header) {
            return None;
        }
        self.flows.find(
            self.hasher.shaped_flow(shape, bytes),
            #[inline(always)]
            |context| context.serves_shape(shape, bytes),
        )
    }

    /// A quarter of all random payloads start like RTP. Most such packets can still take their UDP flow's fast path.
    #[inline(never)]
    fn compress_unmatched(&mut self, now: Time, packet: &[u8], out: &mut [u8]) -> Result<usize, Refusal> {
        if let Some(ShapeKind { is_v6, has_rtp: true }) = self.shape_kind(packet)
            && self.flows.index.find(self.prefetch_flow(packet).0, |_| true).is_none()
            && let Some(cid) = for_shape!(is_v6, false, shape => self.find_as(shape, packet))
            && self.flows.table.get(cid).is_some_and(|udp| !admission::probes_for_rtp(udp.usage.packets))
        {
            let (len, refusal) = for_shape!(is_v6, false, shape => self.compress_as(shape, now, packet, out));
            return refusal.map_or(Ok(len), Err);
        }
        self.compress_in_general(now, packet, out)
    }
}

impl Compressor {
    /// Brings every context to the state that the general code would have left, and gives the longest streak.
    pub(in crate::rohc) fn end_predictions(&mut self) -> u8 {
        let table = &mut self.flows.table;
        let streaks = (0..table.end()).filter_map(|cid| Some(table.get_mut(cid)?.end_prediction()));
        streaks.max().unwrap_or(0)
    }
}
