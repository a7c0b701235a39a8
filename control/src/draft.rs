//! Replaces a file in one step, so that a crash leaves either the old or the new.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, fchown};
use std::path::{Path, PathBuf};

/// Writes a file of the daemon's own, and its folder if that is missing.
pub(crate) fn replace(target: &Path, bytes: &[u8]) -> io::Result<()> {
    target.parent().map(fs::create_dir_all).transpose()?;
    Draft::write(target, bytes)?.publish()
}

/// New contents, safe on the disk beside the file that they are to replace. Dropping it discards them.
pub(crate) struct Draft {
    path: PathBuf,
    target: PathBuf,
}

impl Draft {
    /// Meets a full or read-only disk here, while nothing has changed yet. A new file is its owner's alone.
    pub(crate) fn write(target: &Path, bytes: &[u8]) -> io::Result<Self> {
        let target = fs::canonicalize(target).unwrap_or_else(|_| target.to_owned());
        let original = fs::metadata(&target).ok();
        if original.as_ref().is_some_and(|original| original.permissions().readonly()) {
            return Err(io::Error::new(io::ErrorKind::PermissionDenied, "the file is read-only"));
        }
        // One fixed name, so that crashes leave at most one draft behind.
        let name = target.file_name().unwrap_or_default().to_string_lossy();
        let draft = Self { path: target.with_file_name(format!(".{name}.new")), target };
        draft.discard();
        let mut file = File::options().write(true).create_new(true).mode(0o600).open(&draft.path)?;
        if let Some(original) = original {
            // Only root may give a file away. Anyone else keeps at least the group, if they are in it.
            let _ = fchown(&file, Some(original.uid()), None);
            let _ = fchown(&file, None, Some(original.gid()));
            file.set_permissions(original.permissions())?;
        }
        file.write_all(bytes)?;
        file.sync_all()?;
        Ok(draft)
    }

    pub(crate) fn publish(self) -> io::Result<()> {
        let folder = self.target.parent().filter(|folder| folder.is_dir()).unwrap_or(Path::new("."));
        let folder = File::open(folder)?;
        fs::rename(&self.path, &self.target)?;
        folder.sync_all()
    }

    fn discard(&self) {
        let _ = fs::remove_file(&self.path);
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        self.discard();
    }
}
