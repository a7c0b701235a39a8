//! The decompressor's side of a ROHC-TCP context.

use super::decoded::{BaseHeader, Decoded};
use super::formats::{self, Format};
use super::guard::Guard;
use super::header::{Control, Header, IMPLIED_FLAGS, PartialHeader, RESERVED, Reference};
use super::options::{self, Known, List, Retired, SentList};
use super::{OMITTING_PROFILE, chains, co_common, replicate};
use crate::packet::{get_u32, ipv4, set_u16, set_u32, tcp};
use crate::rohc::crc::{self, HeaderCrc};
use crate::rohc::framing::{self, Packet};
use crate::rohc::headers::{append_payload, ip};
use crate::rohc::v2::{Arrival, Policy};
use crate::rohc::window::Serial;
use crate::rohc::wire::{Reader, well_formed};
use crate::rohc::{Error, Profile};

/// Restores an IR. If it omits the acknowledgement stride, the stride of the existing context is kept.
pub(crate) fn read_ir(
    packet: &Packet<'_>,
    found: Option<&Receiver>,
    out: &mut [u8],
) -> Result<Decoded, Error> {
    let mut reader = Reader::new(packet.rest);
    let [_profile, _crc] = reader.array()?;
    let mut partial = chains::read_static(&mut reader, out)?;
    partial.control.ack_stride = found.map_or(0, |receiver| receiver.state.reference.control.ack_stride);
    let list = chains::read_dynamic(&mut partial, &mut reader)?;
    partial.finish_ir(packet, Some(list), Known::default(), reader)
}

/// The state that one packet leaves for the next.
#[derive(Clone, Debug)]
pub(super) struct State {
    pub reference: Reference,
    retired: Retired,
    /// The sequence number and the length of the last payload, which give the scaled number and its residue.
    pub last_payload: (u32, u32),
}

#[derive(Clone, Debug)]
pub(crate) struct Receiver {
    pub(super) state: State,
    /// The state before the last gap in the MSN. Late packets from that gap are restored against it.
    before_gap: Option<Box<State>>,
    guard: Guard,
}

impl Receiver {
    /// A context for the flow whose IR was restored into `packet`. An IR-CR brings the item table of its `base`.
    pub(crate) fn new(ir: &Decoded, packet: &[u8], base: Option<&Self>) -> Self {
        let mut state = base.map_or_else(
            || State {
                reference: Reference::new(ir.header(packet), ir.control),
                retired: Retired::default(),
                last_payload: (0, 0),
            },
            |base| base.state.clone(),
        );
        state.commit(ir, packet);
        Self { state, before_gap: None, guard: Guard::default() }
    }

    /// The last header that was restored.
    #[inline]
    pub(crate) fn header(&self) -> Header<'_> {
        self.state.reference.header()
    }

    pub(crate) fn msn(&self) -> u16 {
        self.state.reference.control.msn
    }

    /// Makes an IR of the context's flow the reference.
    pub(crate) fn take_ir(&mut self, ir: &Decoded, policy: Policy, packet: &mut [u8]) {
        self.take(ir, policy, false, packet);
    }

    /// Restores a CO or IR-DYN packet into `out`, and makes it the reference unless it is late. Gives its length.
    #[inline]
    pub(crate) fn restore(
        &mut self,
        packet: &Packet<'_>,
        arrival: Arrival,
        policy: Policy,
        out: &mut [u8],
    ) -> Result<usize, Error> {
        let announces_omission =
            packet.first == framing::IR_DYN && packet.rest.first() == Some(&OMITTING_PROFILE);
        well_formed(!announces_omission || policy.allows_omitted_checksums)?;
        if arrival.is_late {
            return self.restore_late(packet, out);
        }
        let decoded = self.state.decode(packet, arrival.needs_crc7, out)?;
        if self.take(&decoded, policy, arrival.had_recent_loss, out) {
            Ok(decoded.len)
        } else {
            Err(Error::Unconfirmed)
        }
    }

    /// Makes a packet the reference, unless the guard rejects it.
    #[inline]
    fn take(&mut self, decoded: &Decoded, policy: Policy, had_recent_loss: bool, packet: &mut [u8]) -> bool {
        let step = decoded.control.msn.distance_from(self.msn());
        if policy.is_guarded && !self.guard.admits(decoded, step, policy, had_recent_loss, packet) {
            return false;
        }
        if step > 1 {
            self.save_before_gap();
        }
        self.state.commit(decoded, packet);
        true
    }

    #[cold]
    fn save_before_gap(&mut self) -> &mut State {
        self.before_gap.insert(Box::new(self.state.clone()))
    }

    /// Restores a packet that was overtaken, and gives its length. Later packets are restored as if it had been lost.
    #[cold]
    fn restore_late(&mut self, packet: &Packet<'_>, out: &mut [u8]) -> Result<usize, Error> {
        let newest = self.msn();
        if let Some(earlier) = &mut self.before_gap
            && let from = earlier.reference.control.msn
            && newest.distance_from(from) <= formats::MSN_REACH
            && let Ok(decoded) = earlier.decode(packet, false, out)
            && (decoded.control.msn == from || decoded.control.msn.distance_from(newest) < 0)
        {
            earlier.commit(&decoded, out);
            return Ok(decoded.len);
        }
        // Only the packets of other flows overtook it.
        let decoded = self.state.decode(packet, false, out)?;
        self.save_before_gap().commit(&decoded, out);
        Ok(decoded.len)
    }

    /// Restores an IR-CR that has this context for its base.
    pub(crate) fn replicate(
        &self,
        packet: &Packet<'_>,
        large_cids: bool,
        out: &mut [u8],
    ) -> Result<Decoded, Error> {
        let mut reader = Reader::new(packet.rest);
        let (_, crc) = replicate::read_start(packet, large_cids, &mut reader)?;
        let (mut partial, list) = replicate::read_chain(&self.state.reference, &mut reader, out)?;
        let decoded = partial.finish_ir(packet, list, self.state.known(), reader)?;
        if crc.matches(decoded.header(out).bytes) { Ok(decoded) } else { Err(Error::BadCrc) }
    }
}

impl State {
    #[inline]
    fn known(&self) -> Known<'_> {
        Known { reference: self.reference.header().options(), retired: Some(&self.retired) }
    }

    #[inline]
    fn commit(&mut self, decoded: &Decoded, packet: &[u8]) {
        let (old, new) = (self.reference.header(), decoded.header(packet));
        if old.list != new.list {
            self.retired.keep(old.options(), new.options());
        }
        if decoded.len > decoded.header_len {
            self.last_payload = (new.sequence(), (decoded.len - decoded.header_len) as u32);
        }
        self.reference.set(new, decoded.control);
    }

    fn decode(&self, packet: &Packet<'_>, needs_crc7: bool, out: &mut [u8]) -> Result<Decoded, Error> {
        let (old, control) = (self.reference.header(), self.reference.control);
        let fixed = &old.bytes[..old.network.len() + tcp::HEADER_LEN];
        out.get_mut(..fixed.len()).ok_or(Error::TooLong)?.copy_from_slice(fixed);
        let mut partial = PartialHeader { out, network: old.network, control };
        let mut reader = Reader::new(packet.rest);

        let base = if let Some(format) =
            formats::of(control.id_behavior).iter().find(|it| it.starts_with(packet.first))
        {
            if needs_crc7 && !format.is_extended() {
                return Err(Error::DamagedContext);
            }
            partial.read_format(format, packet.first, &self.reference, &mut reader)?
        } else if co_common::starts_with(packet.first) {
            co_common::read(packet.first, &mut partial, &self.reference, &mut reader)?
        } else {
            let [profile, _crc] = reader.array()?;
            well_formed(
                packet.first == framing::IR_DYN && [Profile::Tcp as u8, OMITTING_PROFILE].contains(&profile),
            )?;
            let list = chains::read_dynamic(&mut partial, &mut reader)?;
            return partial.finish_ir(packet, Some(list), Known::default(), reader);
        };
        chains::read_irregular(&mut partial, base.has_outer_ttls, &mut reader)?;
        let (list, header_len) = partial.add_options(base.list, self.known(), Some(&mut reader))?;

        let payload = reader.rest();
        if let Some((place, word)) = base.scaled_sequence {
            let sequence = place.decode_scaled(word, self.last_payload, payload.len() as u32);
            set_u32(partial.tcp(), tcp::SEQUENCE, sequence.ok_or(Error::Malformed)?);
        }
        let decoded = Decoded { crc: Some(base.crc), ..partial.finish(list, header_len, payload)? };
        if control.omits_checksum {
            let checksum = old.network.transport_checksum(&out[..decoded.len]);
            set_u16(&mut out[old.network.len()..], tcp::CHECKSUM, checksum);
        }
        let header = &mut out[..header_len];
        if base.crc.matches(header) {
            return Ok(decoded);
        }
        // librohc keeps the reference's flags in place of the implied ones. No CRC can pass both readings.
        let flags = &mut header[old.network.len() + tcp::FLAGS];
        *flags = *flags & !IMPLIED_FLAGS | old.tcp()[tcp::FLAGS] & IMPLIED_FLAGS;
        if !co_common::starts_with(packet.first) && !control.omits_checksum && base.crc.matches(header) {
            Ok(decoded)
        } else {
            Err(Error::BadCrc)
        }
    }
}

impl PartialHeader<'_> {
    /// Reads a `seq_*` or `rnd_*` base header into a copy of the reference.
    #[inline]
    fn read_format<'r>(
        &mut self,
        format: &Format,
        first: u8,
        reference: &Reference,
        reader: &mut Reader<'r>,
    ) -> Result<BaseHeader<'r>, Error> {
        let (word, old) = (format.read(first, reader)?, reference.header());
        let Control { id_behavior, ack_stride, .. } = self.control;
        let msn = format.msn.decode(word, self.control.msn) as u16;
        self.control.msn = msn;
        if format.id.is_present() {
            let offset = format.id.decode(word, reference.id_offset(id_behavior));
            set_u16(self.ip(), ipv4::ID, id_behavior.id(offset as u16, msn));
        }
        let ack = if format.scales_ack {
            let stride = u32::from(ack_stride);
            format.ack.decode_scaled(word, (old.ack(), stride), stride).ok_or(Error::Malformed)?
        } else {
            format.ack.decode(word, old.ack())
        };
        let header = self.tcp();
        set_u32(header, tcp::SEQUENCE, format.sequence.decode(word, old.sequence()));
        set_u32(header, tcp::ACKNOWLEDGEMENT, ack);
        set_u16(header, tcp::WINDOW, format.window.decode(word, old.window()) as u16);
        self.set_flags(false, true, format.psh.get(word) == 1, format.rsf.get(word) as u8);

        let crc = format.crc.get(word) as u8;
        let scaled_sequence = format.scales_sequence.then_some((format.sequence, word));
        let mut base =
            BaseHeader { crc: HeaderCrc::Three(crc), list: None, has_outer_ttls: false, scaled_sequence };
        if format.is_extended() {
            ip::set_ttl(self.ip(), format.ttl.decode(word, ip::ttl(old.ip())) as u8);
            self.control.ecn_used = format.ecn_used.get(word) == 1;
            base.crc = HeaderCrc::Seven(crc);
            base.list = SentList::read_if(format.list_present.get(word) == 1, reader)?;
        }
        Ok(base)
    }

    /// Appends the options, and returns their list and the total length of the headers.
    #[inline]
    fn add_options(
        &mut self,
        sent: Option<SentList<'_>>,
        known: Known<'_>,
        irregular: Option<&mut Reader<'_>>,
    ) -> Result<(List, usize), Error> {
        let ack = get_u32(self.tcp(), tcp::ACKNOWLEDGEMENT);
        let options = options::restore(sent, known, ack, self.control.static_options, irregular)?;
        self.control.static_options = options.static_options;
        let words = (tcp::HEADER_LEN + options.bytes().len()) as u8 / 4;
        let offset = &mut self.tcp()[tcp::OFFSET_RESERVED];
        *offset = words << 4 | *offset & RESERVED;
        let header = append_payload(self.out, self.network.len() + tcp::HEADER_LEN, options.bytes())?;
        Ok((options.list, header.len()))
    }

    /// Adds the payload, and fills in the lengths and checksums that follow from it.
    #[inline]
    fn finish(&mut self, list: List, header_len: usize, payload: &[u8]) -> Result<Decoded, Error> {
        let packet = append_payload(self.out, header_len, payload)?;
        self.network.infer(packet)?;
        Ok(Decoded {
            len: packet.len(),
            header_len,
            network: self.network,
            list,
            control: self.control,
            crc: None,
        })
    }

    /// Ends a packet that has an 8-bit CRC and no irregular chain. `reader` has reached its payload.
    fn finish_ir(
        &mut self,
        packet: &Packet<'_>,
        sent: Option<SentList<'_>>,
        known: Known<'_>,
        reader: Reader<'_>,
    ) -> Result<Decoded, Error> {
        let header = &packet.whole[..packet.whole.len() - reader.rest().len()];
        if !crc::agrees(header[packet.ir_crc_place()], crc::crc8_around(header, packet.ir_crc_place())) {
            return Err(Error::BadCrc);
        }
        self.control.omits_checksum = packet.rest.first() == Some(&OMITTING_PROFILE);
        let (list, header_len) = self.add_options(sent, known, None)?;
        self.finish(list, header_len, reader.rest())
    }
}
