//! Any kind of flow, inside GTP-U, VXLAN or GRE.

use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use fastrand::Rng;
use slimwire_codecs::packet::{checksum, protocol, set_u16, udp};

use super::{Headers, Hosts, Pattern, Stream};

const GTP_U_PORT: u16 = 2152;
const VXLAN_PORT: u16 = 4789;
/// RFC 7348 §5: the source port is a hash of the inner flow, in this range.
const VXLAN_SOURCE_PORTS: std::ops::RangeFrom<u16> = 49_152..;
const VNI: [u8; 3] = [0, 0, 42];
/// Two locally administered MAC addresses.
const MACS: [u8; 12] = [2, 0x5e, 0x10, 0x31, 0x7a, 2, 2, 0x5e, 0x10, 0x6c, 0x44, 1];
const ETHERTYPE_ETHERNET: u16 = 0x6558;
const ETHERTYPE_MPLS: u16 = 0x8847;
const GRE_CHECKSUM: std::ops::Range<usize> = 4..6;

/// A tunnel's protocol and options.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::VariantArray)]
pub enum TunnelKind {
    /// As in 4G. Each flow has a bearer, and so a TEID, of its own.
    GtpU,
    /// With a sequence number for each bearer.
    GtpUSequenced,
    /// With 5G's PDU session container.
    GtpU5g,
    /// With a source port for each flow.
    Vxlan,
    /// IP in GRE.
    Gre,
    /// Ethernet in GRE.
    GreEthernet,
    /// Ethernet in GRE, with a key and a sequence number.
    GreSequenced,
    /// IP under two MPLS labels, in GRE.
    GreMpls,
}

/// The outer UDP or GRE checksum.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::VariantArray)]
pub enum OuterChecksum {
    /// There is none.
    Absent,
    /// It is correct.
    Correct,
    /// It is random.
    Wrong,
}

/// How the outer IPv4 header's ID is chosen.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::VariantArray)]
pub enum OuterIds {
    /// It is always zero.
    Zero,
    /// As by Linux: from one counter for all flows, which also skips up to one number for each idle millisecond.
    Linux,
    /// It is random.
    Random,
}

/// Flows of another pattern, all in one tunnel.
pub struct Tunnelled<P> {
    /// The flows inside.
    pub inner: P,
    /// The protocol.
    pub kind: TunnelKind,
    /// The tunnel's two ends.
    pub ends: Hosts,
    /// By default it is correct for UDP, and absent for GRE.
    pub checksum: OuterChecksum,
    /// By default they are chosen as by Linux.
    pub ids: OuterIds,
    /// What all the flows share.
    pub counters: Arc<Mutex<TunnelCounters>>,
}

/// The numbers that a tunnel's end gives to the packets of all its flows.
#[derive(Debug, Default)]
pub struct TunnelCounters {
    id: u16,
    sequence: u32,
    last_millis: u128,
}

impl<P> Tunnelled<P> {
    /// Puts flows in a tunnel between these ends, with the usual options.
    pub fn new(inner: P, kind: TunnelKind, ends: Hosts) -> Self {
        let checksum = if kind.is_gre() { OuterChecksum::Absent } else { OuterChecksum::Correct };
        Self { inner, kind, ends, checksum, ids: OuterIds::Linux, counters: Arc::default() }
    }
}

impl TunnelKind {
    fn is_gre(self) -> bool {
        matches!(self, Self::Gre | Self::GreEthernet | Self::GreSequenced | Self::GreMpls)
    }
}

impl<P: Pattern> Pattern for Tunnelled<P> {
    fn start(&self, headers: Headers, mut random: Rng) -> (Duration, Box<dyn Stream>) {
        let (wait, stream) = self.inner.start(headers, random.clone());
        let Self { kind, ends, checksum, ids, .. } = *self;
        let flow = Flow {
            tunnel: Tunnelled { inner: stream, kind, ends, checksum, ids, counters: self.counters.clone() },
            now: wait,
            teid: random.u32(1..),
            source_port: random.u16(VXLAN_SOURCE_PORTS),
            sequence: random.u16(..),
            random: random.fork(),
            inner: Vec::new(),
        };
        (wait, Box::new(flow))
    }
}

struct Flow {
    tunnel: Tunnelled<Box<dyn Stream>>,
    now: Duration,
    teid: u32,
    source_port: u16,
    sequence: u16,
    random: Rng,
    inner: Vec<u8>,
}

impl Stream for Flow {
    fn next(&mut self, packet: &mut Vec<u8>) -> Option<Duration> {
        let gap = self.tunnel.inner.next(&mut self.inner);
        let (id, sequence) = self.take_numbers();
        // The headers step their IP-ID before they write it.
        let mut headers = Headers::new(self.tunnel.ends, 0, id.wrapping_sub(1));
        let (kind, start) = (self.tunnel.kind, headers.ip_len());
        headers.begin(packet, if kind.is_gre() { 0 } else { udp::HEADER_LEN });
        match kind {
            _ if kind.is_gre() => self.push_gre(sequence, packet),
            TunnelKind::Vxlan => {
                packet.extend([0x08, 0, 0, 0].into_iter().chain(VNI).chain([0]));
                self.push_ethernet(packet);
            }
            _ => self.push_gtp_u(packet),
        }
        packet.extend_from_slice(&self.inner);
        headers.write_ip(packet, if kind.is_gre() { protocol::GRE } else { protocol::UDP });
        self.finish(&mut packet[start..]);
        self.now += gap.unwrap_or_default();
        gap
    }
}

impl Flow {
    /// The next IP-ID and GRE sequence number.
    fn take_numbers(&mut self) -> (u16, u32) {
        let mut counters = self.tunnel.counters.lock().unwrap_or_else(PoisonError::into_inner);
        let millis = self.now.as_millis();
        let idle = millis.saturating_sub(std::mem::replace(&mut counters.last_millis, millis)) as u16;
        counters.sequence = counters.sequence.wrapping_add(1);
        counters.id = match self.tunnel.ids {
            OuterIds::Zero => 0,
            OuterIds::Linux => counters.id.wrapping_add(1 + self.random.u16(..idle.max(1))),
            OuterIds::Random => self.random.u16(..),
        };
        (counters.id, counters.sequence)
    }

    /// 3GPP TS 29.281 §5.
    fn push_gtp_u(&mut self, packet: &mut Vec<u8>) {
        self.sequence = self.sequence.wrapping_add(1);
        let [high, low] = self.sequence.to_be_bytes();
        let (flags, options): (u8, &[u8]) = match self.tunnel.kind {
            TunnelKind::GtpUSequenced => (0x32, &[high, low, 0, 0]),
            // The container is an uplink one, for QoS flow 1.
            TunnelKind::GtpU5g => (0x34, &[0, 0, 0, 0x85, 1, 0x10, 1, 0]),
            _ => (0x30, &[]),
        };
        packet.extend([flags, 0xff]);
        packet.extend(((options.len() + self.inner.len()) as u16).to_be_bytes());
        packet.extend(self.teid.to_be_bytes());
        packet.extend(options);
    }

    /// RFCs 2784 and 2890.
    fn push_gre(&self, sequence: u32, packet: &mut Vec<u8>) {
        let (has_checksum, kind) = (self.tunnel.checksum != OuterChecksum::Absent, self.tunnel.kind);
        let is_sequenced = kind == TunnelKind::GreSequenced;
        let ethertype = match kind {
            TunnelKind::Gre => self.ethertype(),
            TunnelKind::GreMpls => ETHERTYPE_MPLS,
            _ => ETHERTYPE_ETHERNET,
        };
        packet.extend([if has_checksum { 0x80 } else { 0 } | if is_sequenced { 0x30 } else { 0 }, 0]);
        packet.extend(ethertype.to_be_bytes());
        if has_checksum {
            packet.extend([0; 4]);
        }
        if is_sequenced {
            packet.extend([0].into_iter().chain(VNI).chain(sequence.to_be_bytes()));
        }
        match ethertype {
            ETHERTYPE_ETHERNET => self.push_ethernet(packet),
            // Labels 1000 and 2000, each with a TTL of 64.
            ETHERTYPE_MPLS => packet.extend([0x00, 0x3e, 0x80, 64, 0x00, 0x7d, 0x01, 64]),
            _ => {}
        }
    }

    fn push_ethernet(&self, packet: &mut Vec<u8>) {
        packet.extend(MACS.into_iter().chain(self.ethertype().to_be_bytes()));
    }

    fn ethertype(&self) -> u16 {
        if self.inner[0] >> 4 == 6 { 0x86dd } else { 0x0800 }
    }

    /// Fills in the UDP header, or GRE's checksum.
    fn finish(&mut self, payload: &mut [u8]) {
        let Tunnelled { kind, ends, checksum, .. } = self.tunnel;
        if !kind.is_gre() {
            let is_vxlan = kind == TunnelKind::Vxlan;
            set_u16(payload, udp::SOURCE_PORT, if is_vxlan { self.source_port } else { GTP_U_PORT });
            set_u16(payload, udp::DESTINATION_PORT, if is_vxlan { VXLAN_PORT } else { GTP_U_PORT });
            set_u16(payload, udp::LENGTH, payload.len() as u16);
        }
        match (checksum, kind.is_gre()) {
            (OuterChecksum::Absent, _) => {}
            (OuterChecksum::Correct, true) => set_u16(payload, GRE_CHECKSUM, checksum::of(payload)),
            (OuterChecksum::Correct, false) => udp::fill_checksum(ends.source, ends.destination, payload),
            (OuterChecksum::Wrong, true) => set_u16(payload, GRE_CHECKSUM, self.random.u16(..)),
            (OuterChecksum::Wrong, false) => set_u16(payload, udp::CHECKSUM, self.random.u16(..)),
        }
    }
}
