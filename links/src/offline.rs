//! Runs one end of a link in virtual time, without a worker: for captures, simulations and benchmarks.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::Wake;

use crate::DropReason;
use slimwire_codecs::Time;
use slimwire_codecs::packet::Ip;

use super::{Lane, Link, Output, Path, PlainRoute, Setup, wire_len};
use crate::{Counters, Direction, Totals};

/// Something that came out of an [`Endpoint`]. Each holds a whole IP packet.
#[derive(Clone, Copy, Debug)]
pub enum Event<'a> {
    /// For the far end.
    Transmitted(&'a [u8]),
    /// Restored. Its source was not checked, and its TTL has not fallen.
    Delivered(&'a [u8]),
    /// Sent as it is, by the plain route.
    Bypassed(&'a [u8]),
    /// For the kernel.
    GivenToHost(&'a [u8]),
}

/// Takes each event, with its time.
pub trait Sink: FnMut(Time, Event<'_>) {}
impl<F: FnMut(Time, Event<'_>)> Sink for F {}

/// All the lanes of one link. Every call first runs the timers that are due by `now`.
pub struct Endpoint {
    link: Arc<dyn Link>,
    lanes: Vec<(Box<dyn Lane>, Counters)>,
    thread_counters: Arc<Counters>,
    woken: Arc<Woken>,
    deadline: Time,
    state: State,
}

/// Set when a lane has asked for another to be woken.
#[derive(Default)]
struct Woken(AtomicBool);

impl Wake for Woken {
    fn wake(self: Arc<Self>) {
        self.0.store(true, Relaxed);
    }
}

struct State {
    path: Path,
    up: bool,
}

impl Endpoint {
    /// Opens the lanes. `path` is the way to every address.
    pub fn new(link: impl Link, path: Path, seed: u64) -> Self {
        let thread_counters = Arc::<Counters>::default();
        let woken = Arc::<Woken>::default();
        let mut seeds = fastrand::Rng::with_seed(seed);
        let lanes = (0..link.lanes())
            .map(|lane| Setup {
                name: link.kind().into(),
                lane,
                seed: seeds.u64(..),
                waker: woken.clone().into(),
                thread_counters: thread_counters.clone(),
            })
            .map(|setup| (link.open(setup), Counters::default()))
            .collect();
        let state = State { path, up: false };
        Self { link: Arc::new(link), lanes, thread_counters, woken, deadline: Time::ZERO, state }
    }

    /// Carries a plain packet, whether or not the link is up.
    pub fn send(&mut self, now: Time, packet: &[u8], sink: &mut impl Sink) {
        self.advance(now, sink);
        let lane = self.lane_for(packet);
        let is_counted = self.link.counts_plain_packets();
        self.call(now, lane, sink, |lane, out| {
            if !is_counted {
                out.counters().plain(Direction::Tx, packet.len());
            }
            lane.send(now, packet, out);
        });
    }

    /// Like [`send`](Self::send), for several packets in one call, as a worker passes them. All take the first one's lane.
    #[cfg(test)]
    pub(crate) fn send_batch(&mut self, now: Time, packets: &[Ip<'_>], sink: &mut impl Sink) {
        self.advance(now, sink);
        let lane = self.link.lane_for_packet(packets[0]);
        self.call(now, lane, sink, |lane, out| lane.send_batch(now, packets, out));
    }

    /// Takes an IP packet from the far end, whether or not it matches a claim.
    pub fn receive(&mut self, now: Time, packet: &[u8], sink: &mut impl Sink) {
        self.advance(now, sink);
        let Some(arrival) = Ip::trimmed(packet) else {
            return self.thread_counters.dropped(DropReason::MalformedIp);
        };
        let lane = self.link.lane_for_arrival(arrival);
        self.call(now, lane, sink, |lane, out| {
            out.counters().wire(Direction::Rx, wire_len(arrival.bytes()));
            lane.receive(now, arrival, out);
        });
    }

    /// Runs the timers that are due by `now`, each at its own time.
    #[inline]
    pub fn advance(&mut self, now: Time, sink: &mut impl Sink) {
        while self.deadline <= now && self.deadline != Time::NEVER {
            // New lanes are due at the start of time, which a capture's clock is decades past.
            let due = if self.deadline == Time::ZERO { now } else { self.deadline };
            self.wake(due, sink);
        }
    }

    /// Wakes every lane, as their wakers would.
    pub fn wake(&mut self, now: Time, sink: &mut impl Sink) {
        loop {
            self.woken.0.store(false, Relaxed);
            for lane in 0..self.lanes.len() {
                self.call(now, lane, sink, |lane, out| lane.wake(now, out));
            }
            if !self.woken.0.load(Relaxed) {
                break;
            }
        }
        self.deadline = self.lanes.iter().map(|(lane, _)| lane.deadline()).min().unwrap_or(Time::NEVER);
    }

    /// Gives the lanes new settings, and says whether they could take them.
    pub fn reconfigure(&mut self, now: Time, new: &dyn Link, sink: &mut impl Sink) -> bool {
        let possible = self.link.can_reconfigure(new);
        for lane in (0..self.lanes.len()).filter(|_| possible) {
            self.call(now, lane, sink, |lane, out| lane.reconfigure(now, new, out));
        }
        possible
    }

    /// Takes an ICMP error about a wire packet.
    pub fn path_error(&mut self, now: Time, error: crate::PathError, sink: &mut impl Sink) {
        self.call(now, 0, sink, |lane, out| lane.path_error(now, error, out));
    }

    /// Sends whatever still waits, as at a clean exit.
    pub fn close(&mut self, now: Time, sink: &mut impl Sink) {
        for lane in 0..self.lanes.len() {
            self.call(now, lane, sink, |lane, out| lane.close(now, out));
        }
    }

    /// No timer is due before this.
    pub fn deadline(&self) -> Time {
        self.deadline
    }

    pub fn is_up(&self) -> bool {
        self.state.up
    }

    pub fn lane(&mut self, lane: usize) -> &mut dyn Lane {
        self.lanes[lane].0.as_mut()
    }

    /// The lane that would carry a plain packet.
    pub fn lane_for(&self, packet: &[u8]) -> usize {
        Ip::new(packet).map_or(0, |ip| self.link.lane_for_packet(ip))
    }

    pub fn counters(&self, lane: usize) -> &Counters {
        &self.lanes[lane].1
    }

    pub fn totals(&self) -> Totals {
        let mut totals = Totals::default();
        self.thread_counters.add_to(&mut totals);
        self.lanes.iter().for_each(|(_, counters)| counters.add_to(&mut totals));
        totals
    }

    #[inline]
    fn call(
        &mut self,
        now: Time,
        lane: usize,
        sink: &mut impl Sink,
        work: impl FnOnce(&mut dyn Lane, &mut dyn Output),
    ) {
        let Some((lane, counters)) = self.lanes.get_mut(lane) else {
            return self.thread_counters.dropped(DropReason::UnknownLane);
        };
        work(lane.as_mut(), &mut Recorder { now, sink, counters, state: &mut self.state });
        self.deadline = self.deadline.min(if self.woken.0.load(Relaxed) { now } else { lane.deadline() });
    }
}

struct Recorder<'a, S> {
    now: Time,
    sink: &'a mut S,
    counters: &'a Counters,
    state: &'a mut State,
}

impl<S: Sink> Output for Recorder<'_, S> {
    fn transmit(&mut self, packet: &[u8]) {
        self.counters.wire(Direction::Tx, wire_len(packet));
        (self.sink)(self.now, Event::Transmitted(packet));
    }

    fn deliver(&mut self, packet: &mut [u8]) {
        self.counters.plain(Direction::Rx, packet.len());
        (self.sink)(self.now, Event::Delivered(packet));
    }

    fn give_to_host(&mut self, packet: &[u8]) {
        (self.sink)(self.now, Event::GivenToHost(packet));
    }

    fn path(&mut self, _to: IpAddr) -> Option<Path> {
        Some(self.state.path)
    }

    fn plain_route(&mut self, to: IpAddr) -> Option<PlainRoute> {
        let prefix = ipnet::IpNet::new(to, 0).ok()?.trunc();
        Some(PlainRoute { prefix, is_via_peer: true, mtu: self.state.path.mtu })
    }

    fn bypass(&mut self, packet: &[u8]) {
        self.counters.wire(Direction::Tx, packet.len());
        (self.sink)(self.now, Event::Bypassed(packet));
    }

    fn accepts_plain(&mut self) -> bool {
        true
    }

    fn set_up(&mut self, up: bool) {
        self.state.up = up;
    }

    fn counters(&self) -> &Counters {
        self.counters
    }
}
