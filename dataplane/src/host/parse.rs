//! Turns netlink messages into the parts of a [`Host`](super::Host).

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;
use netlink_packet_route::AddressFamily;
use netlink_packet_route::address::{AddressAttribute, AddressHeaderFlags, AddressMessage, AddressScope};
use netlink_packet_route::link::{LinkAttribute, LinkFlags, LinkLayerType, LinkMessage, LinkXdp};
use netlink_packet_route::neighbour::{
    NeighbourAddress, NeighbourAttribute, NeighbourMessage, NeighbourState,
};
use netlink_packet_route::route::{
    RouteAddress, RouteAttribute, RouteFlags, RouteHeader, RouteMessage, RouteMetric, RouteNextHopFlags,
    RouteType, RouteVia,
};

use super::{Interface, Neighbour, NextHop, Route};

const LOCAL_TABLE: u8 = 255;

pub(super) fn interface(message: LinkMessage) -> (u32, Interface) {
    let is_ethernet = message.header.link_layer_type == LinkLayerType::Ether;
    let mut interface =
        Interface { is_up: message.header.flags.contains(LinkFlags::Up), ..Interface::default() };
    for attribute in message.attributes {
        match attribute {
            LinkAttribute::IfName(name) => interface.name = name,
            LinkAttribute::Mtu(mtu) => interface.mtu = mtu as usize,
            LinkAttribute::Address(mac) if is_ethernet => interface.mac = mac.try_into().ok(),
            LinkAttribute::Xdp(xdp) => {
                interface.has_xdp = xdp.iter().any(|item| matches!(item, LinkXdp::ProgId(_)))
            }
            _ => {}
        }
    }
    let rp_filter = |name: &str| super::sysctl(&format!("ipv4/conf/{name}/rp_filter"));
    interface.has_strict_rp_filter = rp_filter("all").max(rp_filter(&interface.name)) == Some(1);
    (message.header.index, interface)
}

/// An address that can be the source of a routed packet, and its interface.
pub(super) fn address(message: &AddressMessage) -> Option<(u32, IpNet)> {
    let header = &message.header;
    if header.scope != AddressScope::Universe || header.flags.contains(AddressHeaderFlags::Tentative) {
        return None;
    }
    let mut own = None;
    for attribute in &message.attributes {
        match *attribute {
            AddressAttribute::Local(address) => own = Some(address),
            // On a point-to-point link this is the other end's.
            AddressAttribute::Address(address) => own = own.or(Some(address)),
            _ => {}
        }
    }
    Some((header.index, IpNet::new(own?, header.prefix_len).ok()?))
}

pub(super) fn neighbour(message: NeighbourMessage) -> Option<((u32, IpAddr), Neighbour)> {
    use NeighbourState::{Failed, Incomplete, Stale};
    let (mut address, mut mac) = (None, None);
    for attribute in message.attributes {
        match attribute {
            NeighbourAttribute::Destination(NeighbourAddress::Inet(v4)) => address = Some(v4.into()),
            NeighbourAttribute::Destination(NeighbourAddress::Inet6(v6)) => address = Some(v6.into()),
            NeighbourAttribute::LinkLayerAddress(bytes) => mac = bytes.try_into().ok(),
            _ => {}
        }
    }
    let state = message.header.state;
    let neighbour = Neighbour { mac: mac?, stale: state == Stale, in_use: false.into() };
    (!matches!(state, Incomplete | Failed)).then_some(((message.header.ifindex, address?), neighbour))
}

pub(super) struct ParsedRoute {
    pub(super) prefix: IpNet,
    /// Of two routes for one prefix, the lower wins.
    pub(super) rank: (bool, u32),
    /// Who installed it.
    pub(super) protocol: u8,
    /// IPv6 keeps a route with several next hops as several routes, which may go one by one.
    pub(super) is_several: bool,
    pub(super) route: Route,
}

/// The kernel passes such a route over, as under `ignore_routes_with_linkdown`.
pub(super) fn is_dead(message: &RouteMessage) -> bool {
    message.header.flags.contains(RouteFlags::Dead)
}

/// A living route of the `local` or `main` table that depends on the destination alone.
pub(super) fn route(message: &RouteMessage) -> Option<ParsedRoute> {
    let header = &message.header;
    let is_plain =
        header.source_prefix_length == 0 && header.tos == 0 && !header.flags.contains(RouteFlags::Cloned);
    if !is_plain || is_dead(message) || !matches!(header.table, LOCAL_TABLE | RouteHeader::RT_TABLE_MAIN) {
        return None;
    }
    let mut network: IpAddr = match header.address_family {
        AddressFamily::Inet => Ipv4Addr::UNSPECIFIED.into(),
        AddressFamily::Inet6 => Ipv6Addr::UNSPECIFIED.into(),
        _ => return None,
    };
    let (mut metric, mut hop, mut is_encapsulated) = (0, NextHop::default(), false);
    for attribute in &message.attributes {
        match attribute {
            RouteAttribute::Destination(address) => network = ip_address(address)?,
            RouteAttribute::Priority(priority) => metric = *priority,
            RouteAttribute::Encap(_) => is_encapsulated = true,
            other => read_hop(&mut hop, other),
        }
    }
    let route = match header.kind {
        RouteType::Local => Route::Local,
        RouteType::Unicast if hop.interface != 0 && !is_encapsulated => Route::Via(hop),
        _ => Route::Special,
    };
    let prefix = IpNet::new(network, header.destination_prefix_length).ok()?;
    let is_several =
        network.is_ipv6() && message.attributes.iter().any(|it| matches!(it, RouteAttribute::MultiPath(_)));
    Some(ParsedRoute {
        prefix,
        rank: (header.table != LOCAL_TABLE, metric),
        protocol: header.protocol.into(),
        is_several,
        route,
    })
}

fn read_hop(hop: &mut NextHop, attribute: &RouteAttribute) {
    match attribute {
        RouteAttribute::Oif(interface) => hop.interface = *interface,
        RouteAttribute::Gateway(gateway) => hop.gateway = ip_address(gateway),
        RouteAttribute::Via(RouteVia::Inet6(gateway)) => hop.gateway = Some((*gateway).into()),
        RouteAttribute::PrefSource(source) => hop.source = ip_address(source),
        RouteAttribute::Metrics(metrics) => {
            hop.mtu = metrics.iter().find_map(|metric| match *metric {
                RouteMetric::Mtu(mtu @ 1..) => Some(mtu as usize),
                _ => None,
            });
        }
        // The fast path takes the first living one of several next hops.
        RouteAttribute::MultiPath(hops) => {
            let failed = RouteNextHopFlags::Dead | RouteNextHopFlags::Linkdown;
            if let Some(first) = hops.iter().find(|hop| !hop.flags.intersects(failed)) {
                hop.interface = first.interface_index;
                first.attributes.iter().for_each(|attribute| read_hop(hop, attribute));
            }
        }
        _ => {}
    }
}

fn ip_address(address: &RouteAddress) -> Option<IpAddr> {
    match *address {
        RouteAddress::Inet(v4) => Some(v4.into()),
        RouteAddress::Inet6(v6) => Some(v6.into()),
        _ => None,
    }
}
