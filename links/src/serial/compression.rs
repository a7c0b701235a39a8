//! Sets up a line's header codecs as they are negotiated or detected, and applies the rules of serial lines to them.

use std::time::Duration;

use slimwire_codecs::packet::Ip;
use slimwire_codecs::vj::{self, Kind};
use slimwire_codecs::{Time, rohc};

use super::settings::MAX_MTU;
use crate::codec_set::{Arrival, CodecSet, Form, Selection};
use crate::{Counters, Direction, DropReason};

/// Enough for any packet, in any form.
pub(super) const ROOM: usize = MAX_MTU + rohc::MAX_EXPANSION;

/// The highest of the small CIDs, which are plenty for a serial line.
pub(super) const MAX_CID: u16 = 15;
const EXPIRY_INTERVAL: Duration = Duration::from_secs(1);

/// What a VJ decompressor takes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct VjOffer {
    pub slots: usize,
    pub compress_slot_id: bool,
}

/// What a ROHC decompressor takes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct RohcOffer {
    pub max_cid: u16,
    pub profiles: rohc::Profiles,
}

#[derive(Clone, Copy)]
pub(super) enum Version {
    V4,
    V6,
}

pub(super) fn form_of(kind: Kind) -> Form {
    match kind {
        Kind::Ip => Form::Plain,
        Kind::Compressed => Form::VjCompressed,
        Kind::Uncompressed => Form::VjUncompressed,
    }
}

#[derive(Default)]
pub(super) struct Compression {
    pub(super) codecs: CodecSet,
    /// All that the peer has offered, for either IP version.
    rohc_offer: Option<RohcOffer>,
    /// For each [`Version`].
    sends_rohc: [bool; 2],
    next_expiry: Time,
}

impl Compression {
    pub(crate) fn send_vj(&mut self, offer: Option<VjOffer>) {
        self.codecs.vj_tx = offer.map(|offer| vj::Compressor::new(offer.slots, offer.compress_slot_id));
    }

    pub(crate) fn receive_vj(&mut self, slots: Option<usize>) {
        self.codecs.vj_rx = slots.map(vj::Decompressor::new);
    }

    /// Adds what the peer offers for one IP version to what it offered for the other (RFC 3241 §3).
    pub(crate) fn send_rohc(&mut self, offer: RohcOffer, version: Version, seed: u64) {
        let both = self.rohc_offer.get_or_insert(offer);
        both.profiles = both.profiles.iter().chain(offer.profiles.iter()).collect();
        both.max_cid = both.max_cid.max(offer.max_cid).min(MAX_CID);
        let compressor = self.codecs.rohc_tx.get_or_insert_with(|| {
            let mut config = rohc::Config::default();
            (config.seed, config.uncompressed_fallback) = (seed, false);
            rohc::Compressor::new(&config)
        });
        compressor.set_profiles(both.profiles);
        compressor.set_max_cid(both.max_cid);
        self.sends_rohc[version as usize] = true;
    }

    pub(crate) fn stop_rohc_for(&mut self, version: Version) {
        self.sends_rohc[version as usize] = false;
    }

    pub(crate) fn stop_rohc(&mut self) {
        (self.codecs.rohc_tx, self.rohc_offer, self.sends_rohc) = Default::default();
    }

    pub(crate) fn receive_rohc(&mut self, seed: u64) {
        let mut config = rohc::Config::default();
        (config.seed, config.max_cid) = (seed, MAX_CID);
        self.codecs.rohc_rx.get_or_insert_with(|| rohc::Decompressor::new(&config));
    }

    /// Gives a packet the best form that fits `mtu`, as the packet itself does.
    pub(crate) fn compress<'a>(
        &mut self,
        now: Time,
        packet: Ip<'_>,
        mtu: usize,
        buffer: &'a mut [u8; ROOM],
        counters: &Counters,
    ) -> (Form, &'a mut [u8]) {
        let (plain, version) =
            (packet.bytes(), if matches!(packet, Ip::V4(_)) { Version::V4 } else { Version::V6 });
        let rohc = self.sends_rohc[version as usize];
        // Without its TCP profile, ROHC would compress the IP header alone.
        let has_rohc_tcp =
            rohc && self.rohc_offer.is_some_and(|offer| offer.profiles.contains(rohc::Profile::Tcp));
        let mut selection =
            Selection { rohc, vj: self.codecs.vj_tx.is_some() && !has_rohc_tcp, ..Selection::default() };
        self.codecs.rohc_tx.iter_mut().for_each(rohc::Compressor::start_frame);
        let (mut form, mut len) = self.codecs.compress_headers(now, plain, &selection, buffer, counters);
        if let Some(compressor) = self.codecs.rohc_tx.as_mut().filter(|_| form == Form::Rohc && len > mtu) {
            // The peer will never see this header, so the context must not rely on it.
            compressor.remove(compressor.last_cid());
            (selection.rohc, selection.vj) = (false, self.codecs.vj_tx.is_some());
            (form, len) = self.codecs.compress_headers(now, plain, &selection, buffer, counters);
        }
        counters.coded(form.codec(), Direction::Tx, plain.len(), len);
        (form, &mut buffer[..len])
    }

    /// Takes a ROHC frame's feedback, and says whether a packet follows it. Each frame has its own size of CID, in
    /// its feedback too (RFC 3241 §4).
    pub(crate) fn begin_rohc_frame(
        &mut self,
        now: Time,
        large_cids: bool,
        frame: &[u8],
        counters: &Counters,
    ) -> bool {
        self.codecs.rohc_rx.iter_mut().for_each(|decompressor| decompressor.set_large_cids(large_cids));
        let feedback = rohc::leading_feedback(frame);
        if feedback.is_empty() {
            return true;
        }
        self.codecs.rohc_tx.iter_mut().for_each(|compressor| compressor.set_large_cids(large_cids));
        self.codecs.receive_feedback(now, feedback, counters);
        self.codecs.rohc_tx.iter_mut().for_each(|compressor| compressor.set_large_cids(false));
        feedback.len() < frame.len()
    }

    /// The packet in a frame. It is `None` if the frame held none, or was refused and counted.
    pub(crate) fn restore<'a>(
        &mut self,
        now: Time,
        form: Form,
        frame: &[u8],
        buffer: &'a mut [u8; ROOM],
        counters: &Counters,
    ) -> Option<&'a mut [u8]> {
        let outcome = self.codecs.restore(Arrival { now, is_late: false, counters }, form, frame, buffer);
        let len = outcome.result.inspect_err(|&reason| counters.dropped(reason)).ok()?.len;
        (len > 0).then_some(&mut buffer[..len])
    }

    /// Counts a damaged frame.
    pub(crate) fn lose_frame(&mut self, damage: DropReason, counters: &Counters) {
        counters.dropped(damage);
        self.note_loss();
    }

    /// A lost frame may have belonged to any connection. Only tossing, as RFC 1144 does, would pass on wrong
    /// segments for TCP to catch. So each VJ slot is refused until a retransmission refreshes it.
    pub(crate) fn note_loss(&mut self) {
        self.codecs.vj_rx.iter_mut().for_each(vj::Decompressor::forget_all);
    }

    /// Frees the CIDs of idle flows. The decompressor keeps its own, since the peer may rely on them.
    pub(crate) fn expire(&mut self, now: Time) {
        if now >= self.next_expiry {
            self.next_expiry = now + EXPIRY_INTERVAL;
            self.codecs.expire_compressor(now);
        }
    }
}
