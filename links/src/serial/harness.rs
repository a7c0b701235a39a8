//! One end of a line in virtual time, for tests.

use std::task::Waker;
use std::time::Duration;

use slimwire_codecs::Time;
use slimwire_traffic::synthetic::{Hosts, Pattern, Tcp, TcpRole, Traffic};

use super::{Framing, Serial, SerialLink};
use crate::Path;
use crate::offline::{Endpoint, Event};
use crate::stream::{Connector, Device, DeviceEnd};
use crate::{Codec, Direction};

pub(crate) const PATH: Path = Path { source: Hosts::EXAMPLE.source, mtu: 1500 };
pub(crate) const POLLING: Tcp =
    Tcp { role: TcpRole::Polling, timestamps: false, interval: Duration::from_millis(20) };
pub(crate) const BULK: Tcp = Tcp { role: TcpRole::Encrypted, ..POLLING };

/// A link to a host and an IPv6 network, with VJ as its one codec.
pub(crate) fn link(framing: Framing) -> Serial {
    let prefixes = ["192.0.2.2/32", "2001:db8:2::/48"].map(|prefix| prefix.parse().unwrap());
    let mut link = Serial::new(Device::Tty("/dev/null".into()), framing, prefixes.into());
    link.profile.rohc = slimwire_codecs::rohc::Profiles::NONE;
    link
}

/// Fifty packets from each flow, taking turns.
pub(crate) fn packets(flows: usize, hosts: Hosts, pattern: &dyn Pattern) -> Vec<Vec<u8>> {
    let timed = Traffic::new(1).add(flows, hosts, pattern).collect(Duration::from_secs(1));
    timed.into_iter().map(|(_, packet)| packet).collect()
}

pub(crate) fn recorded(file: &str) -> String {
    format!("{}/../tests/data/linux/{file}", env!("CARGO_MANIFEST_DIR"))
}

pub(crate) struct End {
    pub endpoint: Endpoint,
    pub device: DeviceEnd,
    pub now: Time,
    pub delivered: Vec<Vec<u8>>,
    pub errors: Vec<Vec<u8>>,
}

impl End {
    pub(crate) fn new(link: Serial, seed: u64) -> Self {
        let driver = Connector::new(Waker::noop().clone());
        let (device, endpoint) =
            (driver.connect(), Endpoint::new(SerialLink { settings: link, driver }, PATH, seed));
        let mut end =
            Self { endpoint, device, now: Time::from_nanos(1), delivered: Vec::new(), errors: Vec::new() };
        end.wait(Duration::ZERO);
        end
    }

    /// Two ends that have finished negotiating.
    pub(crate) fn pair(near: Serial, far: Serial) -> (Self, Self) {
        let (mut near, mut far) = (Self::new(near, 1), Self::new(far, 2));
        near.talk_with(&mut far);
        (near, far)
    }

    fn call(&mut self, work: impl FnOnce(&mut Endpoint, Time, &mut &mut dyn FnMut(Time, Event<'_>))) {
        let mut sink = |_: Time, event: Event<'_>| match event {
            Event::Delivered(packet) => self.delivered.push(packet.to_vec()),
            Event::GivenToHost(packet) => self.errors.push(packet.to_vec()),
            Event::Transmitted(_) | Event::Bypassed(_) => unreachable!(),
        };
        work(&mut self.endpoint, self.now, &mut (&mut sink as _));
    }

    pub(crate) fn wait(&mut self, span: Duration) {
        self.now = self.now + span;
        self.call(|endpoint, now, sink| {
            endpoint.advance(now, sink);
            endpoint.wake(now, sink);
        });
        assert!(self.endpoint.deadline() > self.now);
    }

    pub(crate) fn send(&mut self, packet: &[u8]) {
        self.call(|endpoint, now, sink| endpoint.send(now, packet, sink));
    }

    pub(crate) fn close(&mut self) {
        self.call(|endpoint, now, sink| endpoint.close(now, sink));
    }

    /// All that it will put on the line without waiting.
    pub(crate) fn read(&mut self) -> Vec<u8> {
        let mut bytes = Vec::new();
        while self.device.is_sending() {
            while !self.device.write_to(&mut bytes).unwrap() {}
            self.wait(Duration::ZERO);
        }
        bytes
    }

    pub(crate) fn write(&mut self, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            self.device.read_from(&mut bytes).unwrap();
            self.wait(Duration::ZERO);
        }
    }

    /// Carries bytes both ways until both are quiet.
    pub(crate) fn talk_with(&mut self, other: &mut Self) {
        for _ in 0..100 {
            let (ours, theirs) = (self.read(), other.read());
            if ours.is_empty() && theirs.is_empty() {
                return;
            }
            other.write(&ours);
            self.write(&theirs);
        }
        panic!("the two ends never fall quiet");
    }

    /// Sends each packet, and gives what the other end restored.
    pub(crate) fn carry(&mut self, other: &mut Self, packets: &[Vec<u8>]) -> Vec<Vec<u8>> {
        for packet in packets {
            self.send(packet);
            self.talk_with(other);
        }
        std::mem::take(&mut other.delivered)
    }

    pub(crate) fn drops(&self, reason: &str) -> u64 {
        self.endpoint.totals().drops.get(reason).copied().unwrap_or(0)
    }

    /// How many packets it sent through a codec.
    pub(crate) fn sent_by(&self, codec: Codec) -> u64 {
        self.endpoint.totals().codecs.get(&(codec, Direction::Tx)).map_or(0, |totals| totals.traffic.packets)
    }
}
