//! The decompressor's fast path.

use super::Plain;
use crate::packet::checksum::Sum;
use crate::packet::{get_u16, ipv4, ipv6, set_u16, set_u32, tcp};
use crate::rohc::crc;
use crate::rohc::headers::ip::IdBehavior;
use crate::rohc::tcp::formats::{self, Format, Place};
use crate::rohc::tcp::header::{Control, Header, TCP_ECN};
use crate::rohc::tcp::{Receiver, options};
use crate::rohc::v2::require;
use crate::rohc::wire::{Reader, flag};

/// What a base header with a 3-bit CRC says.
struct Fields {
    msn: u16,
    /// Only of a sequential IP-ID.
    id: u16,
    sequence: u32,
    /// The low bits of the sequence number, if it is scaled. The payload's length is then needed to decode it.
    scaled_sequence: Option<u32>,
    ack: u32,
    window: u16,
    has_psh: bool,
    crc: u8,
}

impl Receiver {
    /// Restores and commits a steady segment that directly follows its reference, and gives its length. For any other
    /// packet, this changes nothing but `out`.
    #[inline(always)]
    pub(crate) fn restore_steady(&mut self, first: u8, rest: &[u8], out: &mut [u8]) -> Option<usize> {
        match usize::from(self.state.reference.plain_ip_len) {
            ipv4::HEADER_LEN => self.restore_as::<{ ipv4::HEADER_LEN }>(first, rest, out),
            _ => self.restore_as::<{ ipv6::HEADER_LEN }>(first, rest, out),
        }
    }

    #[inline(never)]
    fn restore_as<const IP: usize>(&mut self, first: u8, rest: &[u8], out: &mut [u8]) -> Option<usize> {
        let control = self.state.reference.control;
        require!(!control.ecn_used);
        let reference = Plain::<IP>::of(&mut self.state.reference)?;
        let (old, mut reader) = (reference.header(), Reader::new(rest));
        let fields = formats::find_short(
            control.id_behavior,
            #[inline(always)]
            |format| match format.starts_with(first) {
                true => Some(Fields::read(format, first, &mut reader, old, &control)),
                false => None,
            },
        )??;
        require!(fields.msn.wrapping_sub(control.msn) <= 1);

        require!(out.len() >= Plain::<IP>::OPTIONS);
        Plain::<IP>::copy(old.bytes, out.get_mut(..reference.len)?);
        if IP == ipv4::HEADER_LEN {
            let id = match control.id_behavior {
                IdBehavior::Sequential | IdBehavior::Swapped => fields.id,
                IdBehavior::Random => reader.u16().ok()?,
                IdBehavior::Zero => 0,
            };
            set_u16(out, ipv4::ID, id);
        }
        let checksum = if control.omits_checksum { 0 } else { reader.u16().ok()? };
        options::read_usual(&mut out[Plain::<IP>::OPTIONS..reference.len], fields.ack, &mut reader)?;
        let payload = reader.rest();
        let sequence = match fields.scaled_sequence {
            Some(bits) => Place::SCALED_SEQUENCE.decode_scaled(
                bits.into(),
                self.state.last_payload,
                payload.len() as u32,
            )?,
            None => fields.sequence,
        };

        let segment = &mut out[IP..][..tcp::HEADER_LEN];
        set_u32(segment, tcp::SEQUENCE, sequence);
        set_u32(segment, tcp::ACKNOWLEDGEMENT, fields.ack);
        segment[tcp::FLAGS] = old.tcp()[tcp::FLAGS] & TCP_ECN | tcp::ACK | flag(fields.has_psh, tcp::PSH);
        set_u16(segment, tcp::WINDOW, fields.window);
        set_u16(segment, tcp::CHECKSUM, checksum);
        let len = reference.len + payload.len();
        reference.infer(out, len)?;
        let packet = out.get_mut(..len)?;
        if !payload.is_empty() {
            packet[reference.len..].copy_from_slice(payload);
        }
        if control.omits_checksum {
            let checksum = Plain::<IP>::NETWORK.transport_checksum(packet);
            set_u16(&mut packet[IP..], tcp::CHECKSUM, checksum);
        }
        let header = &packet[..reference.len];
        require!(crc::agrees(fields.crc, Plain::<IP>::crc3(header)));

        Plain::<IP>::copy(header, reference.bytes);
        self.state.reference.control.msn = fields.msn;
        if !payload.is_empty() {
            self.state.last_payload = (sequence, payload.len() as u32);
        }
        Some(len)
    }
}

impl Fields {
    #[inline(always)]
    fn read(
        format: &Format,
        first: u8,
        reader: &mut Reader<'_>,
        old: Header<'_>,
        control: &Control,
    ) -> Option<Self> {
        let word = format.read(first, reader).ok()?;
        let (msn, behavior, stride) =
            (format.msn.decode(word, control.msn) as u16, control.id_behavior, control.ack_stride.into());
        let id_offset = format.id.decode(word, behavior.offset(get_u16(old.ip(), ipv4::ID), control.msn));
        Some(Self {
            msn,
            id: behavior.id(id_offset as u16, msn),
            sequence: format.sequence.decode(word, old.sequence()),
            scaled_sequence: format.scales_sequence.then(|| format.sequence.get(word)),
            ack: match format.scales_ack {
                true => format.ack.decode_scaled(word, (old.ack(), stride), stride)?,
                false => format.ack.decode(word, old.ack()),
            },
            window: format.window.decode(word, old.window()) as u16,
            has_psh: format.psh.get(word) == 1,
            crc: format.crc.get(word) as u8,
        })
    }
}

impl<const IP: usize> Plain<'_, IP> {
    /// Fills in the length and the checksum of an IP header that differs from this one only in its ID. The checksum is
    /// summed from this one, since reading `header` back would wait for the writes to complete.
    #[inline(always)]
    fn infer(&self, header: &mut [u8], packet_len: usize) -> Option<()> {
        if IP == ipv6::HEADER_LEN {
            set_u16(header, ipv6::PAYLOAD_LEN, u16::try_from(packet_len - IP).ok()?);
            return Some(());
        }
        let len = u16::try_from(packet_len).ok()?;
        let sum = Sum::default()
            .bytes(&self.bytes[..ipv4::TOTAL_LEN.start])
            .bytes(&len.to_be_bytes())
            .bytes(&header[ipv4::ID])
            .bytes(&self.bytes[ipv4::ID.end..ipv4::CHECKSUM.start])
            .bytes(&self.bytes[ipv4::CHECKSUM.end..IP]);
        set_u16(header, ipv4::TOTAL_LEN, len);
        set_u16(header, ipv4::CHECKSUM, sum.finish());
        Some(())
    }
}
