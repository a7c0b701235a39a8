//! Chooses each packet's codecs, and compresses it.

use std::cell::RefCell;
use std::time::Duration;

use crate::DropReason;
use crate::Event;
use slimwire_codecs::packet::{Flow, Ip, protocol::TCP};
use slimwire_codecs::{Time, ipcomp, rohc, vj};

use super::bundler::Bundler;
use super::frame::{MAX_PACKET_LEN, MAX_PACKETS, protocol};
use super::peer::{ACCEPTS_DEFLATE, ACCEPTS_VJ, Capabilities};
use crate::{Codec, Counters, Direction};
use crate::{Output, Profile};

/// In how many bundles a change is sent: on a clean link, and at most.
const REPETITIONS: u8 = 3;
const MOST_REPETITIONS: u8 = 16;
/// On a lossy link. A packet that cannot be restored leaves the others of its digest unverifiable.
const LOSSY_PACKETS_PER_DIGEST: usize = 2;
const VJ_REST: Duration = Duration::from_secs(2);

const SCRATCH_LEN: usize = 1 + MAX_PACKET_LEN + rohc::MAX_EXPANSION;

thread_local! {
    /// A subframe's protocol and content, and the same deflated. One pair serves all the lanes of a worker.
    static SCRATCH: RefCell<[Vec<u8>; 2]> = RefCell::new([vec![0; SCRATCH_LEN], vec![0; SCRATCH_LEN]]);
}

/// What both our profile and the far end allow.
#[derive(Default)]
struct Policy {
    vj: bool,
    /// The level, and the length from which it is tried.
    deflate: Option<(ipcomp::Level, usize)>,
}

pub(super) struct Sender {
    pub(super) bundler: Bundler,
    pub(super) rohc: rohc::Compressor,
    pub(super) vj: vj::Compressor,
    vj_rests_until: Time,
    backoff: ipcomp::Backoff,
    profile: Profile,
    terms: Capabilities,
    policy: Policy,
    /// The bundle that ROHC is counting its confidence in.
    frame: Option<u32>,
}

impl Sender {
    pub(super) fn new(bundler: Bundler, rohc: &rohc::Config, profile: Profile) -> Self {
        let (backoff, terms, policy) = Default::default();
        let (rohc, vj) = (rohc::Compressor::new(rohc), vj::Compressor::new(vj::MAX_SLOTS, true));
        let mut sender = Self {
            bundler,
            rohc,
            vj,
            vj_rests_until: Time::ZERO,
            backoff,
            profile,
            terms,
            policy,
            frame: None,
        };
        sender.agree();
        sender
    }

    pub(super) fn set_profile(&mut self, profile: Profile) {
        self.profile = profile;
        self.agree();
    }

    #[inline]
    pub(super) fn set_terms(&mut self, terms: Capabilities) {
        if terms != self.terms {
            if terms.generation != self.terms.generation {
                self.forget();
            }
            self.terms = terms;
            self.agree();
        }
    }

    /// Makes every flow start afresh.
    pub(super) fn forget(&mut self) {
        self.rohc.reset();
        self.vj = vj::Compressor::new(vj::MAX_SLOTS, true);
        self.backoff.clear();
    }

    /// The far end has lost its VJ slots. VJ rests until keepalives can tell whether more loss is to come, since
    /// each loss would cost all that is in flight, and TCP a timeout.
    pub(super) fn refresh_vj(&mut self, now: Time) {
        self.vj.refresh_all();
        self.vj_rests_until = now + VJ_REST;
    }

    fn agree(&mut self) {
        let (profile, terms) = (&self.profile, self.terms);
        let rohc_profiles = profile.rohc.intersection(rohc::Profiles::from_bits(terms.rohc_profiles));
        let is_lossy = terms.burst > 0;
        self.rohc.set_profiles(rohc_profiles);
        self.rohc.set_max_cid(profile.max_cid().min(terms.max_cid));
        self.rohc
            .set_repetitions(REPETITIONS.saturating_add(terms.burst.saturating_mul(2)).min(MOST_REPETITIONS));
        self.bundler.hold = profile.hold.longest();
        self.bundler.packets_per_digest = if is_lossy { LOSSY_PACKETS_PER_DIGEST } else { MAX_PACKETS };
        let has_rohc_tcp = rohc_profiles.contains(rohc::Profile::Tcp);
        let level = ipcomp::Level::try_from(profile.deflate_level).unwrap_or_default();
        self.policy = Policy {
            // Each loss costs VJ a round trip's worth of segments, which is more than it saves.
            vj: profile.vj && terms.codecs & ACCEPTS_VJ != 0 && !has_rohc_tcp && !is_lossy,
            deflate: (profile.ipcomp && terms.codecs & ACCEPTS_DEFLATE != 0)
                .then_some((level, profile.deflate_threshold)),
        };
    }

    #[inline]
    pub(super) fn send(&mut self, now: Time, packet: &[u8], out: &mut dyn Output) {
        if packet.len() > MAX_PACKET_LEN {
            return out.counters().dropped(DropReason::TooBig);
        }
        if self.frame.replace(self.bundler.sequence()) != Some(self.bundler.sequence()) {
            self.rohc.start_frame();
        }
        self.rohc.set_frame_room(self.bundler.room());
        SCRATCH.with_borrow_mut(|[subframe, deflated]| {
            let counters = out.counters();
            let (codec, protocol, len) = self.compress_headers(now, packet, &mut subframe[1..], counters);
            subframe[0] = protocol;
            let deflated_len = self.deflate(packet, &subframe[..1 + len], deflated);
            if codec != Codec::Plain || deflated_len.is_none() {
                counters.coded(codec, Direction::Tx, packet.len(), len);
            }
            let (protocol, content) =
                deflated_len.map_or((protocol, &subframe[1..1 + len]), |deflated_len| {
                    counters.coded(Codec::Ipcomp, Direction::Tx, len, deflated_len);
                    (protocol::DEFLATED, &deflated[..deflated_len])
                });
            if self.bundler.add_packet(now, protocol, content, packet, codec == Codec::Rohc, out).is_err() {
                // The far end will see no gap, so no context may count on this packet.
                self.forget();
            }
        });
    }

    /// Returns the codec that took the packet, and the protocol and length of what it wrote.
    #[inline]
    fn compress_headers(
        &mut self,
        now: Time,
        packet: &[u8],
        out: &mut [u8],
        counters: &Counters,
    ) -> (Codec, u8, usize) {
        if self.policy.vj
            && now >= self.vj_rests_until
            && matches!(Ip::new(packet), Some(Ip::V4(ip)) if ip.protocol() == TCP)
        {
            if let Ok((kind @ (vj::Kind::Compressed | vj::Kind::Uncompressed), len)) =
                self.vj.compress(now, packet, out)
            {
                return (Codec::Vj, kind.ppp_protocol() as u8, len);
            }
        } else {
            match self.rohc.compress(now, packet, out) {
                Ok(len) => return (Codec::Rohc, protocol::ROHC_LARGE_CIDS, len),
                Err(rohc::Refusal::TableFull) => counters.event(Event::TableFull, 1),
                Err(_) => {}
            }
        }
        out[..packet.len()].copy_from_slice(packet);
        let is_ipv6 = matches!(Ip::new(packet), Some(Ip::V6(_)));
        (Codec::Plain, if is_ipv6 { protocol::IPV6 } else { protocol::IPV4 }, packet.len())
    }

    #[inline]
    fn deflate(&mut self, packet: &[u8], subframe: &[u8], out: &mut [u8]) -> Option<usize> {
        let (level, _) = self.policy.deflate.filter(|(_, threshold)| subframe.len() > *threshold)?;
        self.backoff
            .deflate(Flow::of(Ip::new(packet)?), level, subframe, out)
            .filter(|&len| len < subframe.len() - 1)
    }
}
