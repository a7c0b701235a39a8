//! The version in a border router's advertisements, which must never go backwards (RFC 6775 §8.1.1).
//!
//! It is the higher of the clock, which survives a new disk, and a number in a file, which survives a wrong clock.

use std::fs;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::UNIX_EPOCH;

use slimwire_links::radio::VERSIONS_PER_CHANGE;

use crate::atomic_file;

const FILE: &str = "abro-version";

static VERSIONS: Mutex<Versions> = Mutex::new(Versions { folder: None, unused: 0 });

struct Versions {
    folder: Option<PathBuf>,
    /// The first version that this process has not reserved.
    unused: u32,
}

/// Keeps the version in a file from now on.
pub(crate) fn keep_in(folder: PathBuf) {
    versions().folder = Some(folder);
}

pub(crate) fn reserve() -> u32 {
    versions().reserve(UNIX_EPOCH.elapsed().map_or(0, |time| time.as_secs() as u32))
}

fn versions() -> MutexGuard<'static, Versions> {
    VERSIONS.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Versions {
    fn reserve(&mut self, clock: u32) -> u32 {
        let load = |folder: &Path| fs::read_to_string(folder.join(FILE)).ok()?.trim().parse().ok();
        let first = clock.max(self.unused).max(self.folder.as_deref().and_then(load).unwrap_or(0));
        self.unused = first.saturating_add(VERSIONS_PER_CHANGE);
        if let Some(folder) = &self.folder
            && let Err(error) = store(folder, self.unused)
        {
            tracing::warn!(
                "cannot write {}: {error}; if the clock is set back before a restart, routers among the radio's \
                 nodes will ignore our advertisements: make the folder writable, or name another in STATE_DIRECTORY",
                folder.join(FILE).display()
            );
        }
        first
    }
}

fn store(folder: &Path, unused: u32) -> io::Result<()> {
    atomic_file::replace(&folder.join(FILE), format!("{unused}\n").as_bytes())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_restart_with_a_clock_that_was_set_back_goes_on_from_the_file() {
        let folder = tempfile::tempdir().unwrap();
        let restart = |clock| Versions { folder: Some(folder.path().join("new")), unused: 0 }.reserve(clock);
        assert_eq!(
            [restart(1_000), restart(1_000), restart(5), restart(2_000)],
            [1_000, 1_004, 1_008, 2_000]
        );
    }

    #[test]
    fn without_a_file_versions_still_rise() {
        let no_folder = tempfile::NamedTempFile::new().unwrap();
        let mut versions = Versions { folder: Some(no_folder.path().into()), unused: 0 };
        let versions = [1_000, 1_000, 5].map(|clock| versions.reserve(clock));
        assert_eq!(versions, [1_000, 1_004, 1_008]);
    }
}
