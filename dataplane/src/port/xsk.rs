//! One AF_XDP socket, with a UMEM of its own.
//!
//! Every frame of the UMEM is in one place at a time: a kernel ring, or one of the lists here. Half are only
//! ever received into and half only ever sent from. All the `unsafe` in this file rests on that.

use std::io::{self, Write};
use std::num::NonZeroU32;
use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd};
use std::time::{Duration, Instant};

use xsk_rs::config::{BindFlags, FrameSize, LibxdpFlags, QueueSize, SocketConfig, UmemConfig};
use xsk_rs::{CompQueue, FillQueue, FrameDesc, RxQueue, Socket, TxQueue, Umem};

use super::{ETHERNET_HEADER_LEN, MAX_PACKET, Macs, Queue, Receiver, Transmitter};
use crate::batch::{BATCH, Batch, is_backlog};
use crate::doorbell::Pollable;
use crate::error::os_error;

/// For each direction.
const FRAMES: u32 = 2048;
/// The kernel may give a frame back before it frees the frame's place on the ring that it took it from.
const RING_LEN: u32 = 2 * FRAMES;
const CHUNK_LEN: u32 = 2048;
/// The locked memory of one socket.
pub(crate) const UMEM_LEN: u64 = 2 * FRAMES as u64 * CHUNK_LEN as u64;
/// A queue stays busy for a moment after its last socket closed.
const BUSY_PATIENCE: Duration = Duration::from_secs(3);

pub(crate) struct Xsk {
    pub(crate) queue: Queue,
    /// A second descriptor, for the XDP map and the statistics.
    pub(crate) socket: OwnedFd,
    pub(crate) zero_copy: bool,
}

impl Xsk {
    /// Binds to a queue: in zero-copy mode if that is worth trying and the driver has it, else in copy mode.
    pub(crate) fn open(interface: &str, queue: u32, try_zero_copy: bool) -> io::Result<Self> {
        let started = Instant::now();
        let is_busy = |error: &io::Error| error.raw_os_error() == Some(libc::EBUSY);
        let mut zero_copy = try_zero_copy;
        loop {
            match Self::bind(interface, queue, zero_copy) {
                Err(error) if is_busy(&error) && started.elapsed() < BUSY_PATIENCE => {
                    std::thread::sleep(Duration::from_millis(20));
                }
                Err(_) if zero_copy => zero_copy = false,
                result => return result,
            }
        }
    }

    fn bind(interface: &str, queue: u32, zero_copy: bool) -> io::Result<Self> {
        let ring = QueueSize::new(RING_LEN).map_err(os_error)?;
        let chunk = FrameSize::new(CHUNK_LEN).map_err(os_error)?;
        let layout =
            UmemConfig::builder().frame_size(chunk).fill_queue_size(ring).comp_queue_size(ring).build();
        let frames = const { NonZeroU32::new(2 * FRAMES).unwrap() };
        let (umem, mut free) = Umem::new(layout.map_err(os_error)?, frames, false).map_err(os_error)?;
        let mode = if zero_copy { BindFlags::XDP_ZEROCOPY } else { BindFlags::XDP_COPY };
        let config = SocketConfig::builder()
            .rx_queue_size(ring)
            .tx_queue_size(ring)
            .libxdp_flags(LibxdpFlags::XSK_LIBXDP_FLAGS_INHIBIT_PROG_LOAD)
            .bind_flags(mode | BindFlags::XDP_USE_NEED_WAKEUP)
            .build();
        let interface = interface.parse().map_err(os_error)?;
        // SAFETY: the UMEM is not shared, and libxdp loads no program of its own.
        let (tx, rx, rings) = unsafe { Socket::new(config, &umem, &interface, queue) }.map_err(os_error)?;
        let (mut fill, completion) = rings.ok_or_else(|| io::Error::other("a new UMEM has no rings"))?;
        // SAFETY: these frames are of this UMEM, and leave the only list that held them.
        unsafe { fill.produce(&free.split_off(FRAMES as usize)) };

        let receiver =
            XskReceiver { umem: umem.clone(), rx, fill, batch: [FrameDesc::default(); BATCH], count: 0 };
        let socket = receiver.fd().try_clone_to_owned()?;
        let transmitter = XskTransmitter { umem, tx, completion, free, queued: Vec::with_capacity(BATCH) };
        let queue = Queue { receiver: Box::new(receiver), transmitter: Box::new(transmitter) };
        Ok(Self { queue, socket, zero_copy })
    }
}

/// The kernel's drop counters for a socket.
pub(crate) fn statistics(socket: &OwnedFd) -> impl Iterator<Item = (&'static str, u64)> {
    /// The fields of `struct xdp_statistics`. The last, `tx_ring_empty_descs`, counts no loss.
    const NAMES: [&str; 5] =
        ["rx_dropped", "rx_invalid_descs", "tx_invalid_descs", "rx_ring_full", "rx_fill_ring_empty_descs"];
    let mut values = [0u64; 6];
    let mut len = size_of_val(&values) as libc::socklen_t;
    // SAFETY: the kernel writes at most `len` bytes. If it fails, the values stay zero.
    unsafe {
        libc::getsockopt(
            socket.as_raw_fd(),
            libc::SOL_XDP,
            libc::XDP_STATISTICS,
            values.as_mut_ptr().cast(),
            &mut len,
        )
    };
    NAMES.into_iter().zip(values)
}

struct XskReceiver {
    umem: Umem,
    rx: RxQueue,
    fill: FillQueue,
    batch: [FrameDesc; BATCH],
    /// How many of those are frames that we hold.
    count: usize,
}

impl Pollable for XskReceiver {
    fn fd(&self) -> BorrowedFd<'_> {
        // SAFETY: the socket stays open for as long as `self.rx` lives.
        unsafe { BorrowedFd::borrow_raw(self.rx.fd().as_raw_fd()) }
    }
}

impl Receiver for XskReceiver {
    fn refill(&mut self) -> usize {
        // SAFETY: nothing refers to these frames now, and `count` forgets them below. The ring always has room.
        unsafe { self.fill.produce(&self.batch[..self.count]) };
        if self.fill.needs_wakeup() {
            // It fails only when the interface is down.
            let _ = self.fill.wakeup(self.rx.fd_mut(), 0);
        }
        // SAFETY: the descriptors are overwritten with frames that the kernel has given up.
        self.count = unsafe { self.rx.consume(&mut self.batch) };
        self.count
    }

    fn packets<'a>(&'a mut self, batch: &mut Batch<&'a mut [u8]>) {
        for frame in &mut self.batch[..self.count] {
            // SAFETY: the frame is ours until `refill` puts it back on the fill ring, which cannot happen while
            // `self` is borrowed. No two descriptors name the same frame.
            let data = unsafe { &mut *std::ptr::from_mut(self.umem.data_mut(frame).contents_mut()) };
            batch.push(data.get_mut(ETHERNET_HEADER_LEN..).unwrap_or_default());
        }
    }

    fn has_backlog(&mut self) -> bool {
        self.count == BATCH && is_backlog(self.rx.nb_avail_exact() as usize, FRAMES as usize)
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
        for part in [&macs.destination[..], &macs.source, &ethertype.to_be_bytes(), packet] {
            // A chunk holds any frame of this length.
            let _ = cursor.write(part);
        }
        self.queued.push(frame);
        true
    }

    fn flush(&mut self) -> bool {
        // SAFETY: the frames are of this UMEM, and leave our list. The ring always has room for them.
        unsafe { self.tx.produce(&self.queued) };
        self.queued.clear();
        // In copy mode the kernel sends only a few frames a call, so call for as long as that gets somewhere.
        let mut room = self.tx.nb_free_exact();
        while room < RING_LEN && self.tx.needs_wakeup() && self.tx.wakeup().is_ok() {
            let before = std::mem::replace(&mut room, self.tx.nb_free_exact());
            if room == before {
                break;
            }
        }
        self.reclaim();
        room == RING_LEN
    }
}
