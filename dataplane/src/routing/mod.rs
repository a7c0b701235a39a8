//! Where each packet goes: the tables that workers read, and what the kernel and the BPF programs are told.

pub(crate) mod attachment;
pub(crate) mod cache;
mod ecmp;
mod ethernet;
pub(crate) mod guard;
mod links;
mod plain_route;
mod sources;
pub(crate) mod steering;
#[cfg(test)]
mod tests;

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::Arc;
use std::sync::atomic::Ordering;

use foldhash::HashMap;
use ipnet::IpNet;
use slimwire_codecs::packet::Ip;
use slimwire_links::{IngressMatch, Path};

pub(crate) use attachment::Attachment;
pub use links::check_links;
pub(crate) use links::{LinkTable, RunningLink};

use crate::host::{Host, Match, NextHop, Target};
use crate::port::bpf::Gateway;
use crate::port::kernel_path::{Readers, Tap};
use crate::port::sockets::Sockets;
use crate::port::{MAX_PACKET, Macs, VlanTags};
use crate::settings::Firewall;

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

/// All that a worker knows of the host and the links. It is never changed, only replaced.
#[derive(Clone, Default)]
pub(crate) struct Tables {
    pub(crate) host: Host,
    pub(crate) firewall: Firewall,
    pub(crate) links: Arc<LinkTable>,
    pub(crate) guard: Arc<guard::Guard>,
    /// By a link's slot.
    pub(crate) up: Arc<[bool]>,
    /// By a link's slot.
    pub(crate) attachments: Arc<[Attachment]>,
    /// The next hops whose packets links take, each with its link's slot. The BPF programs have the same map.
    pub(crate) gateways: Arc<HashMap<Gateway, u32>>,
    pub(crate) ports: Arc<[PortInfo]>,
    /// The interfaces that ports serve, by index.
    pub(crate) fast_interfaces: Arc<HashMap<u32, FastInterface>>,
    pub(crate) sockets: Arc<Sockets>,
    /// What the [`Application`](crate::Application) receives.
    pub(crate) application_claims: Vec<IngressMatch>,
    pub(crate) tap: Option<Arc<Tap>>,
    /// `None` while workers have no device to read.
    pub(crate) readers: Option<Arc<Readers>>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct PortInfo {
    /// Zero while the port has no sockets.
    pub(crate) queues: usize,
}

/// A port's NIC, or one of its VLANs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct FastInterface {
    pub(crate) port: u8,
    pub(crate) tags: VlanTags,
}

/// What becomes of packets to one address.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Verdict {
    pub(crate) is_local: bool,
    /// The slot of the link that carries them, if one does.
    pub(crate) link: Option<u32>,
    /// An IPsec policy covers them, which the kernel must apply before that link gets them.
    pub(crate) is_protected: bool,
    /// The address lies behind a keyed link.
    pub(crate) is_guarded: bool,
    /// The route has several next hops, so a plain packet needs [`Tables::look_up_flow`].
    pub(crate) is_multipath: bool,
    /// Their way by the kernel's routes alone.
    pub(crate) hop: Option<Hop>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Hop {
    pub(crate) path: Path,
    /// Zero for this router itself.
    pub(crate) interface: u32,
    /// The port and Ethernet header of a frame, where the fast path can send one.
    pub(crate) frame: Option<(u8, Macs)>,
}

impl Tables {
    pub(crate) fn look_up(&self, address: IpAddr) -> Verdict {
        let verdict = self.decide(address, ecmp::hash_of_address(address));
        Verdict { link: verdict.link.filter(|_| !verdict.is_multipath), ..verdict }
    }

    /// The verdict for one flow, where its destination has several next hops.
    #[inline(never)]
    pub(crate) fn look_up_flow(&self, packet: Ip<'_>) -> Verdict {
        Verdict { is_multipath: false, ..self.decide(packet.destination(), ecmp::hash_of_flow(packet)) }
    }

    /// The route and the next hop that wire packets to `address` take.
    pub(crate) fn next_hop(&self, address: IpAddr) -> Option<(Match<'_>, &NextHop)> {
        let found = self.host.route(address)?;
        Some((found, ecmp::choose(&self.host, found, ecmp::hash_of_address(address))?))
    }

    /// Whether the kernel's route to `address` leaves by a port, with no IPsec policy on it.
    pub(crate) fn is_behind_port(&self, address: IpAddr) -> bool {
        let mut hops = self.host.route(address).into_iter().flat_map(|found| self.host.next_hops(found));
        hops.any(|hop| self.fast_interfaces.contains_key(&hop.interface)) && !self.host.is_protected(address)
    }

    /// The interface to which a kernel socket must keep for a wire packet, so that it avoids our own routes.
    /// Zero leaves the choice to the kernel: policy rules may know a better way, and we never route a far end.
    pub(crate) fn socket_interface(&self, destination: IpAddr, hop: &Hop) -> u32 {
        if self.host.has_policy_rules && self.links.is_far_end(destination) { 0 } else { hop.interface }
    }

    /// A keyed link takes its traffic even while it is down, and drops it.
    fn takes_traffic(&self, slot: u32) -> bool {
        self.up[slot as usize] || self.links.get(slot).is_some_and(|link| link.is_keyed)
    }

    fn decide(&self, address: IpAddr, hash: u64) -> Verdict {
        let found = self.host.route(address);
        if found.is_some_and(|found| *found.target == Target::Local) {
            let hop = Hop { path: Path { source: address, mtu: LOOPBACK_MTU }, interface: 0, frame: None };
            return Verdict { is_local: true, hop: Some(hop), ..Verdict::default() };
        }
        if UNROUTABLE.iter().any(|prefix| prefix.contains(&address)) {
            return Verdict::default();
        }
        let next = found.and_then(|found| ecmp::choose(&self.host, found, hash));
        let is_guarded = self.guard.covers(address);
        let (link, depends_on_next_hop) = if is_guarded {
            (self.links.owner_of(address), false)
        } else {
            self.link_for(address, found, next)
        };
        let mut verdict = Verdict {
            is_local: false,
            link,
            is_guarded,
            is_protected: self.host.is_protected(address),
            is_multipath: depends_on_next_hop
                && found.is_some_and(|found| found.target.next_hops().len() > 1),
            hop: found.zip(next).and_then(|(found, next)| self.hop(address, found, next)),
        };
        // A link that has an interface gets its packets only from the kernel. With no frame to a guarded or diverted
        // address, a worker has no way to send a plain packet there.
        let is_diverted = next.is_some_and(|it| self.guard.is_diversion(&self.host, address, it.interface));
        if verdict.link.take_if(|slot| self.attachment(*slot).interface.is_some()).is_some()
            || is_guarded
            || is_diverted
        {
            verdict.hop.iter_mut().for_each(|hop| hop.frame = None);
        }
        verdict
    }

    /// The slot of the link that takes packets to `address`, and whether another next hop could change that.
    fn link_for(
        &self,
        address: IpAddr,
        found: Option<Match<'_>>,
        next: Option<&NextHop>,
    ) -> (Option<u32>, bool) {
        let covering =
            self.links.prefixes.cover(&address.into()).filter(|(_, slot)| self.takes_traffic(**slot));
        let by_prefix = covering.last().map(|(prefix, &slot)| (prefix, slot));
        if self.links.is_far_end(address) {
            let link = by_prefix.filter(|(prefix, _)| *prefix == IpNet::from(address)).map(|(_, slot)| slot);
            return (link, link.is_none());
        }
        let through = |link| self.gateways.get(&self.gateway(next?, link)?).copied();
        match by_prefix {
            Some((prefix, slot)) if self.needs_own_route(slot, prefix, found) => (Some(slot), false),
            _ => (by_prefix.and_then(|(_, slot)| through(Some(slot))).or_else(|| through(None)), true),
        }
    }

    /// Whether we route a part of a link's `prefix` ourselves, given the operator's route for that part.
    fn needs_own_route(&self, slot: u32, prefix: IpNet, found: Option<Match<'_>>) -> bool {
        let Some(found) = found else { return true };
        let is_more_specific = found.prefix.prefix_len() > prefix.prefix_len();
        let is_blackholed =
            found.prefix == prefix && *found.target == Target::Reject && self.firewall != Firewall::Bypass;
        let attachment = self.attachment(slot);
        // Another table may route it through the hook, and our route would change where the rest goes.
        let is_left_to_rules =
            self.firewall == Firewall::Apply && self.host.has_policy_rules && attachment.hook.is_some();
        !is_more_specific
            && !is_blackholed
            && !is_left_to_rules
            && self.hooked_hops(attachment, found).next().is_none()
    }

    fn hop(&self, address: IpAddr, found: Match<'_>, next: &NextHop) -> Option<Hop> {
        let interface = self.host.interface(next.interface)?;
        let needs_kernel = self.host.has_policy_rules || self.host.is_protected(address);
        let fast = self.fast_interfaces.get(&next.interface).filter(|_| !needs_kernel);
        let limits = [Some(interface.mtu), found.route.mtu, fast.map(|it| MAX_PACKET - it.tags.wire_len())];
        let frame = fast.and_then(|&FastInterface { port, tags }| {
            if self.host.neighbours.is_none() {
                return Some((port, Macs::default()));
            }
            let neighbour = self.host.neighbour(next.interface, next.gateway.unwrap_or(address))?;
            neighbour.in_use.store(true, Ordering::Relaxed);
            Some((port, Macs { destination: neighbour.mac, source: interface.mac?, tags }))
        });
        let source = self.host.source_for(address, found.route, next)?;
        Some(Hop {
            path: Path { source, mtu: limits.into_iter().flatten().min()? },
            interface: next.interface,
            frame,
        })
    }
}
