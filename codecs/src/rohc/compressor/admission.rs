//! Chooses a packet's profile, and decides when its flow gets a context.

use std::ops::RangeInclusive;
use std::time::Duration;

use super::Compressor;
use super::candidates::Candidate;
use super::context::{Body, Context, Parsed};
use crate::Time;
use crate::packet::{Rtp, Udp, protocol};
use crate::rohc::framing::Cid;
use crate::rohc::headers::Network;
use crate::rohc::v2::{self, Header, Layout};
use crate::rohc::window::Serial;
use crate::rohc::{Profile, Refusal, tcp};

/// With the marker bit, these are RTCP's packet types (RFC 5761 §4).
const RTCP_PAYLOAD_TYPES: RangeInclusive<u8> = 64..=95;

/// Two packets with one SSRC are RTP if the sequence number rose by this much.
const RTP_SEQUENCE_STEPS: RangeInclusive<i64> = 1..=64;

/// A flow that has long been plain UDP is tested for RTP on two packets in this many.
const RTP_PROBE_PERIOD: u64 = 32;

const FIRST_USER_PORT: u16 = 1024;

/// How long the flow on CID 0 must have been silent for a call to take its place.
const CID_0_SILENCE: Duration = Duration::from_secs(1);

/// Whether a header has all its CSRCs, and is not RTCP.
#[inline(always)]
pub(super) fn may_be_rtp(header: Header<'_>) -> bool {
    Rtp::new(header.rtp()).is_some() && !RTCP_PAYLOAD_TYPES.contains(&header.payload_type())
}

/// Whether to test the next packet for RTP, in a UDP flow that has already sent this many packets.
pub(super) fn probes_for_rtp(packets: u64) -> bool {
    packets <= RTP_PROBE_PERIOD || packets % RTP_PROBE_PERIOD < 2
}

impl Compressor {
    /// Finds or makes the context that compresses `packet`.
    pub(super) fn admit<'a>(&mut self, now: Time, packet: &'a [u8]) -> Result<(u16, Parsed<'a>), Refusal> {
        let network = Network::parse(packet).ok_or(Refusal::NoProfile)?;
        let profiles = self.config.profiles;
        if profiles.contains(Profile::Tcp)
            && let Some(header) = tcp::Header::parse(network, packet)
        {
            return self.admit_tcp(now, header);
        }
        let header_for = |profile: Profile| {
            let layout = profiles.contains(profile).then(|| Layout::of(profile, network, packet))??;
            Some(Header::new(layout, packet))
        };
        let (rtp, transport) = match network.protocol {
            protocol::UDP => (Some(Profile::Rtp), Profile::Udp),
            protocol::UDP_LITE => (Some(Profile::UdpLiteRtp), Profile::UdpLite),
            protocol::ESP => (None, Profile::Esp),
            _ => (None, Profile::Ip),
        };

        let rtp = rtp.and_then(header_for).filter(|&rtp| may_be_rtp(rtp));
        if let Some(rtp) = rtp.map(Parsed::V2)
            && let Some(cid) = self.find(rtp)
        {
            return Ok((cid, rtp));
        }
        let other = header_for(transport).or_else(|| header_for(Profile::Ip)).map(Parsed::V2);
        let other_cid = other.and_then(|other| self.find(other));
        if let Some(rtp) = rtp
            && let Some(cid) = self.admit_rtp(now, rtp, other, other_cid)
        {
            return Ok((cid, Parsed::V2(rtp)));
        }

        let other = other.ok_or(Refusal::NoProfile)?;
        Ok((other_cid.map_or_else(|| self.admit_flow(now, other), Ok)?, other))
    }

    #[inline]
    fn admit_tcp<'a>(&mut self, now: Time, header: tcp::Header<'a>) -> Result<(u16, Parsed<'a>), Refusal> {
        let parsed = Parsed::Tcp(header, None);
        let cid = self.find(parsed).map_or_else(|| self.admit_flow(now, parsed), Ok)?;
        let is_starting =
            |context: &Context| matches!(&context.body, Body::Tcp(sender) if sender.is_starting());
        let base = self.flows.table.get(cid).is_some_and(is_starting).then(|| self.base_for(now, header));
        Ok((cid, Parsed::Tcp(header, base.flatten())))
    }

    /// A context that the decompressor surely holds, and that `header` can be derived from.
    fn base_for(&self, now: Time, header: tcp::Header<'_>) -> Option<tcp::Base> {
        let value = self.bases.get(&self.hasher, header)?;
        let context =
            self.flows.table.get(value).filter(|context| !context.is_idle(now, &self.parameters))?;
        let Body::Tcp(base) = &context.body else { return None };
        let cid = Cid { value, is_large: self.config.large_cids };
        base.can_be_base_of(header).then(|| tcp::Base::new(cid, base.header()))
    }

    /// Makes a context for a flow that has none, unless it must first show that it has more than one packet.
    fn admit_flow(&mut self, now: Time, parsed: Parsed<'_>) -> Result<u16, Refusal> {
        let hash = self.hasher.flow(parsed);
        if !self.config.uncompressed_fallback
            && self.note_candidate(now, hash, Candidate::default()).is_none()
        {
            return Err(Refusal::FirstPacket);
        }
        self.create(now, parsed, None)
    }

    /// Finds or creates the one context of the uncompressed profile, for which a CID is reserved.
    pub(super) fn admit_uncompressed(&mut self, now: Time) -> u16 {
        self.find(Parsed::Uncompressed).unwrap_or_else(|| {
            let cid = self.flows.table.lowest_free().min(self.config.highest_cid());
            self.install(now, cid, Parsed::Uncompressed, None)
        })
    }

    #[inline(always)]
    fn find(&self, parsed: Parsed<'_>) -> Option<u16> {
        self.flows.find(self.hasher.flow(parsed), |context| context.serves(parsed))
    }

    fn note_candidate(&mut self, now: Time, hash: u32, candidate: Candidate) -> Option<Candidate> {
        self.candidates.note(now, hash, candidate, usize::from(self.config.highest_cid()) + 1)
    }

    /// Creates an RTP context for a packet that looks like RTP, if its flow behaves like RTP. Otherwise the packet uses
    /// the profile of `other`.
    fn admit_rtp(
        &mut self,
        now: Time,
        rtp: Header<'_>,
        other: Option<Parsed<'_>>,
        other_cid: Option<u16>,
    ) -> Option<u16> {
        let other_packets =
            other_cid.and_then(|cid| self.flows.table.get(cid)).map_or(0, |other| other.usage.packets);
        if !probes_for_rtp(other_packets) {
            return None;
        }
        let parsed = Parsed::V2(rtp);
        let this = Candidate { sequence: rtp.own_sequence()? as u16, timestamp: rtp.timestamp() };
        let other_hash = other.map(|other| self.hasher.flow(other));

        if let Some(last) = self.note_candidate(now, self.hasher.flow(parsed), this) {
            let step = this.sequence.distance_from(last.sequence);
            if !RTP_SEQUENCE_STEPS.contains(&step) {
                return None;
            }
            if let Some(cid) = other_cid.filter(|_| other_packets == 1) {
                self.flows.remove(cid);
            }
            let timestamp_step = (step == 1).then(|| this.timestamp.distance_from(last.timestamp));
            let cid = self.create(now, parsed, timestamp_step).ok()?;
            other_hash.inspect(|&hash| self.candidates.forget(hash));
            return Some(cid);
        }

        // A flow's first packet needs an IR anyway, so it is assumed to be RTP, once for each pair of ports.
        let udp = Udp::new(rtp.transport())?;
        let is_likely = self.config.uncompressed_fallback
            && other_cid.is_none()
            && udp.source_port().min(udp.destination_port()) >= FIRST_USER_PORT
            && other_hash.is_none_or(|hash| self.note_candidate(now, hash, Candidate::default()).is_none());
        is_likely.then(|| self.create(now, parsed, None).ok())?
    }

    fn create(&mut self, now: Time, parsed: Parsed<'_>, timestamp_step: Option<i64>) -> Result<u16, Refusal> {
        if now < self.no_growth_until {
            return Err(Refusal::Rejected);
        }
        let highest_cid = usize::from(self.config.highest_cid());
        let reserves_one =
            self.config.uncompressed_fallback && highest_cid > 0 && self.find(Parsed::Uncompressed).is_none();
        let cid = if self.flows.table.len() + usize::from(reserves_one) > highest_cid {
            self.flows.find_ended(now, &self.parameters).ok_or(Refusal::TableFull)?
        } else if self.should_take_cid_0(now, parsed) {
            0
        } else {
            self.flows.table.lowest_free()
        };
        Ok(self.install(now, cid, parsed, timestamp_step))
    }

    /// Small CID 0 saves a byte on each packet, which is worth more to a call than to the signalling before it.
    fn should_take_cid_0(&self, now: Time, parsed: Parsed<'_>) -> bool {
        let can_be_displaced = |holder: &Context| {
            let is_signalling = holder.usage.packets < 16 && !holder.profile().is_some_and(Profile::has_rtp);
            is_signalling || now.since(holder.usage.last_used) > CID_0_SILENCE
        };
        !self.config.large_cids
            && matches!(parsed, Parsed::V2(header) if header.profile().has_rtp())
            && self.flows.table.get(0).is_some_and(can_be_displaced)
    }

    /// Puts a new context at `cid`, in place of any that is there.
    fn install(&mut self, now: Time, cid: u16, parsed: Parsed<'_>, timestamp_step: Option<i64>) -> u16 {
        let replaced = self.flows.remove(cid);
        let body = match parsed {
            Parsed::Uncompressed => Body::Uncompressed,
            Parsed::V2(header) => {
                // RFC 5225 §6.3.1: the MSN starts at random, and goes on if a CID is reused for the same profile.
                let msn = match replaced.map(|context| context.body) {
                    Some(Body::V2(old)) if old.header().profile() == header.profile() => {
                        old.msn().wrapping_add(1)
                    }
                    _ => self.random.u16(..),
                };
                Body::V2(v2::Sender::new(header, self.config.reorder_ratio, msn, timestamp_step))
            }
            Parsed::Tcp(header, _) => {
                let msn = match replaced.map(|context| context.body) {
                    Some(Body::Tcp(old)) => old.msn().wrapping_add(1),
                    _ => self.random.u16(..),
                };
                Body::Tcp(Box::new(tcp::Sender::new(header, msn)))
            }
        };
        let hash = self.hasher.flow(parsed);
        self.candidates.forget(hash);
        self.flows.insert(cid, Context::new(now, hash, body));
        cid
    }
}
