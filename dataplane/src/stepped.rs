//! A router in memory that runs on its caller's thread and clock, so that tests and benchmarks are repeatable.

use std::sync::Arc;

use slimwire_codecs::Time;

use crate::reconciler::Reconciler;
use crate::worker::{Shared, Worker};
use crate::{Error, LinkSpec, MemoryInterface, Status};

pub struct Stepped {
    shared: Arc<Shared>,
    reconciler: Reconciler,
    workers: Vec<Worker>,
}

impl Stepped {
    pub fn new(
        workers: usize,
        interfaces: Vec<MemoryInterface>,
        links: Vec<LinkSpec>,
    ) -> Result<Self, Error> {
        let shared = Arc::new(
            Shared::new(&vec![None; workers], None).map_err(Error::from_os("create an eventfd", &[]))?,
        );
        let mut reconciler = Reconciler::in_memory(shared.clone(), interfaces);
        reconciler.apply(links, &[])?;
        let workers = (0..workers).map(|me| Worker::new(me, shared.clone())).collect();
        let mut router = Self { shared, reconciler, workers };
        router.workers.iter_mut().for_each(|worker| worker.catch_up(Time::ZERO));
        router.reconciler.follow_links()?;
        router.workers.iter_mut().for_each(|worker| worker.catch_up(Time::ZERO));
        Ok(router)
    }

    /// Gives one worker a turn, and returns the number of packets that it took.
    pub fn step(&mut self, worker: usize, now: Time) -> usize {
        if self.shared.take_link_news() {
            // Only the kernel can refuse, and there is none.
            let _ = self.reconciler.follow_links();
        }
        self.workers[worker].turn(now, &self.shared).0
    }

    /// Gives the workers turns until none has a packet.
    pub fn run(&mut self, now: Time) {
        while (0..self.workers.len()).map(|worker| self.step(worker, now)).sum::<usize>() > 0 {}
    }

    /// Puts another cable into a port that has one queue, as of the next turn.
    pub fn replace_port(&mut self, port: usize, queue: crate::MemoryPort) {
        self.reconciler.replace_queues(port, vec![queue.into_queue()]);
    }

    pub fn status(&self) -> Status {
        Status::gather(&self.shared, self.reconciler.links(), self.reconciler.ports())
    }
}
