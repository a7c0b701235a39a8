//! The control side of the dataplane. It follows the host and the links, and publishes tables to the workers.

mod kernel;
mod registry;
pub(crate) mod watch;

use std::sync::Arc;
use std::sync::atomic::Ordering;

pub(crate) use kernel::Kernel;

use crate::host::Host;
use crate::host::mirror::{Change, News};
use crate::port::{MemoryInterface, Queue};
use crate::routing::{PortInfo, RunningLink, Tables};
use crate::slow_path::Listeners;
use crate::worker::{LaneChange, Shared};
use crate::{Error, LinkSpec, LinkState, PortStatus};
use registry::Registry;

pub(crate) struct Reconciler {
    shared: Arc<Shared>,
    /// `None` in memory, and after we have let go.
    kernel: Option<Kernel>,
    memory_ports: Vec<PortStatus>,
    listeners: Option<Arc<Listeners>>,
    registry: Registry,
    /// What the workers have been sent, or are about to be.
    tables: Tables,
    /// Kept until the workers have let go, so that none of them has to free a large table.
    published: Vec<Arc<Tables>>,
    /// The last try at making the kernel agree with `tables` failed.
    must_steer_again: bool,
}

impl Reconciler {
    pub(crate) fn on_kernel(
        shared: Arc<Shared>,
        kernel: Kernel,
        listeners: Arc<Listeners>,
    ) -> Result<Self, Error> {
        let mut reconciler = Self { kernel: Some(kernel), listeners: Some(listeners), ..Self::new(shared) };
        reconciler.follow_host(&News::EVERYTHING).map(|()| reconciler)
    }

    pub(crate) fn in_memory(shared: Arc<Shared>, interfaces: Vec<MemoryInterface>) -> Self {
        let mut reconciler = Self::new(shared);
        reconciler.tables.host = Host::in_memory(&interfaces);
        reconciler.tables.ports = (1..)
            .zip(&interfaces)
            .map(|(interface, it)| PortInfo { interface, queues: it.queues.len() })
            .collect();
        for (port, MemoryInterface { name, queues, .. }) in interfaces.into_iter().enumerate() {
            reconciler.memory_ports.push(PortStatus {
                name,
                mode: "memory",
                queues: queues.len(),
                ..PortStatus::default()
            });
            deal(&reconciler.shared, port, queues.into_iter().map(|queue| queue.into_queue()).collect());
        }
        reconciler.publish(Vec::new());
        reconciler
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
            must_steer_again: false,
        }
    }

    /// Changes the links, wholly or not at all.
    pub(crate) fn apply(&mut self, put: Vec<LinkSpec>, remove: &[String]) -> Result<(), Error> {
        let specs = self.registry.preview(&put, remove)?;
        if let Some(listeners) = &self.listeners {
            self.tables.sockets =
                self.tables.sockets.for_claims(specs.iter().flat_map(|spec| spec.link.claims()))?.into();
            listeners.replace(self.tables.sockets.clone());
        }
        let changes = self.registry.change(&self.shared, put, remove);
        let before = std::mem::replace(&mut self.tables.links, self.registry.table().into());
        // A new link is down until its lanes have spoken, whatever had its slot before.
        let was_up = |link: &RunningLink| {
            before.get(link.slot).is_some_and(|old| old.spec.name == link.spec.name)
                && self.tables.up[link.slot as usize]
        };
        self.tables.up =
            self.tables.links.slots().iter().map(|link| link.as_deref().is_some_and(was_up)).collect();
        self.judge_links();
        self.publish(changes);
        self.steer().unwrap_or_else(|error| tracing::warn!("{error}"));
        Ok(())
    }

    /// Takes in a change of the host.
    fn follow_host(&mut self, news: &News) -> Result<(), Error> {
        let Some(kernel) = &mut self.kernel else { return Ok(()) };
        let change = kernel.read(&mut self.tables.host, news)?;
        if change < Change::Everything {
            if change == Change::Neighbours {
                self.publish(Vec::new());
            }
            return Ok(());
        }
        let ports = kernel.follow_ports(&self.tables.host, |port, queues| deal(&self.shared, port, queues));
        self.tables.ports = kernel.port_infos().collect();
        self.judge_links();
        self.publish(Vec::new());
        ports.and(self.steer())
    }

    /// Takes in what lanes have said of their far ends.
    pub(crate) fn follow_links(&mut self) -> Result<(), Error> {
        if !self.judge_links() {
            return Ok(());
        }
        self.publish(Vec::new());
        self.steer()
    }

    fn tidy(&mut self) {
        self.published.retain(|tables| Arc::strong_count(tables) > 1);
        if let Some(kernel) = &mut self.kernel {
            kernel.confirm_neighbours(&self.tables.host);
        }
    }

    /// Takes our program and routes out of the kernel, so that traffic takes the plain route.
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

    /// A link is reported up only once packets are being steered into it.
    fn published_state(&self, link: &RunningLink) -> LinkState {
        match self.state(link) {
            _ if self.tables.up[link.slot as usize] => LinkState::Up,
            LinkState::Up => LinkState::NoAnswer,
            down => down,
        }
    }

    fn state(&self, link: &RunningLink) -> LinkState {
        if link.spec.local.is_some_and(|local| !self.tables.host.is_local(local)) {
            LinkState::NoLocalAddress
        } else if link.peer.is_some_and(|peer| self.tables.look_up(peer).hop.is_none()) {
            LinkState::NoRoute
        } else if link.answers.load(Ordering::Relaxed) {
            LinkState::Up
        } else {
            LinkState::NoAnswer
        }
    }

    /// Decides which links are up, and says whether that has changed.
    fn judge_links(&mut self) -> bool {
        let mut up = self.tables.up.to_vec();
        for link in self.registry.iter() {
            let (state, name) = (self.state(link), &link.spec.name);
            let is_up = state == LinkState::Up;
            match (std::mem::replace(&mut up[link.slot as usize], is_up), is_up) {
                (false, true) => tracing::info!("link {name:?} is up"),
                (true, false) => {
                    tracing::warn!("link {name:?} is down: {}", <&str>::from(state).replace('_', " "))
                }
                _ => {}
            }
        }
        let changed = *up != *self.tables.up;
        self.tables.up = up.into();
        changed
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

    fn steer(&mut self) -> Result<(), Error> {
        let outcome = self.kernel.as_mut().map_or(Ok(()), |kernel| kernel.steer(&self.tables));
        self.must_steer_again = outcome.is_err();
        outcome
    }
}

/// Gives a port's queues to the workers in turn.
fn deal(shared: &Shared, port: usize, queues: Vec<Queue>) {
    let mut hands: Vec<Vec<_>> = shared.workers.iter().map(|_| Vec::new()).collect();
    for (number, queue) in queues.into_iter().enumerate() {
        hands[number % shared.workers.len()].push(queue);
    }
    for (worker, hand) in hands.into_iter().enumerate() {
        shared.command(worker, move |worker, _| worker.set_queues(port, hand));
    }
}
