//! A host's private key, and all that its keyed links share: the way in for their datagrams, and the handshake queue.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use crossbeam::queue::{ArrayQueue, SegQueue};
use slimwire_codecs::Time;
use slimwire_codecs::packet::Ip;

use super::cookie::{self, Cookies};
use super::directory::Directory;
use super::exchange::{self, Job};
use super::keys::{PublicKey, SecretKey};
use super::message::{self, Endpoints, Initiation, Message, initiation};
use crate::trunk::outer::HEADROOM;
use crate::{Counters, DropReason};

/// About a second's work.
const MAX_WAITING: usize = 4096;
/// An initiation that has waited longer is dropped. Its sender tries again after a second, and would refuse our response.
const MAX_WAIT: Duration = Duration::from_millis(400);
/// With this many initiations waiting, cookies are required for `LOAD_MEMORY`.
const LOAD_THRESHOLD: usize = 64;
const LOAD_MEMORY: Duration = Duration::from_secs(1);
/// DSCP CS6, as for keepalives.
const NETWORK_CONTROL: u8 = 48 << 2;

/// The threads and the clock that keyed links need, and that this crate does not have.
pub trait Runtime: Send + Sync {
    /// Has [`Identity::work`] called soon, on a thread that is not a worker.
    fn notify(&self);

    /// Looks up a host name without blocking, and passes on its addresses, or none.
    fn resolve(&self, name: &str, done: Box<dyn FnOnce(Vec<IpAddr>) + Send>);

    /// The time since 1970.
    fn unix_time(&self) -> Duration;
}

pub struct Identity {
    pub(super) private: SecretKey,
    public: PublicKey,
    pub(super) runtime: Option<Box<dyn Runtime>>,
    pub(super) directory: Directory,
    cookies: Cookies,
    /// In nanoseconds.
    loaded_until: AtomicU64,
    /// Each with the time at which it came.
    initiations: ArrayQueue<(Initiation, Endpoints, Duration)>,
    /// Our handshakes to finish, and those to begin. They come first, in that order, so that neither a flood nor our
    /// own new work can hold up a handshake that is under way.
    jobs: [SegQueue<Job>; 2],
}

impl Identity {
    pub fn new(private: SecretKey, runtime: Box<dyn Runtime>) -> Arc<Self> {
        Self::build(private, Some(runtime), MAX_WAITING)
    }

    /// For links in virtual time. Handshakes run at once, on the caller's thread, and host names have no addresses.
    pub fn offline(private: SecretKey) -> Arc<Self> {
        Self::build(private, None, 1)
    }

    fn build(private: SecretKey, runtime: Option<Box<dyn Runtime>>, max_waiting: usize) -> Arc<Self> {
        Arc::new(Self {
            public: private.public_key(),
            private,
            runtime,
            directory: Directory::default(),
            cookies: Cookies::new(),
            loaded_until: 0.into(),
            initiations: ArrayQueue::new(max_waiting),
            jobs: Default::default(),
        })
    }

    pub fn public_key(&self) -> PublicKey {
        self.public
    }

    /// Takes a datagram that came to a keyed link's port, and returns the key of the link that must check it. An
    /// initiation belongs to no link yet: it is queued, or dropped after a cookie has been passed to `reply`.
    #[inline]
    pub fn admit(
        &self,
        now: impl FnOnce() -> Time,
        arrival: Ip<'_>,
        reply: &mut dyn FnMut(&[u8]),
    ) -> Result<Option<PublicKey>, DropReason> {
        let message = Message::read(arrival)?;
        if message.kind == message::INITIATION {
            return self.take_initiation(now(), &message, reply).map(|()| None);
        }
        self.directory.find(&message).map(Some).ok_or(DropReason::ForeignFrame)
    }

    /// Does one waiting step of a handshake, and says whether there was any.
    pub fn work(&self, counters: &Counters) -> bool {
        let respond = |(message, endpoints, arrived)| match self.unix_time().abs_diff(arrived) > MAX_WAIT {
            true => Err(DropReason::TooManyHandshakes),
            false => exchange::respond(&self.private, &self.directory, &message, endpoints),
        };
        let job = self.jobs.iter().find_map(SegQueue::pop);
        let outcome = job.map(Job::run).or_else(|| self.initiations.pop().map(respond));
        outcome.map(|outcome| outcome.map_err(|reason| counters.dropped(reason))).is_some()
    }

    #[inline(never)]
    pub(super) fn take_initiation(
        &self,
        now: Time,
        message: &Message<'_>,
        reply: &mut dyn FnMut(&[u8]),
    ) -> Result<(), DropReason> {
        let (initiation, endpoints): (&Initiation, _) = (message.exactly()?, message.endpoints);
        if !cookie::is_equal(cookie::initiation_mac(self.public, initiation), &initiation[initiation::MAC1]) {
            return Err(DropReason::BadHandshake);
        }
        if self.initiations.len() >= LOAD_THRESHOLD {
            self.loaded_until.store((now + LOAD_MEMORY).as_nanos(), Relaxed);
        }
        if now.as_nanos() < self.loaded_until.load(Relaxed) {
            if !self.cookies.is_proven(now, endpoints.remote, initiation) {
                if let Some(cookie) = self.cookies.reply(now, self.public, endpoints.remote, initiation) {
                    wrap(&cookie, endpoints, reply);
                }
                return Err(DropReason::NeedsCookie);
            }
            if !self.cookies.allows(now, endpoints.remote.ip()) {
                return Err(DropReason::TooManyHandshakes);
            }
        }
        let Some(runtime) = &self.runtime else {
            return exchange::respond(&self.private, &self.directory, initiation, endpoints);
        };
        self.initiations
            .push((*initiation, endpoints, runtime.unix_time()))
            .map_err(|_| DropReason::TooManyHandshakes)?;
        runtime.notify();
        Ok(())
    }

    pub(super) fn submit(&self, job: Job) -> Result<(), DropReason> {
        let Some(runtime) = &self.runtime else { return job.run() };
        self.jobs[usize::from(matches!(job, Job::Initiate(..)))].push(job);
        runtime.notify();
        Ok(())
    }

    pub(super) fn unix_time(&self) -> Duration {
        self.runtime.as_ref().map_or(Duration::ZERO, |runtime| runtime.unix_time())
    }

    /// It rises for as long as the process lives, even if the clock is set back. The clock is read only to the
    /// millisecond, so that a far end cannot time our work with the private key by it.
    pub(super) fn next_timestamp(&self) -> u64 {
        static LAST: AtomicU64 = AtomicU64::new(0);
        LAST.fetch_max(Duration::from_millis(self.unix_time().as_millis() as u64).as_nanos() as u64, Relaxed);
        LAST.fetch_add(1, Relaxed) + 1
    }
}

/// Passes a handshake message to `send` as an IP packet.
pub(super) fn wrap(message: &[u8], endpoints: Endpoints, send: &mut dyn FnMut(&[u8])) {
    let buffer = &mut [0; HEADROOM + size_of::<Initiation>()][..HEADROOM + message.len()];
    buffer[HEADROOM..].copy_from_slice(message);
    send(endpoints.outer(NETWORK_CONTROL, false).wrap(endpoints.local.ip(), 0, fastrand::u16(..), buffer));
}
