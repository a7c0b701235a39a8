//! The files of radio links: each link's saved state and keys, and the frame counter that they all share.
//!
//! One thread serves all links' requests in order, so a link that is rebuilt loads what its predecessor saved.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, Receiver, Sender};
use std::sync::{Arc, OnceLock};
use std::task::Waker;
use std::time::{Duration, UNIX_EPOCH};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use slimwire_links::Setup;
use slimwire_links::radio::store::{Reply, Request, Storage, Store};
use slimwire_links::radio::{Keys, Saved};

use crate::config::Config;
use crate::{abro_version, atomic_file, state, text};

/// The format of both the state files and the counter file.
const VERSION: u32 = 1;
const COUNTER_FILE: &str = "frame-counter.json";
const MAX_KEY_FILE_BYTES: u64 = 64 << 10;
/// More than the state of a link whose tables are all full.
const MAX_STATE_BYTES: u64 = 256 << 20;

type Job = Box<dyn FnOnce(&Folders) + Send>;

static JOBS: OnceLock<Sender<Job>> = OnceLock::new();

struct Folders {
    state: PathBuf,
    /// Where relative paths of key files start.
    config: PathBuf,
}

/// While it lives, this process's radio links use the disk. Dropping it waits for their last saves.
pub struct RadioFiles(());

impl RadioFiles {
    /// Without this, as in the demo, radio links leave nothing behind.
    pub fn open(config: &Config) -> io::Result<Self> {
        abro_version::keep_in(state::folder());
        let folders = Folders { state: state::folder(), config: config.source.resolve(Path::new("")) };
        let (jobs, queue) = mpsc::channel::<Job>();
        let serve = move || queue.into_iter().for_each(|job| job(&folders));
        std::thread::Builder::new().name("radio files".into()).spawn(serve)?;
        JOBS.get_or_init(|| jobs);
        Ok(Self(()))
    }
}

impl Drop for RadioFiles {
    fn drop(&mut self) {
        let (done, finished) = mpsc::channel();
        if JOBS.get().is_some_and(|jobs| jobs.send(Box::new(move |_| _ = done.send(()))).is_ok()) {
            _ = finished.recv();
        }
    }
}

/// The storage of this process's radio links, if they have any.
pub(crate) fn storage() -> Option<impl Storage + 'static> {
    JOBS.get().cloned().map(Disk)
}

struct Disk(Sender<Job>);

impl Storage for Disk {
    fn open(&self, setup: &Setup) -> Box<dyn Store> {
        let (to_lane, replies) = mpsc::channel();
        let (name, lane, has_warned) = (setup.name.clone(), setup.waker.clone(), OnceLock::new());
        Box::new(DiskStore {
            jobs: self.0.clone(),
            link: Arc::new(Link { name, lane, to_lane, has_warned }),
            replies,
        })
    }
}

/// The queues are short, since a lane has at most one request of each kind outstanding.
struct DiskStore {
    jobs: Sender<Job>,
    link: Arc<Link>,
    replies: Receiver<Reply>,
}

struct Link {
    name: Arc<str>,
    lane: Waker,
    to_lane: Sender<Reply>,
    /// Set once a failure to save has been logged.
    has_warned: OnceLock<()>,
}

impl Store for DiskStore {
    fn request(&mut self, request: Request) {
        let link = self.link.clone();
        _ = self.jobs.send(Box::new(move |folders| {
            if link.to_lane.send(link.serve(folders, request)).is_ok() {
                link.lane.wake_by_ref();
            }
        }));
    }

    fn reply(&mut self) -> Option<Reply> {
        self.replies.try_recv().ok()
    }
}

#[derive(Serialize, Deserialize)]
struct StateFile {
    version: u32,
    /// In Unix time.
    saved_at: u64,
    state: Box<Saved>,
}

#[derive(Serialize, Deserialize)]
struct CounterFile {
    version: u32,
    /// No frame has had this counter or a higher one.
    unused: u32,
}

impl Link {
    fn serve(&self, folders: &Folders, request: Request) -> Reply {
        let (link, path) = (&*self.name, folders.state.join(format!("radio-{}.json", self.name)));
        let (shown, now) = (path.display(), UNIX_EPOCH.elapsed().map_or(0, |time| time.as_secs()));
        match request {
            Request::Load => {
                let file = read_json::<StateFile>(&path).unwrap_or_else(|error| {
                    tracing::warn!(
                        link,
                        "cannot read {shown}, so nodes are unknown until they next speak: {error}"
                    );
                    None
                });
                Reply::Loaded(
                    file.map(|file| (file.state, Duration::from_secs(now.saturating_sub(file.saved_at)))),
                )
            }
            Request::Save(state) => {
                if let Err(error) = write_json(&path, &StateFile { version: VERSION, saved_at: now, state })
                    && self.has_warned.set(()).is_ok()
                {
                    tracing::warn!(
                        link,
                        "cannot write {shown}: {error}; sleeping nodes will be unreachable after a restart, so make \
                         the folder writable, or name another in STATE_DIRECTORY"
                    );
                }
                Reply::Saved
            }
            Request::ReadKeys(file) => Reply::Keys(read_radio_keys(&folders.config.join(file))),
            Request::ReserveFrameCounters(count) => Reply::FrameCounters(reserve(&folders.state, count)),
        }
    }
}

/// Reads a file of IEEE 802.15.4 keys. An error never quotes its contents.
pub fn read_radio_keys(file: &Path) -> Result<Keys, String> {
    let read = || -> Result<Keys, Box<dyn std::error::Error>> {
        // Opening a FIFO or a tty could block for ever.
        if !file.metadata()?.is_file() {
            return Err("it is not a regular file".into());
        }
        Ok(text::decode(&text::read(file, MAX_KEY_FILE_BYTES)?)?.parse()?)
    };
    read().map_err(|error| format!("cannot use the key file {}: {error}", file.display()))
}

/// Records on disk that `count` more frame counters are used, and only then returns them.
///
/// All links and keys share the counter. Two links may have the same key and MAC address, and many nodes expect
/// a neighbour's counter to keep rising when the key changes.
fn reserve(folder: &Path, count: u32) -> Result<Range<u32>, String> {
    let path = folder.join(COUNTER_FILE);
    let reserve = || {
        fs::create_dir_all(folder)?;
        // Another daemon may use the same folder.
        let lock = File::open(folder)?;
        lock.lock()?;
        let first = read_json::<CounterFile>(&path)?.map_or(0, |file| file.unused);
        let unused =
            first.checked_add(count).ok_or_else(|| io::Error::other("all frame counters have been used"))?;
        write_json(&path, &CounterFile { version: VERSION, unused }).map(|()| first..unused)
    };
    reserve().map_err(|error| {
        format!(
            "cannot reserve frame counters in {}, so nothing is sent: {error}; make the folder writable, or if the \
             file is damaged or used up, replace every key and then delete the file",
            path.display()
        )
    })
}

/// `None` if there is no such file.
fn read_json<T: DeserializeOwned>(path: &Path) -> io::Result<Option<T>> {
    #[derive(Deserialize)]
    struct Versioned {
        version: u32,
    }
    let bytes = match text::read(path, MAX_STATE_BYTES) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
        read => read?,
    };
    match serde_json::from_slice::<Versioned>(&bytes)?.version {
        VERSION => Ok(Some(serde_json::from_slice(&bytes)?)),
        other => {
            Err(io::Error::other(format!("it has format version {other}, and this release reads {VERSION}")))
        }
    }
}

fn write_json(path: &Path, contents: &impl Serialize) -> io::Result<()> {
    atomic_file::replace(path, &serde_json::to_vec(contents)?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn frame_counters_are_given_out_once_or_not_at_all() {
        let folder = tempfile::tempdir().unwrap();
        assert_eq!([reserve(folder.path(), 10), reserve(folder.path(), 5)], [Ok(0..10), Ok(10..15)]);
        for (contents, cause) in [
            ("", "EOF"),
            (r#"{"version": 2}"#, "format version 2"),
            (r#"{"version": 1, "unused": 4294967290}"#, "have been used"),
        ] {
            fs::write(folder.path().join(COUNTER_FILE), contents).unwrap();
            assert!(reserve(folder.path(), 10).unwrap_err().contains(cause), "{cause}");
        }
    }
}
