//! Starts named threads.

use std::thread::{self, JoinHandle};

use crate::Error;

pub(crate) fn spawn(name: String, work: impl FnOnce() + Send + 'static) -> Result<JoinHandle<()>, Error> {
    thread::Builder::new().name(name).spawn(work).map_err(Error::from_os("start a thread", &[]))
}
