//! What the BPF programs and the kernel must be told, so that they agree with [`Tables::look_up`].
//!
//! None of it grows with the kernel's routing table, which the programs consult for themselves.

use std::net::IpAddr;

use foldhash::{HashMap, HashSet};
use ipnet::IpNet;
use slimwire_links::IngressMatch;

use super::{RunningLink, Tables, UNROUTABLE};
use crate::host::Target;
use crate::host::own_routes::{OwnRoute, RouteSet};
use crate::port::bpf::Destination;
use crate::scope::Scope;

fn up_prefixes<'a>(
    tables: &'a Tables,
    scope: &Scope,
) -> impl Iterator<Item = (&'a RunningLink, IpNet)> + use<'a> {
    let up = tables.links.overlapping(scope).into_iter().filter(|link| tables.takes_traffic(link.slot));
    let all = up.flat_map(|link| link.spec.prefixes.iter().map(move |prefix| (link, prefix.trunc())));
    all.filter(|(_, prefix)| !UNROUTABLE.iter().any(|unroutable| unroutable.contains(prefix)))
}

/// The interfaces on which links have hooks.
pub(crate) fn hooked_interfaces(tables: &Tables) -> HashSet<u32> {
    tables.attachments.iter().filter_map(|it| Some(it.hook?.interface)).collect()
}

/// The programs' `destinations`, within the scope.
pub(crate) fn destinations(tables: &Tables, scope: &Scope) -> HashMap<IpNet, Destination> {
    let mut destinations = HashMap::default();
    // What goes to a neighbour itself is not routed through it.
    let hooked = hooked_interfaces(tables);
    let subnets = hooked.iter().filter_map(|&index| tables.host.interface(index)).flat_map(|it| it.sources());
    let exceptions =
        subnets.map(|subnet| subnet.trunc()).chain(UNROUTABLE).chain(tables.links.far_ends.keys());
    destinations.extend(
        exceptions.filter(|&prefix| scope.contains(prefix)).map(|prefix| (prefix, Destination::Kernel)),
    );
    for (link, prefix) in up_prefixes(tables, scope) {
        let destination = match tables.attachment(link.slot).interface {
            Some(_) => Destination::Kernel,
            None if tables.links.far_ends.contains_key(&prefix) => Destination::FarEnd,
            None => Destination::Prefix(link.slot),
        };
        destinations.insert(prefix, destination);
    }
    let local =
        tables.host.local.iter().filter(|(_, routes)| routes.iter().any(|it| it.target == Target::Local));
    destinations.extend(local.map(|(prefix, _)| (prefix, Destination::ThisRouter)));
    destinations.retain(|&prefix, _| scope.contains(prefix));
    destinations
}

/// The XDP program's `claims`. What should come through a tunnel or IPsec is left for the kernel to verify.
pub(crate) fn claims(tables: &Tables) -> impl Iterator<Item = IngressMatch> {
    let all = tables.links.iter().flat_map(|link| link.claims.iter().copied());
    all.chain(tables.application_claims.iter().copied()).filter(|claim| match claim.sender.prefix_len() {
        _ if claim.in_transit => true,
        // Any sender may be one that IPsec protects.
        0 => tables.host.protected.is_empty(),
        _ => tables.is_behind_port(claim.sender.addr()),
    })
}

/// Our routes, for the prefixes that no hook sees. They lead to the link's interface, or else to `slow_path`.
///
/// Each prefix goes in as its two halves, which take precedence over an operator's route for the whole without
/// touching it. A far end inside a prefix is cut out of it. That needs no policy rule, which would outlive the process.
pub(crate) fn routes(tables: &Tables, scope: &Scope, slow_path: u32) -> RouteSet {
    let mut routes = RouteSet::default();
    let overridden = tables.guard.overridden_routes(&tables.host).filter_map(|prefix| {
        let (_, &slot) = tables.links.prefixes.get_lpm(&prefix)?;
        Some((tables.links.get(slot)?.as_ref(), prefix))
    });
    for (link, prefix) in up_prefixes(tables, scope).chain(overridden) {
        let own = match &tables.attachment(link.slot).interface {
            None => OwnRoute { interface: slow_path, source: source_for(tables, link, prefix) },
            // In a VRF the operator adds the routes.
            Some(own)
                if tables.host.interface(own.index).is_none_or(|it| !it.is_up || it.master.is_some()) =>
            {
                continue;
            }
            Some(own) => OwnRoute { interface: own.index, source: None },
        };
        let mut pieces = halves(prefix).unwrap_or_else(|| vec![prefix]);
        while let Some(piece) = pieces.pop() {
            if !tables.needs_own_route(link.slot, prefix, tables.host.route(piece)) {
                continue;
            }
            if tables.links.far_ends.children(&piece).next().is_some() {
                pieces.extend(halves(piece).unwrap_or_default());
            } else if scope.contains(piece) {
                routes.insert(piece, own);
            }
        }
    }
    routes
}

/// For each of our routes, the interface and gateway of the operator's route that it hides.
pub(crate) fn fallbacks(
    tables: &Tables,
    scope: &Scope,
    routes: &RouteSet,
) -> Vec<(IpNet, u32, Option<IpAddr>)> {
    let fallback = |&prefix| {
        let hop = tables.host.next_hops(tables.host.route(prefix)?).next()?;
        Some((prefix, hop.interface, hop.gateway))
    };
    // No interface has the index zero, so a keyed link's packets are dropped, even inside another link's prefix.
    let open = routes.keys().filter(|&&prefix| !tables.guard.covers(prefix)).filter_map(fallback);
    open.chain(
        tables.guard.prefixes().filter(|&prefix| scope.contains(prefix)).map(|prefix| (prefix, 0, None)),
    )
    .collect()
}

/// Whether a change of the kernel's routes for `prefix` can change anything in this file, or any link's state.
pub(crate) fn depends_on(tables: &Tables, prefix: IpNet) -> bool {
    let links = &tables.links;
    links.prefixes.get_lpm(&prefix).is_some()
        || links.prefixes.children(&prefix).next().is_some()
        || links.far_ends.children(&prefix).next().is_some()
        || tables.guard.depends_on(prefix)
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
    let inner = |wan: &[u32]| {
        let others = tables.fast_interfaces.iter().filter(|(index, _)| !wan.contains(index));
        let sources = others.filter_map(|(&index, fast)| {
            Some((fast.port, index, tables.host.interface(index)?.sources().map(|it| it.addr()).find(fits)?))
        });
        sources.min().map(|(_, _, address)| address)
    };
    if let Some(keyed) = link.opener.as_keyed() {
        // Its far end accepts no other, and replies to our address on the wire would come in the clear.
        let peer = keyed.keys().remote.address().map(IpNet::from);
        let routes = [peer, Some(prefix)].into_iter().flatten().filter_map(|to| tables.host.route(to));
        let wan: Vec<_> =
            routes.flat_map(|found| tables.host.next_hops(found)).map(|hop| hop.interface).collect();
        return inner(&wan);
    }
    let wire = tables.look_up(link.peer?).hop?;
    let outer = Some(link.spec.local.unwrap_or(wire.path.source)).filter(fits);
    let drops_replies = prefix.addr().is_ipv4()
        && tables.host.interface(wire.interface).is_some_and(|it| it.has_strict_rp_filter);
    outer.filter(|_| !drops_replies).or_else(|| inner(&[wire.interface])).or(outer)
}
