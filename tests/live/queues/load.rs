//! Traffic from site A to site B: real TCP downloads, and UDP streams whose one-way delay is measured.

use std::io::{ErrorKind, Read, Write};
use std::net::{TcpListener, TcpStream, UdpSocket};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::{Duration, Instant};

use nix::sys::socket::{setsockopt, sockopt};
use slimwire_codecs::packet::{get_u16, rtp, set_u16, set_u32};

use crate::ipcomp::text;
use crate::lab::{HOST_B, Lab, PATIENCE};
use crate::trunk::noise;

/// A blocked thread looks this often to see whether the load has stopped.
const POLL: Option<Duration> = Some(Duration::from_millis(500));

/// A UDP stream at a constant rate.
#[derive(Clone, Copy)]
pub(super) struct Pattern {
    pub(super) payload_len: usize,
    pub(super) interval: Duration,
    pub(super) dscp: i32,
    pub(super) is_rtp: bool,
    /// Whether the payload compresses.
    pub(super) is_text: bool,
}

/// When each packet of a stream was sent, and its delay if it arrived.
#[derive(Clone, Default)]
pub(super) struct Stream(Arc<Mutex<Vec<Probe>>>);

type Probe = (Instant, Option<Duration>);

impl Stream {
    /// The delays of the packets that were sent in a period. A lost one's is `None`.
    pub(super) fn delays(&self, from: Instant, to: Instant) -> Vec<Option<Duration>> {
        let probes = self.0.lock().unwrap();
        probes.iter().filter(|(sent, _)| (from..to).contains(sent)).map(|&(_, delay)| delay).collect()
    }
}

/// Its threads end when it is dropped.
pub(super) struct Load<'a> {
    lab: &'a Lab,
    is_stopped: Arc<AtomicBool>,
}

impl<'a> Load<'a> {
    pub(super) fn new(lab: &'a Lab) -> Self {
        Self { lab, is_stopped: Arc::default() }
    }

    /// Starts endless CUBIC downloads of random bytes to an address of host B, and gives the count of what has arrived.
    pub(super) fn downloads(&self, count: usize, address: &str) -> Arc<AtomicU64> {
        let (arrived, data) = (Arc::<AtomicU64>::default(), Arc::new(noise(1 << 17)));
        for _ in 0..count {
            let listener = self.lab.host_b.enter(|| TcpListener::bind((address, 0)).unwrap());
            let (to, data, is_stopped) =
                (listener.local_addr().unwrap(), data.clone(), self.is_stopped.clone());
            // A thread starts in the namespace of the one that spawns it.
            self.lab.host_a.enter(|| {
                thread::spawn(move || {
                    let Ok(mut stream) = TcpStream::connect_timeout(&to, PATIENCE) else { return };
                    setsockopt(&stream, sockopt::TcpCongestion, &"cubic".into()).unwrap();
                    stream.set_write_timeout(POLL).unwrap();
                    let mut offset = 0;
                    while !is_stopped.load(Relaxed)
                        && let Some(len) = unless_timed_out(stream.write(&data[offset..]))
                    {
                        offset = (offset + len) % data.len();
                    }
                })
            });
            let (arrived, is_stopped) = (arrived.clone(), self.is_stopped.clone());
            thread::spawn(move || {
                setsockopt(
                    &listener,
                    sockopt::ReceiveTimeout,
                    &nix::sys::time::TimeVal::new(PATIENCE.as_secs() as _, 0),
                )
                .unwrap();
                let Ok((mut stream, _)) = listener.accept() else { return };
                stream.set_read_timeout(POLL).unwrap();
                while !is_stopped.load(Relaxed)
                    && let Some(len) = unless_timed_out(stream.read(&mut [0; 1 << 14]))
                {
                    arrived.fetch_add(len as u64, Relaxed);
                }
            });
        }
        arrived
    }

    /// Starts a stream of at most 65,536 packets. Each carries its number where RTP does.
    pub(super) fn stream(&self, pattern: Pattern) -> Stream {
        let receiver = self.lab.host_b.enter(|| UdpSocket::bind((HOST_B[0], 0)).unwrap());
        let sender = self.lab.host_a.enter(|| UdpSocket::bind("0.0.0.0:0").unwrap());
        let to = receiver.local_addr().unwrap();
        setsockopt(&sender, sockopt::Ipv4Tos, &(pattern.dscp << 2)).unwrap();
        receiver.set_read_timeout(POLL).unwrap();
        let stream = Stream::default();

        let (probes, is_stopped) = (stream.0.clone(), self.is_stopped.clone());
        thread::spawn(move || {
            let (data, started) = (if pattern.is_text { text } else { noise }(1 << 17), Instant::now());
            for number in (0..=u16::MAX).take_while(|_| !is_stopped.load(Relaxed)) {
                let mut payload = data[usize::from(number) * pattern.payload_len % (1 << 16)..]
                    [..pattern.payload_len]
                    .to_vec();
                (payload[rtp::FLAGS], payload[rtp::MARKER_TYPE]) =
                    (if pattern.is_rtp { rtp::VERSION_2 } else { 0 }, 18);
                set_u16(&mut payload, rtp::SEQUENCE, number);
                set_u32(&mut payload, rtp::TIMESTAMP, 160 * u32::from(number));
                set_u32(&mut payload, rtp::SSRC, to.port().into());
                thread::sleep((pattern.interval * number.into()).saturating_sub(started.elapsed()));
                probes.lock().unwrap().push((Instant::now(), None));
                let _ = sender.send_to(&payload, to);
            }
        });
        let (probes, is_stopped) = (stream.0.clone(), self.is_stopped.clone());
        thread::spawn(move || {
            let mut payload = [0; 2048];
            while !is_stopped.load(Relaxed) {
                if receiver.recv(&mut payload).is_ok() {
                    let (sent, delay) =
                        &mut probes.lock().unwrap()[usize::from(get_u16(&payload, rtp::SEQUENCE))];
                    *delay = Some(sent.elapsed());
                }
            }
        });
        stream
    }
}

impl Drop for Load<'_> {
    fn drop(&mut self) {
        self.is_stopped.store(true, Relaxed);
    }
}

/// The bytes moved, which a timeout makes zero. It is `None` once the connection has ended.
fn unless_timed_out(outcome: std::io::Result<usize>) -> Option<usize> {
    match outcome {
        Err(error) => (error.kind() == ErrorKind::WouldBlock).then_some(0),
        Ok(len) => (len > 0).then_some(len),
    }
}
