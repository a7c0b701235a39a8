//! A routing table that is cheap to copy, even when it holds the Internet's routes.
//!
//! It is split into shards by the first bits of the address. A change copies only its own shard, and prefixes
//! that have the same routes share one list of them.

use std::net::IpAddr;
use std::sync::Arc;

use foldhash::HashMap;
use ipnet::IpNet;

use super::PrefixMap;

/// With these prefix lengths, a full BGP table has a few hundred routes in a shard.
const IPV4_SHARD_LEN: u8 = 12;
const IPV6_SHARD_LEN: u8 = 24;

/// The routes for one prefix, the preferred one first.
pub(crate) type Routes = Arc<Vec<Route>>;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Route {
    /// The type of service and the source prefix, if the route applies to only some packets to its prefix.
    pub(super) selector: Option<(u8, Option<IpNet>)>,
    pub(super) metric: u32,
    /// Who installed it.
    pub(super) protocol: u8,
    /// The preferred source address.
    pub(crate) source: Option<IpAddr>,
    pub(crate) mtu: Option<usize>,
    pub(crate) target: Target,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Target {
    /// An address of this router.
    Local,
    /// `blackhole`, `unreachable` or `prohibit`.
    Reject,
    /// One that only the kernel can follow, such as a broadcast or an encapsulation.
    KernelOnly,
    /// More than one next hop is ECMP.
    Via(Vec<NextHop>),
    /// The id of a next-hop object.
    Object(u32),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct NextHop {
    pub(crate) interface: u32,
    pub(crate) gateway: Option<IpAddr>,
    pub(crate) weight: u32,
}

impl Route {
    pub(crate) fn to(target: Target) -> Self {
        Self { selector: None, metric: 0, protocol: 0, source: None, mtu: None, target }
    }

    #[cfg(test)]
    pub(crate) fn by(self, protocol: u8) -> Self {
        Self { protocol, ..self }
    }

    /// Whether the operator added it, with `proto static`. The default of `ip route add` proves nothing, since DHCP
    /// clients' scripts use that command too.
    pub(crate) fn is_static(&self) -> bool {
        self.protocol == libc::RTPROT_STATIC
    }

    /// Whether it says that it came from DHCP or a router advertisement.
    pub(crate) fn is_from_autoconfiguration(&self) -> bool {
        const DHCP: u8 = 16;
        matches!(self.protocol, DHCP | super::route_edits::ROUTER_ADVERTISEMENT)
    }
}

impl Target {
    pub(crate) fn next_hops(&self) -> &[NextHop] {
        match self {
            Self::Via(hops) => hops,
            _ => &[],
        }
    }
}

impl NextHop {
    pub(crate) fn new(interface: u32, gateway: Option<IpAddr>) -> Self {
        Self { interface, gateway, weight: 1 }
    }
}

#[derive(Clone, Default)]
pub(crate) struct RouteTable {
    /// Prefixes that are too short for a shard are under `None`.
    shards: Arc<HashMap<Option<IpNet>, Arc<PrefixMap<Routes>>>>,
}

fn shard_of(prefix: IpNet) -> Option<IpNet> {
    let len = if prefix.addr().is_ipv4() { IPV4_SHARD_LEN } else { IPV6_SHARD_LEN };
    (prefix.prefix_len() >= len).then(|| IpNet::new_assert(prefix.addr(), len).trunc())
}

impl RouteTable {
    pub(crate) fn get(&self, prefix: IpNet) -> Option<&Routes> {
        self.shards.get(&shard_of(prefix))?.get(&prefix)
    }

    /// Replaces or removes the routes for a prefix.
    pub(crate) fn set(&mut self, prefix: IpNet, routes: Option<Routes>) {
        let (shards, key) = (Arc::make_mut(&mut self.shards), shard_of(prefix));
        let shard = Arc::make_mut(shards.entry(key).or_default());
        match routes {
            Some(routes) => drop(shard.insert(prefix, routes)),
            None => drop(shard.remove(&prefix)),
        }
        if shard.is_empty() {
            shards.remove(&key);
        }
    }

    /// The prefixes that contain `prefix`, shortest first.
    pub(crate) fn cover(&self, prefix: IpNet) -> impl Iterator<Item = (IpNet, &Routes)> {
        let keys = [None].into_iter().chain(shard_of(prefix).map(Some));
        keys.filter_map(|key| self.shards.get(&key)).flat_map(move |shard| shard.cover(&prefix))
    }

    /// The prefixes that `prefix` contains.
    pub(crate) fn within(&self, prefix: IpNet) -> Vec<(IpNet, &Routes)> {
        let shards: Vec<_> = match shard_of(prefix) {
            None => self.shards.values().collect(),
            key => self.shards.get(&key).into_iter().collect(),
        };
        shards.into_iter().flat_map(|shard| shard.children(&prefix)).collect()
    }

    /// In no particular order.
    pub(crate) fn iter(&self) -> impl Iterator<Item = (IpNet, &Routes)> {
        self.shards.values().flat_map(|shard| shard.iter())
    }
}
