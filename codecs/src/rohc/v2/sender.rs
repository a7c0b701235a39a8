//! The compressor's side of a ROHCv2 context.

use super::full_window::FullWindow;
use super::learn::StrideLearner;
use super::packed_window::PackedWindow;
use super::reference::{Checksum, Control, DEFAULT_TS_STRIDE, Header, Reference};
use crate::rohc::ReorderRatio;
use crate::rohc::headers::ip::IdBehavior;
use crate::rohc::window::{Refresh, WindowPosition};
use crate::rohc::wire::Writer;

/// What the framework knows about the packet that is to be sent.
#[derive(Clone, Copy, Debug)]
pub(crate) struct PacketInfo {
    pub payload_len: usize,
    /// On a channel that omits correct UDP checksums, whether this packet's verifies.
    pub may_omit_checksum: Option<bool>,
    pub position: WindowPosition,
    pub refresh: Refresh,
    /// The packets after this one must repeat its refresh.
    pub repeats_refresh: bool,
}

/// What the flow's last few frames held. The decompressor's reference is one of their packets.
#[derive(Clone, Debug)]
pub(super) enum Window {
    Packed(PackedWindow),
    Full(Box<FullWindow>),
}

#[derive(Clone, Debug)]
pub(crate) struct Sender {
    pub(super) reference: Reference,
    pub(super) window: Window,
}

impl Sender {
    /// A context for the flow that `header` starts. `msn` is used if the header has no sequence number.
    /// `timestamp_step` is how far the RTP timestamp moved since the previous sequence number, if that is known.
    pub(crate) fn new(
        header: Header<'_>,
        reorder_ratio: ReorderRatio,
        msn: u16,
        timestamp_step: Option<i64>,
    ) -> Self {
        let control = Control {
            msn: header.own_sequence().map_or(msn, |sequence| sequence as u16),
            reorder_ratio,
            id_behavior: IdBehavior::guess(header.ip()),
            ts_stride: timestamp_step.and_then(StrideLearner::suggested_by).unwrap_or(DEFAULT_TS_STRIDE),
            ..Control::default()
        };
        let reference = Reference::new(header, control);
        Self { window: Window::Full(Box::new(FullWindow::new(&reference))), reference }
    }

    /// The last header that was sent.
    #[inline]
    pub(crate) fn header(&self) -> Header<'_> {
        self.reference.header()
    }

    pub(crate) fn msn(&self) -> u16 {
        self.reference.control.msn
    }

    /// Writes the ROHC header for `header`. An IR's CRC is left zero.
    pub(crate) fn compress(&mut self, header: Header<'_>, packet_info: PacketInfo, out: &mut Writer<'_>) {
        // A steady flow's periodic IR allocates nothing.
        let mut unpacked = None;
        let window = match &mut self.window {
            Window::Packed(packed) => unpacked.insert(packed.unpack(&self.reference)),
            Window::Full(window) => window,
        };
        window.compress(&mut self.reference, header, packet_info, out);
        if let Some(packed) = window.pack_after(packet_info, &self.reference) {
            self.window = Window::Packed(packed);
        } else if let Some(window) = unpacked {
            self.window = Window::Full(Box::new(window));
        }
    }

    /// Keeps the next packet off the fastest paths, which assume that no refresh is pending and no setting has changed.
    #[inline]
    pub(crate) fn unpack_window(&mut self) {
        if let Window::Packed(packed) = &self.window {
            self.window = Window::Full(Box::new(packed.unpack(&self.reference)));
        }
    }
}

impl FullWindow {
    /// The packed form of the window after a packet was sent, if the flow's next packets can be predicted.
    #[inline(always)]
    pub(super) fn pack_after(&self, packet_info: PacketInfo, reference: &Reference) -> Option<PackedWindow> {
        let PacketInfo { may_omit_checksum, position, repeats_refresh, .. } = packet_info;
        // A checksum that is sent on a channel that omits them must be tested in every packet.
        let awaits_right_checksum =
            reference.control.checksum == Checksum::Sent && may_omit_checksum.is_some();
        if !position.has_bucket_to_itself() || repeats_refresh || awaits_right_checksum {
            return None;
        }
        PackedWindow::of(self, reference, position.repetitions)
    }
}
