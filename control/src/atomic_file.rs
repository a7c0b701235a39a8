//! Replaces a file atomically, so that a crash leaves either the old contents or the new.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, fchown};
use std::path::{Path, PathBuf};

/// Writes a file of the daemon's own, and its folder if that is missing.
pub(crate) fn replace(target: &Path, bytes: &[u8]) -> io::Result<()> {
    target.parent().map(fs::create_dir_all).transpose()?;
    StagedFile::write(target, bytes)?.commit()
}

/// New contents, synced to a temporary file beside the one that they will replace. Dropping it discards them.
pub(crate) struct StagedFile {
    path: PathBuf,
    target: PathBuf,
}

impl StagedFile {
    /// A full or read-only disk fails here, before anything has changed. A new file gets mode 0600.
    pub(crate) fn write(target: &Path, bytes: &[u8]) -> io::Result<Self> {
        let target = fs::canonicalize(target).unwrap_or_else(|_| target.to_owned());
        let original = fs::metadata(&target).ok();
        if original.as_ref().is_some_and(|original| original.permissions().readonly()) {
            return Err(io::Error::new(io::ErrorKind::PermissionDenied, "the file is read-only"));
        }
        // The name is fixed, so that crashes leave at most one temporary file behind.
        let name = target.file_name().unwrap_or_default().to_string_lossy();
        let staged = Self { path: target.with_file_name(format!(".{name}.new")), target };
        staged.discard();
        let mut file = File::options().write(true).create_new(true).mode(0o600).open(&staged.path)?;
        if let Some(original) = original {
            // Only root may change the owner. Any other user keeps at least the group, if they are in it.
            let _ = fchown(&file, Some(original.uid()), None);
            let _ = fchown(&file, None, Some(original.gid()));
            file.set_permissions(original.permissions())?;
        }
        file.write_all(bytes)?;
        file.sync_all()?;
        Ok(staged)
    }

    pub(crate) fn commit(self) -> io::Result<()> {
        let folder = self.target.parent().filter(|folder| folder.is_dir()).unwrap_or(Path::new("."));
        let folder = File::open(folder)?;
        fs::rename(&self.path, &self.target)?;
        folder.sync_all()
    }

    fn discard(&self) {
        let _ = fs::remove_file(&self.path);
    }
}

impl Drop for StagedFile {
    fn drop(&mut self) {
        self.discard();
    }
}
