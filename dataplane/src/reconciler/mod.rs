//! The control side of the dataplane. It follows the host and the links, and publishes tables to the workers.

mod devices;
mod endpoints;
mod guard_table;
pub(crate) mod heartbeat;
mod kernel;
mod ports;
mod registry;
#[cfg(test)]
mod tests;
pub(crate) mod watch;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use foldhash::HashSet;
use slimwire_links::IngressMatch;

pub(crate) use devices::create_slow_path;
pub(crate) use kernel::Kernel;
pub(crate) use ports::device_for;

use crate::host::Host;
use crate::host::events::{Batch, Event};
use crate::port::{MemoryInterface, Queue};
use crate::routing::guard::Guard;
use crate::routing::{Attachment, FastInterface, PortInfo, RunningLink, Tables};
use crate::scope::Scope;
use crate::slow_path::Listeners;
use crate::worker::{LaneChange, Shared};
use crate::{Error, Firewall, LinkSpec, LinkState, PortStatus, RouterStatus};
use registry::Registry;

/// Calls of [`Reconciler::tick`] between two rounds of probing neighbours.
const TICKS_PER_PROBE: u32 = 4;
/// The same between two looks at where keyed links' far ends are.
const TICKS_PER_SAVE: u32 = 16;

pub(crate) struct Reconciler {
    shared: Arc<Shared>,
    /// `None` in memory, and after we have let go.
    kernel: Option<Kernel>,
    memory_ports: Vec<PortStatus>,
    listeners: Option<Arc<Listeners>>,
    registry: Registry,
    /// What the workers have been sent, or are about to be.
    tables: Tables,
    /// Kept until the workers have dropped theirs, so that none of them has to free a large table.
    published: Vec<Arc<Tables>>,
    ticks: u32,
    /// Reading the host failed, so the mirror may be wrong.
    must_dump: bool,
    /// Making the kernel agree with `tables` failed.
    must_reconcile: bool,
    /// Workers must look their addresses up again, so that they mark the neighbours that they still use.
    must_publish: bool,
}

impl Reconciler {
    pub(crate) fn on_kernel(
        shared: Arc<Shared>,
        kernel: Kernel,
        firewall: Firewall,
        listeners: Arc<Listeners>,
    ) -> Result<Self, Error> {
        let mut reconciler = Self { kernel: Some(kernel), listeners: Some(listeners), ..Self::new(shared) };
        reconciler.tables.firewall = firewall;
        reconciler
            .follow_host(Batch { events: vec![Event::Overflow], is_partial: false })
            .map(|()| reconciler)
    }

    pub(crate) fn in_memory(shared: Arc<Shared>, interfaces: Vec<MemoryInterface>) -> Self {
        let mut reconciler = Self::new(shared);
        let tables = &mut reconciler.tables;
        tables.host = Host::in_memory(&interfaces);
        tables.ports = interfaces.iter().map(|it| PortInfo { queues: it.queues.len() }).collect();
        let served = (0..).zip(&interfaces).filter(|(_, it)| !it.queues.is_empty());
        let fast =
            served.map(|(port, _)| (u32::from(port) + 1, FastInterface { port, ..Default::default() }));
        tables.fast_interfaces = Arc::new(fast.collect());
        for (port, MemoryInterface { name, queues, .. }) in interfaces.into_iter().enumerate() {
            let status = PortStatus { name, mode: "memory", queues: queues.len(), ..PortStatus::default() };
            reconciler.memory_ports.push(status);
            assign_queues(&reconciler.shared, port, queues.into_iter().map(|it| it.into_queue()).collect());
        }
        reconciler.publish(Vec::new());
        reconciler
    }

    /// Gives a port in memory other queues.
    pub(crate) fn replace_queues(&mut self, port: usize, queues: Vec<Queue>) {
        assign_queues(&self.shared, port, queues);
    }

    fn new(shared: Arc<Shared>) -> Self {
        let (registry, tables) = Default::default();
        Self {
            shared,
            kernel: None,
            memory_ports: Vec::new(),
            listeners: None,
            registry,
            tables,
            published: Vec::new(),
            ticks: 0,
            must_dump: false,
            must_reconcile: false,
            must_publish: false,
        }
    }

    /// Changes the links, wholly or not at all.
    pub(crate) fn apply(&mut self, put: Vec<LinkSpec>, remove: &[String]) -> Result<(), Error> {
        let specs = self.registry.preview(&self.tables.links, &put, remove)?;
        let names: BTreeSet<_> = put.iter().map(|spec| &spec.name).chain(remove).cloned().collect();
        let named = |registry: &Registry| -> Vec<_> {
            names.iter().filter_map(|name| registry.get(name).cloned()).collect()
        };
        let old = named(&self.registry);
        // With no link named, the caller has changed the application's claims.
        let changes_claims = names.is_empty()
            || !old
                .iter()
                .flat_map(|link| link.claims.iter().copied())
                .eq(put.iter().flat_map(|spec| spec.link.claims()));
        let has_keys = !self.tables.guard.is_empty() || put.iter().any(|spec| spec.link.as_keyed().is_some());
        let uplinks = self.kernel.as_ref().and_then(|kernel| kernel.guard_table.uplinks.as_ref());
        let guard = if has_keys {
            Guard::new(&self.tables.host, specs.iter().copied(), uplinks)
        } else {
            Guard::default()
        };
        if let (Some(listeners), Some(kernel)) = (&self.listeners, &mut self.kernel) {
            let claims = specs
                .iter()
                .flat_map(|spec| spec.link.claims())
                .chain(self.tables.application_claims.clone());
            let sockets = changes_claims.then(|| self.tables.sockets.for_claims(claims)).transpose()?;
            kernel.prepare(&self.tables.host, &specs)?;
            kernel.guard_table.enforce(&guard)?;
            put.iter().filter_map(|spec| spec.link.as_keyed()).for_each(|link| kernel.endpoints.recall(link));
            if let Some(sockets) = sockets {
                self.tables.sockets = sockets.into();
                listeners.replace(self.tables.sockets.clone());
            }
        }
        self.tables.guard = guard.into();
        let changes = self.registry.change(&self.shared, put, remove);
        let new = named(&self.registry);
        let links = self.tables.links.replacing(&old, &new).unwrap_or_else(|| self.registry.table());
        let scope = if names.is_empty() {
            Scope::Everything
        } else {
            links.scope_of(old.iter().chain(&new), changes_claims)
        };
        let before = std::mem::replace(&mut self.tables.links, links.into());
        // A new link is down until its lanes report otherwise, whatever had its slot before.
        let was_up = |(slot, link): (u32, &Option<Arc<RunningLink>>)| {
            let is_same = |(old, new): (&Arc<RunningLink>, &Arc<RunningLink>)| {
                Arc::ptr_eq(old, new) || old.spec.name == new.spec.name
            };
            before.get(slot).zip(link.as_ref()).is_some_and(is_same) && self.tables.up[slot as usize]
        };
        self.tables.up = (0..).zip(self.tables.links.slots()).map(was_up).collect();
        let was_up = self.update_link_states(&scope);
        self.reconcile(&scope, &was_up, changes).unwrap_or_else(|error| tracing::warn!("{error}"));
        self.resolve_ethernet_peers();
        Ok(())
    }

    /// Has the ports take these packets too, for the application.
    pub(crate) fn set_application_claims(&mut self, claims: Vec<IngressMatch>) -> Result<(), Error> {
        self.tables.application_claims = claims;
        self.apply(Vec::new(), &[]).inspect_err(|_| self.tables.application_claims.clear())
    }

    /// Has the kernel resolve the peers of Ethernet links, which send it no IP packet that would make it do so.
    fn resolve_ethernet_peers(&mut self) {
        let (Some(Kernel { mirror, .. }), tables) = (&mut self.kernel, &self.tables) else { return };
        for peer in tables.ethernet_peers().filter(|&peer| tables.station_of(peer).is_none()) {
            tables.segment_of(peer).into_iter().for_each(|interface| mirror.probe(interface, peer));
        }
    }

    /// Takes in the kernel's events, and does only the work that they call for.
    fn follow_host(&mut self, batch: Batch) -> Result<(), Error> {
        let Some(kernel) = &mut self.kernel else { return Ok(()) };
        let changes = kernel.mirror.update(&mut self.tables.host, batch);
        self.must_dump |= changes.is_err();
        let changes = changes.map_err(Error::from_os("read the kernel's routes and neighbours", &[]))?;
        if kernel.is_affected(&self.tables, &changes) {
            return self.reconcile_host(&changes.touched);
        }
        let is_fast = |(interface, _): &(u32, _)| self.tables.fast_interfaces.contains_key(interface);
        // A link that follows the kernel's routes checks sources by their gateways' MAC addresses.
        let uses_macs = self.tables.tap.is_some() || self.tables.sockets.ethernet().is_some();
        let may_matter = uses_macs && !changes.neighbours.is_empty();
        if !changes.routes.is_empty() || may_matter || changes.neighbours.iter().any(is_fast) {
            self.publish(Vec::new());
        }
        Ok(())
    }

    fn reconcile_host(&mut self, touched: &HashSet<u32>) -> Result<(), Error> {
        let Some(kernel) = &mut self.kernel else { return Ok(()) };
        let ports =
            kernel.follow_host(&mut self.tables, touched, |port, it| assign_queues(&self.shared, port, it));
        let mut guarded = Ok(());
        if !self.tables.guard.is_empty() {
            let specs = self.tables.links.iter().map(|link| &link.spec);
            self.tables.guard =
                Guard::new(&self.tables.host, specs, kernel.guard_table.uplinks.as_ref()).into();
            guarded = kernel.guard_table.enforce(&self.tables.guard);
        }
        let was_up = self.update_link_states(&Scope::Everything);
        let outcome = ports.and(guarded).and(self.reconcile(&Scope::Everything, &was_up, Vec::new()));
        self.must_reconcile = outcome.is_err();
        outcome
    }

    /// Takes in what lanes have reported of their far ends.
    pub(crate) fn follow_links(&mut self) -> Result<(), Error> {
        let Tables { links, up, .. } = &self.tables;
        let differs = |link: &&Arc<RunningLink>| match up[link.slot as usize] {
            true => !link.answers.load(Ordering::Relaxed),
            false => link.answers.load(Ordering::Relaxed) && state(&self.tables, link) == LinkState::Up,
        };
        let scope = links.scope_of(links.iter().filter(differs), false);
        let was_up = self.update_link_states(&scope);
        if let Some(uplinks) = self.kernel.as_mut().and_then(|kernel| kernel.guard_table.uplinks.as_mut()) {
            let Tables { host, links, up, .. } = &self.tables;
            let come_up = links.iter().filter(|link| up[link.slot as usize] && !was_up[link.slot as usize]);
            let endpoints = come_up.filter_map(|link| link.opener.as_keyed()?.status().endpoint);
            self.must_reconcile |= uplinks.learn(host, endpoints.map(|endpoint| endpoint.ip()));
        }
        if was_up == self.tables.up { Ok(()) } else { self.reconcile(&scope, &was_up, Vec::new()) }
    }

    /// Does the periodic work, and tries again whatever has failed.
    fn tick(&mut self) -> Result<(), Error> {
        self.published.retain(|tables| Arc::strong_count(tables) > 1);
        self.ticks = self.ticks.wrapping_add(1);
        let is_probe_due = self.ticks.is_multiple_of(TICKS_PER_PROBE);
        if is_probe_due && std::mem::take(&mut self.must_publish) {
            self.publish(Vec::new());
        }
        if is_probe_due {
            self.resolve_ethernet_peers();
        }
        let Some(Kernel { mirror, guard_table, endpoints, .. }) = &mut self.kernel else { return Ok(()) };
        if self.ticks.is_multiple_of(TICKS_PER_SAVE) && !self.tables.guard.is_empty() {
            endpoints.save(self.tables.links.iter().filter_map(|link| link.opener.as_keyed()));
        }
        let Tables { host, fast_interfaces, .. } = &mut self.tables;
        self.must_publish |= mirror.confirm_neighbours(host);
        if is_probe_due {
            guard_table.repair().unwrap_or_else(|error| tracing::error!("{error}"));
            mirror.resolve_ecmp_gateways(host, |interface| fast_interfaces.contains_key(&interface));
        }
        self.must_reconcile |= mirror.poll(host);
        if std::mem::take(&mut self.must_dump) {
            return self.follow_host(Batch { events: vec![Event::Overflow], is_partial: false });
        }
        if self.must_reconcile { self.reconcile_host(&HashSet::default()) } else { Ok(()) }
    }

    /// Takes our programs, devices and routes out of the kernel, so that traffic takes the plain route.
    pub(crate) fn let_go(&mut self) {
        self.kernel = None;
    }

    pub(crate) fn link(&self, name: &str) -> Option<(Arc<RunningLink>, LinkState)> {
        self.registry.get(name).map(|link| (link.clone(), self.published_state(link)))
    }

    pub(crate) fn links(&self) -> Vec<(Arc<RunningLink>, LinkState)> {
        self.registry.iter().map(|link| (link.clone(), self.published_state(link))).collect()
    }

    /// Without the frame counts, which workers keep.
    pub(crate) fn ports(&self) -> Vec<PortStatus> {
        self.kernel.as_ref().map_or_else(|| self.memory_ports.clone(), Kernel::port_statuses)
    }

    pub(crate) fn router(&self) -> RouterStatus {
        self.kernel.as_ref().map(Kernel::status).unwrap_or_default()
    }

    /// A link is reported up only once packets are being steered into it.
    fn published_state(&self, link: &RunningLink) -> LinkState {
        match state(&self.tables, link) {
            _ if self.tables.up[link.slot as usize] => LinkState::Up,
            LinkState::Up => LinkState::NoAnswer,
            down => down,
        }
    }

    /// Decides which links in the scope are up, and returns which were before.
    fn update_link_states(&mut self, scope: &Scope) -> Arc<[bool]> {
        let mut up = self.tables.up.to_vec();
        for link in self.tables.links.changed(scope) {
            let (state, name) = (state(&self.tables, link), &link.spec.name);
            let is_up = state == LinkState::Up;
            match (std::mem::replace(&mut up[link.slot as usize], is_up), is_up) {
                (false, true) => tracing::info!("link {name:?} is up"),
                (true, false) => {
                    tracing::warn!("link {name:?} is down: {}", <&str>::from(state).replace('_', " "))
                }
                _ => {}
            }
        }
        std::mem::replace(&mut self.tables.up, up.into())
    }

    /// Brings the workers and then the kernel up to date. A link that has just come up may deliver packets only
    /// after that, so that the kernel accepts their sources and routes the replies.
    fn reconcile(
        &mut self,
        scope: &Scope,
        was_up: &[bool],
        changes: Vec<Vec<LaneChange>>,
    ) -> Result<(), Error> {
        if let Some(kernel) = &mut self.kernel {
            kernel.attach_links(&mut self.tables, scope, |tables, link| {
                match tables.up[link.slot as usize] {
                    true => !was_up[link.slot as usize],
                    false => matches!(state(tables, link), LinkState::NoAnswer | LinkState::Up),
                }
            });
        }
        self.publish(changes);
        let outcome = self.kernel.as_mut().map_or(Ok(()), |kernel| kernel.steer(&self.tables, scope));
        self.must_reconcile |= outcome.is_err();

        let attachments = self.tables.attachments.iter().zip(self.tables.up.iter());
        if attachments.clone().any(|(attachment, &is_up)| attachment.awaits_routes && is_up) {
            let routed = |(it, is_up): (&Attachment, &bool)| Attachment {
                awaits_routes: it.awaits_routes && !is_up,
                ..it.clone()
            };
            self.tables.attachments = attachments.map(routed).collect();
            self.publish(Vec::new());
        }
        outcome
    }

    /// Sends the tables to every worker, each with its part of `changes`.
    fn publish(&mut self, mut changes: Vec<Vec<LaneChange>>) {
        changes.resize_with(self.shared.workers.len(), Vec::new);
        let tables = Arc::new(self.tables.clone());
        for (worker, changes) in changes.into_iter().enumerate() {
            let tables = tables.clone();
            self.shared.command(worker, move |worker, now| worker.update(now, tables, changes));
        }
        self.published.retain(|tables| Arc::strong_count(tables) > 1);
        self.published.push(tables);
    }
}

fn state(tables: &Tables, link: &RunningLink) -> LinkState {
    let spec = &link.spec;
    if spec.local.is_some_and(|local| !tables.host.is_local(local)) {
        LinkState::NoLocalAddress
    } else if link.peer.is_some_and(|peer| tables.look_up(peer).hop.is_none()) {
        LinkState::NoRoute
    } else if spec.follows_routes && spec.interface.is_none() && !tables.is_peer_adjacent(link)
        || link.uses_ethernet() && link.peer.and_then(|peer| tables.segment_of(peer)).is_none()
    {
        LinkState::PeerNotAdjacent
    } else if link.answers.load(Ordering::Relaxed) {
        LinkState::Up
    } else {
        LinkState::NoAnswer
    }
}

/// Assigns a port's queues to the workers round-robin.
fn assign_queues(shared: &Shared, port: usize, queues: Vec<Queue>) {
    let mut by_worker: Vec<Vec<_>> = shared.workers.iter().map(|_| Vec::new()).collect();
    for (number, queue) in queues.into_iter().enumerate() {
        by_worker[number % shared.workers.len()].push(queue);
    }
    for (worker, queues) in by_worker.into_iter().enumerate() {
        shared.command(worker, move |worker, _| worker.set_queues(port, queues));
    }
}
