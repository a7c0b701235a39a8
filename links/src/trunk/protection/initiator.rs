//! Decides when a link begins a handshake, and acts on the results of all its handshakes. The first lane runs it.

use std::net::{IpAddr, SocketAddr};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::Duration;

use slimwire_codecs::Time;

use super::Remote;
use super::channel::{Channel, View};
use super::cookie::{self, COOKIE_LIFETIME};
use super::exchange::Job;
use super::identity::wrap;
use super::message::{Endpoints, Mac, Message, Response, initiation, response};
use super::outcome::{Attempt, Outcome};
use super::transport::{SessionKeys, Usage};
use crate::trunk::wire::Wire;
use crate::{DropReason, Event, Output};

/// When keys that have carried packets are replaced. A handshake would cost a quiet link more than its traffic.
const REKEY_BUSY: Duration = Duration::from_secs(120);
const REKEY_LIGHT: Duration = Duration::from_secs(3600);
/// The end that responded last time waits this much longer, so that the two do not begin at once.
const RESPONDER_DELAY: Duration = Duration::from_secs(15);
/// Keys are wiped once a handshake has been wanted for this long.
const GIVE_UP: Duration = Duration::from_secs(90);
/// How long new keys get to bring the link up.
const SETTLING: Duration = Duration::from_secs(5);
/// The bounds of the time between attempts: at first, until `GIVE_UP`, and after it.
const RETRIES: [Duration; 3] = [Duration::from_secs(1), Duration::from_secs(5), Duration::from_secs(25)];
/// How many times we call where the far end was before we restarted. The address may be somebody else's by now.
const CALLS_TO_PREVIOUS_ENDPOINT: u8 = 3;

pub(super) struct Initiator {
    channel: Arc<Channel>,
    random: fastrand::Rng,
    /// The keys in use, and since when.
    current: (Weak<SessionKeys>, Time),
    /// Since when a handshake has been wanted, and how many were begun.
    wanted: Option<(Time, usize)>,
    has_given_up: bool,
    next_attempt: Time,
    deadline: Time,
    attempt: Option<Arc<Attempt>>,
    is_initiating: bool,
    /// The far end's cookie and when it expires; and whether the attempt has been sent again for the sake of one.
    cookie: Option<(Mac, Time)>,
    has_resent: bool,
    /// The addresses of the far end's host name.
    resolved: Vec<IpAddr>,
    is_resolving: bool,
    previous_endpoint: Option<SocketAddr>,
    /// The attempts so far, up to 255.
    calls: u8,
}

impl Initiator {
    pub(super) fn new(channel: Arc<Channel>, seed: u64) -> Self {
        channel.keys.identity.directory.add(&channel);
        let previous_endpoint = channel.lock().previous_endpoint;
        Self {
            channel,
            random: fastrand::Rng::with_seed(seed),
            current: (Weak::new(), Time::ZERO),
            wanted: None,
            has_given_up: false,
            next_attempt: Time::ZERO,
            deadline: Time::ZERO,
            attempt: None,
            is_initiating: false,
            cookie: None,
            has_resent: false,
            resolved: Vec::new(),
            is_resolving: false,
            previous_endpoint,
            calls: 0,
        }
    }

    pub(super) fn deadline(&self) -> Time {
        self.deadline
    }

    /// Acts on what the handshake thread has done, and says whether a handshake that we began is complete.
    pub(super) fn take_outcomes(&mut self, now: Time, out: &mut dyn Output) -> bool {
        let (outcomes, mut is_complete) = (std::mem::take(&mut self.channel.lock().outcomes), false);
        for outcome in outcomes {
            match outcome {
                Outcome::Initiated(attempt) => {
                    (self.is_initiating, self.has_resent) = (false, false);
                    self.attempt = attempt.filter(|_| self.wanted.is_some());
                    // On a busy hub it may have waited long for the handshake thread.
                    self.next_attempt = self.next_attempt.max(now + RETRIES[0]);
                    self.send_initiation(now, out);
                }
                Outcome::Responded { keys, message, endpoints } => {
                    self.channel.change(|state| state.view.pending = Some(keys));
                    transmit(&message, endpoints, out);
                }
                // Each attempt gives keys once only, so a repeated response cannot restart their counters.
                Outcome::Finished { attempt, keys, endpoints } => {
                    if self.attempt.take_if(|ours| Arc::ptr_eq(ours, &attempt)).is_some() {
                        self.channel.keys.identity.directory.follow(&self.channel, endpoints);
                        self.channel.change(|state| {
                            state.timestamp.accept_response(keys.theirs.timestamp);
                            state.view.endpoints = Some(endpoints);
                            self.channel.confirm(state, keys);
                        });
                        is_complete = true;
                    }
                }
                Outcome::Resolved(addresses) => {
                    self.is_resolving = false;
                    if !addresses.is_empty()
                        && std::mem::replace(&mut self.resolved, addresses) != self.resolved
                    {
                        self.next_attempt = now;
                    }
                }
            }
        }
        is_complete
    }

    /// Begins a handshake if one is due.
    pub(super) fn wake(&mut self, now: Time, view: &View, is_up: bool, out: &mut dyn Output) {
        let keys = view.confirmed[0].as_ref();
        if let Some(keys) = keys.filter(|keys| !std::ptr::eq(Arc::as_ptr(keys), self.current.0.as_ptr())) {
            (self.current, self.wanted, self.previous_endpoint) = ((Arc::downgrade(keys), now), None, None);
            out.counters().event(Event::Handshakes, 1);
        }
        let due = keys.map_or(now, |keys| self.replacement_time(keys, is_up));
        if due > now {
            (self.wanted, self.attempt, self.has_given_up, self.deadline) = (None, None, false, due);
            return;
        }
        let (since, _) = *self.wanted.get_or_insert_with(|| {
            (self.next_attempt, self.has_given_up) = (now, false);
            (now, 0)
        });
        if now >= since + GIVE_UP && !std::mem::replace(&mut self.has_given_up, true) {
            self.channel.change(|state| state.view = View::default());
        }
        if self.next_attempt <= now {
            self.next_attempt = now + self.try_handshake(now, since, view, is_up, out);
        }
        self.deadline = self.next_attempt;
    }

    pub(super) fn take_response(&mut self, message: &Message<'_>) -> Result<(), DropReason> {
        let (bytes, identity): (&Response, _) = (message.exactly()?, &self.channel.keys.identity);
        let attempt = self.attempt.as_ref().ok_or(DropReason::Replayed)?;
        let mac = cookie::response_mac(identity.public_key(), &attempt.message, bytes);
        if !cookie::is_equal(mac, &bytes[response::MAC1]) {
            return Err(DropReason::BadHandshake);
        }
        if attempt.is_busy.swap(true, Relaxed) {
            return Err(DropReason::TooManyHandshakes);
        }
        identity.submit(Job::Finish(self.channel.clone(), attempt.clone(), *bytes, message.endpoints))
    }

    pub(super) fn take_cookie(
        &mut self,
        now: Time,
        message: &Message<'_>,
        out: &mut dyn Output,
    ) -> Result<(), DropReason> {
        let attempt = self.attempt.as_ref().ok_or(DropReason::Replayed)?;
        let cookie = cookie::open_reply(self.channel.keys.peer, &attempt.message, message.exactly()?);
        self.cookie = Some((cookie.ok_or(DropReason::BadHandshake)?, now + COOKIE_LIFETIME));
        if !std::mem::replace(&mut self.has_resent, true) {
            self.send_initiation(now, out);
        }
        Ok(())
    }

    fn replacement_time(&self, keys: &SessionKeys, is_up: bool) -> Time {
        let since = self.current.1;
        let delay = if keys.is_initiator { Duration::ZERO } else { RESPONDER_DELAY };
        match keys.usage() {
            _ if !is_up => since + SETTLING,
            Usage::Idle => Time::NEVER,
            Usage::Light => since + REKEY_LIGHT + delay,
            Usage::Busy => since + REKEY_BUSY + delay,
            Usage::Exhausted => since,
        }
    }

    /// Returns how long to wait before the next attempt.
    fn try_handshake(
        &mut self,
        now: Time,
        since: Time,
        view: &View,
        is_up: bool,
        out: &mut dyn Output,
    ) -> Duration {
        let count = self.wanted.as_mut().map_or(0, |(_, count)| std::mem::replace(count, *count + 1));
        if !is_up {
            self.resolve();
        }
        let resolved = self.resolved.iter().filter(|&&address| out.path(address).is_some());
        let resolved: Vec<_> = resolved.map(|&address| SocketAddr::new(address, self.channel.port)).collect();
        let configured =
            self.channel.fixed_remote().or(resolved.get(count / 2 % resolved.len().max(1)).copied());
        // The far end may still be where it last was, or back where the config says.
        let last = view.endpoints.map(|it| it.remote);
        let remote = if is_up || count.is_multiple_of(2) { last.or(configured) } else { configured.or(last) };
        let remote = remote.or(self.previous_endpoint.filter(|_| self.calls < CALLS_TO_PREVIOUS_ENDPOINT));
        let endpoints =
            remote.and_then(|remote| Some(super::route(&self.channel, view.endpoints, remote, out)?.0));
        if let Some(endpoints) = endpoints
            && !std::mem::replace(&mut self.is_initiating, true)
        {
            self.calls = self.calls.saturating_add(1);
            self.channel.lock().timestamp.begin_attempt();
            let _cannot_fail =
                self.channel.keys.identity.submit(Job::Initiate(self.channel.clone(), endpoints));
        }
        let longest = match (remote, endpoints) {
            // Nothing is sent without a path, so there is no need to back off.
            (Some(_), None) => RETRIES[0],
            _ => RETRIES[1 + usize::from(self.has_given_up)],
        };
        let interval =
            (now.since(since) / 2).clamp(RETRIES[0], longest).max(2 * self.channel.trunk.round_trip());
        // The timers of a hub's sites drift apart.
        interval.mul_f32(1.0 + self.random.f32() / 8.0)
    }

    fn resolve(&mut self) {
        let keys = &self.channel.keys;
        if let (Remote::Name(name), Some(runtime), false) =
            (&keys.remote, &keys.identity.runtime, self.is_resolving)
        {
            self.is_resolving = true;
            let channel = Arc::downgrade(&self.channel);
            let done = move |addresses| _ = channel.upgrade().map(|it| it.post(Outcome::Resolved(addresses)));
            runtime.resolve(name, Box::new(done));
        }
    }

    fn send_initiation(&self, now: Time, out: &mut dyn Output) {
        let Some(attempt) = &self.attempt else { return };
        let mut message = attempt.message;
        if let Some((cookie, _)) = self.cookie.filter(|&(_, expiry)| now < expiry) {
            let mac = cookie::second_mac(&cookie, &message);
            message[initiation::MAC2].copy_from_slice(&mac);
        }
        transmit(&message, attempt.endpoints, out);
    }
}

impl Drop for Initiator {
    fn drop(&mut self) {
        self.channel.keys.identity.directory.remove(&self.channel);
    }
}

fn transmit(message: &[u8], endpoints: Endpoints, out: &mut dyn Output) {
    wrap(message, endpoints, &mut |packet| Wire::transmit(packet, None, out));
}
