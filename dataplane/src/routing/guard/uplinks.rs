//! Which interfaces lead to a WAN, and so which routes somebody out there could have planted.
//!
//! The routes of the moment cannot settle that, since a DHCP server can withdraw the default route as easily as it adds
//! another. So an interface that has once been an uplink stays one, also across restarts.

use std::collections::BTreeSet;
use std::fmt;
use std::net::IpAddr;

use ipnet::IpNet;

use crate::host::{Host, NextHop, Route};

const UPLINK: &str = "# uplink ";
const SUBNET: &str = "# subnet ";

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Uplinks {
    names: BTreeSet<String>,
    /// The subnets of the static addresses that the host had when its first keyed link was set up, by interface.
    first_subnets: BTreeSet<(String, IpNet)>,
}

impl Uplinks {
    /// For a host that is getting its first keyed link.
    pub(super) fn first(host: &Host) -> Self {
        let subnets = host.interfaces.values().flat_map(|interface| {
            let fixed = interface.addresses.iter().filter(|it| it.is_source && !it.is_leased);
            fixed.map(|address| (interface.name.clone(), address.prefix.trunc()))
        });
        Self { names: BTreeSet::new(), first_subnets: subnets.collect() }
    }

    /// Adds the interfaces that have a default route, the route to one of `far_ends`, or an IPv4 lease, and says
    /// whether any was new.
    pub(crate) fn learn(&mut self, host: &Host, far_ends: impl Iterator<Item = IpAddr>) -> bool {
        let before = self.names.len();
        let anywhere = [[0u8; 4].into(), [0u8; 16].into()].map(|address| IpNet::new_assert(address, 0));
        let defaults = anywhere.iter().filter_map(|&prefix| host.main.get(prefix)).flat_map(|it| it.iter());
        let routes = defaults.chain(far_ends.filter_map(|address| Some(host.route(address)?.route)));
        let routed =
            routes.flat_map(|route| host.hops_of(route)).filter_map(|it| host.interface(it.interface));
        // A LAN's IPv6 prefix may be a lease too, if it was delegated.
        let leased = host.interfaces.values().map(AsRef::as_ref).filter(|interface| {
            interface.addresses.iter().any(|address| address.is_leased && address.prefix.addr().is_ipv4())
        });
        for interface in routed.chain(leased) {
            if !self.names.contains(&interface.name) {
                self.names.insert(interface.name.clone());
            }
        }
        self.names.len() > before
    }

    pub(crate) fn names(&self) -> impl Iterator<Item = &str> {
        self.names.iter().map(String::as_str)
    }

    pub(crate) fn contains(&self, host: &Host, interface: u32) -> bool {
        host.interface(interface).is_some_and(|it| self.names.contains(&it.name))
    }

    /// Whether the routes for `prefix` are the operator's own, or lead only to the LAN side.
    pub(super) fn trusts(&self, host: &Host, prefix: IpNet, routes: &[Route]) -> bool {
        let is_first_subnet = |hop: &NextHop| {
            let name = host.interface(hop.interface).map(|it| it.name.clone()).unwrap_or_default();
            hop.gateway.is_none() && self.first_subnets.contains(&(name, prefix))
        };
        let is_trusted = |route: &Route| {
            let hops = host.hops_of(route);
            !route.is_from_autoconfiguration()
                && !hops.is_empty()
                && hops.iter().all(|hop| !self.contains(host, hop.interface) || is_first_subnet(hop))
        };
        routes.iter().any(Route::is_static) || routes.iter().all(is_trusted)
    }

    /// Reads what [`Display`](fmt::Display) wrote, among any other lines.
    pub(crate) fn read(text: &str) -> Self {
        let after = |start| text.lines().filter_map(move |line| line.strip_prefix(start));
        let subnet = |line: &str| {
            let (name, prefix) = line.split_once(' ')?;
            Some((name.to_owned(), prefix.parse().ok()?))
        };
        Self {
            names: after(UPLINK).map(Into::into).collect(),
            first_subnets: after(SUBNET).filter_map(subnet).collect(),
        }
    }
}

/// As comments in an nftables script. An interface's name has no white space.
impl fmt::Display for Uplinks {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.names.iter().try_for_each(|name| writeln!(f, "{UPLINK}{name}"))?;
        self.first_subnets.iter().try_for_each(|(name, prefix)| writeln!(f, "{SUBNET}{name} {prefix}"))
    }
}
