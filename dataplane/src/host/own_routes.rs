//! The slow path's interface as the kernel routes to it.

use std::collections::hash_map::Entry;
use std::io;
use std::net::{IpAddr, Ipv4Addr};

use foldhash::HashMap;
use ipnet::IpNet;
use netlink_packet_core::NLM_F_CREATE;
use netlink_packet_route::address::{AddressAttribute, AddressMessage, AddressScope};
use netlink_packet_route::link::{LinkAttribute, LinkFlags, LinkMessage};
use netlink_packet_route::route::{
    RouteAddress, RouteAttribute, RouteHeader, RouteMessage, RouteProtocol, RouteScope, RouteType,
};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage as Message};

use super::Route;
use super::netlink::Netlink;

/// Any `rp_filter` drops what comes from an interface without an address. This one is meant for that (RFC 7600).
const DUMMY_ADDRESS: Ipv4Addr = Ipv4Addr::new(192, 0, 0, 8);
/// Our routes are longer than the prefixes that they serve, so an operator's of the same length must win.
const LAST_RESORT: u32 = 4_000_000_000;
const QUEUE_LEN: u32 = 2048;

/// Prefixes, each with the source address for the router's own traffic.
pub(crate) type RouteSet = HashMap<IpNet, Option<IpAddr>>;

pub(crate) struct OwnRoutes {
    interface: u32,
    installed: RouteSet,
}

impl OwnRoutes {
    pub(crate) fn new(netlink: &mut Netlink, interface: u32) -> io::Result<Self> {
        let mut message = AddressMessage::default();
        let header = &mut message.header;
        (header.family, header.index, header.prefix_len) = (AddressFamily::Inet, interface, 32);
        header.scope = AddressScope::Host;
        message.attributes.push(AddressAttribute::Local(DUMMY_ADDRESS.into()));
        netlink.change(Message::NewAddress(message), NLM_F_CREATE)?;
        Ok(Self { interface, installed: RouteSet::default() })
    }

    pub(crate) fn interface(&self) -> u32 {
        self.interface
    }

    pub(super) fn is_ours(&self, route: Route) -> bool {
        matches!(route, Route::Via(hop) if hop.interface == self.interface)
    }

    pub(super) fn has(&self, prefix: IpNet) -> bool {
        self.installed.contains_key(&prefix)
    }

    pub(crate) fn bring_up(&self, netlink: &mut Netlink, mtu: usize) -> io::Result<()> {
        let mut message = LinkMessage::default();
        message.header.index = self.interface;
        (message.header.flags, message.header.change_mask) = (LinkFlags::Up, LinkFlags::Up);
        message.attributes = vec![LinkAttribute::Mtu(mtu as u32), LinkAttribute::TxQueueLen(QUEUE_LEN)];
        netlink.change(Message::SetLink(message), 0)
    }

    /// Takes the kernel's word for what is installed.
    pub(super) fn found(&mut self, installed: RouteSet) {
        self.installed = installed;
    }

    /// Makes `wanted` the installed set. It goes on past a failure, and returns the first.
    pub(crate) fn replace(&mut self, netlink: &mut Netlink, wanted: &RouteSet) -> io::Result<()> {
        let mut outcome = Ok(());
        let interface = self.interface;
        self.installed.retain(|&prefix, source| {
            let keep = wanted.get(&prefix) == Some(source);
            if !keep {
                // It names our interface, so it can remove nobody else's route; and ours may be gone already.
                let _ = netlink.change(Message::DelRoute(route(interface, prefix, None)), 0);
            }
            keep
        });
        for (&prefix, &source) in wanted {
            if let Entry::Vacant(place) = self.installed.entry(prefix) {
                // Without NLM_F_REPLACE, an equal route of the operator's stays, behind ours.
                match netlink.change(Message::NewRoute(route(interface, prefix, source)), NLM_F_CREATE) {
                    Ok(()) => _ = place.insert(source),
                    Err(error) => outcome = outcome.and(Err(error)),
                }
            }
        }
        outcome
    }
}

fn route(interface: u32, prefix: IpNet, source: Option<IpAddr>) -> RouteMessage {
    let address = |address| match address {
        IpAddr::V4(v4) => RouteAddress::Inet(v4),
        IpAddr::V6(v6) => RouteAddress::Inet6(v6),
    };
    // A host route cannot be made longer, so it needs the best metric there is.
    let (family, best_metric) =
        if prefix.addr().is_ipv4() { (AddressFamily::Inet, 0) } else { (AddressFamily::Inet6, 1) };
    let metric = if prefix.prefix_len() == prefix.max_prefix_len() { best_metric } else { LAST_RESORT };
    let mut message = RouteMessage::default();
    message.header = RouteHeader {
        address_family: family,
        destination_prefix_length: prefix.prefix_len(),
        table: RouteHeader::RT_TABLE_MAIN,
        protocol: RouteProtocol::Static,
        scope: RouteScope::Universe,
        kind: RouteType::Unicast,
        ..RouteHeader::default()
    };
    message.attributes = vec![
        RouteAttribute::Destination(address(prefix.network())),
        RouteAttribute::Oif(interface),
        RouteAttribute::Priority(metric),
    ];
    message.attributes.extend(source.map(|source| RouteAttribute::PrefSource(address(source))));
    message
}
