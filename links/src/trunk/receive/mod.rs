//! Restores, verifies and delivers the packets of a bundle, whichever framing brought it.

mod batch;
mod losses;
mod pending;

use std::cell::RefCell;
use std::time::Duration;

use slimwire_codecs::Time;

pub(super) use batch::Batch;
use losses::Losses;
use pending::Pending;

use super::crc;
use super::mss::Clamp;
use super::peer::Peer;
use crate::codec_set::{Arrival, CodecSet};
use crate::{CACHED_CONTEXTS, Counters, Direction, DropReason, Event, Output};

thread_local! {
    /// One buffer serves all the lanes of a worker.
    static PENDING: RefCell<Pending> = RefCell::new(Pending::new());
}

/// What a lane remembers from one bundle to the next.
#[derive(Default)]
pub(super) struct Receiver {
    /// A bit for each CID that has missed nothing since its last IR.
    proven: Vec<u64>,
    /// The far end should be told to refresh its VJ slots.
    pub(super) wants_vj_refresh: bool,
    /// The far end has asked us to refresh ours.
    pub(super) owes_vj_refresh: bool,
    /// The far end's last acknowledgement of our history, until the sender has taken it.
    pub(super) history_ack: Vec<u8>,
    /// The far end has asked us to empty our history.
    pub(super) owes_history_reset: bool,
    /// A context is damaged, so its feedback must not wait.
    pub(super) needs_repair: bool,
    pub(super) losses: Losses,
}

impl Receiver {
    #[inline]
    fn is_proven(&self, cid: u16) -> bool {
        self.proven.get(usize::from(cid / 64)).is_some_and(|word| word >> (cid % 64) & 1 != 0)
    }

    fn set_proven(&mut self, cid: u16, is_proven: bool) {
        let (word, bit) = (usize::from(cid / 64), cid % 64);
        self.proven.resize(self.proven.len().max(word + 1), 0);
        self.proven[word] = self.proven[word] & !(1 << bit) | u64::from(is_proven) << bit;
    }

    /// Something is missing, and any context may have needed it.
    fn distrust_all(&mut self, codecs: &mut CodecSet) {
        self.proven.fill(0);
        // VJ has no check of its own, and each packet builds on the one before.
        if let Some(vj) = codecs.vj_rx.as_mut().filter(|vj| !vj.is_empty()) {
            self.wants_vj_refresh = true;
            vj.forget_all();
        }
    }

    /// A packet of this context may have been restored wrongly.
    fn suspect(&mut self, codecs: &mut CodecSet, cid: u16) {
        self.set_proven(cid, false);
        self.needs_repair = true;
        codecs.rohc_rx.iter_mut().for_each(|rohc| rohc.request_refresh(cid));
    }
}

/// All that reading a frame needs.
pub(super) struct Reception<'a> {
    pub(super) now: Time,
    pub(super) peer: &'a Peer,
    pub(super) codecs: &'a mut CodecSet,
    pub(super) receiver: &'a mut Receiver,
    /// With `clamp_mss`: the longest packet that is never split.
    pub(super) max_tcp_packet: Option<usize>,
}

impl Reception<'_> {
    /// The far end has restarted.
    pub(super) fn restart(&mut self) {
        self.receiver.distrust_all(self.codecs);
        self.codecs.reset_decompressors();
        self.codecs.history_rx = Default::default();
    }

    /// Notes that something is missing before the bundle that arrived at this time, and returns the silence before it.
    pub(super) fn note_gap(&mut self, arrived: Time) -> Duration {
        self.receiver.distrust_all(self.codecs);
        self.receiver.losses.silence_before(arrived)
    }

    /// Counts missing bundles, and returns the length of the loss in packets of one call.
    pub(super) fn count_missing(&mut self, missing: u32, silence: Duration) -> u8 {
        self.receiver.losses.note_missing(missing, silence)
    }

    /// Notes that a bundle has come after it was given up.
    pub(super) fn note_late(&mut self, counters: &Counters) {
        self.receiver.losses.note_found();
        counters.event(Event::BundlesLate, 1);
    }

    /// Starts to fetch the contexts of these ROHC packets, if there are too many contexts for the cache.
    #[inline]
    pub(super) fn prefetch<'p>(&self, packets: impl Iterator<Item = &'p [u8]>) {
        if let Some(rohc) = &self.codecs.rohc_rx
            && self.codecs.rohc_contexts(Direction::Rx) > CACHED_CONTEXTS
        {
            packets.for_each(|packet| rohc.prefetch(packet));
        }
    }

    /// Has `read` pass a bundle's subframes to a batch and return its digests, and then delivers what is right.
    #[inline]
    pub(super) fn read_bundle<'d>(
        &mut self,
        is_late: bool,
        outer_ecn: u8,
        out: &mut dyn Output,
        read: impl FnOnce(&mut Batch<'_>) -> &'d [[u8; crc::LEN]],
    ) {
        let Self { now, codecs, receiver, max_tcp_packet, .. } = self;
        receiver.losses.note_bundle(*now);
        PENDING.with_borrow_mut(|pending| {
            let counters = out.counters();
            counters.event(Event::BundlesReceived, 1);
            let arrival = Arrival { now: *now, is_late, counters };
            let digests = read(&mut Batch { arrival, codecs, receiver, pending });
            pending.verify(digests, counters, |cid| {
                if !is_late {
                    receiver.suspect(codecs, cid);
                }
            });
            if super::ecn::affects_packets(outer_ecn) || max_tcp_packet.is_some() {
                pending.retain(|packet| decapsulate(packet, outer_ecn, *max_tcp_packet, counters));
            }
            pending.deliver(out);
        });
    }
}

/// Makes the changes that the tunnel's exit owes a restored packet, and says whether it may go on.
fn decapsulate(packet: &mut [u8], outer_ecn: u8, max_tcp_packet: Option<usize>, counters: &Counters) -> bool {
    if let Some(clamp) = max_tcp_packet.and_then(|max| Clamp::of(packet, max)) {
        counters.event(Event::MssClamped, 1);
        clamp.apply(packet);
    }
    let may_go_on = super::ecn::decapsulate(outer_ecn, packet);
    if !may_go_on {
        counters.dropped(DropReason::CongestionExperienced);
    }
    may_go_on
}
