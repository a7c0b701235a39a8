//! The interface that each kind of radio implements.

use slimwire_codecs::Time;
use slimwire_codecs::lowpan::mac::{Address, Frame};

use crate::DropReason;
use crate::radio::call::Call;
use crate::radio::frame::FrameBytes;
use crate::radio::info::RadioState;
use crate::radio::settings::Settings;

/// What the border router needs from a radio.
pub(super) trait Transceiver {
    /// When it can take the next frame: `Time::NEVER` while it is busy with one, and `None` while it is down.
    fn ready_at(&self) -> Option<Time>;

    /// Sends a frame, which ends in its FCS.
    fn transmit(&mut self, call: &mut Call, settings: &Settings, frame: &[u8]);

    /// Reads what has arrived, and runs its timers.
    fn poll(&mut self, call: &mut Call, settings: &Settings, report: &mut dyn FnMut(Report));

    /// When to [`poll`](Self::poll) it at the latest.
    fn deadline(&self) -> Time;

    /// Whether it repeats a frame that gets no acknowledgement. Only then do frames ask for one.
    fn retransmits(&self, settings: &Settings) -> bool;

    /// Acknowledges a received frame, unless the radio has done so itself.
    fn acknowledge(&mut self, _call: &mut Call, _settings: &Settings, _frame: &Frame) {}

    /// Applies a new channel or transmit power.
    fn reconfigure(&mut self, _call: &mut Call, _settings: &Settings) {}

    /// Its own MAC address, if it cannot take on the link's.
    fn fixed_mac(&self) -> Option<Address> {
        None
    }

    fn status(&self) -> Status;
}

pub(super) struct Status {
    pub state: RadioState,
    pub last_error: Option<String>,
    pub firmware: Option<String>,
}

pub(in crate::radio) enum Report {
    Received(Reception),
    /// The radio is ready, for the first time or after a failure.
    CameUp,
    /// The last frame was not delivered.
    Failed(DropReason),
}

pub(in crate::radio) struct Reception {
    /// Without its FCS.
    pub frame: FrameBytes,
    pub link_quality: u8,
    pub rssi: Option<i8>,
}
