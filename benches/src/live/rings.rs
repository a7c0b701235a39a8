//! AF_XDP sockets, and the bare forwarder, which only moves frames from one to another.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::{self, JoinHandle};

use anyhow::{Context, Result};
use nix::sched::{CpuSet, sched_setaffinity};
use nix::unistd::Pid;
use xsk_rs::config::{BindFlags, LibxdpFlags, SocketConfig, UmemConfig};
use xsk_rs::{CompQueue, FillQueue, FrameDesc, RxQueue, Socket, TxQueue, Umem};

pub(super) const BATCH: usize = 64;
/// The default of xsk-rs, for each of the four rings.
const RING_LEN: u32 = 2048;

/// Passes every frame between `lan0` and `wan0`, unread and uncopied, until it is dropped.
pub(super) struct BareForwarder {
    stop: Arc<AtomicBool>,
    thread: Option<JoinHandle<Result<()>>>,
}

impl BareForwarder {
    pub(super) fn start(core: usize) -> Result<Self> {
        let ((umem, free), stop) = (new_umem(2 * RING_LEN)?, Arc::new(AtomicBool::new(false)));
        let mut ports = [Rings::bind(&umem, "lan0", true)?, Rings::bind(&umem, "wan0", true)?];
        for (port, frames) in ports.iter_mut().zip(free.chunks(RING_LEN as usize)) {
            // SAFETY: the frames are of this UMEM, and on no other ring.
            unsafe { port.fill.produce(frames) };
        }
        let should_stop = stop.clone();
        let forward = move || {
            pin_to(core)?;
            while !should_stop.load(Relaxed) {
                let [lan, wan] = &mut ports;
                if lan.forward_to(wan)? + wan.forward_to(lan)? == 0 {
                    thread::yield_now();
                }
            }
            Ok(())
        };
        Ok(Self { stop, thread: Some(thread::spawn(forward)) })
    }
}

impl Drop for BareForwarder {
    fn drop(&mut self) {
        self.stop.store(true, Relaxed);
        if let Some(Ok(Err(error))) = self.thread.take().map(JoinHandle::join) {
            println!("  the bare forwarder failed: {error}");
        }
    }
}

pub(super) fn pin_to(core: usize) -> Result<()> {
    let mut cores = CpuSet::new();
    cores.set(core)?;
    sched_setaffinity(Pid::from_raw(0), &cores).context("this benchmark needs cores 0 and 1")
}

pub(super) fn new_umem(frames: u32) -> Result<(Umem, Vec<FrameDesc>)> {
    Ok(Umem::new(UmemConfig::default(), frames.try_into()?, false)?)
}

pub(super) struct Rings {
    rx: RxQueue,
    pub(super) tx: TxQueue,
    fill: FillQueue,
    pub(super) completion: CompQueue,
}

impl Rings {
    /// A socket that `receives` gets libxdp's own program, which redirects everything.
    pub(super) fn bind(umem: &Umem, interface: &str, receives: bool) -> Result<Self> {
        let flags =
            if receives { LibxdpFlags::empty() } else { LibxdpFlags::XSK_LIBXDP_FLAGS_INHIBIT_PROG_LOAD };
        let config =
            SocketConfig::builder().libxdp_flags(flags).bind_flags(BindFlags::XDP_USE_NEED_WAKEUP).build();
        // SAFETY: no two sockets of one UMEM share an interface.
        let (tx, rx, rings) = unsafe { Socket::new(config, umem, &interface.parse()?, 0) }?;
        let (fill, completion) = rings.context("a new socket has no rings")?;
        Ok(Self { rx, tx, fill, completion })
    }

    /// Moves one batch, and returns the number of its frames.
    fn forward_to(&mut self, other: &mut Self) -> Result<usize> {
        let mut batch = [FrameDesc::default(); BATCH];
        // SAFETY: each frame is on one ring at a time, and goes round: fill, rx, tx, completion.
        unsafe {
            let received = self.rx.consume(&mut batch);
            other.tx.produce(&batch[..received]);
            other.kick()?;
            let sent = other.completion.consume(&mut batch);
            self.fill.produce(&batch[..sent]);
            Ok(received + sent)
        }
    }

    pub(super) fn kick(&mut self) -> Result<()> {
        if self.tx.nb_free_exact() < RING_LEN && self.tx.needs_wakeup() {
            self.tx.wakeup()?;
        }
        Ok(())
    }
}
