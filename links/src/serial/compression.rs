//! The codecs of one line, each present once it has been negotiated or detected.

use std::time::Duration;

use crate::DropReason;
use slimwire_codecs::packet::{Ip, protocol};
use slimwire_codecs::vj::{self, Kind};
use slimwire_codecs::{ContextInfo, Time, rohc};

use super::settings::MAX_MTU;
use crate::Table;
use crate::{Codec, Counters, Direction};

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

/// How a packet crosses. A plain one of either IP version is `Vj(Kind::Ip)`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Form {
    Vj(Kind),
    Rohc { large_cids: bool },
}

impl Form {
    pub(crate) const PLAIN: Self = Self::Vj(Kind::Ip);

    fn codec(self) -> Codec {
        match self {
            Self::PLAIN => Codec::Plain,
            Self::Vj(_) => Codec::Vj,
            Self::Rohc { .. } => Codec::Rohc,
        }
    }
}

#[derive(Default)]
pub(super) struct Compression {
    vj_tx: Option<vj::Compressor>,
    vj_rx: Option<vj::Decompressor>,
    rohc_tx: Option<RohcSender>,
    rohc_rx: Option<rohc::Decompressor>,
    next_expiry: Time,
}

struct RohcSender {
    compressor: rohc::Compressor,
    offer: RohcOffer,
    /// For each [`Version`].
    is_negotiated: [bool; 2],
}

impl Compression {
    pub(crate) fn send_vj(&mut self, offer: Option<VjOffer>) {
        self.vj_tx = offer.map(|offer| vj::Compressor::new(offer.slots, offer.compress_slot_id));
    }

    pub(crate) fn receive_vj(&mut self, slots: Option<usize>) {
        self.vj_rx = slots.map(vj::Decompressor::new);
    }

    /// Adds what the peer offers for one IP version to what it offered for the other (RFC 3241 §3).
    pub(crate) fn send_rohc(&mut self, offer: RohcOffer, version: Version, seed: u64) {
        let sender = self.rohc_tx.get_or_insert_with(|| {
            let mut config = rohc::Config::default();
            (config.seed, config.uncompressed_fallback) = (seed, false);
            RohcSender { compressor: rohc::Compressor::new(&config), offer, is_negotiated: [false; 2] }
        });
        sender.offer.profiles = sender.offer.profiles.iter().chain(offer.profiles.iter()).collect();
        sender.offer.max_cid = sender.offer.max_cid.max(offer.max_cid).min(MAX_CID);
        sender.compressor.set_profiles(sender.offer.profiles);
        sender.compressor.set_max_cid(sender.offer.max_cid);
        sender.is_negotiated[version as usize] = true;
    }

    pub(crate) fn stop_rohc_for(&mut self, version: Version) {
        self.rohc_tx.iter_mut().for_each(|sender| sender.is_negotiated[version as usize] = false);
    }

    pub(crate) fn stop_rohc(&mut self) {
        self.rohc_tx = None;
    }

    pub(crate) fn receive_rohc(&mut self, seed: u64) {
        let mut config = rohc::Config::default();
        (config.seed, config.max_cid) = (seed, MAX_CID);
        self.rohc_rx.get_or_insert_with(|| rohc::Decompressor::new(&config));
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
        let plain = packet.bytes();
        let vj_suits = self.vj_tx.is_some() && matches!(packet, Ip::V4(ip) if ip.protocol() == protocol::TCP);
        let (form, len) = if let Some(rohc) = &mut self.rohc_tx
            && let Some(len) = rohc.compress(now, packet, vj_suits, mtu, buffer)
        {
            (Form::Rohc { large_cids: false }, len)
        } else if let Some(vj) = &mut self.vj_tx
            && let Ok((kind, len)) = vj.compress(now, plain, buffer)
        {
            (Form::Vj(kind), len)
        } else {
            buffer[..plain.len()].copy_from_slice(plain);
            (Form::PLAIN, plain.len())
        };
        counters.coded(form.codec(), Direction::Tx, plain.len(), len);
        (form, &mut buffer[..len])
    }

    /// The packet in a frame. `None` for mere feedback, and for a frame that was refused and counted.
    pub(crate) fn restore<'a>(
        &mut self,
        now: Time,
        form: Form,
        frame: &[u8],
        buffer: &'a mut [u8; ROOM],
        counters: &Counters,
    ) -> Option<&'a mut [u8]> {
        let restored = match (form, &mut self.vj_rx) {
            (Form::PLAIN, _) => {
                buffer[..frame.len()].copy_from_slice(frame);
                Ok(frame.len())
            }
            (Form::Vj(kind), Some(vj)) => vj.decompress(now, kind, frame, buffer).map_err(Into::into),
            (Form::Vj(_), None) => Err(DropReason::NotNegotiated),
            (Form::Rohc { large_cids }, _) => self.restore_rohc(now, large_cids, frame, buffer),
        };
        let len = restored.inspect_err(|&reason| counters.dropped(reason)).ok().filter(|&len| len > 0)?;
        counters.coded(form.codec(), Direction::Rx, len, frame.len());
        Some(&mut buffer[..len])
    }

    /// RFC 3241 §4: each frame has its own size of CID, in feedback too.
    fn restore_rohc(
        &mut self,
        now: Time,
        large_cids: bool,
        frame: &[u8],
        out: &mut [u8],
    ) -> Result<usize, DropReason> {
        let feedback = rohc::leading_feedback(frame);
        if let Some(RohcSender { compressor, .. }) = self.rohc_tx.as_mut().filter(|_| !feedback.is_empty()) {
            compressor.set_large_cids(large_cids);
            let taken = compressor.feedback(now, feedback);
            compressor.set_large_cids(false);
            if feedback.len() == frame.len() {
                return taken.map(|()| 0).map_err(Into::into);
            }
        }
        let decompressor = self.rohc_rx.as_mut().ok_or(DropReason::NotNegotiated)?;
        decompressor.set_large_cids(large_cids);
        Ok(decompressor.decompress(now, frame, out)?.len)
    }

    /// Writes the feedback that the last ROHC frame called for, in that frame's size of CID.
    pub(crate) fn take_feedback(&mut self, now: Time, out: &mut [u8]) -> usize {
        self.rohc_rx.as_mut().map_or(0, |decompressor| decompressor.take_feedback(now, out))
    }

    /// Counts a damaged frame.
    ///
    /// It may have belonged to any connection. Merely to toss, as RFC 1144 does, would pass on wrong segments
    /// for TCP to catch; so each slot is refused until TCP's retransmission refreshes it.
    pub(crate) fn lose_frame(&mut self, damage: DropReason, counters: &Counters) {
        counters.dropped(damage);
        self.vj_rx.iter_mut().for_each(vj::Decompressor::forget_all);
    }

    /// Frees the CIDs of idle flows, now and then. The decompressor keeps its own: the peer may count on them.
    pub(crate) fn expire(&mut self, now: Time) {
        if now >= self.next_expiry {
            self.next_expiry = now + EXPIRY_INTERVAL;
            self.rohc_tx.iter_mut().for_each(|rohc| rohc.compressor.expire(now));
        }
    }

    pub(crate) fn count_contexts(&self, counters: &Counters) {
        counters.set_contexts(Codec::Vj, Direction::Tx, self.vj_tx.as_ref().map_or(0, |it| it.len()));
        counters.set_contexts(Codec::Vj, Direction::Rx, self.vj_rx.as_ref().map_or(0, |it| it.len()));
        counters.set_contexts(
            Codec::Rohc,
            Direction::Tx,
            self.rohc_tx.as_ref().map_or(0, |it| it.compressor.len()),
        );
        counters.set_contexts(Codec::Rohc, Direction::Rx, self.rohc_rx.as_ref().map_or(0, |it| it.len()));
    }

    pub(crate) fn contexts(&self, table: Table, from: u32, limit: usize) -> Vec<ContextInfo> {
        let cid = u16::try_from(from).unwrap_or(u16::MAX);
        match (table.codec, table.direction) {
            (Codec::Vj, Direction::Tx) => {
                self.vj_tx.iter().flat_map(|it| it.contexts(from)).take(limit).collect()
            }
            (Codec::Vj, Direction::Rx) => {
                self.vj_rx.iter().flat_map(|it| it.contexts(from)).take(limit).collect()
            }
            (Codec::Rohc, Direction::Tx) => {
                self.rohc_tx.iter().flat_map(|it| it.compressor.contexts(cid)).take(limit).collect()
            }
            (Codec::Rohc, Direction::Rx) => {
                self.rohc_rx.iter().flat_map(|it| it.contexts(cid)).take(limit).collect()
            }
            _ => Vec::new(),
        }
    }

    pub(crate) fn remove(&mut self, table: Table, id: u32) -> bool {
        let cid = u16::try_from(id).unwrap_or(u16::MAX);
        match (table.codec, table.direction) {
            (Codec::Vj, Direction::Tx) => self.vj_tx.as_mut().is_some_and(|it| it.remove(id)),
            (Codec::Vj, Direction::Rx) => self.vj_rx.as_mut().is_some_and(|it| it.remove(id)),
            (Codec::Rohc, Direction::Tx) => self.rohc_tx.as_mut().is_some_and(|it| it.compressor.remove(cid)),
            (Codec::Rohc, Direction::Rx) => self.rohc_rx.as_mut().is_some_and(|it| it.remove(cid)),
            _ => false,
        }
    }

    pub(crate) fn flush(&mut self) {
        if let Some(vj) = &mut self.vj_tx {
            (0..vj::MAX_SLOTS as u32).for_each(|id| _ = vj.remove(id));
        }
        self.vj_rx.iter_mut().for_each(vj::Decompressor::forget_all);
        self.rohc_tx.iter_mut().for_each(|rohc| rohc.compressor.reset());
        self.rohc_rx.iter_mut().for_each(rohc::Decompressor::reset);
    }
}

impl RohcSender {
    fn compress(
        &mut self,
        now: Time,
        packet: Ip<'_>,
        vj_suits: bool,
        mtu: usize,
        out: &mut [u8],
    ) -> Option<usize> {
        let version = if matches!(packet, Ip::V4(_)) { Version::V4 } else { Version::V6 };
        // Without its TCP profile, ROHC would compress the IP header alone.
        let beats_vj = || self.offer.profiles.contains(rohc::Profile::Tcp);
        if !self.is_negotiated[version as usize] || vj_suits && !beats_vj() {
            return None;
        }
        self.compressor.start_frame();
        let len = self.compressor.compress(now, packet.bytes(), out).ok()?;
        if len > mtu {
            // The peer will never see this packet's news, so the context must not count on it.
            self.compressor.remove(self.compressor.last_cid());
            return None;
        }
        Some(len)
    }
}
