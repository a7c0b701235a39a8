//! Each link's usage by UTC day and month, which outlasts restarts and the link itself.
//!
//! Counts gather in memory, and a thread of their own saves them. So a slow, full or failing disk delays nothing else.

mod database;
mod file;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

pub(crate) use file::UsageError;

use self::database::{Database, Rows, month_of};
use crate::view::usage::{DayUsage, LinkUsage, MonthUsage, Volumes};

/// Saves come sooner just after a start, so that a daemon which keeps crashing still records its usage.
const MIN_SAVE_INTERVAL: Duration = Duration::from_secs(2);
/// With the time between two samples, this keeps what a crash loses to under a minute.
const MAX_SAVE_INTERVAL: Duration = Duration::from_secs(50);
const DAYS_KEPT: Duration = Duration::from_hours(400 * 24);
/// While nothing can be saved, memory holds this many rows of one link and day. Beyond that, the oldest day is lost.
const MAX_UNSAVED_ROWS: usize = 500_000;

pub(crate) struct Usage {
    folder: Option<PathBuf>,
    started: Instant,
    /// Counts that no save has taken yet. It is never held while the disk is used.
    recent: Mutex<Rows>,
    storage: Mutex<Storage>,
    error: Mutex<Option<String>>,
}

#[derive(Default)]
struct Storage {
    /// It is closed after any error, and opened again for the next use.
    database: Option<Database>,
    unsaved: Rows,
    /// The number and rows of a save that reported an error, but may have reached the disk nevertheless.
    in_doubt: Option<(u64, Rows)>,
    expired_before: String,
}

/// Adds to the usage of one day.
pub(crate) struct Tally<'a> {
    rows: MutexGuard<'a, Rows>,
    day: String,
}

impl Usage {
    /// Without a folder, usage lasts only as long as the process.
    pub(crate) fn new(folder: Option<PathBuf>) -> Self {
        let (recent, storage, error) = Default::default();
        Self { folder, started: Instant::now(), recent, storage, error }
    }

    pub(crate) fn tally(&self, now: SystemTime) -> Tally<'_> {
        Tally { rows: lock(&self.recent), day: day_of(now) }
    }

    /// Why the last save failed, or why earlier usage is missing.
    pub(crate) fn error(&self) -> Option<String> {
        lock(&self.error).clone()
    }

    /// Saves what has been counted, and returns the time until the next save is due.
    pub(crate) fn save(&self) -> Duration {
        self.save_at(SystemTime::now());
        self.started.elapsed().clamp(MIN_SAVE_INTERVAL, MAX_SAVE_INTERVAL)
    }

    /// Saves, and closes the database.
    pub(crate) fn close(&self) {
        self.save();
        *lock(&self.storage) = Storage::default();
    }

    fn save_at(&self, now: SystemTime) {
        let first_kept = day_of(now.checked_sub(DAYS_KEPT).unwrap_or(UNIX_EPOCH));
        let saved = self.with_database(|database, storage| {
            if !storage.unsaved.is_empty() {
                let save = database.saves()? + 1;
                let (_, rows) = storage.in_doubt.insert((save, std::mem::take(&mut storage.unsaved)));
                database.add(rows, save)?;
                storage.in_doubt = None;
            }
            if storage.expired_before != first_kept {
                database.expire(&first_kept)?;
                storage.expired_before = first_kept;
            }
            Ok(())
        });
        let error = saved.err().map(|error| error.to_string());
        let error = error.or_else(|| file::damage_warning(self.folder.as_deref()?));
        let previous = std::mem::replace(&mut *lock(&self.error), error.clone());
        match (previous, error) {
            (None, Some(error)) => tracing::error!("{error}"),
            (Some(_), None) => tracing::info!("the usage database is in order again"),
            _ => {}
        }
    }

    pub(crate) fn of_link(&self, link: &str) -> Result<LinkUsage, UsageError> {
        let periods = self.with_database(|database, storage| {
            let mut periods = database.link(link)?;
            for (day, volumes) in
                storage.unsaved.iter().filter_map(|(day, links)| Some((day, links.get(link)?)))
            {
                *periods.entry(day.clone()).or_default() += *volumes;
            }
            Ok(periods)
        })?;
        let mut months = BTreeMap::<_, Volumes>::new();
        for (period, &volumes) in &periods {
            *months.entry(month_of(period).to_owned()).or_default() += volumes;
        }
        let days = periods.into_iter().filter(|(period, _)| period != month_of(period));
        Ok(LinkUsage {
            months: months.into_iter().map(|(month, volumes)| MonthUsage { month, volumes }).collect(),
            days: days.map(|(day, volumes)| DayUsage { day, volumes }).collect(),
        })
    }

    /// The usage of each link in a month such as `2026-12`.
    pub(crate) fn of_month(&self, month: &str) -> Result<BTreeMap<String, Volumes>, UsageError> {
        self.with_database(|database, storage| {
            let mut sums = database.month(month)?;
            let days = storage.unsaved.iter().filter(|(day, _)| month_of(day) == month);
            for (link, &volumes) in days.flat_map(|(_, links)| links) {
                *sums.entry(link.clone()).or_default() += volumes;
            }
            Ok(sums)
        })
    }

    /// Runs `work` at a moment when each count is either in the database or in `unsaved`.
    fn with_database<T>(
        &self,
        work: impl FnOnce(&Database, &mut Storage) -> Result<T, redb::Error>,
    ) -> Result<T, UsageError> {
        let (folder, storage) = (self.folder.as_deref(), &mut *lock(&self.storage));
        let recent = std::mem::take(&mut *lock(&self.recent));
        storage.keep_unsaved(recent);
        let database = storage.database.take().map_or_else(|| file::open(folder), Ok)?;
        let outcome = file::guarded(|| {
            let saves = database.saves()?;
            if let Some((_, rows)) = storage.in_doubt.take().filter(|(save, _)| saves < *save) {
                storage.keep_unsaved(rows);
            }
            let value = work(&database, storage)?;
            storage.database = Some(database);
            Ok(value)
        });
        outcome.map_err(|cause| UsageError::unusable(folder, &cause))
    }
}

impl Storage {
    fn keep_unsaved(&mut self, rows: Rows) {
        for (day, links) in rows {
            let unsaved = self.unsaved.entry(day).or_default();
            links.into_iter().for_each(|(link, volumes)| *unsaved.entry(link).or_default() += volumes);
        }
        while self.unsaved.values().map(BTreeMap::len).sum::<usize>() > MAX_UNSAVED_ROWS
            && let Some((day, _)) = self.unsaved.pop_first()
        {
            tracing::error!("the unsaved usage of {day} no longer fits in memory, and is lost");
        }
    }
}

impl Tally<'_> {
    pub(crate) fn add(&mut self, link: &str, volumes: Volumes) {
        if volumes != Volumes::default() {
            *self.rows.entry(self.day.clone()).or_default().entry(link.to_owned()).or_default() += volumes;
        }
    }
}

pub(crate) fn this_month() -> String {
    month_of(&day_of(SystemTime::now())).to_owned()
}

/// The UTC date, such as `2026-12-24`.
fn day_of(time: SystemTime) -> String {
    let last_second_of_9999 = UNIX_EPOCH + Duration::from_secs(253_402_300_799);
    let mut text = humantime::format_rfc3339_seconds(time.clamp(UNIX_EPOCH, last_second_of_9999)).to_string();
    text.truncate("2026-12-24".len());
    text
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
