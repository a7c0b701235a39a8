//! The last 16 bytes of a packet, by which a sink can judge it without a copy of what was sent.

use std::ops::Range;
use std::time::{Duration, SystemTime};

use slimwire_codecs::packet::checksum::{self, Sum};
use slimwire_codecs::packet::{Ip, get_u16, get_u32, ipv4, ipv6, protocol, set_u16, set_u32, tcp, udp};
use slimwire_traffic::synthetic::fill_transport_checksum;

use super::parts::Parts;

pub(super) const LEN: usize = 16;

const RUN: Range<usize> = 0..2;
const FLOW: Range<usize> = 2..4;
const SEQUENCE: Range<usize> = 4..8;
const TICKS: Range<usize> = 8..12;
const CRC: Range<usize> = 12..16;

/// Fine enough for any delay worth measuring, and the field wraps only every seven minutes.
const NANOS_PER_TICK: u64 = 100;

/// What the stamp's CRC protects.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Coverage {
    /// All that an ordinary socket sees.
    Payload,
    /// The headers too, but for the TTL.
    Packet,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Stamp {
    pub(super) run: u16,
    pub(super) flow: u16,
    pub(super) sequence: u32,
    pub(super) ticks: u32,
}

/// Nanoseconds since 1970.
pub(super) fn wall_clock() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_nanos() as u64
}

pub(super) fn ticks(nanos: u64) -> u32 {
    (nanos / NANOS_PER_TICK) as u32
}

impl Stamp {
    /// Overwrites the end of a TCP or UDP packet whose payload is long enough, and mends its checksum.
    pub(super) fn write(self, packet: &mut [u8], coverage: Coverage) {
        let start = packet.len() - LEN;
        let stamp = &mut packet[start..];
        set_u16(stamp, RUN, self.run);
        set_u16(stamp, FLOW, self.flow);
        set_u32(stamp, SEQUENCE, self.sequence);
        set_u32(stamp, TICKS, self.ticks);
        let crc = Parts::of(packet).map_or(0, |parts| parts.crc(coverage));
        set_u32(&mut packet[start..], CRC, crc);
        fill_transport_checksum(packet);
    }

    /// The stamp of an intact payload from a socket.
    pub(super) fn of_payload(payload: &[u8]) -> Option<Self> {
        Self::read(payload, crc32fast::hash(without_crc(payload)))
    }

    /// The stamp of an intact packet, whose checksums are right too.
    pub(super) fn of_packet(ip: Ip<'_>, coverage: Coverage) -> Option<Self> {
        let parts = Parts::of(ip.bytes()).filter(|_| has_right_checksums(ip))?;
        Self::read(parts.payload, parts.crc(coverage))
    }

    fn read(payload: &[u8], crc: u32) -> Option<Self> {
        let stamp = payload.last_chunk::<LEN>().filter(|stamp| get_u32(*stamp, CRC) == crc)?;
        Some(Self {
            run: get_u16(stamp, RUN),
            flow: get_u16(stamp, FLOW),
            sequence: get_u32(stamp, SEQUENCE),
            ticks: get_u32(stamp, TICKS),
        })
    }

    /// How long ago it was written; zero if the two clocks say that it is yet to be.
    pub(super) fn age(self, now: u64) -> Duration {
        let ticks = ticks(now).wrapping_sub(self.ticks).cast_signed();
        Duration::from_nanos(u64::try_from(ticks).unwrap_or(0) * NANOS_PER_TICK)
    }
}

impl Parts<'_> {
    fn crc(&self, coverage: Coverage) -> u32 {
        let mut crc = crc32fast::Hasher::new();
        let mut add_but = |bytes: &[u8], gap: Range<usize>| {
            crc.update(&bytes[..gap.start]);
            crc.update(&bytes[gap.end..]);
        };
        if coverage == Coverage::Packet {
            // The protocol between these two is in the transport's checksum.
            let routers_change = match self.ip {
                Ip::V4(_) => ipv4::TTL..ipv4::CHECKSUM.end,
                Ip::V6(_) => ipv6::HOP_LIMIT..ipv6::SOURCE.start,
            };
            add_but(self.ip_header, routers_change);
            add_but(
                self.transport_header,
                if self.protocol == protocol::TCP { tcp::CHECKSUM } else { udp::CHECKSUM },
            );
        }
        crc.update(without_crc(self.payload));
        crc.finalize()
    }
}

fn without_crc(payload: &[u8]) -> &[u8] {
    &payload[..payload.len().saturating_sub(CRC.len())]
}

fn has_right_checksums(ip: Ip<'_>) -> bool {
    let transport = ip.transport();
    let sum = Sum::pseudo_header(ip.source(), ip.destination(), transport.protocol, transport.bytes.len());
    sum.bytes(transport.bytes).finish() == 0 && !matches!(ip, Ip::V4(ip) if checksum::of(ip.header()) != 0)
}

#[cfg(test)]
mod tests {
    use slimwire_traffic::synthetic::{Hosts, Traffic, Voice};

    use super::*;

    const STAMP: Stamp = Stamp { run: 1, flow: 2, sequence: 3, ticks: u32::MAX };

    fn stamped(hosts: Hosts, coverage: Coverage) -> Vec<u8> {
        let (_, mut packet) =
            Traffic::new(1).add(1, hosts, &Voice::default()).collect(Duration::from_secs(1)).remove(0);
        STAMP.write(&mut packet, coverage);
        packet
    }

    fn read(packet: &[u8]) -> Option<Stamp> {
        Stamp::of_packet(Ip::new(packet)?, Coverage::Packet)
    }

    #[test]
    fn any_changed_byte_shows_but_the_hop_limit() {
        let packet = stamped(Hosts::EXAMPLE_V6, Coverage::Packet);
        for at in 0..packet.len() {
            let mut changed = packet.clone();
            changed[at] ^= 1;
            assert_eq!(read(&changed), (at == ipv6::HOP_LIMIT).then_some(STAMP), "byte {at}");
        }
    }

    #[test]
    fn a_wrong_ip_id_shows_though_the_checksum_fits_it() {
        for (at, wanted) in [(ipv4::TTL, Some(STAMP)), (ipv4::ID.start, None)] {
            let mut packet = stamped(Hosts::EXAMPLE, Coverage::Packet);
            packet[at] ^= 1;
            ipv4::fill_checksum(&mut packet[..ipv4::HEADER_LEN]);
            assert_eq!(read(&packet), wanted);
        }
    }

    #[test]
    fn a_socket_can_check_the_payload() {
        let packet = stamped(Hosts::EXAMPLE, Coverage::Payload);
        let payload = Parts::of(&packet).unwrap().payload;
        assert_eq!(Stamp::of_payload(payload), Some(STAMP));
        assert!((1..=payload.len()).all(|cut| Stamp::of_payload(&payload[cut..]).is_none()));
    }

    #[test]
    fn the_age_survives_the_wrap_of_the_field() {
        let written = u64::from(u32::MAX) * NANOS_PER_TICK;
        assert_eq!(STAMP.age(written + 5000), Duration::from_micros(5));
        assert_eq!(STAMP.age(written - 5000), Duration::ZERO);
    }
}
