//! Which node has each IPv6 address: as registered (RFC 6775 §6.5, §8.2.4), or else as overheard.

use std::collections::BTreeSet;
use std::net::Ipv6Addr;

use crate::Event;
use crate::Gauge;
use slimwire_codecs::Time;
use slimwire_codecs::lowpan::mac::Address;

use super::draft::Draft;
use super::message::{Statement, ToNode};
use super::nd::{ALL_NODES, Registration, flag, kind, status};
use super::step::Step;
use super::table::{Lease, Leased, Table};

/// In the whole link, shared evenly among its lanes.
pub(crate) const MAX_ADDRESSES: usize = 1 << 18;
/// Of one node, in each lane. A node that routes for others counts their addresses too.
pub(crate) const MAX_PER_NODE: usize = 128;

pub(crate) struct Directory {
    bindings: Table<Ipv6Addr, Binding>,
    by_node: BTreeSet<(Address, Ipv6Addr)>,
}

#[derive(Clone, Copy)]
pub(crate) struct Binding {
    /// The radio that has the address, or that routes to it.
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

impl Directory {
    pub(crate) fn new(lanes: usize) -> Self {
        Self { bindings: Table::new(MAX_ADDRESSES / lanes), by_node: BTreeSet::new() }
    }

    pub(crate) fn node_for(&self, now: Time, address: Ipv6Addr) -> Option<Address> {
        self.bindings.get(now, address).map(|binding| binding.node)
    }

    pub(crate) fn addresses_of(
        &self,
        now: Time,
        node: Address,
    ) -> impl Iterator<Item = (Ipv6Addr, &Binding)> {
        let all = self.by_node.range((node, Ipv6Addr::UNSPECIFIED)..=(node, Ipv6Addr::from_bits(u128::MAX)));
        all.filter_map(move |&(_, address)| Some((address, self.bindings.get(now, address)?)))
    }

    pub(crate) fn take(&mut self, step: &mut Step, address: Ipv6Addr, node: Address, statement: Statement) {
        let (network, own) = (step.network, step.network.link_local());
        let others = self.bindings.get(step.now, address).filter(|binding| binding.node != node);
        match statement {
            Statement::Probes if others.is_some_and(|binding| binding.owner.is_some()) => {
                step.tell_node(node, ToNode::Send, network.answer_for(address, 0).seal(own, ALL_NODES));
            }
            Statement::Probes | Statement::Uses => self.overhear(step, address, node),
            // The two may be behind different gateways. If they are not, the true answer overrides ours.
            Statement::Seeks { source } if others.is_some() => {
                step.tell_node(
                    node,
                    ToNode::Send,
                    network.answer_for(address, flag::SOLICITED).seal(own, source),
                );
            }
            Statement::Seeks { .. } => {}
            Statement::Registers { registration, target } => {
                let answer @ Registration { status, minutes, owner } =
                    self.register(step, address, node, registration);
                let (message, destination) = match status {
                    status::SUCCESS => (ToNode::Accepted { minutes }, address),
                    // RFC 6775 §6.5.2: the address may be another's, and so may a short MAC address.
                    _ => (ToNode::Refused { owner }, Address::Long(owner).link_local()),
                };
                let mut draft =
                    Draft::about(kind::NEIGHBOR_ADVERTISEMENT, flag::ROUTER | flag::SOLICITED, target);
                step.tell_node(node, message, draft.registration(answer).seal(own, destination));
            }
            Statement::Relays { registration, router, destination } => {
                let answer = self.register(step, address, node, registration);
                let minutes = if answer.status == status::SUCCESS { answer.minutes } else { 0 };
                let mut draft =
                    Draft::duplicate_address(kind::DUPLICATE_ADDRESS_CONFIRMATION, address, answer);
                step.tell_node(node, ToNode::Accepted { minutes }, draft.seal(destination, router));
            }
        }
    }

    fn overhear(&mut self, step: &Step, address: Ipv6Addr, node: Address) {
        match self.bindings.get_mut(step.now, address) {
            Some(Binding { owner: Some(_), .. }) => {}
            Some(binding) if binding.node == node => binding.lease.refresh(step.now),
            _ => {
                let mut lease = Lease::default();
                lease.refresh(step.now);
                if !self.bind(step.now, address, Binding { node, owner: None, lease }) {
                    step.count(Event::TableFull);
                }
            }
        }
    }

    fn register(
        &mut self,
        step: &Step,
        address: Ipv6Addr,
        node: Address,
        asked: Registration,
    ) -> Registration {
        let owner = self.bindings.get(step.now, address).and_then(|binding| binding.owner);
        let mut lease = Lease::default();
        lease.register(step.now, asked.minutes);
        let (status, event) =
            if step.network.is_own(address) || owner.is_some_and(|owner| owner != asked.owner) {
                (status::DUPLICATE, Event::DuplicateAddresses)
            } else if asked.minutes == 0 {
                self.unbind(address);
                (status::SUCCESS, Event::Deregistrations)
            } else if self.bind(step.now, address, Binding { node, owner: Some(asked.owner), lease }) {
                (status::SUCCESS, Event::Registrations)
            } else {
                (status::FULL, Event::TableFull)
            };
        step.count(event);
        Registration { status, ..asked }
    }

    fn bind(&mut self, now: Time, address: Ipv6Addr, binding: Binding) -> bool {
        if self.addresses_of(now, binding.node).filter(|&(other, _)| other != address).count() >= MAX_PER_NODE
        {
            return false;
        }
        self.unbind(address);
        let evicted = |address, old: Binding| _ = self.by_node.remove(&(old.node, address));
        self.bindings.insert(now, address, binding, evicted) && self.by_node.insert((binding.node, address))
    }

    fn unbind(&mut self, address: Ipv6Addr) {
        if let Some(old) = self.bindings.remove(address) {
            self.by_node.remove(&(old.node, address));
        }
    }

    pub(crate) fn tidy(&mut self, step: &Step) {
        self.bindings.sweep(step.now, |address, old| _ = self.by_node.remove(&(old.node, address)));
        step.out.counters().set_gauge(Gauge::Addresses, self.bindings.len() as u64);
    }
}
