//! Turns netlink messages into the parts of a [`Host`](super::Host).

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;
use netlink_packet_route::AddressFamily;
use netlink_packet_route::address::{AddressAttribute, AddressHeaderFlags, AddressMessage, AddressScope};
use netlink_packet_route::link::{
    InfoData, InfoKind, InfoVlan, LinkAttribute, LinkFlags, LinkInfo, LinkLayerType, LinkMessage, LinkXdp,
};
use netlink_packet_route::neighbour::{
    NeighbourAddress, NeighbourAttribute, NeighbourFlags, NeighbourMessage, NeighbourState,
};
use netlink_packet_route::route::{
    RouteAddress, RouteAttribute, RouteFlags, RouteMessage, RouteMetric, RouteType, RouteVia,
};
use netlink_packet_route::rule::{RuleAction, RuleAttribute, RuleMessage};

use super::route_edits::ROUTER_ADVERTISEMENT;
use super::{Address, Interface, Kind, Neighbour, NextHop, Route, Target, sysctl};
use crate::port::VlanTag;

/// An interface, without its addresses and sysctls.
pub(super) fn interface(message: LinkMessage) -> Interface {
    let (flags, is_ethernet) = (message.header.flags, message.header.link_layer_type == LinkLayerType::Ether);
    let mut interface = Interface {
        is_up: flags.contains(LinkFlags::Up),
        has_carrier: flags.intersects(LinkFlags::Running | LinkFlags::LowerUp),
        kind: kind(&message.attributes),
        ..Interface::default()
    };
    for attribute in message.attributes {
        match attribute {
            LinkAttribute::IfName(name) => interface.name = name,
            LinkAttribute::Mtu(mtu) => interface.mtu = mtu as usize,
            LinkAttribute::Address(mac) if is_ethernet => interface.mac = mac.try_into().ok(),
            LinkAttribute::Controller(master) => interface.master = Some(master),
            LinkAttribute::Xdp(xdp) => {
                let id = |item: &LinkXdp| if let LinkXdp::ProgId(id) = item { Some(*id) } else { None };
                interface.xdp_program = xdp.iter().find_map(id);
            }
            _ => {}
        }
    }
    interface
}

/// Reads the sysctls of interfaces. Of an interface's own value and that of `all`, the higher counts.
pub(super) fn read_sysctls<'a>(interfaces: impl Iterator<Item = &'a mut Interface>) {
    const KEYS: [(&str, &str); 3] = [
        ("ipv4", "rp_filter"),
        ("ipv4", "ignore_routes_with_linkdown"),
        ("ipv6", "ignore_routes_with_linkdown"),
    ];
    let read = |name: &str| KEYS.map(|(family, key)| sysctl(&format!("{family}/conf/{name}/{key}")));
    let all = read("all");
    for interface in interfaces {
        let own = read(&interface.name);
        let [is_strict, ipv4, ipv6] = std::array::from_fn(|key| own[key].max(all[key]) == Some(1));
        (interface.has_strict_rp_filter, interface.routes_need_carrier) = (is_strict, [ipv4, ipv6]);
    }
}

fn kind(attributes: &[LinkAttribute]) -> Kind {
    let (mut name, mut parent, mut is_parent_elsewhere) = (None, 0, false);
    let mut tag = VlanTag { ethertype: libc::ETH_P_8021Q as u16, id: 0 };
    for attribute in attributes {
        match attribute {
            LinkAttribute::Link(index) => parent = *index,
            LinkAttribute::LinkNetNsId(_) => is_parent_elsewhere = true,
            LinkAttribute::LinkInfo(infos) => infos.iter().for_each(|info| match info {
                LinkInfo::Kind(kind) => name = Some(kind),
                LinkInfo::Data(InfoData::Vlan(items)) => items.iter().for_each(|item| match *item {
                    InfoVlan::Id(id) => tag.id = id,
                    InfoVlan::Protocol(protocol) => tag.ethertype = protocol.into(),
                    _ => {}
                }),
                _ => {}
            }),
            _ => {}
        }
    }
    match name {
        None | Some(InfoKind::Tun) => Kind::Device,
        Some(InfoKind::Veth) => Kind::Veth,
        Some(InfoKind::Vlan) if !is_parent_elsewhere => Kind::Vlan { parent, tag },
        Some(other) => Kind::Other(other.to_string()),
    }
}

pub(super) fn address(message: &AddressMessage) -> Option<Address> {
    let header = &message.header;
    let mut own = None;
    for attribute in &message.attributes {
        match *attribute {
            AddressAttribute::Local(address) => own = Some(address),
            // On a point-to-point link this is the other end's.
            AddressAttribute::Address(address) => own = own.or(Some(address)),
            _ => {}
        }
    }
    Some(Address {
        prefix: IpNet::new(own?, header.prefix_len).ok()?,
        is_source: header.scope == AddressScope::Universe
            && !header.flags.contains(AddressHeaderFlags::Tentative),
        is_leased: !header.flags.contains(AddressHeaderFlags::Permanent),
    })
}

/// A neighbour's interface and address, and its entry if it is resolved.
pub(super) fn neighbour(message: NeighbourMessage) -> Option<((u32, IpAddr), Option<Neighbour>)> {
    use NeighbourState::{Failed, Incomplete, Stale};
    let header = &message.header;
    if header.family == AddressFamily::Bridge || header.flags.contains(NeighbourFlags::Proxy) {
        return None;
    }
    let (mut address, mut mac) = (None, None);
    for attribute in message.attributes {
        match attribute {
            NeighbourAttribute::Destination(NeighbourAddress::Inet(v4)) => address = Some(v4.into()),
            NeighbourAttribute::Destination(NeighbourAddress::Inet6(v6)) => address = Some(v6.into()),
            NeighbourAttribute::LinkLayerAddress(bytes) => mac = bytes.try_into().ok(),
            _ => {}
        }
    }
    let mac = mac.filter(|_| !matches!(header.state, Incomplete | Failed));
    let entry = mac.map(|mac| Neighbour { mac, stale: header.state == Stale, in_use: Default::default() });
    Some(((header.ifindex, address?), entry))
}

/// Whether a rule may route a unicast packet differently from the three that every host has.
pub(super) fn is_policy_rule(rule: &RuleMessage) -> bool {
    let header = &rule.header;
    let is_for_vrfs = rule.attributes.contains(&RuleAttribute::L3MDev(true));
    let is_standard = header.action == RuleAction::ToTable && header.table >= libc::RT_TABLE_DEFAULT;
    matches!(header.family, AddressFamily::Inet | AddressFamily::Inet6) && !is_for_vrfs && !is_standard
}

/// A unicast route of the `local` or `main` table. Link-local and multicast routes are left out.
pub(super) fn route(message: &RouteMessage) -> Option<(IpNet, Route)> {
    let header = &message.header;
    let is_mirrored = matches!(header.table, libc::RT_TABLE_LOCAL | libc::RT_TABLE_MAIN);
    let mut network: IpAddr = match header.address_family {
        _ if !is_mirrored || header.flags.contains(RouteFlags::Cloned) => return None,
        AddressFamily::Inet => Ipv4Addr::UNSPECIFIED.into(),
        AddressFamily::Inet6 => Ipv6Addr::UNSPECIFIED.into(),
        _ => return None,
    };
    let mut route = Route { protocol: header.protocol.into(), ..Route::to(Target::KernelOnly) };
    let (mut object, mut from) = (None, None);
    for attribute in &message.attributes {
        match attribute {
            RouteAttribute::Destination(address) => network = ip_address(address)?,
            RouteAttribute::Source(address) => {
                from = IpNet::new(ip_address(address)?, header.source_prefix_length).ok()
            }
            RouteAttribute::Priority(metric) => route.metric = *metric,
            RouteAttribute::PrefSource(source) => route.source = ip_address(source),
            RouteAttribute::NhId(id) => object = Some(*id),
            RouteAttribute::Metrics(metrics) => {
                route.mtu = metrics.iter().find_map(|metric| match *metric {
                    RouteMetric::Mtu(mtu @ 1..) => Some(mtu as usize),
                    _ => None,
                });
            }
            _ => {}
        }
    }
    if let IpAddr::V6(network) = network {
        if network.is_unicast_link_local() || network.is_multicast() {
            return None;
        }
        // IPv6 merges routes whoever installed them, so we keep only the protocols that make a difference.
        let matters = route.protocol == ROUTER_ADVERTISEMENT || route.is_static();
        route.protocol = if matters { route.protocol } else { 0 };
    }
    route.selector = (header.tos != 0 || from.is_some()).then_some((header.tos, from));
    route.target = match (header.kind, object) {
        _ if route.selector.is_some() => Target::KernelOnly,
        (RouteType::Local, _) => Target::Local,
        (RouteType::Unicast | RouteType::BlackHole, Some(id)) => Target::Object(id),
        (RouteType::Unicast, None) => next_hops(&message.attributes).map_or(Target::KernelOnly, Target::Via),
        (RouteType::BlackHole | RouteType::Unreachable | RouteType::Prohibit, _) => Target::Reject,
        _ => Target::KernelOnly,
    };
    Some((IpNet::new(network, header.destination_prefix_length).ok()?, route))
}

/// `None` if any of them encapsulates.
fn next_hops(attributes: &[RouteAttribute]) -> Option<Vec<NextHop>> {
    let several = attributes
        .iter()
        .find_map(|it| if let RouteAttribute::MultiPath(hops) = it { Some(hops) } else { None });
    let Some(several) = several else { return Some(vec![next_hop(NextHop::new(0, None), attributes)?]) };
    let each = several.iter().map(|hop| {
        next_hop(
            NextHop { interface: hop.interface_index, gateway: None, weight: u32::from(hop.hops) + 1 },
            &hop.attributes,
        )
    });
    let mut hops = each.collect::<Option<Vec<_>>>()?;
    hops.sort_unstable();
    Some(hops)
}

fn next_hop(mut hop: NextHop, attributes: &[RouteAttribute]) -> Option<NextHop> {
    for attribute in attributes {
        match attribute {
            RouteAttribute::Oif(interface) => hop.interface = *interface,
            RouteAttribute::Gateway(gateway) => hop.gateway = ip_address(gateway),
            RouteAttribute::Via(RouteVia::Inet6(gateway)) => hop.gateway = Some((*gateway).into()),
            RouteAttribute::Encap(_) => return None,
            _ => {}
        }
    }
    (hop.interface != 0).then_some(hop)
}

fn ip_address(address: &RouteAddress) -> Option<IpAddr> {
    match *address {
        RouteAddress::Inet(v4) => Some(v4.into()),
        RouteAddress::Inet6(v6) => Some(v6.into()),
        _ => None,
    }
}
