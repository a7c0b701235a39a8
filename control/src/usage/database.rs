//! The usage database, in redb. This is format 1:
//!
//! | Table | Key | Value |
//! | --- | --- | --- |
//! | `meta` | `format`; `saves` | 1; how many saves it has taken |
//! | `usage` | A period (`2026-12-24` or `2026-12`) and a link's name | The counts of [`Volumes::to_array`] |
//!
//! The period comes first, so that the rows which a save rewrites share their pages. A month's own row holds only
//! the days that have expired, and the month's usage is that row plus its remaining days.

use std::collections::BTreeMap;
use std::ops::Bound;
use std::path::Path;

use redb::backends::InMemoryBackend;
use redb::{Builder, Error, ReadableDatabase, ReadableTable, Table, TableDefinition};

use crate::view::usage::Volumes;

pub(super) const FORMAT: u64 = 1;
const META: TableDefinition<'_, &str, u64> = TableDefinition::new("meta");
const USAGE: TableDefinition<'_, Key<'static>, [u64; 6]> = TableDefinition::new("usage");
const CACHE_BYTES: usize = 8 << 20;
const MONTH_LEN: usize = "2026-12".len();

type Key<'a> = (&'a str, &'a str);

/// Usage by period, and then by link.
pub(super) type Rows = BTreeMap<String, BTreeMap<String, Volumes>>;

pub(super) struct Database(redb::Database);

/// The month of a period, which is a day or a month.
pub(super) fn month_of(period: &str) -> &str {
    period.get(..MONTH_LEN).unwrap_or(period)
}

impl Database {
    /// Opens a database, and verifies all its checksums.
    pub(super) fn open(path: &Path) -> Result<Self, Error> {
        Ok(Self(Builder::new().set_cache_size(CACHE_BYTES).set_check_integrity_on_open(true).open(path)?))
    }

    /// Makes an empty database, in a file or else in memory.
    pub(super) fn create(path: Option<&Path>) -> Result<Self, Error> {
        let database = match path {
            Some(path) => Builder::new().create(path)?,
            None => Builder::new().create_with_backend(InMemoryBackend::new())?,
        };
        let transaction = database.begin_write()?;
        transaction.open_table(META)?.insert("format", FORMAT)?;
        transaction.open_table(USAGE)?;
        transaction.commit()?;
        Ok(Self(database))
    }

    pub(super) fn format(&self) -> Result<u64, Error> {
        self.meta("format")
    }

    pub(super) fn saves(&self) -> Result<u64, Error> {
        self.meta("saves")
    }

    fn meta(&self, key: &str) -> Result<u64, Error> {
        Ok(self.0.begin_read()?.open_table(META)?.get(key)?.map_or(0, |value| value.value()))
    }

    /// Adds rows atomically, as save number `save`.
    pub(super) fn add(&self, rows: &Rows, save: u64) -> Result<(), Error> {
        let transaction = self.0.begin_write()?;
        transaction.open_table(META)?.insert("saves", save)?;
        let mut table = transaction.open_table(USAGE)?;
        for (period, links) in rows {
            links.iter().try_for_each(|(link, &volumes)| add_row(&mut table, (period, link), volumes))?;
        }
        drop(table);
        Ok(transaction.commit()?)
    }

    /// Folds the days before `first_kept` into their months, with one transaction for each day.
    pub(super) fn expire(&self, first_kept: &str) -> Result<(), Error> {
        let periods = periods(&self.0.begin_read()?.open_table(USAGE)?)?;
        for day in periods.iter().filter(|period| period.len() > MONTH_LEN && period.as_str() < first_kept) {
            let transaction = self.0.begin_write()?;
            let mut table = transaction.open_table(USAGE)?;
            for (link, volumes) in sum_by_link(&table, day)? {
                table.remove((day.as_str(), link.as_str()))?;
                add_row(&mut table, (month_of(day), &link), volumes)?;
            }
            drop(table);
            transaction.commit()?;
        }
        Ok(())
    }

    /// The rows of one link, by period.
    pub(super) fn link(&self, link: &str) -> Result<BTreeMap<String, Volumes>, Error> {
        let table = self.0.begin_read()?.open_table(USAGE)?;
        let mut rows = BTreeMap::new();
        for period in periods(&table)? {
            let row = table.get((period.as_str(), link))?.map(|row| Volumes::from_array(row.value()));
            rows.extend(row.map(|volumes| (period, volumes)));
        }
        Ok(rows)
    }

    /// The usage of each link in one month.
    pub(super) fn month(&self, month: &str) -> Result<BTreeMap<String, Volumes>, Error> {
        sum_by_link(&self.0.begin_read()?.open_table(USAGE)?, month)
    }
}

fn add_row(
    table: &mut Table<'_, Key<'static>, [u64; 6]>,
    key: Key<'_>,
    mut volumes: Volumes,
) -> Result<(), Error> {
    volumes += table.get(key)?.map(|row| Volumes::from_array(row.value())).unwrap_or_default();
    table.insert(key, volumes.to_array())?;
    Ok(())
}

/// Every period that has rows, found with one seek for each.
fn periods(table: &impl ReadableTable<Key<'static>, [u64; 6]>) -> Result<Vec<String>, Error> {
    let (mut periods, mut start) = (Vec::new(), String::new());
    loop {
        let Some(row) = table.range((start.as_str(), "")..)?.next() else { return Ok(periods) };
        let period = row?.0.value().0.to_owned();
        start = format!("{period}\0");
        periods.push(period);
    }
}

/// Sums the rows of the periods that start with `prefix`.
fn sum_by_link(
    table: &impl ReadableTable<Key<'static>, [u64; 6]>,
    prefix: &str,
) -> Result<BTreeMap<String, Volumes>, Error> {
    let (mut sums, end) = (BTreeMap::<_, Volumes>::new(), format!("{prefix}~"));
    for row in table.range((Bound::Included((prefix, "")), Bound::Excluded((end.as_str(), ""))))? {
        let (key, counts) = row?;
        *sums.entry(key.value().1.to_owned()).or_default() += Volumes::from_array(counts.value());
    }
    Ok(sums)
}
