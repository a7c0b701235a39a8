//! The decompressor's side of a ROHCv2 context.

use std::collections::VecDeque;

use super::arrival::{Arrival, Policy};
use super::decoded::{Decoded, Reading, Verdict};
use super::formats::{self, Base, Id, Timestamp};
use super::guard::Guard;
use super::reference::{Checksum, Control, Header, PartialHeader, Reference, esp};
use super::steady::Template;
use super::{CO_COMMON, CO_REPAIR, chains, co_common, csrc, transport_items};
use crate::packet::{ipv4, rtp, set_u16, set_u32};
use crate::rohc::crc::{self, HeaderCrc};
use crate::rohc::framing::{self, Packet};
use crate::rohc::headers::append_payload;
use crate::rohc::headers::extension::Extension;
use crate::rohc::window::Serial;
use crate::rohc::wire::{Reader, flag, well_formed};
use crate::rohc::{Error, Profile, ReorderRatio, lsb};

/// Restores an IR of a ROHCv2 profile.
pub(crate) fn read_ir(
    profile: Profile,
    packet: &Packet<'_>,
    policy: Policy,
    out: &mut [u8],
) -> Result<Decoded, Error> {
    well_formed(packet.first == framing::IR)?;
    let mut read = |trailing: fn(Extension) -> bool| {
        let mut reader = Reader::new(packet.rest);
        let [_profile, crc] = reader.array()?;
        let mut partial = chains::read_static(profile, trailing, &mut reader, out)?;
        chains::read_dynamic(&mut partial, &mut reader)?;
        let header = &packet.whole[..packet.whole.len() - reader.rest().len()];
        if !crc::agrees(crc, crc::crc8_around(header, packet.ir_crc_place())) {
            return Err(Error::BadCrc);
        }
        partial.finish(None, reader.rest()).and_then(|decoded| check_omission(decoded, policy))
    };
    // Nothing marks the end of an IP-only chain, and librohc ends it before AH, GRE and MINE.
    read(|_| true).or_else(|error| match profile {
        Profile::Ip => read(Extension::is_ipv6_only).map_err(|_| error),
        _ => Err(error),
    })
}

/// Rejects a dynamic chain that announces omitted checksums on a standard channel, where that bit is reserved.
#[inline]
fn check_omission(decoded: Decoded, policy: Policy) -> Result<Decoded, Error> {
    let announces = decoded.base.is_none() && decoded.control.checksum == Checksum::Omitted;
    well_formed(!announces || policy.allows_omitted_checksums).map(|()| decoded)
}

/// State that few flows need.
#[derive(Clone, Debug, Default)]
pub(super) struct Rare {
    csrcs: Option<Box<csrc::Table>>,
    /// The references before the current one, newest first.
    pub earlier: VecDeque<Reference>,
}

/// What the fast path of an unguarded channel reads comes first.
#[derive(Clone, Debug)]
#[repr(C)]
pub(crate) struct Receiver {
    /// Present if the fast path can use the reference.
    pub(super) template: Option<Template>,
    pub(super) reference: Reference,
    pub(super) guard: Guard,
    pub(super) rare: Option<Box<Rare>>,
}

impl Receiver {
    /// A context for the flow whose IR was restored into `packet`.
    pub(crate) fn new(ir: &Decoded, packet: &[u8], policy: Policy) -> Self {
        let reference = Reference::new(Header::new(ir.layout, packet), ir.control);
        let mut receiver = Self { reference, template: None, guard: Guard::default(), rare: None };
        receiver.take_ir(ir, packet, policy);
        receiver.forget_earlier();
        receiver
    }

    /// Makes an IR of the context's profile the reference, and returns whether it belongs to another flow. The CSRC
    /// table is kept even then, since the context is the same (RFC 5795 §5.1.1).
    pub(crate) fn take_ir(&mut self, ir: &Decoded, packet: &[u8], policy: Policy) -> bool {
        let header = Header::new(ir.layout, packet);
        let is_new_flow = !self.header().is_same_flow(header);
        self.commit(ir, packet, policy);
        if is_new_flow {
            self.guard = Guard::default();
            self.forget_earlier();
        }
        if policy.is_guarded {
            self.guard.learn_checksum(header, &packet[..ir.len]);
        }
        is_new_flow
    }

    /// Restores a CO packet into `out`, and makes it the reference unless it is known to be late.
    #[inline]
    pub(crate) fn restore(
        &mut self,
        packet: &Packet<'_>,
        arrival: Arrival,
        policy: Policy,
        out: &mut [u8],
    ) -> Result<Verdict, Error> {
        let verdict = if let Some(decoded) = self.decode_late(packet, arrival, out) {
            Verdict::standard(decoded)
        } else if policy.is_guarded && !arrival.is_late {
            let verdict = self.decode_guarded(packet, arrival, policy, out)?;
            if verdict.reading != Reading::Overtaken {
                self.learn(&verdict, arrival.elapsed, out);
            }
            verdict
        } else {
            Verdict::standard(self.decode(packet, arrival, out)?)
        };
        check_omission(verdict.decoded, policy)?;
        if !arrival.is_late && verdict.reading != Reading::Overtaken {
            self.commit(&verdict.decoded, out, policy);
        }
        Ok(verdict)
    }

    /// The last header that was restored.
    #[inline]
    pub(crate) fn header(&self) -> Header<'_> {
        self.reference.header()
    }

    pub(crate) fn msn(&self) -> u16 {
        self.reference.control.msn
    }

    pub(crate) fn is_timer_based(&self) -> bool {
        self.reference.control.time_stride != 0
    }

    /// Makes a restored packet the reference.
    #[inline]
    fn commit(&mut self, decoded: &Decoded, packet: &[u8], policy: Policy) {
        if policy.reorder_depth > 0 {
            self.keep_reference(policy.reorder_depth);
        }
        let header = Header::new(decoded.layout, packet);
        self.reference.control = decoded.control;
        self.reference.set_header(header);
        // The fast path keeps no earlier references.
        self.template =
            Template::of(header, decoded.control.reorder_ratio).filter(|_| policy.reorder_depth == 0);
        if let Some(indexes) = &decoded.csrc_indexes {
            self.rare.get_or_insert_default().csrcs.get_or_insert_default().learn(indexes, header.csrcs());
        }
    }

    /// Restores a CO packet into `out`, and changes nothing else.
    #[inline]
    pub(super) fn decode(
        &self,
        packet: &Packet<'_>,
        arrival: Arrival,
        out: &mut [u8],
    ) -> Result<Decoded, Error> {
        self.decode_against(&self.reference, packet, arrival, out)
    }

    pub(super) fn decode_against(
        &self,
        reference: &Reference,
        packet: &Packet<'_>,
        arrival: Arrival,
        out: &mut [u8],
    ) -> Result<Decoded, Error> {
        let header = reference.header();
        out.get_mut(..header.bytes.len()).ok_or(Error::TooLong)?.copy_from_slice(header.bytes);
        let mut partial =
            PartialHeader { out, layout: reference.layout, control: reference.control, csrc_indexes: None };
        let mut reader = Reader::new(packet.rest);

        let (base, crc, control_crc) = if packet.first == CO_REPAIR {
            let crcs = (None, HeaderCrc::Seven(reader.flags(0x80)?), Some(reader.flags(0xf8)?));
            chains::read_dynamic(&mut partial, &mut reader)?;
            crcs
        } else {
            let (base, control_crc, outer_ip_flag) = if packet.first == CO_COMMON {
                let csrcs = self.rare.as_ref().and_then(|rare| rare.csrcs.as_deref());
                let common = co_common::read(&mut partial, csrcs, &mut reader)?;
                (common.base, Some(common.control_crc), common.outer_ip_flag)
            } else {
                let formats = formats::of(header.profile(), reference.control.id_behavior);
                let format = formats.iter().find(|format| format.starts_with(packet.first));
                (format.ok_or(Error::Malformed)?.read(packet.first, &mut reader)?, None, false)
            };
            if arrival.needs_crc7 && matches!(base.crc, HeaderCrc::Three(_)) {
                return Err(Error::DamagedContext);
            }
            partial.apply(base, reference, arrival)?;
            chains::read_irregular(&mut partial, outer_ip_flag, &mut reader)?;
            (Some(base), base.crc, control_crc)
        };

        let decoded = partial.finish(base, reader.rest())?;
        let header = Header::new(decoded.layout, out);
        let is_verified = crc.matches(header.bytes)
            && control_crc.is_none_or(|crc| crc::agrees(crc, decoded.control.crc(header)));
        is_verified.then_some(decoded).ok_or(Error::BadCrc)
    }
}

impl PartialHeader<'_> {
    /// Sets the fields that a base header sends or implies.
    #[inline]
    fn apply(&mut self, base: Base, reference: &Reference, arrival: Arrival) -> Result<(), Error> {
        // A packet that is known to be late is as likely behind its reference as ahead of it.
        let ratio = if arrival.is_late { ReorderRatio::Half } else { self.control.reorder_ratio };
        let sequence = base.sequence.decode(
            reference.sequence().wrapping_add_signed(arrival.guess.skipped),
            ratio.offset(base.sequence.bits),
        );
        let msn = sequence as u16;
        self.control.msn = msn;

        let behavior = self.control.id_behavior;
        if behavior.is_sequential() {
            let id = match base.id {
                Id::Inferred => behavior.id(reference.id_offset(), msn),
                Id::Offset(bits) => behavior.id(bits.decode_near(reference.id_offset().into()) as u16, msn),
                Id::Whole(id) => id,
            };
            set_u16(self.ip(), ipv4::ID, id);
        }
        if self.layout.profile.has_rtp() {
            let timestamp = self.timestamp(base.timestamp, reference, arrival)?;
            let rtp = self.rtp();
            rtp[rtp::MARKER_TYPE] = rtp[rtp::MARKER_TYPE] & !rtp::MARKER | flag(base.marker, rtp::MARKER);
            set_u16(rtp, rtp::SEQUENCE, msn);
            set_u32(rtp, rtp::TIMESTAMP, timestamp);
        } else if self.layout.profile == Profile::Esp {
            set_u32(self.transport(), esp::SEQUENCE, sequence);
        }
        Ok(())
    }

    /// RFC 5225 §6.6.8 to §6.6.10.
    #[inline]
    fn timestamp(&self, sent: Timestamp, reference: &Reference, arrival: Arrival) -> Result<u32, Error> {
        let Control { msn, ts_stride, time_stride, .. } = self.control;
        let mut old = reference.header().timestamp();
        let mut strides = msn.distance_from(reference.control.msn) as u32;
        if let Some(guessed) = arrival.guess.strides {
            (old, strides) = (old.wrapping_add(guessed.wrapping_mul(ts_stride)), 0);
        }
        Ok(match sent {
            Timestamp::Inferred => old.wrapping_add(strides.wrapping_mul(ts_stride)),
            Timestamp::Unscaled(bits) => bits.decode_near(old),
            Timestamp::Scaled(bits) => {
                let old_scaled = old.checked_div(ts_stride).ok_or(Error::BadCrc)?;
                let scaled = match (arrival.elapsed / 1_000_000).checked_div(time_stride.into()) {
                    Some(strides) => {
                        bits.decode(old_scaled.wrapping_add(strides as u32), lsb::mask(bits.bits - 1))
                    }
                    None => bits.decode_near(old_scaled),
                };
                scaled.wrapping_mul(ts_stride).wrapping_add(old % ts_stride)
            }
        })
    }

    /// Adds the payload, and fills in the lengths and checksums that follow from it.
    #[inline]
    fn finish(&mut self, base: Option<Base>, payload: &[u8]) -> Result<Decoded, Error> {
        let Self { layout, control, csrc_indexes, .. } = *self;
        let packet = append_payload(self.out, layout.len(), payload)?;
        layout.network.infer(packet)?;
        transport_items::infer(layout.profile, &control, &mut packet[layout.network.len()..]);
        if control.checksum == Checksum::Omitted && base.is_some() {
            transport_items::compute_checksum(layout.network, packet);
        }
        Ok(Decoded { len: packet.len(), layout, control, base, csrc_indexes })
    }
}
