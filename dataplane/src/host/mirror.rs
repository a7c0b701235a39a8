//! Keeps a [`Host`] in step with the kernel.
//!
//! But for [simple changes of routes](super::route_edits), an event only marks a table as stale, and the table
//! is then listed afresh. So neither a lost event nor a route that goes without one, as IPv4's do with their
//! interface or next-hop object, can leave the mirror wrong.

use std::collections::hash_map::Entry;
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::sync::atomic::Ordering;

use foldhash::HashMap;
use ipnet::IpNet;
use netlink_packet_core::{NetlinkMessage, NetlinkPayload};
use netlink_packet_route::neighbour::{
    NeighbourAddress, NeighbourAttribute, NeighbourFlags, NeighbourMessage,
};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage as Message};
use netlink_sys::Socket;
use netlink_sys::protocols::{NETLINK_ROUTE, NETLINK_XFRM};

use super::netlink::{self, DATAGRAM_LEN, Netlink};
use super::own_routes::OwnRoutes;
use super::route_edits::{RouteEvent, SoleRoutes, Verb};
use super::{Host, Interface, Route, ipsec, parse};

const GROUPS: [u32; 8] = [
    libc::RTNLGRP_LINK,
    libc::RTNLGRP_NEIGH,
    libc::RTNLGRP_IPV4_IFADDR,
    libc::RTNLGRP_IPV6_IFADDR,
    libc::RTNLGRP_IPV4_NETCONF,
    libc::RTNLGRP_IPV4_ROUTE,
    libc::RTNLGRP_IPV6_ROUTE,
    libc::RTNLGRP_NEXTHOP,
];

/// How much of the host has changed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Change {
    #[default]
    Nothing,
    Neighbours,
    Everything,
}

/// What a batch of events told.
#[derive(Default)]
pub(crate) struct News {
    /// What must be listed afresh.
    pub(crate) change: Change,
    pub(crate) routes: Vec<RouteEvent>,
}

impl News {
    pub(crate) const EVERYTHING: Self = Self { change: Change::Everything, routes: Vec::new() };

    pub(crate) fn is_empty(&self) -> bool {
        self.change == Change::Nothing && self.routes.is_empty()
    }
}

/// The kernel's word that something changed.
pub(crate) struct Events {
    routing: Socket,
    /// `None` on a kernel without IPsec.
    policies: Option<Socket>,
}

impl Events {
    pub(crate) fn subscribe() -> io::Result<Self> {
        let listen = |protocol, groups: &[u32]| {
            let socket = netlink::connect(protocol)?;
            groups.iter().try_for_each(|&group| socket.add_membership(group))?;
            socket.set_non_blocking(true).map(|()| socket)
        };
        let policies = listen(NETLINK_XFRM, &[ipsec::POLICY_EVENTS]).ok();
        Ok(Self { routing: listen(NETLINK_ROUTE, &GROUPS)?, policies })
    }

    pub(crate) fn fds(&self) -> impl Iterator<Item = BorrowedFd<'_>> {
        self.policies.iter().chain([&self.routing]).map(AsFd::as_fd)
    }

    /// Reads the events that have come.
    pub(crate) fn drain(&self) -> News {
        let mut routes = Vec::new();
        let policies = self.policies.as_ref().map(|socket| drain(socket, |_| Change::Everything));
        let change = drain(&self.routing, |event| judge(event, &mut routes));
        News { change: change.max(policies.unwrap_or_default()), routes }
    }
}

/// What an event has made stale. One about a route goes to `routes` instead.
fn judge(event: &[u8], routes: &mut Vec<RouteEvent>) -> Change {
    let Ok(NetlinkMessage { header, payload: NetlinkPayload::InnerMessage(message), .. }) =
        NetlinkMessage::<Message>::deserialize(event)
    else {
        return Change::Everything;
    };
    let (verb, route) = match message {
        // It may have replaced a living one.
        Message::NewRoute(route) if parse::is_dead(&route) => return Change::Everything,
        Message::NewRoute(route) => (Verb::of_new(header.flags), route),
        Message::DelRoute(route) => (Verb::Delete, route),
        Message::NewNeighbour(_) | Message::DelNeighbour(_) | Message::GetNeighbour(_) => {
            return Change::Neighbours;
        }
        _ => return Change::Everything,
    };
    routes.extend(parse::route(&route).map(|route| RouteEvent { verb, route }));
    Change::Nothing
}

fn drain(socket: &Socket, mut judge: impl FnMut(&[u8]) -> Change) -> Change {
    /// So that a storm of events cannot keep us from acting on them.
    const MOST_DATAGRAMS: usize = 10_000;
    let (mut change, mut buffer) = (Change::Nothing, Vec::with_capacity(DATAGRAM_LEN));
    for _ in 0..MOST_DATAGRAMS {
        buffer.clear();
        match socket.recv(&mut buffer, 0) {
            Ok(_) => change = netlink::split(&buffer).map(&mut judge).fold(change, Change::max),
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => break,
            // The socket overflowed, and events were lost.
            Err(_) => change = Change::Everything,
        }
    }
    change
}

/// Lists the interfaces, with their addresses.
pub(crate) fn read_interfaces(netlink: &mut Netlink) -> io::Result<HashMap<u32, Interface>> {
    let mut interfaces = HashMap::default();
    for message in netlink.dump(&Message::GetLink(Default::default()))? {
        if let Message::NewLink(link) = message {
            interfaces.extend([parse::interface(link)]);
        }
    }
    for message in netlink.dump(&Message::GetAddress(Default::default()))? {
        if let Message::NewAddress(address) = message
            && let Some((index, address)) = parse::address(&address)
            && let Some(interface) = interfaces.get_mut(&index)
        {
            interface.addresses.push(address);
        }
    }
    Ok(interfaces)
}

/// Whether any policy rule leads elsewhere than to the tables that we mirror and the empty `default`.
pub(super) fn has_policy_rules(netlink: &mut Netlink) -> io::Result<bool> {
    const FIRST_STANDARD_TABLE: u8 = 253;
    let rules = netlink.dump(&Message::GetRule(Default::default()))?;
    Ok(rules
        .iter()
        .any(|rule| matches!(rule, Message::NewRule(rule) if rule.header.table < FIRST_STANDARD_TABLE)))
}

/// Lists everything afresh. Our own routes go to `own_routes` rather than into the host.
pub(crate) fn read_host(netlink: &mut Netlink, own_routes: &mut OwnRoutes) -> io::Result<(Host, SoleRoutes)> {
    let mut best: HashMap<IpNet, parse::ParsedRoute> = HashMap::default();
    let (mut own, mut sole_routes) = (HashMap::default(), SoleRoutes::default());
    for message in netlink.dump(&Message::GetRoute(Default::default()))? {
        let Message::NewRoute(route) = message else { continue };
        let Some(parsed) = parse::route(&route) else { continue };
        if !own_routes.is_ours(parsed.route) {
            sole_routes.note(&parsed);
        }
        match (parsed.route, best.entry(parsed.prefix)) {
            (Route::Via(hop), _) if hop.interface == own_routes.interface() => {
                own.extend([(parsed.prefix, hop.source)])
            }
            (_, Entry::Occupied(rival)) if rival.get().rank <= parsed.rank => {}
            (_, place) => drop(place.insert_entry(parsed)),
        }
    }
    own_routes.found(own);
    let mut host = Host {
        interfaces: read_interfaces(netlink)?.into(),
        routes: Arc::new(best.into_values().map(|parsed| (parsed.prefix, parsed.route)).collect()),
        neighbours: None,
        // A kernel without IPsec has no policies.
        protected: ipsec::protected_prefixes().unwrap_or_default().into(),
    };
    read_neighbours(netlink, &mut host)?;
    Ok((host, sole_routes))
}

pub(crate) fn read_neighbours(netlink: &mut Netlink, host: &mut Host) -> io::Result<()> {
    let messages = netlink.dump(&Message::GetNeighbour(Default::default()))?;
    let neighbours = messages.into_iter().filter_map(|message| match message {
        Message::NewNeighbour(neighbour) => parse::neighbour(neighbour),
        _ => None,
    });
    host.neighbours = Some(Arc::new(neighbours.collect()));
    Ok(())
}

/// Has the kernel confirm the stale neighbours that workers send to, as its own traffic would.
pub(crate) fn confirm_neighbours(netlink: &mut Netlink, host: &Host) {
    let all = host.neighbours.iter().flat_map(|neighbours| neighbours.iter());
    for (&(interface, address), _) in
        all.filter(|(_, it)| it.stale && it.in_use.swap(false, Ordering::Relaxed))
    {
        let mut message = NeighbourMessage::default();
        let (family, address) = match address {
            std::net::IpAddr::V4(v4) => (AddressFamily::Inet, NeighbourAddress::Inet(v4)),
            std::net::IpAddr::V6(v6) => (AddressFamily::Inet6, NeighbourAddress::Inet6(v6)),
        };
        (message.header.family, message.header.ifindex) = (family, interface);
        message.header.flags = NeighbourFlags::Use;
        message.attributes.push(NeighbourAttribute::Destination(address));
        // It fails if the entry has gone meanwhile, and then the slow path resolves it again.
        let _ = netlink.change(Message::NewNeighbour(message), 0);
    }
}
