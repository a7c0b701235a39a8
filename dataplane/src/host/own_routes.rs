//! The routes that we add to the kernel, which lead links' prefixes to our devices.

use std::collections::hash_map::Entry;
use std::io;
use std::net::IpAddr;

use foldhash::HashMap;
use ipnet::IpNet;
use netlink_packet_core::NLM_F_CREATE;
use netlink_packet_route::route::{
    RouteAddress, RouteAttribute, RouteHeader, RouteMessage, RouteProtocol, RouteScope, RouteType,
};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage as Message};

use super::Route;
use super::netlink::Netlink;
use crate::scope::Scope;

/// Our routes are more specific than the prefixes that they serve, so an operator's of the same length must win.
const LAST_RESORT: u32 = 4_000_000_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct OwnRoute {
    /// The slow path's device, or a link's own interface.
    pub(crate) interface: u32,
    /// The source address for the router's own traffic.
    pub(crate) source: Option<IpAddr>,
}

pub(crate) type RouteSet = HashMap<IpNet, OwnRoute>;

pub(crate) struct OwnRoutes {
    slow_path: u32,
    installed: RouteSet,
}

impl OwnRoutes {
    pub(super) fn new(slow_path: u32) -> Self {
        Self { slow_path, installed: RouteSet::default() }
    }

    /// Whether a route of the `main` table is ours. Operators route to a link's own interface too.
    pub(super) fn is_ours(&self, prefix: IpNet, route: &Route) -> bool {
        let [hop] = route.target.next_hops() else { return false };
        let is_installed = self.installed.get(&prefix).is_some_and(|own| own.interface == hop.interface);
        hop.interface == self.slow_path || route.metric == metric(prefix) && is_installed
    }

    /// Whether we have a route with the prefix and metric of this one.
    pub(super) fn has_rival(&self, prefix: IpNet, route: &Route) -> bool {
        route.metric == metric(prefix) && self.installed.contains_key(&prefix)
    }

    /// Notes that one of our routes was deleted, and returns whether we still believed it to be there.
    pub(super) fn forget(&mut self, prefix: IpNet, route: &Route) -> bool {
        let is_it =
            |own: &OwnRoute| route.target.next_hops().iter().any(|hop| hop.interface == own.interface);
        self.installed.get(&prefix).is_some_and(is_it) && self.installed.remove(&prefix).is_some()
    }

    pub(super) fn forget_interface(&mut self, interface: u32) {
        self.installed.retain(|_, own| own.interface != interface);
    }

    pub(super) fn forget_source(&mut self, source: IpAddr) {
        self.installed.retain(|_, own| own.source != Some(source));
    }

    /// Takes what a dump has found.
    pub(super) fn set_installed(&mut self, routes: &[(IpNet, Route)]) {
        let own = |(prefix, route): &(IpNet, Route)| {
            Some((
                *prefix,
                OwnRoute { interface: route.target.next_hops().first()?.interface, source: route.source },
            ))
        };
        self.installed = routes.iter().filter_map(own).collect();
    }

    /// Makes `wanted` the installed set within the scope. It goes on past a failure, and returns the first.
    pub(crate) fn replace(
        &mut self,
        netlink: &mut Netlink,
        scope: &Scope,
        wanted: &RouteSet,
    ) -> io::Result<()> {
        let mut outcome = Ok(());
        self.installed.retain(|&prefix, own| {
            let keep = !scope.contains(prefix) || wanted.get(&prefix) == Some(own);
            if !keep {
                // It names our interface, so it can remove nobody else's route; and ours may be gone already.
                let _ =
                    netlink.change(&Message::DelRoute(message(prefix, OwnRoute { source: None, ..*own })), 0);
            }
            keep
        });
        for (&prefix, &own) in wanted {
            if let Entry::Vacant(place) = self.installed.entry(prefix) {
                // Without NLM_F_REPLACE, an equal route of the operator's stays, behind ours.
                match netlink.change(&Message::NewRoute(message(prefix, own)), NLM_F_CREATE) {
                    Err(error) if error.raw_os_error() != Some(libc::EEXIST) => {
                        outcome = outcome.and(Err(error))
                    }
                    _ => _ = place.insert(own),
                }
            }
        }
        outcome
    }
}

fn metric(prefix: IpNet) -> u32 {
    // A host route cannot be made more specific, so it needs the best metric there is.
    let best = if prefix.addr().is_ipv4() { 0 } else { 1 };
    if prefix.prefix_len() == prefix.max_prefix_len() { best } else { LAST_RESORT }
}

fn message(prefix: IpNet, own: OwnRoute) -> RouteMessage {
    let address = |address| match address {
        IpAddr::V4(v4) => RouteAddress::Inet(v4),
        IpAddr::V6(v6) => RouteAddress::Inet6(v6),
    };
    let mut message = RouteMessage::default();
    message.header = RouteHeader {
        address_family: if prefix.addr().is_ipv4() { AddressFamily::Inet } else { AddressFamily::Inet6 },
        destination_prefix_length: prefix.prefix_len(),
        table: RouteHeader::RT_TABLE_MAIN,
        protocol: RouteProtocol::Static,
        scope: RouteScope::Universe,
        kind: RouteType::Unicast,
        ..RouteHeader::default()
    };
    message.attributes = vec![
        RouteAttribute::Destination(address(prefix.network())),
        RouteAttribute::Oif(own.interface),
        RouteAttribute::Priority(metric(prefix)),
    ];
    message.attributes.extend(own.source.map(|source| RouteAttribute::PrefSource(address(source))));
    message
}
