//! `co_common`, the base header that can change almost any field. It has one shape with RTP and one without.

use super::changes::Change;
use super::formats::{Base, Id, Timestamp};
use super::plan::Plan;
use super::reference::{Control, Coverage, Header, PartialHeader};
use super::{CO_COMMON, csrc};
use crate::packet::rtp;
use crate::rohc::crc::{self, HeaderCrc};
use crate::rohc::headers::ip::{self, IdBehavior};
use crate::rohc::lsb::{self, Lsb};
use crate::rohc::wire::{Reader, Writer, flag, well_formed};
use crate::rohc::{Error, Profile, ReorderRatio};

/// Beside the CRC-7: the marker with RTP, else the IP-ID indicator.
const TOP_BIT: u8 = 0x80;
const CONTROL_CRC_MASK: u8 = 0x07;

/// The shape with RTP.
mod with_rtp {
    pub(super) const FLAGS1_INDICATOR: u8 = 0x80;
    pub(super) const FLAGS2_INDICATOR: u8 = 0x40;
    pub(super) const TSC_INDICATOR: u8 = 0x20;
    pub(super) const TSS_INDICATOR: u8 = 0x10;
    pub(super) const IP_ID_INDICATOR: u8 = 0x08;

    // `profile_1_7_flags1_enc`, which ends with the reorder ratio.
    pub(super) const OUTER_IP_INDICATOR: u8 = 0x80;
    pub(super) const TTL_INDICATOR: u8 = 0x40;
    pub(super) const TOS_INDICATOR: u8 = 0x20;
    pub(super) const DONT_FRAGMENT: u8 = 0x10;
    pub(super) const BEHAVIOR_SHIFT: u8 = 2;

    // `profile_7_flags2_enc`, which ends with the coverage behaviour. `profile_1_flags2_enc` is one bit to the left.
    pub(super) const LIST_INDICATOR: u8 = 0x40;
    pub(super) const PT_INDICATOR: u8 = 0x20;
    pub(super) const TIS_INDICATOR: u8 = 0x10;
    pub(super) const PAD_BIT: u8 = 0x08;
    pub(super) const EXTENSION: u8 = 0x04;
}

/// The shape without RTP.
mod without_rtp {
    pub(super) const FLAGS_INDICATOR: u8 = 0x80;
    pub(super) const TTL_INDICATOR: u8 = 0x40;
    pub(super) const TOS_INDICATOR: u8 = 0x20;
    pub(super) const REORDER_RATIO_SHIFT: u8 = 3;

    // `profile_8_flags_enc`, which ends with the coverage behaviour. `profile_2_3_4_flags_enc` is two bits to the left.
    pub(super) const OUTER_IP_INDICATOR: u8 = 0x20;
    pub(super) const DONT_FRAGMENT: u8 = 0x10;
    pub(super) const BEHAVIOR_SHIFT: u8 = 2;
}

/// The fields of `co_common` that are not stored in the [`PartialHeader`].
#[derive(Clone, Copy, Debug)]
pub(super) struct Common {
    pub base: Base,
    pub control_crc: u8,
    pub outer_ip_flag: bool,
}

pub(super) fn write(plan: &Plan<'_>, out: &mut Writer<'_>) {
    out.u8(CO_COMMON);
    if plan.header.profile().has_rtp() { write_with_rtp(plan, out) } else { write_without_rtp(plan, out) }
}

/// Reads what follows the discriminator.
pub(super) fn read(
    partial: &mut PartialHeader<'_>,
    csrcs: Option<&csrc::Table>,
    reader: &mut Reader<'_>,
) -> Result<Common, Error> {
    if partial.layout.profile.has_rtp() {
        read_with_rtp(partial, csrcs, reader)
    } else {
        read_without_rtp(partial, reader)
    }
}

fn write_with_rtp(plan: &Plan<'_>, out: &mut Writer<'_>) {
    use with_rtp::*;
    let Plan { header, control, .. } = *plan;
    let indicators1 = plan.flag(Change::OuterIp, OUTER_IP_INDICATOR)
        | plan.flag(Change::Ttl, TTL_INDICATOR)
        | plan.flag(Change::Tos, TOS_INDICATOR);
    let has_flags1 = indicators1 != 0 || plan.has(Change::DontFragment) || plan.has(Change::IdBehavior);
    let indicators2 = plan.flag(Change::Csrcs, LIST_INDICATOR) | plan.flag(Change::PayloadType, PT_INDICATOR);
    let has_flags2 = indicators2 != 0 || plan.has(Change::RtpFlags) || plan.has(Change::Coverage);
    let scaled = plan.scaled_timestamp();

    out.u8(flag(header.marker(), TOP_BIT) | crc::crc7(header.bytes));
    out.u8(flag(has_flags1, FLAGS1_INDICATOR)
        | flag(has_flags2, FLAGS2_INDICATOR)
        | flag(scaled.is_some(), TSC_INDICATOR)
        | plan.flag(Change::Stride, TSS_INDICATOR)
        | flag(needs_whole_id(plan), IP_ID_INDICATOR)
        | control.crc(header));
    if has_flags1 {
        out.u8(indicators1
            | flag(ip::dont_fragment(header.ip()), DONT_FRAGMENT)
            | (control.id_behavior as u8) << BEHAVIOR_SHIFT
            | control.reorder_ratio as u8);
    }
    if has_flags2 {
        let rtp_flags = header.rtp()[rtp::FLAGS];
        let flags2 = indicators2
            | flag(rtp_flags & rtp::PADDING != 0, PAD_BIT)
            | flag(rtp_flags & rtp::EXTENSION != 0, EXTENSION);
        out.u8(if header.profile().has_udp_lite() { flags2 | control.coverage as u8 } else { flags2 << 1 });
    }
    write_tos_and_ttl(plan, out);
    if plan.has(Change::PayloadType) {
        out.u8(header.payload_type());
    }
    write_sdvl_sequence(plan, 16, out);
    write_id(plan, out);
    let (timestamp, spread) = scaled.unwrap_or((header.timestamp(), plan.timestamp_spread));
    lsb::write_sdvl_lsb(out, timestamp, 32, spread, lsb::quarter);
    if plan.has(Change::Stride) {
        lsb::write_sdvl(out, control.ts_stride);
    }
    if let Some(csrcs) = plan.csrcs.filter(|_| plan.has(Change::Csrcs)) {
        csrcs.write_list(header.csrcs(), false, out);
    }
}

fn read_with_rtp(
    partial: &mut PartialHeader<'_>,
    csrcs: Option<&csrc::Table>,
    reader: &mut Reader<'_>,
) -> Result<Common, Error> {
    use with_rtp::*;
    let [marker_and_crc, indicators] = reader.array()?;
    let (mut flags1, mut flags2) = (0, 0);
    if indicators & FLAGS1_INDICATOR != 0 {
        flags1 = reader.u8()?;
        set_ip_flags(partial, flags1 & DONT_FRAGMENT != 0, flags1 >> BEHAVIOR_SHIFT)?;
        partial.control.reorder_ratio = ReorderRatio::from_bits(flags1);
    }
    if indicators & FLAGS2_INDICATOR != 0 {
        flags2 = if partial.layout.profile.has_udp_lite() {
            reader.flags(0x80)?
        } else {
            reader.flags(0x07)? >> 1
        };
        partial.set_rtp_flags(flags2 & PAD_BIT != 0, flags2 & EXTENSION != 0);
        partial.control.coverage = Coverage::from_bits(flags2)?;
    }
    read_tos_and_ttl(partial, flags1 & TOS_INDICATOR != 0, flags1 & TTL_INDICATOR != 0, reader)?;
    if flags2 & PT_INDICATOR != 0 {
        partial.rtp()[rtp::MARKER_TYPE] = reader.flags(rtp::MARKER)?;
    }
    let sequence = lsb::read_sdvl(reader, 16)?;
    let id = read_id(&partial.control, indicators & IP_ID_INDICATOR != 0, reader)?;

    let (is_scaled, has_stride) = (indicators & TSC_INDICATOR != 0, indicators & TSS_INDICATOR != 0);
    well_formed(!(is_scaled && has_stride))?;
    let bits = lsb::read_sdvl(reader, 32)?;
    let timestamp = if is_scaled { Timestamp::Scaled(bits) } else { Timestamp::Unscaled(bits) };
    if has_stride {
        partial.control.ts_stride = lsb::read_sdvl(reader, 32)?.value;
    }
    if flags2 & TIS_INDICATOR != 0 {
        partial.control.time_stride = lsb::read_sdvl(reader, 32)?.value;
    }
    if flags2 & LIST_INDICATOR != 0 {
        csrc::read_list(partial, csrcs, reader)?;
    }
    let (marker, crc) = (marker_and_crc & TOP_BIT != 0, HeaderCrc::Seven(marker_and_crc & !TOP_BIT));
    Ok(Common {
        base: Base { sequence, id, timestamp, marker, crc },
        control_crc: indicators & CONTROL_CRC_MASK,
        outer_ip_flag: flags1 & OUTER_IP_INDICATOR != 0,
    })
}

/// Reads what follows the discriminator of the shape with RTP, if it changes no field but the counters and the marker,
/// and its control CRC is correct. `old` is the reference.
pub(super) fn read_counters(old: Header<'_>, control: &Control, reader: &mut Reader<'_>) -> Option<Base> {
    use with_rtp::*;
    let [marker_and_crc, indicators] = reader.array().ok()?;
    if indicators & (FLAGS1_INDICATOR | FLAGS2_INDICATOR | TSS_INDICATOR) != 0
        || !crc::agrees(indicators & CONTROL_CRC_MASK, control.crc(old))
    {
        return None;
    }
    let sequence = lsb::read_sdvl(reader, 16).ok()?;
    let id = read_id(control, indicators & IP_ID_INDICATOR != 0, reader).ok()?;
    let bits = lsb::read_sdvl(reader, 32).ok()?;
    let timestamp =
        if indicators & TSC_INDICATOR != 0 { Timestamp::Scaled(bits) } else { Timestamp::Unscaled(bits) };
    let (marker, crc) = (marker_and_crc & TOP_BIT != 0, HeaderCrc::Seven(marker_and_crc & !TOP_BIT));
    Some(Base { sequence, id, timestamp, marker, crc })
}

fn write_without_rtp(plan: &Plan<'_>, out: &mut Writer<'_>) {
    use without_rtp::*;
    let Plan { header, control, .. } = *plan;
    let flag_changes = [Change::OuterIp, Change::DontFragment, Change::IdBehavior, Change::Coverage];
    let has_flags = flag_changes.into_iter().any(|change| plan.has(change));

    out.u8(flag(needs_whole_id(plan), TOP_BIT) | crc::crc7(header.bytes));
    out.u8(flag(has_flags, FLAGS_INDICATOR)
        | plan.flag(Change::Ttl, TTL_INDICATOR)
        | plan.flag(Change::Tos, TOS_INDICATOR)
        | (control.reorder_ratio as u8) << REORDER_RATIO_SHIFT
        | control.crc(header));
    if has_flags {
        let flags = plan.flag(Change::OuterIp, OUTER_IP_INDICATOR)
            | flag(ip::dont_fragment(header.ip()), DONT_FRAGMENT)
            | (control.id_behavior as u8) << BEHAVIOR_SHIFT;
        out.u8(if header.profile().has_udp_lite() { flags | control.coverage as u8 } else { flags << 2 });
    }
    write_tos_and_ttl(plan, out);
    if header.profile() == Profile::Esp {
        write_sdvl_sequence(plan, 32, out)
    } else {
        out.u8(control.msn as u8)
    }
    write_id(plan, out);
}

fn read_without_rtp(partial: &mut PartialHeader<'_>, reader: &mut Reader<'_>) -> Result<Common, Error> {
    use without_rtp::*;
    let [id_indicator_and_crc, indicators] = reader.array()?;
    partial.control.reorder_ratio = ReorderRatio::from_bits(indicators >> REORDER_RATIO_SHIFT);
    let mut flags = 0;
    if indicators & FLAGS_INDICATOR != 0 {
        flags = if partial.layout.profile.has_udp_lite() {
            reader.flags(0xc0)?
        } else {
            reader.flags(0x0f)? >> 2
        };
        set_ip_flags(partial, flags & DONT_FRAGMENT != 0, flags >> BEHAVIOR_SHIFT)?;
        partial.control.coverage = Coverage::from_bits(flags)?;
    }
    read_tos_and_ttl(partial, indicators & TOS_INDICATOR != 0, indicators & TTL_INDICATOR != 0, reader)?;
    let sequence = match partial.layout.profile {
        Profile::Esp => lsb::read_sdvl(reader, 32)?,
        _ => Lsb { bits: 8, value: reader.u8()?.into() },
    };
    let id = read_id(&partial.control, id_indicator_and_crc & TOP_BIT != 0, reader)?;
    let crc = HeaderCrc::Seven(id_indicator_and_crc & !TOP_BIT);
    Ok(Common {
        base: Base { sequence, id, timestamp: Timestamp::Inferred, marker: false, crc },
        control_crc: indicators & CONTROL_CRC_MASK,
        outer_ip_flag: flags & OUTER_IP_INDICATOR != 0,
    })
}

fn set_ip_flags(partial: &mut PartialHeader<'_>, dont_fragment: bool, behavior: u8) -> Result<(), Error> {
    if !ip::is_v6(partial.ip()) {
        partial.control.id_behavior = IdBehavior::from_bits(behavior);
    }
    ip::set_dont_fragment(partial.ip(), dont_fragment)
}

fn write_tos_and_ttl(plan: &Plan<'_>, out: &mut Writer<'_>) {
    if plan.has(Change::Tos) {
        out.u8(ip::tos(plan.header.ip()));
    }
    if plan.has(Change::Ttl) {
        out.u8(ip::ttl(plan.header.ip()));
    }
}

fn read_tos_and_ttl(
    partial: &mut PartialHeader<'_>,
    has_tos: bool,
    has_ttl: bool,
    reader: &mut Reader<'_>,
) -> Result<(), Error> {
    if has_tos {
        ip::set_tos(partial.ip(), reader.u8()?);
    }
    if has_ttl {
        ip::set_ttl(partial.ip(), reader.u8()?);
    }
    Ok(())
}

fn write_sdvl_sequence(plan: &Plan<'_>, width: u8, out: &mut Writer<'_>) {
    lsb::write_sdvl_lsb(out, plan.sequence, width, plan.sequence_spread, |bits| {
        plan.control.reorder_ratio.offset(bits)
    });
}

/// Implementations disagree on a short ID's reference while the behaviour changes, and librohc reaches only 3 back
/// where the RFC reaches 63. A short ID is sent only where all agree.
fn needs_whole_id(plan: &Plan<'_>) -> bool {
    let fits_all = plan.id_spread.fits(8, lsb::quarter(8)) && plan.id_spread.fits(8, 3);
    plan.control.id_behavior.is_sequential() && (plan.has(Change::IdBehavior) || !fits_all)
}

/// `ip_id_sequential_variable`.
fn write_id(plan: &Plan<'_>, out: &mut Writer<'_>) {
    if needs_whole_id(plan) {
        out.u16(ip::id(plan.header.ip()));
    } else if plan.control.id_behavior.is_sequential() {
        out.u8(plan.id_offset as u8);
    }
}

fn read_id(control: &Control, is_whole: bool, reader: &mut Reader<'_>) -> Result<Id, Error> {
    Ok(match (control.id_behavior.is_sequential(), is_whole) {
        (false, _) => Id::Inferred,
        (true, false) => Id::Offset(Lsb { bits: 8, value: reader.u8()?.into() }),
        (true, true) => Id::Whole(reader.u16()?),
    })
}
