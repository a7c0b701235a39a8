//! The Compression Control Protocol (RFC 1962), with Deflate (RFC 1979) as its one method.

use std::time::Duration;

use slimwire_codecs::Time;

use super::automaton::{Automaton, Options, Verdict};
use super::deflate::{Deflater, Inflater, MAX_WINDOW_BITS, MIN_WINDOW_BITS};
use super::packet::{Choice, Packet, Sender, number, put};
use crate::{Counters, DropReason, Event};

const RESET_REQUEST: u8 = 14;
const RESET_ACK: u8 = 15;

const DEFLATE: u8 = 26;
/// The low half of the option's first octet. The high half is the window's base-2 logarithm, minus 8.
const ZLIB_METHOD: u8 = 8;
const SEQUENCE_CHECK: u8 = 0;

/// The window that each end's decompressor has, as its base-2 logarithm.
#[derive(Clone)]
pub(super) struct Windows {
    ours: Option<u8>,
    theirs: Option<u8>,
}

fn option_value(window_bits: u8) -> [u8; 2] {
    [(window_bits - 8) << 4 | ZLIB_METHOD, SEQUENCE_CHECK]
}

fn window_bits(choice: Choice<'_>) -> Option<u8> {
    let (DEFLATE, &[first, SEQUENCE_CHECK]) = (choice.kind, choice.value) else { return None };
    Some((first >> 4) + 8)
        .filter(|bits| first & 0x0f == ZLIB_METHOD && (MIN_WINDOW_BITS..=MAX_WINDOW_BITS).contains(bits))
}

impl Options for Windows {
    const PROTOCOL: u16 = number::CCP;

    fn request(&self, list: &mut Vec<u8>) {
        self.ours.into_iter().for_each(|bits| put(list, DEFLATE, &option_value(bits)));
    }

    fn forget_peer(&mut self) {
        self.theirs = None;
    }

    fn judge(&mut self, choice: Choice<'_>) -> Verdict {
        if choice.kind != DEFLATE || self.theirs.is_some() {
            return Verdict::Reject;
        }
        self.theirs = window_bits(choice);
        self.theirs.map_or_else(|| Verdict::Nak(option_value(MAX_WINDOW_BITS).into()), |_| Verdict::Ack)
    }

    fn on_nak(&mut self, choice: Choice<'_>) {
        if choice.kind == DEFLATE {
            self.ours = window_bits(choice);
        }
    }

    fn on_reject(&mut self, _choice: Choice<'_>) {
        self.ours = None;
    }
}

pub(super) struct Ccp {
    pub(super) automaton: Automaton<Windows>,
    level: u8,
    timeout: Duration,
    is_open: bool,
    pub(super) deflater: Option<Deflater>,
    inflater: Option<Inflater>,
    /// The identifier of our latest Reset-Request.
    reset_id: u8,
    /// While the decompressor is out of step: when the Reset-Request may be sent again.
    next_reset: Option<Time>,
}

impl Ccp {
    pub(super) fn new(level: u8, timeout: Duration) -> Self {
        let automaton = Automaton::new(Windows { ours: Some(MAX_WINDOW_BITS), theirs: None }, timeout);
        Self {
            automaton,
            level,
            timeout,
            is_open: false,
            deflater: None,
            inflater: None,
            reset_id: 0,
            next_reset: None,
        }
    }

    /// Starts or stops compression, if CCP has just opened or closed.
    pub(super) fn settle(&mut self) {
        let is_open = self.automaton.is_open();
        if std::mem::replace(&mut self.is_open, is_open) != is_open {
            let Windows { ours, theirs } = self.automaton.options;
            self.deflater = theirs.filter(|_| is_open).map(|bits| Deflater::new(self.level, bits));
            self.inflater = ours.filter(|_| is_open).map(|_| Inflater::new());
            self.next_reset = None;
        }
    }

    pub(super) fn receive(
        &mut self,
        now: Time,
        packet: Packet<'_>,
        sender: &mut Sender,
    ) -> Result<(), DropReason> {
        match packet.code {
            RESET_REQUEST | RESET_ACK if !self.is_open => return Err(DropReason::NotNegotiated),
            RESET_REQUEST => {
                self.deflater.iter_mut().for_each(Deflater::reset);
                sender.control(number::CCP, RESET_ACK, packet.id, &[], &[]);
            }
            RESET_ACK if packet.id != self.reset_id => return Err(DropReason::StaleReply),
            RESET_ACK => {
                self.inflater.iter_mut().for_each(Inflater::reset);
                self.next_reset = None;
            }
            _ => self.automaton.receive(now, packet, sender)?,
        }
        Ok(())
    }

    /// Adds a packet that came uncompressed to the decompressor's history.
    pub(super) fn note_uncompressed(&mut self, protocol: u16, information: &[u8]) {
        self.inflater.iter_mut().for_each(|inflater| inflater.remember(protocol, information));
    }

    /// Gives the protocol and information of a compressed datagram. After a failure, it asks the peer to reset.
    pub(super) fn inflate<'a>(
        &mut self,
        now: Time,
        datagram: &[u8],
        buffer: &'a mut [u8],
        sender: &mut Sender,
        counters: &Counters,
    ) -> Result<(u16, &'a [u8]), DropReason> {
        let inflater = self.inflater.as_mut().ok_or(DropReason::NotNegotiated)?;
        let outcome = match self.next_reset {
            None => inflater.inflate(datagram, buffer),
            Some(_) => Err(DropReason::OutOfSequence),
        };
        if outcome.is_err() && self.next_reset.is_none_or(|due| now >= due) {
            if self.next_reset.replace(now + self.timeout).is_none() {
                self.reset_id = self.automaton.next_id();
            }
            sender.control(number::CCP, RESET_REQUEST, self.reset_id, &[], &[]);
            counters.event(Event::CcpResets, 1);
        }
        outcome
    }
}
