//! A radio link's files, in memory. A clone is the same disk.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use slimwire_links::Setup;
use slimwire_links::radio::Saved;
use slimwire_links::radio::store::{Reply, Request, Storage, Store};

#[derive(Clone, Default)]
pub(crate) struct Disk(Arc<Mutex<Files>>);

#[derive(Default)]
pub(crate) struct Files {
    pub key_file: String,
    pub state: Option<Box<Saved>>,
    /// How long ago the state seems to have been saved.
    pub age: Duration,
    pub saves: usize,
    pub unused_counter: u32,
    pub is_read_only: bool,
}

impl Disk {
    pub(crate) fn files(&self) -> MutexGuard<'_, Files> {
        self.0.lock().unwrap()
    }
}

impl Storage for Disk {
    fn open(&self, _setup: &Setup) -> Box<dyn Store> {
        Box::new(Open(self.clone(), VecDeque::new()))
    }
}

struct Open(Disk, VecDeque<Reply>);

impl Store for Open {
    fn request(&mut self, request: Request) {
        let mut files = self.0.files();
        self.1.push_back(match request {
            Request::Load => Reply::Loaded(files.state.clone().map(|state| (state, files.age))),
            Request::Save(state) => {
                (files.state, files.saves) = (Some(state), files.saves + 1);
                Reply::Saved
            }
            Request::ReadKeys(_) => Reply::Keys(files.key_file.parse().map_err(|error| format!("{error}"))),
            Request::ReserveFrameCounters(_) if files.is_read_only => {
                Reply::FrameCounters(Err("read-only".into()))
            }
            Request::ReserveFrameCounters(count) => {
                files.unused_counter += count;
                Reply::FrameCounters(Ok(files.unused_counter - count..files.unused_counter))
            }
        });
    }

    fn reply(&mut self) -> Option<Reply> {
        self.1.pop_front()
    }
}
