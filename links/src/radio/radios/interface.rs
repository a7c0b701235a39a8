//! One radio's output: packets wait uncompressed, and are compressed and secured as they leave.

use std::collections::VecDeque;
use std::ops::{Deref, DerefMut};
use std::task::Poll;
use std::time::Duration;

use slimwire_codecs::Time;
use slimwire_codecs::lowpan::mac::{Address, FCS_LEN, Frame};
use slimwire_codecs::lowpan::{Compressor, Ends, Envelope, Mesh};
use slimwire_codecs::packet::Ip;

use super::serial::SerialRadio;
use super::transceiver::{Report, Transceiver};
use super::zep::Zep;
use crate::radio::call::Call;
use crate::radio::frame::{BITS_PER_SECOND, FrameBytes, uncompressed_len};
use crate::radio::network::{Capabilities, Network};
use crate::radio::security::Security;
use crate::radio::settings::{MTU, Settings};
use crate::radio::usage::Usage;
use crate::scheduler::{Queue, Tuning};
use crate::{Class, Codec, Direction, DropReason, Event};

/// A little over a second on the air.
const QUEUE_LIMIT: usize = 32 << 10;
/// When a network starts, all its nodes ask at once and the answers take about a second. CoDel must let them pass.
const QUEUE_TARGET: Duration = Duration::from_secs(1);
/// The most hops that the short form of a mesh header holds.
const MESH_HOPS: u8 = 14;

/// How a queued packet is to be framed.
#[derive(Clone, Copy)]
pub(crate) struct Delivery {
    pub destination: Address,
    /// The next hop, if the destination is reached with a mesh header.
    pub forwarder: Option<Address>,
    pub capabilities: Capabilities,
}

/// What all radios share to turn packets into frames.
pub(in crate::radio) struct Encoder<'a> {
    pub network: &'a Network,
    pub security: Option<&'a mut Security>,
    pub usage: &'a mut Usage,
}

impl Encoder<'_> {
    /// False while keys or frame counters are on their way from the disk. Packets then stay in their queues.
    pub(super) fn is_ready(&self) -> bool {
        self.security_len().is_ready()
    }

    fn security_len(&self) -> Poll<Result<u8, DropReason>> {
        self.security.as_ref().map_or(Poll::Ready(Ok(0)), |security| security.overhead())
    }
}

pub(super) enum Driver {
    Zep(Zep),
    Serial(Box<SerialRadio>),
}

impl Deref for Driver {
    type Target = dyn Transceiver;

    fn deref(&self) -> &Self::Target {
        match self {
            Self::Zep(zep) => zep,
            Self::Serial(serial) => &**serial,
        }
    }
}

impl DerefMut for Driver {
    fn deref_mut(&mut self) -> &mut Self::Target {
        match self {
            Self::Zep(zep) => zep,
            Self::Serial(serial) => &mut **serial,
        }
    }
}

pub(super) struct Interface {
    pub driver: Driver,
    /// Its entry in the schedule, or `Time::NEVER`.
    pub scheduled: Time,
    queue: Queue<Delivery>,
    compressor: Compressor,
    /// The remaining frames of the packet that is being sent, not yet secured.
    frames: VecDeque<FrameBytes>,
    /// Whether a packet has been queued since the last tidying.
    was_used: bool,
}

impl Interface {
    pub(super) fn new(driver: Driver, random: &mut fastrand::Rng) -> Self {
        let tuning = Tuning {
            target: QUEUE_TARGET,
            priority_target: QUEUE_TARGET,
            interval: 2 * QUEUE_TARGET,
            max_wait: 8 * QUEUE_TARGET,
            limit: QUEUE_LIMIT,
            ..Tuning::for_line(BITS_PER_SECOND, MTU)
        };
        Self {
            driver,
            scheduled: Time::NEVER,
            queue: Queue::new(tuning, random.u64(..)),
            // Nodes may remember the numbers that we used before a restart, or through another radio.
            compressor: Compressor::starting_at(random.u16(..)),
            frames: VecDeque::new(),
            was_used: false,
        }
    }

    pub(super) fn mac(&self, settings: &Settings) -> Address {
        self.driver.fixed_mac().unwrap_or(settings.mac)
    }

    pub(super) fn has_work(&self) -> bool {
        !self.frames.is_empty() || !self.queue.is_empty()
    }

    pub(super) fn next_transmission(&self) -> Time {
        // A radio that is down is due at once, to drop what it holds.
        if self.has_work() { self.driver.ready_at().unwrap_or(Time::ZERO) } else { Time::NEVER }
    }

    pub(super) fn push(&mut self, call: &Call, owner: Address, delivery: Delivery, packet: &[u8]) {
        let Some(ip) = Ip::new(packet) else { return call.dropped(DropReason::MalformedIp) };
        self.queue.push_for(call.now, owner, ip, Class::of(ip), delivery, call.out.counters());
        self.was_used = true;
    }

    pub(super) fn poll(&mut self, call: &mut Call, settings: &Settings, mut report: impl FnMut(Report)) {
        self.driver.poll(call, settings, &mut |news| {
            // The other fragments are useless once one is lost.
            if let Report::Failed(_) = news {
                self.frames.clear();
            }
            report(news);
        });
    }

    /// Gives the radio its next frame, or drops the packet that cannot be sent.
    pub(super) fn transmit(&mut self, call: &mut Call, encoder: &mut Encoder) {
        if self.driver.ready_at().is_none() {
            return self.discard(call, DropReason::RadioDown);
        }
        if let Err(reason) = self.try_transmit(call, encoder) {
            self.frames.clear();
            call.dropped(reason);
        }
    }

    fn try_transmit(&mut self, call: &mut Call, encoder: &mut Encoder) -> Result<(), DropReason> {
        if self.frames.is_empty()
            && let Some(packet) = self.queue.pop(call.now, call.out.counters())
        {
            let air_len = self.compress(call, encoder, packet.tag, packet.bytes());
            self.queue.charge(packet, air_len.unwrap_or(0));
            air_len?;
        }
        let Some(mut frame) = self.frames.pop_front() else { return Ok(()) };
        if let Some(security) = &mut encoder.security {
            frame = security.secure(&frame)?;
        }
        self.driver.transmit(call, &encoder.network.settings, &frame);
        call.count(Event::FramesSent);
        Ok(())
    }

    /// Fills `frames`, and returns the bytes that they will take on the air.
    fn compress(
        &mut self,
        call: &Call,
        encoder: &mut Encoder,
        to: Delivery,
        packet: &[u8],
    ) -> Result<usize, DropReason> {
        let Poll::Ready(security_len) = encoder.security_len() else {
            return Err(DropReason::NoFrameCounter);
        };
        let (settings, config) = (&encoder.network.settings, encoder.network.compressing(to.capabilities));
        let ends = |destination| Ends { source: self.mac(settings), destination };
        let mut envelope = Envelope::new(settings.pan, ends(to.forwarder.unwrap_or(to.destination)));
        envelope.mesh = to.forwarder.map(|_| Mesh { ends: ends(to.destination), hops_left: MESH_HOPS });
        envelope.ack_request = self.driver.retransmits(settings);
        envelope.security_len = security_len?;
        let keep = |frame: &[u8]| self.frames.push_back(frame.iter().copied().collect());
        encoder.usage.record(call.now, self.compressor.compress(config, &envelope, packet, keep)?);

        let security_len = usize::from(envelope.security_len);
        let air_len = self.frames.iter().map(|frame| frame.len() + security_len).sum();
        let first = &self.frames[0];
        let headers_len = first.len() - Frame::parse(first)?.split_mesh()?.1.len();
        let overhead = headers_len + security_len + FCS_LEN;
        let counters = call.out.counters();
        counters.coded(Codec::Lowpan, Direction::Tx, packet.len(), air_len);
        counters.event(Event::UncompressedAirBytesSent, uncompressed_len(packet.len(), overhead) as u64);
        Ok(air_len)
    }

    /// Drops and counts every packet that is not yet sent in full.
    pub(super) fn discard(&mut self, call: &Call, reason: DropReason) {
        if !std::mem::take(&mut self.frames).is_empty() {
            call.dropped(reason);
        }
        self.queue.discard(reason, call.out.counters());
    }

    /// Frees the buffers if the radio has been idle since the last call. Returns the bytes that wait.
    pub(super) fn tidy(&mut self) -> usize {
        if !std::mem::take(&mut self.was_used) && !self.has_work() {
            self.queue.release();
            self.frames = VecDeque::new();
        }
        self.queue.bytes()
    }
}
