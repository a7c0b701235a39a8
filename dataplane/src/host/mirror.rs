//! Keeps a [`Host`] in step with the kernel, by applying each event as a delta.
//!
//! The kernel removes some routes without an event: with their interface, their address or their next-hop object.
//! The mirror does the same. It dumps everything again only when events were lost or leave the result in doubt.

use std::io;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use foldhash::{HashMap, HashSet};
use ipnet::IpNet;
use netlink_packet_core::NLM_F_CREATE;
use netlink_packet_route::address::AddressMessage;
use netlink_packet_route::link::LinkMessage;
use netlink_packet_route::neighbour::{
    NeighbourAddress, NeighbourAttribute, NeighbourFlags, NeighbourMessage,
};
use netlink_packet_route::route::RouteMessage;
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage as Message};

use super::events::{Batch, Event};
use super::netlink::Netlink;
use super::own_routes::OwnRoutes;
use super::route_edits::{Edit, Editor, has_tie};
use super::{Host, Interface, NextHop, Route, RouteTable, Target, firewall, ipsec, next_hop_objects, parse};

const LOOPBACK: u32 = 1;

/// What a batch of events has changed.
#[derive(Debug, Default)]
pub(crate) struct Changes {
    /// Interfaces, addresses, next-hop objects, rules, policies, or routes of our own.
    pub(crate) general: bool,
    /// The prefixes whose routes in `main` changed.
    pub(crate) routes: Vec<IpNet>,
    /// The neighbours that were resolved or lost, or that have a new MAC address.
    pub(crate) neighbours: Vec<(u32, IpAddr)>,
    /// The interfaces that had an event, even if only an offload changed.
    pub(crate) touched: HashSet<u32>,
    needs_dump: bool,
    needs_objects: bool,
    /// The interfaces whose sysctls must be read. `None` stands for all.
    needs_sysctls: HashSet<Option<u32>>,
}

pub(crate) struct Mirror {
    pub(crate) netlink: Netlink,
    pub(crate) own_routes: OwnRoutes,
    editor: Editor,
    /// `local` and `main` before the last dump, until the events that came during it have been read.
    before_dump: Option<[RouteTable; 2]>,
    nftables_chain: Option<String>,
    legacy_chain: Option<String>,
}

impl Mirror {
    /// `slow_path` is the index of our TUN device.
    pub(crate) fn new(slow_path: u32) -> io::Result<Self> {
        Ok(Self {
            netlink: Netlink::open()?,
            own_routes: OwnRoutes::new(slow_path),
            editor: Editor::default(),
            before_dump: None,
            nftables_chain: None,
            legacy_chain: None,
        })
    }

    /// Applies a batch of events, which may be empty.
    pub(crate) fn update(&mut self, host: &mut Host, batch: Batch) -> io::Result<Changes> {
        let mut changes = Changes::default();
        for event in batch.events {
            self.apply(host, event, &mut changes)?;
        }
        if !changes.needs_sysctls.is_empty() {
            let is_stale = |index| [None, Some(index)].iter().any(|it| changes.needs_sysctls.contains(it));
            let interfaces = Arc::make_mut(&mut host.interfaces).iter_mut();
            parse::read_sysctls(
                interfaces.filter(|(index, _)| is_stale(**index)).map(|(_, it)| Arc::make_mut(it)),
            );
            changes.general = true;
        }
        self.before_dump.take_if(|_| !batch.is_partial);
        if changes.needs_dump {
            self.dump(host)?;
            changes.general = true;
        } else if changes.needs_objects {
            let objects = next_hop_objects::read(&mut self.netlink)?;
            changes.general |= objects != *host.next_hop_objects;
            host.next_hop_objects = objects.into();
        }
        changes.general |= self.name_firewall_chain(host);
        Ok(changes)
    }

    /// Does the work that no event prompts, and returns whether the host changed.
    pub(crate) fn poll(&mut self, host: &mut Host) -> bool {
        self.editor.collect_garbage();
        self.legacy_chain = firewall::legacy_chain();
        self.name_firewall_chain(host)
    }

    fn name_firewall_chain(&self, host: &mut Host) -> bool {
        let chain = self.nftables_chain.as_deref().or(self.legacy_chain.as_deref());
        let has_changed = host.firewall_chain.as_deref() != chain;
        if has_changed {
            host.firewall_chain = chain.map(Into::into);
        }
        has_changed
    }

    fn apply(&mut self, host: &mut Host, event: Event, changes: &mut Changes) -> io::Result<()> {
        match event {
            Event::Routing(Message::NewRoute(route), flags) => {
                self.route_event(host, Edit::of_new_route(flags), &route, changes)
            }
            Event::Routing(Message::DelRoute(route), _) => {
                self.route_event(host, Edit::Delete, &route, changes)
            }
            Event::Routing(Message::NewLink(link), _) => self.link_event(host, link, true, changes),
            Event::Routing(Message::DelLink(link), _) => self.link_event(host, link, false, changes),
            Event::Routing(Message::NewAddress(it), _) => self.address_event(host, &it, true, changes),
            Event::Routing(Message::DelAddress(it), _) => self.address_event(host, &it, false, changes),
            Event::Routing(Message::NewNeighbour(it), _) => neighbour_event(host, it, true, changes),
            Event::Routing(Message::DelNeighbour(it), _) => neighbour_event(host, it, false, changes),
            Event::Routing(Message::NewRule(_) | Message::DelRule(_), _) => {
                let has_rules = has_policy_rules(&mut self.netlink)?;
                changes.general |= std::mem::replace(&mut host.has_policy_rules, has_rules) != has_rules;
            }
            Event::Routing(..) => {}
            Event::Sysctl(index) => _ = changes.needs_sysctls.insert(index),
            Event::NextHopObjectChanged => changes.needs_objects = true,
            Event::NextHopObjectDeleted(id) => {
                self.purge(host, false, changes, |route| route.target == Target::Object(id));
                changes.needs_objects = true;
            }
            Event::IpsecPolicy => {
                host.protected = ipsec::protected_prefixes()?.into();
                changes.general = true;
            }
            Event::Nftables => self.nftables_chain = firewall::nftables_chain()?,
            Event::Overflow => changes.needs_dump = true,
        }
        Ok(())
    }

    fn route_event(&mut self, host: &mut Host, edit: Edit, message: &RouteMessage, changes: &mut Changes) {
        let Some((prefix, route)) = parse::route(message) else { return };
        let is_local = message.header.table == libc::RT_TABLE_LOCAL;
        if !is_local && self.own_routes.is_ours(prefix, &route) {
            changes.general |= edit == Edit::Delete && self.own_routes.forget(prefix, &route);
            return;
        }
        let table = if is_local { &mut host.local } else { &mut host.main };
        // An event that the dump already reflects is harmless, unless the order of equal routes is at stake.
        if let Some([local, main]) = &self.before_dump {
            let adds_tie = matches!(edit, Edit::Append | Edit::Prepend) && route.target.next_hops().len() < 2;
            let before = if is_local { local } else { main };
            changes.needs_dump |= adds_tie || has_tie(before, prefix) || has_tie(table, prefix);
        }
        // It may have replaced our host route, which has the best metric.
        changes.needs_dump |= edit == Edit::Replace && self.own_routes.has_rival(prefix, &route);
        if self.editor.edit(table, prefix, edit, route) {
            changes.general |= is_local;
            changes.routes.push(prefix);
        }
    }

    fn link_event(&mut self, host: &mut Host, message: LinkMessage, exists: bool, changes: &mut Changes) {
        // A bridge reports on its members in messages of its own family.
        if message.header.interface_family != AddressFamily::Unspec {
            return;
        }
        let index = message.header.index;
        changes.touched.insert(index);
        let old = host.interfaces.get(&index).cloned().unwrap_or_default();
        let new = exists.then(|| Interface {
            addresses: old.addresses.clone(),
            has_strict_rp_filter: old.has_strict_rp_filter,
            routes_need_carrier: old.routes_need_carrier,
            ..parse::interface(message)
        });
        if new.as_ref() == Some(&old) {
            return;
        }
        changes.general = true;
        changes.needs_sysctls.insert(Some(index));
        let (is_up, has_carrier) = new.as_ref().map_or((false, false), |it| (it.is_up, it.has_carrier));
        let interfaces = Arc::make_mut(&mut host.interfaces);
        match new {
            Some(new) => drop(interfaces.insert(index, new.into())),
            None => drop(interfaces.remove(&index)),
        }
        if !is_up && old.is_up || !exists {
            self.flush_interface(host, index, changes);
            self.own_routes.forget_interface(index);
        }
        if !has_carrier && old.has_carrier {
            // Next-hop objects go with their interface's carrier, and their routes with them.
            let objects = self.objects_on(host, index, changes);
            self.purge(
                host,
                false,
                changes,
                |it| matches!(it.target, Target::Object(id) if objects.contains(&id)),
            );
        }
    }

    /// The ids of the objects that have all their next hops on an interface.
    fn objects_on(&mut self, host: &mut Host, index: u32, changes: &mut Changes) -> HashSet<u32> {
        // Objects may have been added earlier in this batch, and be gone again already.
        changes.needs_dump |= changes.needs_objects;
        let uses = |target: &Target| target.next_hops().iter().any(|hop| hop.interface == index);
        changes.needs_objects |= host.next_hop_objects.values().any(uses);
        let objects = host.next_hop_objects.iter().filter(|(_, target)| is_only_on(target, index));
        objects.map(|(&id, _)| id).collect()
    }

    /// IPv4 removes the routes of an interface that goes down or loses its last address. IPv6 sends events.
    fn flush_interface(&mut self, host: &mut Host, index: u32, changes: &mut Changes) {
        // Whether an ECMP route stays depends on the history of its other next hops.
        let is_shared = |route: &Route| {
            route.target.next_hops().iter().any(|hop| hop.interface == index)
                && !is_only_on(&route.target, index)
        };
        changes.needs_dump |= self.editor.routes().any(is_shared);
        self.purge(host, true, changes, |route| is_only_on(&route.target, index));
    }

    fn address_event(
        &mut self,
        host: &mut Host,
        message: &AddressMessage,
        exists: bool,
        changes: &mut Changes,
    ) {
        let (index, Some(address)) = (message.header.index, parse::address(message)) else { return };
        let Some(old) = host.interface(index) else { return };
        // IPv6 repeats its addresses whenever a router advertisement renews them.
        if exists && old.addresses.contains(&address) {
            return;
        }
        let mut new = old.clone();
        new.addresses.retain(|other| other.prefix != address.prefix);
        new.addresses.extend(exists.then_some(address));
        let has_ipv4 = new.addresses.iter().any(|it| it.prefix.addr().is_ipv4());
        Arc::make_mut(&mut host.interfaces).insert(index, new.into());
        changes.general = true;

        let own = address.prefix.addr();
        if !exists && own.is_ipv4() {
            if !has_ipv4 {
                self.flush_interface(host, index, changes);
                self.own_routes.forget_interface(index);
            }
            if !host.interfaces.values().flat_map(|it| &it.addresses).any(|it| it.prefix.addr() == own) {
                self.purge(host, true, changes, |route| route.source == Some(own));
                self.own_routes.forget_source(own);
            }
        }
    }

    fn purge(
        &mut self,
        host: &mut Host,
        ipv4_only: bool,
        changes: &mut Changes,
        is_gone: impl Fn(&Route) -> bool,
    ) {
        changes.routes.extend(self.editor.purge(&mut host.main, ipv4_only, is_gone));
    }

    /// Reads everything afresh.
    fn dump(&mut self, host: &mut Host) -> io::Result<()> {
        tracing::debug!("listing the kernel's tables");
        // An event may come before the change that it reports is complete.
        self.netlink.link(LOOPBACK)?;
        let (mut local, mut main, mut own) = (RouteTable::default(), RouteTable::default(), Vec::new());
        self.netlink.dump_each(&Message::GetRoute(Default::default()), |message| {
            let Message::NewRoute(message) = message else { return };
            let Some((prefix, route)) = parse::route(&message) else { return };
            match message.header.table {
                libc::RT_TABLE_LOCAL => _ = self.editor.edit(&mut local, prefix, Edit::Append, route),
                _ if self.own_routes.is_ours(prefix, &route) => own.push((prefix, route)),
                _ => _ = self.editor.edit(&mut main, prefix, Edit::Append, route),
            }
        })?;
        self.own_routes.set_installed(&own);
        let neighbours = self.netlink.dump(&Message::GetNeighbour(Default::default()))?.into_iter();
        let resolved = neighbours.filter_map(|message| match message {
            Message::NewNeighbour(it) => parse::neighbour(it).and_then(|(key, entry)| Some((key, entry?))),
            _ => None,
        });
        let fresh = Host {
            interfaces: read_interfaces(&mut self.netlink)?.into(),
            local,
            main,
            next_hop_objects: next_hop_objects::read(&mut self.netlink)?.into(),
            neighbours: Some(Arc::new(resolved.collect())),
            // A kernel without IPsec has no policies.
            protected: ipsec::protected_prefixes().unwrap_or_default().into(),
            has_policy_rules: has_policy_rules(&mut self.netlink)?,
            firewall_chain: None,
        };
        (self.nftables_chain, self.legacy_chain) = (firewall::nftables_chain()?, firewall::legacy_chain());
        let old = std::mem::replace(host, fresh);
        self.before_dump = Some([old.local, old.main]);
        Ok(())
    }

    /// Has the kernel confirm the stale neighbours that workers send to, as its own traffic would.
    /// Returns whether there were any.
    pub(crate) fn confirm_neighbours(&mut self, host: &Host) -> bool {
        let all = host.neighbours.iter().flat_map(|neighbours| neighbours.iter());
        let due = all.filter(|(_, it)| it.stale && it.in_use.swap(false, Ordering::Relaxed));
        due.map(|(&(interface, address), _)| self.probe(interface, address)).count() > 0
    }

    /// Has the kernel resolve the gateways of ECMP routes. The fast path uses only those that have answered.
    pub(crate) fn resolve_ecmp_gateways(&mut self, host: &Host, is_fast: impl Fn(u32) -> bool) {
        let targets = self.editor.routes().map(|route| &route.target).chain(host.next_hop_objects.values());
        let hops = targets.map(Target::next_hops).filter(|hops| hops.len() > 1).flatten();
        let gateway = |hop: &NextHop| Some((hop.interface, hop.gateway?));
        let gateways: HashSet<_> = hops.filter(|hop| is_fast(hop.interface)).filter_map(gateway).collect();
        for (interface, address) in gateways {
            if host.neighbour(interface, address).is_none() {
                self.probe(interface, address);
            }
        }
    }

    pub(crate) fn probe(&mut self, interface: u32, address: IpAddr) {
        let mut message = NeighbourMessage::default();
        let (family, address) = match address {
            IpAddr::V4(v4) => (AddressFamily::Inet, NeighbourAddress::Inet(v4)),
            IpAddr::V6(v6) => (AddressFamily::Inet6, NeighbourAddress::Inet6(v6)),
        };
        (message.header.family, message.header.ifindex) = (family, interface);
        message.header.flags = NeighbourFlags::Use;
        message.attributes.push(NeighbourAttribute::Destination(address));
        // It fails if the interface has gone meanwhile.
        let _ = self.netlink.change(&Message::NewNeighbour(message), NLM_F_CREATE);
    }
}

fn is_only_on(target: &Target, interface: u32) -> bool {
    let hops = target.next_hops();
    !hops.is_empty() && hops.iter().all(|hop| hop.interface == interface)
}

fn neighbour_event(host: &mut Host, message: NeighbourMessage, exists: bool, changes: &mut Changes) {
    let (Some((key, entry)), Some(neighbours)) = (parse::neighbour(message), &mut host.neighbours) else {
        return;
    };
    let (entry, old) = (entry.filter(|_| exists), neighbours.get(&key));
    if old.map(|it| it.mac) != entry.as_ref().map(|it| it.mac) {
        changes.neighbours.push(key);
    }
    match (entry, old) {
        (Some(mut entry), Some(old)) => {
            entry.in_use = old.in_use.clone();
            Arc::make_mut(neighbours).insert(key, entry);
        }
        (Some(entry), None) => drop(Arc::make_mut(neighbours).insert(key, entry)),
        (None, Some(_)) => drop(Arc::make_mut(neighbours).remove(&key)),
        (None, None) => {}
    }
}

/// Lists the interfaces, with their addresses.
pub(crate) fn read_interfaces(netlink: &mut Netlink) -> io::Result<HashMap<u32, Arc<Interface>>> {
    let mut interfaces = HashMap::default();
    for message in netlink.dump(&Message::GetLink(Default::default()))? {
        if let Message::NewLink(link) = message {
            interfaces.insert(link.header.index, Arc::new(parse::interface(link)));
        }
    }
    for message in netlink.dump(&Message::GetAddress(Default::default()))? {
        if let Message::NewAddress(address) = message
            && let Some(interface) = interfaces.get_mut(&address.header.index)
        {
            Arc::make_mut(interface).addresses.extend(parse::address(&address));
        }
    }
    parse::read_sysctls(interfaces.values_mut().map(Arc::make_mut));
    Ok(interfaces)
}

fn has_policy_rules(netlink: &mut Netlink) -> io::Result<bool> {
    let rules = netlink.dump(&Message::GetRule(Default::default()))?;
    Ok(rules.iter().any(|rule| matches!(rule, Message::NewRule(rule) if parse::is_policy_rule(rule))))
}
