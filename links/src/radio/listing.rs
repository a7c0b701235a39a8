//! A running radio link, as an operator sees and commands it.

use std::collections::BTreeSet;

use ipnet::Ipv6Net;
use slimwire_codecs::Time;
use slimwire_codecs::lowpan::mac::Address;

use super::info::{AddressInfo, DodagInfo, NetworkInfo, NodeInfo};
use super::router::Router;
use super::rpl::{Route, Target};

impl Router {
    pub(super) fn info(&self) -> NetworkInfo {
        let settings = &self.network.settings;
        NetworkInfo {
            mac: settings.mac,
            radios: self.radios.info(settings),
            dodag: self.dodag.as_ref().map(|dodag| DodagInfo {
                id: dodag.identity.id,
                instance: dodag.identity.instance,
                version: dodag.version.0,
                mode: dodag.identity.mode,
                objective: dodag.identity.objective,
                routes: dodag.routes.len(),
            }),
            security: self.security.as_ref().map(|security| security.info()),
        }
    }

    pub(super) fn list_nodes(&self, now: Time, first: Address, limit: usize) -> Vec<NodeInfo> {
        let mut macs = BTreeSet::new();
        for mac in self.routes_from(now, first).filter_map(|(target, _)| target.node) {
            if macs.insert(mac) && macs.len() >= limit {
                break;
            }
        }
        macs.extend(self.nodes.starting_at(now, first).take(limit).map(|(mac, _)| mac));
        macs.into_iter().take(limit).map(|mac| self.describe(now, mac)).collect()
    }

    /// Forgets all about a node, including its frame counters. Returns whether it was known.
    pub(super) fn forget(&mut self, now: Time, mac: Address) -> bool {
        let targets: Vec<_> = self.routes_to(now, mac).map(|(target, _)| target).collect();
        let addresses: Vec<_> = self.directory.addresses_of(now, mac).map(|(address, _)| address).collect();
        addresses.into_iter().for_each(|address| self.directory.unbind(address));
        if let Some(dodag) = &mut self.dodag {
            targets.iter().for_each(|&target| dodag.routes.remove(target));
        }
        let had_counters = match (&mut self.security, mac) {
            (Some(security), Address::Long(sender)) => security.replays.forget(sender),
            _ => false,
        };
        self.unsaved.note(true);
        self.nodes.remove(mac).is_some() || had_counters || !targets.is_empty()
    }

    fn routes_from(&self, now: Time, first: Address) -> impl Iterator<Item = (Target, &Route)> {
        let first = Target { node: Some(first), prefix: Ipv6Net::default() };
        self.dodag.iter().flat_map(move |dodag| dodag.routes.starting_at(now, first))
    }

    fn routes_to(&self, now: Time, mac: Address) -> impl Iterator<Item = (Target, &Route)> {
        self.routes_from(now, mac).take_while(move |(target, _)| target.node == Some(mac))
    }

    fn describe(&self, now: Time, mac: Address) -> NodeInfo {
        let info = |address, is_registered, end: Time| AddressInfo {
            address,
            is_registered,
            expires_in: end.since(now),
        };
        let routed =
            self.routes_to(now, mac).map(|(target, route)| info(target.prefix.addr(), true, route.expires));
        let bound = self
            .directory
            .addresses_of(now, mac)
            .map(|(it, bound)| info(it, bound.owner.is_some(), bound.lease.expires));
        let mut addresses: Vec<_> = routed.chain(bound).collect();
        addresses.sort_by_key(|it| (it.address, !it.is_registered));
        addresses.dedup_by_key(|it| it.address);

        let route = self.routes_to(now, mac).next().map(|(_, route)| route);
        let (next_hop, parent, hops) =
            route.map_or((None, None, None), |route| self.place_in_dodag(now, mac, route));
        let own = self.nodes.get(now, mac);
        let heard = own.or_else(|| self.nodes.get(now, next_hop?));
        let last_heard =
            own.map(|node| node.last_heard).into_iter().chain(route.map(|it| it.observed.last_heard));
        NodeInfo {
            mac,
            addresses,
            gateway: heard.map(|node| node.radio.name(&self.network.settings)).unwrap_or_default(),
            forwarder: own.and_then(|node| node.forwarder),
            link_quality: heard.map_or(0, |node| node.link_quality),
            rssi: heard.and_then(|node| node.rssi),
            idle: last_heard.map(|it| it.idle(now)).min().unwrap_or_default(),
            next_hop,
            parent,
            hops,
        }
    }

    /// A node's next hop, parent and hop count. In storing mode DAOs name no parents, so the root sees only its own
    /// children, and judges the distance of other nodes by the hop limit of their packets.
    fn place_in_dodag(
        &self,
        now: Time,
        mac: Address,
        route: &Route,
    ) -> (Option<Address>, Option<Address>, Option<u8>) {
        let root = self.network.settings.mac;
        let Some(parent) = route.parent else {
            let hops = if route.via == mac { Some(1) } else { route.observed.hops };
            let parent =
                hops.and_then(|hops| [root, route.via].get(usize::from(hops).checked_sub(1)?).copied());
            return (Some(route.via), parent, hops);
        };
        let parent = if self.network.is_own(parent) { root } else { Address::of(parent) };
        let path = self.path(now, route).ok();
        (
            path.as_ref().map(|&(_, next_hop)| next_hop),
            Some(parent),
            path.map(|(hops, _)| hops.len() as u8 + 1),
        )
    }
}
