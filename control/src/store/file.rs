//! Keeps profiles and links in the config file.

use std::io;
use std::path::PathBuf;

use super::pieces::Pieces;
use super::{Apply, Edit, Store};
use crate::atomic_file::StagedFile;
use crate::config::{ConfigError, MAX_FILE_BYTES, Source};
use crate::refusal::Refusal;
use crate::text;

/// The store of a config without `[etcd]`.
pub(crate) fn local(source: &Source) -> Result<Box<dyn Store>, ConfigError> {
    Ok(match &source.file {
        Some(path) => Box::new(FileStore::new(path.clone(), source)?),
        None => Box::new(NoStore),
    })
}

/// The store of a config that came from no file, such as the demo's.
struct NoStore;

impl Store for NoStore {
    fn save(&mut self, _: &Edit<'_>, apply: Apply<'_>) -> Result<(), Refusal> {
        apply()
    }
}

struct FileStore {
    path: PathBuf,
    /// The file as we last read or wrote it.
    bytes: Vec<u8>,
    pieces: Pieces,
}

impl FileStore {
    fn new(path: PathBuf, source: &Source) -> Result<Self, ConfigError> {
        Ok(Self { path, bytes: source.bytes.clone(), pieces: Pieces::new(&source.document()?) })
    }

    fn check_untouched(&self) -> Result<(), Refusal> {
        match text::read(&self.path, MAX_FILE_BYTES) {
            Ok(bytes) if bytes == self.bytes => Ok(()),
            Err(cause) if cause.kind() != io::ErrorKind::NotFound => Err(self.unwritable(cause)),
            _ => Err(Refusal::EditedByHand(self.path.clone())),
        }
    }

    fn unwritable(&self, cause: io::Error) -> Refusal {
        Refusal::Unwritable { path: self.path.clone(), cause }
    }
}

impl Store for FileStore {
    fn save(&mut self, edit: &Edit<'_>, apply: Apply<'_>) -> Result<(), Refusal> {
        self.check_untouched()?;
        let revision = self.pieces.revise(edit).map_err(|cause| self.unwritable(io::Error::other(cause)))?;
        let text = self.pieces.text_with(&revision);
        let mut lines = self.bytes.split(|&byte| byte == b'\n');
        let crlf = lines.next().is_some_and(|first| first.contains(&b'\r'));
        let bytes = if crlf { text.replace('\n', "\r\n") } else { text }.into_bytes();
        if bytes.len() as u64 > MAX_FILE_BYTES {
            return Err(self.unwritable(io::ErrorKind::FileTooLarge.into()));
        }

        let staged = StagedFile::write(&self.path, &bytes).map_err(|cause| self.unwritable(cause))?;
        apply()?;
        // The disk and the dataplane took a while, in which an editor may have saved.
        self.check_untouched()?;
        staged.commit().map_err(|cause| self.unwritable(cause))?;
        self.bytes = bytes;
        self.pieces.accept(revision);
        Ok(())
    }
}
