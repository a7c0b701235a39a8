//! The packets and options that LCP and the network control protocols share (RFC 1661 §5 and §6).

use super::hdlc::Format;

const HEADER_LEN: usize = 4;
/// With this many bytes waiting the line is stalled, or the peer floods us; answers are then left unsent.
const MAX_BACKLOG: usize = 2048;

/// PPP protocol numbers.
pub(super) mod number {
    pub(crate) const ROHC_SMALL_CIDS: u16 = 0x0003;
    pub(crate) const ROHC_LARGE_CIDS: u16 = 0x0005;
    pub(crate) const IPV6: u16 = 0x0057;
    pub(crate) const LINK_COMPRESSED: u16 = 0x00fb;
    pub(crate) const COMPRESSED: u16 = 0x00fd;
    pub(crate) const IPCP: u16 = 0x8021;
    pub(crate) const IPV6CP: u16 = 0x8057;
    pub(crate) const CCP: u16 = 0x80fd;
    pub(crate) const LCP: u16 = 0xc021;
    pub(crate) const PAP: u16 = 0xc023;
    pub(crate) const CHAP: u16 = 0xc223;
}

pub(super) mod code {
    pub(crate) const CONFIGURE_REQUEST: u8 = 1;
    pub(crate) const CONFIGURE_ACK: u8 = 2;
    pub(crate) const CONFIGURE_NAK: u8 = 3;
    pub(crate) const CONFIGURE_REJECT: u8 = 4;
    pub(crate) const TERMINATE_REQUEST: u8 = 5;
    pub(crate) const TERMINATE_ACK: u8 = 6;
    pub(crate) const CODE_REJECT: u8 = 7;
    pub(crate) const PROTOCOL_REJECT: u8 = 8;
    pub(crate) const ECHO_REQUEST: u8 = 9;
    pub(crate) const ECHO_REPLY: u8 = 10;
    pub(crate) const DISCARD_REQUEST: u8 = 11;
}

#[derive(Clone, Copy)]
pub(super) struct Packet<'a> {
    pub code: u8,
    pub id: u8,
    pub data: &'a [u8],
    /// The header and the data.
    pub whole: &'a [u8],
}

impl<'a> Packet<'a> {
    pub(crate) fn parse(information: &'a [u8]) -> Option<Self> {
        let &[code, id, high, low] = information.first_chunk()?;
        let whole = information.get(..u16::from_be_bytes([high, low]).into())?;
        Some(Self { code, id, data: whole.get(HEADER_LEN..)?, whole })
    }
}

/// A configuration option.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Choice<'a> {
    pub kind: u8,
    pub value: &'a [u8],
}

impl<'a> Choice<'a> {
    /// All the options of a list, or `None` if a length in it is wrong.
    pub(crate) fn parse_all(mut bytes: &'a [u8]) -> Option<Vec<Self>> {
        let mut choices = Vec::new();
        while let [kind, len, ..] = *bytes {
            let (option, rest) = bytes.split_at_checked(len.into())?;
            choices.push(Self { kind, value: option.get(2..)? });
            bytes = rest;
        }
        bytes.is_empty().then_some(choices)
    }
}

/// Appends an option to a list.
pub(super) fn put(list: &mut Vec<u8>, kind: u8, value: &[u8]) {
    list.extend([kind, value.len() as u8 + 2]);
    list.extend(value);
}

/// Frames on their way to the line.
pub(super) struct Sender {
    pub format: Format,
    pub outbox: Vec<u8>,
}

impl Sender {
    /// Whether there is room for a frame that is not essential.
    pub(crate) fn has_room(&self) -> bool {
        self.outbox.len() < MAX_BACKLOG
    }

    /// Sends a control packet whose data is `head`, and as much of `tail` as the peer can receive.
    pub(crate) fn control(&mut self, protocol: u16, code: u8, id: u8, head: &[u8], tail: &[u8]) {
        let format = match (protocol, code) {
            (number::LCP, ..=code::CODE_REJECT) => Format::DEFAULT,
            (number::LCP, _) => Format { no_address_control: false, ..self.format },
            _ => self.format,
        };
        let tail = &tail[..tail.len().min(self.format.mru.saturating_sub(HEADER_LEN + head.len()))];
        let [high, low] = ((HEADER_LEN + head.len() + tail.len()) as u16).to_be_bytes();
        if self.has_room() {
            format.write(protocol, &[&[code, id, high, low], head, tail], &mut self.outbox);
        }
    }
}
