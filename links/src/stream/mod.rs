//! Byte streams: how a lane uses a tty or a TCP connection without doing any I/O itself.
//!
//! A [`Driver`] opens the device, moves its bytes, and reopens it after a failure. The lane and the driver
//! exchange bytes through lock-free rings, so a stalled device never holds up a worker.

mod connection;
mod settings;
pub(crate) mod stuffing;

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex, PoisonError};
use std::task::Waker;

use crossbeam::queue::ArrayQueue;

use crate::Setup;
pub use connection::{Connection, DeviceEnd};
pub use settings::{DEFAULT_SPEED, Device, FlowControl, Settings, XOFF, XON};

/// Runs devices for lanes. The daemon's driver is the dataplane's serial port.
pub trait Driver: Send + Sync {
    /// Keeps a device open until the stream is dropped, and wakes the lane whenever there is news of it.
    fn open(&self, settings: &Settings, setup: &Setup) -> Stream;
}

/// The lane's side of a device. Dropping it stops the driver.
pub struct Stream(Connector);

impl Stream {
    /// The connection to the device, once for each time that the device has been opened.
    pub fn accept(&self) -> Option<Connection> {
        self.0.0.opened.pop()
    }

    /// Why the device last failed, unless it has been opened since.
    pub fn last_error(&self) -> Option<String> {
        self.0.0.last_error.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        self.0.0.is_released.store(true, SeqCst);
        self.0.0.driver.wake_by_ref();
    }
}

/// The driver's side of a [`Stream`].
#[derive(Clone)]
pub struct Connector(Arc<Shared>);

struct Shared {
    opened: ArrayQueue<Connection>,
    driver: Waker,
    last_error: Mutex<Option<String>>,
    is_released: AtomicBool,
}

impl Connector {
    /// `driver` is woken when the lane has bytes to send, hangs up, or drops the stream.
    pub fn new(driver: Waker) -> Self {
        let (last_error, is_released) = Default::default();
        Self(Arc::new(Shared { opened: ArrayQueue::new(1), driver, last_error, is_released }))
    }

    pub fn stream(&self) -> Stream {
        Stream(self.clone())
    }

    /// Tells the lane, when it next wakes, that the device is open until the result is dropped.
    pub fn connect(&self) -> DeviceEnd {
        let (connection, device_end) = connection::pair(self.0.driver.clone());
        self.set_error(None);
        self.0.opened.force_push(connection);
        device_end
    }

    pub fn set_error(&self, error: Option<String>) {
        *self.0.last_error.lock().unwrap_or_else(PoisonError::into_inner) = error;
    }

    /// Whether the lane has dropped the stream.
    pub fn is_released(&self) -> bool {
        self.0.is_released.load(SeqCst)
    }
}

/// For simulations: whoever holds the connector plays the device.
impl Driver for Connector {
    fn open(&self, _settings: &Settings, _setup: &Setup) -> Stream {
        self.stream()
    }
}
