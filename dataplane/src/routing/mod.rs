//! Where each packet goes: the tables that workers read, and what the kernel and the XDP program are told.

pub(crate) mod cache;
mod links;
pub(crate) mod steering;
#[cfg(test)]
mod tests;

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::Arc;
use std::sync::atomic::Ordering;

use ipnet::IpNet;

pub use links::check_links;
pub(crate) use links::{LinkTable, RunningLink};

use crate::host::{Host, Route};
use crate::port::sockets::Sockets;
use crate::port::{MAX_PACKET, Macs};
use slimwire_links::Path;

/// The MTU of a path that never leaves this router.
const LOOPBACK_MTU: usize = 65_535;

/// What no router forwards, even under a default route.
const UNROUTABLE: [IpNet; 7] = [
    IpNet::new_assert(IpAddr::V4(Ipv4Addr::UNSPECIFIED), 8),
    IpNet::new_assert(IpAddr::V4(Ipv4Addr::new(127, 0, 0, 0)), 8),
    IpNet::new_assert(IpAddr::V4(Ipv4Addr::new(169, 254, 0, 0)), 16),
    IpNet::new_assert(IpAddr::V4(Ipv4Addr::new(224, 0, 0, 0)), 3),
    IpNet::new_assert(IpAddr::V6(Ipv6Addr::UNSPECIFIED), 127),
    IpNet::new_assert(IpAddr::V6(Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, 0)), 10),
    IpNet::new_assert(IpAddr::V6(Ipv6Addr::new(0xff00, 0, 0, 0, 0, 0, 0, 0)), 8),
];

/// All that a worker knows of the world. It is never changed, only replaced.
#[derive(Clone, Default)]
pub(crate) struct Tables {
    pub(crate) host: Host,
    pub(crate) links: Arc<LinkTable>,
    /// By a link's slot.
    pub(crate) up: Arc<[bool]>,
    pub(crate) ports: Arc<[PortInfo]>,
    pub(crate) sockets: Arc<Sockets>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct PortInfo {
    pub(crate) interface: u32,
    /// Zero while the interface is absent.
    pub(crate) queues: usize,
}

/// What becomes of packets to one address.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Verdict {
    pub(crate) is_local: bool,
    /// The slot of the link that carries them, if one does.
    pub(crate) link: Option<u32>,
    /// An IPsec policy covers them, which the kernel must apply before that link gets them.
    pub(crate) is_protected: bool,
    /// Their way by the kernel's routes alone.
    pub(crate) hop: Option<Hop>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Hop {
    pub(crate) path: Path,
    /// Zero for this router itself.
    pub(crate) interface: u32,
    /// The port and addresses of a frame, where the fast path can send one.
    pub(crate) frame: Option<(u8, Macs)>,
}

impl Tables {
    pub(crate) fn look_up(&self, address: IpAddr) -> Verdict {
        match self.host.route(address) {
            Some((_, Route::Local)) => {
                let path = Path { source: address, mtu: LOOPBACK_MTU };
                Verdict {
                    is_local: true,
                    hop: Some(Hop { path, interface: 0, frame: None }),
                    ..Verdict::default()
                }
            }
            _ if UNROUTABLE.iter().any(|prefix| prefix.contains(&address)) => Verdict::default(),
            route => {
                let link = self.link_for(address, route.map_or(0, |(len, _)| len));
                let hop = route.and_then(|(_, route)| self.hop(address, route));
                Verdict { is_local: false, link, is_protected: self.host.is_protected(address), hop }
            }
        }
    }

    /// Whether the kernel's route to `address` leaves by a port, with no IPsec policy on it.
    pub(crate) fn is_behind_port(&self, address: IpAddr) -> bool {
        matches!(self.host.route(address), Some((_, Route::Via(hop))) if self.port_of(hop.interface).is_some())
            && !self.host.is_protected(address)
    }

    fn link_for(&self, address: IpAddr, kernel_route_len: u8) -> Option<u32> {
        let covering = self.links.prefixes.cover(&address.into());
        let (prefix, &slot) = covering.filter(|(_, slot)| self.up[**slot as usize]).last()?;
        let is_swallowed_peer = self.links.is_far_end(address) && prefix != IpNet::from(address);
        (prefix.prefix_len() >= kernel_route_len && !is_swallowed_peer).then_some(slot)
    }

    fn hop(&self, address: IpAddr, route: Route) -> Option<Hop> {
        let Route::Via(next) = route else { return None };
        let interface = self.host.interfaces.get(&next.interface)?;
        let port = self.port_of(next.interface).filter(|_| !self.host.is_protected(address));
        let mut mtu = next.mtu.map_or(interface.mtu, |mtu| mtu.min(interface.mtu));
        if port.is_some() {
            mtu = mtu.min(MAX_PACKET);
        }
        let frame = port.and_then(|port| {
            let source = interface.mac?;
            let Some(neighbours) = &self.host.neighbours else { return Some((port, Macs::default())) };
            let neighbour = neighbours.get(&(next.interface, next.gateway.unwrap_or(address)))?;
            neighbour.in_use.store(true, Ordering::Relaxed);
            Some((port, Macs { destination: neighbour.mac, source }))
        });
        Some(Hop {
            path: Path { source: self.host.source_for(address, &next)?, mtu },
            interface: next.interface,
            frame,
        })
    }

    fn port_of(&self, interface: u32) -> Option<u8> {
        self.ports
            .iter()
            .position(|port| port.queues > 0 && port.interface == interface)
            .map(|port| port as u8)
    }
}
