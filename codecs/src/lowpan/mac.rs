//! IEEE 802.15.4 data frames of the 2003, 2006 and 2015 versions, and their acknowledgements.

use std::fmt;
use std::net::Ipv6Addr;
use std::str::FromStr;

use super::Error;
use super::reader::Reader;
use super::writer::{Buffer, Writer};

/// The longest frame, including its FCS.
pub const MAX_FRAME_LEN: usize = 127;
/// The length of the frame check sequence.
pub const FCS_LEN: usize = 2;
/// The PAN identifier that every network accepts.
pub const BROADCAST_PAN: u16 = 0xffff;

static FCS: crc::Crc<u16> = crc::Crc::<u16>::new(&crc::CRC_16_KERMIT);
static FCS_32: crc::Crc<u32> = crc::Crc::<u32>::new(&crc::CRC_32_ISO_HDLC);

/// The frame control field.
mod control {
    pub(super) const TYPE: u16 = 0b111;
    pub(super) const DATA: u16 = 1;
    pub(super) const ACK: u16 = 2;
    pub(super) const SECURED: u16 = 1 << 3;
    pub(super) const ACK_REQUEST: u16 = 1 << 5;
    pub(super) const PAN_COMPRESSION: u16 = 1 << 6;
    pub(super) const NO_SEQUENCE: u16 = 1 << 8;
    pub(super) const HAS_ELEMENTS: u16 = 1 << 9;
    pub(super) const DESTINATION_SHIFT: u16 = 10;
    pub(super) const VERSION_SHIFT: u16 = 12;
    pub(super) const SOURCE_SHIFT: u16 = 14;

    pub(super) const VERSION_2006: u16 = 1;
    pub(super) const VERSION_2015: u16 = 2;
    pub(super) const NO_ADDRESS: u16 = 0;
    pub(super) const SHORT: u16 = 2;
    pub(super) const LONG: u16 = 3;
}

/// RFC 6282 §3.2.2: the interface identifier of short address 0.
pub(super) const SHORT_IID: u64 = 0x0000_00ff_fe00_0000;
const UNIVERSAL_LOCAL_BIT: u64 = 0x02 << 56;
pub(super) const LINK_LOCAL: u128 = 0xfe80 << 112;

/// A radio's address. As text, `0x0001` or eight bytes with colons between them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Address {
    /// Unique within its PAN.
    Short(u16),
    /// An EUI-64.
    Long(u64),
}

impl Address {
    /// The broadcast address.
    pub const BROADCAST: Self = Self::Short(0xffff);

    /// The interface identifier that RFC 6282 §3.2.2 derives from it.
    #[inline(always)]
    pub fn iid(self) -> u64 {
        match self {
            Self::Short(short) => SHORT_IID | u64::from(short),
            Self::Long(long) => long ^ UNIVERSAL_LOCAL_BIT,
        }
    }

    /// The link-local address with that identifier.
    pub fn link_local(self) -> Ipv6Addr {
        Ipv6Addr::from_bits(LINK_LOCAL | u128::from(self.iid()))
    }

    /// The address from which `ip` would have been derived. For a multicast address it is the broadcast address.
    pub fn of(ip: Ipv6Addr) -> Self {
        let iid = ip.to_bits() as u64;
        match iid ^ SHORT_IID {
            _ if ip.is_multicast() => Self::BROADCAST,
            // 0xfffe and 0xffff are reserved.
            short @ ..0xfffe => Self::Short(short as u16),
            _ => Self::with_iid(iid),
        }
    }

    pub(super) fn with_iid(iid: u64) -> Self {
        Self::Long(iid ^ UNIVERSAL_LOCAL_BIT)
    }

    fn read(mode: u16, frame: &mut Reader) -> Result<Self, Error> {
        match mode {
            control::SHORT => frame.u16_le().map(Self::Short),
            control::LONG => frame.array().map(u64::from_le_bytes).map(Self::Long),
            _ => Err(Error::ReservedMode),
        }
    }

    fn mode(self) -> u16 {
        match self {
            Self::Short(_) => control::SHORT,
            Self::Long(_) => control::LONG,
        }
    }

    fn write(self, out: &mut Writer) {
        match self {
            Self::Short(short) => out.put(short.to_le_bytes()),
            Self::Long(long) => out.put(long.to_le_bytes()),
        }
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Short(short) => write!(f, "{short:#06x}"),
            Self::Long(long) => f.pad(&long.to_be_bytes().map(|byte| format!("{byte:02x}")).join(":")),
        }
    }
}

impl FromStr for Address {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let hex = |digits: &str, most: usize| {
            let plain = digits.len() <= most && digits.bytes().all(|digit| digit.is_ascii_hexdigit());
            u16::from_str_radix(digits, 16).ok().filter(|_| plain)
        };
        let text = text.trim();
        match text.strip_prefix("0x").or(text.strip_prefix("0X")) {
            Some(digits) => hex(digits, 4).map(Self::Short),
            None if text.split(':').count() == 8 => text
                .split(':')
                .try_fold(0, |long, byte| Some(long << 8 | u64::from(hex(byte, 2)?)))
                .map(Self::Long),
            None => None,
        }
        .ok_or("an 802.15.4 address is written as 0x0001 or as 02:00:00:00:00:00:00:01")
    }
}

/// A frame's source and destination.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[allow(missing_docs)]
pub struct Ends {
    pub source: Address,
    pub destination: Address,
}

/// A data frame.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Frame<'a> {
    /// The destination's PAN. A 2015 frame may leave it out.
    pub pan: Option<u16>,
    /// The source and destination of this hop.
    pub ends: Ends,
    /// The sequence number. A 2015 frame may leave it out.
    pub sequence: Option<u8>,
    /// Whether the sender waits for an acknowledgement.
    pub ack_request: bool,
    /// What follows the header and any information elements.
    pub payload: &'a [u8],
    is_2015: bool,
}

impl<'a> Frame<'a> {
    /// Reads a frame that has no FCS.
    pub fn parse(frame: &'a [u8]) -> Result<Self, Error> {
        let mut frame = Reader(frame);
        let control = frame.u16_le()?;
        let has = |flag| control & flag != 0;
        let [destination_mode, version, source_mode] =
            [control::DESTINATION_SHIFT, control::VERSION_SHIFT, control::SOURCE_SHIFT]
                .map(|shift| control >> shift & 0b11);
        if control & control::TYPE != control::DATA {
            return Err(Error::NotData);
        } else if version > control::VERSION_2015 {
            return Err(Error::ReservedMode);
        } else if has(control::SECURED) {
            return Err(Error::SecuredFrameUnsupported);
        } else if destination_mode == control::NO_ADDRESS || source_mode == control::NO_ADDRESS {
            return Err(Error::NoMacAddress);
        }
        let is_2015 = version == control::VERSION_2015;
        // Between two long addresses, a 2015 frame has one PAN identifier fewer.
        let both_long = destination_mode == control::LONG && source_mode == control::LONG;
        let pans = 2 - u8::from(has(control::PAN_COMPRESSION)) - u8::from(is_2015 && both_long);

        let sequence = (!(is_2015 && has(control::NO_SEQUENCE))).then(|| frame.u8()).transpose()?;
        let pan = (pans > 0).then(|| frame.u16_le()).transpose()?;
        let destination = Address::read(destination_mode, &mut frame)?;
        let _source_pan = (pans > 1).then(|| frame.u16_le()).transpose()?;
        let source = Address::read(source_mode, &mut frame)?;
        if is_2015 && has(control::HAS_ELEMENTS) {
            skip_information_elements(&mut frame)?;
        }
        let (ends, ack_request) = (Ends { source, destination }, has(control::ACK_REQUEST));
        Ok(Self { pan, ends, sequence, ack_request, payload: frame.0, is_2015 })
    }

    /// Gives `send` the frame that acknowledges this one, with its FCS: an enhanced one for a 2015 frame.
    pub fn acknowledge(&self, send: impl FnOnce(&[u8])) {
        let mut control = control::ACK;
        if self.is_2015 {
            control |= control::VERSION_2015 << control::VERSION_SHIFT
                | self.ends.source.mode() << control::DESTINATION_SHIFT
                | control::PAN_COMPRESSION
                | self.sequence.map_or(control::NO_SEQUENCE, |_| 0);
        }
        let mut buffer = Buffer::default();
        let mut out = buffer.writer();
        out.put(control.to_le_bytes());
        out.put_slice(self.sequence.as_slice());
        if self.is_2015 {
            self.ends.source.write(&mut out);
        }
        append_fcs(&mut out);
        send(out.written());
    }
}

/// Header elements come first, and their terminator says whether payload elements follow.
fn skip_information_elements(frame: &mut Reader) -> Result<(), Error> {
    const PAYLOAD_ELEMENT: u16 = 1 << 15;
    const LAST_HEADER_ELEMENT: u16 = 0x7f;
    const LAST_PAYLOAD_ELEMENT: u16 = 0xf;
    while frame.peek().is_some() {
        let descriptor = frame.u16_le()?;
        let (len, is_last) = match descriptor & PAYLOAD_ELEMENT {
            0 => (descriptor & 0x7f, descriptor >> 7 == LAST_HEADER_ELEMENT),
            _ => (descriptor & 0x7ff, descriptor >> 11 & 0xf == LAST_PAYLOAD_ELEMENT),
        };
        frame.slice(len.into())?;
        if is_last {
            break;
        }
    }
    Ok(())
}

/// Checks a frame's FCS, and returns the rest.
pub fn strip_fcs(frame: &[u8]) -> Result<&[u8], Error> {
    let (frame, fcs) = frame.split_last_chunk().ok_or(Error::Truncated)?;
    if FCS.checksum(frame) == u16::from_le_bytes(*fcs) { Ok(frame) } else { Err(Error::BadFcs) }
}

/// Like [`strip_fcs`], for the FCS of four bytes that radios with longer frames use.
pub fn strip_fcs_32(frame: &[u8]) -> Result<&[u8], Error> {
    let (frame, fcs) = frame.split_last_chunk().ok_or(Error::Truncated)?;
    if FCS_32.checksum(frame) == u32::from_le_bytes(*fcs) { Ok(frame) } else { Err(Error::BadFcs) }
}

pub(super) fn append_fcs(frame: &mut Writer) {
    frame.put(FCS.checksum(frame.written()).to_le_bytes());
}

/// Writes the header of a 2006 data frame, since a 2003 frame has a smaller maximum payload.
pub(super) fn write_header(pan: u16, ends: Ends, sequence: u8, ack_request: bool, out: &mut Writer) {
    let control = control::DATA
        | control::PAN_COMPRESSION
        | if ack_request && ends.destination != Address::BROADCAST { control::ACK_REQUEST } else { 0 }
        | ends.destination.mode() << control::DESTINATION_SHIFT
        | control::VERSION_2006 << control::VERSION_SHIFT
        | ends.source.mode() << control::SOURCE_SHIFT;
    out.put(control.to_le_bytes());
    out.put([sequence]);
    out.put(pan.to_le_bytes());
    ends.destination.write(out);
    ends.source.write(out);
}
