//! What the XDP program and the kernel must be told, so that they agree with [`Tables::look_up`].

use std::net::IpAddr;

use foldhash::HashMap;
use ipnet::IpNet;

use super::{RunningLink, Tables, UNROUTABLE};
use crate::host::Route;
use crate::host::own_routes::RouteSet;
use crate::port::xdp::Destination;
use slimwire_links::IngressMatch;

fn up_prefixes(tables: &Tables) -> impl Iterator<Item = (&RunningLink, IpNet)> {
    let up = tables.links.iter().filter(|link| tables.up[link.slot as usize]);
    up.flat_map(|link| link.spec.prefixes.iter().map(|prefix| (link.as_ref(), prefix.trunc())))
}

/// The XDP program's `destinations`.
pub(crate) fn destinations(tables: &Tables) -> HashMap<IpNet, Destination> {
    let mut destinations = HashMap::default();
    for (_, prefix) in up_prefixes(tables) {
        let routes = tables.host.routes.children(&prefix).map(|(longer, _)| longer);
        for exception in routes.chain(tables.links.far_ends.children(&prefix).map(|(far_end, _)| far_end)) {
            destinations.entry(exception).or_insert(Destination::Kernel);
        }
        destinations.insert(prefix, Destination::Link);
    }
    // The kernel applies its IPsec policies, and then routes the result to the slow path.
    destinations.retain(|prefix, _| tables.host.protected.get_lpm(prefix).is_none());
    destinations.extend(tables.host.protected.keys().map(|prefix| (prefix, Destination::Kernel)));
    destinations.extend(UNROUTABLE.map(|prefix| (prefix, Destination::Kernel)));
    let local = tables.host.routes.iter().filter(|(_, route)| **route == Route::Local);
    destinations.extend(local.map(|(prefix, _)| (prefix, Destination::ThisRouter)));
    destinations
}

/// The XDP program's `claims`. What should come through a tunnel or IPsec is left for the kernel to vouch for.
pub(crate) fn claims(tables: &Tables) -> impl Iterator<Item = IngressMatch> {
    let all = tables.links.iter().flat_map(|link| link.claims.iter().copied());
    all.filter(|claim| claim.in_transit || tables.is_behind_port(claim.sender.addr()))
}

/// The kernel's routes to the slow path.
///
/// Each prefix goes in as its two halves, which beat an operator's route for the whole without touching it.
/// A far end inside a prefix is cut out of it. That needs no policy rule, which would outlive the process.
pub(crate) fn routes(tables: &Tables) -> RouteSet {
    let mut routes = RouteSet::default();
    for (link, prefix) in up_prefixes(tables) {
        let source = source_for(tables, link, prefix);
        let mut pieces = halves(prefix).unwrap_or_else(|| vec![prefix]);
        while let Some(piece) = pieces.pop() {
            if tables.host.route(piece).is_some_and(|(len, _)| len > prefix.prefix_len()) {
                continue;
            }
            if tables.links.far_ends.children(&piece).next().is_some() {
                pieces.extend(halves(piece).unwrap_or_default());
            } else {
                routes.insert(piece, source);
            }
        }
    }
    routes
}

fn halves(prefix: IpNet) -> Option<Vec<IpNet>> {
    Some(prefix.subnets(prefix.prefix_len() + 1).ok()?.collect())
}

/// A source for the router's own traffic that the far end will accept.
///
/// Our address on the wire is sure to be. But replies to it come back plain, which a strict `rp_filter` drops,
/// and it serves only one IP version. The next best is on our inner side, whose prefixes the far end lists.
fn source_for(tables: &Tables, link: &RunningLink, prefix: IpNet) -> Option<IpAddr> {
    let fits = |address: &IpAddr| address.is_ipv4() == prefix.addr().is_ipv4();
    let wire = tables.look_up(link.peer?).hop?;
    let interface = |index| tables.host.interfaces.get(&index);
    let inner_ports = tables.ports.iter().filter(|port| port.interface != wire.interface);
    let mut inner = inner_ports
        .filter_map(|port| interface(port.interface))
        .flat_map(|it| &it.addresses)
        .map(IpNet::addr);
    let outer = Some(link.spec.local.unwrap_or(wire.path.source)).filter(fits);
    let drops_replies =
        prefix.addr().is_ipv4() && interface(wire.interface).is_some_and(|it| it.has_strict_rp_filter);
    outer.filter(|_| !drops_replies).or_else(|| inner.find(fits)).or(outer)
}
