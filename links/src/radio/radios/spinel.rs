//! Spinel, as OpenThread's radio co-processor (RCP) firmware speaks it (draft-rquattle-spinel-core).
//!
//! A message is a header byte with a transaction identifier (TID), a command, a property and its value, in
//! HDLC-like framing. The radio answers each request with the same TID. What it sends unasked has TID zero.

use arrayvec::ArrayVec;
use slimwire_codecs::lowpan::mac::{Address, FCS_LEN};

use super::serial::{Message, Protocol};
use super::transceiver::Reception;
use super::zep::MAX_RETRIES;
use crate::DropReason;
use crate::radio::settings::Settings;
use crate::stream::stuffing::{Unstuffer, hdlc};
use crate::stream::{XOFF, XON};

const MAX_MESSAGE_LEN: usize = 1300;
/// The framing escapes these bytes besides its own two.
const ESCAPED: [u8; 3] = [XON, XOFF, 0xf8];
/// The flag bits, and interface zero.
const HEADER: u8 = 0x80;
const TID: u8 = 0x0f;
const MAJOR_VERSION: u32 = 4;
/// A reset of the whole chip would take a USB radio off the bus.
const RESET_STACK: u8 = 2;
/// The default of macMaxCsmaBackoffs.
const MAX_BACKOFFS: u8 = 4;
const NO_SHORT_ADDRESS: u16 = 0xfffe;

mod command {
    pub(super) const RESET: u8 = 1;
    pub(super) const GET: u8 = 2;
    pub(super) const SET: u8 = 3;
    pub(super) const VALUE_IS: u32 = 6;
}

mod property {
    pub(super) const LAST_STATUS: u8 = 0x00;
    pub(super) const PROTOCOL_VERSION: u8 = 0x01;
    pub(super) const NCP_VERSION: u8 = 0x02;
    pub(super) const CAPS: u8 = 0x05;
    pub(super) const PHY_ENABLED: u8 = 0x20;
    pub(super) const PHY_CHAN: u8 = 0x21;
    pub(super) const PHY_TX_POWER: u8 = 0x25;
    pub(super) const MAC_15_4_LADDR: u8 = 0x34;
    pub(super) const MAC_15_4_SADDR: u8 = 0x35;
    pub(super) const MAC_15_4_PANID: u8 = 0x36;
    pub(super) const MAC_RAW_STREAM_ENABLED: u8 = 0x37;
    pub(super) const MAC_PROMISCUOUS_MODE: u8 = 0x38;
    pub(super) const STREAM_RAW: u8 = 0x71;
}

mod status {
    pub(super) const OK: u32 = 0;
    pub(super) const NO_ACK: u32 = 17;
    pub(super) const CCA_FAILURE: u32 = 18;
    pub(super) const RESETS: std::ops::Range<u32> = 112..128;
}

/// The capabilities CONFIG_RADIO and MAC_RAW, either of which gives raw frames.
const RAW_CAPABILITIES: [u32; 2] = [34, 513];

/// The properties of the set-up in order, each with its name for errors. The first three are read, the others set.
const SETUP: [(u8, &str); 11] = [
    (property::PROTOCOL_VERSION, "the request for its protocol version"),
    (property::NCP_VERSION, "the request for its firmware version"),
    (property::CAPS, "the request for its capabilities"),
    (property::PHY_ENABLED, "to switch on"),
    (property::PHY_CHAN, "`channel`"),
    (property::PHY_TX_POWER, "`tx_power`"),
    (property::MAC_15_4_PANID, "`pan`"),
    (property::MAC_15_4_LADDR, "`mac`"),
    (property::MAC_15_4_SADDR, "`mac`"),
    (property::MAC_PROMISCUOUS_MODE, "to filter frames"),
    (property::MAC_RAW_STREAM_ENABLED, "to pass raw frames"),
];

#[derive(Clone, Copy, PartialEq, Eq)]
enum Awaiting {
    Nothing,
    Reset,
    /// An index into `SETUP`.
    Setup(usize),
    Probe,
    Transmission,
}

pub(super) struct Spinel {
    unstuffer: Unstuffer,
    session: Session,
}

struct Session {
    awaiting: Awaiting,
    /// The TID of the last request, from 1 to 15.
    tid: u8,
    firmware: Option<String>,
}

impl Default for Spinel {
    fn default() -> Self {
        let session = Session { awaiting: Awaiting::Nothing, tid: 0, firmware: None };
        Self { unstuffer: Unstuffer::new(&hdlc::ALPHABET, MAX_MESSAGE_LEN), session }
    }
}

impl Protocol for Spinel {
    fn start(&mut self, settings: &Settings, is_new: bool, out: &mut Vec<u8>) {
        if is_new {
            self.unstuffer = Unstuffer::new(&hdlc::ALPHABET, MAX_MESSAGE_LEN);
        }
        // Some firmware leaves the USB bus at any reset. If the last one ended that way, the radio is fresh already.
        if is_new && self.session.awaiting != Awaiting::Reset {
            self.session.awaiting = Awaiting::Reset;
            write(&[&[HEADER, command::RESET, RESET_STACK]], out);
        } else {
            self.session.set_up_from(0, settings, out);
        }
    }

    fn probe(&mut self, _settings: &Settings, out: &mut Vec<u8>) {
        self.session.request(Awaiting::Probe, command::GET, property::PHY_ENABLED, [&[]; 3], out);
    }

    fn transmit(&mut self, settings: &Settings, frame: &[u8], out: &mut Vec<u8>) {
        // The last two flags keep the radio from securing a frame that is secured already.
        let (csma, is_header_final, is_retransmission, is_security_done) = (1, 1, 0, 1);
        let metadata = [
            settings.channel,
            MAX_BACKOFFS,
            MAX_RETRIES,
            csma,
            is_header_final,
            is_retransmission,
            is_security_done,
        ];
        let value = [&(frame.len() as u16).to_le_bytes(), frame, &metadata];
        self.session.request(Awaiting::Transmission, command::SET, property::STREAM_RAW, value, out);
    }

    fn receive(&mut self, settings: &Settings, byte: u8, out: &mut Vec<u8>) -> Option<Message> {
        let message = self.unstuffer.push(byte)?.and_then(|frame| hdlc::strip_fcs(frame));
        let outcome = message.and_then(|message| self.session.take(settings, message, out));
        outcome.unwrap_or_else(|reason| Some(Message::Damaged(reason)))
    }

    fn firmware(&self) -> Option<&str> {
        self.session.firmware.as_deref()
    }
}

impl Session {
    fn request(
        &mut self,
        awaiting: Awaiting,
        command: u8,
        property: u8,
        value: [&[u8]; 3],
        out: &mut Vec<u8>,
    ) {
        (self.awaiting, self.tid) = (awaiting, self.tid % TID + 1);
        write(&[&[HEADER | self.tid, command, property], value[0], value[1], value[2]], out);
    }

    /// Sends the first request of the set-up from `step` on that applies. Returns false if none is left.
    fn set_up_from(&mut self, step: usize, settings: &Settings, out: &mut Vec<u8>) -> bool {
        let Some(&(property, _)) = SETUP.get(step) else { return false };
        let mut value = ArrayVec::<u8, 8>::new();
        match (property, settings.mac, settings.tx_power) {
            (property::PHY_ENABLED | property::MAC_RAW_STREAM_ENABLED, ..) => value.push(1),
            (property::MAC_PROMISCUOUS_MODE, ..) => value.push(0),
            (property::PHY_CHAN, ..) => value.push(settings.channel),
            (property::PHY_TX_POWER, _, Some(power)) => value.push(power as u8),
            (property::MAC_15_4_PANID, ..) => value.extend(settings.pan.to_le_bytes()),
            (property::MAC_15_4_LADDR, Address::Long(long), _) => value.extend(long.to_be_bytes()),
            (property::MAC_15_4_SADDR, Address::Short(short), _) => value.extend(short.to_le_bytes()),
            (property::MAC_15_4_SADDR, ..) => value.extend(NO_SHORT_ADDRESS.to_le_bytes()),
            (property::PHY_TX_POWER | property::MAC_15_4_LADDR, ..) => {
                return self.set_up_from(step + 1, settings, out);
            }
            _ => {}
        }
        let command = if value.is_empty() { command::GET } else { command::SET };
        self.request(Awaiting::Setup(step), command, property, [&value, &[], &[]], out);
        true
    }

    fn take(
        &mut self,
        settings: &Settings,
        message: &[u8],
        out: &mut Vec<u8>,
    ) -> Result<Option<Message>, DropReason> {
        let (&header, mut value) = message.split_first().ok_or(DropReason::ShortFrame)?;
        if header & !TID != HEADER || packed(&mut value) != Some(command::VALUE_IS) {
            return Ok(None);
        }
        let Ok(property) = u8::try_from(packed(&mut value).ok_or(DropReason::ShortFrame)?) else {
            return Ok(None);
        };
        let status = packed(&mut { value }).filter(|_| property == property::LAST_STATUS);
        if status.is_some_and(|status| status::RESETS.contains(&status)) {
            return Ok(Some(Message::Restarted));
        } else if header & TID == 0 && property == property::STREAM_RAW {
            return reception(value).map(|reception| Some(Message::Frame(reception)));
        } else if header & TID == 0 || header & TID != self.tid || self.awaiting == Awaiting::Reset {
            return Ok(None);
        }
        Ok(match std::mem::replace(&mut self.awaiting, Awaiting::Nothing) {
            Awaiting::Nothing | Awaiting::Reset => None,
            Awaiting::Probe if property == property::PHY_ENABLED && value.first() == Some(&0) => {
                Some(Message::Restarted)
            }
            Awaiting::Probe => Some(Message::Ready),
            Awaiting::Transmission => Some(Message::Sent(match status {
                Some(status::OK) => Ok(()),
                Some(status::NO_ACK) => Err(DropReason::NoAck),
                Some(status::CCA_FAILURE) => Err(DropReason::ChannelBusy),
                _ => Err(DropReason::RadioError),
            })),
            Awaiting::Setup(step) => match self.check_answer(step, status, value) {
                Err(error) => Some(Message::Refused(error)),
                Ok(()) => (!self.set_up_from(step + 1, settings, out)).then_some(Message::Ready),
            },
        })
    }

    fn check_answer(&mut self, step: usize, status: Option<u32>, mut value: &[u8]) -> Result<(), String> {
        const FIX: &str = "flash OpenThread's RCP firmware";
        match (SETUP[step], status) {
            (_, Some(status::OK)) => {}
            ((_, what), Some(status)) => {
                return Err(format!("the radio refused {what}, with Spinel status {status}"));
            }
            ((property::PROTOCOL_VERSION, _), _) => {
                let major = packed(&mut value).unwrap_or(0);
                if major != MAJOR_VERSION {
                    return Err(format!(
                        "the radio speaks Spinel version {major}, not {MAJOR_VERSION}; {FIX}"
                    ));
                }
            }
            ((property::NCP_VERSION, _), _) => {
                let text = value.iter().take_while(|byte| (b' '..=b'~').contains(byte)).take(128);
                self.firmware = Some(text.map(|&byte| char::from(byte)).collect());
            }
            ((property::CAPS, _), _) => {
                let mut capabilities = std::iter::from_fn(|| packed(&mut value));
                if !capabilities.any(|capability| RAW_CAPABILITIES.contains(&capability)) {
                    return Err(format!("the radio's firmware does not pass raw frames; {FIX}"));
                }
            }
            _ => {}
        }
        Ok(())
    }
}

fn write(parts: &[&[u8]], out: &mut Vec<u8>) {
    out.push(hdlc::FLAG);
    hdlc::write(parts.iter().copied(), |byte| ESCAPED.contains(&byte), out);
}

/// Reads a packed unsigned integer: up to three groups of seven bits, the least significant first.
fn packed(bytes: &mut &[u8]) -> Option<u32> {
    let len = 1 + bytes.iter().take(3).position(|byte| byte & 0x80 == 0)?;
    Some(bytes.split_off(..len)?.iter().rev().fold(0, |number, byte| number << 7 | u32::from(byte & 0x7f)))
}

/// Reads a received frame and its metadata, of which any tail may be missing.
fn reception(value: &[u8]) -> Result<Reception, DropReason> {
    const UNKNOWN_RSSI: [i8; 2] = [i8::MIN, i8::MAX];
    const BAD_FCS: u8 = 0x04;
    let (&len, rest) = value.split_first_chunk().ok_or(DropReason::ShortFrame)?;
    let (frame, metadata) =
        rest.split_at_checked(u16::from_le_bytes(len).into()).ok_or(DropReason::ShortFrame)?;
    // The radio has checked the FCS, and may leave anything in its place. A failed reception has no bytes at all.
    let frame = &frame[..frame.len().checked_sub(FCS_LEN).ok_or(DropReason::RadioError)?];
    let link_quality = match *metadata {
        [_rssi, _noise, flags, ..] if flags & BAD_FCS != 0 => return Err(DropReason::BadFcs),
        [_rssi, _noise, _, _, 2..=u8::MAX, _, _channel, link_quality, ..] => link_quality,
        _ => 0,
    };
    let rssi = metadata.first().map(|&rssi| rssi as i8).filter(|rssi| !UNKNOWN_RSSI.contains(rssi));
    Ok(Reception { frame: frame.try_into().map_err(|_| DropReason::OverlongFrame)?, link_quality, rssi })
}
