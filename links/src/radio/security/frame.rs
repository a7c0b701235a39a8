//! Secured data frames of IEEE 802.15.4-2006 and later.
//!
//! ```text
//! MAC header | auxiliary security header | header elements | payload     | MIC
//! authenticated ------------------------------------------ | encrypted   |
//! ```
//!
//! The auxiliary security header is a control byte, a frame counter of four bytes, and a key identifier.

use slimwire_codecs::lowpan::mac::{Address, FCS_LEN, Frame, MAX_FRAME_LEN};

use super::keys::{Keys, Level, Nonce};
use crate::DropReason;
use crate::radio::frame::{FrameBytes, with_fcs};

// The two bytes of the frame control field.
const SECURITY_ENABLED: u8 = 1 << 3;
const HAS_ELEMENTS: u8 = 1 << 1;
const VERSION_SHIFT: u8 = 4;
const VERSION_2003: u8 = 0;
const VERSION_2015: u8 = 2;

// The security control byte.
const LEVEL: u8 = 0b111;
const KEY_MODE_SHIFT: u8 = 3;
const KEY_MODE_INDEX: u8 = 1;
/// The frame counter is suppressed, or the nonce holds a TSCH slot number.
const TSCH_FLAGS: u8 = 0b11 << 5;
/// By key identifier mode. An identifier ends in the key index.
const KEY_ID_LENS: [usize; 4] = [0, 1, 5, 9];
const CONTROL_AND_COUNTER_LEN: usize = 5;

/// Frame control, sequence number, two PAN identifiers and two extended addresses.
const MAX_HEADER_LEN: usize = 23;

/// What a valid MIC proves about a frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Authenticated {
    /// The sender's extended address.
    pub sender: u64,
    pub frame_counter: u32,
    pub level: Level,
    /// The check value of its key.
    pub(super) key: u64,
}

/// The MAC header of a data frame, secured or not, and its length up to any auxiliary security header.
pub(crate) fn with_header<R>(frame: &[u8], read: impl FnOnce(&Frame, usize) -> R) -> Result<R, DropReason> {
    let mut copy = [0; MAX_HEADER_LEN];
    let copy = &mut copy[..frame.len().min(MAX_HEADER_LEN)];
    copy.copy_from_slice(&frame[..copy.len()]);
    if let [low, high, ..] = copy {
        (*low, *high) = (*low & !SECURITY_ENABLED, *high & !HAS_ELEMENTS);
    }
    let header = Frame::parse(copy)?;
    Ok(read(&header, copy.len() - header.payload.len()))
}

/// Whether a frame has its Security Enabled bit set.
pub fn is_secured(frame: &[u8]) -> bool {
    frame.first().is_some_and(|control| control & SECURITY_ENABLED != 0)
}

impl Keys {
    /// How many bytes [`secure`](Self::secure) adds to a frame.
    pub fn overhead(&self, level: Level) -> u8 {
        (CONTROL_AND_COUNTER_LEN + usize::from(self.for_sending().index != 0) + level.mic_len()) as u8
    }

    /// Secures a 2006 data frame with the first key. Both the frame and the result end in their FCS.
    pub fn secure(&self, level: Level, frame_counter: u32, frame: &[u8]) -> Result<FrameBytes, DropReason> {
        if frame.len() + usize::from(self.overhead(level)) > MAX_FRAME_LEN {
            return Err(DropReason::TooBig);
        }
        let (key, frame) = (self.for_sending(), &frame[..frame.len().saturating_sub(FCS_LEN)]);
        let (sender, header_len) = sender_and_header_len(frame)?;
        let key_id = Some(key.index).filter(|&index| index != 0);

        let mut secured: FrameBytes = frame[..header_len].iter().copied().collect();
        secured[0] |= SECURITY_ENABLED;
        secured.push(level as u8 | key_id.map_or(0, |_| KEY_MODE_INDEX << KEY_MODE_SHIFT));
        secured.extend(frame_counter.to_le_bytes().into_iter().chain(key_id));
        let payload_at = secured.len();
        secured.extend(frame[header_len..].iter().copied().chain(std::iter::repeat_n(0, level.mic_len())));

        let (header, rest) = secured.split_at_mut(payload_at);
        let (payload, mic) = rest.split_at_mut(frame.len() - header_len);
        key.encrypt(level, &nonce(sender, frame_counter, level), header, payload, mic)
            .ok_or(DropReason::TooBig)?;
        Ok(with_fcs(secured))
    }

    /// Verifies and decrypts a frame in place, and returns it as an unsecured one. Neither has an FCS.
    pub fn unsecure<'a>(&self, frame: &'a mut [u8]) -> Result<(&'a [u8], Authenticated), DropReason> {
        let (sender, header_len) = sender_and_header_len(frame)?;
        let version = frame[1] >> VERSION_SHIFT & 0b11;
        let (&[control, counter @ ..], rest) = frame[header_len..]
            .split_first_chunk::<CONTROL_AND_COUNTER_LEN>()
            .ok_or(DropReason::Truncated)?;
        let level = Level::from_repr(control & LEVEL)
            .filter(|_| version != VERSION_2003 && control & TSCH_FLAGS == 0)
            .ok_or(DropReason::SecuredFrameUnsupported)?;
        let key_id_len = KEY_ID_LENS[usize::from(control >> KEY_MODE_SHIFT & 0b11)];
        let (key_id, rest) = rest.split_at_checked(key_id_len).ok_or(DropReason::Truncated)?;
        let index = key_id.last().copied().unwrap_or(0);
        let key = self.iter().find(|key| key.index == index).ok_or(DropReason::UnknownKey)?;

        let body = &rest[..rest.len().checked_sub(level.mic_len()).ok_or(DropReason::Truncated)?];
        let has_elements = version == VERSION_2015 && frame[1] & HAS_ELEMENTS != 0;
        let elements_len =
            if has_elements { header_elements_len(body).ok_or(DropReason::Truncated)? } else { 0 };
        let (auxiliary_len, mic_at) = (CONTROL_AND_COUNTER_LEN + key_id_len, frame.len() - level.mic_len());

        let (frame, mic) = frame.split_at_mut(mic_at);
        let (header, payload) = frame.split_at_mut(header_len + auxiliary_len + elements_len);
        let frame_counter = u32::from_le_bytes(counter);
        if !key.decrypt(level, &nonce(sender, frame_counter, level), header, payload, mic) {
            return Err(DropReason::BadMic);
        }
        frame[0] &= !SECURITY_ENABLED;
        frame.copy_within(..header_len, auxiliary_len);
        Ok((&frame[auxiliary_len..], Authenticated { sender, frame_counter, level, key: key.check_value }))
    }
}

/// The nonce needs the sender's extended address, so a frame from a short address cannot be used.
fn sender_and_header_len(frame: &[u8]) -> Result<(u64, usize), DropReason> {
    match with_header(frame, |header, len| (header.ends.source, len))? {
        (Address::Long(sender), len) => Ok((sender, len)),
        (Address::Short(_), _) => Err(DropReason::SecuredFrameUnsupported),
    }
}

fn nonce(sender: u64, frame_counter: u32, level: Level) -> Nonce {
    let mut nonce = [level as u8; 13];
    nonce[..8].copy_from_slice(&sender.to_be_bytes());
    nonce[8..12].copy_from_slice(&frame_counter.to_be_bytes());
    nonce
}

/// The header information elements end with either termination element, or with the frame.
fn header_elements_len(body: &[u8]) -> Option<usize> {
    const TERMINATIONS: [u16; 2] = [0x7e, 0x7f];
    let mut rest = body;
    while !rest.is_empty() {
        let (&descriptor, contents) = rest.split_first_chunk()?;
        let descriptor = u16::from_le_bytes(descriptor);
        rest = contents.get(usize::from(descriptor & 0x7f)..)?;
        if TERMINATIONS.contains(&(descriptor >> 7)) {
            break;
        }
    }
    Some(body.len() - rest.len())
}
