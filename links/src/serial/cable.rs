//! The lock-free path between a lane and an open device. Each opening of the device gets a new one.

use std::io::{self, Read, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use crossbeam::queue::ArrayQueue;
use rtrb::{Consumer, Producer, RingBuffer};

/// Each way. More than the lane ever sends at once.
const CAPACITY: usize = 8192;

/// Where a newly opened device leaves a cable for its lane.
#[derive(Clone)]
pub struct Patch(Arc<ArrayQueue<LaneEnd>>);

impl Default for Patch {
    fn default() -> Self {
        Self(Arc::new(ArrayQueue::new(1)))
    }
}

impl Patch {
    /// Tells the lane, when it next wakes, that the device is open until the result is dropped.
    pub fn connect(&self) -> DeviceEnd {
        let ((to_lane, from_device), (to_device, from_lane)) =
            (RingBuffer::new(CAPACITY), RingBuffer::new(CAPACITY));
        let drained = Arc::new(AtomicBool::new(true));
        self.0.force_push(LaneEnd { from_device, to_device, drained: drained.clone() });
        DeviceEnd { to_lane, from_lane, drained }
    }

    pub(super) fn take(&self) -> Option<LaneEnd> {
        self.0.pop()
    }
}

pub(super) struct LaneEnd {
    from_device: Consumer<u8>,
    to_device: Producer<u8>,
    drained: Arc<AtomicBool>,
}

impl LaneEnd {
    pub(crate) fn is_closed(&self) -> bool {
        self.from_device.is_abandoned()
    }

    /// Whether the device has all but sent what it was given. Until then packets stay in the lane's queue,
    /// where an urgent one can still go ahead.
    pub(crate) fn is_drained(&self) -> bool {
        self.drained.load(SeqCst)
    }

    /// Sends all of `bytes` or none.
    pub(crate) fn send(&mut self, bytes: &[u8]) -> bool {
        let sent = self.to_device.push_entire_slice(bytes).is_ok();
        self.drained.store(false, SeqCst);
        sent
    }

    /// Passes on what has arrived so far.
    pub(crate) fn receive(&mut self, mut each: impl FnMut(&[u8])) {
        if let Ok(chunk) = self.from_device.read_chunk(self.from_device.slots()) {
            let (first, second) = chunk.as_slices();
            each(first);
            each(second);
            chunk.commit_all();
        }
    }
}

/// The device's end of the cable.
pub struct DeviceEnd {
    to_lane: Producer<u8>,
    from_lane: Consumer<u8>,
    drained: Arc<AtomicBool>,
}

impl DeviceEnd {
    pub(super) fn has_room(&self) -> bool {
        !self.to_lane.is_full()
    }

    pub(super) fn is_sending(&self) -> bool {
        !self.drained.load(SeqCst)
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
            self.drained.store(true, SeqCst);
            return Ok(true);
        }
        let len = device.write(chunk.as_slices().0)?;
        chunk.commit(len);
        Ok(false)
    }
}
