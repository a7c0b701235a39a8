//! The version in a border router's advertisements, which must never go backwards (RFC 6775 §8.1.1).
//!
//! It follows the clock, so that it survives a new disk, and a file, so that it survives a wrong clock.

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};
use std::time::UNIX_EPOCH;
use std::{env, fs};

use slimwire_dataplane::link::radio::VERSIONS_PER_CHANGE;

const USUAL_FOLDER: &str = "/var/lib/slimwire";
const FILE: &str = "abro-version";

/// The first version that this process has not reserved.
static UNUSED: Mutex<u32> = Mutex::new(0);

pub(crate) fn reserve() -> u32 {
    // systemd sets it from the unit's `StateDirectory`.
    let folder = env::var_os("STATE_DIRECTORY").map_or(USUAL_FOLDER.into(), PathBuf::from);
    let clock = UNIX_EPOCH.elapsed().map_or(0, |time| time.as_secs() as u32);
    reserve_in(&folder, clock, &mut UNUSED.lock().unwrap_or_else(PoisonError::into_inner))
}

fn reserve_in(folder: &Path, clock: u32, unused: &mut u32) -> u32 {
    let stored = fs::read_to_string(folder.join(FILE)).ok().and_then(|text| text.trim().parse().ok());
    let first = clock.max(*unused).max(stored.unwrap_or(0));
    *unused = first.saturating_add(VERSIONS_PER_CHANGE);
    if let Err(error) = store(folder, *unused) {
        tracing::warn!(
            "cannot write {}: {error}; if the clock is set back before a restart, routers among the radio's nodes \
             will ignore our advertisements: make the folder writable, or name another in STATE_DIRECTORY",
            folder.join(FILE).display()
        );
    }
    first
}

fn store(folder: &Path, unused: u32) -> io::Result<()> {
    fs::create_dir_all(folder)?;
    let mut file = tempfile::NamedTempFile::new_in(folder)?;
    writeln!(file, "{unused}")?;
    file.as_file().sync_all()?;
    file.persist(folder.join(FILE))?;
    fs::File::open(folder)?.sync_all()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_restart_with_a_clock_that_was_set_back_goes_on_from_the_file() {
        let folder = tempfile::tempdir().unwrap();
        let restart = |clock| reserve_in(&folder.path().join("new"), clock, &mut 0);
        assert_eq!(
            [restart(1_000), restart(1_000), restart(5), restart(2_000)],
            [1_000, 1_004, 1_008, 2_000]
        );
    }

    #[test]
    fn without_a_file_versions_still_rise() {
        let (file, mut unused) = (tempfile::NamedTempFile::new().unwrap(), 0);
        let versions = [1_000, 1_000, 5].map(|clock| reserve_in(file.path(), clock, &mut unused));
        assert_eq!(versions, [1_000, 1_004, 1_008]);
    }
}
