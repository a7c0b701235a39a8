//! Samples every link's counters about once a second, for usage, advice and the rates on the status page.

mod reading;

use std::collections::BTreeMap;
use std::ops::Add;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant, SystemTime};

use slimwire_dataplane::{Dataplane, LinkStatus, Status, Totals, Traffic};

pub(crate) use reading::{Reading, Recent, comparable};

use crate::usage::{Tally, Usage};

const MIN_INTERVAL: Duration = Duration::from_secs(1);
const MAX_INTERVAL: Duration = Duration::from_secs(8);
/// A hub with many links is sampled less often, so that sampling takes about half a percent of a core.
const INTERVAL_PER_LINK: Duration = Duration::from_micros(800);

pub(crate) struct Meter {
    pub(crate) usage: Usage,
    readings: Mutex<Readings>,
}

/// The latest sample.
#[derive(Default)]
pub(crate) struct Readings {
    pub(crate) links: BTreeMap<String, Reading>,
    /// The rest of the dataplane's status. Its list of links is empty.
    pub(crate) rest: Status,
    /// The traffic and drops of the links that have been removed, so that the appliance's totals never fall.
    pub(crate) removed: Totals,
    /// Their [`comparable`] traffic, in both directions together.
    pub(crate) removed_comparable: Traffic,
}

impl Meter {
    pub(crate) fn new(usage: Usage) -> Self {
        Self { usage, readings: Mutex::default() }
    }

    pub(crate) fn readings(&self) -> MutexGuard<'_, Readings> {
        self.readings.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The dataplane's status now, and the totals of the links that it no longer has.
    pub(crate) fn status(&self, dataplane: &Dataplane) -> (Status, Totals) {
        let readings = self.readings();
        (dataplane.status(), readings.removed.clone())
    }

    /// Takes a sample, and returns the time until the next is due.
    pub(crate) fn sample(&self, dataplane: &Dataplane) -> Duration {
        let mut readings = self.readings();
        let mut status = dataplane.status();
        let (now, mut tally) = (Instant::now(), self.usage.tally(SystemTime::now()));
        for link in std::mem::take(&mut status.links) {
            readings.update(link, now, &mut tally);
        }
        readings.rest = status;
        (INTERVAL_PER_LINK * readings.links.len() as u32).clamp(MIN_INTERVAL, MAX_INTERVAL)
    }

    /// Brings one link's reading and usage up to date between two samples.
    pub(crate) fn sample_link(&self, dataplane: &Dataplane, name: &str) {
        let (mut readings, now) = (self.readings(), Instant::now());
        if let Some(link) = dataplane.link_status(name) {
            readings.update(link, now, &mut self.usage.tally(SystemTime::now()));
        }
    }

    /// Runs a change that removes these links from the dataplane, and counts their traffic up to their last byte.
    pub(crate) fn while_removing<E>(
        &self,
        dataplane: &Dataplane,
        names: &[String],
        change: impl FnOnce() -> Result<(), E>,
    ) -> Result<(), E> {
        // Locked throughout, so that no total is read while a link is in neither the dataplane nor `removed`.
        let mut readings = (!names.is_empty()).then(|| self.readings());
        let readers: Vec<_> = names.iter().filter_map(|name| dataplane.link_reader(name)).collect();
        change()?;
        if let Some(readings) = &mut readings {
            readings.retire(&self.usage, readers.into_iter().map(|read| read()));
        }
        Ok(())
    }

    /// Takes the final counters of links that have stopped.
    pub(crate) fn retire(&self, links: impl Iterator<Item = LinkStatus>) {
        self.readings().retire(&self.usage, links);
    }
}

impl Readings {
    fn update(&mut self, link: LinkStatus, now: Instant, tally: &mut Tally<'_>) {
        let reading = self.links.entry(link.name.clone()).or_insert_with(|| Reading::new(&link, now));
        let added = reading.update(link, now);
        tally.add(&reading.status.name, added);
    }

    fn retire(&mut self, usage: &Usage, links: impl Iterator<Item = LinkStatus>) {
        let (now, mut tally) = (Instant::now(), usage.tally(SystemTime::now()));
        for link in links {
            let mut reading = self.links.remove(&link.name).unwrap_or_else(|| Reading::new(&link, now));
            let added = reading.update(link, now);
            let LinkStatus { name, totals, .. } = reading.status;
            tally.add(&name, added);
            self.removed_comparable = comparable(&totals).into_iter().fold(self.removed_comparable, Add::add);
            self.removed.tx = self.removed.tx + totals.tx;
            self.removed.rx = self.removed.rx + totals.rx;
            for (reason, count) in totals.drops {
                *self.removed.drops.entry(reason).or_default() += count;
            }
        }
    }
}
