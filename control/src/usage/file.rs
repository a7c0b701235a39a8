//! Opens the usage database in the state folder: it creates a missing one, and replaces a damaged one.

use std::io::ErrorKind;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};
use std::time::UNIX_EPOCH;
use std::{fs, io};

use super::database::{Database, FORMAT};

const NAME: &str = "usage.redb";
const DAMAGED_PREFIX: &str = "usage.redb.damaged-";

/// Why usage cannot be saved or read.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum UsageError {
    #[error(
        "cannot use the usage database {}: {cause}; make room on its disk, and give this daemon a writable folder of \
         its own in STATE_DIRECTORY. Until then, new usage is kept in memory",
        .path.display()
    )]
    Unusable { path: PathBuf, cause: String },
    #[error(
        "the usage database {} has format {format}, and this release reads {FORMAT}; upgrade slimwire, or move the \
         file away",
        .path.display()
    )]
    OtherFormat { path: PathBuf, format: u64 },
}

impl UsageError {
    pub(super) fn unusable(folder: Option<&Path>, cause: &redb::Error) -> Self {
        Self::Unusable { path: folder.unwrap_or(Path::new("")).join(NAME), cause: cause.to_string() }
    }
}

/// Without a folder, the database is in memory.
pub(super) fn open(folder: Option<&Path>) -> Result<Database, UsageError> {
    let unusable = |cause| UsageError::unusable(folder, &cause);
    let Some(folder) = folder else { return Database::create(None).map_err(unusable) };
    let path = folder.join(NAME);
    let open = || {
        if !path.try_exists()? {
            create(folder, &path)?;
        }
        let database = Database::open(&path)?;
        database.format().map(|format| (database, format))
    };
    let opened = match guarded(open) {
        Err(cause) if is_damage(&cause) => set_aside(folder, &path, &cause).and_then(|()| guarded(open)),
        opened => opened,
    };
    match opened.map_err(unusable)? {
        (database, FORMAT) => Ok(database),
        (_, format) => Err(UsageError::OtherFormat { path, format }),
    }
}

/// redb may panic on a page that was damaged after the file was opened.
pub(super) fn guarded<T>(work: impl FnOnce() -> Result<T, redb::Error>) -> Result<T, redb::Error> {
    catch_unwind(AssertUnwindSafe(work))
        .unwrap_or_else(|_| Err(redb::Error::Corrupted("a page is invalid".into())))
}

/// A warning, for as long as a damaged database is in the folder.
pub(super) fn damage_warning(folder: &Path) -> Option<String> {
    let mut files = fs::read_dir(folder).ok()?.flatten();
    let damaged = files.find(|file| file.file_name().to_string_lossy().starts_with(DAMAGED_PREFIX))?;
    Some(format!(
        "the usage database was damaged, so a new one was started and earlier usage is missing; the old file is {}, \
         and moving or deleting it clears this warning",
        damaged.path().display()
    ))
}

/// The file gets its name only when it is complete, so an incomplete file of that name is damaged rather than new.
fn create(folder: &Path, path: &Path) -> Result<(), redb::Error> {
    let staged = folder.join(format!(".{NAME}.new"));
    fs::create_dir_all(folder)?;
    let _ = fs::remove_file(&staged);
    Database::create(Some(&staged)).inspect_err(|_| drop(fs::remove_file(&staged)))?;
    fs::rename(&staged, path)?;
    Ok(fs::File::open(folder)?.sync_all()?)
}

fn is_damage(error: &redb::Error) -> bool {
    let is_bad_data =
        |error: &io::Error| matches!(error.kind(), ErrorKind::InvalidData | ErrorKind::UnexpectedEof);
    match error {
        redb::Error::Io(error) => is_bad_data(error),
        other => matches!(other, redb::Error::Corrupted(_) | redb::Error::TableDoesNotExist(_)),
    }
}

fn set_aside(folder: &Path, path: &Path, cause: &redb::Error) -> Result<(), redb::Error> {
    let aside =
        folder.join(format!("{DAMAGED_PREFIX}{}", UNIX_EPOCH.elapsed().unwrap_or_default().as_secs()));
    fs::rename(path, &aside)?;
    tracing::error!(
        "the usage database is damaged ({cause}); moved it to {}, and starting a new one",
        aside.display()
    );
    Ok(())
}
