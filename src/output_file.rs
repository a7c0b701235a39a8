//! A file that appears under its name only once it is whole.

use std::fs::{self, File, Metadata, Permissions};
use std::io;
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use nix::fcntl::{AT_FDCWD, AtFlags, OFlag};
use tempfile::TempPath;

pub(crate) struct OutputFile {
    path: PathBuf,
    file: File,
    staging: Staging,
}

enum Staging {
    /// A pipe or a device, written directly.
    None,
    /// It has no name yet, so not even `kill -9` leaves it behind.
    Nameless,
    /// For file systems without nameless files.
    Hidden(TempPath),
}

impl OutputFile {
    /// Begins a file, or takes standard output for `-`. Refuses to replace `input`.
    pub(crate) fn create(path: &Path, input: &Metadata) -> Result<Self> {
        let is_dash = path == Path::new("-");
        let existing =
            if is_dash { stdout().and_then(|file| file.metadata()) } else { fs::metadata(path) }.ok();
        if existing.as_ref().is_some_and(|output| output.is_file() && is_same(output, input)) {
            bail!("{} is the input too, and would be overwritten; name another output", path.display());
        }
        // Follows a symbolic link, so that its target is replaced rather than itself.
        let target = fs::canonicalize(path).unwrap_or_else(|_| path.to_owned());
        let opened = match existing {
            _ if is_dash => stdout().map(|file| (file, Staging::None)),
            Some(output) if !output.is_file() => File::create(path).map(|file| (file, Staging::None)),
            Some(output) => stage_in(folder_of(&target), output.mode()),
            None => stage_in(folder_of(&target), 0o666),
        };
        let (file, staging) = opened.with_context(|| format!("cannot write {}", path.display()))?;
        Ok(Self { path: if is_dash { "standard output".into() } else { target }, file, staging })
    }

    pub(crate) fn name(&self) -> String {
        self.path.display().to_string()
    }

    pub(crate) fn handle(&self) -> io::Result<File> {
        self.file.try_clone()
    }

    /// Whether anything else printed on standard output would land in this file.
    pub(crate) fn is_stdout(&self) -> bool {
        let screen = stdout().and_then(|file| file.metadata());
        matches!((screen, self.file.metadata()), (Ok(screen), Ok(file)) if is_same(&screen, &file))
    }

    /// Gives the file its name. Dropped without this, it vanishes.
    pub(crate) fn keep(self) -> Result<()> {
        let cannot_write = || format!("cannot write {}", self.path.display());
        let hidden = match self.staging {
            Staging::None => return Ok(()),
            Staging::Hidden(hidden) => hidden,
            Staging::Nameless => {
                let source = descriptor_path(&self.file);
                let link = |name: &Path| {
                    Ok(nix::unistd::linkat(AT_FDCWD, &source, AT_FDCWD, name, AtFlags::AT_SYMLINK_FOLLOW)?)
                };
                let linked = tempfile::Builder::new().make_in(folder_of(&self.path), link);
                linked.with_context(cannot_write)?.into_temp_path()
            }
        };
        hidden.persist(&self.path).map_err(|failure| failure.error).with_context(cannot_write)
    }
}

fn stage_in(folder: &Path, mode: u32) -> io::Result<(File, Staging)> {
    match File::options().write(true).mode(mode).custom_flags(OFlag::O_TMPFILE.bits()).open(folder) {
        Ok(file) if descriptor_path(&file).exists() => Ok((file, Staging::Nameless)),
        Err(error) if error.kind() == io::ErrorKind::NotFound => Err(error),
        _ => {
            let named =
                tempfile::Builder::new().permissions(Permissions::from_mode(mode)).tempfile_in(folder)?;
            let (file, path) = named.into_parts();
            Ok((file, Staging::Hidden(path)))
        }
    }
}

fn descriptor_path(file: &File) -> PathBuf {
    format!("/proc/self/fd/{}", file.as_raw_fd()).into()
}

fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

fn stdout() -> io::Result<File> {
    io::stdout().as_fd().try_clone_to_owned().map(File::from)
}

fn is_same(one: &Metadata, other: &Metadata) -> bool {
    (one.dev(), one.ino()) == (other.dev(), other.ino())
}
