//! Stage 5, from the far end: check the source of each restored packet, and route it.

use std::sync::atomic::Ordering;
use std::time::Duration;

use slimwire_codecs::Time;
use slimwire_codecs::packet::{Ip, get, ipv4, ipv6};
use slimwire_links::{Counters, Direction, DropReason, Restored};

use super::egress::{Egress, Forwarding};
use super::parse::Packet;
use crate::routing::cache::{Cache, RouteCache};
use crate::routing::{RunningLink, Tables};

/// How many restored packets may wait for their links' routes, and for how long. Others go on without waiting.
const MAX_HELD: usize = 1024;
const MAX_HOLD: Duration = Duration::from_secs(1);

/// What becomes of restored packets, by their source, destination and link. So one look-up serves both the
/// source check and the route. `None` means that the addresses alone do not let a packet pass.
#[derive(Default)]
pub(super) struct DeliveryCache {
    v4: Cache<(u64, u32), Option<Forwarding>>,
    v6: Cache<([u128; 2], u32), Option<Forwarding>>,
    /// Packets that wait until their link's routes are in the kernel, each with the link's slot.
    held: Vec<(u32, Vec<u8>)>,
    held_since: Option<Time>,
}

impl DeliveryCache {
    pub(super) fn clear(&mut self) {
        self.v4.clear();
        self.v6.clear();
    }

    /// Forwards the held packets whose links have their routes now, or will not get them.
    #[inline]
    pub(super) fn release_held(
        &mut self,
        now: Time,
        tables: &Tables,
        routes: &mut RouteCache,
        egress: &mut Egress,
    ) {
        if self.held.is_empty() {
            return;
        }
        let is_overdue = now > *self.held_since.get_or_insert(now) + MAX_HOLD;
        self.held.retain_mut(|(slot, bytes)| {
            let Some(link) = tables.links.get(*slot) else {
                egress.shared.counters.dropped(DropReason::LinkChanged);
                return false;
            };
            if tables.attachment(*slot).awaits_routes && link.answers.load(Ordering::Relaxed) && !is_overdue {
                return true;
            }
            let outcome =
                Packet::parse(bytes).and_then(|mut it| forward_now(&mut it, link, tables, routes, egress));
            outcome.unwrap_or_else(|reason| link.other_counters.dropped(reason));
            false
        });
        self.held_since.take_if(|_| self.held.is_empty());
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
        let (mut rest, mut total_len) = (packets, 0);
        loop {
            total_len += transmit_usual(bytes, &mut rest, link.slot, &cache.v4, egress, counters);
            let Some(restored) = rest.split_off_first() else { break };
            let bytes = &mut bytes[restored.range()];
            total_len += bytes.len();
            let packet = if restored.is_checked { Packet::rebuilt(bytes) } else { Packet::parse(bytes) };
            let outcome = packet.and_then(|mut packet| {
                let bytes = packet.bytes();
                let forwarding = if packet.is_ipv4 {
                    cache.v4.get((ipv4_addresses(bytes), link.slot), |_| decide(bytes, link, tables, routes))
                } else {
                    let addresses =
                        [ipv6::SOURCE, ipv6::DESTINATION].map(|field| u128::from_ne_bytes(get(bytes, field)));
                    cache.v6.get((addresses, link.slot), |_| decide(bytes, link, tables, routes))
                };
                match forwarding {
                    Some(forwarding) => egress.forward(tables, forwarding, &mut packet),
                    None => deliver_slowly(&mut packet, link, tables, routes, &mut cache.held, egress),
                }
            });
            outcome.unwrap_or_else(|reason| counters.dropped(reason));
        }
        counters.plain_batch(Direction::Rx, packets.len(), total_len);
    }
}

/// The fast path: transmits the packets at the front, for as long as they are IPv4 packets that are known to leave by
/// a port of this worker. It returns the sum of their lengths.
#[inline(never)]
fn transmit_usual(
    bytes: &mut [u8],
    packets: &mut &[Restored],
    slot: u32,
    cache: &Cache<(u64, u32), Option<Forwarding>>,
    egress: &mut Egress,
    counters: &Counters,
) -> usize {
    let (mut rest, mut total_len) = (*packets, 0);
    while let [restored @ Restored { is_checked: true, .. }, others @ ..] = rest
        && let Some(mut packet) = bytes.get_mut(restored.range()).and_then(Packet::rebuilt_usual)
        && let Some(Some(Forwarding::Port { port, macs, mtu })) =
            cache.peek((ipv4_addresses(packet.bytes()), slot))
        && packet.bytes().len() <= *mtu as usize
        && let Some(queue) = egress.queue(*port)
    {
        packet.decrement_ttl();
        queue.send(macs, packet.bytes()).unwrap_or_else(|reason| counters.dropped(reason));
        (rest, total_len) = (others, total_len + packet.bytes().len());
    }
    *packets = rest;
    total_len
}

#[inline(always)]
fn ipv4_addresses(packet: &[u8]) -> u64 {
    u64::from_ne_bytes(get(packet, ipv4::SOURCE.start..ipv4::DESTINATION.end))
}

fn decide(packet: &[u8], link: &RunningLink, tables: &Tables, routes: &mut RouteCache) -> Option<Forwarding> {
    let ip = Ip::new(packet).filter(|_| !tables.attachment(link.slot).awaits_routes)?;
    accepts(ip, link, tables, routes).then(|| route(ip, link, tables, routes))
}

/// Whether the far end of `link` may send packets with these addresses.
fn accepts(packet: Ip<'_>, link: &RunningLink, tables: &Tables, routes: &mut RouteCache) -> bool {
    let source = routes.look_up(tables, packet.source());
    if source.is_guarded {
        return tables.links.owner_of(packet.source()) == Some(link.slot);
    }
    source.link == Some(link.slot) || tables.accepts_addresses(link, packet)
}

fn route(packet: Ip<'_>, link: &RunningLink, tables: &Tables, routes: &mut RouteCache) -> Forwarding {
    let (attachment, source) = (tables.attachment(link.slot), *routes.look_up(tables, packet.source()));
    // The kernel applies its inbound IPsec policies.
    if attachment.is_fast && !source.is_protected {
        match Forwarding::of(routes.look_up(tables, packet.destination())) {
            Forwarding::Kernel => {}
            forwarding => return forwarding,
        }
    }
    // It must arrive on the interface by which replies leave, as the firewall and `rp_filter` expect.
    let replies_take_slow_path = |wan| {
        source.link == Some(link.slot)
            && source.hop.is_none_or(|hop| hop.interface != wan)
            && !tables.host.has_policy_rules
    };
    match attachment.hook {
        _ if attachment.interface.is_some() => Forwarding::Interface(link.slot),
        Some(hook) if !replies_take_slow_path(hook.interface) => Forwarding::Wan(link.slot),
        _ => Forwarding::Kernel,
    }
}

/// For a packet from a foreign source, which passes only as an ICMP error, or from a link that awaits its routes.
#[cold]
fn deliver_slowly(
    packet: &mut Packet<'_>,
    link: &RunningLink,
    tables: &Tables,
    routes: &mut RouteCache,
    held: &mut Vec<(u32, Vec<u8>)>,
    egress: &mut Egress,
) -> Result<(), DropReason> {
    if !accepts(packet.ip(), link, tables, routes) && !tables.accepts_icmp_error(link, packet.ip()) {
        link.latest_foreign_source.record(packet.ip());
        return Err(DropReason::ForeignSource);
    }
    // A lane may report that its link is up only after this call, so that is checked at the end of the turn.
    if tables.attachment(link.slot).awaits_routes && held.len() < MAX_HELD {
        held.push((link.slot, packet.bytes().to_vec()));
        return Ok(());
    }
    forward_now(packet, link, tables, routes, egress)
}

fn forward_now(
    packet: &mut Packet<'_>,
    link: &RunningLink,
    tables: &Tables,
    routes: &mut RouteCache,
    egress: &mut Egress,
) -> Result<(), DropReason> {
    let forwarding = route(packet.ip(), link, tables, routes);
    // With no route back to its source, the kernel's `rp_filter` might drop it uncounted.
    let has_no_way_back = routes.look_up(tables, packet.ip().source()).hop.is_none();
    match forwarding {
        Forwarding::Kernel if has_no_way_back && tables.attachment(link.slot).awaits_routes => {
            Err(DropReason::LinkDown)
        }
        _ => egress.forward(tables, &forwarding, packet),
    }
}
