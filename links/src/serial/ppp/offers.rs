//! The IP-Compression-Protocol option of IPCP and IPV6CP: VJ (RFC 1332 §4) and ROHC (RFC 3241 §2).

use slimwire_codecs::{rohc, vj};

use super::automaton::Verdict;
use super::packet::{Choice, put};
use crate::serial::compression::{Compression, MAX_CID, RohcOffer, Version, VjOffer};

pub(super) const COMPRESSION: u8 = 2;

const VJ: u8 = 0x2d;
const ROHC: u8 = 0x03;
const PROFILES: u8 = 1;
const UNCOMPRESSED_PROFILE: u16 = 0x0000;
/// No segmentation.
const MRRU: u16 = 0;
/// The suggested value, which no profile heeds.
const MAX_HEADER: u16 = 168;

/// What one end can decompress.
#[derive(Clone, Copy, Default)]
pub(super) struct Offer {
    pub vj: Option<VjOffer>,
    pub rohc: Option<RohcOffer>,
}

#[derive(Clone)]
pub(super) struct Offers {
    pub ours: Offer,
    /// As far as our profile lets us use it.
    pub theirs: Offer,
    vj: bool,
    profiles: rohc::Profiles,
}

impl Offers {
    pub(crate) fn new(vj: bool, profiles: rohc::Profiles) -> Self {
        let ours = Offer {
            vj: vj.then_some(VjOffer { slots: vj::DEFAULT_SLOTS, compress_slot_id: true }),
            rohc: (!profiles.is_empty()).then_some(RohcOffer { max_cid: MAX_CID, profiles }),
        };
        Self { ours, theirs: Offer::default(), vj, profiles }
    }

    /// Starts ROHC in each direction for which it was agreed.
    pub(crate) fn start_rohc(&self, compression: &mut Compression, version: Version, seed: u64) {
        match self.theirs.rohc {
            Some(offer) => compression.send_rohc(offer, version, seed),
            None => compression.stop_rohc_for(version),
        }
        if self.ours.rohc.is_some() {
            compression.receive_rohc(seed);
        }
    }

    pub(crate) fn request(&self, list: &mut Vec<u8>) {
        // VJ goes first, for a peer that looks at just one.
        if let Some(VjOffer { slots, compress_slot_id }) = self.ours.vj {
            put(list, COMPRESSION, &[0, VJ, (slots - 1) as u8, compress_slot_id.into()]);
        }
        if let Some(RohcOffer { max_cid, profiles }) = self.ours.rohc {
            let mut ids: Vec<_> =
                profiles.iter().map(rohc::Profile::id).chain([UNCOMPRESSED_PROFILE]).collect();
            ids.sort_unstable();
            let mut value = words(&[ROHC.into(), max_cid, MRRU, MAX_HEADER]);
            put(&mut value, PROFILES, &words(&ids));
            put(list, COMPRESSION, &value);
        }
    }

    pub(crate) fn judge(&mut self, value: &[u8]) -> Verdict {
        if let Some(offer) = parse_vj(value).filter(|_| self.vj) {
            self.theirs.vj = Some(offer);
        } else if let Some(offer) = parse_rohc(value).filter(|_| !self.profiles.is_empty()) {
            // A peer with only ROHCv1 has no profile in common with us, and gets no ROHC.
            let profiles = offer.profiles.intersection(self.profiles);
            self.theirs.rohc = (!profiles.is_empty()).then_some(RohcOffer { profiles, ..offer });
        } else {
            return Verdict::Reject;
        }
        Verdict::Ack
    }

    /// A Nak also cuts our offers down to one, as RFC 3241 §2 advises.
    pub(crate) fn on_nak(&mut self, value: &[u8]) {
        let had_rohc = self.ours.rohc.take().is_some();
        match parse_vj(value) {
            Some(offer) if self.vj => self.ours.vj = Some(offer),
            _ if had_rohc => {}
            _ => self.ours.vj = None,
        }
    }

    pub(crate) fn on_reject(&mut self, value: &[u8]) {
        match value {
            [0, VJ, ..] => self.ours.vj = None,
            _ => self.ours.rohc = None,
        }
    }
}

fn words(words: &[u16]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_be_bytes()).collect()
}

fn parse_vj(value: &[u8]) -> Option<VjOffer> {
    let [0, VJ, max_slot_id, compress @ (0 | 1)] = *value else { return None };
    Some(VjOffer { slots: usize::from(max_slot_id) + 1, compress_slot_id: compress == 1 })
}

fn parse_rohc(value: &[u8]) -> Option<RohcOffer> {
    let [0, ROHC, high, low, _, _, _, _, ref suboptions @ ..] = *value else { return None };
    let ids = Choice::parse_all(suboptions)?.into_iter().find(|choice| choice.kind == PROFILES)?.value;
    let profiles = ids.as_chunks().0.iter().filter_map(|&id| rohc::Profile::from_id(u16::from_be_bytes(id)));
    Some(RohcOffer { max_cid: u16::from_be_bytes([high, low]), profiles: profiles.collect() })
}
