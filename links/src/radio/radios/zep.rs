//! A radio that is reached by ZEP over UDP: a gateway that speaks first, or a server that we speak to first.

use std::net::SocketAddr;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use slimwire_codecs::Time;
use slimwire_codecs::lowpan::mac::{Frame, MAX_FRAME_LEN};
use slimwire_codecs::lowpan::zep::{self, Message, Version};

use super::transceiver::{Reception, Report, Status, Transceiver};
use crate::radio::call::Call;
use crate::radio::frame::{FrameBytes, air_time};
use crate::radio::info::RadioState;
use crate::radio::security::with_header;
use crate::radio::settings::Settings;
use crate::{Datagram, DropReason, Envelope, Event};

/// How often the route to a server is looked up.
const PATH_INTERVAL: Duration = Duration::from_secs(1);
/// A simulated node acknowledges in software, so it needs far longer than a radio's 864 µs.
const ACK_WAIT: Duration = Duration::from_millis(30);
/// The most that IEEE 802.15.4 allows for macMaxFrameRetries.
pub(super) const MAX_RETRIES: u8 = 7;

/// The two ends of a gateway's datagrams, and the ZEP version in which it is answered.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Conversation {
    local: SocketAddr,
    pub remote: SocketAddr,
    is_version_1: bool,
}

impl Conversation {
    pub(crate) fn is_allowed_by(self, settings: &Settings) -> bool {
        let is_one_family = self.local.is_ipv4() == self.remote.is_ipv4();
        is_one_family && self.local.port() == settings.port && settings.gateways.contains(&self.remote.ip())
    }
}

/// Reads a datagram. Greetings and ZEP's own acknowledgements hold no frame.
pub(super) fn parse(datagram: &Datagram) -> Result<(Conversation, Option<Reception>), DropReason> {
    let mut conversation =
        Conversation { local: datagram.destination, remote: datagram.source, is_version_1: false };
    let Message::Data(data) = Message::parse(datagram.payload)? else { return Ok((conversation, None)) };
    conversation.is_version_1 = data.version == Version::V1;
    let frame = data.frame.try_into().map_err(|_| DropReason::OverlongFrame)?;
    Ok((conversation, Some(Reception { frame, link_quality: data.link_quality, rssi: None })))
}

pub(super) struct Zep {
    pub conversation: Conversation,
    pub last_heard: Time,
    sequence: u32,
    air_free_at: Time,
    client: Option<Box<Client>>,
}

/// A ZEP server is only the air, so its client must retransmit as a radio would.
#[derive(Default)]
struct Client {
    has_route: bool,
    look_up_at: Time,
    unacknowledged: Option<Unacknowledged>,
}

struct Unacknowledged {
    frame: FrameBytes,
    sequence: u8,
    retries: u8,
    due: Time,
}

impl Zep {
    pub(super) fn gateway(now: Time, conversation: Conversation) -> Self {
        Self { conversation, last_heard: now, sequence: 0, air_free_at: now, client: None }
    }

    pub(super) fn client_of(server: SocketAddr) -> Self {
        let conversation = Conversation { local: server, remote: server, is_version_1: false };
        Self { client: Some(Box::default()), ..Self::gateway(Time::ZERO, conversation) }
    }

    /// Takes note of a datagram.
    pub(super) fn note(&mut self, now: Time, conversation: Conversation, reception: Option<&Reception>) {
        const FRAME_TYPE: u8 = 0b111;
        const ACK: u8 = 2;
        (self.conversation, self.last_heard) = (conversation, now);
        if let Some(client) = &mut self.client
            && let Some(&[control, _, sequence]) = reception.map(|reception| &reception.frame[..])
            && control & FRAME_TYPE == ACK
        {
            client.unacknowledged.take_if(|sent| sent.sequence == sequence);
        }
    }

    fn send(&mut self, call: &mut Call, settings: &Settings, frame: &[u8]) {
        let Conversation { local: source, remote: destination, is_version_1 } = self.conversation;
        let version = if is_version_1 { Version::V1 } else { Version::V2 };
        let mut buffer = [0; Envelope::HEADROOM + zep::MAX_HEADER_LEN + MAX_FRAME_LEN];
        self.sequence = self.sequence.wrapping_add(1);
        let len =
            zep::write(version, settings.channel, self.sequence, frame, &mut buffer[Envelope::HEADROOM..]);
        let envelope =
            Envelope { source, destination, traffic_class: 0, id: self.sequence as u16, checksum: true };
        call.out.transmit(envelope.seal(&mut buffer[..Envelope::HEADROOM + len]));
    }
}

impl Transceiver for Zep {
    fn ready_at(&self) -> Option<Time> {
        match self.client.as_deref() {
            Some(Client { has_route: false, .. }) => None,
            Some(Client { unacknowledged: Some(_), .. }) => Some(Time::NEVER),
            _ => Some(self.air_free_at),
        }
    }

    fn transmit(&mut self, call: &mut Call, settings: &Settings, frame: &[u8]) {
        self.send(call, settings, frame);
        self.air_free_at = call.now + air_time(frame.len());
        if let Some(client) = self.client.as_mut().filter(|_| !settings.gateways_acknowledge)
            && let Ok(Some(sequence)) =
                with_header(frame, |header, _| header.sequence.filter(|_| header.ack_request))
        {
            let (frame, due) = (frame.iter().copied().collect(), self.air_free_at + ACK_WAIT);
            client.unacknowledged = Some(Unacknowledged { frame, sequence, retries: 0, due });
        }
    }

    fn poll(&mut self, call: &mut Call, settings: &Settings, report: &mut dyn FnMut(Report)) {
        let Some(mut client) = self.client.take() else { return };
        if client.look_up_at <= call.now {
            let path = call.out.path(self.conversation.remote.ip());
            if let Some(path) = path {
                self.conversation.local = SocketAddr::new(path.source, settings.port);
                if !client.has_route {
                    report(Report::CameUp);
                }
            }
            (client.has_route, client.look_up_at) = (path.is_some(), call.now + PATH_INTERVAL);
        }
        match client.unacknowledged.take_if(|sent| sent.due <= call.now) {
            Some(Unacknowledged { retries: MAX_RETRIES, .. }) => report(Report::Failed(DropReason::NoAck)),
            Some(sent) => {
                self.send(call, settings, &sent.frame);
                call.count(Event::FramesRetransmitted);
                let due = call.now + air_time(sent.frame.len()) + ACK_WAIT;
                client.unacknowledged = Some(Unacknowledged { retries: sent.retries + 1, due, ..sent });
            }
            None => {}
        }
        self.client = Some(client);
    }

    fn deadline(&self) -> Time {
        let Some(client) = &self.client else { return Time::NEVER };
        client.unacknowledged.as_ref().map_or(Time::NEVER, |sent| sent.due).min(client.look_up_at)
    }

    fn retransmits(&self, settings: &Settings) -> bool {
        settings.gateways_acknowledge || self.client.is_some()
    }

    fn acknowledge(&mut self, call: &mut Call, settings: &Settings, frame: &Frame) {
        if !settings.gateways_acknowledge {
            frame.acknowledge(|ack| self.send(call, settings, ack));
            call.count(Event::FramesSent);
        }
    }

    fn reconfigure(&mut self, _call: &mut Call, settings: &Settings) {
        self.conversation.local.set_port(settings.port);
    }

    fn status(&self) -> Status {
        let is_up = self.ready_at().is_some();
        let last_error = (!is_up).then(|| format!("there is no route to {}", self.conversation.remote.ip()));
        Status { state: if is_up { RadioState::Ready } else { RadioState::Down }, last_error, firmware: None }
    }
}
