//! The threads that keyed links need besides the workers: one for handshakes, and a few that look up host names.

use std::net::{IpAddr, ToSocketAddrs};
use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use crossbeam::channel::{self, Sender};
use crossbeam::sync::{Parker, Unparker};
use slimwire_links::trunk::protection::{Identity, Runtime, SecretKey};

use crate::Error;
use crate::threads::spawn;
use crate::worker::Shared;

/// So that one slow name server does not hold up every link.
const RESOLVERS: usize = 4;

type LookUp = (String, Box<dyn FnOnce(Vec<IpAddr>) + Send>);

/// The threads end when this is dropped.
struct Threads {
    handshakes: Unparker,
    /// Each link has at most one waiting.
    look_ups: Sender<LookUp>,
}

pub(crate) fn start(shared: &Arc<Shared>, private: SecretKey) -> Result<Arc<Identity>, Error> {
    let (parker, (look_ups, waiting)) = (Parker::new(), channel::unbounded::<LookUp>());
    for waiting in std::iter::repeat_n(waiting, RESOLVERS) {
        spawn("resolver".into(), move || waiting.iter().for_each(|(name, done)| done(look_up(&name))))?;
    }
    let identity =
        Identity::new(private, Box::new(Threads { handshakes: parker.unparker().clone(), look_ups }));
    let (weak, shared) = (Arc::downgrade(&identity), Arc::downgrade(shared));
    spawn("handshakes".into(), move || {
        let work = || Some(weak.upgrade()?.work(&shared.upgrade()?.counters));
        while let Some(was_busy) = work() {
            if !was_busy {
                parker.park();
            }
        }
    })?;
    Ok(identity)
}

fn look_up(name: &str) -> Vec<IpAddr> {
    let found =
        (name, 0).to_socket_addrs().inspect_err(|cause| tracing::warn!("cannot look up {name}: {cause}"));
    found.into_iter().flatten().map(|address| address.ip()).collect()
}

impl Runtime for Threads {
    fn notify(&self) {
        self.handshakes.unpark();
    }

    fn resolve(&self, name: &str, done: Box<dyn FnOnce(Vec<IpAddr>) + Send>) {
        let _ = self.look_ups.send((name.into(), done));
    }

    fn unix_time(&self) -> Duration {
        UNIX_EPOCH.elapsed().unwrap_or_default()
    }
}

impl Drop for Threads {
    fn drop(&mut self) {
        self.handshakes.unpark();
    }
}
