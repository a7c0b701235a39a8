//! How each link is attached to the router.
//!
//! The kernel hands a link its packets in one of three ways: through the link's own interface, through a tc hook on
//! the WAN interface, or by routes that we add to the slow path's device. The fast path takes some of the same
//! packets earlier, with XDP, and forwards restored packets itself.

use std::sync::Arc;

use foldhash::HashMap;

use super::{RunningLink, Tables};
use crate::host::{Match, NextHop};
use crate::port::bpf::Gateway;
use crate::port::bpf::tc::Hook;
use crate::port::kernel_path::LinkInterface;
use crate::scope::Scope;

#[derive(Clone)]
pub(crate) struct Attachment {
    /// Whether restored packets may be forwarded without the kernel.
    pub(crate) is_fast: bool,
    /// Whether the link may be about to come up, so that its routes are not in the kernel yet.
    pub(crate) awaits_routes: bool,
    pub(crate) hook: Option<Hook>,
    pub(crate) interface: Option<Arc<LinkInterface>>,
}

impl Attachment {
    pub(crate) const FAST: Self = Self { is_fast: true, awaits_routes: false, hook: None, interface: None };
}

impl Tables {
    #[inline]
    pub(crate) fn attachment(&self, slot: u32) -> &Attachment {
        static ABSENT: Attachment = Attachment::FAST;
        self.attachments.get(slot as usize).unwrap_or(&ABSENT)
    }

    /// The hook that a link would have: on the interface that leads to its peer.
    pub(crate) fn hook_for(&self, link: &RunningLink) -> Option<Hook> {
        let peer = link.peer?;
        let (_, next) = self.next_hop(peer)?;
        let neighbour = self.host.neighbour(next.interface, next.gateway.unwrap_or(peer));
        let own_mac = self.host.interface(next.interface)?.mac;
        Some(Hook {
            interface: next.interface,
            own_mac: own_mac.unwrap_or_default(),
            // Until the gateway is resolved, any valid source address does.
            gateway_mac: own_mac
                .map(|_| neighbour.map_or([2, 0, 0, 0, 0, 0], |it| it.mac))
                .unwrap_or_default(),
            // A far end with `prefixes` knows only one address of this router: the one that the link uses.
            own_version: match peer {
                _ if link.spec.follows_routes => 0,
                peer if peer.is_ipv4() => 4,
                _ => 6,
            },
        })
    }

    /// Whether the kernel's routes can name the link's peer as their gateway.
    pub(crate) fn is_peer_adjacent(&self, link: &RunningLink) -> bool {
        let next = link.peer.and_then(|peer| self.next_hop(peer));
        next.is_some_and(|(_, next)| next.gateway.is_none() || next.gateway == link.peer)
    }

    /// The next hops of a route whose packets pass a link's hook.
    pub(super) fn hooked_hops<'a>(
        &'a self,
        attachment: &Attachment,
        found: Match<'a>,
    ) -> impl Iterator<Item = &'a NextHop> + use<'a> {
        let wan = attachment.hook.map(|hook| hook.interface);
        let is_ethernet = wan.and_then(|wan| self.host.interface(wan)?.mac).is_some();
        let hops = self.host.next_hops(found);
        hops.filter(move |hop| Some(hop.interface) == wan && (hop.gateway.is_some() || !is_ethernet))
    }

    /// A next hop as the BPF programs see it, if it is resolved.
    pub(super) fn gateway(&self, hop: &NextHop, link: Option<u32>) -> Option<Gateway> {
        if self.host.interface(hop.interface)?.mac.is_some() {
            let neighbour = self.host.neighbour(hop.interface, hop.gateway?)?;
            return Some(Gateway::ethernet(hop.interface, neighbour.mac, link));
        }
        Some(Gateway::ip(hop.interface, hop.gateway.or(link.map(|_| [0; 4].into()))?, link))
    }

    /// The next hops that lead to a hooked link's far end, each with the slot that its [`Gateway`] names.
    pub(crate) fn hops_of(&self, link: &RunningLink) -> Vec<(NextHop, Option<u32>)> {
        let attachment = self.attachment(link.slot);
        let Some((_, &next)) = attachment.hook.and(link.peer).and_then(|peer| self.next_hop(peer)) else {
            return Vec::new();
        };
        let to_peer = NextHop { gateway: next.gateway.or(link.peer), ..next };
        if link.spec.follows_routes {
            return vec![(to_peer, None)];
        }
        let routes = link.spec.prefixes.iter().filter_map(|prefix| self.host.route(prefix.trunc()));
        let hops = routes.flat_map(|found| self.hooked_hops(attachment, found)).copied();
        hops.chain([to_peer]).map(|hop| (hop, Some(link.slot))).collect()
    }

    /// The new value for [`Tables::gateways`].
    pub(crate) fn find_gateways(&self, scope: &Scope) -> HashMap<Gateway, u32> {
        let mut gateways = HashMap::clone(&self.gateways);
        gateways.retain(|_, slot| !scope.has_slot(*slot));
        for link in self.links.changed(scope).into_iter().filter(|link| self.up[link.slot as usize]) {
            let resolved = self.hops_of(link).into_iter().filter_map(|(hop, slot)| self.gateway(&hop, slot));
            gateways.extend(resolved.map(|gateway| (gateway, link.slot)));
        }
        gateways
    }
}
