//! A radio on a tty or a TCP connection. It is set up when it is opened, probed every few seconds, and reopened
//! when it fails. A [`Protocol`] supplies the messages.

use std::sync::Arc;
use std::time::Duration;

use slimwire_codecs::Time;
use slimwire_codecs::lowpan::mac::Address;

use super::transceiver::{Reception, Report, Status, Transceiver};
use crate::radio::call::Call;
use crate::radio::info::RadioState;
use crate::radio::settings::Settings;
use crate::stream::{Connection, Stream};
use crate::{Direction, DropReason, Event};

/// How long the radio has for its set-up, for a frame with all its retries, or for a probe.
const TIMEOUT: Duration = Duration::from_secs(3);
const PROBE_INTERVAL: Duration = Duration::from_secs(5);
/// The wait after the radio has refused its set-up, which trying again at once would not change.
const RETRY_DELAY: Duration = Duration::from_secs(5);

/// The host's side of a radio firmware's serial protocol. Each method appends what it sends to `out`.
pub(super) trait Protocol: Send {
    /// Starts the set-up. `is_new` is true if the device has just been opened.
    fn start(&mut self, settings: &Settings, is_new: bool, out: &mut Vec<u8>);

    /// Asks for an answer that shows that the radio is alive and still set up.
    fn probe(&mut self, settings: &Settings, out: &mut Vec<u8>);

    /// The frame ends in its FCS.
    fn transmit(&mut self, settings: &Settings, frame: &[u8], out: &mut Vec<u8>);

    /// Takes a byte, and returns the meaning of the message that it ends.
    fn receive(&mut self, settings: &Settings, byte: u8, out: &mut Vec<u8>) -> Option<Message>;

    fn fixed_mac(&self) -> Option<Address> {
        None
    }

    fn firmware(&self) -> Option<&str> {
        None
    }
}

pub(super) enum Message {
    Frame(Reception),
    /// The set-up has finished, or a probe was answered.
    Ready,
    /// The outcome of a transmission.
    Sent(Result<(), DropReason>),
    /// The radio has restarted and lost its settings.
    Restarted,
    /// The radio cannot be used, for this reason.
    Refused(String),
    /// A message was damaged on the line.
    Damaged(DropReason),
}

/// Each state but `Closed` lasts until the radio's `due` time at most.
#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Closed,
    Starting,
    Idle,
    Transmitting,
    Probing,
    Refused,
}

pub(super) struct SerialRadio {
    link: Arc<str>,
    name: String,
    stream: Option<Stream>,
    connection: Option<Connection>,
    protocol: Box<dyn Protocol>,
    state: State,
    due: Time,
    /// A busy radio is probed too, since it reports success even after a restart has changed its channel.
    probe_at: Time,
    last_error: Option<String>,
    /// Whether `last_error` has been logged and the radio has not been ready since.
    is_failing: bool,
    /// The settings changed while the radio was busy.
    needs_setup: bool,
    input: Vec<u8>,
    output: Vec<u8>,
}

impl SerialRadio {
    pub(super) fn new(
        link: Arc<str>,
        name: String,
        stream: Option<Stream>,
        protocol: Box<dyn Protocol>,
    ) -> Self {
        Self {
            link,
            name,
            stream,
            connection: None,
            protocol,
            state: State::Closed,
            due: Time::NEVER,
            probe_at: Time::ZERO,
            last_error: None,
            is_failing: false,
            needs_setup: false,
            input: Vec::new(),
            output: Vec::new(),
        }
    }

    fn enter(&mut self, state: State, now: Time) {
        if matches!(self.state, State::Starting | State::Probing) {
            self.probe_at = now + PROBE_INTERVAL;
        }
        self.state = state;
        self.due = match state {
            State::Closed => Time::NEVER,
            State::Idle => self.probe_at,
            State::Refused => now + RETRY_DELAY,
            State::Starting | State::Transmitting | State::Probing => now + TIMEOUT,
        };
    }

    /// Leaves the present state for a reason other than the awaited answer, so a frame in flight is lost.
    fn interrupt(&mut self, state: State, now: Time, report: &mut dyn FnMut(Report)) {
        if self.state == State::Transmitting {
            report(Report::Failed(DropReason::RadioError));
        }
        if state == State::Closed {
            // The driver closes the device, and opens it again.
            self.connection = None;
        }
        self.enter(state, now);
    }

    fn set_up(&mut self, now: Time, settings: &Settings, is_new: bool, report: &mut dyn FnMut(Report)) {
        self.interrupt(State::Starting, now, report);
        self.needs_setup = false;
        self.protocol.start(settings, is_new, &mut self.output);
    }

    fn note_error(&mut self, error: String) {
        if !self.is_failing || self.last_error.as_ref() != Some(&error) {
            tracing::warn!(link = %self.link, "{}: {error}", self.name);
        }
        (self.last_error, self.is_failing) = (Some(error), true);
    }

    fn take(&mut self, call: &Call, settings: &Settings, message: Message, report: &mut dyn FnMut(Report)) {
        match (message, self.state) {
            (Message::Frame(reception), State::Idle | State::Transmitting | State::Probing) => {
                report(Report::Received(reception));
            }
            (Message::Frame(_), _) => call.dropped(DropReason::RadioDown),
            (Message::Damaged(reason), _) => call.dropped(reason),
            (Message::Ready, State::Starting) => {
                tracing::info!(link = %self.link, "{} is ready on channel {}", self.name, settings.channel);
                self.is_failing = false;
                self.enter(State::Idle, call.now);
                call.count(Event::RadioSetups);
                report(Report::CameUp);
            }
            (Message::Ready, State::Probing) => self.enter(State::Idle, call.now),
            (Message::Sent(outcome), State::Transmitting) => {
                outcome.unwrap_or_else(|reason| report(Report::Failed(reason)));
                self.enter(State::Idle, call.now);
            }
            (Message::Restarted, state) if state != State::Refused => {
                if state != State::Starting {
                    self.note_error("the radio restarted, and is being set up again".into());
                }
                self.set_up(call.now, settings, false, report);
            }
            (Message::Refused(error), _) => {
                self.note_error(error);
                self.interrupt(State::Refused, call.now, report);
            }
            _ => {}
        }
    }

    fn time_out(&mut self, now: Time, settings: &Settings, report: &mut dyn FnMut(Report)) {
        match self.state {
            // One answer may have been lost to noise, so the radio gets a second chance.
            State::Idle | State::Transmitting => {
                self.interrupt(State::Probing, now, report);
                return self.protocol.probe(settings, &mut self.output);
            }
            State::Starting => {
                self.note_error(
                    "the radio does not answer; check its firmware, and the speed of its port".into(),
                );
            }
            State::Probing => self.note_error("the radio stopped answering, and is being reopened".into()),
            State::Closed | State::Refused => {}
        }
        self.interrupt(State::Closed, now, report);
    }

    /// If the device takes nothing, the state's timeout notices.
    fn flush(&mut self, call: &Call) {
        if !self.output.is_empty() && self.connection.as_mut().is_some_and(|device| device.send(&self.output))
        {
            call.out.counters().wire(Direction::Tx, self.output.len());
        }
        self.output.clear();
    }
}

impl Transceiver for SerialRadio {
    fn ready_at(&self) -> Option<Time> {
        match self.state {
            State::Idle => Some(Time::ZERO),
            State::Transmitting | State::Probing => Some(Time::NEVER),
            State::Closed | State::Starting | State::Refused => None,
        }
    }

    fn transmit(&mut self, call: &mut Call, settings: &Settings, frame: &[u8]) {
        self.protocol.transmit(settings, frame, &mut self.output);
        self.enter(State::Transmitting, call.now);
        self.flush(call);
    }

    fn poll(&mut self, call: &mut Call, settings: &Settings, report: &mut dyn FnMut(Report)) {
        let is_closed = self.connection.as_ref().is_some_and(Connection::is_closed);
        let mut input = std::mem::take(&mut self.input);
        if let Some(connection) = &mut self.connection {
            connection.receive(|bytes| input.extend_from_slice(bytes));
            call.out.counters().wire(Direction::Rx, input.len());
        }
        for byte in input.drain(..) {
            if let Some(message) = self.protocol.receive(settings, byte, &mut self.output) {
                self.take(call, settings, message, report);
            }
        }
        self.input = input;

        if is_closed {
            self.interrupt(State::Closed, call.now, report);
        } else if self.due <= call.now {
            self.time_out(call.now, settings, report);
        } else if self.needs_setup && self.state == State::Idle {
            self.set_up(call.now, settings, false, report);
        }
        if self.state == State::Closed
            && let Some(stream) = &self.stream
        {
            // The driver logs its own errors.
            self.last_error = stream.last_error().or(self.last_error.take());
            self.connection = stream.accept();
            self.output.clear();
            if self.connection.is_some() {
                self.set_up(call.now, settings, true, report);
            }
        }
        self.flush(call);
    }

    fn deadline(&self) -> Time {
        self.due
    }

    fn retransmits(&self, _settings: &Settings) -> bool {
        true
    }

    fn reconfigure(&mut self, _call: &mut Call, _settings: &Settings) {
        self.needs_setup = true;
    }

    fn fixed_mac(&self) -> Option<Address> {
        self.protocol.fixed_mac()
    }

    fn status(&self) -> Status {
        let state = match self.state {
            State::Closed | State::Refused => RadioState::Down,
            State::Starting => RadioState::Starting,
            State::Idle | State::Transmitting | State::Probing => RadioState::Ready,
        };
        Status {
            state,
            last_error: self.last_error.clone(),
            firmware: self.protocol.firmware().map(str::to_owned),
        }
    }
}
