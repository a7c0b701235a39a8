//! The addresses behind keyed links. No packet to or from them may take another way than its link.

use std::collections::BTreeSet;

use ipnet::IpNet;

use super::UNROUTABLE;
use crate::LinkSpec;
use crate::host::{Host, PrefixMap, Route};

#[derive(Default)]
pub(crate) struct Guard {
    /// The longest match says whether an address is guarded.
    prefixes: PrefixMap<bool>,
    /// The UDP ports of keyed links, whose frames may come from and go to any address.
    pub(crate) ports: BTreeSet<u16>,
    /// Keyed links' own interfaces.
    pub(crate) interfaces: BTreeSet<String>,
}

impl Guard {
    pub(crate) fn new<'a>(host: &Host, links: impl Iterator<Item = &'a LinkSpec> + Clone) -> Self {
        let mut guard = Self::default();
        for (spec, keyed) in links.clone().filter_map(|spec| Some((spec, spec.link.as_keyed()?))) {
            guard.ports.insert(keyed.port());
            guard.interfaces.extend(spec.interface.clone());
            spec.prefixes.iter().for_each(|prefix| _ = guard.prefixes.insert(prefix.trunc(), true));
        }
        if guard.is_empty() {
            return guard;
        }
        let anywhere = [[0u8; 4].into(), [0u8; 16].into()].map(|address| IpNet::new_assert(address, 0));
        let defaults =
            anywhere.iter().filter_map(|&prefix| host.route(prefix)).flat_map(|it| host.next_hops(it));
        let uplinks: Vec<_> = defaults.map(|hop| hop.interface).collect();
        // More specific routes take precedence, unless the network beyond an uplink could have planted them.
        let is_trusted = |route: &Route| {
            let hops = host.hops_of(route);
            route.is_static()
                || !hops.iter().any(|hop| hop.gateway.is_some() && uplinks.contains(&hop.interface))
        };
        let inside = guard.prefixes.keys().flat_map(|prefix| host.main.within(prefix));
        let mut exceptions: Vec<_> =
            inside.filter(|(_, routes)| routes.iter().all(is_trusted)).map(|(prefix, _)| prefix).collect();
        exceptions.extend(UNROUTABLE);
        for spec in links.filter(|spec| spec.link.as_keyed().is_none()) {
            exceptions
                .extend(spec.prefixes.iter().map(IpNet::trunc).chain(spec.link.peer().map(IpNet::from)));
        }
        exceptions.retain(|prefix| guard.covers(*prefix) && !guard.prefixes.contains_key(prefix));
        exceptions.into_iter().for_each(|prefix| _ = guard.prefixes.insert(prefix, false));
        guard
    }

    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.ports.is_empty()
    }

    /// Whether the longest match for an address, or for the whole of a prefix, is a keyed link's.
    pub(crate) fn covers(&self, prefix: impl Into<IpNet>) -> bool {
        self.prefixes.get_lpm(&prefix.into()).is_some_and(|(_, &is_guarded)| is_guarded)
    }

    /// The prefixes of keyed links.
    pub(crate) fn prefixes(&self) -> impl Iterator<Item = IpNet> {
        self.prefixes.iter().filter(|(_, is_guarded)| **is_guarded).map(|(prefix, _)| prefix)
    }

    /// The guarded addresses, as prefixes that do not overlap.
    pub(crate) fn disjoint_prefixes(&self) -> Vec<IpNet> {
        let (mut pieces, mut disjoint): (Vec<_>, _) = (self.prefixes().collect(), Vec::new());
        while let Some(piece) = pieces.pop() {
            if self.prefixes.children(&piece).all(|(inner, _)| inner == piece) {
                disjoint.push(piece);
            } else {
                let halves = piece.subnets(piece.prefix_len() + 1).into_iter().flatten();
                pieces.extend(halves.filter(|half| !self.prefixes.contains_key(half)));
            }
        }
        disjoint.sort_unstable();
        disjoint
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use slimwire_links::trunk::protection::{KeyedTrunk, Keys};
    use slimwire_links::trunk::{Settings, Trunk};

    use super::*;
    use crate::host::{NextHop, Target};

    #[test]
    fn only_lans_static_routes_and_other_links_are_cut_out_of_a_keyed_prefix() {
        const DHCP: u8 = 16;
        let (net, peer) = (|text: &str| text.parse::<IpNet>().unwrap(), [198, 51, 100, 2].into());
        let mut host = Host::default();
        for index in [1, 2] {
            let interface = crate::host::Interface { is_up: true, has_carrier: true, ..Default::default() };
            Arc::make_mut(&mut host.interfaces).insert(index, interface.into());
        }
        for (prefix, interface, gateway, protocol) in [
            ("0.0.0.0/0", 2, Some(peer), DHCP),
            ("10.0.0.0/8", 2, Some(peer), 4),
            ("10.1.0.0/16", 1, None, 2),
            ("10.2.0.0/16", 1, Some(peer), DHCP),
            ("10.3.0.0/16", 2, Some(peer), 4),
            ("10.4.0.0/16", 2, Some(peer), DHCP),
            ("10.6.0.0/16", 2, Some(peer), libc::RTPROT_BOOT),
        ] {
            let route = Route::to(Target::Via(vec![NextHop::new(interface, gateway)])).by(protocol);
            host.main.set(net(prefix), Some(vec![route].into()));
        }
        let [keys, _] = Keys::offline_pair([peer; 2]);
        let keyed = KeyedTrunk::new(Settings::new(peer), keys);
        let links = [
            LinkSpec::new("keyed", vec![net("10.0.0.0/8"), net("10.1.7.0/24")], keyed),
            LinkSpec::new("open", vec![net("10.5.0.0/16")], Trunk::new(Settings::new(peer))),
        ];
        let guard = Guard::new(&host, links.iter());
        let disjoint = guard.disjoint_prefixes();
        for (address, is_guarded) in [
            ([10, 0, 0, 1], true),
            ([10, 1, 0, 1], false),
            ([10, 1, 7, 1], true),
            ([10, 2, 0, 1], false),
            ([10, 3, 0, 1], false),
            ([10, 4, 0, 1], true),
            ([10, 5, 0, 1], false),
            ([10, 6, 0, 1], true),
            ([10, 255, 0, 1], true),
            ([11, 0, 0, 1], false),
        ] {
            let address = std::net::IpAddr::from(address);
            assert_eq!(guard.covers(address), is_guarded, "{address}");
            assert_eq!(
                disjoint.iter().filter(|it| it.contains(&address)).count(),
                is_guarded.into(),
                "{address}"
            );
        }
    }
}
