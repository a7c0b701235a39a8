//! What stage 2 does only on a router that has keyed links.

use slimwire_codecs::packet::Ip;
use slimwire_links::DropReason;

use super::dispatch::Routed;
use super::shared::Shared;
use crate::routing::cache::RouteCache;
use crate::routing::{RunningLink, Tables};

/// Adds a packet that matched a claim of `claimant`. Keyed links share their claims, so it may be for another of them.
#[inline(always)]
pub(super) fn add_arrival<'a>(
    claimant: &RunningLink,
    arrival: Ip<'a>,
    tables: &Tables,
    shared: &Shared,
    routed: &mut Routed<'a>,
) {
    let link = if claimant.is_keyed { find_link(claimant, arrival, tables, shared) } else { Some(claimant) };
    if let Some(link) = link {
        routed.add_arrival(link, arrival);
    }
}

#[inline(never)]
fn find_link<'t>(
    claimant: &RunningLink,
    arrival: Ip<'_>,
    tables: &'t Tables,
    shared: &Shared,
) -> Option<&'t RunningLink> {
    let mut send_cookie = |packet: &[u8]| {
        let Some(ip) = Ip::new(packet) else { return };
        let hop = tables.look_up(ip.destination()).hop;
        hop.inspect(|hop| _ = tables.sockets.send(ip, hop.interface));
    };
    let identity = &claimant.opener.as_keyed()?.keys().identity;
    let outcome = identity
        .admit(|| shared.now(), arrival, &mut send_cookie)
        .and_then(|key| key.map(|key| tables.links.with_key(key).ok_or(DropReason::LinkChanged)).transpose());
    outcome.unwrap_or_else(|reason| {
        if reason == DropReason::ForeignFrame {
            shared.latest_foreign_frame.record(arrival);
        }
        shared.counters.dropped(reason);
        None
    })
}

/// Whether a packet from a port claims to come from behind a keyed link. XDP has taken it before nftables could drop it.
#[inline(always)]
pub(super) fn is_spoofed(packet: Ip<'_>, tables: &Tables, routes: &mut RouteCache) -> bool {
    routes.look_up(tables, packet.source()).is_guarded && !is_keyed_frame(packet, tables, routes)
}

/// A far end's own address may lie within a link's prefixes.
#[inline(never)]
fn is_keyed_frame(packet: Ip<'_>, tables: &Tables, routes: &mut RouteCache) -> bool {
    let is_local = routes.look_up(tables, packet.destination()).is_local;
    tables.links.claimant(packet, is_local).is_some_and(|link| link.is_keyed)
}
