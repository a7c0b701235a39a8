//! Polls, acknowledgements and loss reports. They ride on a lane's frames, and go alone only if none leaves in time.

use std::sync::Arc;
use std::time::Duration;

use slimwire_codecs::Time;

use super::liveness::Liveness;
use super::subframe::{ACK, LOSS_REPORT, MEASURING_POLL, POLL};
use crate::trunk::peer::{Peer, Request};
use crate::trunk::wire::MIN_MTU;
use crate::{Output, PathReport};

/// How long a message waits for a frame to ride on. A call sends one in this time.
const RIDE: Duration = Duration::from_millis(25);
/// The unit of an acknowledgement's delay. The highest value means "longer".
const DELAY_UNIT: Duration = Duration::from_micros(250);
/// A busy lane measures the round trip this often, if nothing else has.
const MEASURE_INTERVAL: Duration = Duration::from_secs(10);
/// A loss no longer than the last is reported again after one of these: on a busy lane, and on a quiet one.
const REPORT_INTERVALS: [Duration; 2] = [Duration::from_secs(1), Duration::from_secs(5)];
const BUSY_BYTES: u32 = 4096;
/// A reported loss is remembered for one to two of these.
const LOSS_MEMORY: Duration = Duration::from_secs(20);
/// How often a lane that splits packets asks the session whether the path has become wider.
const MTU_REQUEST_INTERVAL: Duration = Duration::from_secs(1);
/// The bytes that a riding poll and a lone acknowledgement take, besides one outer header.
const POLL_COST: usize = 19;
const REMEMBERED_POLLS: usize = 32;
const MAX_MESSAGE_LEN: usize = 11;

pub(super) struct Message {
    pub(super) kind: u8,
    bytes: [u8; MAX_MESSAGE_LEN],
    len: usize,
}

impl Message {
    fn new(kind: u8, parts: &[&[u8]]) -> Self {
        let mut message = Self { kind, bytes: [0; MAX_MESSAGE_LEN], len: 0 };
        for part in parts {
            message.bytes[message.len..][..part.len()].copy_from_slice(part);
            message.len += part.len();
        }
        message
    }

    pub(super) fn content(&self) -> &[u8] {
        &self.bytes[..self.len]
    }
}

/// A frame that carried a poll, as its sender or its receiver saw it.
#[derive(Clone, Copy)]
struct Poll {
    sequence: u32,
    at: Time,
    /// The lane's wire bytes up to and including it.
    bytes: u32,
}

pub(in crate::trunk) struct Control {
    peer: Arc<Peer>,
    is_one_way: bool,
    liveness: Liveness,
    /// When the waiting messages must leave, with or without a packet.
    due: Time,
    wants_poll: bool,
    /// Our unanswered polls, oldest first.
    polls: Vec<Poll>,
    /// The far end's poll, and whether it asked for measurements.
    owed_ack: Option<(Poll, bool)>,
    owed_report: Option<u8>,
    /// The last loss that we reported, when, and how many bytes had been received.
    reported: (u8, Time, u32),
    sent_bytes: u32,
    received_bytes: u32,
    pub(in crate::trunk) report_interval: Option<Duration>,
    last_poll: Time,
    report: Option<(Duration, Option<PathReport>)>,
    /// The longest losses that the far end has reported before and since `bursts_rotated`.
    bursts: [u8; 2],
    bursts_rotated: Time,
    has_sent_large_frame: bool,
    next_mtu_request: Time,
}

impl Control {
    pub(in crate::trunk) fn new(peer: Arc<Peer>, outer_len: usize, is_one_way: bool) -> Self {
        Self {
            peer,
            is_one_way,
            liveness: Liveness::new(outer_len + POLL_COST),
            due: Time::NEVER,
            wants_poll: false,
            polls: Vec::new(),
            owed_ack: None,
            owed_report: None,
            reported: Default::default(),
            sent_bytes: 0,
            received_bytes: 0,
            report_interval: None,
            last_poll: Time::ZERO,
            report: None,
            bursts: [0; 2],
            bursts_rotated: Time::ZERO,
            has_sent_large_frame: false,
            next_mtu_request: Time::ZERO,
        }
    }

    pub(super) fn restart(&mut self) {
        self.polls.clear();
        self.cancel_messages();
    }

    /// See [`Liveness::watch`].
    pub(in crate::trunk) fn watch(&mut self, now: Time, keepalive: Duration, idle_interval: Duration) {
        self.liveness.watch(now, keepalive, idle_interval);
    }

    #[inline]
    pub(super) fn is_one_way(&self) -> bool {
        self.is_one_way
    }

    #[inline]
    pub(super) fn deadline(&self) -> Time {
        self.due.min(self.liveness.deadline())
    }

    #[inline]
    pub(super) fn is_overdue(&self, now: Time) -> bool {
        self.due <= now
    }

    #[inline]
    pub(super) fn wake(&mut self, now: Time) {
        if self.liveness.deadline() <= now && self.liveness.wake(now, &self.peer) {
            self.poll(now);
        }
    }

    /// An ICMP error has cast doubt on the far end.
    pub(in crate::trunk) fn doubt_peer(&mut self, now: Time) {
        if self.liveness.doubt(now, &self.peer) {
            self.poll(now);
        }
    }

    /// The longest loss that the far end has reported lately, in packets of one call.
    #[inline]
    pub(in crate::trunk) fn burst(&mut self, now: Time) -> u8 {
        if self.bursts != [0; 2] && now >= self.bursts_rotated + LOSS_MEMORY {
            let previous = if now >= self.bursts_rotated + 2 * LOSS_MEMORY { 0 } else { self.bursts[1] };
            (self.bursts, self.bursts_rotated) = ([previous, 0], now);
        }
        self.bursts[0].max(self.bursts[1])
    }

    /// Counts plain bytes towards the budget for polls.
    #[inline]
    pub(in crate::trunk) fn add_credit(&mut self, plain_len: usize) {
        self.liveness.add_credit(plain_len);
    }

    /// Notes that a frame with packets is about to leave.
    #[inline]
    pub(super) fn note_data(&mut self, now: Time, plain_len: usize) {
        if self.is_one_way {
            return;
        }
        self.liveness.add_credit(plain_len);
        self.liveness.note_data(now, &self.peer);
        let wants_measurement = match self.report_interval {
            Some(interval) => now >= self.last_poll + interval,
            None => self.liveness.can_spare_poll(now, MEASURE_INTERVAL),
        };
        if wants_measurement {
            self.poll(now);
        }
    }

    #[inline]
    pub(super) fn note_frame(&mut self, sequence: u32, wire_len: usize) {
        self.sent_bytes = self.sent_bytes.wrapping_add(wire_len as u32);
        self.has_sent_large_frame |= wire_len > MIN_MTU;
        if let Some(poll) = self.polls.last_mut().filter(|poll| poll.sequence == sequence) {
            poll.bytes = self.sent_bytes;
        }
    }

    #[inline]
    pub(in crate::trunk) fn note_arrival(&mut self, wire_len: usize) {
        self.received_bytes = self.received_bytes.wrapping_add(wire_len as u32);
    }

    pub(super) fn note_split(&mut self, now: Time) {
        if !self.is_one_way && now >= self.next_mtu_request {
            self.next_mtu_request = now + MTU_REQUEST_INTERVAL;
            self.peer.request(Request::RaiseMtu);
        }
    }

    /// Tells the far end of a loss, unless it has lately been told of one as long.
    pub(super) fn report_loss(&mut self, now: Time, burst: u8) {
        let (longest, at, bytes) = self.reported;
        let interval = REPORT_INTERVALS[usize::from(self.received_bytes.wrapping_sub(bytes) < BUSY_BYTES)];
        if !self.is_one_way && (burst > longest || now >= at + interval) {
            self.reported = (burst, now, self.received_bytes);
            self.owed_report = self.owed_report.max(Some(burst));
            self.due = self.due.min(now + RIDE);
        }
    }

    /// The next waiting message, if the frame with this number has room for any.
    #[inline]
    pub(super) fn next_message(&mut self, now: Time, room: usize, sequence: u32) -> Option<Message> {
        if self.due == Time::NEVER || room < MAX_MESSAGE_LEN {
            return None;
        }
        self.take_message(now, sequence)
    }

    pub(super) fn cancel_messages(&mut self) {
        (self.due, self.wants_poll, self.owed_ack, self.owed_report) = (Time::NEVER, false, None, None);
    }

    /// Takes a message from the far end's frame with this number. An unknown one is ignored.
    pub(super) fn receive(&mut self, arrived: Time, sequence: u32, kind: u8, content: &[u8]) {
        match (kind, content) {
            _ if self.is_one_way => {}
            (POLL | MEASURING_POLL, _) => {
                let poll = Poll { sequence, at: arrived, bytes: self.received_bytes };
                self.owed_ack = Some((poll, kind == MEASURING_POLL));
                self.due = self.due.min(arrived + RIDE);
                self.liveness.note_exchange(arrived);
            }
            (ACK, &[high, low, delay, ref measurements @ ..]) => {
                self.take_ack(arrived, u16::from_be_bytes([high, low]), delay, measurements);
            }
            (LOSS_REPORT, &[burst, ..]) => {
                if self.burst(arrived) == 0 {
                    self.bursts_rotated = arrived;
                }
                self.bursts[1] = self.bursts[1].max(burst);
                if std::mem::take(&mut self.has_sent_large_frame) {
                    self.peer.request(Request::ConfirmMtu);
                }
            }
            _ => {}
        }
    }

    /// Passes on what the last acknowledgement has shown.
    #[inline]
    pub(super) fn report(&mut self, out: &mut dyn Output) {
        if let Some((round_trip, report)) = self.report.take() {
            out.report_round_trip(round_trip);
            report.inspect(|&report| out.report_path(report));
        }
    }

    fn poll(&mut self, now: Time) {
        (self.wants_poll, self.last_poll, self.due) = (true, now, self.due.min(now + RIDE));
    }

    fn take_message(&mut self, now: Time, sequence: u32) -> Option<Message> {
        if let Some((poll, measures)) = self.owed_ack.take() {
            let delay = (now.since(poll.at).as_nanos() / DELAY_UNIT.as_nanos()).min(u8::MAX.into()) as u8;
            let arrival = ((poll.at.as_nanos() / 1000) as u32).to_be_bytes();
            let parts =
                [&(poll.sequence as u16).to_be_bytes()[..], &[delay], &arrival, &poll.bytes.to_be_bytes()];
            return Some(Message::new(ACK, &parts[..if measures { 4 } else { 2 }]));
        }
        if let Some(burst) = self.owed_report.take() {
            return Some(Message::new(LOSS_REPORT, &[&[burst]]));
        }
        self.due = Time::NEVER;
        std::mem::take(&mut self.wants_poll).then(|| {
            if self.polls.len() == REMEMBERED_POLLS {
                self.polls.remove(0);
            }
            self.polls.push(Poll { sequence, at: now, bytes: 0 });
            Message::new(if self.report_interval.is_some() { MEASURING_POLL } else { POLL }, &[])
        })
    }

    fn take_ack(&mut self, arrived: Time, sequence: u16, delay: u8, measurements: &[u8]) {
        let Some(at) = self.polls.iter().rposition(|poll| poll.sequence as u16 == sequence) else { return };
        let Some(poll) = self.polls.drain(..=at).next_back().filter(|_| delay < u8::MAX) else { return };
        let round_trip = arrived.since(poll.at).saturating_sub(DELAY_UNIT * delay.into());
        self.peer.measure_round_trip(round_trip, false);
        let report = measurements.as_chunks().0.first_chunk().map(|&[arrival, received]| PathReport {
            round_trip,
            sent_at: poll.at,
            sent_bytes: poll.bytes,
            arrival_micros: u32::from_be_bytes(arrival),
            received_bytes: u32::from_be_bytes(received),
        });
        self.report = Some((round_trip, report));
    }
}
