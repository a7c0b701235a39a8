//! What we know of the kernel's networking: a snapshot, and the mirror that keeps it up to date.

pub(crate) mod events;
pub(crate) mod firewall;
mod ipsec;
pub(crate) mod mirror;
pub(crate) mod netlink;
mod next_hop_objects;
pub(crate) mod own_routes;
mod parse;
mod route_edits;
mod route_table;
#[cfg(test)]
pub(crate) mod tests;

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use foldhash::HashMap;
use ipnet::IpNet;
use prefix_trie::joint::JointPrefixMap;

pub(crate) use route_table::{NextHop, Route, RouteTable, Target};

use crate::port::{Mac, MemoryInterface, VlanTag};

pub(crate) type PrefixMap<T> = JointPrefixMap<IpNet, T>;

/// The host at one moment, without our own routes. Copies share whatever has not changed.
#[derive(Clone, Default)]
pub(crate) struct Host {
    /// By index.
    pub(crate) interfaces: Arc<HashMap<u32, Arc<Interface>>>,
    /// The kernel's `local` table: the router's own addresses, and broadcast addresses.
    pub(crate) local: RouteTable,
    pub(crate) main: RouteTable,
    /// By id, with groups expanded.
    pub(crate) next_hop_objects: Arc<HashMap<u32, Target>>,
    /// The resolved ones, by interface and address. `None` in memory, where there is no link layer to resolve.
    pub(crate) neighbours: Option<Arc<HashMap<(u32, IpAddr), Neighbour>>>,
    /// The remote addresses that IPsec policies protect.
    pub(crate) protected: Arc<PrefixMap<()>>,
    /// Whether an `ip rule` may route a packet by another table than `main`. The rule for VRFs does not count.
    pub(crate) has_policy_rules: bool,
    /// A firewall chain that forwarded packets would meet, if there is one.
    pub(crate) firewall_chain: Option<Arc<str>>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Interface {
    pub(crate) name: String,
    pub(crate) kind: Kind,
    /// Only Ethernet has one.
    pub(crate) mac: Option<Mac>,
    pub(crate) mtu: usize,
    pub(crate) is_up: bool,
    pub(crate) has_carrier: bool,
    /// The bridge, bond or VRF that it is a member of.
    pub(crate) master: Option<u32>,
    /// The id of its XDP program.
    pub(crate) xdp_program: Option<u32>,
    /// Whether it drops IPv4 packets whose source is routed elsewhere.
    pub(crate) has_strict_rp_filter: bool,
    /// `ignore_routes_with_linkdown`, for IPv4 and for IPv6.
    pub(crate) routes_need_carrier: [bool; 2],
    pub(crate) addresses: Vec<Address>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) enum Kind {
    /// A NIC, or a TAP device that stands in for one.
    #[default]
    Device,
    Veth,
    Vlan {
        parent: u32,
        tag: VlanTag,
    },
    /// Anything else, such as `bond` or `bridge`.
    Other(String),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Address {
    /// With the length of its subnet.
    pub(crate) prefix: IpNet,
    /// Whether it can be the source of a routed packet.
    pub(crate) is_source: bool,
    /// Whether it has a lifetime, as from DHCP or a router advertisement.
    pub(crate) is_leased: bool,
}

#[derive(Clone, Debug)]
pub(crate) struct Neighbour {
    pub(crate) mac: Mac,
    pub(crate) stale: bool,
    /// Set by workers. The kernel cannot see their traffic, so we must ask it to confirm a stale entry.
    pub(crate) in_use: Arc<AtomicBool>,
}

/// The route that the kernel would take.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Match<'a> {
    pub(crate) prefix: IpNet,
    pub(crate) route: &'a Route,
    /// The route's target, or that of its next-hop object.
    pub(crate) target: &'a Target,
}

/// A number under `/proc/sys/net`.
pub(crate) fn sysctl(path: &str) -> Option<u8> {
    std::fs::read_to_string(format!("/proc/sys/net/{path}")).ok()?.trim().parse().ok()
}

impl Interface {
    /// The addresses that can be the source of a routed packet, each with the length of its subnet.
    pub(crate) fn sources(&self) -> impl Iterator<Item = IpNet> {
        self.addresses.iter().filter(|address| address.is_source).map(|address| address.prefix)
    }
}

impl Host {
    /// A router that has just these interfaces, numbered from 1.
    pub(crate) fn in_memory(specs: &[MemoryInterface]) -> Self {
        let mut host = Self::default();
        for (index, spec) in (1..).zip(specs) {
            let connected = Arc::new(vec![Route::to(Target::Via(vec![NextHop::new(index, None)]))]);
            for prefix in spec.addresses.iter().chain(&spec.routes) {
                host.main.set(prefix.trunc(), Some(connected.clone()));
            }
            for address in &spec.addresses {
                host.local.set(address.addr().into(), Some(vec![Route::to(Target::Local)].into()));
            }
            let interface = Interface {
                name: spec.name.clone(),
                mac: Some(Mac::default()),
                mtu: spec.mtu,
                is_up: true,
                has_carrier: true,
                addresses: spec
                    .addresses
                    .iter()
                    .map(|&prefix| Address { prefix, is_source: true, is_leased: false })
                    .collect(),
                ..Interface::default()
            };
            Arc::make_mut(&mut host.interfaces).insert(index, interface.into());
        }
        host
    }

    pub(crate) fn interface(&self, index: u32) -> Option<&Interface> {
        self.interfaces.get(&index).map(Arc::as_ref)
    }

    pub(crate) fn interface_named(&self, name: &str) -> Option<(u32, &Interface)> {
        self.interfaces.iter().find(|(_, it)| it.name == name).map(|(&index, found)| (index, found.as_ref()))
    }

    /// The most specific usable route that covers all of `prefix`.
    pub(crate) fn route(&self, prefix: impl Into<IpNet>) -> Option<Match<'_>> {
        let wanted = prefix.into();
        let best = |table| {
            let usable = RouteTable::cover(table, wanted)
                .filter_map(|(prefix, routes)| routes.iter().find_map(|route| self.resolve(prefix, route)));
            usable.last()
        };
        // Of two equally specific routes, the last wins.
        [best(&self.main), best(&self.local)].into_iter().flatten().max_by_key(|it| it.prefix.prefix_len())
    }

    /// All the next hops of a route, dead or alive.
    pub(crate) fn hops_of<'a>(&'a self, route: &'a Route) -> &'a [NextHop] {
        match &route.target {
            Target::Object(id) => self.next_hop_objects.get(id).map_or(&[], Target::next_hops),
            target => target.next_hops(),
        }
    }

    /// `None` if the kernel skips the route, because its next hops are dead.
    fn resolve<'a>(&'a self, prefix: IpNet, route: &'a Route) -> Option<Match<'a>> {
        let target = match &route.target {
            Target::Object(id) => self.next_hop_objects.get(id)?,
            target => target,
        };
        let found = Match { prefix, route, target };
        (!matches!(target, Target::Via(_)) || self.next_hops(found).next().is_some()).then_some(found)
    }

    /// The next hops of a route that are not dead.
    pub(crate) fn next_hops<'a>(&'a self, found: Match<'a>) -> impl Iterator<Item = &'a NextHop> + Clone {
        let version = usize::from(found.prefix.addr().is_ipv6());
        found.target.next_hops().iter().filter(move |hop| {
            let interface = self.interface(hop.interface);
            interface.is_some_and(|it| it.is_up && (it.has_carrier || !it.routes_need_carrier[version]))
        })
    }

    pub(crate) fn neighbour(&self, interface: u32, address: IpAddr) -> Option<&Neighbour> {
        self.neighbours.as_ref()?.get(&(interface, address))
    }

    pub(crate) fn is_local(&self, address: IpAddr) -> bool {
        self.route(address).is_some_and(|found| *found.target == Target::Local)
    }

    pub(crate) fn is_protected(&self, address: IpAddr) -> bool {
        self.protected.get_lpm(&address.into()).is_some()
    }

    /// The source address for `destination`, much as the kernel would choose it.
    pub(crate) fn source_for(&self, destination: IpAddr, route: &Route, hop: &NextHop) -> Option<IpAddr> {
        let fits = |own: &IpNet| own.addr().is_ipv4() == destination.is_ipv4();
        let on_way_out =
            || self.interface(hop.interface).into_iter().flat_map(Interface::sources).filter(fits);
        let anywhere = || self.interfaces.values().flat_map(|it| it.sources()).filter(fits).min();
        // IPv6 forgets a route's preferred source, without an event, when the address is removed.
        route.source.filter(|&source| self.is_local(source)).or_else(|| {
            let on_same_subnet = on_way_out().find(|own| own.contains(&hop.gateway.unwrap_or(destination)));
            on_same_subnet.or_else(|| on_way_out().next()).or_else(anywhere).map(|own| own.addr())
        })
    }
}
