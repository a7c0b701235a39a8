//! The gateways: ZEP in and out, acknowledgements, and a paced queue for each.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap, VecDeque};
use std::net::SocketAddr;
use std::time::Duration;

use crate::Event;
use crate::Gauge;
use slimwire_codecs::Time;
use slimwire_codecs::lowpan::mac::{self, Address, Frame};
use slimwire_codecs::lowpan::{self, Compressor, Ends, Error, Mesh, zep};
use slimwire_codecs::packet::Ip;

use super::message::{Forwarder, ToGateway, ToNode};
use super::network::Abilities;
use super::settings::Settings;
use super::step::Step;
use crate::DropReason;
use crate::{Codec, Direction};
use crate::{Datagram, Envelope};

/// In each lane. Past that, the one that has been silent longest is forgotten until it speaks again.
const MAX_GATEWAYS: usize = 1024;
/// A little over a second on the air.
pub(crate) const MAX_QUEUED_BYTES: usize = 32 * 1024;
/// An idle queue keeps room for one full packet.
const IDLE_QUEUE_BYTES: usize = 2 * 1024;

// The 2.4 GHz radio of IEEE 802.15.4, at 250 kbit/s.
const BYTE_TIME: Duration = Duration::from_micros(32);
const PREAMBLE_LEN: usize = 6;
const FRAME_GAP: Duration = Duration::from_micros(640);

/// The most that a mesh header holds without growing.
const MESH_HOPS: u8 = 14;

pub(crate) struct Gateways {
    known: BTreeMap<SocketAddr, Gateway>,
    /// When each gateway with a queue may send next.
    waiting: BinaryHeap<Reverse<(Time, SocketAddr)>>,
    random: fastrand::Rng,
}

struct Gateway {
    line: Line,
    last_heard: Time,
    compressor: Compressor,
    /// Frames, each after a byte with its length.
    queue: VecDeque<u8>,
    air_free_at: Time,
}

/// The UDP conversation with a gateway, which is answered the way it speaks.
struct Line {
    local: SocketAddr,
    remote: SocketAddr,
    version: zep::Version,
    sequence: u32,
}

impl Gateways {
    pub(crate) fn new(seed: u64) -> Self {
        Self { known: BTreeMap::new(), waiting: BinaryHeap::new(), random: fastrand::Rng::with_seed(seed) }
    }

    pub(crate) fn receive(&mut self, step: &mut Step, arrival: Ip) {
        let Some(datagram) = Datagram::open(arrival).filter(Datagram::is_intact) else {
            return step.lose(DropReason::BadUdp);
        };
        let data = match zep::Message::parse(datagram.payload) {
            Ok(zep::Message::Data(data)) => data,
            Ok(zep::Message::Other) => {
                self.note(step, &datagram, zep::Version::V2);
                return;
            }
            Err(error) => return step.lose(error),
        };
        let gateway = self.note(step, &datagram, data.version);
        step.count(Event::FramesReceived);
        match accept(&step.network.settings, data.frame) {
            Ok(Some((frame, node))) => {
                let settings = &step.network.settings;
                if frame.ack_request
                    && frame.ends.destination == settings.mac
                    && !settings.gateways_acknowledge
                {
                    frame.acknowledge(|ack| gateway.line.send(step, ack));
                }
                let heard = ToNode::Heard { gateway: datagram.source, link_quality: data.link_quality };
                step.tell_node(node, heard, data.frame);
            }
            Ok(None) => {}
            Err(reason) => step.lose(reason),
        }
    }

    fn note(&mut self, step: &Step, datagram: &Datagram, version: zep::Version) -> &mut Gateway {
        let (now, local, remote) = (step.now, datagram.destination, datagram.source);
        if self.known.len() >= MAX_GATEWAYS && !self.known.contains_key(&remote) {
            let idle =
                self.known.values().min_by_key(|gateway| (!gateway.queue.is_empty(), gateway.last_heard));
            if let Some(idle) = idle.map(|gateway| gateway.line.remote) {
                self.forget(step, DropReason::UnknownGateway, |line| line.remote == idle);
            }
        }
        let gateway = self.known.entry(remote).or_insert_with(|| Gateway {
            line: Line { local, remote, version, sequence: 0 },
            last_heard: now,
            // Nodes may remember the numbers that we used before a restart, or through another gateway.
            compressor: Compressor::starting_at(self.random.u16(..)),
            queue: VecDeque::new(),
            air_free_at: now,
        });
        (gateway.last_heard, gateway.line.local, gateway.line.version) = (now, local, version);
        gateway
    }

    pub(crate) fn send(&mut self, step: &mut Step, order: ToGateway, packet: &[u8]) {
        let settings = &step.network.settings;
        let ends = |destination| Ends { source: settings.mac, destination };
        let mut enqueue = |gateway: &mut Gateway, envelope: &lowpan::Envelope, abilities| {
            let was_idle = gateway.queue.is_empty();
            gateway.enqueue(step, envelope, abilities, packet);
            if was_idle && !gateway.queue.is_empty() {
                self.waiting.push(Reverse((gateway.air_free_at, gateway.line.remote)));
            }
        };
        match order {
            ToGateway::One(route, node, abilities) => {
                let next_hop = route.forwarder.map_or(node, |Forwarder(forwarder)| forwarder);
                let mut envelope = lowpan::Envelope::new(settings.pan, ends(next_hop));
                envelope.mesh = route.forwarder.map(|_| Mesh { ends: ends(node), hops_left: MESH_HOPS });
                // Only a gateway's radio can tell in time that an acknowledgement is missing.
                envelope.ack_request = settings.gateways_acknowledge;
                match self.known.get_mut(&route.gateway) {
                    Some(gateway) => enqueue(gateway, &envelope, abilities),
                    None => step.lose(DropReason::UnknownGateway),
                }
            }
            ToGateway::All(destination) => {
                let envelope = lowpan::Envelope::new(settings.pan, ends(destination));
                self.known.values_mut().for_each(|gateway| enqueue(gateway, &envelope, Abilities::default()));
            }
        }
        self.wake(step);
    }

    /// Sends a frame through each gateway whose turn has come.
    pub(crate) fn wake(&mut self, step: &mut Step) {
        while self.deadline() <= step.now
            && let Some(Reverse((_, address))) = self.waiting.pop()
        {
            let Some(gateway) = self.known.get_mut(&address) else { continue };
            gateway.send_next(step);
            if !gateway.queue.is_empty() {
                self.waiting.push(Reverse((gateway.air_free_at, address)));
            }
        }
    }

    pub(crate) fn deadline(&self) -> Time {
        self.waiting.peek().map_or(Time::NEVER, |&Reverse((due, _))| due)
    }

    /// Gives back the memory that a burst took, and reports the levels.
    pub(crate) fn tidy(&mut self, step: &Step) {
        self.known
            .values_mut()
            .filter(|it| it.queue.is_empty())
            .for_each(|it| it.queue.shrink_to(IDLE_QUEUE_BYTES));
        let counters = step.out.counters();
        counters.set_gauge(Gauge::Gateways, self.known.len() as u64);
        counters.set_gauge(
            Gauge::QueuedBytes,
            self.known.values().map(|gateway| gateway.queue.len() as u64).sum(),
        );
    }

    pub(crate) fn forget_unlisted(&mut self, step: &Step, settings: &Settings) {
        self.forget(step, DropReason::UnknownGateway, |line| {
            !settings.gateways.contains(&line.remote.ip()) || line.local.port() != settings.port
        });
    }

    pub(crate) fn close(&mut self, step: &Step) {
        self.forget(step, DropReason::LinkDown, |_| true);
    }

    /// Counts each frame that still waited for them.
    fn forget(&mut self, step: &Step, loss: DropReason, is_gone: impl Fn(&Line) -> bool) {
        for (_, mut gateway) in self.known.extract_if(.., |_, gateway| is_gone(&gateway.line)) {
            while let Some(len) = gateway.queue.pop_front() {
                gateway.queue.drain(..usize::from(len));
                step.lose(loss);
            }
        }
        self.waiting.retain(|Reverse((_, address))| self.known.contains_key(address));
    }
}

/// A data frame that is meant for us, with the node that it started from.
fn accept<'a>(settings: &Settings, frame: &'a [u8]) -> Result<Option<(Frame<'a>, Address)>, DropReason> {
    let frame = match Frame::parse(frame) {
        Err(Error::NotData) => return Ok(None),
        parsed => parsed?,
    };
    if frame.pan.is_some_and(|pan| pan != settings.pan && pan != mac::BROADCAST_PAN) {
        return Err(DropReason::OtherPan);
    }
    let (mesh, _) = frame.split_mesh()?;
    let node = mesh.map_or(frame.ends, |mesh| mesh.ends).source;
    let is_ours = [settings.mac, Address::BROADCAST].contains(&frame.ends.destination)
        && mesh.is_none_or(|mesh| mesh.ends.destination == settings.mac || mesh.is_broadcast());
    // One gateway may hear what we send through another.
    if is_ours && node != settings.mac && node != Address::BROADCAST {
        Ok(Some((frame, node)))
    } else {
        Err(DropReason::OtherDestination)
    }
}

impl Gateway {
    /// Queues all of a packet's frames, or none.
    fn enqueue(&mut self, step: &Step, envelope: &lowpan::Envelope, abilities: Abilities, packet: &[u8]) {
        let (before, queue, mut len) = (self.queue.len(), &mut self.queue, 0);
        let compressed =
            self.compressor.compress(step.network.compressing(abilities), envelope, packet, |frame| {
                queue.push_back(frame.len() as u8);
                queue.extend(frame);
                len += frame.len();
            });
        match compressed {
            Ok(_) if queue.len() > MAX_QUEUED_BYTES => {
                queue.truncate(before);
                step.lose(DropReason::QueueFull);
            }
            Ok(savings) => {
                step.usage.record(step.now, savings);
                step.out.counters().coded(Codec::Lowpan, Direction::Tx, packet.len(), len);
            }
            Err(error) => step.lose(error),
        }
    }

    fn send_next(&mut self, step: &mut Step) {
        let Some(len) = self.queue.pop_front().map(usize::from) else { return };
        let mut frame = [0; mac::MAX_FRAME_LEN];
        frame.iter_mut().zip(self.queue.drain(..len)).for_each(|(place, byte)| *place = byte);
        self.line.send(step, &frame[..len]);
        self.air_free_at = step.now + BYTE_TIME * (PREAMBLE_LEN + len) as u32 + FRAME_GAP;
    }
}

impl Line {
    fn send(&mut self, step: &mut Step, frame: &[u8]) {
        let mut buffer = [0; Envelope::HEADROOM + zep::MAX_HEADER_LEN + mac::MAX_FRAME_LEN];
        self.sequence = self.sequence.wrapping_add(1);
        let channel = step.network.settings.channel;
        let len = zep::write(self.version, channel, self.sequence, frame, &mut buffer[Envelope::HEADROOM..]);
        let (source, destination, id) = (self.local, self.remote, self.sequence as u16);
        let envelope = Envelope { source, destination, traffic_class: 0, id, checksum: true };
        step.out.transmit(envelope.seal(&mut buffer[..Envelope::HEADROOM + len]));
        step.count(Event::FramesSent);
    }
}
