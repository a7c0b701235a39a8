//! A modem emulator in place of a lab's bridge: a rate, a drop-tail buffer and a delay, in each direction.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use nix::sys::socket::{LinkAddr, MsgFlags, recvfrom, send, setsockopt, sockopt};
use nix::sys::time::TimeVal;
use slimwire_traffic::capture::ETHERNET_HEADER_LEN;

use crate::lab::{Lab, Tap};

/// The buffer holds this much at the modem's first rate, and keeps its size in bytes if the rate changes.
const BUFFER: Duration = Duration::from_millis(500);

/// What the line does to frames besides.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Impairments {
    /// Each frame is delayed by up to this much more, and so may be overtaken.
    pub jitter: Duration,
    pub loss: f64,
    /// Longer packets vanish.
    pub mtu: Option<usize>,
}

/// It stops when dropped.
pub(super) struct Modem(Arc<State>);

struct State {
    bits_per_second: AtomicU64,
    buffer_bits: f64,
    delay: Duration,
    impairments: Mutex<Impairments>,
    /// The Ethernet bytes that have entered the line from site A.
    bytes_from_a: AtomicU64,
    is_stopped: AtomicBool,
}

impl Modem {
    pub(super) fn start(lab: &Lab, bits_per_second: u64, round_trip: Duration) -> Self {
        lab.sky().sh("ip link delete sky");
        let state = Arc::new(State {
            bits_per_second: bits_per_second.into(),
            buffer_bits: bits_per_second as f64 * BUFFER.as_secs_f64(),
            delay: round_trip / 2,
            impairments: Mutex::default(),
            bytes_from_a: AtomicU64::new(0),
            is_stopped: AtomicBool::new(false),
        });
        let [a, b] = ["a", "b"].map(|side| Tap::frame_socket(lab.sky(), side));
        for (from, to, is_from_a) in [(a.try_clone().unwrap(), b.try_clone().unwrap(), true), (b, a, false)] {
            let (line, arrivals) = mpsc::channel();
            let state = state.clone();
            thread::spawn(move || state.admit(&from, &line, is_from_a));
            thread::spawn(move || deliver(&arrivals, &to));
        }
        Self(state)
    }

    pub(super) fn impair(&self, impairments: Impairments) {
        *self.0.impairments.lock().unwrap() = impairments;
    }

    pub(super) fn set_rate(&self, bits_per_second: u64) {
        self.0.bits_per_second.store(bits_per_second, Relaxed);
    }

    pub(super) fn bytes_from_a(&self) -> u64 {
        self.0.bytes_from_a.load(Relaxed)
    }
}

impl State {
    /// Gives each frame that fits the buffer its time of arrival at the far end.
    fn admit(&self, socket: &OwnedFd, line: &mpsc::Sender<(Instant, Vec<u8>)>, is_from_a: bool) {
        setsockopt(socket, sockopt::ReceiveTimeout, &TimeVal::new(0, 200_000)).unwrap();
        let (mut frame, mut busy_until) = ([0; 2048], Instant::now());
        let mut random = fastrand::Rng::with_seed(is_from_a.into());
        while !self.is_stopped.load(Relaxed) {
            let Ok((len, Some(from))) = recvfrom::<LinkAddr>(socket.as_raw_fd(), &mut frame) else {
                continue;
            };
            let (now, rate) = (Instant::now(), self.bits_per_second.load(Relaxed) as f64);
            let queued_bits = busy_until.saturating_duration_since(now).as_secs_f64() * rate;
            if from.pkttype() != nix::libc::PACKET_OUTGOING && queued_bits <= self.buffer_bits {
                busy_until = busy_until.max(now) + Duration::from_secs_f64(8.0 * len as f64 / rate);
                self.bytes_from_a.fetch_add(if is_from_a { len as u64 } else { 0 }, Relaxed);
                let Impairments { jitter, loss, mtu } = *self.impairments.lock().unwrap();
                if random.f64() >= loss && mtu.is_none_or(|mtu| len <= ETHERNET_HEADER_LEN + mtu) {
                    line.send((
                        busy_until + self.delay + jitter.mul_f64(random.f64()),
                        frame[..len].to_vec(),
                    ))
                    .unwrap();
                }
            }
        }
    }
}

/// Sends each frame at its time.
fn deliver(arrivals: &mpsc::Receiver<(Instant, Vec<u8>)>, socket: &OwnedFd) {
    let mut waiting: BinaryHeap<Reverse<(Instant, Vec<u8>)>> = BinaryHeap::new();
    loop {
        let wait =
            waiting.peek().map_or(BUFFER, |Reverse((due, _))| due.saturating_duration_since(Instant::now()));
        match arrivals.recv_timeout(wait) {
            Ok(arrival) => waiting.push(Reverse(arrival)),
            Err(mpsc::RecvTimeoutError::Disconnected) => return,
            // It fails once the test has deleted the cable.
            Err(_) => {
                _ = waiting
                    .pop()
                    .map(|Reverse((_, frame))| send(socket.as_raw_fd(), &frame, MsgFlags::empty()))
            }
        }
    }
}

impl Drop for Modem {
    fn drop(&mut self) {
        self.0.is_stopped.store(true, Relaxed);
    }
}
