//! Late packets on a channel that reorders.
//!
//! A late packet was compressed before changes that its reference already holds. So the last few references are
//! kept, and it is restored against the one that came closest before it.

use super::arrival::Arrival;
use super::decoded::Decoded;
use super::receiver::Receiver;
use super::reference::{Header, Reference};
use crate::rohc::Profile;
use crate::rohc::framing::Packet;
use crate::rohc::window::Serial;

impl Receiver {
    /// Keeps the current reference, among at most `depth`, before another takes its place.
    pub(crate) fn keep_reference(&mut self, depth: usize) {
        let earlier = &mut self.rare.get_or_insert_default().earlier;
        earlier.truncate(depth.saturating_sub(1));
        earlier.push_front(self.reference.clone());
    }

    pub(super) fn forget_earlier(&mut self) {
        self.rare.iter_mut().for_each(|rare| rare.earlier.clear());
    }

    /// Restores a CO packet if it is late, and an earlier reference suits it.
    pub(crate) fn decode_late(
        &self,
        packet: &Packet<'_>,
        arrival: Arrival,
        out: &mut [u8],
    ) -> Option<Decoded> {
        let earlier = &self.rare.as_ref().filter(|rare| !rare.earlier.is_empty())?.earlier;
        let lead = |decoded: &Decoded, reference: &Reference| {
            decoded.control.msn.distance_from(reference.control.msn)
        };
        // ESP's sequence number is wider than the MSN, in which a long jump forwards can look like one back.
        let is_in_order = |decoded: Decoded, out: &[u8]| match Header::new(decoded.layout, out).own_sequence()
        {
            Some(sequence) if decoded.layout.profile == Profile::Esp => {
                sequence.distance_from(self.reference.sequence()) >= 0
            }
            _ => lead(&decoded, &self.reference) >= 0,
        };
        if self.decode(packet, arrival, out).is_ok_and(|decoded| is_in_order(decoded, out)) {
            return None;
        }
        // Even the decoded sequence number depends on the reference, so each one is tried.
        earlier.iter().find_map(|reference| {
            let decoded = self.decode_against(reference, packet, arrival, out).ok()?;
            let closest = earlier.iter().map(|other| lead(&decoded, other)).filter(|&lead| lead > 0).min()?;
            (lead(&decoded, &self.reference) < 0 && lead(&decoded, reference) == closest).then_some(decoded)
        })
    }
}
