//! The chain items of UDP, UDP-Lite, ESP and RTP (RFC 5225 §6.8.2.4, `udp`, `udp_lite`, `esp` and `rtp`).

use super::csrc;
use super::reference::{Checksum, Control, Coverage, DEFAULT_TS_STRIDE, Header, PartialHeader, esp};
use crate::packet::{get_u16, get_u32, rtp, set_u16, udp};
use crate::rohc::headers::{Builder, Network};
use crate::rohc::wire::{Reader, Writer, flag, well_formed};
use crate::rohc::{Error, Profile, ReorderRatio, lsb};

/// UDP's ports, or ESP's SPI.
const FIRST_WORD: std::ops::Range<usize> = esp::SPI;
/// The marker, payload type, sequence number and timestamp.
const RTP_DYNAMIC_FIELDS: std::ops::Range<usize> = rtp::MARKER_TYPE..rtp::TIMESTAMP.end;

/// Marks [`Checksum::Omitted`]. RFC 5225 reserves this bit in the last octet of `udp_endpoint_dynamic` and in the first
/// of `rtp_dynamic`, so a standard decompressor rejects such a chain.
const OMITS_CHECKSUM: u8 = 0x80;

// The first octet of `rtp_dynamic`.
const REORDER_RATIO_SHIFT: u8 = 5;
const LIST_PRESENT: u8 = 0x10;
const TSS_INDICATOR: u8 = 0x08;
const TIS_INDICATOR: u8 = 0x04;
const PAD_BIT: u8 = 0x02;
const EXTENSION: u8 = 0x01;

impl Coverage {
    /// From the low two bits.
    pub(crate) fn from_bits(bits: u8) -> Result<Self, Error> {
        [Self::Inferred, Self::Static, Self::Irregular]
            .get(usize::from(bits & 3))
            .copied()
            .ok_or(Error::Malformed)
    }
}

pub(super) fn write_static(header: Header<'_>, out: &mut Writer<'_>) {
    if header.profile() != Profile::Ip {
        out.bytes(&header.transport()[FIRST_WORD]);
    }
    if header.profile().has_rtp() {
        out.bytes(&header.rtp()[rtp::SSRC]);
    }
}

pub(super) fn read_static(
    profile: Profile,
    reader: &mut Reader<'_>,
    out: &mut Builder<'_>,
) -> Result<(), Error> {
    if profile != Profile::Ip {
        reader.field(out.push(udp::HEADER_LEN)?, FIRST_WORD)?;
    }
    if profile.has_rtp() {
        reader.field(out.push(rtp::HEADER_LEN)?, rtp::SSRC)?;
    }
    Ok(())
}

pub(super) fn write_dynamic(
    header: Header<'_>,
    control: &Control,
    csrcs: Option<&csrc::Sender>,
    out: &mut Writer<'_>,
) {
    let (profile, transport) = (header.profile(), header.transport());
    let (reorder_ratio, coverage) = (control.reorder_ratio as u8, control.coverage as u8);
    match profile {
        Profile::Udp => {
            out.bytes(&transport[udp::CHECKSUM]);
            out.u16(control.msn);
            out.u8(flag(control.checksum == Checksum::Omitted, OMITS_CHECKSUM) | reorder_ratio);
        }
        Profile::Rtp => out.bytes(&transport[udp::CHECKSUM]),
        Profile::Esp => {
            out.bytes(&transport[esp::SEQUENCE]);
            out.u8(reorder_ratio);
        }
        Profile::UdpLite | Profile::UdpLiteRtp => {
            out.u8(if profile.has_rtp() { coverage << 6 } else { coverage << 2 | reorder_ratio });
            if control.coverage != Coverage::Inferred {
                out.bytes(&transport[udp::LENGTH]);
            }
            out.bytes(&transport[udp::CHECKSUM]);
            if !profile.has_rtp() {
                out.u16(control.msn);
            }
        }
        _ => {}
    }
    if profile.has_rtp() {
        write_rtp_dynamic(header, control, csrcs, out);
    }
}

pub(super) fn read_dynamic(partial: &mut PartialHeader<'_>, reader: &mut Reader<'_>) -> Result<(), Error> {
    let profile = partial.layout.profile;
    let (transport, control) = (&mut partial.out[partial.layout.network.len()..], &mut partial.control);
    match profile {
        Profile::Udp | Profile::Rtp => {
            reader.field(transport, udp::CHECKSUM)?;
            if get_u16(transport, udp::CHECKSUM) != 0 {
                control.checksum = Checksum::Sent;
            }
            if !profile.has_rtp() {
                control.msn = reader.u16()?;
                let flags = reader.flags(0x7c)?;
                control.reorder_ratio = ReorderRatio::from_bits(flags);
                read_omission(flags, control)?;
            }
        }
        Profile::Esp => {
            reader.field(transport, esp::SEQUENCE)?;
            control.msn = get_u32(transport, esp::SEQUENCE) as u16;
            control.reorder_ratio = ReorderRatio::from_bits(reader.flags(0xfc)?);
        }
        Profile::UdpLite | Profile::UdpLiteRtp => {
            let (reserved, coverage_shift) = if profile.has_rtp() { (0x3f, 6) } else { (0xf0, 2) };
            let flags = reader.flags(reserved)?;
            control.coverage = Coverage::from_bits(flags >> coverage_shift)?;
            // Erratum 3248: inferred coverage is absent.
            if control.coverage != Coverage::Inferred {
                reader.field(transport, udp::LENGTH)?;
            }
            reader.field(transport, udp::CHECKSUM)?;
            if !profile.has_rtp() {
                control.reorder_ratio = ReorderRatio::from_bits(flags);
                control.msn = reader.u16()?;
            }
        }
        _ => {}
    }
    if profile.has_rtp() { read_rtp_dynamic(partial, reader) } else { Ok(()) }
}

fn read_omission(flags: u8, control: &mut Control) -> Result<(), Error> {
    if flags & OMITS_CHECKSUM != 0 {
        well_formed(control.checksum == Checksum::Sent)?;
        control.checksum = Checksum::Omitted;
    }
    Ok(())
}

fn write_rtp_dynamic(
    header: Header<'_>,
    control: &Control,
    csrcs: Option<&csrc::Sender>,
    out: &mut Writer<'_>,
) {
    let rtp = header.rtp();
    let csrcs = csrcs.filter(|_| header.layout.csrc_count > 0);
    let has_stride = control.ts_stride != DEFAULT_TS_STRIDE;
    out.u8((control.reorder_ratio as u8) << REORDER_RATIO_SHIFT
        | flag(control.checksum == Checksum::Omitted, OMITS_CHECKSUM)
        | flag(csrcs.is_some(), LIST_PRESENT)
        | flag(has_stride, TSS_INDICATOR)
        | flag(rtp[rtp::FLAGS] & rtp::PADDING != 0, PAD_BIT)
        | flag(rtp[rtp::FLAGS] & rtp::EXTENSION != 0, EXTENSION));
    out.bytes(&rtp[RTP_DYNAMIC_FIELDS]);
    if has_stride {
        lsb::write_sdvl(out, control.ts_stride);
    }
    if let Some(csrcs) = csrcs {
        csrcs.write_list(header.csrcs(), true, out);
    }
}

fn read_rtp_dynamic(partial: &mut PartialHeader<'_>, reader: &mut Reader<'_>) -> Result<(), Error> {
    let flags = reader.u8()?;
    read_omission(flags, &mut partial.control)?;
    partial.layout.csrc_count = 0;
    partial.set_rtp_flags(flags & PAD_BIT != 0, flags & EXTENSION != 0);
    reader.field(partial.rtp(), RTP_DYNAMIC_FIELDS)?;
    partial.control.msn = get_u16(partial.rtp(), rtp::SEQUENCE);
    partial.control.reorder_ratio = ReorderRatio::from_bits(flags >> REORDER_RATIO_SHIFT);

    let mut sdvl_or_default = |indicator: u8, default: u32| match flags & indicator {
        0 => Ok(default),
        _ => lsb::read_sdvl(reader, 32).map(|stride| stride.value),
    };
    partial.control.ts_stride = sdvl_or_default(TSS_INDICATOR, DEFAULT_TS_STRIDE)?;
    partial.control.time_stride = sdvl_or_default(TIS_INDICATOR, 0)?;
    // RFC 5225 §6.6.13.5: this list has all its items, so it is read without the table.
    if flags & LIST_PRESENT != 0 { csrc::read_list(partial, None, reader) } else { Ok(()) }
}

#[inline]
pub(super) fn write_irregular(header: Header<'_>, control: &Control, out: &mut Writer<'_>) {
    if control.coverage == Coverage::Irregular {
        out.bytes(&header.transport()[udp::LENGTH]);
    }
    if control.checksum == Checksum::Sent || header.profile().has_udp_lite() {
        out.bytes(&header.transport()[udp::CHECKSUM]);
    }
}

#[inline]
pub(super) fn read_irregular(partial: &mut PartialHeader<'_>, reader: &mut Reader<'_>) -> Result<(), Error> {
    if partial.control.coverage == Coverage::Irregular {
        reader.field(partial.transport(), udp::LENGTH)?;
    }
    if partial.control.checksum == Checksum::Sent || partial.layout.profile.has_udp_lite() {
        reader.field(partial.transport(), udp::CHECKSUM)?;
    }
    Ok(())
}

/// Fills in the length of a `datagram` whose profile does not send it.
#[inline]
pub(super) fn infer(profile: Profile, control: &Control, datagram: &mut [u8]) {
    if profile.has_udp() || profile.has_udp_lite() && control.coverage == Coverage::Inferred {
        set_u16(datagram, udp::LENGTH, datagram.len() as u16);
    }
}

/// Fills in the UDP checksum of a `packet` that is otherwise complete.
pub(super) fn compute_checksum(network: Network, packet: &mut [u8]) {
    set_u16(&mut packet[network.len()..], udp::CHECKSUM, 0);
    let checksum = network.transport_checksum(packet);
    // RFC 768: zero would mean that there is no checksum.
    set_u16(&mut packet[network.len()..], udp::CHECKSUM, if checksum == 0 { 0xffff } else { checksum });
}
