//! Stage 5, from the far end: check the source of each restored packet, and route it.

use std::net::IpAddr;

use slimwire_codecs::packet::{Ip, get, ipv4, ipv6};
use slimwire_links::DropReason;

use super::egress::{Egress, Forwarding};
use super::parse::Packet;
use crate::routing::cache::{Cache, RouteCache};
use crate::routing::{RunningLink, Tables};

/// What becomes of restored packets, by their source, destination and link. `None` means that the link may not
/// send from that source. So one look-up serves both the source check and the route.
#[derive(Default)]
pub(super) struct DeliveryCache {
    v4: Cache<(u64, u32), Option<Forwarding>>,
    v6: Cache<([u128; 2], u32), Option<Forwarding>>,
}

impl DeliveryCache {
    pub(super) fn clear(&mut self) {
        self.v4.clear();
        self.v6.clear();
    }
}

/// Forwards a packet that `link` has restored.
#[inline(always)]
pub(super) fn deliver(
    packet: &mut Packet<'_>,
    link: &RunningLink,
    tables: &Tables,
    routes: &mut RouteCache,
    cache: &mut DeliveryCache,
    egress: &mut Egress,
) -> Result<(), DropReason> {
    let bytes = packet.bytes();
    let forwarding = if packet.is_ipv4 {
        let addresses = u64::from_ne_bytes(get(bytes, ipv4::SOURCE.start..ipv4::DESTINATION.end));
        cache.v4.get((addresses, link.slot), |_| decide(bytes, link, tables, routes))
    } else {
        let addresses = [ipv6::SOURCE, ipv6::DESTINATION].map(|field| u128::from_ne_bytes(get(bytes, field)));
        cache.v6.get((addresses, link.slot), |_| decide(bytes, link, tables, routes))
    };
    egress.forward(tables, forwarding.as_ref().ok_or(DropReason::ForeignSource)?, packet)
}

fn decide(packet: &[u8], link: &RunningLink, tables: &Tables, routes: &mut RouteCache) -> Option<Forwarding> {
    let ip = Ip::new(packet)?;
    accepts(link, ip.source(), tables, routes)
        .then(|| Forwarding::of(routes.look_up(tables, ip.destination())))
}

/// Whether the far end of `link` may send packets from `source`.
fn accepts(link: &RunningLink, source: IpAddr, tables: &Tables, routes: &mut RouteCache) -> bool {
    let verdict = routes.look_up(tables, source);
    let is_listed = || link.peer == Some(source) || link.spec.prefixes.iter().any(|it| it.contains(&source));
    verdict.link == Some(link.slot) || !verdict.is_local && is_listed()
}
