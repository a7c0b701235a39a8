//! The [`Output`] that a shaped link's own lane sees. It charges each frame to the rate limits.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::time::Duration;

use slimwire_codecs::Time;

use super::pacer::Pacer;
use crate::{Counters, Egress, Output, Path, PathReport, PlainRoute, Restored, wire_len};

/// With more frames than this waiting, the oldest is sent at once.
const MAX_HELD: usize = 64;
/// Frames this short, such as acknowledgements, may leave out of turn.
const MAX_CONTROL_LEN: usize = 128;

/// The later pieces of a split packet. Each waits for a turn, so that other lanes can send between them.
#[derive(Default)]
pub(super) struct HeldFrames {
    pub(super) is_splitting: bool,
    /// Each with the number of plain packets that it carries.
    frames: VecDeque<(Vec<u8>, u16)>,
    spares: Vec<Vec<u8>>,
}

impl HeldFrames {
    pub(super) fn is_empty(&self) -> bool {
        self.frames.is_empty()
    }

    pub(super) fn free_spares(&mut self) {
        self.spares = Vec::new();
    }
}

pub(super) struct Meter<'a> {
    now: Time,
    pub(super) pacer: &'a mut Pacer,
    held: &'a mut HeldFrames,
    out: &'a mut dyn Output,
    /// Whether the lane is waiting for its turn.
    pub(super) is_out_of_turn: bool,
    /// The bytes that the lane has produced through this meter, with the line's overhead.
    pub(super) produced: usize,
    /// The bytes that have left through it.
    pub(super) sent: usize,
}

impl<'a> Meter<'a> {
    #[inline]
    pub(super) fn new(
        now: Time,
        pacer: &'a mut Pacer,
        held: &'a mut HeldFrames,
        out: &'a mut dyn Output,
    ) -> Self {
        Self { now, pacer, held, out, is_out_of_turn: false, produced: 0, sent: 0 }
    }

    /// Sends the oldest held frame, and says whether there was one.
    pub(super) fn release_frame(&mut self) -> bool {
        let Some((mut frame, carried)) = self.held.frames.pop_front() else { return false };
        self.charge(wire_len(&frame));
        self.out.transmit_bundle(&frame, carried);
        frame.clear();
        self.held.spares.push(frame);
        true
    }

    #[inline]
    fn charge(&mut self, len: usize) {
        let len = len + self.pacer.overhead();
        self.sent += len;
        self.pacer.charge(self.now, len);
    }
}

// A wrapper that inherited a default method would silently hide the worker's.
#[deny(clippy::missing_trait_methods)]
impl Output for Meter<'_> {
    fn transmit(&mut self, packet: &[u8]) {
        self.transmit_bundle(packet, 1);
    }

    fn transmit_bundle(&mut self, packet: &[u8], carried: u16) {
        self.produced += wire_len(packet) + self.pacer.overhead();
        let must_wait = self.sent > 0 || self.is_out_of_turn && packet.len() > MAX_CONTROL_LEN;
        if self.held.is_empty() && !(self.held.is_splitting && must_wait) {
            self.charge(wire_len(packet));
            return self.out.transmit_bundle(packet, carried);
        }
        if self.held.frames.len() == MAX_HELD {
            self.release_frame();
        }
        let mut frame = self.held.spares.pop().unwrap_or_default();
        frame.extend_from_slice(packet);
        self.held.frames.push_back((frame, carried));
    }

    fn bypass(&mut self, packet: &[u8]) {
        self.produced += packet.len() + self.pacer.overhead();
        self.charge(packet.len());
        self.out.bypass(packet);
    }

    fn report_path(&mut self, report: PathReport) {
        self.pacer.take_report(self.now, report);
    }

    fn report_round_trip(&mut self, round_trip: Duration) {
        self.pacer.shared.note_round_trip(round_trip.as_nanos() as u64);
    }

    fn deliver(&mut self, packet: &mut [u8]) {
        self.out.deliver(packet);
    }

    fn deliver_batch(&mut self, bytes: &mut [u8], packets: &[Restored]) {
        self.out.deliver_batch(bytes, packets);
    }

    fn plain_route(&mut self, to: IpAddr) -> Option<PlainRoute> {
        self.out.plain_route(to)
    }

    fn accepts_plain(&mut self) -> bool {
        self.out.accepts_plain()
    }

    fn give_to_host(&mut self, packet: &[u8]) {
        self.out.give_to_host(packet);
    }

    fn path(&mut self, to: IpAddr) -> Option<Path> {
        self.out.path(to)
    }

    fn egress(&mut self, to: IpAddr) -> Egress {
        self.out.egress(to)
    }

    fn set_up(&mut self, up: bool) {
        self.out.set_up(up);
    }

    fn counters(&self) -> &Counters {
        self.out.counters()
    }
}
