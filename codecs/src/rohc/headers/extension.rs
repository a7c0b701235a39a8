//! The chain items of IPv6 extension headers, GRE, MINE and AH (RFC 5225 §6.8.2.4). Each function takes bytes that
//! start with the header.

use std::ops::Range;

use super::Builder;
use crate::packet::{checksum, get, get_u16, get_u32, protocol, set_u16, set_u32};
use crate::rohc::window::{History, Serial, WindowPosition};
use crate::rohc::wire::{Reader, Writer, flag, well_formed};
use crate::rohc::{Error, lsb};

const NEXT_HEADER: usize = 0;
const LENGTH: usize = 1;
/// All but GRE start with the next header, and an octet that gives their length.
const LEAD: Range<usize> = 0..2;
const NOTHING: Range<usize> = 0..0;
/// The minimum length of any of these headers.
const MIN_LEN: usize = 4;
/// Starts a replicate item that sends the whole header.
const REPLICATE_ANEW: u8 = 0x80;

pub(crate) mod ah {
    use std::ops::Range;

    pub(crate) const RESERVED: Range<usize> = 2..4;
    pub(crate) const SPI: Range<usize> = 4..8;
    pub(crate) const SEQUENCE: Range<usize> = 8..12;
}

mod mine {
    use std::ops::Range;

    pub(super) const HAS_SOURCE: u8 = 0x80;
    pub(super) const CHECKSUM: Range<usize> = 2..4;
}

mod gre {
    use std::ops::Range;

    pub(super) const FLAGS: Range<usize> = 0..2;
    pub(super) const PROTOCOL: Range<usize> = 2..4;
    pub(super) const CHECKSUM: Range<usize> = 4..6;
    pub(super) const RESERVED: Range<usize> = 6..8;

    // The flags, in the order of their optional words.
    pub(super) const C: u8 = 0x80;
    pub(super) const K: u8 = 0x20;
    pub(super) const S: u8 = 0x10;

    pub(super) const IPV4: u16 = 0x0800;
    pub(super) const IPV6: u16 = 0x86dd;

    // `gre_static` has K and S where the header does.
    pub(super) const STATIC_IPV6: u8 = 0x80;
    pub(super) const STATIC_C: u8 = 0x40;
    pub(super) const STATIC_PADDING: u8 = 0x0f;

    /// The optional word that `flag` stands for: empty if it is absent.
    pub(super) fn word(flags: u8, flag: u8) -> Range<usize> {
        let earlier_flags = flags & (C | K | S) & !(flag | (flag - 1));
        let start = PROTOCOL.end + 4 * earlier_flags.count_ones() as usize;
        start..start + if flags & flag == 0 { 0 } else { 4 }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Extension {
    /// Hop-by-hop or destination options.
    Options,
    Routing,
    Gre,
    Mine,
    Ah,
}

impl Extension {
    #[inline]
    pub(crate) fn of(protocol: u8) -> Option<Self> {
        match protocol {
            protocol::HOP_BY_HOP | protocol::DESTINATION_OPTIONS => Some(Self::Options),
            protocol::ROUTING => Some(Self::Routing),
            protocol::GRE => Some(Self::Gre),
            protocol::MINE => Some(Self::Mine),
            protocol::AH => Some(Self::Ah),
            _ => None,
        }
    }

    pub(crate) fn is_ipv6_only(self) -> bool {
        matches!(self, Self::Options | Self::Routing)
    }

    /// The header's length, from its first two octets.
    pub(crate) fn len(self, header: &[u8]) -> usize {
        match self {
            Self::Options | Self::Routing => (usize::from(header[LENGTH]) + 1) * 8,
            Self::Gre => gre::word(header[0], gre::S).end,
            Self::Mine if header[LENGTH] & mine::HAS_SOURCE != 0 => 12,
            Self::Mine => 8,
            Self::Ah => (usize::from(header[LENGTH]) + 2) * 4,
        }
    }

    /// The protocol of what follows it.
    pub(crate) fn protocol(self, header: &[u8]) -> u8 {
        match self {
            Self::Gre if get_u16(header, gre::PROTOCOL) == gre::IPV6 => protocol::IPV6,
            Self::Gre => protocol::IPV4,
            _ => header[NEXT_HEADER],
        }
    }

    /// Whether `bytes` start with a whole header that would be restored bit for bit.
    pub(crate) fn is_restorable(self, bytes: &[u8], follows_ipv6: bool) -> bool {
        if bytes.len() < MIN_LEN || bytes.len() < self.len(bytes) {
            return false;
        }
        let header = &bytes[..self.len(bytes)];
        match self {
            Self::Options | Self::Routing => follows_ipv6,
            Self::Gre => {
                get_u16(header, gre::FLAGS) & !u16::from_be_bytes([gre::C | gre::K | gre::S, 0]) == 0
                    && matches!(get_u16(header, gre::PROTOCOL), gre::IPV4 | gre::IPV6)
                    && (header[0] & gre::C == 0 || get_u16(header, gre::RESERVED) == 0)
            }
            Self::Mine => get_u16(header, mine::CHECKSUM) == mine_checksum(header),
            Self::Ah => header.len() >= ah::SEQUENCE.end && get_u16(header, ah::RESERVED) == 0,
        }
    }

    /// The static field after the [`LEAD`].
    fn static_field(self, header: &[u8]) -> Range<usize> {
        match self {
            Self::Options => NOTHING,
            Self::Routing => LEAD.end..header.len(),
            Self::Gre => gre::word(header[0], gre::K),
            Self::Mine => mine::CHECKSUM.end..header.len(),
            Self::Ah => ah::SPI,
        }
    }

    /// The fields that only a dynamic chain can change.
    pub(crate) fn options(self, header: &[u8]) -> Range<usize> {
        if self == Self::Options { LEAD.end..header.len() } else { NOTHING }
    }

    /// What every packet sends, in order: GRE's checksum, a sequence number, and AH's ICV. Any may be empty.
    fn changing_fields(self, header: &[u8]) -> [Range<usize>; 3] {
        match self {
            Self::Gre if header[0] & gre::C != 0 => [gre::CHECKSUM, gre::word(header[0], gre::S), NOTHING],
            Self::Gre => [NOTHING, gre::word(header[0], gre::S), NOTHING],
            Self::Ah => [NOTHING, ah::SEQUENCE, ah::SEQUENCE.end..header.len()],
            _ => [NOTHING; 3],
        }
    }

    pub(crate) fn sequence(self, header: &[u8]) -> Option<u32> {
        let [_, sequence, _] = self.changing_fields(header);
        (!sequence.is_empty()).then(|| get_u32(header, sequence))
    }

    pub(crate) fn is_same_flow(self, one: &[u8], other: &[u8]) -> bool {
        let field = self.static_field(one);
        one[LEAD] == other[LEAD]
            && self.protocol(one) == self.protocol(other)
            && one[field.clone()] == other[field]
    }

    pub(crate) fn write_static(self, header: &[u8], out: &mut Writer<'_>) {
        if self == Self::Gre {
            let is_v6 = self.protocol(header) == protocol::IPV6;
            let has_checksum = header[0] & gre::C != 0;
            out.u8(flag(is_v6, gre::STATIC_IPV6) | flag(has_checksum, gre::STATIC_C) | header[0] & !gre::C);
        } else {
            out.bytes(&header[LEAD]);
        }
        out.bytes(&header[self.static_field(header)]);
    }

    /// Starts the header from its static item, and gives the protocol of what follows it.
    pub(crate) fn read_static(self, reader: &mut Reader<'_>, out: &mut Builder<'_>) -> Result<u8, Error> {
        let mut start = [0; MIN_LEN];
        if self == Self::Gre {
            let flags = reader.flags(gre::STATIC_PADDING)?;
            start[0] = flag(flags & gre::STATIC_C != 0, gre::C) | flags & (gre::K | gre::S);
            set_u16(
                &mut start,
                gre::PROTOCOL,
                if flags & gre::STATIC_IPV6 != 0 { gre::IPV6 } else { gre::IPV4 },
            );
        } else {
            reader.field(&mut start, LEAD)?;
        }
        let header = self.push(start, out)?;
        reader.field(header, self.static_field(header))?;
        Ok(self.protocol(header))
    }

    /// Room for a header that has this `start`.
    fn push<'a>(self, start: [u8; MIN_LEN], out: &'a mut Builder<'_>) -> Result<&'a mut [u8], Error> {
        if self == Self::Ah && self.len(&start) < ah::SEQUENCE.end {
            return Err(Error::Malformed);
        }
        let header = out.push(self.len(&start))?;
        header[..MIN_LEN].copy_from_slice(&start);
        Ok(header)
    }

    /// Builds a header from the corresponding one in a base context, and from its replicate item (RFC 6846 §8.2).
    pub(crate) fn read_replicate(
        self,
        base: &[u8],
        reader: &mut Reader<'_>,
        out: &mut Builder<'_>,
    ) -> Result<(), Error> {
        let first = reader.u8()?;
        if first == 0 {
            let header = out.push(base.len())?;
            header.copy_from_slice(base);
            return self
                .changing_fields(header)
                .into_iter()
                .try_for_each(|field| reader.field(header, field));
        }
        let mut start = get(base, 0..MIN_LEN);
        if self == Self::Gre {
            well_formed(first & !7 == REPLICATE_ANEW)?;
            start[0] =
                flag(first & 4 != 0, gre::C) | flag(first & 2 != 0, gre::K) | flag(first & 1 != 0, gre::S);
        } else {
            well_formed(first == REPLICATE_ANEW)?;
            start[LENGTH] = reader.u8()?;
        }
        let header = self.push(start, out)?;
        let [checksum, sequence, _] = self.changing_fields(header);
        let fields = match self {
            Self::Gre | Self::Mine => [checksum, self.static_field(header), sequence],
            _ => [LEAD.end..header.len(), NOTHING, NOTHING],
        };
        fields.into_iter().try_for_each(|field| reader.field(header, field))
    }

    pub(crate) fn write_dynamic(self, header: &[u8], out: &mut Writer<'_>) {
        out.bytes(&header[self.options(header)]);
        self.changing_fields(header).into_iter().for_each(|field| out.bytes(&header[field]));
    }

    pub(crate) fn read_dynamic(self, header: &mut [u8], reader: &mut Reader<'_>) -> Result<(), Error> {
        reader.field(header, self.options(header))?;
        self.changing_fields(header).into_iter().try_for_each(|field| reader.field(header, field))
    }

    pub(crate) fn write_irregular(self, header: &[u8], reach: Reach, out: &mut Writer<'_>) {
        let [checksum, sequence, icv] = self.changing_fields(header);
        out.bytes(&header[checksum]);
        if !sequence.is_empty() {
            lsb::write_7_or_31(out, get_u32(header, sequence), reach == Reach::Short);
        }
        out.bytes(&header[icv]);
    }

    /// Updates `header`, which holds the reference. `offset` is the profile's for a sequence number of so many bits.
    pub(crate) fn read_irregular(
        self,
        header: &mut [u8],
        offset: fn(u8) -> u32,
        reader: &mut Reader<'_>,
    ) -> Result<(), Error> {
        let [checksum, sequence, icv] = self.changing_fields(header);
        reader.field(header, checksum)?;
        if let Some(reference) = self.sequence(header) {
            let sent = lsb::read_7_or_31(reader)?;
            set_u32(header, sequence, sent.decode(reference, offset(sent.bits)));
        }
        reader.field(header, icv)
    }

    /// Fills in what is never sent.
    pub(crate) fn infer(self, header: &mut [u8]) {
        if self == Self::Mine {
            set_u16(header, mine::CHECKSUM, mine_checksum(header));
        }
    }
}

fn mine_checksum(header: &[u8]) -> u16 {
    checksum::Sum::default().bytes(&header[LEAD]).bytes(&header[mine::CHECKSUM.end..]).finish()
}

/// The encoding that the sequence numbers of a packet's GRE and AH headers need.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Reach {
    /// Seven bits each.
    Short,
    /// 31 bits each.
    Long,
    /// A dynamic chain.
    Whole,
}

/// Keeps an upper bound on how far any of those sequence numbers has moved within the window, in one shared history.
#[derive(Clone, Copy, Debug)]
pub(crate) struct SequenceTracker {
    total: u32,
    history: History<u32>,
}

impl Default for SequenceTracker {
    fn default() -> Self {
        Self { total: 0, history: History::new(0) }
    }
}

impl SequenceTracker {
    /// A step that is too long for any irregular item.
    const TOO_LONG: u32 = 1 << 29;

    /// The length of a step. The interval behind a reference is the shorter, so a step back counts fourfold.
    pub(crate) fn step(from: u32, to: u32) -> u32 {
        let step = to.distance_from(from);
        step.max(-4 * step).min(Self::TOO_LONG.into()) as u32
    }

    /// Adds a packet, by the longest [`step`](Self::step) of its sequence numbers.
    pub(crate) fn advance(&mut self, step: u32, position: WindowPosition) -> Reach {
        self.total = self.total.wrapping_add(step);
        let spread = self.history.spread(self.total, position);
        self.history.record(self.total, position);
        match spread.greatest {
            _ if spread.least < 0 => Reach::Whole,
            _ if spread.fits(7, lsb::quarter(7)) => Reach::Short,
            distance if distance < Self::TOO_LONG.into() => Reach::Long,
            _ => Reach::Whole,
        }
    }
}
