//! Which node has each IPv6 address: as registered (RFC 6775 §6.5, §8.2.4), or else as learned from its packets.

use std::collections::BTreeSet;
use std::net::Ipv6Addr;

use slimwire_codecs::Time;
use slimwire_codecs::lowpan::mac::Address;

use super::table::{Lease, Leased, Table};

const MAX_ADDRESSES: usize = 1 << 18;
/// A node that routes for others has their addresses counted too.
pub(super) const MAX_PER_NODE: usize = 512;

pub(super) struct Directory {
    bindings: Table<Ipv6Addr, Binding>,
    by_node: BTreeSet<(Address, Ipv6Addr)>,
}

#[derive(Clone, Copy)]
pub(super) struct Binding {
    /// The node that has the address, or that routes to it.
    pub node: Address,
    /// The EUI-64 that registered it.
    pub owner: Option<u64>,
    pub lease: Lease,
}

impl Leased for Binding {
    fn lease(&self) -> Lease {
        self.lease
    }
}

impl Default for Directory {
    fn default() -> Self {
        Self { bindings: Table::new(MAX_ADDRESSES), by_node: BTreeSet::new() }
    }
}

impl Directory {
    pub(super) fn len(&self) -> usize {
        self.bindings.len()
    }

    pub(super) fn get(&self, now: Time, address: Ipv6Addr) -> Option<&Binding> {
        self.bindings.get(now, address)
    }

    pub(super) fn starting_at(
        &self,
        now: Time,
        first: Ipv6Addr,
    ) -> impl Iterator<Item = (Ipv6Addr, &Binding)> {
        self.bindings.starting_at(now, first)
    }

    pub(super) fn addresses_of(
        &self,
        now: Time,
        node: Address,
    ) -> impl Iterator<Item = (Ipv6Addr, &Binding)> {
        let all = self.by_node.range((node, Ipv6Addr::UNSPECIFIED)..=(node, Ipv6Addr::from_bits(u128::MAX)));
        all.filter_map(move |&(_, address)| Some((address, self.bindings.get(now, address)?)))
    }

    /// Notes that a node uses an address, unless it is registered. Returns false if there is no room.
    pub(super) fn learn(&mut self, now: Time, address: Ipv6Addr, node: Address) -> bool {
        match self.bindings.get_mut(now, address) {
            Some(Binding { owner: Some(_), .. }) => {}
            Some(binding) if binding.node == node => binding.lease.refresh(now),
            _ => {
                let mut lease = Lease::default();
                lease.refresh(now);
                return self.bind(now, address, Binding { node, owner: None, lease });
            }
        }
        true
    }

    /// Returns false if there is no room.
    pub(super) fn bind(&mut self, now: Time, address: Ipv6Addr, binding: Binding) -> bool {
        if self.addresses_of(now, binding.node).filter(|&(other, _)| other != address).count() >= MAX_PER_NODE
        {
            return false;
        }
        self.unbind(address);
        let evicted = |address, old: Binding| _ = self.by_node.remove(&(old.node, address));
        self.bindings.insert(now, address, binding, evicted) && self.by_node.insert((binding.node, address))
    }

    pub(super) fn unbind(&mut self, address: Ipv6Addr) {
        if let Some(old) = self.bindings.remove(address) {
            self.by_node.remove(&(old.node, address));
        }
    }

    pub(super) fn sweep(&mut self, now: Time) {
        self.bindings.sweep(now, |address, old| _ = self.by_node.remove(&(old.node, address)));
    }
}
