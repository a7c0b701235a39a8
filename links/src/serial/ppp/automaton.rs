//! The option negotiation automaton (RFC 1661 §4).
//!
//! A link is always meant to be open, so Initial, Closed and Closing never arise; and Stopped is only a
//! pause, after which negotiation starts afresh.

use std::time::Duration;

use slimwire_codecs::Time;

use super::packet::{Choice, Packet, Sender, code, put};
use crate::DropReason;

const MAX_CONFIGURE: u8 = 10;
const MAX_FAILURE: u8 = 5;

/// The options of one control protocol. A clone of the first value starts each negotiation.
pub(super) trait Options: Clone {
    const PROTOCOL: u16;

    /// Lists what we ask for.
    fn request(&self, list: &mut Vec<u8>);

    /// Forgets the peer's last request, before its next is judged.
    fn forget_peer(&mut self);

    /// Judges one of the peer's options, and notes it if it is good.
    fn judge(&mut self, choice: Choice<'_>) -> Verdict;

    /// Takes the peer's suggestion for our next request.
    fn on_nak(&mut self, choice: Choice<'_>);

    /// Leaves an option out of our next request.
    fn on_reject(&mut self, choice: Choice<'_>);
}

pub(super) enum Verdict {
    Ack,
    /// With a better value. If the peer will not take it, the option is rejected in the end.
    Nak(Vec<u8>),
    /// A Nak for our own magic number. It may never be rejected, or a looped-back line would open.
    Mirrored(Vec<u8>),
    Reject,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum State {
    /// The layer below is down.
    Starting,
    /// The peer has rejected the protocol. Only its own request starts it again.
    Stopped,
    /// One end has terminated. Negotiation starts again after one timeout.
    Stopping,
    RequestSent,
    AckReceived,
    AckSent,
    Opened,
}

pub(super) struct Automaton<O> {
    pub options: O,
    initial: O,
    state: State,
    timeout: Duration,
    deadline: Time,
    tries_left: u8,
    naks_sent: u8,
    /// Our last request. A reply uses it up.
    request: Option<(u8, Vec<u8>)>,
    last_id: u8,
}

impl<O: Options> Automaton<O> {
    pub(crate) fn new(options: O, timeout: Duration) -> Self {
        Self {
            initial: options.clone(),
            options,
            state: State::Starting,
            timeout,
            deadline: Time::NEVER,
            tries_left: 0,
            naks_sent: 0,
            request: None,
            last_id: 0,
        }
    }

    /// One packet never both closes and opens it, so a change in this is the RFC's layer up or down.
    pub(crate) fn is_open(&self) -> bool {
        self.state == State::Opened
    }

    pub(crate) fn deadline(&self) -> Time {
        self.deadline
    }

    pub(crate) fn next_id(&mut self) -> u8 {
        self.last_id = self.last_id.wrapping_add(1);
        self.last_id
    }

    /// Starts negotiating afresh.
    pub(crate) fn start(&mut self, now: Time, sender: &mut Sender) {
        self.options = self.initial.clone();
        (self.tries_left, self.naks_sent, self.request) = (MAX_CONFIGURE, 0, None);
        self.ask(now, State::RequestSent, sender);
    }

    /// Asks the peer to close. Negotiation starts again after one timeout.
    pub(crate) fn terminate(&mut self, now: Time, sender: &mut Sender) {
        sender.control(O::PROTOCOL, code::TERMINATE_REQUEST, self.next_id(), &[], &[]);
        self.pause(now);
    }

    /// The layer below went down.
    pub(crate) fn down(&mut self) {
        self.rest(State::Starting);
    }

    /// The peer rejected the protocol.
    pub(crate) fn stop(&mut self) {
        self.rest(State::Stopped);
    }

    pub(crate) fn wake(&mut self, now: Time, sender: &mut Sender) {
        match self.state {
            _ if now < self.deadline => {}
            _ if self.tries_left == 0 => self.start(now, sender),
            State::AckSent => self.ask(now, State::AckSent, sender),
            _ => self.ask(now, State::RequestSent, sender),
        }
    }

    pub(crate) fn receive(
        &mut self,
        now: Time,
        packet: Packet<'_>,
        sender: &mut Sender,
    ) -> Result<(), DropReason> {
        use State::*;
        match (packet.code, self.state) {
            (_, Starting) => return Err(DropReason::NotNegotiated),
            (code::CONFIGURE_REQUEST..=code::CONFIGURE_REJECT, Stopping) => {}
            (code::CONFIGURE_REQUEST, _) => self.answer(now, packet, sender)?,
            (code::CONFIGURE_ACK..=code::CONFIGURE_REJECT, Stopped) => self.acknowledge_end(packet, sender),
            (code::CONFIGURE_ACK..=code::CONFIGURE_REJECT, _) => self.take_reply(now, packet, sender)?,
            (code::TERMINATE_REQUEST, state) => {
                self.acknowledge_end(packet, sender);
                match state {
                    Opened => self.pause(now),
                    AckReceived | AckSent => self.state = RequestSent,
                    _ => {}
                }
            }
            (code::TERMINATE_ACK, Opened) => self.start(now, sender),
            (code::TERMINATE_ACK, AckReceived) => self.state = RequestSent,
            (code::TERMINATE_ACK, _) => {}
            (code::CODE_REJECT, _) => {
                // Nothing can be negotiated without the first seven codes.
                if matches!(packet.data, [code::CONFIGURE_REQUEST..=code::CODE_REJECT, ..]) {
                    self.pause(now);
                }
            }
            _ => sender.control(O::PROTOCOL, code::CODE_REJECT, self.next_id(), &[], packet.whole),
        }
        Ok(())
    }

    fn answer(&mut self, now: Time, packet: Packet<'_>, sender: &mut Sender) -> Result<(), DropReason> {
        let choices = Choice::parse_all(packet.data).ok_or(DropReason::BadControlPacket)?;
        if matches!(self.state, State::Stopped | State::Opened) {
            self.start(now, sender);
        }
        let (mut naks, mut rejects, is_patient) = (Vec::new(), Vec::new(), self.naks_sent < MAX_FAILURE);
        self.options.forget_peer();
        for choice in choices {
            match self.options.judge(choice) {
                Verdict::Ack => {}
                Verdict::Nak(value) | Verdict::Mirrored(value) if is_patient => {
                    put(&mut naks, choice.kind, &value)
                }
                Verdict::Mirrored(_) => {
                    self.state = State::RequestSent;
                    return Err(DropReason::LoopedBack);
                }
                Verdict::Nak(_) | Verdict::Reject => put(&mut rejects, choice.kind, choice.value),
            }
        }
        let (reply, list) = match (&rejects[..], &naks[..]) {
            ([], []) => (code::CONFIGURE_ACK, packet.data),
            ([], naks) => (code::CONFIGURE_NAK, naks),
            (rejects, _) => (code::CONFIGURE_REJECT, rejects),
        };
        sender.control(O::PROTOCOL, reply, packet.id, &[], list);
        self.naks_sent = if reply == code::CONFIGURE_ACK {
            0
        } else {
            self.naks_sent + u8::from(reply == code::CONFIGURE_NAK)
        };
        match (self.state, reply) {
            (State::AckReceived, code::CONFIGURE_ACK) => self.rest(State::Opened),
            (State::AckReceived, _) => {}
            (_, code::CONFIGURE_ACK) => self.state = State::AckSent,
            _ => self.state = State::RequestSent,
        }
        Ok(())
    }

    /// A second reply to one request is ignored, where the RFC would start again: on a line with a long
    /// delay, that can go on for ever.
    fn take_reply(&mut self, now: Time, packet: Packet<'_>, sender: &mut Sender) -> Result<(), DropReason> {
        let (_, asked) =
            self.request.as_ref().filter(|(id, _)| *id == packet.id).ok_or(DropReason::StaleReply)?;
        let choices = Choice::parse_all(packet.data).ok_or(DropReason::BadControlPacket)?;
        let is_valid = match packet.code {
            code::CONFIGURE_ACK => packet.data == asked,
            code::CONFIGURE_REJECT => {
                Choice::parse_all(asked).is_some_and(|ours| choices.iter().all(|it| ours.contains(it)))
            }
            _ => true,
        };
        is_valid.then_some(()).ok_or(DropReason::BadControlPacket)?;
        (self.request, self.tries_left) = (None, MAX_CONFIGURE);
        match (packet.code, self.state) {
            (code::CONFIGURE_ACK, State::AckSent) => self.rest(State::Opened),
            (code::CONFIGURE_ACK, _) => self.state = State::AckReceived,
            (reply, state) => {
                let take = if reply == code::CONFIGURE_NAK { O::on_nak } else { O::on_reject };
                choices.into_iter().for_each(|choice| take(&mut self.options, choice));
                self.ask(now, state, sender);
            }
        }
        Ok(())
    }

    /// Sends our request. One that is sent again keeps its id, so that a slow reply still counts.
    fn ask(&mut self, now: Time, next: State, sender: &mut Sender) {
        let (id, list) = self.request.take().unwrap_or_else(|| {
            let mut list = Vec::new();
            self.options.request(&mut list);
            (self.next_id(), list)
        });
        sender.control(O::PROTOCOL, code::CONFIGURE_REQUEST, id, &list, &[]);
        self.request = Some((id, list));
        self.tries_left = self.tries_left.saturating_sub(1);
        (self.state, self.deadline) = (next, now + self.timeout);
    }

    fn acknowledge_end(&self, packet: Packet<'_>, sender: &mut Sender) {
        sender.control(O::PROTOCOL, code::TERMINATE_ACK, packet.id, &[], &[]);
    }

    fn pause(&mut self, now: Time) {
        (self.state, self.tries_left, self.deadline) = (State::Stopping, 0, now + self.timeout);
    }

    fn rest(&mut self, state: State) {
        (self.state, self.deadline) = (state, Time::NEVER);
    }
}
