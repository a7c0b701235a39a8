//! The lock-free rings between a lane and an open device. Each opening of the device gets a new pair.

use std::io::{self, Read, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::task::Waker;

use rtrb::{Consumer, Producer, RingBuffer};

/// The size of each ring. It is more than a lane ever sends at once.
const CAPACITY: usize = 8192;

struct Flags {
    drained: AtomicBool,
    hung_up: AtomicBool,
}

pub(super) fn pair(driver: Waker) -> (Connection, DeviceEnd) {
    let ((to_lane, from_device), (to_device, from_lane)) =
        (RingBuffer::new(CAPACITY), RingBuffer::new(CAPACITY));
    let flags = Arc::new(Flags { drained: true.into(), hung_up: false.into() });
    (
        Connection { from_device, to_device, flags: flags.clone(), driver },
        DeviceEnd { to_lane, from_lane, flags },
    )
}

/// The lane's end. If the lane drops it, the driver closes the device and opens it again.
pub struct Connection {
    from_device: Consumer<u8>,
    to_device: Producer<u8>,
    flags: Arc<Flags>,
    driver: Waker,
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.flags.hung_up.store(true, SeqCst);
        self.driver.wake_by_ref();
    }
}

impl Connection {
    /// Whether the device has gone. Bytes that it sent before may still be waiting.
    pub fn is_closed(&self) -> bool {
        self.from_device.is_abandoned()
    }

    /// Whether the device has nearly finished sending what it was given. Until then packets stay in the lane's queue,
    /// where an urgent one can still go ahead.
    pub fn is_drained(&self) -> bool {
        self.flags.drained.load(SeqCst)
    }

    /// Sends all of `bytes` or none.
    pub fn send(&mut self, bytes: &[u8]) -> bool {
        let sent = self.to_device.push_entire_slice(bytes).is_ok();
        self.flags.drained.store(false, SeqCst);
        self.driver.wake_by_ref();
        sent
    }

    /// Passes on what has arrived so far.
    pub fn receive(&mut self, mut each: impl FnMut(&[u8])) {
        if let Ok(chunk) = self.from_device.read_chunk(self.from_device.slots()) {
            let (first, second) = chunk.as_slices();
            each(first);
            each(second);
            chunk.commit_all();
        }
    }
}

/// The driver's end.
pub struct DeviceEnd {
    to_lane: Producer<u8>,
    from_lane: Consumer<u8>,
    flags: Arc<Flags>,
}

impl DeviceEnd {
    /// Whether the lane has dropped its end.
    pub fn is_hung_up(&self) -> bool {
        self.flags.hung_up.load(SeqCst)
    }

    pub fn has_room(&self) -> bool {
        !self.to_lane.is_full()
    }

    pub fn is_sending(&self) -> bool {
        !self.flags.drained.load(SeqCst)
    }

    /// Reads once, for the lane. The count is zero at the end of the device's bytes, or if there is no room.
    pub fn read_from(&mut self, mut device: impl Read) -> io::Result<usize> {
        let mut chunk = self.to_lane.write_chunk(self.to_lane.slots()).map_err(io::Error::other)?;
        let len = device.read(chunk.as_mut_slices().0)?;
        chunk.commit(len);
        Ok(len)
    }

    /// Writes once to a device that is ready for more. With nothing left to write, it lets the lane send again,
    /// and returns `true`.
    pub fn write_to(&mut self, mut device: impl Write) -> io::Result<bool> {
        // The lane fills the ring before it clears the flag, so they are read in the other order.
        if !self.is_sending() {
            return Ok(true);
        }
        let chunk = self.from_lane.read_chunk(self.from_lane.slots()).map_err(io::Error::other)?;
        if chunk.is_empty() {
            self.flags.drained.store(true, SeqCst);
            return Ok(true);
        }
        let len = device.write(chunk.as_slices().0)?;
        chunk.commit(len);
        Ok(false)
    }
}
