//! The fast paths, for a plain UDP, RTP or TCP packet whose flow has a context: see [`Shape`].

use super::context::Parsed;
use super::{Compressor, admission};
use crate::Time;
use crate::packet::{ipv4, ipv6};
use crate::rohc::framing::Cid;
use crate::rohc::table::prefetch_all;
use crate::rohc::v2::{Shape, ShapeKind, for_shape};
use crate::rohc::{Profile, Refusal, tcp};

/// A packet's flow, between [`Compressor::prefetch_flow`] and [`Compressor::prefetch_context`].
#[derive(Clone, Copy, Debug, Default)]
pub struct FlowHint(u32);

impl Compressor {
    /// Like [`compress`](Self::compress), for a UDP or RTP packet that is as regular as those before it. Its header is
    /// never an IR. For any other packet, this changes no context and gives `None`.
    ///
    /// A packet that it takes has a correct IP length and IPv4 header checksum, and is not a fragment.
    #[doc(hidden)]
    #[inline(always)]
    pub fn compress_steady(&mut self, now: Time, packet: &[u8], out: &mut [u8]) -> Option<usize> {
        match self.shape_kind(packet)? {
            ShapeKind { is_v6: false, has_rtp: true } => {
                self.compress_regular(Shape::<20, 40>, now, packet, out)
            }
            ShapeKind { is_v6: false, has_rtp: false } => {
                self.compress_regular(Shape::<20, 28>, now, packet, out)
            }
            ShapeKind { is_v6: true, has_rtp } => self.compress_regular_v6(has_rtp, now, packet, out),
        }
    }

    #[inline(never)]
    fn compress_regular_v6(
        &mut self,
        has_rtp: bool,
        now: Time,
        packet: &[u8],
        out: &mut [u8],
    ) -> Option<usize> {
        for_shape!(true, has_rtp, shape => self.compress_regular(shape, now, packet, out))
    }

    /// For a packet that [`compress_steady`](Self::compress_steady) declined.
    #[inline(always)]
    pub(super) fn compress_by_shape(
        &mut self,
        now: Time,
        packet: &[u8],
        out: &mut [u8],
    ) -> Result<usize, Refusal> {
        match self.shape_kind(packet) {
            Some(ShapeKind { is_v6, has_rtp }) => {
                for_shape!(is_v6, has_rtp, shape => self.compress_irregular(shape, now, packet, out))
            }
            None => match tcp::plain_ip_len(packet) {
                Some(ipv4::HEADER_LEN) => self.compress_tcp::<{ ipv4::HEADER_LEN }>(now, packet, out),
                Some(_) => self.compress_tcp::<{ ipv6::HEADER_LEN }>(now, packet, out),
                None => self.compress_in_general(now, packet, out),
            },
        }
    }

    #[inline(never)]
    fn compress_tcp<const IP: usize>(
        &mut self,
        now: Time,
        packet: &[u8],
        out: &mut [u8],
    ) -> Result<usize, Refusal> {
        if let Some(hash) = self.hasher.plain_tcp::<IP>(packet)
            && let Some(value) = self.flows.index.find(hash, |_| true)
            && let Some(context) = self.flows.table.get_mut(value)
            && let cid = (Cid { value, is_large: self.config.large_cids })
            && let Some(len) = context.compress_steady_tcp::<IP>(now, &self.parameters, cid, packet, out)
        {
            self.last_cid = value;
            return Ok(len);
        }
        self.compress_in_general(now, packet, out)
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
        self.flows.index.find(hash, |_| true).and_then(|cid| self.flows.table.slot(cid)).map(prefetch_all);
    }

    #[inline(always)]
    fn shape_kind(&self, packet: &[u8]) -> Option<ShapeKind> {
        ShapeKind::of(packet, self.config.profiles.contains(Profile::Rtp))
    }

    /// The CID of the first context with the packet's hash. It is nearly always that of the packet's flow.
    #[inline(always)]
    fn likely_cid<const IP: usize, const LEN: usize>(
        &self,
        shape: Shape<IP, LEN>,
        packet: &[u8],
    ) -> Option<u16> {
        self.flows.index.find(self.hasher.shaped_flow(shape, packet.first_chunk()?), |_| true)
    }

    #[inline(always)]
    fn compress_regular<const IP: usize, const LEN: usize>(
        &mut self,
        shape: Shape<IP, LEN>,
        now: Time,
        packet: &[u8],
        out: &mut [u8],
    ) -> Option<usize> {
        let value = self.likely_cid(shape, packet)?;
        let cid = Cid { value, is_large: self.config.large_cids };
        let context = self.flows.table.get_mut(value)?;
        let len = context.compress_regular(now, &self.parameters, cid, shape, packet, out)?;
        self.last_cid = value;
        Some(len)
    }

    #[inline(never)]
    fn compress_irregular<const IP: usize, const LEN: usize>(
        &mut self,
        shape: Shape<IP, LEN>,
        now: Time,
        packet: &[u8],
        out: &mut [u8],
    ) -> Result<usize, Refusal> {
        if let Some(value) = self.likely_cid(shape, packet)
            && let Some(context) = self.flows.table.get_mut(value)
            && let cid = (Cid { value, is_large: self.config.large_cids })
            && let Some(len) = context.compress_irregular(now, &self.parameters, cid, shape, packet, out)
        {
            self.last_cid = value;
            return Ok(len);
        }
        self.compress_in_context(shape, now, packet, out)
    }

    #[inline(never)]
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
            return for_shape!(is_v6, false, shape => match self.compress_regular(shape, now, packet, out) {
                Some(len) => Ok(len),
                None => self.compress_irregular(shape, now, packet, out),
            });
        }
        self.compress_in_general(now, packet, out)
    }
}
