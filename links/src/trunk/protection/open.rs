//! The way into a keyed lane. The trunk inside it gets nothing but what has been decrypted here.

use std::sync::Arc;

use super::aead::TAG_LEN;
use super::channel::View;
use super::message::{self, Message};
use super::transport::{KEEPALIVE_LANE, Opener, SessionKeys};
use super::{Associated, KEEPALIVE_HEADER_LEN};
use crate::DropReason;
use crate::trunk::crc;
use crate::trunk::v2::frame::detached::Header;

const _: () = assert!(Header::MAX_CHECK_LEN <= TAG_LEN);

struct Candidate {
    keys: Arc<SessionKeys>,
    is_pending: bool,
    lane: Box<Opener>,
    /// In the first lane alone.
    keepalives: Option<Box<Opener>>,
}

/// The keys that a frame may have come under. No bit says which, so the one that last worked is tried first.
#[derive(Default)]
pub(super) struct Receiving(Vec<Candidate>);

/// What an authentic frame has shown.
pub(super) struct Opened {
    pub(super) is_newest: bool,
    /// The keys of our response, if this is the first frame under them.
    pub(super) confirms: Option<Arc<SessionKeys>>,
}

impl Receiving {
    pub(super) fn follow(&mut self, view: &View, lane: u8) {
        let all = || view.confirmed.iter().flatten().chain(&view.pending);
        self.0.retain(|candidate| all().any(|keys| Arc::ptr_eq(keys, &candidate.keys)));
        for keys in all() {
            let is_pending = view.pending.as_ref().is_some_and(|pending| Arc::ptr_eq(pending, keys));
            // One that stays keeps its replay windows.
            match self.0.iter_mut().find(|candidate| Arc::ptr_eq(keys, &candidate.keys)) {
                Some(candidate) => candidate.is_pending = is_pending,
                None => self.0.push(Candidate {
                    keys: keys.clone(),
                    is_pending,
                    lane: keys.opener(lane).into(),
                    keepalives: (lane == 0).then(|| keys.opener(KEEPALIVE_LANE).into()),
                }),
            }
        }
    }

    /// Appends to `buffer` the frame that the far end's trunk sent, or nothing if the message only confirms keys.
    /// `expected` is the session and sequence number that our trunk expects next.
    #[inline]
    pub(super) fn open(
        &mut self,
        message: &Message<'_>,
        lane: u8,
        (session, sequence): (Option<u16>, u32),
        buffer: &mut Vec<u8>,
    ) -> Result<Opened, DropReason> {
        let start = buffer.len();
        if message.kind == message::KEEPALIVE {
            let (&[_, high, low], sealed) =
                message.body.split_first_chunk::<KEEPALIVE_HEADER_LEN>().ok_or(DropReason::ShortFrame)?;
            let opened = self.decrypt(message, sealed, (true, u16::from_be_bytes([high, low]), 0), buffer)?;
            buffer.truncate(buffer.len() - TAG_LEN);
            if buffer.len() > start {
                buffer.extend(crc::of(&buffer[start..]).to_be_bytes());
            }
            return Ok(opened);
        }
        let header = Header::read(message.body).ok_or(DropReason::ForeignFrame)?;
        if header.lane != lane {
            return Err(DropReason::UnknownLane);
        }
        let id = header.id(session, sequence).ok_or(DropReason::NoSession)?;
        buffer.extend_from_slice(header.bytes);
        let sealed = &message.body[header.bytes.len()..];
        let opened = self.decrypt(message, sealed, (false, header.low_bits, id.implied()), buffer)?;
        let len = buffer.len() - TAG_LEN - start;
        let len = header.restore_check(id, &mut buffer[start..], len).ok_or(DropReason::ShortFrame)?;
        buffer.truncate(start + len);
        Ok(opened)
    }

    /// Appends the plaintext of `sealed`, which ends `message`, and 16 spare bytes.
    #[inline]
    fn decrypt(
        &mut self,
        message: &Message<'_>,
        sealed: &[u8],
        (is_keepalive, low_bits, implied): (bool, u16, u64),
        buffer: &mut Vec<u8>,
    ) -> Result<Opened, DropReason> {
        if sealed.len() < TAG_LEN {
            return Err(DropReason::ShortFrame);
        }
        let associated = Associated::new(&message.whole[..message.whole.len() - sealed.len()], implied);
        let start = buffer.len();
        for (at, candidate) in self.0.iter_mut().enumerate() {
            let opener = if is_keepalive { candidate.keepalives.as_mut() } else { Some(&mut candidate.lane) };
            let opener = opener.ok_or(DropReason::UnknownLane)?;
            buffer.truncate(start);
            buffer.extend_from_slice(sealed);
            let counter = opener.counter(message.counter_high_bits, low_bits);
            let is_newest = match opener.open(counter, associated.bytes(), &mut buffer[start..]) {
                Err(DropReason::BadTag) => continue,
                outcome => outcome?,
            };
            let confirms = candidate.is_pending.then(|| candidate.keys.clone());
            if at > 0 {
                self.0[..=at].rotate_right(1);
            }
            return Ok(Opened { is_newest, confirms });
        }
        Err(if self.0.is_empty() { DropReason::NoSession } else { DropReason::BadTag })
    }
}
