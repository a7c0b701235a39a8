//! Stage 5, from the far end: check the source of each restored packet, and route it.

use std::net::IpAddr;

use slimwire_codecs::packet::{Ip, get, ipv4, ipv6};
use slimwire_links::{Counters, Direction, DropReason, Restored};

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

/// The way out for the packets that one lane restores.
pub(super) struct Delivery<'a> {
    pub(super) link: &'a RunningLink,
    pub(super) counters: &'a Counters,
    pub(super) tables: &'a Tables,
    pub(super) routes: &'a mut RouteCache,
    pub(super) cache: &'a mut DeliveryCache,
    pub(super) egress: &'a mut Egress,
}

impl Delivery<'_> {
    /// Counts and forwards the packets that lie in `bytes`.
    #[inline(always)]
    pub(super) fn deliver(self, bytes: &mut [u8], packets: &[Restored]) {
        let Self { link, counters, tables, routes, cache, egress } = self;
        // Packets come in trains, and one with the same IPv4 addresses as the last needs no look-up.
        let (mut last_addresses, mut forwarding, mut total_len) = (None, &None, 0);
        for restored in packets {
            let bytes = &mut bytes[restored.range()];
            total_len += bytes.len();
            let mut packet =
                match if restored.is_checked { Packet::rebuilt(bytes) } else { Packet::parse(bytes) } {
                    Ok(packet) => packet,
                    Err(reason) => {
                        counters.dropped(reason);
                        continue;
                    }
                };
            let bytes = packet.bytes();
            if packet.is_ipv4 {
                let addresses = u64::from_ne_bytes(get(bytes, ipv4::SOURCE.start..ipv4::DESTINATION.end));
                if last_addresses.replace(addresses) != Some(addresses) {
                    forwarding =
                        cache.v4.get((addresses, link.slot), |_| decide(bytes, link, tables, routes));
                }
            } else {
                let addresses =
                    [ipv6::SOURCE, ipv6::DESTINATION].map(|field| u128::from_ne_bytes(get(bytes, field)));
                forwarding = cache.v6.get((addresses, link.slot), |_| decide(bytes, link, tables, routes));
                last_addresses = None;
            }
            let outcome = match forwarding {
                Some(forwarding) => egress.forward(tables, forwarding, &mut packet),
                None => Err(DropReason::ForeignSource),
            };
            outcome.unwrap_or_else(|reason| counters.dropped(reason));
        }
        counters.plain_batch(Direction::Rx, packets.len(), total_len);
    }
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
