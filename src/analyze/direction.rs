//! Which way a packet would cross the link.

use std::net::IpAddr;

use ipnet::IpNet;
use slimwire_codecs::packet::{Flow, Ip};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Direction {
    Outbound,
    Inbound,
}

/// Decides which hosts are on this side of the link, without keeping a table of them.
///
/// Prefixes that were named decide. Otherwise this side is that of the first packet's source, and a host is on
/// the side of whichever of that packet's addresses it shares more leading bits with. A reply always goes in
/// the opposite direction to its request.
pub(super) struct Sides {
    local: Vec<IpNet>,
    /// For IPv4 and IPv6.
    first: [Option<(IpAddr, IpAddr)>; 2],
}

impl Sides {
    pub(super) fn new(local: &[IpNet]) -> Self {
        Self { local: local.to_vec(), first: [None; 2] }
    }

    #[inline]
    pub(super) fn direction(&mut self, ip: Ip<'_>) -> Direction {
        let (source, destination) = (ip.source(), ip.destination());
        let is_local = |address| self.local.iter().any(|prefix| prefix.contains(&address));
        let named = is_local(source).cmp(&is_local(destination));
        let order = named.then_with(|| {
            let (near, far) = *self.first[usize::from(source.is_ipv6())].get_or_insert((source, destination));
            let nearness = |address| shared_bits(address, near) - shared_bits(address, far);
            nearness(source).cmp(&nearness(destination)).then_with(|| destination.cmp(&source))
        });
        let by_ports = || Flow::of(ip).ports.is_none_or(|(from, to)| from >= to);
        if order.is_gt() || order.is_eq() && by_ports() { Direction::Outbound } else { Direction::Inbound }
    }

    /// What stands for this side: the prefixes that were named, or else the first sources.
    pub(super) fn describe(&self) -> Vec<String> {
        if self.local.is_empty() {
            self.first.iter().flatten().map(|(near, _)| near.to_string()).collect()
        } else {
            self.local.iter().map(IpNet::to_string).collect()
        }
    }
}

#[inline]
fn shared_bits(one: IpAddr, other: IpAddr) -> i32 {
    match (one, other) {
        (IpAddr::V4(one), IpAddr::V4(other)) => (one.to_bits() ^ other.to_bits()).leading_zeros(),
        (IpAddr::V6(one), IpAddr::V6(other)) => (one.to_bits() ^ other.to_bits()).leading_zeros(),
        _ => 0,
    }
    .cast_signed()
}

#[cfg(test)]
mod tests {
    use slimwire_traffic::synthetic::{Headers, Hosts};

    use super::Direction::{Inbound, Outbound};
    use super::*;

    fn direction(sides: &mut Sides, source: &str, destination: &str) -> Direction {
        let mut headers =
            Headers::new(Hosts::new(source.parse().unwrap(), destination.parse().unwrap()), 0, 0);
        let mut packet = Vec::new();
        headers.begin(&mut packet, 8);
        headers.finish_udp(&mut packet, 53);
        sides.direction(Ip::new(&packet).unwrap())
    }

    #[test]
    fn neighbours_of_the_first_source_are_on_its_side() {
        let mut sides = Sides::new(&[]);
        for (near, far) in
            [("192.0.2.9", "203.0.113.1"), ("192.0.2.77", "198.51.100.1"), ("2001:db8::9", "2001:db8::1")]
        {
            assert_eq!(direction(&mut sides, near, far), Outbound);
            assert_eq!(direction(&mut sides, far, near), Inbound);
        }
    }

    #[test]
    fn named_prefixes_overrule_the_guess() {
        let mut sides = Sides::new(&["203.0.113.0/24".parse().unwrap()]);
        assert_eq!(direction(&mut sides, "192.0.2.9", "203.0.113.1"), Inbound);
    }
}
