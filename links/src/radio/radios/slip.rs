//! Contiki-NG's slip-radio protocol, in SLIP framing (RFC 1055).
//!
//! | Message | From | Meaning |
//! | --- | --- | --- |
//! | `?M`, and `!M` with 8 bytes | host, radio | The radio's EUI-64, which cannot be changed |
//! | `?V` with a parameter | host | Asks for a parameter |
//! | `!V` with a parameter and a value | both | Sets it, or answers. Each has two bytes, big-endian. |
//! | `!S`, an identifier, attributes and a frame | host | Sends the frame |
//! | `!R`, the identifier, a status and the attempts | radio | The outcome |
//! | A frame without its FCS | radio | It was received |
//! | Text | radio | The firmware's log |

use slimwire_codecs::lowpan::mac::{Address, FCS_LEN};

use super::serial::{Message, Protocol};
use super::transceiver::Reception;
use crate::DropReason;
use crate::radio::settings::Settings;
use crate::stream::stuffing::{Unstuffer, slip};

/// Far longer than a frame, since lines of the log run together until the next message.
const MAX_MESSAGE_LEN: usize = 2048;

/// Set in the frame types 4 to 7.
const UNUSED_FRAME_TYPES: u8 = 0b100;

mod parameter {
    pub(super) const CHANNEL: u8 = 1;
    pub(super) const PAN: u8 = 2;
    pub(super) const TX_POWER: u8 = 6;
}

mod status {
    pub(super) const OK: u8 = 0;
    pub(super) const COLLISION: u8 = 1;
    pub(super) const NO_ACK: u8 = 2;
}

pub(super) struct SlipRadio {
    unstuffer: Unstuffer,
    mac: Option<Address>,
    /// Whether the radio has confirmed its channel since the set-up began.
    is_set_up: bool,
    /// The identifier of the last frame.
    id: u8,
}

impl Default for SlipRadio {
    fn default() -> Self {
        Self {
            unstuffer: Unstuffer::new(&slip::ALPHABET, MAX_MESSAGE_LEN),
            mac: None,
            is_set_up: false,
            id: 0,
        }
    }
}

impl Protocol for SlipRadio {
    fn start(&mut self, _settings: &Settings, is_new: bool, out: &mut Vec<u8>) {
        if is_new {
            self.unstuffer = Unstuffer::new(&slip::ALPHABET, MAX_MESSAGE_LEN);
        }
        self.is_set_up = false;
        write(&[b"?M"], out);
    }

    /// The firmware does not announce a restart, and not every radio can read back its PAN and power. So those are
    /// set again each time, and a restart shows in the channel.
    fn probe(&mut self, settings: &Settings, out: &mut Vec<u8>) {
        set(parameter::PAN, settings.pan, out);
        if let Some(power) = settings.tx_power {
            set(parameter::TX_POWER, power as u16, out);
        }
        write(&[b"?V", &[0, parameter::CHANNEL]], out);
    }

    fn transmit(&mut self, _settings: &Settings, frame: &[u8], out: &mut Vec<u8>) {
        const NO_ATTRIBUTES: u8 = 0;
        self.id = self.id.wrapping_add(1);
        write(&[b"!S", &[self.id, NO_ATTRIBUTES], &frame[..frame.len() - FCS_LEN]], out);
    }

    fn receive(&mut self, settings: &Settings, byte: u8, out: &mut Vec<u8>) -> Option<Message> {
        let message = match self.unstuffer.push(byte)? {
            Ok(message) => &*message,
            Err(reason) => return Some(Message::Damaged(reason)),
        };
        // No frame starts like a command: as a frame control field, each would have a reserved address mode.
        match *message {
            [b'!', b'M', ref mac @ ..] => {
                let Ok(mac) = mac.try_into() else { return Some(Message::Damaged(DropReason::ShortFrame)) };
                self.mac = Some(Address::Long(u64::from_be_bytes(mac)));
                set(parameter::CHANNEL, settings.channel.into(), out);
                self.probe(settings, out);
                None
            }
            [b'!', b'V', 0, parameter::CHANNEL, high, low] => {
                let is_right = u16::from_be_bytes([high, low]) == settings.channel.into();
                Some(match std::mem::replace(&mut self.is_set_up, is_right) {
                    _ if is_right => Message::Ready,
                    true => Message::Restarted,
                    false => Message::Refused("the radio refused `channel`".into()),
                })
            }
            [b'!', b'R', id, status, _attempts] => (id == self.id).then_some(Message::Sent(match status {
                status::OK => Ok(()),
                status::COLLISION => Err(DropReason::ChannelBusy),
                status::NO_ACK => Err(DropReason::NoAck),
                _ => Err(DropReason::RadioError),
            })),
            _ if message.iter().all(|byte| byte.is_ascii_graphic() || byte.is_ascii_whitespace()) => None,
            // SLIP has no checksum, so noise shows only as nonsense, such as a frame type that the firmware never passes.
            [control, ..] if control & UNUSED_FRAME_TYPES != 0 => {
                Some(Message::Damaged(DropReason::ReservedMode))
            }
            _ => Some(match message.try_into() {
                Ok(frame) => Message::Frame(Reception { frame, link_quality: 0, rssi: None }),
                Err(_) => Message::Damaged(DropReason::OverlongFrame),
            }),
        }
    }

    fn fixed_mac(&self) -> Option<Address> {
        self.mac
    }
}

fn set(parameter: u8, value: u16, out: &mut Vec<u8>) {
    write(&[b"!V", &[0, parameter], &value.to_be_bytes()], out);
}

fn write(parts: &[&[u8]], out: &mut Vec<u8>) {
    // The first END ends any noise. The firmware loses what follows an empty message in its buffer, so there is no
    // second one between two messages.
    if out.is_empty() {
        out.push(slip::END);
    }
    slip::write(parts.iter().copied().flatten().copied(), out);
}
