//! The addresses behind keyed links. No packet to or from them may take another way than its link.

#[cfg(test)]
mod tests;
mod uplinks;

use std::collections::BTreeSet;
use std::net::IpAddr;

use ipnet::IpNet;

pub(crate) use uplinks::Uplinks;

use super::UNROUTABLE;
use crate::LinkSpec;
use crate::host::{Host, NextHop, PrefixMap, Route};

/// Each takes two routes of ours, and a WAN may send a full routing table.
const MAX_OVERRIDDEN_ROUTES: usize = 256;

#[derive(Default)]
pub(crate) struct Guard {
    /// What lies behind keyed links.
    pub(crate) remote: Addresses,
    /// What lies on the LAN side. A packet for it, which may have been decrypted, must not leave by an uplink.
    pub(crate) lans: Addresses,
    pub(crate) uplinks: Uplinks,
    /// The uplinks' gateways that lie within `remote` or `lans`.
    pub(crate) gateways: BTreeSet<IpAddr>,
    /// The routes within `remote` that are not trusted.
    pub(crate) ignored_routes: BTreeSet<IpNet>,
    /// The UDP ports of keyed links, whose frames may come from and go to any address.
    pub(crate) ports: BTreeSet<u16>,
    /// Keyed links' own interfaces.
    pub(crate) interfaces: BTreeSet<String>,
}

impl Guard {
    /// `known` are the uplinks of the guard before, if there was one.
    pub(crate) fn new<'a>(
        host: &Host,
        links: impl Iterator<Item = &'a LinkSpec> + Clone,
        known: Option<&Uplinks>,
    ) -> Self {
        let mut guard = Self::default();
        let keyed = links.clone().filter_map(|spec| Some((spec, spec.link.as_keyed()?)));
        for (spec, keyed) in keyed.clone() {
            guard.ports.insert(keyed.port());
            guard.interfaces.extend(spec.interface.clone());
            spec.prefixes.iter().for_each(|prefix| guard.remote.add(prefix.trunc()));
        }
        if guard.is_empty() {
            return guard;
        }
        guard.uplinks = known.cloned().unwrap_or_else(|| Uplinks::first(host));
        let peers = keyed.clone().filter_map(|(_, keyed)| keyed.keys().remote.address());
        guard.uplinks.learn(host, peers);

        let open = links.filter(|spec| spec.link.as_keyed().is_none());
        let mut exceptions: Vec<_> = open
            .flat_map(|spec| spec.prefixes.iter().map(IpNet::trunc).chain(spec.link.peer().map(IpNet::from)))
            .chain(UNROUTABLE)
            .collect();
        let inner_routes = guard.follow_routes(host, keyed.map(|(spec, _)| spec));
        guard.find_lans(host, &inner_routes, &exceptions);
        exceptions.extend(inner_routes);
        exceptions.into_iter().for_each(|prefix| guard.remote.cut_out(prefix));
        guard.ignored_routes.retain(|&prefix| guard.remote.covers(prefix));

        let defaults = [[0u8; 4].into(), [0u8; 16].into()].map(|address| IpNet::new_assert(address, 0));
        let hops = defaults.iter().filter_map(|&it| host.route(it)).flat_map(|it| host.next_hops(it));
        let is_blocked = |&gateway: &IpAddr| guard.remote.covers(gateway) || guard.lans.covers(gateway);
        guard.gateways = hops.filter_map(|hop| hop.gateway).filter(is_blocked).collect();
        guard
    }

    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.ports.is_empty()
    }

    /// Whether the longest match for an address, or for the whole of a prefix, is a keyed link's.
    pub(crate) fn covers(&self, prefix: impl Into<IpNet>) -> bool {
        self.remote.covers(prefix)
    }

    /// The prefixes of keyed links.
    pub(crate) fn prefixes(&self) -> impl Iterator<Item = IpNet> {
        self.remote.prefixes()
    }

    /// The ignored routes whose traffic we draw back into its link. The traffic of the rest is dropped: the router
    /// needs its routes to its own subnets and gateways, and a route that rejects does no harm.
    pub(crate) fn overridden_routes<'a>(&'a self, host: &'a Host) -> impl Iterator<Item = IpNet> + 'a {
        let can_override = |prefix: &IpNet| {
            let hops = host.route(*prefix).map_or(&[][..], |found| found.target.next_hops());
            let is_needed = |hop: &NextHop| {
                let mut own = host.interface(hop.interface).into_iter().flat_map(|it| it.sources());
                hop.gateway.is_none()
                    && (own.any(|it| it.trunc() == *prefix)
                        || self.gateways.iter().any(|it| prefix.contains(it)))
            };
            !hops.is_empty() && !hops.iter().any(is_needed)
        };
        self.ignored_routes.iter().copied().filter(can_override).take(MAX_OVERRIDDEN_ROUTES)
    }

    /// Whether a route to `address` by this interface would draw a LAN's traffic onto a WAN.
    pub(crate) fn is_diversion(&self, host: &Host, address: IpAddr, interface: u32) -> bool {
        self.lans.covers(address) && self.uplinks.contains(host, interface)
    }

    /// Whether a change of the routes for `prefix`, outside all links' prefixes, can change the guard.
    pub(crate) fn depends_on(&self, prefix: IpNet) -> bool {
        !self.is_empty() && (prefix.prefix_len() == 0 || self.lans.0.get_lpm(&prefix).is_some())
    }

    /// Returns the more specific routes that take precedence over the links, and notes those that do not.
    fn follow_routes<'a>(&mut self, host: &Host, links: impl Iterator<Item = &'a LinkSpec>) -> Vec<IpNet> {
        let mut trusted = Vec::new();
        for spec in links {
            // Such a route goes when the daemon does, and must leave no gap behind.
            let own = spec.interface.as_ref().and_then(|name| host.interface_named(name)).map(|it| it.0);
            let leads_to_link = |it: &Route| host.hops_of(it).iter().any(|hop| Some(hop.interface) == own);
            for (prefix, routes) in spec.prefixes.iter().flat_map(|it| host.main.within(it.trunc())) {
                if self.remote.0.contains_key(&prefix) || routes.iter().any(leads_to_link) {
                    continue;
                }
                if self.uplinks.trusts(host, prefix, routes) {
                    trusted.push(prefix);
                } else {
                    self.ignored_routes.insert(prefix);
                }
            }
        }
        trusted
    }

    /// The LAN side is the subnets of the other interfaces than uplinks, and those of `inner_routes` that lead there.
    fn find_lans(&mut self, host: &Host, inner_routes: &[IpNet], other_links: &[IpNet]) {
        let Self { lans, uplinks, .. } = self;
        let uses_uplink = |routes: &[Route]| {
            routes.iter().flat_map(|it| host.hops_of(it)).any(|hop| uplinks.contains(host, hop.interface))
        };
        let inside = host.interfaces.iter().filter(|(index, _)| !uplinks.contains(host, **index));
        let subnets = inside.flat_map(|(_, interface)| interface.sources()).map(|it| it.trunc());
        let candidates: Vec<_> = subnets.chain(inner_routes.iter().copied()).collect();
        let within = candidates.iter().flat_map(|&prefix| host.main.within(prefix));
        let outside =
            within.filter(|(prefix, routes)| uses_uplink(routes) && uplinks.trusts(host, *prefix, routes));
        let outside: BTreeSet<_> =
            outside.map(|(prefix, _)| prefix).chain(other_links.iter().copied()).collect();
        candidates.iter().filter(|it| !outside.contains(it)).for_each(|&prefix| lans.add(prefix));
        outside.into_iter().for_each(|prefix| lans.cut_out(prefix));
    }
}

/// A set of prefixes with holes in them. The longest match says whether an address is a member.
#[derive(Default)]
pub(crate) struct Addresses(PrefixMap<bool>);

impl Addresses {
    fn add(&mut self, prefix: IpNet) {
        self.0.insert(prefix, true);
    }

    /// Makes a hole, unless the whole prefix was added.
    fn cut_out(&mut self, prefix: IpNet) {
        if self.covers(prefix) && !self.0.contains_key(&prefix) {
            self.0.insert(prefix, false);
        }
    }

    fn covers(&self, prefix: impl Into<IpNet>) -> bool {
        self.0.get_lpm(&prefix.into()).is_some_and(|(_, &is_member)| is_member)
    }

    fn prefixes(&self) -> impl Iterator<Item = IpNet> {
        self.0.iter().filter(|(_, is_member)| **is_member).map(|(prefix, _)| prefix)
    }

    /// The members, as prefixes that do not overlap.
    pub(crate) fn disjoint_prefixes(&self) -> Vec<IpNet> {
        let (mut pieces, mut disjoint): (Vec<_>, _) = (self.prefixes().collect(), Vec::new());
        while let Some(piece) = pieces.pop() {
            if self.0.children(&piece).all(|(inner, _)| inner == piece) {
                disjoint.push(piece);
            } else {
                let halves = piece.subnets(piece.prefix_len() + 1).into_iter().flatten();
                pieces.extend(halves.filter(|half| !self.0.contains_key(half)));
            }
        }
        disjoint.sort_unstable();
        disjoint
    }
}
