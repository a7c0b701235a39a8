//! The records of pcap and pcapng, as frames.

use pcap_parser::pcapng::{Block, InterfaceDescriptionBlock};
use pcap_parser::traits::PcapNGPacketBlock;
use pcap_parser::{PcapError, PcapHeader, nom, pcap, pcapng};
use slimwire_codecs::Time;

use super::{Error, Frame, LinkType, Resolution, signature};

const NANOS_PER_SECOND: u64 = 1_000_000_000;
const MICROS_PER_SECOND: u64 = 1_000_000;
/// Keeps a hostile file from growing the list without bound.
const MAX_INTERFACES: usize = 65_536;
/// The type of the packet block of early pcapng, and the length of its five fixed words.
const OBSOLETE_PACKET_BLOCK: u32 = 2;
const OBSOLETE_HEADER_LEN: usize = 20;

/// Why there is no next record.
pub(super) enum Stop {
    /// At least this many more bytes are needed.
    Incomplete(usize),
    Damaged,
}

impl From<nom::Err<PcapError<&[u8]>>> for Stop {
    #[inline]
    fn from(error: nom::Err<PcapError<&[u8]>>) -> Self {
        match error {
            nom::Err::Incomplete(nom::Needed::Size(more)) => Self::Incomplete(more.get()),
            nom::Err::Incomplete(nom::Needed::Unknown) => Self::Incomplete(1),
            _ => Self::Damaged,
        }
    }
}

/// A capture's format, and what its headers have said so far.
#[derive(Clone)]
pub(super) enum Format {
    Pcap(PcapHeader),
    Pcapng(Section),
}

impl Format {
    /// Recognises the start of a file, and gives the length of the header that precedes its records.
    pub(super) fn of(start: &[u8]) -> Result<(Self, usize), Error> {
        if start.starts_with(&pcapng::SHB_MAGIC.to_le_bytes()) {
            return Ok((Self::Pcapng(Section::default()), 0));
        }
        match pcap::parse_pcap_header(start) {
            Ok((rest, header)) => Ok((Self::Pcap(header), start.len() - rest.len())),
            Err(nom::Err::Incomplete(_)) if start.len() >= size_of::<u32>() => Err(Error::HeaderCutOff),
            Err(_) => Err(signature::identify(start)),
        }
    }

    /// Takes one record off the front of `bytes`. Not every record is a frame.
    #[inline(always)]
    pub(super) fn next<'a>(&mut self, bytes: &mut &'a [u8]) -> Result<Option<Frame<'a>>, Stop> {
        match self {
            Self::Pcap(header) => next_in_pcap(header, bytes).map(Some),
            Self::Pcapng(section) => section.next(bytes),
        }
    }

    pub(super) fn link_types(&self) -> Vec<LinkType> {
        match self {
            Self::Pcap(header) => vec![link_type(header.network)],
            Self::Pcapng(section) => section.interfaces.iter().map(|interface| interface.link).collect(),
        }
    }

    pub(super) fn resolution(&self) -> Resolution {
        let is_fine = match self {
            Self::Pcap(header) => header.is_nanosecond_precision(),
            Self::Pcapng(section) => section
                .interfaces
                .iter()
                .any(|interface| !MICROS_PER_SECOND.is_multiple_of(interface.tick_rate)),
        };
        if is_fine { Resolution::Nanoseconds } else { Resolution::Microseconds }
    }
}

/// The upper half of the field describes the frame check sequence.
fn link_type(field: pcap_parser::Linktype) -> LinkType {
    LinkType(field.0 as u16)
}

#[inline(always)]
fn next_in_pcap<'a>(header: &PcapHeader, bytes: &mut &'a [u8]) -> Result<Frame<'a>, Stop> {
    let (rest, record) = if header.is_bigendian() {
        pcap::parse_pcap_frame_be(bytes)?
    } else if header.is_modified_format() {
        pcap::parse_pcap_frame_modified(bytes)?
    } else {
        pcap::parse_pcap_frame(bytes)?
    };
    *bytes = rest;
    let tick = if header.is_nanosecond_precision() { 1 } else { NANOS_PER_SECOND / MICROS_PER_SECOND };
    Ok(Frame {
        time: Time::from_nanos(
            u64::from(record.ts_sec) * NANOS_PER_SECOND + u64::from(record.ts_usec) * tick,
        ),
        link: link_type(header.network),
        interface: 0,
        bytes: record.data,
        missing: record.origlen.saturating_sub(record.caplen) as usize,
    })
}

#[derive(Clone, Default)]
pub(super) struct Section {
    is_big_endian: bool,
    interfaces: Vec<Interface>,
    /// A simple packet block has no time of its own.
    latest: Time,
}

impl Section {
    fn next<'a>(&mut self, bytes: &mut &'a [u8]) -> Result<Option<Frame<'a>>, Stop> {
        if is_shorter_than_any_block(bytes) {
            return Err(Stop::Damaged);
        }
        let parse = if self.is_big_endian { pcapng::parse_block_be } else { pcapng::parse_block_le };
        let (rest, block) = parse(bytes)?;
        let frame = match block {
            Block::SectionHeader(header) => {
                self.is_big_endian = header.big_endian();
                self.interfaces.clear();
                None
            }
            Block::InterfaceDescription(description) => {
                let interface =
                    Interface::new(self.interfaces.len() as u32, &description, self.is_big_endian);
                let has_room = self.interfaces.len() < MAX_INTERFACES;
                self.interfaces.push(interface.filter(|_| has_room).ok_or(Stop::Damaged)?);
                None
            }
            Block::EnhancedPacket(packet) => {
                let interface = self.interface(packet.if_id)?;
                self.latest = interface.time(u64::from(packet.ts_high) << 32 | u64::from(packet.ts_low));
                Some(self.frame(interface, &packet.data[..packet.packet_data().len()], packet.origlen))
            }
            Block::SimplePacket(packet) => {
                let interface = self.interface(0)?;
                let len = packet.packet_data().len().min(interface.snap_len);
                Some(self.frame(interface, &packet.data[..len], packet.origlen))
            }
            Block::Unknown(block) if self.word(block.block_type.to_le_bytes()) == OBSOLETE_PACKET_BLOCK => {
                Some(self.obsolete_packet(block.data)?)
            }
            _ => None,
        };
        *bytes = rest;
        Ok(frame)
    }

    /// Like an enhanced packet block, but half of the interface ID's word is a drop counter. pcap-parser lacks it.
    fn obsolete_packet<'a>(&mut self, body: &'a [u8]) -> Result<Frame<'a>, Stop> {
        let &[[first, second, _, _], high, low, kept_len, wire_len, ..] = body.as_chunks().0 else {
            return Err(Stop::Damaged);
        };
        let id = if self.is_big_endian { [0, 0, first, second] } else { [first, second, 0, 0] };
        let [id, high, low, kept_len, wire_len] = [id, high, low, kept_len, wire_len].map(|it| self.word(it));
        let interface = self.interface(id)?;
        let kept = body[OBSOLETE_HEADER_LEN..].get(..kept_len as usize).ok_or(Stop::Damaged)?;
        self.latest = interface.time(u64::from(high) << 32 | u64::from(low));
        Ok(self.frame(interface, kept, wire_len))
    }

    fn word(&self, bytes: [u8; 4]) -> u32 {
        if self.is_big_endian { u32::from_be_bytes(bytes) } else { u32::from_le_bytes(bytes) }
    }

    fn interface(&self, id: u32) -> Result<Interface, Stop> {
        self.interfaces.get(id as usize).copied().ok_or(Stop::Damaged)
    }

    fn frame<'a>(&self, interface: Interface, bytes: &'a [u8], wire_len: u32) -> Frame<'a> {
        let missing = (wire_len as usize).saturating_sub(bytes.len());
        Frame { time: self.latest, link: interface.link, interface: interface.id, bytes, missing }
    }
}

/// pcap-parser's arithmetic overflows on such a length. In the other byte order it would be too long.
fn is_shorter_than_any_block(block: &[u8]) -> bool {
    const TYPE_AND_TWO_LENGTHS: u32 = 12;
    matches!(block.as_chunks().0, [_kind, len, ..]
        if u32::from_le_bytes(*len).min(u32::from_be_bytes(*len)) < TYPE_AND_TWO_LENGTHS)
}

#[derive(Clone, Copy)]
struct Interface {
    id: u32,
    link: LinkType,
    snap_len: usize,
    /// Ticks in a second.
    tick_rate: u64,
    offset_seconds: i64,
}

impl Interface {
    fn new(id: u32, block: &InterfaceDescriptionBlock<'_>, is_big_endian: bool) -> Option<Self> {
        // pcap-parser refuses binary resolutions, and reads the offset as little-endian in every section.
        let base: u64 = if block.if_tsresol & 0x80 == 0 { 10 } else { 2 };
        Some(Self {
            id,
            link: link_type(block.linktype),
            snap_len: if block.snaplen == 0 { usize::MAX } else { block.snaplen as usize },
            tick_rate: base.checked_pow((block.if_tsresol & 0x7f).into())?,
            offset_seconds: if is_big_endian { block.if_tsoffset.swap_bytes() } else { block.if_tsoffset },
        })
    }

    fn time(self, ticks: u64) -> Time {
        let nanos = i128::from(ticks) * i128::from(NANOS_PER_SECOND) / i128::from(self.tick_rate)
            + i128::from(self.offset_seconds) * i128::from(NANOS_PER_SECOND);
        // Limited to the latest time that a pcap file can hold.
        Time::from_nanos(nanos.clamp(0, i128::from(u32::MAX) * i128::from(NANOS_PER_SECOND)) as u64)
    }
}
