//! What the bundlers of both framings know of the way to the far end.

use std::time::Duration;

use super::crc;
use super::outer::Outer;
use crate::{DropReason, Event, Output, Path, wire_len};

/// Every IPv4 host accepts packets of this length. On a narrower path the kernel fragments.
pub(super) const MIN_MTU: usize = 576;
pub(super) const MAX_MTU: usize = 9000;
/// However slow the line, frames are not made shorter than this.
const MIN_FRAME_LIMIT: usize = 160;
/// A piece shorter than this is not worth its header.
pub(super) const MIN_PIECE: usize = 32;

/// The peer cannot be reached. The drop has been counted.
pub(super) struct NoPath;

#[derive(Clone, Copy)]
pub(super) struct Wire {
    pub(super) outer: Outer,
    /// How long a new bundle stays open.
    pub(super) hold: Duration,
    /// The longest IP packet that is known to reach the far end.
    pub(super) mtu: usize,
    /// A lower limit, which a scheduler sets on a slow line.
    pub(super) frame_limit: usize,
}

impl Wire {
    #[inline]
    pub(super) fn path(&self, out: &mut dyn Output) -> Result<Path, NoPath> {
        out.path(self.outer.destination.ip())
            .ok_or(NoPath)
            .inspect_err(|_| out.counters().dropped(DropReason::NoRoute))
    }

    /// The longest frame, without its outer headers, by a route with this MTU.
    #[inline]
    pub(super) fn frame_len(&self, route_mtu: usize) -> usize {
        route_mtu.min(self.mtu).clamp(MIN_MTU, MAX_MTU).min(self.frame_limit.max(MIN_FRAME_LIMIT))
            - self.outer.len()
    }

    /// Keeps digests to a quarter of a frame.
    #[inline]
    pub(super) fn affordable_groups(&self, wanted: usize, route_mtu: usize) -> usize {
        wanted.min(self.frame_len(route_mtu) / 4 / crc::LEN)
    }

    /// Sends a frame with the number of packets that are lost if it is, or `None` if it holds only control messages.
    #[inline]
    pub(super) fn transmit(packet: &[u8], carried: Option<usize>, out: &mut dyn Output) {
        if let Some(carried) = carried {
            return out.transmit_bundle(packet, carried as u16);
        }
        out.counters().event(Event::UpkeepBytes, wire_len(packet) as u64);
        out.transmit(packet);
    }
}

/// Fills `place` from the front of `parts`.
pub(super) fn copy_parts(parts: &mut [&[u8]], mut place: &mut [u8]) {
    for part in parts {
        let taken;
        (taken, *part) = part.split_at(part.len().min(place.len()));
        place[..taken.len()].copy_from_slice(taken);
        place = &mut place[taken.len()..];
    }
}
