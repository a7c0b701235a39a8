//! The handle that starts, changes, queries and stops the dataplane.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use slimwire_codecs::Time;
use strum::VariantArray;

use crate::fitness;
use crate::host::events::Events;
use crate::port::MemoryInterface;
use crate::reconciler::watch::Watched;
use crate::reconciler::{self, Kernel, Reconciler, heartbeat};
use crate::routing::RunningLink;
use crate::slow_path::Listeners;
use crate::stall::StallDetector;
use crate::tap::{Capture, TapSettings};
use crate::threads::spawn;
use crate::worker::{LaneId, Shared, Worker};
use crate::{
    Application, Codec, Context, ContextId, Direction, Error, Finding, LinkSpec, LinkStatus, Settings, Status,
};
use slimwire_links::trunk::protection::{Identity, SecretKey};
use slimwire_links::{IngressMatch, Lane, Table};

/// How long a worker may take to answer.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(10);
/// The most contexts that a worker lists between two batches.
const PAGE: usize = 256;
/// The reconciler gets longer than the slow path, since it may have to list a full Internet routing table.
const RECONCILER_STALL: Duration = Duration::from_secs(20);
const SLOW_PATH_STALL: Duration = Duration::from_secs(5);

/// A running dataplane. Its threads belong to the network namespace of the thread that started it, and dropping
/// it stops them and leaves the host as it was, but for the guard of keyed links. Its calls may block briefly.
pub struct Dataplane {
    shared: Arc<Shared>,
    reconciler: Arc<Watched>,
    listeners: Option<Arc<Listeners>>,
    workers: Vec<JoinHandle<()>>,
    other_threads: Vec<JoinHandle<()>>,
    reconciler_stall: StallDetector,
    slow_path_stall: StallDetector,
}

impl Dataplane {
    /// Takes over the ports, with no links yet.
    pub fn start(settings: &Settings) -> Result<Self, Error> {
        let findings = fitness::check_start(settings, &[]);
        refuse_fatal(&findings)?;
        let (device, index) = reconciler::create_slow_path(&settings.tun)?;
        findings.iter().for_each(|finding| tracing::warn!("{}", finding.message));

        let default_core = fitness::usable_cores().last().copied();
        let shared = new_shared(settings, default_core, Some(device))?;
        let events = Events::subscribe().map_err(Error::from_os("listen to netlink", &[]))?;
        let listeners = Listeners::new().map_err(Error::from_os("create an eventfd", &[]))?;
        let (kernel, heartbeats) = Kernel::new(settings, index, shared.workers.len())?;
        let reconciler = Reconciler::on_kernel(shared.clone(), kernel, settings.firewall, listeners.clone())?;
        let mut this = Self::launch(settings, shared.clone(), reconciler, Some((events, listeners)))?;
        this.other_threads.push(spawn("heartbeat".into(), move || heartbeat::run(&shared, heartbeats))?);
        Ok(this)
    }

    /// Runs a router whose interfaces are in memory. It has no slow path, and pins workers only to named cores.
    pub fn start_in_memory(settings: &Settings, interfaces: Vec<MemoryInterface>) -> Result<Self, Error> {
        refuse_fatal(&fitness::check_cores(&settings.cores))?;
        let shared = new_shared(settings, None, None)?;
        Self::launch(settings, shared.clone(), Reconciler::in_memory(shared, interfaces), None)
    }

    fn launch(
        settings: &Settings,
        shared: Arc<Shared>,
        reconciler: Reconciler,
        kernel: Option<(Events, Arc<Listeners>)>,
    ) -> Result<Self, Error> {
        let (events, listeners) = kernel.unzip();
        let reconciler = Watched::new(reconciler);
        let mut this = Self {
            shared,
            reconciler,
            listeners,
            workers: Vec::new(),
            other_threads: Vec::new(),
            reconciler_stall: StallDetector::new("follows routes and link states", RECONCILER_STALL),
            slow_path_stall: StallDetector::new("reads the slow path", SLOW_PATH_STALL),
        };
        for me in 0..this.shared.workers.len() {
            let (shared, reconciler, spin) = (this.shared.clone(), this.reconciler.clone(), settings.spin);
            this.workers.push(spawn(format!("worker {me}"), move || {
                if catch_unwind(AssertUnwindSafe(|| Worker::run(me, &shared, spin))).is_err() {
                    reconciler.fail(me);
                }
            })?);
        }
        let (shared, reconciler) = (this.shared.clone(), this.reconciler.clone());
        this.other_threads
            .push(spawn("reconciler".into(), move || reconciler.run(&shared, events.as_ref()))?);
        let shared = this.shared.clone();
        this.other_threads.push(spawn("huge pages".into(), move || crate::memory::run(&shared))?);
        if let Some(listeners) = this.listeners.clone() {
            let shared = this.shared.clone();
            this.other_threads.push(spawn("slow path".into(), move || listeners.run(&shared))?);
        }
        this.on_every_worker(|_, _| {}).map(|()| this)
    }

    /// Adds or replaces some links and removes others, wholly or not at all. No other link notices.
    /// When it returns, every worker uses the new links.
    pub fn apply(&self, put: Vec<LinkSpec>, remove: &[String]) -> Result<(), Error> {
        self.health()?;
        self.reconciler.lock().apply(put, remove)?;
        // Outside the lock, which failing open needs. The change stands even if a worker fails: `health` reports that.
        let _ = self.on_every_worker(|_, _| {});
        Ok(())
    }

    /// Starts the threads that run a private key's handshakes. They end when nothing holds the identity.
    pub fn start_identity(&self, private: SecretKey) -> Result<Arc<Identity>, Error> {
        crate::handshakes::start(&self.shared, private)
    }

    /// Runs an application on the first worker, in place of any earlier one. It is offered the packets that match
    /// `claims` and arrive on that worker's queues, so it should have a dataplane of one worker.
    pub fn set_application(
        &self,
        application: Option<Box<dyn Application>>,
        claims: Vec<IngressMatch>,
    ) -> Result<(), Error> {
        self.on_worker(0, move |worker, _| worker.set_application(application))?;
        self.reconciler.lock().set_application_claims(claims)?;
        self.on_every_worker(|_, _| {})
    }

    /// Fails if a thread that traffic depends on has ended or stalled. It never blocks. To detect a stall, it must be
    /// called several times a second.
    pub fn health(&self) -> Result<(), Error> {
        match self.reconciler.failed_worker.get() {
            Some(&worker) => Err(Error::WorkerFailed(worker)),
            // Those threads end first in a stop, while the lanes have yet to say goodbye.
            None if self.shared.stopping.load(Ordering::Relaxed) => Ok(()),
            None if self.other_threads.iter().any(JoinHandle::is_finished) => Err(Error::ThreadEnded),
            None => {
                let now = Instant::now();
                self.reconciler_stall.check(&self.shared.reconciler, now)?;
                crate::port::check_serial_threads(now)?;
                self.listeners.iter().try_for_each(|it| self.slow_path_stall.check(&it.doorbell, now))
            }
        }
    }

    pub fn status(&self) -> Status {
        let (links, ports, router) = {
            let reconciler = self.reconciler.lock();
            (reconciler.links(), reconciler.ports(), reconciler.router())
        };
        Status::gather(&self.shared, links, ports).with_router(router)
    }

    pub fn link_status(&self, name: &str) -> Option<LinkStatus> {
        let link = self.reconciler.lock().link(name);
        link.map(LinkStatus::gather)
    }

    /// Returns a function that reads a link's counters. It still works after the link has been removed, or the
    /// dataplane dropped, and then gives their final values.
    pub fn link_reader(&self, name: &str) -> Option<impl FnOnce() -> LinkStatus + use<>> {
        let link = self.reconciler.lock().link(name)?;
        Some(move || LinkStatus::gather(link))
    }

    /// Starts to copy a link's packets.
    pub fn capture(&self, link: &str, settings: TapSettings) -> Result<Capture, Error> {
        let link = self.link(link)?;
        let (capture, taps) = Capture::new(settings, link.opener.lanes());
        for (lane, tap) in taps.into_iter().enumerate() {
            let id = LaneId::new(&link, lane);
            self.on_worker(self.shared.owner(id), move |worker, _| worker.add_tap(id, tap))?;
        }
        Ok(capture)
    }

    /// Up to `limit` contexts of a link, from `from` on.
    pub fn contexts(&self, link: &str, from: Option<ContextId>, limit: usize) -> Result<Vec<Context>, Error> {
        let link = self.link(link)?;
        let tables = Codec::VARIANTS
            .iter()
            .flat_map(|&codec| Direction::VARIANTS.iter().map(move |&direction| Table { codec, direction }));
        let mut contexts = Vec::new();
        for (lane, table) in
            (0..link.opener.lanes()).flat_map(|lane| tables.clone().map(move |table| (lane, table)))
        {
            let start = ContextId { lane, table, id: 0 };
            let mut next = Some(from.map_or(start, |from| from.max(start)))
                .filter(|next| (next.lane, next.table) == (lane, table));
            while let Some(ContextId { id, .. }) = next.filter(|_| contexts.len() < limit) {
                let wanted = PAGE.min(limit - contexts.len());
                let (page, now) =
                    self.ask(&link, lane, move |lane, now| (lane.contexts(table, id, wanted), now))?;
                let after = page.get(wanted - 1).and_then(|last| last.id.checked_add(1));
                next = after.map(|id| ContextId { id, ..start });
                contexts.extend(page.into_iter().map(|info| Context {
                    id: ContextId { id: info.id, ..start },
                    age: now.since(info.created),
                    idle: now.since(info.last_used),
                    info,
                }));
            }
        }
        Ok(contexts)
    }

    /// Forgets a context, and says whether it was there.
    pub fn remove_context(&self, link: &str, id: ContextId) -> Result<bool, Error> {
        let link = self.link(link)?;
        Ok(id.lane < link.opener.lanes()
            && self.ask(&link, id.lane, move |lane, _| lane.remove_context(id.table, id.id))?)
    }

    pub fn flush_contexts(&self, link: &str) -> Result<(), Error> {
        let link = self.link(link)?;
        (0..link.opener.lanes()).try_for_each(|lane| self.ask(&link, lane, |lane, _| lane.flush_contexts()))
    }

    /// Runs `work` on a lane's worker, between two batches. It must be brief.
    pub fn with_lane<R: Send + 'static>(
        &self,
        link: &str,
        lane: usize,
        work: impl FnOnce(&mut dyn Lane, Time) -> R + Send + 'static,
    ) -> Result<R, Error> {
        self.ask(self.link(link)?.as_ref(), lane, work)
    }

    fn link(&self, name: &str) -> Result<Arc<RunningLink>, Error> {
        self.reconciler.lock().link(name).map(|(link, _)| link).ok_or_else(|| Error::NoSuchLink(name.into()))
    }

    fn ask<R: Send + 'static>(
        &self,
        link: &RunningLink,
        lane: usize,
        work: impl FnOnce(&mut dyn Lane, Time) -> R + Send + 'static,
    ) -> Result<R, Error> {
        let id = LaneId::new(link, lane);
        let answer = self.on_worker(self.shared.owner(id), move |worker, now| {
            worker.with_lane(id, |lane, out| {
                let answer = work(lane, now);
                // So that its gauges show what the work changed.
                lane.wake(now, out);
                answer
            })
        })?;
        answer.ok_or_else(|| Error::NoSuchLink(link.spec.name.clone()))
    }

    fn on_worker<R: Send + 'static>(
        &self,
        worker: usize,
        work: impl FnOnce(&mut Worker, Time) -> R + Send + 'static,
    ) -> Result<R, Error> {
        self.health()?;
        let (reply, answer) = crossbeam::channel::bounded(1);
        self.shared.command(worker, move |worker, now| drop(reply.send(work(worker, now))));
        answer.recv_timeout(ANSWER_TIMEOUT).map_err(|_| Error::WorkerFailed(worker))
    }

    fn on_every_worker(&self, work: fn(&mut Worker, Time)) -> Result<(), Error> {
        (0..self.workers.len()).try_for_each(|worker| self.on_worker(worker, work))
    }
}

impl Drop for Dataplane {
    fn drop(&mut self) {
        self.shared.stopping.store(true, Ordering::Relaxed);
        self.shared.reconciler.ring();
        self.other_threads.iter().for_each(|handle| handle.thread().unpark());
        self.listeners.iter().for_each(|listeners| listeners.doorbell.ring());
        self.reconciler.lock().let_go();
        // The second round sends the frames that one worker handed to another while its lanes closed.
        let closed = self.on_every_worker(Worker::close_lanes).and_then(|()| self.on_every_worker(|_, _| {}));
        (0..self.workers.len()).for_each(|worker| self.shared.command(worker, |worker, _| worker.stop()));
        // A stalled worker would never be joined.
        let workers = self.workers.drain(..).filter(|_| closed.is_ok());
        workers.chain(self.other_threads.drain(..)).for_each(|thread| drop(thread.join()));
    }
}

fn refuse_fatal(findings: &[Finding]) -> Result<(), Error> {
    let fatal: Vec<_> =
        findings.iter().filter(|finding| finding.fatal).map(|finding| finding.message.as_str()).collect();
    if fatal.is_empty() { Ok(()) } else { Err(Error::UnfitHost(fatal.join("\n"))) }
}

fn new_shared(
    settings: &Settings,
    default_core: Option<usize>,
    tun: Option<std::fs::File>,
) -> Result<Arc<Shared>, Error> {
    let cores = if settings.cores.is_empty() {
        vec![default_core]
    } else {
        settings.cores.iter().copied().map(Some).collect()
    };
    let mut shared = Shared::new(&cores, tun).map_err(Error::from_os("create an eventfd", &[]))?;
    for (port, &rate) in &settings.port_rates {
        shared.port_limits.insert(port.clone(), Arc::new(slimwire_links::RateLimit::new(Some(rate))));
    }
    Ok(Arc::new(shared))
}

#[cfg(test)]
mod tests {
    use std::sync::Barrier;
    use std::thread;

    use super::*;
    use slimwire_links::rohc::Rohc;

    #[test]
    fn a_change_waits_for_a_busy_worker() {
        let dataplane = Dataplane::start_in_memory(&Settings::default(), Vec::new()).unwrap();
        let link = LinkSpec::new("far", Vec::new(), Rohc::new(([198, 51, 100, 2], 5000).into()));
        let barrier = Arc::new(Barrier::new(2));
        let in_worker = barrier.clone();
        dataplane.shared.command(0, move |_, _| _ = (in_worker.wait(), in_worker.wait()));
        barrier.wait();
        thread::scope(|scope| {
            let change = scope.spawn(|| dataplane.apply(vec![link], &[]));
            while dataplane.link_status("far").is_none() && !change.is_finished() {
                thread::yield_now();
            }
            thread::sleep(Duration::from_millis(50));
            let returned_early = change.is_finished();
            barrier.wait();
            assert!(!returned_early && change.join().unwrap().is_ok());
        });
    }
}
