//! One AF_XDP socket, with a UMEM of its own.
//!
//! Every frame of the UMEM is in one place at a time: a kernel ring, or one of the lists here. Some are only
//! ever received into and the rest only ever sent from. All the `unsafe` in this file rests on that.

use std::io::{self, Write};
use std::num::NonZeroU32;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::time::{Duration, Instant};

use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags};
use xsk_rs::config::{BindFlags, FrameSize, LibxdpFlags, QueueSize, SocketConfig, UmemConfig};
use xsk_rs::{CompQueue, FillQueue, FrameDesc, RxQueue, Socket, TxQueue, Umem};

use super::bpf::backlog::{Backlog, MAX_BACKLOG};
use super::{ETHERNET_HEADER_LEN, MAX_PACKET, Macs, Queue, Receiver, Transmitter, VlanTag, ethtool};
use crate::batch::{BATCH, Batch, is_backlog};
use crate::doorbell::Pollable;
use crate::error::os_error;

const TX_FRAMES: u32 = 2048;
/// The kernel may give a frame back before it frees the frame's place on the ring that it took it from.
const TX_RING_LEN: u32 = 2 * TX_FRAMES;
/// Frames to receive into beyond the longest backlog, for those that are on their way to or from the kernel.
const SPARE_FRAMES: u32 = 256;
const COPY_CHUNK_LEN: u32 = 2048;
/// Intel's drivers round a buffer down to whole KiB after the kernel's headroom, so a smaller chunk holds 1,024 bytes.
const ZERO_COPY_CHUNK_LEN: u32 = 4096;
/// In zero-copy mode a frame that does not fit one chunk is lost, even if it is for the kernel.
pub(crate) const MAX_ZERO_COPY_MTU: usize = 3000;
/// A queue stays busy for a moment after its last socket closed.
const BUSY_TIMEOUT: Duration = Duration::from_secs(3);

pub(crate) struct Xsk {
    pub(crate) queue: Queue,
    pub(crate) handle: Handle,
}

/// The control side's view of a socket.
pub(crate) struct Handle {
    socket: OwnedFd,
    zero_copy: bool,
    backlog: Backlog,
}

/// The most memory that one socket on this interface locks.
pub(crate) fn locked_bytes(interface: &str) -> u64 {
    u64::from(TX_FRAMES + rx_frames(interface, true)) * u64::from(ZERO_COPY_CHUNK_LEN)
}

/// In zero-copy mode the NIC's own receive ring is filled with our frames too.
fn rx_frames(interface: &str, zero_copy: bool) -> u32 {
    const USUAL_RING_LEN: u32 = 1024;
    let in_nic = if zero_copy { ethtool::receive_ring_len(interface).unwrap_or(USUAL_RING_LEN) } else { 0 };
    MAX_BACKLOG + SPARE_FRAMES + in_nic
}

impl Xsk {
    /// Binds to a queue: in zero-copy mode if that is worth trying and the driver has it, else in copy mode.
    pub(crate) fn open(
        interface: &str,
        queue: u32,
        try_zero_copy: bool,
        backlog: Backlog,
    ) -> io::Result<Self> {
        let started = Instant::now();
        let is_busy = |error: &io::Error| error.raw_os_error() == Some(libc::EBUSY);
        let mut zero_copy = try_zero_copy;
        loop {
            match Self::bind(interface, queue, zero_copy, backlog.clone()) {
                Err(error) if is_busy(&error) && started.elapsed() < BUSY_TIMEOUT => {
                    std::thread::sleep(Duration::from_millis(20));
                }
                Err(_) if zero_copy => zero_copy = false,
                result => return result,
            }
        }
    }

    fn bind(interface: &str, queue: u32, zero_copy: bool, backlog: Backlog) -> io::Result<Self> {
        let rx_frames = rx_frames(interface, zero_copy);
        let rx_ring = QueueSize::new((rx_frames + TX_FRAMES / 2).next_power_of_two()).map_err(os_error)?;
        let tx_ring = QueueSize::new(TX_RING_LEN).map_err(os_error)?;
        let chunk =
            FrameSize::new(if zero_copy { ZERO_COPY_CHUNK_LEN } else { COPY_CHUNK_LEN }).map_err(os_error)?;
        let layout =
            UmemConfig::builder().frame_size(chunk).fill_queue_size(rx_ring).comp_queue_size(tx_ring).build();
        let frames = const { NonZeroU32::new(TX_FRAMES).unwrap() }.saturating_add(rx_frames);
        let (umem, mut free) = Umem::new(layout.map_err(os_error)?, frames, false).map_err(os_error)?;
        let mode = if zero_copy { BindFlags::XDP_ZEROCOPY } else { BindFlags::XDP_COPY };
        let config = SocketConfig::builder()
            .rx_queue_size(rx_ring)
            .tx_queue_size(tx_ring)
            .libxdp_flags(LibxdpFlags::XSK_LIBXDP_FLAGS_INHIBIT_PROG_LOAD)
            .bind_flags(mode | BindFlags::XDP_USE_NEED_WAKEUP)
            .build();
        let interface = interface.parse().map_err(os_error)?;
        // SAFETY: the UMEM is not shared, and libxdp loads no program of its own.
        let (tx, rx, rings) = unsafe { Socket::new(config, &umem, &interface, queue) }.map_err(os_error)?;
        let (mut fill, completion) = rings.ok_or_else(|| io::Error::other("a new UMEM has no rings"))?;
        // SAFETY: these frames are of this UMEM, and leave the only list that held them.
        unsafe { fill.produce(&free.split_off(TX_FRAMES as usize)) };

        // SAFETY: the socket stays open for as long as `rx` lives.
        let socket = unsafe { BorrowedFd::borrow_raw(rx.fd().as_raw_fd()) }.try_clone_to_owned()?;
        let readable = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?;
        readable.add(&socket, EpollEvent::new(EpollFlags::EPOLLIN, 0))?;
        let batch = [FrameDesc::default(); BATCH];
        let receiver =
            XskReceiver { umem: umem.clone(), rx, fill, readable, backlog: backlog.clone(), batch, count: 0 };
        let transmitter = XskTransmitter { umem, tx, completion, free, queued: Vec::with_capacity(BATCH) };
        let queue = Queue { receiver: Box::new(receiver), transmitter: Box::new(transmitter) };
        Ok(Self { queue, handle: Handle { socket, zero_copy, backlog } })
    }
}

impl Handle {
    pub(crate) fn is_zero_copy(&self) -> bool {
        self.zero_copy
    }

    /// The frames that were lost, by the names in `struct xdp_statistics`. Its last two fields count no loss.
    pub(crate) fn drops(&self) -> [(&'static str, u64); 4] {
        let mut values = [0u64; 6];
        let mut len = size_of_val(&values) as libc::socklen_t;
        // SAFETY: the kernel writes at most `len` bytes. If it fails, the values stay zero.
        unsafe {
            libc::getsockopt(
                self.socket.as_raw_fd(),
                libc::SOL_XDP,
                libc::XDP_STATISTICS,
                values.as_mut_ptr().cast(),
                &mut len,
            )
        };
        let [dropped, rx_invalid, tx_invalid, ring_full, ..] = values;
        [
            ("rx_dropped", dropped),
            ("rx_invalid_descs", rx_invalid),
            ("tx_invalid_descs", tx_invalid),
            ("rx_ring_full", ring_full + self.backlog.dropped()),
        ]
    }
}

impl AsFd for Handle {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

struct XskReceiver {
    umem: Umem,
    rx: RxQueue,
    fill: FillQueue,
    /// A worker sleeps on this. Each `poll` of the socket itself would make a zero-copy driver raise an interrupt.
    readable: Epoll,
    backlog: Backlog,
    batch: [FrameDesc; BATCH],
    /// How many of those are frames that we hold.
    count: usize,
}

impl Pollable for XskReceiver {
    fn fd(&self) -> BorrowedFd<'_> {
        self.readable.0.as_fd()
    }
}

/// What follows a frame's Ethernet header and VLAN tags. The XDP program has checked those.
#[inline]
fn ip_packet(frame: &mut [u8]) -> &mut [u8] {
    const TAG_TYPES: [[u8; 2]; 2] =
        [(libc::ETH_P_8021Q as u16).to_be_bytes(), (libc::ETH_P_8021AD as u16).to_be_bytes()];
    let mut start = ETHERNET_HEADER_LEN;
    while frame
        .get(..start)
        .and_then(<[u8]>::last_chunk)
        .is_some_and(|ethertype| TAG_TYPES.contains(ethertype))
    {
        start += VlanTag::LEN;
    }
    frame.get_mut(start..).unwrap_or_default()
}

impl Receiver for XskReceiver {
    fn refill(&mut self) -> usize {
        // SAFETY: nothing refers to these frames now, and `count` forgets them below. The ring always has room.
        unsafe { self.fill.produce(&self.batch[..self.count]) };
        self.backlog.release(self.count);
        if self.fill.needs_wakeup() {
            // It fails only when the interface is down.
            let _ = self.fill.wakeup(self.rx.fd_mut(), 0);
        }
        // SAFETY: the descriptors are overwritten with frames that the kernel has given up.
        self.count = unsafe { self.rx.consume(&mut self.batch) };
        if self.count == 0 {
            self.backlog.clear();
        }
        self.count
    }

    fn packets<'a>(&'a mut self, batch: &mut Batch<&'a mut [u8]>) {
        for frame in &mut self.batch[..self.count] {
            // SAFETY: the frame is ours until `refill` puts it back on the fill ring, which cannot happen while
            // `self` is borrowed. No two descriptors name the same frame.
            let data = unsafe { &mut *std::ptr::from_mut(self.umem.data_mut(frame).contents_mut()) };
            batch.push(ip_packet(data));
        }
    }

    fn has_backlog(&mut self) -> bool {
        is_backlog(self.rx.nb_avail_exact() as usize, MAX_BACKLOG as usize)
    }
}

struct XskTransmitter {
    umem: Umem,
    tx: TxQueue,
    completion: CompQueue,
    free: Vec<FrameDesc>,
    queued: Vec<FrameDesc>,
}

impl XskTransmitter {
    fn reclaim(&mut self) {
        let mut done = [FrameDesc::default(); BATCH];
        // SAFETY: the descriptors are overwritten with frames that the kernel has given up.
        while let count @ 1.. = unsafe { self.completion.consume(&mut done) } {
            self.free.extend_from_slice(&done[..count]);
        }
    }
}

impl Transmitter for XskTransmitter {
    fn send(&mut self, macs: &Macs, packet: &[u8]) -> bool {
        if self.queued.len() == BATCH || self.free.is_empty() {
            self.flush();
        }
        let Some(first_byte) = packet.first().filter(|_| packet.len() <= MAX_PACKET) else { return false };
        let Some(mut frame) = self.free.pop() else { return false };
        let ethertype = if first_byte >> 4 == 4 { libc::ETH_P_IP } else { libc::ETH_P_IPV6 } as u16;
        // SAFETY: the frame came from the free list, so nothing else refers to it.
        let mut data = unsafe { self.umem.data_mut(&mut frame) };
        let mut cursor = data.cursor();
        cursor.set_pos(0);
        // A chunk holds any frame that a hop's MTU allows.
        let mut append = |part: &[u8]| _ = cursor.write(part);
        append(&macs.destination);
        append(&macs.source);
        for tag in macs.tags.iter() {
            append(&tag.ethertype.to_be_bytes());
            append(&tag.id.to_be_bytes());
        }
        append(&ethertype.to_be_bytes());
        append(packet);
        self.queued.push(frame);
        true
    }

    fn flush(&mut self) -> bool {
        // SAFETY: the frames are of this UMEM, and leave our list. The ring always has room for them.
        unsafe { self.tx.produce(&self.queued) };
        self.queued.clear();
        // In copy mode the kernel sends only a few frames a call, so call for as long as that gets somewhere.
        let mut room = self.tx.nb_free_exact();
        while room < TX_RING_LEN && self.tx.needs_wakeup() && self.tx.wakeup().is_ok() {
            let before = std::mem::replace(&mut room, self.tx.nb_free_exact());
            if room == before {
                break;
            }
        }
        self.reclaim();
        room == TX_RING_LEN
    }
}
