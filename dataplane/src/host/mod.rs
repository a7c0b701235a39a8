//! What we know of the kernel's networking: a snapshot, and the mirror that keeps it fresh.

pub(crate) mod fitness;
mod ipsec;
pub(crate) mod mirror;
pub(crate) mod netlink;
pub(crate) mod own_routes;
mod parse;
pub(crate) mod route_edits;
#[cfg(test)]
mod tests;

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use foldhash::HashMap;
use ipnet::IpNet;
use prefix_trie::joint::JointPrefixMap;

use crate::port::{Mac, MemoryInterface};

pub(crate) type PrefixMap<T> = JointPrefixMap<IpNet, T>;

/// The host at one moment, without our own routes. Its parts change at different rates, so each is shared.
#[derive(Clone, Default)]
pub(crate) struct Host {
    /// By index.
    pub(crate) interfaces: Arc<HashMap<u32, Interface>>,
    /// The best route for each prefix of the `local` and `main` tables.
    pub(crate) routes: Arc<PrefixMap<Route>>,
    /// By interface and address. `None` where there is no link layer to resolve.
    pub(crate) neighbours: Option<Arc<HashMap<(u32, IpAddr), Neighbour>>>,
    /// The remote addresses that IPsec policies protect.
    pub(crate) protected: Arc<PrefixMap<()>>,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Interface {
    pub(crate) name: String,
    /// Only Ethernet has one.
    pub(crate) mac: Option<Mac>,
    pub(crate) mtu: usize,
    pub(crate) is_up: bool,
    pub(crate) has_xdp: bool,
    /// Whether it drops IPv4 packets whose source is routed elsewhere.
    pub(crate) has_strict_rp_filter: bool,
    /// Those that can be a source, each with the length of its subnet.
    pub(crate) addresses: Vec<IpNet>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Route {
    /// An address of this router.
    Local,
    /// One that only the kernel can follow: a broadcast, a black hole, an encapsulation.
    Special,
    Via(NextHop),
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct NextHop {
    pub(crate) interface: u32,
    pub(crate) gateway: Option<IpAddr>,
    pub(crate) source: Option<IpAddr>,
    pub(crate) mtu: Option<usize>,
}

#[derive(Debug)]
pub(crate) struct Neighbour {
    pub(crate) mac: Mac,
    pub(crate) stale: bool,
    /// Set by workers. The kernel cannot see their traffic, so we must ask it to confirm a stale entry.
    pub(crate) in_use: AtomicBool,
}

/// A number under `/proc/sys/net`.
fn sysctl(path: &str) -> Option<u8> {
    std::fs::read_to_string(format!("/proc/sys/net/{path}")).ok()?.trim().parse().ok()
}

impl Host {
    /// A router that has just these interfaces, numbered from 1.
    pub(crate) fn in_memory(specs: &[MemoryInterface]) -> Self {
        let (mut interfaces, mut routes) = (HashMap::default(), PrefixMap::default());
        for (index, spec) in (1..).zip(specs) {
            for prefix in spec.addresses.iter().chain(&spec.routes) {
                routes.insert(prefix.trunc(), Route::Via(NextHop { interface: index, ..NextHop::default() }));
            }
            for address in &spec.addresses {
                routes.insert(address.addr().into(), Route::Local);
            }
            let (name, addresses) = (spec.name.clone(), spec.addresses.clone());
            interfaces.insert(
                index,
                Interface {
                    name,
                    mac: Some(Mac::default()),
                    mtu: spec.mtu,
                    addresses,
                    ..Interface::default()
                },
            );
        }
        Self { interfaces: interfaces.into(), routes: routes.into(), ..Self::default() }
    }

    pub(crate) fn interface_named(&self, name: &str) -> Option<(u32, &Interface)> {
        self.interfaces
            .iter()
            .find(|(_, interface)| interface.name == name)
            .map(|(&index, found)| (index, found))
    }

    /// The longest route that covers all of `prefix`, with its length.
    pub(crate) fn route(&self, prefix: impl Into<IpNet>) -> Option<(u8, Route)> {
        self.routes.get_lpm(&prefix.into()).map(|(covering, &route)| (covering.prefix_len(), route))
    }

    pub(crate) fn is_local(&self, address: IpAddr) -> bool {
        matches!(self.route(address), Some((_, Route::Local)))
    }

    pub(crate) fn is_protected(&self, address: IpAddr) -> bool {
        self.protected.get_lpm(&address.into()).is_some()
    }

    /// The source address for `destination`, much as the kernel would choose it.
    pub(crate) fn source_for(&self, destination: IpAddr, hop: &NextHop) -> Option<IpAddr> {
        let fits = |own: &&IpNet| own.addr().is_ipv4() == destination.is_ipv4();
        let on_way_out =
            || self.interfaces.get(&hop.interface).into_iter().flat_map(|out| &out.addresses).filter(fits);
        let anywhere =
            || self.interfaces.values().flat_map(|interface| &interface.addresses).filter(fits).min();
        let on_same_subnet = on_way_out().find(|own| own.contains(&hop.gateway.unwrap_or(destination)));
        hop.source.or(on_same_subnet.or_else(|| on_way_out().next()).or_else(anywhere).map(IpNet::addr))
    }
}
